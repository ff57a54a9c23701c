"""From settings to an estimate: finds the start, runs the method, and tries other ways if that fails."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation import diagnosis, restarts, restricted, search, separation, staged, start
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.marginal import marginal_log_likelihood
from nlmixed.estimation.methods import METHODS
from nlmixed.estimation.nesting import Nesting
from nlmixed.estimation.start import Start

_RESCUES = 4  # the other starts that a failed fit is given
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
            estimate = _searched(nesting, used)
            if not estimate.converged and not settings.reml:
                estimate = _by_laplace(nesting, used, estimate) or estimate
        return restricted.rescaled(model, estimate) if is_rescaled else estimate


def _run(first: Start, settings: Settings) -> Estimate:
    model = first.solution.model
    estimate = METHODS[settings.method].fit(model, first, settings)
    estimate.options, estimate.seed = settings.options | estimate.options, settings.seed
    return estimate


def _checked_run(first: Start, settings: Settings) -> Estimate:
    """The alternation climbs no one function, so it can pass near the maximum and settle far below it."""
    model, estimate = first.solution.model, _run(first, settings)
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


def _searched(nesting: Nesting, settings: Settings) -> Estimate:
    """From the staged start. Others are looked for only if that fails, or if `n_starts` asks."""
    model, held = nesting.model, settings.held
    given = search.read_start(model, model.spec.options.get("start"))
    others_seed = settings.seed or 0
    try:
        first = staged.first_start(nesting, given, held)
        estimate = _checked_run(first, settings)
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
    if separation.is_separated(estimate):
        return estimate
    others = restarts.other_starts(nesting, given, held, first, others_seed)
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
