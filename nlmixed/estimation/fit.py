"""From settings to an estimate: finds the start, runs the method, and tries other ways if that fails."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation import restricted
from nlmixed.estimation.checks import diagnosis, identifiability, idle_rows, separation
from nlmixed.estimation.estimate import FIRST_ORDER, TWO_STAGE, Estimate, Settings
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.integration.marginal import marginal_log_likelihood
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.methods import penalised
from nlmixed.estimation.methods.table import METHODS
from nlmixed.estimation.starts import given_start, orientation, restarts, search, staged, start
from nlmixed.estimation.starts.start import Start

_RESCUES = 4  # the other starts that a failed fit is given
_MODE_ROUNDS = 3  # of moving subjects to higher modes; two that trade places with the estimates would never end
_MANY_VARIANCES = 20  # parameters, past which a search along a ridge takes far longer than a check that there is none
_MARGIN = 2.0  # how far a rescue's log-likelihood may lie under that of the fit it replaces


def fit(model: CompiledModel, settings: Settings, origin: tuple[Array, Array | None] | None = None) -> Estimate:
    """Nothing is warned of.

    `origin` is an x to start from, with its spherical effects if they are known. With one, no other start and no
    other method is tried.
    """
    is_rescaled = restricted.is_rescaled_ml(model, settings)
    used = replace(settings, reml=False) if is_rescaled else settings
    nesting = Nesting(model, used.held, used.reml)
    with np.errstate(all="ignore"):
        if origin is not None:
            u = np.zeros(model.rows.n_effects) if origin[1] is None else origin[1]
            estimate = _run(start.resume(nesting, origin[0], u, used.held), used)
        else:
            estimate = _started(nesting, used)
            if not estimate.converged and not settings.reml:
                estimate = _by_laplace(nesting, used, estimate) or estimate
            estimate.notes = [*estimate.notes, *orientation.notes(model, estimate.x), *idle_rows.notes(model, estimate)]
        return restricted.rescaled(model, estimate) if is_rescaled else estimate


def _run(first: Start, settings: Settings) -> Estimate:
    model = first.solution.model
    estimate = METHODS[settings.method].fit(model, first, settings)
    estimate.options, estimate.seed = settings.options | estimate.options, settings.seed
    estimate.notes = [*first.notes, *estimate.notes]
    return estimate


def _on_the_highest_modes(first: Start, settings: Settings) -> Estimate:
    """A subject follows one mode as the estimates move, and another may have overtaken it."""
    model, method, estimate = first.solution.model, METHODS[settings.method], _run(first, settings)
    if method.draws or settings.method in FIRST_ORDER + TWO_STAGE:  # these look for the modes at their end
        return estimate
    for _ in range(_MODE_ROUNDS if estimate.converged else 0):
        own = JointDensity(model, {}).at(estimate.x) if method.integrates else None
        if (u := penalised.higher_subject_modes(model, estimate.x, estimate.u, own)) is None:
            break
        resumed = start.resume(first.solution.nesting, estimate.x, u, settings.held)
        if not (moved := _run(replace(resumed, notes=first.notes), settings)).converged:
            estimate.notes.append("Some subject's effects have a higher mode, from which the fit did not settle.")
            break
        estimate = replace(moved, history=[*estimate.history, *moved.history[1:]])
    return estimate


def _checked_run(first: Start, settings: Settings) -> Estimate:
    """The alternation climbs no one function, so it can pass near the maximum and settle far below it."""
    model = first.solution.model
    if METHODS[settings.method].draws or model.space.size - model.space.n_fixed > _MANY_VARIANCES:
        identifiability.check_before_fitting(first.solution, settings.held)
    estimate = _on_the_highest_modes(first, settings)
    if not estimate.converged or estimate.likelihood != "linearised" or not model.space.q:
        return estimate
    peak = int(np.nanargmax([llf for llf, _ in estimate.history]))
    (llf, x), margin = estimate.history[peak], 3 + 0.1 * model.rows.grouping.n_subjects
    if llf > estimate.llf + margin:
        passed, reached = (
            marginal_log_likelihood(model, *point, "laplace")[0].sum()
            for point in ((x, np.zeros_like(estimate.u)), (estimate.x, estimate.u))
        )
        if passed > reached + margin:
            return replace(_run(first, replace(settings, maxiter=peak)), converged=False, failure=diagnosis.DRIFTED)
    return estimate


def _runs(starts: Iterator[Start], settings: Settings) -> Iterator[Estimate]:
    for other in starts:
        with suppress(ModelError):
            yield _checked_run(other, settings)


def _started(nesting: Nesting, settings: Settings) -> Estimate:
    """From the user's start. A search is for when there is none, or it fails."""
    model, held = nesting.model, settings.held
    given = search.read_start(model, model.spec.options.get("start"))
    own = [] if model.equations.is_linear or model.spec.is_linear else search.as_given(model, given, held)
    if not own:
        return _searched(nesting, settings, given)
    try:
        first = given_start.opening(nesting, own[0], given, held)
        estimate = _checked_run(first, settings)
    except identifiability.UnidentifiedError:
        raise
    except ModelError:
        failure = "the model could not be fitted"
    else:
        if estimate.converged and settings.n_starts == 1:
            estimate = given_start.reviewed(estimate, nesting, given, partial(_checked_run, settings=settings))
        if estimate.converged or _has_no_maximum(estimate) or _was_cut_short(estimate, settings):
            return _improved(estimate, first, settings, given)
        failure = "the fit did not converge"
    found = _searched(nesting, settings, given)
    if found.converged:
        found.notes.append(f"From `start` {failure}. These estimates come from a search for other starting values.")
    return found


