"""What the user asked for, before any data are read."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from nlmixed.errors import FormulaError, ModelError, UnsupportedError, nearest, require_choice, suggestion
from nlmixed.formula.expression import Expr, leaves, nodes_of, parameter, substitute, total
from nlmixed.formula.parser import parse, sides
from nlmixed.formula.snapshot import snapshot
from nlmixed.formula.syntax import ONE, Syntax, quoted
from nlmixed.formula.terms import Terms, expand_terms
from nlmixed.formula.translate import DataReader, Translator
from nlmixed.specification import differential, error_model, observation, visit_terms
from nlmixed.specification.bounds import read_bounds
from nlmixed.specification.differential import Differential, Timeline
from nlmixed.specification.error_model import Serial, Tails
from nlmixed.specification.indexed import indexed_terms, without_indices
from nlmixed.specification.outcome import Outcome
from nlmixed.specification.random_effects import (
    Group,
    Level,
    Part,
    RandomReader,
    crosses,
    formulas,
    levels_from_bars,
    read_crossing,
    read_groups,
    read_name,
    read_parts,
)
from nlmixed.structures.family import Gaussian
from nlmixed.structures.text import Structure
from nlmixed.structures.visits import VisitCovariance

OPTIONS = (
    *("fixed", "random", "groups", "correlation", "time", "weights", "dist", "resid_dist", "re_dist", "family"),
    *("ziformula", "dispformula"),
    "bounds",
    *differential.OPTIONS,
    *("start", "define", "env", "missing", "subset", "sigma", "resid_cov", "aliased", "relmat"),
)
_LINEAR = ("lme", "gls", "glmm")
_MOST_LEVELS = 20  # a longer list as `groups` holds the rows' labels, and not the columns' names
_MISSPELLING = 0.75  # the likeness to a column's name of a slip in one letter of four
_NAME_THEM = "Name the parameters in `fixed`, as in fixed='a + b ~ 1'."
_ELSEWHERE = {
    "method": "Give it to fit(), as in fit(reml=False) for ML.",
    "control": "Give maxiter and tol to fit(), and a fixed residual scale as sigma=.",
    "na.action": "Use missing='drop' or missing='raise'. Dose rows are kept by themselves.",
    "na_action": "Use missing='drop' or missing='raise'. Dose rows are kept by themselves.",
    "naPattern": "It is not needed: dose rows are kept by themselves.",
    "contrasts": "Write the contrast in the formula, as in C(x, Sum).",
    "re_formula": "Use `random`, as in random='~ x | id'.",
    "offset": "Write it in the formula, as in 'y ~ x + offset(log(n))'.",
    **dict.fromkeys(("lower", "upper"), "Use `bounds`, as in bounds={'ED50': (0, None)}."),
    **dict.fromkeys(("reml", "hold", "maxiter", "seed", "n_points", "start_params"), "Give it to fit()."),
}


@dataclass
class Specification:
    """`kind` is the function that built the model: nlme, lme, glmm, gnls or gls."""

    kind: str
    formula: str | tuple[str, ...]
    options: dict[str, Any]
    translator: Translator
    is_linear: bool  # written as a linear formula, whose one parameter per outcome is its predictor
    outcomes: list[Outcome] = field(default_factory=list)
    fixed: dict[str, Terms] = field(default_factory=dict)
    levels: list[Level] = field(default_factory=list)
    nesting_is_open: bool = False  # lme4's terms come in any order, and the data show how they nest
    nesting_is_implied: bool = False  # by nothing but the order of a list
    n_nested: int = 0  # the first levels, which stay nested if `ziformula` or `dispformula` opens the nesting
    groups: list[Group] = field(default_factory=list)  # of a model with no random effects
    time: Syntax | None = None
    serial: Serial | None = None
    covariance_term: Syntax | None = None  # one of mmrm's, if the formula has it
    timeline: Timeline | None = None  # of a model with differential equations
    tails: Tails = field(init=False)

    @property
    def parameters(self) -> list[str]:
        random = (part.parameter for level in self.levels for block in level.blocks for part in block.parts)
        return list(dict.fromkeys([*self.fixed, *random]))

    @property
    def as_version_1(self) -> bool:
        """Whether formulas and rows are read as they were for version 1 of the file format, faults included.

        Only a saved fit that would otherwise not be the same fit is read so. See docs/file-format.md.
        """
        return self.translator.as_version_1

    @property
    def outcome_names(self) -> list[str]:
        return [outcome.name for outcome in self.outcomes]

    @property
    def kinks(self) -> list[Expr]:
        """The curves' comparisons of parameters with the data, at which the slope may jump."""
        smooth = {join for use in self.translator.splines for join in use.smooth_joins}
        comparisons = nodes_of(tuple(outcome.curve for outcome in self.outcomes), ("less", "less_equal", "abs"))
        smooth |= {node for node in comparisons if self.timeline and nodes_of((node,), ("state",))}
        return [node for node in comparisons if node not in smooth and not node.is_data and leaves([node], "column")]

    @property
    def lack_of_distribution(self) -> str | None:
        """Why the model gives only a mean and a covariance for its responses, or None."""
        for outcome in self.outcomes:
            name = outcome.family._name()
            if not outcome.family._has_likelihood:
                return f"the {name} family has a mean and a variance but no distribution"
            if not isinstance(outcome.family, Gaussian) and (outcome.weights or self.serial):
                return f"the {name} family has no distribution once it is given `correlation` or `weights`"
        return None


