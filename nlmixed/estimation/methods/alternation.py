"""The alternation between linearising the model and fitting that linear model, damped and extrapolated.

It climbs no one function. A round maps a point (x, u) to its image, and the `change` between them is on the scale of a
deviance: the falls that the two halves of the round gave, and the squared moves of the fixed and the random effects.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nlmixed._kernels.acceleration import Extrapolation, squared_length
from nlmixed.core.space import Array
from nlmixed.estimation.checks import diagnosis, identifiability
from nlmixed.estimation.ending import CONVERGED, Ending, Stop
from nlmixed.estimation.linear import newton
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.methods import penalised
from nlmixed.estimation.methods.working_model import Linearisation, WorkingModel
from nlmixed.estimation.starts.start import Start

# How exactly a round is done: no more so than the last change calls for.
_MODE_SHARE = 0.03  # the modes' error, over their last move
_COARSEST_MODES = 1e-2  # in their standard deviations
_FINEST_MODES = 1e-7
_REFIT_SHARE = 1e-3  # the variances' tolerance, over the last change
_COARSEST_REFIT = 0.01
_FINAL_SHARE = 0.1  # that tolerance at its finest, over the fit's own
# Extrapolation.
_MEMORY = 4  # earlier rounds
_LINEAR_CHANGE = 4.0  # a change, about that of two standard errors, under which the map is nearly linear
_LINEAR_CHANGE_BY_ROW = 0.005  # and more in large data, whose standard errors are small beside the curve's bends
_GROWTH = 2.0  # a change that grows by this factor shows that the earlier rounds mislead
# Progress.
_PROGRESS = 0.9  # a round that does not bring the least change down by this factor is a stall
_STALLS_TO_DAMP = 6  # the step is halved after each so many in a row, which breaks a cycle
_STALLS_TO_DOUBT = 3  # from so many it is asked whether the curve has degenerated
_STALLS_TO_GIVE_UP = 31  # by then the step is 1 / 32
_LOST_ROUNDS = 4  # in a row at a degenerate curve, after which it will not come back
# Convergence.
_SUDDEN = 1e4  # a change may fall by this factor in one round, or from under _SETTLED; more is a coincidence
_SETTLED = 1e-4  # also the most that the last, exact fit of the variances may gain


class Iterate(NamedTuple):
    x: Array
    u: Array


class State(NamedTuple):
    point: Iterate  # where the next round begins
    extrapolation: Extrapolation
    last: Linearisation  # of the last round that could be done, with its refitted solution
    best: Linearisation  # that of the least change
    least_change: float = math.inf
    change: float = math.inf
    change_before: float = math.inf
    refit_converged: bool = False
    damping: float = 1.0
    stalls: int = 0
    lost_rounds: int = 0
    retreat: Iterate | None = None  # the last point at which the model was finite
    metric: Array | None = None  # of the extrapolation, from the first round that it remembers


def first_state(start: Start) -> State:
    found = Linearisation(start.solution, start.u)
    return State(Iterate(start.x, start.u), Extrapolation(_MEMORY, len(start.x)), found, found)


def step(working: WorkingModel, state: State, first: Solution) -> State:
    """One round, or a retreat to a better point for one. `first` is the solution at the start."""
    model = working.model
    tol = working.settings.tol
    last_move = math.sqrt(state.change / model.rows.grouping.n_subjects)
    mode_tol = min(max(_MODE_SHARE * last_move, _FINEST_MODES), _COARSEST_MODES)
    found = working.settle(*state.point, mode_tol)
    if found is None:
        return _halfway_back(working, state)
    refit_tol = max(_FINAL_SHARE * tol, min(_REFIT_SHARE * state.change, _COARSEST_REFIT))
    maximum = working.refit(found.solution, refit_tol, is_last=False)
    solution = maximum.solution
    best = working.record(solution, found.mixture_deviance)
    is_trusted = working.takes_whole_step(solution)
    u = found.unweighted(solution.posterior.u) if is_trusted else found.modes / solution.multiplier
    image = Iterate(best if is_trusted else solution.best(move_fixed=False), u)
    change = found.fall + maximum.minimum.fall + _squared_move(solution, image.u - state.point.u)
    refitted = found._replace(solution=solution)
    stalls = 0 if change < _PROGRESS * state.least_change else state.stalls + 1
    is_doubted = stalls >= _STALLS_TO_DOUBT or not is_trusted
    is_lost = (
        is_doubted and identifiability.has_run_off(solution, first) or not is_trusted and penalised.is_wild(solution)
    )
    after = state._replace(
        last=refitted,
        best=refitted if change < state.least_change else state.best,
        least_change=min(change, state.least_change),
        change=change,
        change_before=state.change,
        refit_converged=maximum.converged,
        stalls=stalls,
        lost_rounds=state.lost_rounds + 1 if is_lost else 0,
        retreat=Iterate(found.solution.x, found.modes),
    )
    return after if stop(after, tol) else _moved_on(working, after, image, found.solution.x)


def stop(state: State, tol: float) -> Stop | None:
    """None to go on."""
    if state.change < tol and state.change_before < _SUDDEN * tol + _SETTLED:
        return CONVERGED if state.refit_converged else Ending.STALLED.stop()
    if state.lost_rounds >= _LOST_ROUNDS:
        return diagnosis.ran_off(state.last.solution)
    return Ending.NO_FIXED_POINT.stop() if state.stalls >= _STALLS_TO_GIVE_UP else None


def rounds(working: WorkingModel, start: Start) -> tuple[Linearisation, Stop]:
    """The round to keep, and how the alternation ended."""
    settings = working.settings
    if not working.history:
        working.history.append((math.nan, start.x))
    state = first_state(start)
    for _ in range(working.steps_left):
        state = step(working, state, start.solution)
        if ended := stop(state, settings.tol):
            break
    else:
        is_cycling = state.stalls >= _STALLS_TO_DAMP
        ended = Ending.NO_FIXED_POINT.stop() if is_cycling else Ending.OUT_OF_STEPS.stop(settings.maxiter)
    return state.last if ended.ending in (Ending.CONVERGED, Ending.STALLED) else state.best, ended


def alternate(working: WorkingModel, start: Start) -> tuple[newton.Maximum, Linearisation, Stop]:
    """The same after a last, exact fit of the variances, which comes first."""
    settings = working.settings
    kept, ended = rounds(working, start)
    maximum = working.refit(kept.solution, _FINAL_SHARE * settings.tol, is_last=True, afresh=not ended.converged)
    if ended.converged and not kept.modes_converged:
        ended = Ending.MODES_NOT_FOUND.stop()
    elif ended.converged and not (maximum.converged and maximum.minimum.fall < _SETTLED):
        ended = Ending.STALLED.stop()
    return maximum, kept, ended


def _halfway_back(working: WorkingModel, state: State) -> State:
    x, u = state.point
    if state.retreat is None:
        raise diagnosis.not_finite(working.model, x, working.model.effects(x, u))
    point = Iterate((x + state.retreat.x) / 2, (u + state.retreat.u) / 2)
    return state._replace(point=point, extrapolation=state.extrapolation.forgotten())


def _squared_move(solution: Solution, of_effects: Array) -> float:
    """Of the fixed effects and the common scale in their standard errors, and of one subject's spherical effects."""
    of_scale = 2 * solution.nesting.n_effective * math.log(solution.multiplier) ** 2
    n_subjects = solution.model.rows.grouping.n_subjects
    return solution.offset + of_scale + squared_length(of_effects) / n_subjects


