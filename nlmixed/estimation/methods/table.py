"""The table of methods: what each one fits, and the options that it takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.errors import (
    ModelError,
    Seed,
    UnsupportedError,
    require_choice,
    require_count,
    require_flag,
    require_seed,
    suggestion,
)
from nlmixed.estimation.estimate import Estimate, Settings
from nlmixed.estimation.integration.marginal import default_points, lacks_likelihood, quadrature_rule
from nlmixed.estimation.methods import integrated, linearised, mcem, saem, two_stage
from nlmixed.estimation.starts.start import Start

Option = Callable[[str, Any], Any]  # checks a value, and returns it
Requirement = Callable[[CompiledModel], str | None]  # why a model does not suit, or None


def _linear(model: CompiledModel) -> str | None:
    return None if model.equations.is_linear else "needs a model that is linear in its fixed and random effects"


def _gaussian(model: CompiledModel) -> str | None:
    return None if model.equations.is_gaussian else "does not take a family"


def _family(model: CompiledModel) -> str | None:
    return "is for models with a family" if model.equations.is_gaussian else None


def _normal_tails(model: CompiledModel) -> str | None:
    return None if model.spec.tails.is_normal else "needs normal tails"


def _shared_weight(model: CompiledModel) -> str | None:
    tails = model.spec.tails
    return None if tails.is_normal or tails.is_shared else "needs normal tails or the one weight of `dist`"


def _effects(model: CompiledModel) -> str | None:
    return None if model.space.q else "needs random effects"


def _proportion(option: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise ModelError(f"{option} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _phases(option: str, value: Any) -> list[int]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ModelError(f"{option} takes the lengths of the two phases, as in {option}=(300, 200), not {value!r}.")
    return [require_count(option, length, 0) for length in value]


def _chain_count(option: str, value: Any) -> int:
    if require_count(option, value) > 1000:
        raise ModelError(f"{option} may be at most 1000. Between 5 and 50 is usual.")
    return int(value)


@dataclass(frozen=True)
class Method:
    title: str  # for the summary
    fit: Callable[[CompiledModel, Start, Settings], Estimate]
    requires: tuple[Requirement, ...]
    maxiter: int = 200
    tol: float = 1e-8
    has_reml: bool = False
    integrates: bool = False  # uses the model's own density, where the others use least squares with working weights
    draws: bool = False
    options: Mapping[str, Option] = field(default_factory=dict)

    def objection(self, model: CompiledModel) -> str | None:
        return next(filter(None, (requirement(model) for requirement in self.requires)), None)


_ELSEWHERE = dict.fromkeys(
    ("start", "start_params"), "Give the model its `start`, as in model.update(start=...).fit()."
)
_NORMAL = (_gaussian, _normal_tails)
_two_stage = partial(
    Method, fit=two_stage.fit, requires=(*_NORMAL, two_stage.objection), options={"pooling": two_stage.read_pooling}
)
_MONTE_CARLO: dict[str, Option] = {"n_draws": partial(require_count, least=20), "refine": require_flag}
_SAEM: dict[str, Option] = {**_MONTE_CARLO, "n_chains": _chain_count, "n_iter": _phases, "anneal": require_flag}
_integrated = partial(Method, fit=integrated.fit, requires=(lacks_likelihood,), tol=1e-7, integrates=True)
_stochastic = partial(
    Method, requires=(_effects, lacks_likelihood), maxiter=1000, tol=1e-5, integrates=True, draws=True
)
METHODS = {
    "newton": Method("Newton-Raphson", linearised.fit, (*_NORMAL, _linear), has_reml=True),
    "em": Method("EM", linearised.fit, (*_NORMAL, _linear), 5000, has_reml=True),
    "em-aitken": Method("EM with Aitken's acceleration", linearised.fit, (*_NORMAL, _linear), 2000, has_reml=True),
    "lb": Method("Lindstrom-Bates", linearised.fit, _NORMAL, has_reml=True),
    "ecm": Method("pseudo-data ECM", linearised.fit, (_gaussian, _shared_weight), 500),
    "fo": Method("first-order linearisation", linearised.fit, _NORMAL),
    "sts": _two_stage("standard two-stage"),
    "gts": _two_stage("global two-stage"),
    "mql": Method("marginal quasi-likelihood", linearised.fit, (_family, _normal_tails)),
    "pql": Method("penalised quasi-likelihood", linearised.fit, (_family, _normal_tails)),
    "laplace": _integrated("Laplace approximation"),
    "agq": _integrated("adaptive Gauss-Hermite quadrature", options={"n_points": require_count}),
    "mcem": _stochastic("Monte Carlo EM", mcem.fit, options=_MONTE_CARLO),
    "isem": _stochastic("importance-sampling EM", mcem.fit, options={**_MONTE_CARLO, "mixing": _proportion}),
    "saem": _stochastic("stochastic approximation EM", saem.fit, options=_SAEM),
    "px-saem": _stochastic("parameter-expanded SAEM", saem.fit, options=_SAEM),
}


def default_method(model: CompiledModel) -> str:
    tails = model.spec.tails
    if not tails.is_normal:
        return "ecm" if tails.is_shared else "saem" if model.space.q else "laplace"
    if not model.equations.is_gaussian:
        return "pql" if lacks_likelihood(model) else "laplace"
    return "newton" if model.spec.is_linear else "lb"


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
    """Checks the arguments of `fit`, and fills in the defaults."""
    if method in ("ML", "REML"):  # nlme's spelling
        if reml is not None:
            raise ModelError(f"Give either method={method!r} or `reml`, not both.")
        method, reml = None, method == "REML"
    name = default_method(model) if method is None else method
    require_choice("method", name, METHODS)
    chosen = METHODS[name]
    if objection := chosen.objection(model):
        others = [other for other, candidate in METHODS.items() if not candidate.objection(model)]
        remedy = f"For this model choose from {', '.join(others)}." if others else "No method fits this combination."
        raise UnsupportedError(f"method={name!r} {objection}. {remedy}")

    for option, value in options.items():
        if option not in chosen.options:
            owners = [other for other, candidate in METHODS.items() if option in candidate.options]
            known = ["maxiter", "tol", "seed", "hold", "n_starts", "n_threads", "progress", "cov_type", *chosen.options]
            remedy = f"It belongs to {', '.join(owners)}." if owners else suggestion(option, known)
            remedy = _ELSEWHERE.get(option, remedy)
            raise ModelError(f"method={name!r} has no option {option!r}. {remedy}")
        options[option] = chosen.options[option](option, value)
    if name == "agq":
        quadrature_rule(model, options.get("n_points", default_points(model)))  # refuses a grid that is too large
    if not isinstance(reml, bool | np.bool_ | None) and not (isinstance(reml, str) and reml == "full"):
        raise ModelError(f"reml must be True, False or 'full', not {reml!r}.")
    if reml and not chosen.has_reml:
        raise UnsupportedError(f"method={name!r} maximises the likelihood, and has no REML. Leave `reml` out.")
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < math.inf):
        raise ModelError(f"tol must be a positive number, not {tol!r}.")
    n_starts = 1 if n_starts is None else require_count("n_starts", n_starts)
    if seed is not None and not chosen.draws and n_starts == 1:
        raise ModelError(f"method={name!r} draws no random numbers, so it takes no seed. Leave it out.")
    if seed is not None or chosen.draws:
        seed = require_seed(seed)
    return Settings(
        name,
        model.spec.is_linear and chosen.has_reml if reml is None else bool(reml),
        model.space.read_held(hold),
        chosen.maxiter + sum(options.get("n_iter", ())) if maxiter is None else require_count("maxiter", maxiter),
        chosen.tol if tol is None else float(tol),
        options | ({"reml": "full"} if isinstance(reml, str) else {}),
        seed,
        n_starts,
    )


def settings_of(estimate: Estimate) -> Settings:
    """The settings that fit other data, or other held values, in the way that gave an estimate."""
    method = METHODS[estimate.method]
    maxiter = method.maxiter + sum(estimate.options.get("n_iter", ()))
    return Settings(estimate.method, estimate.reml, estimate.held, maxiter, method.tol, estimate.options, estimate.seed)