def specify(
    kind: str,
    formula: Any,
    columns: Sequence[str],
    options: Mapping[str, Any],
    reader: DataReader | None = None,
    as_version_1: bool = False,
) -> Specification:
    options = _own_copy(formula, differential.checked_options(kind, _checked(kind, options)))
    env = options.get("env", {})
    define = {name: parse(text, f"define[{name!r}]") for name, text in options.get("define", {}).items()}
    for name in define:
        if name in columns:
            raise ModelError(f"{name!r} is both a column and a name in `define`. Rename one of them.")
    nodes = [parse(item) for item in formula] if isinstance(formula, list | tuple) else [parse(formula)]
    equations = [observation.read_equation(*_equation(node), env) for node in formulas(nodes, "formula")]
    names = [equation.name for equation in equations]
    if not names or len(set(names)) < len(names):
        raise FormulaError("Give one formula for each outcome, each with a different response.")
    text = tuple(formula) if isinstance(formula, list | tuple) else formula
    translator = Translator(columns, env, define, (), reader, as_version_1)
    spec = Specification(kind, text, options, translator, kind in _LINEAR)

    rights = [equation.right for equation in equations]
    if spec.is_linear:
        observation.refuse_linear_densities(equations)
    curves = _read_linear(spec, names, rights) if spec.is_linear else _read_nonlinear(spec, rights)
    spec.outcomes = observation.read_outcomes(spec, equations, curves)
    _read_errors(spec)
    if "relmat" in options and not spec.levels:
        raise ModelError("`relmat` relates the groups of random effects, and this model has none. Leave it out.")
    if "resid_cov" in options and len(names) == 1:
        raise ModelError("`resid_cov` describes several outcomes, and this model has one. Leave it out.")
    return spec


def _read_errors(spec: Specification) -> None:
    """The time, the correlation and the tails."""
    options = spec.options
    columns = list(spec.translator.columns)
    env = spec.translator.env
    families = [outcome.family for outcome in spec.outcomes]
    spec.time = read_name(options["time"], "time", columns) if "time" in options else None
    correlation = spec.covariance_term or options.get("correlation")
    spec.serial = error_model.read_correlation(correlation, spec.time, columns, env)
    if spec.serial and isinstance(spec.serial.structure, VisitCovariance):
        visit_terms.check_model(spec.serial.structure, families, options)
    spec.tails = error_model.read_tails(options.get("dist"), options.get("resid_dist"), options.get("re_dist"), env)
    error_model.check_tails(spec.tails, families, bool(spec.levels))
    observation.check_errors(spec)


