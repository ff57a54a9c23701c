"""The options that describe the errors: correlation, variance functions, tails and families."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from nlmixed.errors import ModelError, UnsupportedError, suggestion
from nlmixed.formula.parser import parse, split_bar
from nlmixed.formula.syntax import ONE, Syntax, quoted
from nlmixed.specification import visit_terms
from nlmixed.specification.random_effects import Group, read_groups, read_name
from nlmixed.structures import text
from nlmixed.structures.continuous import LinkedGaussian
from nlmixed.structures.correlation import CORRELATIONS, CorARMA, CorDEC, Correlation, CorSymm
from nlmixed.structures.families import FAMILIES, from_statsmodels
from nlmixed.structures.family import Family, Gaussian
from nlmixed.structures.tails import DISTRIBUTIONS, Distribution, Normal
from nlmixed.structures.variance import VARIANCES, VarComb, VarFixed, Variance

T = TypeVar("T")
_SKEW = re.compile(r"\s*skew[-_. ](?=[A-Za-z])")


@dataclass(frozen=True)
class Serial:
    """A correlation structure with its form read."""

    structure: Correlation
    coordinates: tuple[Syntax, ...]  # none: the order of the rows
    groups: tuple[Group, ...]
    start: tuple[float, ...] | None
    arm: Group = ()  # of one of mmrm's terms: each level has its own covariance


@dataclass(frozen=True)
class Weighting:
    """A variance function with its form read."""

    structure: Variance
    covariate: Syntax | None
    strata: Group


@dataclass(frozen=True)
class Tails:
    errors: Distribution
    effects: Distribution
    is_shared: bool  # then `errors` has the one weight, and `effects` is normal

    @property
    def is_heavy(self) -> bool:
        return not (isinstance(self.errors, Normal) and isinstance(self.effects, Normal))

    @property
    def is_skewed(self) -> bool:
        """Of the random effects, whichever distribution says so."""
        return self.errors._is_skewed or self.effects._is_skewed

    @property
    def is_normal(self) -> bool:
        return not (self.is_heavy or self.is_skewed)


def _structure(value: Any, option: str, known: Mapping[str, Any], env: Mapping[str, Any], base: Any) -> Any:
    if isinstance(value, type) and issubclass(value, base):
        return value()
    return value if isinstance(value, base) else text.build(parse(value, option).bare(), known, env, base)


def read_correlation(value: Any, time: Syntax | None, columns: Sequence[str], env: Mapping[str, Any]) -> Serial | None:
    if value is None or isinstance(value, str) and value.strip() in ("UNC", "corIdent()"):
        return None
    if isinstance(value, str | Syntax) and visit_terms.is_term(node := parse(value, "correlation").bare(), env):
        term, over, subject, arm = visit_terms.read_term(node)
        return Serial(term, over, (subject,), None, arm)
    structure: Correlation = _structure(value, "correlation", CORRELATIONS, env, Correlation)
    form = structure.form
    start = structure.value
    if form is None and text.is_formula(start):
        form = start
        start = None
    covariate, group = split_bar(ONE if form is None else read_name(form, "form", columns))
    by_default = () if time is None else (time,)
    coordinates = by_default if covariate == ONE else covariate.summands()
    name = structure._name()
    if not coordinates and isinstance(value, str) and value.strip() in ("AR1", "DEC"):
        raise ModelError(f"correlation={value!r} runs over time. Name the column with time='...'.")
    if len(coordinates) > 1 and not structure._is_spatial:
        raise coordinates[1].error(f"{name} runs over one covariate. For several use corExp or another spatial one.")
    _check_flags(structure, form, has_value=start is not None)
    values = None if start is None else tuple(text.numbers(start, f"The value of {name}"))
    return Serial(structure, coordinates, () if group is None else tuple(read_groups(group)), values)


def _check_flags(structure: Correlation, form: Any, has_value: bool) -> None:
    name = structure._name()
    for flag in ("fixed", "nugget"):
        if getattr(structure, flag) not in (True, False):
            raise ModelError(f"In {name}, `{flag}` is TRUE or FALSE. Give the parameters' values in `value`.")
    if structure.fixed and not has_value:
        raise ModelError(f"{name} has fixed = TRUE but no value. Give one, as in {_with_value(structure, form)}.")
    if structure.nugget and name in ("corCompSymm", "corSymm"):
        raise ModelError(f"A nugget cannot be told apart from the correlations of {name}. Leave it out.")


def _with_value(structure: Correlation, form: Any) -> str:
    """An example of the structure with its parameters held."""
    values = ["0.5"]
    arguments = [] if form is None else [f"form = {form}"]
    remark = ""
    if isinstance(structure, CorARMA):
        values += ["0"] * (structure.p + structure.q - 1)
        arguments.append(f"p = {structure.p}, q = {structure.q}")
    elif isinstance(structure, CorSymm):
        values += ["0.3", "0.5"]
        remark = " for three occasions, with a value for each pair"
    elif isinstance(structure, CorDEC):
        values.append("1")
    if structure.nugget:
        values.append("0.1")
        arguments.append("nugget = TRUE")
    value = values[0] if len(values) == 1 else f"c({', '.join(values)})"
    return f"{structure._name()}({', '.join([value, *arguments])}, fixed = TRUE){remark}"


def read_prior_weights(value: Any, family: Family, columns: Sequence[str]) -> Syntax | None:
    """The column that `weights` names, if it does. For a normal response R's packages disagree on what that means."""
    if isinstance(value, str) and value in columns and not isinstance(family, Gaussian | LinkedGaussian):
        return Syntax("name", value)
    return None


