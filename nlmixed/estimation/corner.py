"""A maximum at a corner of the likelihood, as a broken stick has where its bend meets an observed time.

No gradient vanishes there, so the alternation hops from side to side. The bend is held, and searched for by itself.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlmixed.errors import ModelError
from nlmixed.estimation import run
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.ending import UNSETTLED, Ending
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.starts import start

_FIRST_TRIALS = 12  # values, spread over those that the failed fit visited
_PRECISION = 1e-7  # relative to that spread
_GOLDEN = (3 - math.sqrt(5)) / 2  # a search that assumes no smoothness


def fit(nesting: Nesting, settings: Settings, failed: Estimate) -> Estimate | None:
    """None unless the curve has one bend, with no random effect, and the likelihood a peak among its visited values."""
    model = nesting.model
    names = diagnosis.kink_parameters(model)
    places = [k for k in nesting.free if model.design.fixed[k].parameter in names]
    if len(places) != 1 or any(effect.parameter in names for effect in model.design.effects):
        return None
    is_least_squares = settings.traits.falls_back and model.spec.tails.is_normal
    if not is_least_squares or failed.ending not in (*UNSETTLED, Ending.RAN_OFF):
        return None
    place = places[0]
    visited = [x[place] for _, x in failed.history]
    if (best := _peak(nesting, settings, failed, place, min(visited), max(visited))) is None:
        return None
    solution = diagnosis.solved(nesting, best.x, model.effects(best.x, best.u))
    if solution.is_singular:
        return None
    correction = 1.0 if settings.reml or not nesting.has_one_scale else model.rows.n / (model.rows.n - nesting.p)
    best.covariance[np.ix_(nesting.free, nesting.free)] = correction * solution.inverse_root @ solution.inverse_root.T
    best.held = settings.held
    best.notes.append(
        f"The likelihood has a corner at this {model.space.names[place]}, where the curve's kink meets a value in the "
        "data, so it was found by a direct search. The standard errors are those of one side: confirm by `bootstrap`."
    )
    return best


def _peak(
    nesting: Nesting, settings: Settings, failed: Estimate, place: int, low: float, high: float
) -> Estimate | None:
    fits: dict[float, Estimate] = {}

    def llf(value: float) -> float:
        held = settings.held | {place: value}
        with suppress(ModelError):
            own = Nesting(nesting.model, held, settings.reml)
            first = start.resume(own, failed.history[0][1], np.zeros_like(failed.u), held)
            if (estimate := run.plain(first, replace(settings, held=held))).converged:
                fits[value] = estimate
                return estimate.llf
        return -math.inf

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
            near, best = best, trial
        else:
            far = trial
    return fits[best]
