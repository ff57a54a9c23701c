"""Reads how each outcome is observed: its rows, its censoring, its family and the family's further predictors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from nlmixed.errors import ModelError, UnsupportedError
from nlmixed.formula.expression import Expr, parameter, total
from nlmixed.formula.parser import parse, sides
from nlmixed.formula.syntax import Syntax, column_name, label
from nlmixed.formula.terms import Terms, expand_terms
from nlmixed.formula.translate import Translator
from nlmixed.specification import error_model
from nlmixed.specification.censoring import Censoring, read_censoring
from nlmixed.specification.outcome import Outcome
from nlmixed.specification.random_effects import Level, levels_from_bars, merged
from nlmixed.structures.families import FAMILIES, WrittenOut
from nlmixed.structures.family import Family, Gaussian
from nlmixed.structures.latent import Cumulative, Lifetime
from nlmixed.structures.tails import Normal, StudentT

_PREFIXES = {"ziformula": "zi", "dispformula": "disp"}
_DOT = Syntax("name", ".")


class _Specification(Protocol):
    """What is used here of a `Specification`, whose module imports this one."""

    kind: str
    options: dict[str, Any]
    translator: Translator
    is_linear: bool
    outcomes: list[Outcome]
    fixed: dict[str, Terms]
    levels: list[Level]
    nesting_is_open: bool
    nesting_is_implied: bool
    n_nested: int
    serial: error_model.Serial | None
    tails: error_model.Tails

    @property
    def parameters(self) -> list[str]: ...


class Equation(NamedTuple):
    """A formula, taken apart."""

    name: str
    response: Syntax
    censoring: Censoring | None
    rows: Syntax | None
    right: Syntax
    is_density: bool  # the right side stood in loglik(...)


def read_equation(left: Syntax, right: Syntax, env: Mapping[str, Any]) -> Equation:
    left, rows = _without_rows(left)
    response, censoring = read_censoring(left, env)
    if rows is None:
        response, rows = _without_rows(response)
    name = column_name(response) or label(response)
    is_density = right.bare().is_call("loglik") and "loglik" not in env
    if is_density:
        right = right.bare().bind(["density"], 1)["density"]
    return Equation(name if rows is None else f"{name}[{rows}]", response, censoring, rows, right, is_density)


def _without_rows(node: Syntax) -> tuple[Syntax, Syntax | None]:
    return (node.args[0], node.args[1]) if node.is_operator("[") else (node, None)


def refuse_linear_densities(equations: Sequence[Equation]) -> None:
    for equation in equations:
        if equation.is_density:
            raise equation.right.error("loglik(...) has named parameters, as a curve does. Use nlme or gnls.")


def read_outcomes(spec: _Specification, equations: Sequence[Equation], curves: Sequence[Expr]) -> list[Outcome]:
    """The further predictors' terms and random effects are added to the specification."""
    names = [equation.name for equation in equations]
    columns = list(spec.translator.columns)
    env = spec.translator.env
    given = {
        option: error_model.by_outcome(spec.options.get(option), option, names, lambda value: value)
        for option in ("family", "weights", *_PREFIXES)
    }
    outcomes = []
    for k, equation in enumerate(equations):
        if equation.is_density and given["family"][k] is not None:
            raise ModelError(f"loglik(...) is the whole density of {equation.name!r}. Give that outcome no `family`.")
        family = WrittenOut() if equation.is_density else error_model.read_family(given["family"][k], env)
        prior_weights = error_model.read_prior_weights(given["weights"][k], family, columns)
        weights = () if prior_weights else error_model.read_weights(given["weights"][k], family, columns, env)
        if isinstance(family, Cumulative) and spec.is_linear and not spec.fixed[equation.name].intercept:
            raise equation.right.error("The thresholds take the intercept's place. Leave out the `0 +` or `- 1`.")
        outcome = Outcome(
            equation.name,
            equation.response,
            curves[k],
            family,
            weights,
            prior_weights,
            equation.censoring,
            equation.rows,
            _further_predictor(spec, "ziformula", given["ziformula"][k], equation, len(names)),
            _further_predictor(spec, "dispformula", given["dispformula"][k], equation, len(names)),
        )
        _check_parts(outcome)
        outcomes.append(outcome)
    return outcomes


