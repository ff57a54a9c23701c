"""Whether one model is a special case of another, where an outcome has no single mean and variance.

The rows' densities must match with the random effects at 0, and those effects go by their names.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nlmixed.comparison.matching import (
    LOG_OF_NOTHING,
    SAME_DEVIANCE,
    Fit,
    Restriction,
    freed,
    paired_outcomes,
    solve,
)
from nlmixed.comparison.nested_tails import tail_restriction
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Role
from nlmixed.estimation.linear.nesting import free_places
from nlmixed.estimation.starts.candidates import level_places
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient, constant, leaves
from nlmixed.structures.family import Family

_OF_EFFECTS = (Role.EFFECT_SD, Role.EFFECT_CORRELATION)


def density_restriction(small: Fit, large: Fit) -> Restriction | None:
    model = large.model
    if small.model.spec.serial != model.spec.serial or model.space.bounded:
        return None
    if small.model.space.q and not all(_act_alike(a.family, b.family) for a, b, _ in paired_outcomes(small, large)):
        return None
    if (tails := tail_restriction(small, large)) is None or (n_added := _added_effects(small, large)) is None:
        return None
    zero_parts = _added_zero_parts(small, large)
    overdispersions = _added_overdispersions(small, large)
    if not _densities_match(small, large, zero_parts, overdispersions):
        return None
    # A zero part or an overdispersion vanishes at an end of its range. Its covariates and effects then act on nothing.
    ends = [*zero_parts, *overdispersions.values()]
    vanishing = {model.design.fixed[k].parameter for places in ends for k in places if k < model.space.n_fixed}
    is_idle = any(len(places) > 1 for places in ends)
    is_idle |= any(effect.parameter in vanishing for effect in model.design.effects)
    return Restriction(n_added + len(ends) + tails.n_ends, tails.is_identified and not is_idle)


def _act_alike(a: Family, b: Family) -> bool:
    """Whether a random effect does the same in both.

    Two links, two kinds of overdispersion, or a hurdle and a mixture can match where it is 0, and nowhere else.
    """
    has_other_shape = bool(a._shape() and b._shape()) and type(a) is not type(b)
    return a.link == b.link and a._has_zeros == b._has_zeros and not has_other_shape


def _densities_match(small: Fit, large: Fit, zero_parts: list[list[int]], overdispersions: Collection[int]) -> bool:
    """Whether the larger model reproduces each row's density, once those parts of it have vanished."""
    of_small = _row_deviance(small.model, ())
    of_large = _row_deviance(large.model, overdispersions)
    target = large.taken_from(small, small.model.rows.evaluate([of_small], small.estimate.x)[0])
    origin = large.estimate.x.copy()
    for places in zero_parts:
        origin[places] = 0
        origin[level_places(large.model, places)] = -LOG_OF_NOTHING
    vanished = [k for places in zero_parts for k in places]
    if not large.estimate.held.keys().isdisjoint(vanished):
        return False
    free = free_places(sorted(set(leaves([of_large], "coefficient")) - set(vanished)), large.estimate.held)
    outputs = [of_large, *gradient(of_large, [coefficient(k) for k in free])]

    def values(z: Array) -> Array:
        x = origin.copy()
        x[free] += z
        return large.model.rows.evaluate(outputs, x)

    z = solve(lambda z: values(z)[0] - target, len(free), lambda z: values(z)[1:].T)
    return bool(np.abs(values(z)[0] - target).max() < SAME_DEVIANCE)


def _places_of(fit: Fit, predictor: Expr) -> list[int]:
    names = leaves([predictor], "parameter")
    return [k for k, c in enumerate(fit.model.design.fixed) if c.parameter in names]


def _added_overdispersions(small: Fit, large: Fit) -> dict[int, list[int]]:
    """By the larger model's outcome: the free places of a shape, such as theta, that only it has."""
    found = {}
    for plain, other, k in paired_outcomes(small, large):
        if other.family._shape() and not plain.family._shape():
            shape = large.model.equations.observation(k).shape
            found[k] = free_places(sorted(leaves([shape], "coefficient")), large.estimate.held)
    return {k: places for k, places in found.items() if places}


def _row_deviance(model: CompiledModel, without_overdispersion: Collection[int]) -> Expr:
    """Those outcomes' shapes are put at their limits, which lie beyond the range of a fit."""
    densities = []
    for k, family in enumerate(model.equations.families):
        observation = model.equations.observation(k)
        if k in without_overdispersion:
            observation = replace(observation, shape=constant(family._plain_shape))
        densities.append(observation.log_density)
    return -2 * model.equations.prior_weight * model.equations.pick(densities)


def _added_zero_parts(small: Fit, large: Fit) -> list[list[int]]:
    """The places of the coefficients in each zero part that only the larger model has."""
    pairs = paired_outcomes(small, large)
    parts = [_places_of(large, b.zero) for a, b, _ in pairs if a.zero is None and b.zero is not None]
    return [places for places in parts if places]


def _added_effects(small: Fit, large: Fit) -> int | None:
    """How many of the parameters that the larger model frees in D lie on an end of their range in the smaller.

    None unless it can have all the variances and correlations of the smaller.
    """
    ours = _held_in_effects(small)
    added = freed(ours, _held_in_effects(large))
    if added is None:
        return None
    space = large.model.space
    places = [space.names.index(name) for name in added]
    return sum(ours.get(space.names[k], 0) in (space.lower[k], space.upper[k]) for k in places)


def _held_in_effects(fit: Fit) -> dict[str, float | None]:
    return fit.held_values(k for k, role in enumerate(fit.model.space.roles) if role in _OF_EFFECTS)
