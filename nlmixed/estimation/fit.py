"""From settings to an estimate: finds the start, runs the method, and tries other ways if that fails."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, Held
from nlmixed.errors import ModelError
from nlmixed.estimation import bounded, corner, given_values, kinks, restricted, run
from nlmixed.estimation.blas import suited_threads
from nlmixed.estimation.checks import idle_rows
from nlmixed.estimation.checks.identifiability import UnidentifiedError
from nlmixed.estimation.ending import HOPELESS, NO_MAXIMUM, UNSETTLED
from nlmixed.estimation.estimate import Estimate, Settings, default_settings
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.method import METHODS
from nlmixed.estimation.starts import given_start, orientation, rescue, restarts, search, staged, start, within_bounds
from nlmixed.estimation.starts.start import Start

_plain = partial(bounded.run, run.plain)
_checked = partial(bounded.run, run.checked)


def fit(model: CompiledModel, settings: Settings, origin: tuple[Array, Array | None] | None = None) -> Estimate:
    """Nothing is warned of.

    `origin` is an x to start from, with its spherical effects if they are known. With one, no other start and no
    other method is tried.
    """
    is_rescaled = restricted.is_rescaled_ml(model, settings)
    # Only a linearised fit can be rescaled, so no other method may finish it.
    used = replace(settings, reml=False, may_fall_back=False) if is_rescaled else settings
    nesting = Nesting(model, used.held, used.reml)
    with np.errstate(all="ignore"), suited_threads(model):
        if origin is None:
            estimate = _from_own_start(nesting, used)
        else:
            u = np.zeros(model.rows.n_effects) if origin[1] is None else origin[1]
            estimate = _plain(start.resume(nesting, origin[0], u, used.held), used)
        if not estimate.converged and not _was_cut_short(estimate, used):
            estimate = corner.fit(nesting, used, estimate) or estimate
        if origin is None:
            if not estimate.converged:
                estimate = _by_alternative(nesting, used, estimate) or estimate
            estimate = kinks.on_the_highest_peak(nesting, used, estimate)
            estimate.notes = [*estimate.notes, *orientation.notes(model, estimate.x), *idle_rows.notes(model, estimate)]
        if model.space.skew:
            from nlmixed.estimation.integration import skewed

            skewed.complete(model, estimate)
        return restricted.rescaled(model, estimate) if is_rescaled else estimate


def _from_own_start(nesting: Nesting, settings: Settings) -> Estimate:
    """A search is for when the user gave none, or it fails."""
    model = nesting.model
    held = settings.held
    given = given_values.of_model(model) if settings.start is None else settings.start
    if model.equations.is_scored:
        return _from_scored_start(nesting, settings, given)
    if (completed := given_values.for_splines(model, given, held)) is not None:
        if (first := _spline_start(nesting, settings, given, completed)) is not None:
            return _improved(_checked(first, settings), first, settings, completed)
        given = completed
    if search.is_needed(model) and (beta := search.as_given(model, given, held)) is not None:
        return _from_given_start(nesting, settings, given, beta)
    return _from_search(nesting, settings, given)


def _from_given_start(nesting: Nesting, settings: Settings, given: Held, beta: Array) -> Estimate:
    """`beta` has the user's value of each of the curve's parameters."""
    try:
        first = given_start.opening(nesting, beta, given, settings.held)
        estimate = _checked(first, settings)
    except UnidentifiedError:
        raise
    except ModelError:
        failure = "the model could not be fitted"
    else:
        if estimate.converged and settings.n_starts == 1:
            estimate = given_start.reviewed(estimate, nesting, given, partial(_checked, settings=settings))
        if estimate.converged or estimate.ending in HOPELESS or _was_cut_short(estimate, settings):
            return _improved(estimate, first, settings, given)
        if first.is_warm and (finished := _by_alternative(nesting, settings, estimate, first)):
            return finished  # for differential equations that costs far less than other starts
        failure = "the fit did not converge"
    found = _from_search(nesting, settings, given)
    if found.converged:
        found.notes.append(f"From `start` {failure}. These estimates come from a search for other starting values.")
    return found


def _from_scored_start(nesting: Nesting, settings: Settings, given: Held) -> Estimate:
    from nlmixed.estimation.starts import scored

    first = scored.first_start(nesting, given, settings.held)
    if settings.traits.has_many_nodes and scored.is_far(first):
        first = _after_laplace(first, settings)
    return _improved(_checked(first, settings), first, settings, given)


def _after_laplace(first: Start, settings: Settings) -> Start:
    """A better start, since on a long way Laplace's steps cost far less."""
    quick = default_settings("laplace", settings.held, tick=settings.tick)
    with suppress(ModelError):
        rough = _plain(first, replace(quick, maxiter=min(quick.maxiter, settings.maxiter)))
        if rough.converged:
            return start.resume(first.solution.nesting, rough.x, rough.u, settings.held)
    return first


