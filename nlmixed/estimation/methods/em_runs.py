"""How long em, em-aitken and ecm run: by themselves to the end, or until Newton's method does better."""

from __future__ import annotations

import math
from itertools import islice
from typing import NamedTuple

from nlmixed.core.space import Array
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.ending import CONVERGED, Ending, Stop
from nlmixed.estimation.estimate import in_stages
from nlmixed.estimation.linear import em
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.method import METHODS, VarianceStep
from nlmixed.estimation.methods import ecm
from nlmixed.estimation.methods.working_model import EM_HELD, NEWTON, WorkingModel
from nlmixed.estimation.starts.start import Start, resume

_MOST_FIRST_CYCLES = 5  # each costs about as much as a round of Newton's method, and soon gains far less
_SLOW_GAIN_BY_SUBJECT = 0.1  # in deviance: from a cycle that gains less, Newton's method is the quicker way


class End(NamedTuple):
    x: Array
    u: Array
    deviance: float
    solution: Solution  # there, and not profiled
    stop: Stop


def goes_alone(working: WorkingModel) -> bool:
    """Where the variance follows the fitted values, em is only the inner step of the rounds."""
    settings = working.settings
    has_own_loop = settings.traits.is_ecm or working.is_direct
    return not settings.refines and has_own_loop and em.can_step(working.model.space, settings.held)


def alone(working: WorkingModel, start: Start) -> End:
    """Until Newton's method would gain less than `tol`, or `maxiter` is reached."""
    return _ecm_alone(working, start) if working.settings.traits.is_ecm else _em_alone(working, start)


def _em_alone(working: WorkingModel, start: Start) -> End:
    settings = working.settings
    accelerate = settings.traits.variance_step is VarianceStep.AITKEN
    working.record(start.solution)
    solution, _ = em.iterate(
        start.solution, settings.held, accelerate, settings.maxiter, settings.tol, working.record, may_crawl=True
    )
    stop = _verdict(em.remaining(solution, settings.held), settings.tol)
    return End(solution.best(), solution.posterior.u, solution.deviance, solution, stop)


def _ecm_alone(working: WorkingModel, start: Start) -> End:
    settings = working.settings
    cycles = ecm.Cycles(start, settings.held)
    last = None
    for last in islice(cycles, settings.maxiter + 1):
        _record(working, last)
        if cycles.remaining(last, settings.tol) < settings.tol:
            break
    if last is None:
        raise diagnosis.not_finite(working.model, start.x, working.model.effects(start.x, start.u))
    return End(last.x, last.u, last.deviance, last.solution, _verdict(cycles.remaining(last), settings.tol))


def _verdict(left: float, tol: float) -> Stop:
    """`left` is Newton's decrement, which is four times what the log-likelihood has to gain."""
    if left < tol:
        return CONVERGED
    gap = f", and its log-likelihood is about {left / 4:.1g} short of its limit" if math.isfinite(left) else ""
    return Ending.EM_TOO_SLOW.stop(gap)


def _record(working: WorkingModel, iterate: ecm.Iterate) -> None:
    working.history.append((-iterate.deviance / 2, iterate.x))
    working.settings.tick()


def first_cycles(working: WorkingModel, start: Start) -> Start:
    """Where ECM has got to when it slows down. A cycle that loses ground is not kept."""
    model = working.model
    settings = working.settings
    then = NEWTON if model.equations.is_linear else f"{METHODS['lb'].title} with {NEWTON}"
    working.algorithm = then
    if not em.can_step(model.space, settings.held):
        working.notes = [] if settings.refines else [EM_HELD]
        return start
    cycles = ecm.Cycles(start, settings.held)
    most = min(_MOST_FIRST_CYCLES, settings.maxiter // 2) if cycles.is_quick else 0
    kept = None
    for iterate in islice(cycles, most + 1):
        gain = kept.deviance - iterate.deviance if kept else math.inf
        if gain < 0:
            break
        kept = iterate
        _record(working, iterate)
        if gain < _SLOW_GAIN_BY_SUBJECT * model.rows.grouping.n_subjects:
            break
    if kept is None or len(working.history) < 2:
        working.history.clear()
        return start
    working.algorithm = in_stages(settings.traits.title, len(working.history) - 1, then)
    return resume(working.nesting, kept.x, kept.u, settings.held)
