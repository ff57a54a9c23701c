"""The response's variance split among the fixed effects, each level's random effects and the rest.

The parts are those of Nakagawa, Johnson and Schielzeth (2017), on the scale of the link. Each level adds the mean of
z' D z over the rows (Johnson 2014), so nothing here needs the levels to be nested.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from nlmixed.comparison.other_terms import has_same_rows, incomplete_columns, refitted, with_terms
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.observation import Observation
from nlmixed.core.space import Array
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.estimate import Estimate
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, constant, exp, leaves, parameter, substitute
from nlmixed.prediction import skewed
from nlmixed.resampling.repeat import Refitter
from nlmixed.specification.outcome import Outcome
from nlmixed.structures.continuous import Beta
from nlmixed.structures.counts import Betabinomial
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Binomial, Family, Gamma, Gaussian, Poisson
from nlmixed.structures.latent import Cumulative, Lifetime
from nlmixed.structures.standard import BY_LINK

_ROOT_OF_COUNT = 0.25  # the variance of a Poisson count's square root, by the delta method
_SUBJECT = "R² and the ICC"


class Parts(NamedTuple):
    """One outcome's variances."""

    fixed: float
    by_level: dict[str, float]
    residual: float

    @property
    def random(self) -> float:
        return sum(self.by_level.values())

    @property
    def total(self) -> float:
        return self.fixed + self.random + self.residual


def variance_parts(model: CompiledModel, estimate: Estimate, x: Array, inflations: tuple[float, float]) -> list[Parts]:
    """By outcome, at the reported x. `inflations` take the errors' and the effects' scales to variances."""
    _require_defined(model, inflations)
    rows = model.rows
    predictor = rows.evaluate([model.equations.predictor(0)], x)[0]
    if model.spec.is_linear:
        predictor = predictor - _offsets(model)
    by_level = _effect_variances(model, x) * inflations[1]
    if model.space.skew:
        by_level[0] += (skewed.excess_loading(model, x, inflations[1]) @ rows.evaluate(_effect_slopes(model), x)) ** 2
    errors = _error_variances(model, estimate, x)
    found = []
    for k, family in enumerate(model.equations.families):
        is_own = rows.outcome == k
        residual = errors[k] * inflations[0]
        levels = {}
        for depth, (level, variances) in enumerate(zip(model.design.levels, by_level, strict=True)):
            variance = float(variances[is_own].mean())
            if type(family) is not Gaussian and _is_overdispersion(model, depth):
                residual += variance
            else:
                levels[level.name] = variance
        found.append(Parts(float(predictor[is_own].var(ddof=1)), levels, residual))
    return found


def _is_overdispersion(model: CompiledModel, level: int) -> bool:
    """Whether the level gives each row an effect that no other row's is related to."""
    is_related = model.is_crossed and model.rows.order.relations[level] is not None
    return model.rows.grouping.counts[level] == model.rows.n and not is_related


def _effect_slopes(model: CompiledModel) -> Sequence[Expr]:
    return gradient(model.equations.predictor(), model.equations.effects)


def _require_defined(model: CompiledModel, inflations: tuple[float, float]) -> None:
    if leaves(_effect_slopes(model), "effect"):
        raise UnsupportedError(
            f"{_SUBJECT} are not defined for a curve that is nonlinear in its random effects, which then add no "
            "separate variance. Compare fits by `aic`, and describe the subjects' spread by `cov_re`."
        )
    if math.inf in inflations:
        raise UnsupportedError(f"{_SUBJECT} are shares of a variance, and these tails are too heavy to have one.")
    for outcome in model.spec.outcomes:
        family = outcome.family
        if isinstance(family, WrittenOut):
            raise UnsupportedError(f"{_SUBJECT} are not available with loglik(...). Compare fits by `aic`.")
        if outcome.prior_weights and not isinstance(family, Binomial):
            raise UnsupportedError(f"{_SUBJECT} are not available with prior weights. Compare fits by `aic`.")
        if type(family) is Gaussian:
            continue
        if not _has_error_variance(outcome):
            part = "" if outcome.zero is None else " and a zero part"
            raise UnsupportedError(
                f"{_SUBJECT} are not available for the {family._name()} family with the {family.link} link{part}. "
                "They are for the log link, the binomial and ordered categories with any link but the cauchit, the "
                "beta and beta-binomial with the logit link, and the Poisson with the sqrt link."
            )
        if outcome.weights:
            raise UnsupportedError(f"{_SUBJECT} are not available for a family with a variance function in `weights`.")
        if _needs_mean(family) and model.space.skew:
            raise UnsupportedError(f"{_SUBJECT} of this family rest on a log-normal mean, which skewed effects lack.")
        if _needs_mean(family) and not model.spec.is_linear:
            raise UnsupportedError(
                f"{_SUBJECT} of this family need the model with only an intercept, and a curve has no such model."
            )