def _searched(nesting: Nesting, settings: Settings, given: Held) -> Estimate:
    """From the staged start."""
    model, held = nesting.model, settings.held
    others_seed = settings.seed or 0
    try:
        first = staged.first_start(nesting, given, held)
        estimate = _checked_run(first, settings)
    except identifiability.UnidentifiedError:
        raise
    except ModelError:
        if model.equations.is_linear or model.spec.is_linear or search.is_undefined(model, given, held):
            raise
        others = restarts.other_starts(nesting, given, held, None, others_seed)
        found = [
            other for other in _runs(islice(others, max(_RESCUES, settings.n_starts)), settings) if other.converged
        ]
        if not found:
            raise
        return restarts.best_of(found, model.space.n_fixed) if settings.n_starts > 1 else max(found, key=restarts.merit)
    return _improved(estimate, first, settings, given)


def _improved(estimate: Estimate, first: Start, settings: Settings, given: Held) -> Estimate:
    """Other starts are looked for only if the first has failed, or if `n_starts` asks."""
    nesting, model = first.solution.nesting, first.solution.model
    if _has_no_maximum(estimate):
        return estimate
    others = restarts.other_starts(nesting, given, settings.held, first, settings.seed or 0)
    if settings.n_starts > 1:
        return restarts.best_of(
            [estimate, *_runs(islice(others, settings.n_starts - 1), settings)], model.space.n_fixed
        )
    if estimate.converged:
        return _on_the_highest_peak(nesting, settings, estimate, given)
    if _was_cut_short(estimate, settings) or METHODS[settings.method].draws:
        return estimate
    failed = [estimate]
    for other in _runs(islice(others, _RESCUES), settings):
        if other.converged and restarts.merit(other) > restarts.merit(estimate) - _MARGIN:
            return other
        if not other.converged:
            if sum(abs(restarts.merit(other) - restarts.merit(earlier)) < 0.1 for earlier in failed) > 1:
                break  # the start is not at fault
            failed.append(other)
    return max(failed, key=restarts.merit)


def _on_the_highest_peak(nesting: Nesting, settings: Settings, estimate: Estimate, given: Held) -> Estimate:
    with suppress(ModelError):
        if (higher := restarts.higher_peak(nesting, estimate, given)) is not None:
            other = _checked_run(higher, settings)
            if other.converged and restarts.merit(other) > restarts.merit(estimate):
                return other
    return estimate


def _has_no_maximum(estimate: Estimate) -> bool:
    return separation.is_separated(estimate) or estimate.failure.startswith(idle_rows.UNBOUNDED)


def _was_cut_short(estimate: Estimate, settings: Settings) -> bool:
    """By a `maxiter` that the user lowered."""
    return settings.maxiter < METHODS[settings.method].maxiter and estimate.n_iter >= settings.maxiter


def _by_laplace(nesting: Nesting, settings: Settings, failed: Estimate) -> Estimate | None:
    """Laplace's method climbs one function, so it cannot cycle as the alternation can."""
    model, method = nesting.model, METHODS["laplace"]
    if settings.method not in ("lb", "ecm") or method.objection(model):
        return None
    if not failed.failure.startswith(diagnosis.UNSETTLED) or _was_cut_short(failed, settings):
        return None
    used = Settings("laplace", False, settings.held, method.maxiter, method.tol, tick=settings.tick)
    with suppress(ModelError):
        if (estimate := _run(start.resume(nesting, failed.x, failed.u, used.held), used)).converged:
            estimate.warning = (
                f"method={settings.method!r} did not converge: {failed.failure}. The fit was finished by "
                "method='laplace', and its log-likelihood compares only with those of other such fits."
            )
            return estimate
    return None
