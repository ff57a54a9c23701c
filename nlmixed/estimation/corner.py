"""A maximum at a corner of the likelihood: where a broken stick's bend, or corLin's range, meets a value in the data.

No gradient vanishes there, so a fit hops from side to side. That one parameter is held, and searched for by itself.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import ModelError
from nlmixed.estimation import bounded, run
from nlmixed.estimation.checks import boundaries, diagnosis
from nlmixed.estimation.ending import NO_MAXIMUM, UNSETTLED, Ending
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.method import Approach
from nlmixed.estimation.methods import linearised
from nlmixed.estimation.starts import start
from nlmixed.formula.expression import leaves

_FIRST_TRIALS = 13  # values, spread evenly over an interval
_PRECISION = 1e-7  # relative to its length
_RANGE_REACH = 0.01  # relative: a trust region stops far nearer than this to the corner
_GOLDEN = (3 - math.sqrt(5)) / 2  # a search that assumes no smoothness


def fit(nesting: Nesting, settings: Settings, failed: Estimate) -> Estimate | None:
    """None if the failure has no such cause."""
    if not _is_least_squares(nesting, settings) or failed.ending in NO_MAXIMUM:
        return None
    return _at_a_distance(nesting, settings, failed) or _at_a_bend(nesting, settings, failed)


def _is_least_squares(nesting: Nesting, settings: Settings) -> bool:
    traits = settings.traits
    tails = nesting.model.spec.tails
    return traits.approach is Approach.LINEARISED and traits.maximises and tails.is_normal


def _at_a_distance(nesting: Nesting, settings: Settings, failed: Estimate) -> Estimate | None:
    model = nesting.model
    within = boundaries.cornered_range(model)
    if within is None or (place := within.where.start) in settings.held:
        return None
    reached = within.natural(failed.x)[0]
    best = _peak(model, settings, failed.x, place, reached * (1 - _RANGE_REACH), reached * (1 + _RANGE_REACH))
    if best is not None:
        boundaries.flag_corner(model, best)
    return best if best is not None and place in best.boundary else None


def _at_a_bend(nesting: Nesting, settings: Settings, failed: Estimate) -> Estimate | None:
    """For a curve with one bend that has no random effect. The peak must lie among the values that were visited."""
    model = nesting.model
    names = leaves(model.spec.kinks, "parameter")
    places = [k for k in nesting.free if model.design.fixed[k].parameter in names]
    if len(places) != 1 or any(effect.parameter in names for effect in model.design.effects):
        return None
    if failed.ending not in (*UNSETTLED, Ending.RAN_OFF):
        return None
    place = places[0]
    visited = [model.space.clipped(x)[place] for _, x in failed.history]
    return between(nesting, settings, failed.history[0][1], place, min(visited), max(visited))


def between(nesting: Nesting, settings: Settings, x: Array, place: int, low: float, high: float) -> Estimate | None:
    """The fit with a bend at its peak between two values. None if it has none, or the method has no such search."""
    model = nesting.model
    if not _is_least_squares(nesting, settings) or settings.traits.at_zero:
        return None
    # The bend is placed by ML: a restricted likelihood with it held grows without end as the design degenerates.
    best = _peak(model, replace(settings, reml=False), x, place, low, high)
    if best is not None and settings.reml:
        best = _fit_at(model, settings, x, place, float(best.x[place]))
    if best is None:
        return None
    nesting = Nesting(model, best.held, settings.reml)
    solution = diagnosis.solved(nesting, best.x, model.effects(best.x, best.u))
    if solution.is_singular:
        return None
    if settings.reml:  # while the bend was held, it was not among the fixed effects that REML allows for
        best.llf = -(solution.deviance + solution.offset) / 2
    correction = linearised.degrees_factor(nesting)
    best.covariance[np.ix_(nesting.free, nesting.free)] = correction * solution.inverse_root @ solution.inverse_root.T
    best.notes.append(
        f"The likelihood has a corner at this {model.space.names[place]}, where the curve's kink meets a value in the "
        "data, so it was found by a direct search. The standard errors are those of one side: confirm by `bootstrap`."
    )
    return best


def _fit_at(model: CompiledModel, settings: Settings, x: Array, place: int, value: float) -> Estimate | None:
    """With the parameter held at the value, but recorded as estimated. None unless it converges."""
    held = settings.held | {place: value}
    with suppress(ModelError):
        first = start.resume(Nesting(model, held, settings.reml), x, np.zeros(model.rows.n_effects), held)
        if (estimate := bounded.run(run.plain, first, replace(settings, held=held))).converged:
            return replace(estimate, held={k: other for k, other in estimate.held.items() if k != place})
    return None


def _peak(model: CompiledModel, settings: Settings, x: Array, place: int, low: float, high: float) -> Estimate | None:
    """A golden-section search around the best value of a grid. None if that is at an end."""
    fits: dict[float, Estimate] = {}

    def llf(value: float) -> float:
        if (estimate := _fit_at(model, settings, x, place, value)) is None:
            return -math.inf
        fits[value] = estimate
        return estimate.llf

    grid = np.linspace(low, high, _FIRST_TRIALS).tolist()
    k = int(np.argmax([llf(value) for value in grid]))
    if not 0 < k < len(grid) - 1:
        return None
    near, best, far = grid[k - 1 : k + 2]
    while abs(far - near) > _PRECISION * (high - low):
        if abs(near - best) > abs(far - best):
            near, far = far, near
        trial = best + _GOLDEN * (far - best)
        if llf(trial) > fits[best].llf:
            near = best
            best = trial
        else:
            far = trial
    return fits[best]
