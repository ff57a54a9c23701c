"""The table of methods: what each one fits, how, and the options that it takes. Nothing else tests a method's name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from numbers import Real
from typing import Any

from nlmixed.core.compiled import CompiledModel
from nlmixed.errors import ModelError, require_choice, require_count, require_flag

Option = Callable[[str, Any], Any]  # checks a value, and returns it
Requirement = Callable[[CompiledModel], str | None]  # why a model does not suit, or None
_MOST_CHAINS = 1000
# Of an integral, for quadrature to be the default. Monte Carlo noise swamps the slight curvature in several skewnesses.
_MOST_SKEWED_DIMENSIONS = 7


class Approach(Enum):
    """Each has a module in methods/."""

    LINEARISED = auto()
    TWO_STAGE = auto()
    INTEGRATED = auto()
    PLAIN_QUADRATURE = auto()
    MONTE_CARLO_EM = auto()
    SAEM = auto()
    GHK = auto()


class VarianceStep(Enum):
    """How a linearised model's variances are fitted."""

    NEWTON = auto()
    EM = auto()
    AITKEN = auto()


@dataclass(frozen=True)
class Method:
    title: str  # for the summary
    approach: Approach
    requires: tuple[Requirement, ...]
    maxiter: int = 200
    tol: float = 1e-8
    options: Mapping[str, Option] = field(default_factory=dict)
    has_reml: bool = False
    takes_crossed: bool = False  # the others work subject by subject
    alternative: str | None = "laplace"  # to advise when it fails
    falls_back: bool = False  # on that by itself, when it finds no fixed point
    # Of those that linearise.
    at_zero: bool = False  # at random effects of 0, and not at their modes
    is_quasi: bool = False  # solves estimating equations, and so maximises no likelihood
    is_gnls: bool = False  # with no random effects it is nlme's gnls, and reports as that does
    variance_step: VarianceStep = VarianceStep.NEWTON
    is_ecm: bool = False  # Wang's cycles come first, and the rounds only refine their last point
    # Of the others.
    is_nonmem: bool = False  # NONMEM's own, so that the summary reports as that does
    is_global: bool = False  # a second stage that allows for the first one's errors
    is_expanded: bool = False  # parameter expansion
    weighs_draws: bool = False  # importance sampling in place of Metropolis-Hastings

    @property
    def is_two_stage(self) -> bool:
        return self.approach is Approach.TWO_STAGE

    @property
    def maximises(self) -> bool:
        """Whether its estimate is the maximum of some likelihood."""
        return not (self.is_quasi or self.is_two_stage)

    @property
    def is_first_order(self) -> bool:
        """Whether it maximises the likelihood of the model linearised at 0, in which V moves with beta."""
        return self.at_zero and not self.is_quasi

    @property
    def draws(self) -> bool:
        return self.approach in (Approach.MONTE_CARLO_EM, Approach.SAEM)

    @property
    def has_many_nodes(self) -> bool:
        """Whether its integral can have more than Laplace's one."""
        return self.draws or "n_points" in self.options

    @property
    def integrates(self) -> bool:
        """Whether it uses the model's own density, where the others use least squares with working weights."""
        return self.draws or self.approach in (Approach.INTEGRATED, Approach.PLAIN_QUADRATURE, Approach.GHK)

    def objection(self, model: CompiledModel) -> str | None:
        if model.is_crossed and not self.takes_crossed:
            return "needs independent subjects, and crossed or related groups leave none"
        if model.equations.is_jointly_censored and self.approach is not Approach.GHK:
            return "does not take censored errors that are correlated or heavy-tailed"
        return next(filter(None, (requirement(model) for requirement in self.requires)), None)


def lacks_likelihood(model: CompiledModel) -> str | None:
    """Why the model has none, as the end of a sentence."""
    lack = model.spec.lack_of_distribution
    return f"needs a likelihood, and the model has none: {lack}" if lack else None


def _linear(model: CompiledModel) -> str | None:
    return None if model.equations.is_linear else "needs a model that is linear in its fixed and random effects"


def _gaussian(model: CompiledModel) -> str | None:
    if not model.equations.is_glm:
        return f"does not take {model.equations.peculiarity}"
    return None if model.equations.is_gaussian else "does not take a family"


def _family(model: CompiledModel) -> str | None:
    if not model.equations.is_glm:
        return f"does not take {model.equations.peculiarity}"
    return "is for models with a family" if model.equations.is_gaussian else None


def _symmetric(model: CompiledModel) -> str | None:
    return "does not take skewed random effects" if model.space.skew else None


def _normal_tails(model: CompiledModel) -> str | None:
    return _symmetric(model) or (None if model.spec.tails.is_normal else "needs normal tails")


def _shared_weight(model: CompiledModel) -> str | None:
    tails = model.spec.tails
    return None if tails.is_normal or tails.is_shared else "needs normal tails or the one weight of `dist`"


def _effects(model: CompiledModel) -> str | None:
    return None if model.space.q else "needs random effects"


def _subjects_alone(model: CompiledModel) -> str | None:
    if len(model.design.sizes) != 1:
        return "needs random effects at one level of grouping"
    if 0 in model.equations.frozen_levels:
        return "needs a variance that does not depend on fitted(., level = 0)"
    return None


def _jointly_censored(model: CompiledModel) -> str | None:
    if not model.equations.is_jointly_censored:
        return "is for censored errors that are correlated or heavy-tailed"
    if any(model.equations.frozen_levels) and model.space.q:
        return "needs a variance that does not depend on the random effects, as that in fitted(., level = 0)"
    return None