def _spline_start(nesting: Nesting, settings: Settings, given: Held, completed: Held) -> Start | None:
    """The best of some linearised fits, since far from the optimum a spline leaves the subjects several modes.

    The fixed effects in its argument are weakly determined, and can stray while the variances are still rough. So one
    fit holds them at first.
    """
    model = nesting.model
    name = next((name for name in ("lb", "ecm") if not METHODS[name].objection(model)), None)
    if name is None:
        return None
    quick = default_settings(name, settings.held, start=completed)
    inside = given_values.in_splines(model)
    at_first = {k: completed[k] for k in nesting.free if k in inside and k not in given}
    found = []
    with suppress(ModelError):
        found.append(fit(model, quick))
    if at_first:
        with suppress(ModelError):
            steady = fit(model, replace(quick, held=settings.held | at_first))
            found.append(fit(model, quick, (steady.x, steady.u)))
    best = max((estimate for estimate in found if estimate.converged), key=restarts.merit, default=None)
    return None if best is None else start.resume(nesting, best.x, best.u, settings.held)


def _from_search(nesting: Nesting, settings: Settings, given: Held) -> Estimate:
    model = nesting.model
    held = settings.held
    try:
        first = staged.first_start(nesting, given, held)
        estimate = _checked(first, settings)
    except UnidentifiedError:
        raise
    except ModelError:
        if not search.is_needed(model) or search.is_undefined(model, given, held):
            raise
        others = _other_fits(nesting, settings, given, None, max(rescue.MOST_STARTS, settings.n_starts))
        found = [other for other in chain(_inner_fits(nesting, settings, given, None), others) if other.converged]
        if not found:
            raise
        return restarts.best_of(found, model.space.n_fixed) if settings.n_starts > 1 else max(found, key=restarts.merit)
    if estimate.on_bounds or not estimate.converged and not _was_cut_short(estimate, settings):
        estimate = _from_inside(nesting, settings, given, first, estimate)
    return _improved(estimate, first, settings, given)


def _inner_fits(nesting: Nesting, settings: Settings, given: Held, outside: Array | None) -> Iterator[Estimate]:
    if search.is_needed(nesting.model):
        for other in within_bounds.starts(nesting, given, settings.held, outside):
            with suppress(ModelError):
                yield _checked(other, settings)


def _from_inside(nesting: Nesting, settings: Settings, given: Held, first: Start, estimate: Estimate) -> Estimate:
    """The search for a start knows no bounds, and may have led to one while a better solution lies inside."""
    inner = next((other for other in _inner_fits(nesting, settings, given, first.x) if other.converged), None)
    if inner is None:
        return estimate
    if not estimate.converged:
        return rescue.rescued(estimate, [inner])
    return max(estimate, inner, key=restarts.merit)


def _other_fits(
    nesting: Nesting, settings: Settings, given: Held, first: Start | None, most: int
) -> Iterator[Estimate]:
    for other in islice(restarts.other_starts(nesting, given, settings.held, first, settings.seed or 0), most):
        with suppress(ModelError):
            yield _checked(other, settings)


def _improved(estimate: Estimate, first: Start, settings: Settings, given: Held) -> Estimate:
    """Other starts are looked for only if the first has failed, or if `n_starts` asks."""
    nesting = first.solution.nesting
    if estimate.ending in NO_MAXIMUM:
        return estimate
    if settings.n_starts > 1:
        others = _other_fits(nesting, settings, given, first, settings.n_starts - 1)
        return restarts.best_of([estimate, *others], nesting.model.space.n_fixed)
    if estimate.converged:
        return _on_the_highest_peak(nesting, settings, estimate, given)
    if estimate.ending in HOPELESS or _was_cut_short(estimate, settings) or settings.traits.draws:
        return estimate
    return rescue.rescued(estimate, _other_fits(nesting, settings, given, first, rescue.MOST_STARTS))


def _on_the_highest_peak(nesting: Nesting, settings: Settings, estimate: Estimate, given: Held) -> Estimate:
    with suppress(ModelError):
        if (higher := restarts.higher_peak(nesting, estimate, given)) is not None:
            other = _checked(higher, settings)
            if other.converged and restarts.merit(other) > restarts.merit(estimate):
                return other
    return estimate


def _was_cut_short(estimate: Estimate, settings: Settings) -> bool:
    """By a `maxiter` that the user lowered, or by `refine=False` where no other start would do better."""
    if settings.options.get("refine") is False and not (settings.traits.draws or estimate.converged):
        return True
    return settings.maxiter < settings.traits.maxiter and estimate.n_iter >= settings.maxiter


def _by_alternative(
    nesting: Nesting, settings: Settings, failed: Estimate, warm: Start | None = None
) -> Estimate | None:
    """Laplace's method climbs one function, so it cannot cycle. From a `warm` start it does not run off either."""
    name = settings.traits.alternative
    is_allowed = settings.traits.falls_back and settings.may_fall_back and not settings.reml
    if name is None or not is_allowed or METHODS[name].objection(nesting.model):
        return None
    if failed.ending not in UNSETTLED and warm is None or _was_cut_short(failed, settings):
        return None
    used = default_settings(name, settings.held, tick=settings.tick)
    with suppress(ModelError):
        estimate = _plain(warm or start.resume(nesting, failed.x, failed.u, used.held), used)
        if estimate.converged:
            estimate.warn(
                f"method={settings.method!r} did not converge: {failed.failure}. The fit was finished by "
                f"method={name!r}, and its log-likelihood compares only with those of other such fits."
            )
            return estimate
    return None
