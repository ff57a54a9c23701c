"""Brings a start for differential equations near the estimate, by short steps that cannot run off.

Each round finds the modes with loose tolerances and linearises there. The variances then take a few steps of EM, which
keeps them off their boundaries, and the fixed effects take one step under a wide prior around the start.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed.core import variants
from nlmixed.core.space import Array, Held
from nlmixed.estimation import moderation
from nlmixed.estimation.linear import em, newton
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import penalised
from nlmixed.estimation.starts.start import Start

_MOST_ROUNDS = 30
_SETTLED_BY_SUBJECT = 0.1  # a round's gain in deviance from which Newton's method does better
_SETBACK_BY_SUBJECT = 1.0  # a loss that the change of the weights cannot explain
_MODES = 0.1  # their tolerance, in posterior standard deviations
_EM_STEPS = 3  # in a round: more would fit the variances to a curve that is still far off
_EM_TOL = 1e-3
_PRIOR_SD = 2.0  # of a logarithm
_LONGEST_STEP = 1.0  # likewise
_SWING = 0.1  # a step that swings back by so much
_DAMPING_FACTOR = 10  # is damped so many times more


class Point(NamedTuple):
    x: Array
    u: Array


def warmed(start: Start, held: Held) -> Point:
    """The start itself, if no round can be done."""
    if start.solution.model.equations.is_scored:  # least squares cannot improve on its start
        return Point(start.x, start.u)
    model = variants.with_rough_solutions(start.solution.model)
    nesting = Nesting(model, held, False)
    units = moderation.log_units(model, model.design.fixed)[nesting.free]
    n_subjects = model.rows.grouping.n_subjects
    point = kept = Point(start.x, start.u)
    last_deviance = math.inf
    step = np.zeros(len(units))
    damping = np.ones(len(units))
    for count in range(_MOST_ROUNDS):
        solution = _linearised(nesting, point)
        deviance = math.inf if solution is None else solution.deviance + solution.offset
        if solution is None or deviance > last_deviance + _SETBACK_BY_SUBJECT * n_subjects:
            if point is kept:
                break
            point = Point((point.x + kept.x) / 2, (point.u + kept.u) / 2)
            continue
        kept = point
        last_deviance = deviance
        solution = _with_better_variances(solution, held)
        last_step = step
        step = _step(solution, units, damping, (start.x - point.x)[nesting.free])
        damping[step * last_step * units**2 < -(_SWING**2)] *= _DAMPING_FACTOR
        moved = solution.with_step(step)
        point = Point(moved.best(), moved.posterior.u)
        left = solution.root[:-1] @ np.append(-step, 1)
        gain = deviance - solution.deviance - left @ left
        if gain < _SETTLED_BY_SUBJECT * n_subjects:
            return point if count else kept  # a start that was near already may be better than this
    return kept


def _linearised(nesting: Nesting, point: Point) -> Solution | None:
    model = nesting.model
    x, u = point
    fitted = moderation.moderate_fitted(model, x, model.effects(x, u))
    modes = penalised.weighted_modes(model, x, u, fitted, _MODES)
    if modes is None:
        return None
    return LinearModel.at(nesting, x, modes.b, moderation.moderate_fitted(model, x, modes.b)).solve(x)


def _with_better_variances(solution: Solution, held: Held) -> Solution:
    if em.can_step(solution.model.space, held):
        return em.iterate(solution, held, False, _EM_STEPS, _EM_TOL, None)[0]
    chart = newton.variance_chart(solution, held)
    return newton.maximise(solution, chart, 1, 0.0, confirm=False, may_profile=False).solution


def _step(solution: Solution, units: Array, damping: Array, to_the_start: Array) -> Array:
    """The damping is a second prior, around where the fixed effects are."""
    pull = 1 / _PRIOR_SD**2
    step = moderation.with_prior(solution, (pull + damping) * units**2, to_the_start * pull / (pull + damping)).step
    return step / max(np.max(np.abs(step) * units, initial=0) / _LONGEST_STEP, 1)