def _proportion(option: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise ModelError(f"{option} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _phases(option: str, value: Any) -> list[int]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ModelError(f"{option} takes the lengths of the two phases, as in {option}=(300, 200), not {value!r}.")
    return [require_count(option, length, 0) for length in value]


def _chain_count(option: str, value: Any) -> int:
    if require_count(option, value) > _MOST_CHAINS:
        raise ModelError(f"{option} may be at most {_MOST_CHAINS}. Between 5 and 50 is usual.")
    return int(value)


def _curvature(option: str, value: Any) -> str:
    require_choice(option, value, ("expected", "observed"))
    return str(value)


def _pooling(option: str, value: Any) -> str:
    require_choice(option, value, ("reml", "pl"))
    return str(value)


_NORMAL = (_gaussian, _normal_tails)
_EM: dict[str, Option] = {"refine": require_flag}
_MONTE_CARLO: dict[str, Option] = {"n_draws": partial(require_count, least=20), **_EM}
_SAEM: dict[str, Option] = {**_MONTE_CARLO, "n_chains": _chain_count, "n_iter": _phases, "anneal": require_flag}
_linearised = partial(Method, approach=Approach.LINEARISED)
_for_linear = partial(_linearised, requires=(*_NORMAL, _linear), has_reml=True)
_em_for_linear = partial(_for_linear, options=_EM, alternative="newton")
_quasi = partial(_linearised, requires=(_family, _normal_tails), is_quasi=True)
_two_stage = partial(
    Method, approach=Approach.TWO_STAGE, requires=(*_NORMAL, _subjects_alone), options={"pooling": _pooling}
)
_integrated = partial(Method, approach=Approach.INTEGRATED, requires=(lacks_likelihood,), tol=1e-7)
_stochastic = partial(Method, requires=(_effects, lacks_likelihood), maxiter=1000, tol=1e-5)

METHODS = {
    "newton": _for_linear("Newton-Raphson", takes_crossed=True),
    "em": _em_for_linear("EM", maxiter=5000, variance_step=VarianceStep.EM),
    "em-aitken": _em_for_linear("EM with Aitken's acceleration", maxiter=2000, variance_step=VarianceStep.AITKEN),
    "lb": _linearised(
        "Lindstrom-Bates", requires=_NORMAL, has_reml=True, falls_back=True, is_gnls=True, takes_crossed=True
    ),
    "ecm": _linearised(
        "pseudo-data ECM",
        requires=(_gaussian, _symmetric, _shared_weight),
        maxiter=2000,
        options=_EM,
        is_ecm=True,
        falls_back=True,
    ),
    "fo": _linearised("first-order linearisation", requires=_NORMAL, at_zero=True),
    "fo-gee": _linearised("first-order estimating equations", requires=_NORMAL, at_zero=True, is_quasi=True),
    "sts": _two_stage("standard two-stage"),
    "gts": _two_stage("global two-stage", is_global=True),
    "mql": _quasi("marginal quasi-likelihood", at_zero=True),
    "pql": _quasi("penalised quasi-likelihood", takes_crossed=True),
    "laplace": _integrated(
        "Laplace approximation", alternative=None, options={"curvature": _curvature}, takes_crossed=True, has_reml=True
    ),
    "focei": _integrated("FOCE with interaction", requires=_NORMAL, alternative=None, is_nonmem=True),
    "agq": _integrated("adaptive Gauss-Hermite quadrature", options={"n_points": require_count}, has_reml=True),
    "gq": Method(
        "plain Gauss-Hermite quadrature",
        Approach.PLAIN_QUADRATURE,
        (_effects, lacks_likelihood, _normal_tails),
        tol=1e-7,
        options={"n_points": partial(require_count, least=2)},
        alternative="agq",
    ),
    "mcem": _stochastic("Monte Carlo EM", Approach.MONTE_CARLO_EM, options=_MONTE_CARLO),
    "isem": _stochastic(
        "importance-sampling EM",
        Approach.MONTE_CARLO_EM,
        options={**_MONTE_CARLO, "mixing": _proportion},
        weighs_draws=True,
    ),
    "saem": _stochastic("stochastic approximation EM", Approach.SAEM, options=_SAEM, has_reml=True),
    "px-saem": _stochastic("parameter-expanded SAEM", Approach.SAEM, options=_SAEM, has_reml=True, is_expanded=True),
    "ghk": Method(
        "simulated likelihood of the censored rows",
        Approach.GHK,
        (_jointly_censored,),
        tol=1e-5,
        options={"n_draws": _MONTE_CARLO["n_draws"]},
        alternative=None,
    ),
}


def default_method(model: CompiledModel) -> str:
    tails = model.spec.tails
    if model.equations.is_jointly_censored:
        return "ghk"
    if tails.is_skewed:  # Laplace's method is exact for a linear model, and else mistakes the curve's skewness for it
        if model.equations.is_linear_in_effects and (tails.is_shared or not tails.is_heavy):
            return "laplace"
        return "agq" if model.n_dimensions <= _MOST_SKEWED_DIMENSIONS else "saem"
    if tails.is_shared:
        return "ecm"
    if not tails.is_normal:
        return "saem" if model.space.q else "laplace"
    if not model.equations.is_gaussian:
        return "pql" if lacks_likelihood(model) else "laplace"
    return "newton" if model.spec.is_linear else "lb"
