"""Each predictor of a model, with the level and the spread that the responses suggest for it.

The default priors are scaled by these. An outcome has one, and another for a zero part, for a dispersion formula and
for each threshold.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.estimate import Estimate
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import LINKS

# The links on which a spread of 1 is moderate, whatever the data.
_UNITLESS_LINKS = ("log", "logit", "probit", "cloglog", "cauchit")


class _Predictor(NamedTuple):
    value: Expr
    level: float
    spread: float = 1.0


class Predictors(NamedTuple):
    """The arrays have a place for each predictor at each entry of its outcome."""

    slopes: Array  # (free fixed effects and random effects, places)
    level: Array  # the mean that is suggested, less any offset
    spread: Array
    outcome_spreads: list[float]  # of each outcome's main predictor


def predictors_of(model: CompiledModel, estimate: Estimate, free: Sequence[int]) -> Predictors:
    """At a preliminary fit, whose `free` fixed effects are to get priors."""
    rows = model.rows
    inputs = [*map(coefficient, free), *model.equations.effects]
    b = model.effects(estimate.x, estimate.u)
    parts = []
    outcome_spreads = []
    for k in range(len(model.spec.outcomes)):
        entries = rows.outcome == k
        predictors = list(_of_outcome(model, estimate, free, k))
        outcome_spreads.append(predictors[0].spread)
        for value, level, spread in predictors:
            slopes = rows.evaluate([value, *gradient(value, inputs)], estimate.x, b)[1:, entries]
            parts.append(np.vstack([slopes, np.full((2, entries.sum()), [[level], [spread]])]))
    table = np.nan_to_num(np.hstack(parts), posinf=0, neginf=0)
    return Predictors(table[:-2], table[-2], table[-1], outcome_spreads)


def _of_outcome(model: CompiledModel, estimate: Estimate, free: Sequence[int], k: int) -> Iterator[_Predictor]:
    x = estimate.x
    rows = model.rows
    equations = model.equations
    outcome = model.spec.outcomes[k]
    observation = equations.observation(k)
    family = outcome.family
    entries = rows.outcome == k
    y = rows.values(observation.response.y)[entries]
    zeroed = x.copy()
    zeroed[list(free)] = 0

    def offset(value: Expr) -> Array:
        return rows.evaluate([value], zeroed)[0, entries]

    if isinstance(family, WrittenOut):
        yield _Predictor(observation.eta, 0.0, _spread_of_density(model, estimate, free, observation.eta, entries))
    elif observation.thresholds:
        for threshold, score in zip(observation.thresholds, observation.response.scores, strict=False):
            cut = threshold - observation.eta
            linked = LINKS[family.link].forward(np.mean(y <= score))
            yield _Predictor(cut, float(linked - offset(cut).mean()) if model.spec.is_linear else 0.0)
    else:
        linked = LINKS[family.link].forward(family._inside(y, rows.values(observation.response.trials)[entries]))
        if model.spec.is_linear:
            linked = linked - offset(observation.eta)
        least = 1.0 if family.link in _UNITLESS_LINKS else 0.0
        level = float(linked.mean())
        yield _Predictor(observation.eta, level, max(float(linked.std()), least) or abs(level) or 1.0)
    if observation.zero is not None:
        yield _Predictor(observation.zero, -float(offset(observation.zero).mean()))
    if outcome.dispersion is not None:  # its level has the response's units, and only a fit can tell it
        value = equations.at_level(outcome.dispersion, equations.n_levels)
        yield _Predictor(value, float((rows.evaluate([value], x)[0, entries] - offset(value)).mean()))


def _spread_of_density(
    model: CompiledModel, estimate: Estimate, free: Sequence[int], density: Expr, entries: NDArray[np.bool_]
) -> float:
    """The most that a row's log density moves with a fixed effect, over the error that one row would leave it.

    It is 1 for independent rows, and more where random effects make many rows say little more than one.
    """
    outputs = [density, *gradient(density, [coefficient(k) for k in free])]
    slopes = model.rows.evaluate(outputs, estimate.x, model.effects(estimate.x, estimate.u))[1:, entries]
    spreads = np.sqrt(estimate.covariance.diagonal()[list(free)] * np.square(slopes).sum(axis=1))
    return float(spreads[np.isfinite(spreads)].max(initial=1.0))
