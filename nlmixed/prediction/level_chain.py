"""Draws of the random effects given the responses, where too many go together for importance sampling.

Given the other levels, the groups of one are independent, so Metropolis's method moves all of them at once. The chain
is slow to shift one level against another, which changes no row's predictor.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np

from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError
from nlmixed.prediction.evidence import Evidence
from nlmixed.prediction.layout import repeatedly, subject_of_effect
from nlmixed.prediction.weights import WeightLaw

_WARM_UP = 300  # sweeps, in which each group's stride is tuned
_ACCEPTANCE = 0.4  # about the best for a random walk in one or two dimensions
_GAIN = 0.1  # of that tuning


def chain_draws(evidence: Evidence, rng: np.random.Generator) -> Iterator[Array]:
    """The spherical effects, without end."""
    model = evidence.model
    rows = model.rows
    x = evidence.x
    if any(rows.order.relations) or model.spec.tails.is_skewed or not model.equations.has_independent_errors:
        raise UnsupportedError(
            "So many random effects go together here that censored values cannot be imputed with `relmat`, skewness or "
            "correlated errors. `fittedvalues + resid` is their mean at the estimated random effects."
        )
    at = repeatedly(rows, [model.equations.row_deviance])
    roots = np.column_stack([model.spherical(x, np.ascontiguousarray(noise)) for noise in evidence.spread.by_noise.T])
    strides = [np.ones(len(places)) for places in rows.places]
    u = evidence.u.copy()
    deviances = at(x, evidence.b)[0]
    owner = subject_of_effect(rows)
    for sweep in count():
        weights = _effect_weights(evidence, np.asarray(np.bincount(owner, u * u), float), rng)[owner]
        for level, (places, stride) in enumerate(zip(rows.places, strides, strict=True)):
            groups = rows.grouping.nodes(level)
            noise = rng.standard_normal((len(places), model.space.q)) * stride[:, None]
            moved = u.copy()
            moved[places] += np.einsum("ged,gd->ge", roots[places], noise)
            moved_deviances = at(x, model.effects(x, moved))[0]
            rise = np.bincount(groups, moved_deviances - deviances, len(places))
            rise += (weights * (moved**2 - u**2))[places].sum(axis=1)
            is_taken = rise < 2 * rng.standard_exponential(len(places))
            u[places[is_taken]] = moved[places[is_taken]]
            deviances = np.where(is_taken[groups], moved_deviances, deviances)
            if sweep < _WARM_UP:
                stride *= np.exp(_GAIN * (is_taken - _ACCEPTANCE))
        if sweep >= _WARM_UP:
            yield u.copy()


def _effect_weights(evidence: Evidence, distances: Array, rng: np.random.Generator) -> Array:
    """A draw of each subject's, given the squared length of its spherical effects."""
    if evidence.model.spec.tails.is_normal:
        return np.ones(len(distances))
    return WeightLaw(evidence.model.tails(evidence.x)[2], evidence.sizes[1], distances).draw(rng)