def _checked(kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
    require_choice("kind", kind, ("nlme", "lme", "glmm", "gnls", "gls"))
    options = {name: value for name, value in given.items() if value is not None}
    if "params" in options and "fixed" not in options:
        options["fixed"] = options.pop("params")
    if isinstance(table := options.get("start"), pd.DataFrame):
        if not {"term", "estimate"} <= set(table.columns):
            raise ModelError("A frame as `start` needs the columns 'term' and 'estimate', as nlsList gives.")
        options["start"] = table.groupby("term", sort=False)["estimate"].median().dropna().to_dict()
    _require_known(kind, options)
    for name in ("env", "define", "relmat"):
        if name in options:
            if not isinstance(options[name], Mapping) or not all(isinstance(key, str) for key in options[name]):
                raise ModelError(f"`{name}` must be a dict with names as its keys.")
            options[name] = dict(options[name])
    if bounds := read_bounds(options.pop("bounds", {})):
        options["bounds"] = bounds
    require_choice("missing", options.get("missing", "drop"), ("drop", "raise"))
    require_choice("aliased", options.get("aliased", "drop"), ("drop", "raise"))
    require_choice("resid_cov", options.get("resid_cov", "general"), ("general", "diagonal"))
    return options


def _require_known(kind: str, options: Mapping[str, Any]) -> None:
    """Refuses the options that this kind of model does not take, and asks for those that it needs."""
    for name in options:
        if name not in OPTIONS:
            remedy = _ELSEWHERE.get(name) or suggestion(name, OPTIONS)
            raise ModelError(f"{kind}() has no option {name!r}. {remedy}")
    if "fixed" in options and kind in _LINEAR:
        raise ModelError(f"The formula of {kind} holds its fixed effects. For a nonlinear curve use nlme or gnls.")
    if "random" in options and kind in ("gls", "gnls"):
        raise ModelError(f"{kind} has no random effects. Use {'lme' if kind == 'gls' else 'nlme'}.")
    if kind == "glmm" and "family" not in options:
        raise ModelError("glmm needs a family, such as family='poisson'. For normal errors use lme.")


def _own_copy(formula: Any, options: dict[str, Any]) -> dict[str, Any]:
    """So that the caller's later changes do not reach the model. `env` may be globals(), so only its part is copied."""
    copied = {name: value if name == "env" else snapshot(value) for name, value in options.items()}
    if "env" in options:
        copied["env"] = options["env"] | snapshot(used_env(formula, options))
    return copied


def used_env(formula: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of `env` that the model may use. A structure goes by its own name too."""
    written = [formula, *(value for name, value in options.items() if name not in ("env", "start", "relmat"))]
    text = re.sub(r"\\[nrt]", " ", str(written))  # the escapes of repr must not join the names after them

    def is_used(name: str, value: Any) -> bool:
        names = [name, value._name()] if isinstance(value, type) and issubclass(value, Structure) else [name]
        return any(re.search(rf"(?<!\w){re.escape(spelling)}(?!\w)", text) for spelling in names)

    return {name: value for name, value in options["env"].items() if is_used(name, value)}


def _equation(node: Syntax) -> tuple[Syntax, Syntax]:
    left, right = sides(node, "y ~ x")
    if left is None:
        raise node.error("The formula needs a response on the left of `~`.")
    return left, right


def _group_nodes(spec: Specification) -> list[Syntax]:
    groups = spec.options.get("groups", [])
    items = groups if isinstance(groups, list | tuple) and len(groups) < _MOST_LEVELS else [groups]
    nodes = [read_name(item, "groups", list(spec.translator.columns)) for item in items]
    return [node.args[1] if node.is_operator("|") else node for node in nodes]


def _read_levels(spec: Specification, outcomes: Sequence[str] | None, default: Any) -> None:
    nodes = _group_nodes(spec)
    if spec.kind in ("gls", "gnls"):
        spec.groups = [group for node in nodes for group in read_groups(node)]
    elif "random" in spec.options or nodes:
        reader = RandomReader(list(spec.translator.columns), spec.translator.env, outcomes, any(map(crosses, nodes)))
        groups = [group for node in nodes for group in (read_crossing if reader.may_cross else read_groups)(node)]
        spec.levels = reader.levels(spec.options.get("random", default), groups)
        spec.nesting_is_open = reader.may_cross
        spec.nesting_is_implied = reader.is_bare_list and not reader.may_cross and not groups
    elif spec.kind != "glmm":
        example, other = ("~ 1 | id", "gls") if spec.is_linear else ("a ~ 1 | id", "gnls")
        raise ModelError(f"{spec.kind} needs random effects, such as random={example!r}. With none, use {other}.")


def _read_linear(spec: Specification, names: list[str], rights: list[Syntax]) -> list[Expr]:
    for name, right in zip(names, rights, strict=True):
        spec.fixed[name], term = visit_terms.without_term(expand_terms(right), spec.kind, spec.options)
        spec.covariance_term = term or spec.covariance_term
    bars = {name: terms.bars for name, terms in spec.fixed.items() if terms.bars}
    if not bars:
        _read_levels(spec, names, "~ 1")
    elif spec.kind == "gls" or "random" in spec.options or "groups" in spec.options:
        bar = next(iter(bars.values()))[0]
        if spec.kind == "gls":
            raise bar.error("gls has no random effects. Use lme.")
        raise bar.error("Give the random effects either in the formula or in `random` and `groups`, not in both.")
    else:
        spec.levels = levels_from_bars(bars)
        spec.nesting_is_open = True
    return [parameter(name) + total(map(spec.translator.data, spec.fixed[name].offsets)) for name in names]


def _read_nonlinear(spec: Specification, rights: list[Syntax]) -> list[Expr]:
    translator = spec.translator
    equations = Differential(spec.options, translator)
    translator.states = equations.states
    rights, indexed = without_indices(rights, [*translator.columns, *translator.env, *translator.define])
    parts = _fixed_parts(spec, rights, equations)
    for part in parts:
        if part.parameter in spec.fixed:
            raise part.where.error(f"{part.parameter!r} has two formulas in `fixed`. Join their terms in one.")
        spec.fixed[part.parameter] = part.terms
    spec.fixed |= indexed_terms(indexed, spec.fixed)
    if not spec.fixed:
        raise rights[0].error("The curve has no parameters. For a linear formula use lme or gls.")
    _read_levels(spec, None, spec.options.get("fixed") or " + ".join(map(quoted, spec.fixed)) + " ~ 1")
    random = [part for level in spec.levels for block in level.blocks for part in block.parts]
    if "fixed" not in spec.options:
        _check_inferred(spec, {part.parameter for part in random})

    translator = spec.translator = translator.with_parameters(spec.parameters)
    translator.states = equations.states
    curves = [translator(right) for right in rights]
    if equations.states:
        spec.timeline = _read_timeline(spec, equations, curves)
        curves = [substitute(curve, spec.timeline.solutions) for curve in curves]
    for part in parts + random:
        if part.parameter not in translator.found:
            raise part.where.error(
                f"The parameter {part.parameter!r} is not in the curve. {suggestion(part.parameter, translator.found)}"
            )
    return curves


def _fixed_parts(spec: Specification, rights: list[Syntax], equations: Differential) -> list[Part]:
    """Those of `fixed`, or else an intercept for each name in the curves that means nothing else."""
    if "fixed" in spec.options:
        nodes = formulas(spec.options["fixed"], "fixed")
        return [part for node in nodes for part in read_parts(*sides(node, "a + b ~ 1"), None)]
    translator = spec.translator
    translator.parameters = None  # it then collects the names that it does not know
    for right in rights:
        translator(right)
    equations.translated(translator)
    return [Part(name, expand_terms(ONE), where) for name, where in translator.found.items()]


def _read_timeline(spec: Specification, equations: Differential, curves: list[Expr]) -> Timeline:
    translator = spec.translator
    if "relmat" in spec.options or spec.nesting_is_open and len(spec.levels) > 1:
        raise UnsupportedError("`ode` takes only nested random effects. Make a crossed factor a fixed effect.")
    spec.levels = equations.levels(spec.levels)
    groups = [level.group for level in spec.levels] or spec.groups
    if not groups and "correlation" in spec.options:
        time = Syntax("name", equations.time(translator))
        serial = error_model.read_correlation(spec.options["correlation"], time, equations.columns, translator.env)
        groups = list(serial.groups) if serial else []
    random = [(part.parameter, part.terms) for level in spec.levels for block in level.blocks for part in block.parts]
    return equations.timeline(translator, curves, groups, [*spec.fixed.items(), *random])


def _check_inferred(spec: Specification, declared: set[str]) -> None:
    """With no `fixed`, a misspelt column must not pass for a parameter."""
    start: Any = spec.options.get("start")
    if isinstance(start, Mapping) and set(start) == {"fixed"}:  # nlme's list(fixed = ...)
        start = start["fixed"]
    named = {str(name).removesuffix(".Intercept") for name in dict(start)} if hasattr(start, "keys") else None
    translator = spec.translator
    declared |= {p.value for use in translator.self_starts for p in use.parameters if p.op == "parameter"}
    declared |= named or set()
    for name, where in translator.found.items():
        if name not in declared:
            _refuse_misspelling(name, where, translator)
        if named is not None and name not in named:
            raise where.error(f"{name!r} is neither a column nor in `start`. Give it a start. Or: {_NAME_THEM}")


def _refuse_misspelling(name: str, where: Syntax, translator: Translator) -> None:
    likeness = _MISSPELLING if len(name) > 2 else 1  # a short name may differ only by case
    for what, known in (("column", translator.columns), ("state", translator.states)):
        if close := nearest(name, known, likeness):
            raise where.error(f"{name!r} is not a {what}. Did you mean {close!r}? If it is a parameter: {_NAME_THEM}")