def read_weights(value: Any, family: Family, columns: Sequence[str], env: Mapping[str, Any]) -> tuple[Weighting, ...]:
    is_column = isinstance(value, str) and value in columns
    if is_column or not isinstance(value, str | Syntax | Variance | type | None):
        raise ModelError(_instead_of_weights(quoted(value) if is_column else "w", family))
    return () if value is None else tuple(_weighting(part, columns) for part in _variance(value, env)._parts())


def _instead_of_weights(name: str, family: Family) -> str:
    if isinstance(family, Gaussian):
        return f"`weights` takes a variance function. For known weights write 'varFixed(~ 1 / {name})'."
    if isinstance(family, LinkedGaussian):
        return (
            "The gaussian family takes no prior weights. For known precisions write the inverse link into a curve for "
            f"nlme, with weights='varFixed(~ 1 / {name})'."
        )
    return "`weights` takes the name of a column. Put the prior weights, or the numbers of trials, in the data."


def _variance(value: Any, env: Mapping[str, Any]) -> Variance:
    if isinstance(value, str | Syntax):
        node = parse(value, "weights").bare()
        if node.is_operator("~"):
            return VarFixed(node)
        if node.is_call("varComb"):
            return VarComb(*(_variance(arg, env) for arg in node.args))
    return _structure(value, "weights", VARIANCES, env, Variance)


def _weighting(structure: Variance, columns: Sequence[str]) -> Weighting:
    form = structure._formula()
    default = parse("fitted(.)") if structure._uses_covariate else ONE
    covariate, strata = split_bar(default if form is None else read_name(form, "form", columns))
    if structure._has_reference and strata is None:
        raise ModelError(f"{structure._name()} needs strata, as in {structure._name()}(form = ~ 1 | Sex).")
    if structure._uses_covariate == (covariate == ONE) or isinstance(structure, VarFixed) and form is None:
        wanted = "needs a covariate" if structure._uses_covariate else "takes no covariate"
        raise covariate.error(f"{structure._name()} {wanted} on the left of `|` in its form.")
    if isinstance(structure, VarFixed) and strata is not None:
        raise strata.error("varFixed has no parameters, so it takes no strata.")
    names = () if strata is None else tuple(node for group in read_groups(strata) for node in group)
    return Weighting(structure, covariate if structure._uses_covariate else None, names)


def read_family(value: Any, env: Mapping[str, Any]) -> Family:
    if value is None:
        return Gaussian()
    if getattr(value, "__module__", "").startswith("statsmodels.genmod.families"):
        family = from_statsmodels(value() if isinstance(value, type) else value)
    else:
        family = _structure(value, "family", FAMILIES, env, Family)
    return LinkedGaussian(family.link) if isinstance(family, Gaussian) and family.link != "identity" else family


def read_tails(dist: Any, resid_dist: Any, re_dist: Any, env: Mapping[str, Any]) -> Tails:
    if dist is not None and (resid_dist is not None or re_dist is not None):
        raise ModelError(
            "`dist` gives errors and random effects one shared weight, and `resid_dist` and `re_dist` give each "
            "its own. Use one or the other."
        )
    if dist is None:
        errors = _distribution(resid_dist, "resid_dist", env)
        if errors._is_skewed:
            raise UnsupportedError("Only random effects can be skewed. Give the skewed distribution as `re_dist`.")
        return Tails(errors, _distribution(re_dist, "re_dist", env), False)
    shared = _distribution(dist, "dist", env)
    return Tails(Normal(), shared, False) if isinstance(shared, Normal) else Tails(shared, Normal(), True)


def _distribution(value: Any, option: str, env: Mapping[str, Any]) -> Distribution:
    if value is None:
        return Normal()
    if isinstance(value, str) and (prefix := _SKEW.match(value)):  # as syntax, skew-t(5) would be a difference
        node = parse(value[prefix.end() :], option).bare()
        return text.build(replace(node, value=f"skew-{node.value}"), DISTRIBUTIONS, env, Distribution)
    return _structure(value, option, DISTRIBUTIONS, env, Distribution)


def by_outcome(value: Any, option: str, outcomes: Sequence[str], read: Callable[[Any], T]) -> list[T]:
    """One value for all outcomes, a list in their order, or a dict by their names."""
    if isinstance(value, Mapping):
        for name in value:
            if name not in outcomes:
                raise ModelError(f"{name!r} in `{option}` is not an outcome. {suggestion(str(name), outcomes)}")
        return [read(value.get(name)) for name in outcomes]
    if isinstance(value, list | tuple):
        if len(value) != len(outcomes):
            raise ModelError(f"`{option}` lists {len(value)} values for {len(outcomes)} outcomes. Give one for each.")
        return [read(item) for item in value]
    return [read(value)] * len(outcomes)


def check_tails(tails: Tails, families: Sequence[Family], has_effects: bool) -> None:
    is_gaussian = all(isinstance(family, Gaussian) for family in families)
    if tails.is_skewed and not has_effects:
        raise ModelError(
            "A skewed distribution is that of the random effects, and the model has none. Add a random term."
        )
    if not isinstance(tails.errors, Normal) and not is_gaussian:
        remedy = "For heavy-tailed random effects use `re_dist`." if has_effects else "Leave the tails out."
        raise UnsupportedError(f"A family fixes the errors' distribution. {remedy}")
    if not isinstance(tails.effects, Normal) and not has_effects:
        remedy = "Use `dist`." if is_gaussian else "Leave it out, or add a random term."
        raise ModelError(f"`re_dist` is given, but the model has no random effects. {remedy}")
