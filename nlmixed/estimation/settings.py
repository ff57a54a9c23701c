"""The arguments of `fit`, checked against the model and the method."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Held
from nlmixed.errors import (
    ModelError,
    Seed,
    UnsupportedError,
    listing,
    require_choice,
    require_count,
    require_seed,
    suggestion,
)
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.linear import em
from nlmixed.estimation.method import METHODS, Method, default_method

_COMMON_OPTIONS = ("maxiter", "tol", "seed", "hold", "n_starts", "n_threads", "progress", "cov_type", "start_params")
_MOST_LISTED = 8  # names in a message
_ELSEWHERE = {
    "start": "Give the model its `start`, as in model.update(start=...).fit(), or use `start_params`.",
    "bounds": "Give the model its `bounds`, as in model.update(bounds=...).fit().",
}


def settings_for(
    model: CompiledModel,
    method: str | None = None,
    reml: bool | str | None = None,
    *,
    maxiter: int | None = None,
    tol: float | None = None,
    seed: Seed = None,
    hold: Mapping[str, float] | None = None,
    n_starts: int | None = None,
    **options: Any,
) -> Settings:
    """Checks the arguments, and fills in the defaults."""
    if method in ("ML", "REML"):  # nlme's spelling
        if reml is not None:
            raise ModelError(f"Give either method={method!r} or `reml`, not both.")
        reml = method == "REML"
        method = None
    name = default_method(model) if method is None else method
    traits = _suitable(model, name)
    options = {option: _checked_option(name, option, value) for option, value in options.items()}
    if "n_points" in traits.options:
        from nlmixed.estimation.integration.marginal import default_points, quadrature_rule

        quadrature_rule(model, options.get("n_points", default_points(model)))  # refuses a grid that is too large
    is_restricted = _is_restricted(model, name, reml)
    if traits.is_two_stage and model.space.bounded:
        raise UnsupportedError(
            f"method={name!r} fits each subject by itself, and does not take `bounds`. Use method='lb' or 'laplace'."
        )
    held = read_hold(model, hold)
    if options.get("refine") is False and not (traits.draws or em.can_step(model.space, held)):
        raise UnsupportedError(
            f"method={name!r} has no step for a covariance matrix of the random effects that is partly held, so "
            "Newton's method must take its place. Leave out refine=False."
        )
    n_starts = 1 if n_starts is None else require_count("n_starts", n_starts)
    if seed is not None and not traits.draws and n_starts == 1:
        raise ModelError(f"method={name!r} draws no random numbers, so it takes no seed. Leave it out.")
    return Settings(
        method=name,
        reml=is_restricted,
        held=held,
        maxiter=_default_maxiter(traits, options) if maxiter is None else require_count("maxiter", maxiter),
        tol=traits.tol if tol is None else _checked_tol(tol),
        options=options | ({"reml": "full"} if reml == "full" else {}),
        seed=require_seed(seed) if seed is not None or traits.draws else None,
        n_starts=n_starts,
    )


def read_hold(model: CompiledModel, hold: Mapping[str, float] | None) -> Held:
    """A dropped column is as good as held at 0."""
    dropped = model.design.aliasing.dropped
    if hold is None or not dropped or not hasattr(hold, "items"):
        return model.space.read_held(hold)
    for name, value in hold.items():
        if name in dropped and value != 0:
            listed = listing(dropped, _MOST_LISTED)
            raise ModelError(f"{name!r} was dropped as aliased, so it cannot be held at {value}. Hold all of {listed}.")
    return model.space.read_held({name: value for name, value in hold.items() if name not in dropped})


def settings_of(estimate: Estimate) -> Settings:
    """The settings that fit other data, or other held values, in the way that gave an estimate."""
    maxiter = _default_maxiter(estimate.traits, estimate.options)
    tol = estimate.traits.tol
    held = estimate.held_on_request
    # Newton's method takes a refit to the limit of a deterministic EM, also on a boundary that EM would never reach.
    options = {name: value for name, value in estimate.options.items() if name != "refine" or estimate.traits.draws}
    return Settings(estimate.method, estimate.reml, held, maxiter, tol, options, estimate.seed)


def _default_maxiter(traits: Method, options: Mapping[str, Any]) -> int:
    return traits.maxiter + int(sum(options.get("n_iter", ())))


def _suitable(model: CompiledModel, name: str) -> Method:
    require_choice("method", name, METHODS)
    if objection := METHODS[name].objection(model):
        others = [other for other, traits in METHODS.items() if not traits.objection(model)]
        remedy = f"For this model choose from {', '.join(others)}." if others else "No method fits this combination."
        raise UnsupportedError(f"method={name!r} {objection}. {remedy}")
    return METHODS[name]


def _is_restricted(model: CompiledModel, name: str, reml: bool | str | None) -> bool:
    """As in nlme, REML is the default only for a linear formula."""
    traits = METHODS[name]
    if reml is None:
        return model.spec.is_linear and traits.has_reml and not traits.integrates
    if not (isinstance(reml, bool | np.bool_) or isinstance(reml, str) and reml == "full"):
        raise ModelError(f"reml must be True, False or 'full', not {reml!r}.")
    if reml:
        _require_reml(model, name)
    return bool(reml)


def _require_reml(model: CompiledModel, name: str) -> None:
    def objection(traits: Method) -> str | None:
        if not traits.has_reml:
            return "has no REML"
        if traits.draws and model.space.skew:
            return "has no REML for skewed random effects"
        if traits.integrates and model.is_crossed:
            return "has no REML for crossed or related groups"
        if traits.integrates and any(outcome.dispersion is not None for outcome in model.spec.outcomes):
            return "has no REML with `dispformula`, whose coefficients would be integrated out with the fixed effects"
        return traits.objection(model)

    if reason := objection(METHODS[name]):
        others = [other for other, traits in METHODS.items() if not objection(traits)]
        choice = f", or choose from {', '.join(others)}" if others else ""
        raise UnsupportedError(f"method={name!r} {reason}. Leave `reml` out{choice}.")


def _checked_tol(tol: Any) -> float:
    if not (isinstance(tol, Real) and 0 < float(tol) < math.inf):
        raise ModelError(f"tol must be a positive number, not {tol!r}.")
    return float(tol)


def _checked_option(name: str, option: str, value: Any) -> Any:
    known = METHODS[name].options
    if option in known:
        return known[option](option, value)
    if owners := [other for other, traits in METHODS.items() if option in traits.options]:
        remedy = f"It belongs to {', '.join(owners)}."
    else:
        remedy = _ELSEWHERE.get(option) or suggestion(option, [*_COMMON_OPTIONS, *known])
    raise ModelError(f"method={name!r} has no option {option!r}. {remedy}")