def _further_predictor(spec: _Specification, option: str, value: Any, equation: Equation, count: int) -> Expr | None:
    """None if there is none, which glmmTMB spells ~ 0 for the zero part."""
    if value is None:
        return None
    left, right = sides(parse(value, option), "~ x")
    if left is not None:
        raise left.error(f"`{option}` has no left side. Write '~ {right}'.")
    repeats = right == _DOT and spec.is_linear
    terms = replace(spec.fixed[equation.name], offsets=()) if repeats else expand_terms(right)
    if not (terms.intercept or terms.terms or terms.bars or terms.offsets):
        if option == "ziformula":
            return None
        raise right.error("`dispformula` needs a term. To hold the dispersion, give fit() a `hold`.")
    name = _PREFIXES[option] if count == 1 else f"{equation.name}.{_PREFIXES[option]}"
    if name in (*spec.parameters, equation.name):
        raise ModelError(f"The coefficients of `{option}` are named {name!r}, which the formula uses too. Rename that.")
    spec.fixed[name] = terms
    if terms.bars:
        if spec.kind in ("gls", "gnls"):
            raise terms.bars[0].error(f"{spec.kind} has no random effects. Use glmm, lme or nlme.")
        if not spec.nesting_is_open:
            spec.n_nested = len(spec.levels)
        levels = merged([*spec.levels, *levels_from_bars({name: terms.bars})])
        spec.nesting_is_open |= len(levels) > len(spec.levels)
        spec.nesting_is_implied &= not spec.nesting_is_open
        spec.levels = levels
    return parameter(name) + total(map(spec.translator.data, terms.offsets))


def _allows_zero_part(family: type[Family]) -> bool:
    return family._takes_zero_part and family._has_likelihood


def _has_free_dispersion(family: Family) -> bool:
    """Whether its likelihood has a sigma, or a shape that is not held."""
    shape = family._shape()
    return family._has_likelihood and (family._has_sigma or shape is not None and shape[1] is None)


def _check_parts(outcome: Outcome) -> None:
    family = outcome.family
    name = "loglik(...)" if isinstance(family, WrittenOut) else f"The {family._name()} family"
    if outcome.zero is not None and not _allows_zero_part(type(family)):
        able = dict.fromkeys(cls._name() for cls in FAMILIES.values() if _allows_zero_part(cls))
        raise UnsupportedError(f"{name} takes no `ziformula`. Those that do are {', '.join(able)}.")
    if outcome.dispersion is not None and not _has_free_dispersion(family):
        raise UnsupportedError(f"{name} has no dispersion for `dispformula` to describe. Leave it out.")
    if outcome.dispersion is not None and outcome.weights:
        raise UnsupportedError("`dispformula` and a variance function in `weights` do one job. Give one of them.")
    if outcome.censoring and not isinstance(family, Gaussian | Lifetime):
        raise UnsupportedError(
            f"{name} takes no censored response. Censoring is for normal errors with the identity link, and for the "
            "weibull, exponential, lognormal and loglogistic families. Any other can be written out with loglik(...)."
        )
    if outcome.weights and not (outcome.is_glm or isinstance(family, Gaussian)):
        raise UnsupportedError(f"A variance function in `weights` does not go with {outcome.kind}. Leave it out.")


def check_errors(spec: _Specification) -> None:
    """Refuses the correlations and tails that an outcome's density cannot take."""
    if is_jointly_censored(spec):
        _check_joint_tails(spec.tails)
        return
    for outcome in spec.outcomes:
        if outcome.is_glm:
            continue
        remedy = " For unequal variances use `weights`." if outcome.dispersion is not None else ""
        beside = " beside an outcome that has a family" if outcome.is_linked and outcome.censoring else ""
        if spec.serial:
            raise UnsupportedError(f"`correlation` is not supported with {outcome.kind}{beside}. Leave it out.{remedy}")
        if not isinstance(spec.tails.errors, Normal):
            raise UnsupportedError(
                f"Heavy-tailed errors are not supported with {outcome.kind}. For heavy-tailed random effects use "
                f"`re_dist`.{remedy}"
            )
        if isinstance(outcome.family, Gaussian) and has_correlated_outcomes(spec):
            raise UnsupportedError(
                f"Errors that are correlated between outcomes are not supported with {outcome.kind}{beside}. Use "
                f"resid_cov='diagonal'.{remedy}"
            )


def is_jointly_censored(spec: _Specification) -> bool:
    """Whether the outcomes are normal, and the probability of censored rows is no product given the random effects."""
    outcomes = spec.outcomes
    if not any(outcome.censoring for outcome in outcomes):
        return False
    is_normal = all(outcome.is_linked and isinstance(outcome.family, Gaussian) for outcome in outcomes)
    return is_normal and not has_independent_errors(spec)


def has_independent_errors(spec: _Specification) -> bool:
    """Whether the log density is a sum over the entries, given the random effects."""
    return not (spec.serial or has_correlated_outcomes(spec)) and isinstance(spec.tails.errors, Normal)


def _check_joint_tails(tails: error_model.Tails) -> None:
    if not (tails.is_normal or tails.is_shared and isinstance(tails.errors, StudentT)):
        raise UnsupportedError(
            "Censored errors that are correlated or heavy-tailed take only the normal or the t distribution, for "
            "errors and random effects together. Use dist='t'."
        )


def has_correlated_outcomes(spec: _Specification) -> bool:
    """Outcomes in long form lie in rows of their own, and so are independent unless `resid_cov` says otherwise."""
    normal = [outcome for outcome in spec.outcomes if isinstance(outcome.family, Gaussian)]
    usual = "diagonal" if all(outcome.rows is not None for outcome in normal) else "general"
    return len(normal) > 1 and spec.options.get("resid_cov", usual) == "general"