def _has_error_variance(outcome: Outcome) -> bool:
    """On the scale of the link, for an outcome with a family."""
    family = outcome.family
    if family.link == "cauchit":  # whose hidden variable has no variance
        return False
    if family.link == "log":
        return True
    if outcome.zero is not None:
        return False
    if isinstance(family, Beta | Betabinomial):
        return bool(family.link == "logit")
    return type(family) in (Binomial, Cumulative) or (type(family), family.link) == (Poisson, "sqrt")


def _needs_mean(family: Family) -> bool:
    """Whether the errors' variance on the log scale depends on the mean."""
    return family.link == "log" and not isinstance(family, Gamma | Lifetime)


def _offsets(model: CompiledModel) -> Array:
    """A linear model's predictor where every effect is 0."""
    return model.rows.evaluate([model.equations.predictor(0)], np.zeros(model.space.size))[0]


def _effect_variances(model: CompiledModel, x: Array) -> Array:
    """(levels, entries): z' D z, times the group's own entry of any relationship matrix."""
    rows = model.rows
    variances = np.zeros((len(model.design.levels), rows.n))
    if not model.space.q:
        return variances
    slopes = rows.evaluate(_effect_slopes(model), x)
    for block in model.space.covariances:
        z = slopes[block.span]
        by_entry = (z * (block.matrix(x) @ z)).sum(axis=0)
        groups = rows.grouping.nodes(block.level)
        by_entry *= np.isin(model.strata_at(block.level), block.strata)[groups]
        if model.is_crossed and (relation := rows.order.relations[block.level]):
            by_entry *= relation.variances[groups]
        variances[block.level] += by_entry
    return variances


def _error_variances(model: CompiledModel, estimate: Estimate, x: Array) -> list[float]:
    """By outcome, on the scale of the link."""
    equations = model.equations
    b = model.effects(estimate.x, estimate.u)
    means = _overall_means(model, estimate) if any(map(_needs_mean, equations.families)) else None
    found = []
    for k, family in enumerate(equations.families):
        observation = equations.observation(k)
        terms = [exp(2 * observation.log_sigma), family._mean(observation.eta), observation.shape]
        sigma_squared, mean, shape = model.rows.evaluate(terms, x, b)[:, model.rows.outcome == k]
        if type(family) is Gaussian:
            variance = sigma_squared.mean()
        elif isinstance(family, Lifetime):
            variance = sigma_squared.mean() * family._standard.variance
        elif family.link == "sqrt":
            variance = _ROOT_OF_COUNT
        elif family.link == "log":  # that of a log-normal with the same coefficient of variation
            squared_cv = _squared_cv(observation, 1.0 if means is None else means[k])
            variance = math.log1p(model.rows.evaluate([squared_cv], x, b)[0, model.rows.outcome == k].mean())
        else:
            variance = 0.0 if isinstance(family, Beta) else BY_LINK[family.link].variance
            if isinstance(family, Beta | Betabinomial):  # that of the logit of a beta variable
                variance += (special.polygamma(1, mean * shape) + special.polygamma(1, (1 - mean) * shape)).mean()
        found.append(float(variance))
    return found


def _squared_cv(observation: Observation, mean: float) -> Expr:
    """Var(y) / (d E(y) / d eta)^2 where exp(eta) is that mean. Without truncation the divisor is E(y)^2."""
    eta = parameter("(predictor)")
    symbolic = replace(observation, eta=eta)
    slope = gradient(symbolic.mean, [eta])[0]
    return substitute(symbolic.variance / (slope * slope), {eta: constant(math.log(mean))})


def _overall_means(model: CompiledModel, estimate: Estimate) -> list[float]:
    """By outcome, exp(intercept + variance / 2) in the fit that has the same random effects and no covariates."""
    fixed = model.spec.fixed
    variables = [variable for terms in fixed.values() for variable in terms.variables]
    intercepts = {name: replace(terms, intercept=True, terms=()) for name, terms in fixed.items()}
    null = with_terms(model, intercepts, incomplete_columns(model, variables))
    if not has_same_rows(model, null):
        raise UnsupportedError(
            f"{_SUBJECT} of this family need outcomes whose covariates are missing in the same rows."
        )
    held = {k: value for k, value in estimate.held_on_request.items() if k >= model.space.n_fixed}
    found = refitted(Refitter(model, replace(estimate, held=held)), null)
    if isinstance(found, str):
        raise UnsupportedError(f"{_SUBJECT} of this family need the fit with only an intercept, which failed: {found}.")
    predictor = null.rows.evaluate([null.equations.predictor(0)], found.x)[0]
    variances = _effect_variances(null, found.x).sum(axis=0)
    by_outcome = [null.rows.outcome == k for k in range(len(model.spec.outcomes))]
    return [float(np.exp(predictor[is_own] + variances[is_own].mean() / 2).mean()) for is_own in by_outcome]