def _moved_on(working: WorkingModel, state: State, image: Iterate, settled: Array) -> State:
    """With the next point chosen. `settled` is x after any safe steps, which the map leaves out."""
    model = working.model
    free = working.nesting.free_index
    damps = state.stalls > 0 and state.stalls % _STALLS_TO_DAMP == 0
    damping = state.damping / 2 if damps else state.damping
    extrapolation = state.extrapolation
    if damping == 1 and state.change > _LINEAR_CHANGE + _LINEAR_CHANGE_BY_ROW * model.rows.n:
        return state._replace(point=image, extrapolation=extrapolation.forgotten())
    point = np.concatenate(state.point)
    if damps or state.change > _GROWTH * state.change_before or point[free].tolist() != settled[free].tolist():
        extrapolation = extrapolation.forgotten()
    point[free] = settled[free]
    extrapolation = extrapolation.after(point, np.concatenate(image), damping)
    metric = _metric(state.last.solution) if state.metric is None or len(extrapolation) == 1 else state.metric
    limit = extrapolation.limit(metric, math.sqrt(model.rows.grouping.n_subjects))
    size = model.space.size
    following = Iterate(model.space.impose(limit[:size], working.settings.held), limit[size:])
    return state._replace(point=following, extrapolation=extrapolation, metric=metric, damping=damping)


def _metric(solution: Solution) -> Array:
    """It measures a change in x in standard errors: exactly for the fixed effects, and roughly for the others."""
    space = solution.model.space
    information = solution.information.diagonal(0, 1, 2).sum(axis=0) / space.n_strata
    information[~(information > 0)] = 1
    reach = solution.multiplier / np.sqrt(information)  # of each effect, in one subject
    moderate = np.ones(space.size)
    moderate[space.theta] = (space.basis_rows * reach).max(axis=1, initial=0)
    metric = np.diag(math.sqrt(solution.model.rows.grouping.n_subjects) / moderate)
    metric[: space.n_fixed] = 0
    metric[: len(solution.free), solution.nesting.free_index] = solution.root[:-1, :-1] / solution.multiplier
    return metric
