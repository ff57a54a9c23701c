"""The arguments of emmeans and emtrends, read and checked, and the rows of estimates that they ask for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nlmixed.core.compiled import CompiledModel
from nlmixed.design.columns import names_in
from nlmixed.design.response import threshold_parameter, thresholds_at
from nlmixed.design.table import Index
from nlmixed.errors import FormulaError, ModelError, UnsupportedError, listing, require_choice, suggestion
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import ZERO, Expr, column, leaves, parameter, substitute, total
from nlmixed.formula.parser import parse, split_bar
from nlmixed.formula.syntax import Syntax
from nlmixed.formula.terms import expand_terms
from nlmixed.means import scales
from nlmixed.means.averages import Averages, of_population
from nlmixed.means.estimates import Draws, Estimates, Source, Wald
from nlmixed.means.grid import MOST_CHOICES, WEIGHTS, Grid, Variable, chosen_levels, read_variables
from nlmixed.means.reduction import reduced
from nlmixed.means.scales import Scale
from nlmixed.means.sheet import Sheet, value_text

_MOVING = parameter("the covariate of a trend")  # the derivative does not look into data


@dataclass(frozen=True)
class Request:
    """As the user gave it. `trend` is the covariate of emtrends."""

    specs: Any
    by: Any = None
    at: Any = None
    weights: str = "equal"
    type: str = "link"
    param: str | None = None
    outcome: Any = None
    tran: str | None = None
    trend: str | None = None
    adjust: str | None = None
    cov_reduce: Any = None


def marginal_means(source: Source, request: Request) -> Sheet:
    require_choice("weights", request.weights, WEIGHTS)
    require_choice("type", request.type, ("link", "response"))
    model = source.model
    at = _read_at(request.at)
    outcome = _outcome_variable(model, request, at)
    outcomes = [model.spec.outcome_names.index(name) for name in outcome.values]
    expressions = [_expression(model, request, k) for k in outcomes]
    outcome_scales = [_scale(model, request, k) for k in outcomes]

    # The grid
    rows = model.design.view(outcomes)
    for text in _texts("cov_reduce", request.cov_reduce):
        expressions = reduced(expressions, text, model.design, rows)
    variables = _variables(model, request, read_variables(expressions, rows, at), outcome, at)
    if request.param is not None:
        del expressions[1:]  # it is the same in each outcome
    specs, by = _read_specs(model, request, variables)
    if len(expressions) > 1 and outcome.name not in specs + by:
        by.append(outcome.name)  # outcomes are never averaged
    grid = _grid(variables, specs, by, outcome, request.weights)
    labels = grid.labels[by + specs]
    which = np.zeros(grid.size, np.intp)  # each row's expression
    if len(expressions) > 1:
        which = pd.Index(outcome.values).get_indexer(labels[outcome.name])

    # What is averaged over it
    is_trend = request.trend is not None
    unit = 1.0
    if is_trend:
        axis = _read_axis(model, request, variables)
        unit = float(np.nanmean(np.abs(rows.array(axis))))
        expressions = [
            _trend(eta, scale, axis, request) for scale, eta in zip(outcome_scales, expressions, strict=False)
        ]
        outcome_scales = [_of_trend(scale, request) for scale in outcome_scales]
    averages = [Averages(model.design, expression, grid) for expression in expressions]
    sheet = Sheet(
        labels,
        by,
        replace(estimated(averages, which, np.arange(grid.size), source), unit=unit),
        [outcome_scales[k] for k in which],
        is_undone=request.type == "response",
        noun="slope" if is_trend else "mean",
        remarks=list(_remarks(model, request, averages, specs)),
        adjust="none" if request.adjust is None else request.adjust,
    )
    sheet.method()  # refuses an adjustment now, and not when the table is shown
    return sheet


def _variables(
    model: CompiledModel, request: Request, read: Sequence[Variable], outcome: Variable, at: Mapping[str, Any]
) -> dict[str, Variable]:
    """By name: those that the expressions read, and the outcome if it is a factor of the grid."""
    variables = {variable.name: variable for variable in read}
    if request.param is None and len(model.spec.outcomes) > 1:
        variables[outcome.name] = outcome
    for name in at:
        _require_variable(model, name, variables, "at")
    return variables


def _grid(variables: Mapping[str, Variable], specs: list[str], by: list[str], outcome: Variable, weights: str) -> Grid:
    shown = [variables[name] for name in (*by[::-1], *specs[::-1])]  # as in emmeans, the first varies fastest
    others = [v for v in variables.values() if v.name not in specs + by and v is not outcome]
    return Grid(shown, others, weights)


def _trend(eta: Expr, scale: Scale, axis: Expr, request: Request) -> Expr:
    """The derivative in the axis, of the predictor or of the response."""
    expression = scale.undo(eta) if request.type == "response" else eta
    (name,) = names_in([axis])
    return _partial(expression, name) / _partial(axis, name)


def _of_trend(scale: Scale, request: Request) -> Scale:
    """A slope cannot be taken back. On the response's scale it is the slope of what has been taken back."""
    scale = scale.undone() if request.type == "response" else scale
    return replace(scale, quantity=f"slope of {scale.quantity} in {request.trend}").kept()


def _remarks(model: CompiledModel, request: Request, averages: Sequence[Averages], specs: list[str]) -> Iterator[str]:
    others = averages[0].grid.others
    if averaged := [variable.name for variable in others if len(variable.values) > 1]:
        yield f"Averaged over the levels of {', '.join(averaged)}, with {WEIGHTS[request.weights]}."
    if held := [f"{v.name} = {value_text(v.values[0])}" for v in others if len(v.values) == 1]:
        yield f"Taken at {', '.join(held)}."
    for text in _texts("cov_reduce", request.cov_reduce):
        yield f"A covariate is at its least-squares prediction by {text}, which counts as known."
    if interacting := list(dict.fromkeys(name for part in averages for name in part.interacting(specs))):
        yield f"These averages may mislead, since the model has an interaction with {', '.join(interacting)}."
    is_curved = not all(part.is_linear for part in averages) or not model.equations.is_gaussian
    if model.space.q and is_curved:
        yield "The random effects are at 0: this is a typical group, and not the average over groups."


def estimated(averages: Sequence[Averages], which: Index, rows: Index, source: Source) -> Estimates:
    """Estimate k is row `rows[k]` of the averages `which[k]`."""
    parts = []
    for part in averages:
        slopes = part.slopes(source.points.mean(axis=0))
        parts.append((part.values(source.points, slopes), slopes, part.is_unseen))
    values, slopes, is_unseen = (np.array(arrays)[which, rows] for arrays in zip(*parts, strict=True))
    kind = Draws if source.covariance is None else Wald
    return kind(source, values, slopes, is_unseen)


def _read_at(given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError("`at` must be a dict of values by column, as in at={'age': [8, 14]}.")
    for name, values in (given or {}).items():
        if values is None:
            raise ModelError(f"`at` gives no value for {name!r}. Give at least one, or leave it out.")
    return dict(given or {})


def _outcome_variable(model: CompiledModel, request: Request, at: dict[str, Any]) -> Variable:
    """The outcomes, as a factor of the grid. A parameter has the rows of the outcomes that use it."""
    names = model.spec.outcome_names
    name = "outcome"
    while name in names_in(model.equations.curves(0)):
        name += "_"
    if request.outcome is not None and name in at:
        raise ModelError("The outcomes are chosen both by `outcome` and in `at`. Give one of them.")
    given = at.get(name) if len(names) > 1 and request.outcome is None else request.outcome
    if request.param is not None:
        if request.outcome is not None:
            raise ModelError("`param` and `outcome` each say what the means are of. Give one of them.")
        used = set(leaves([_read_parameter(model, request.param)], "parameter"))
        return Variable(name, [names[k] for k, uses in enumerate(model.design.uses) if uses & used], False)
    chosen = names if given is None else [names[k] for k in chosen_levels("The outcome", given, names)]
    return Variable(name, chosen, False)


def _translated(model: CompiledModel, text: str, option: str, parameters: Sequence[str]) -> Expr:
    """By a translator of its own, so that the model's keeps no trace of the text."""
    translator = replace(model.spec.translator.with_parameters(parameters), functions=[])
    return translator(parse(text, f"`{option}`"))


def _read_parameter(model: CompiledModel, text: Any) -> Expr:
    """A parameter of the curve, a name in `define`, or an expression in them."""
    names = model.spec.parameters
    if model.spec.is_linear:
        raise ModelError("`param` names a parameter of a nonlinear curve, and this model is linear. Leave it out.")
    if isinstance(text, str) and text in names:
        return parameter(text)
    try:
        expression = _translated(model, text, "param", names) if isinstance(text, str) else ZERO
    except FormulaError:
        expression = ZERO
    if not leaves([expression], "parameter"):
        raise ModelError(
            f"param={text!r} is neither a parameter of the curve nor an expression in them. Choose from "
            f"{listing(names, MOST_CHOICES)}."
        )
    return expression


def _expression(model: CompiledModel, request: Request, outcome: int) -> Expr:
    """What is averaged."""
    curve = model.spec.outcomes[outcome].curve
    expression = curve if request.param is None else _read_parameter(model, request.param)
    if any(type(key) is tuple for key in leaves([expression], "column")):
        raise UnsupportedError(
            "This curve depends on each subject's doses, so it has no marginal means. Give `param`, from "
            f"{listing(model.spec.parameters, MOST_CHOICES)}, or use get_prediction with a regimen."
        )
    expression = of_population(model.design, expression)
    return expression - _middle_threshold(model, outcome) if request.param is None else expression


def _middle_threshold(model: CompiledModel, outcome: int) -> Expr:
    """The 0 of an ordinal outcome's latent scale, in the coefficients of the full design."""
    design = model.design
    name = threshold_parameter(model.spec.outcomes[outcome])
    places = [k for k, fixed in enumerate(design.aliasing.full) if fixed.parameter == name]
    thresholds = thresholds_at(model.spec.outcomes[outcome], design.responses[outcome], places)
    return total(thresholds) / len(thresholds) if thresholds else ZERO


def _scale(model: CompiledModel, request: Request, outcome: int) -> Scale:
    """The way from what is averaged to the response's scale."""
    scale = (
        scales.of_outcome(model.design, outcome)
        if request.param is None
        else scales.declared(request.param, "identity")
    )
    if request.tran is not None:
        require_choice("tran", request.tran, scales.INVERSES)
        if scale.steps and scale.is_reversible:
            raise ModelError(f"The model's own scale, {scale.name}, is known. Leave `tran` out.")
        return scales.declared(scale.quantity, request.tran)
    if request.type == "response" and request.param is not None:
        raise ModelError(
            f"type='response' needs the scale of {request.param}, which the model does not know. If it is a "
            "logarithm give tran='log'. Otherwise leave `type` out."
        )
    if request.type == "response" and model.equations.threshold_places(outcome):
        raise UnsupportedError(
            "Ordered categories have their means on the latent scale, so leave `type` out. For each category's "
            "probability use get_prediction(new, level=0, which='probabilities')."
        )
    if request.type == "response":
        scale.require_reversible()
    return scale


def _read_axis(model: CompiledModel, request: Request, variables: Mapping[str, Variable]) -> Expr:
    """The covariate of a trend, or a function of one such as log(dose)."""
    text = request.trend
    covariates = [name for name, variable in variables.items() if variable.is_number]
    try:
        axis = column(text) if text in covariates else _translated(model, str(text), "var", ())
    except FormulaError:
        axis = ZERO
    names = names_in([axis])
    if len(names) != 1 or names[0] not in covariates or _partial(axis, names[0]) is ZERO:
        remedy = f"Choose from {listing(covariates, MOST_CHOICES)}." if covariates else "There is none: use emmeans."
        raise ModelError(f"var={text!r} is not a numeric covariate of {request.param or 'the model'}. {remedy}")
    return axis


def _partial(expression: Expr, name: str) -> Expr:
    (slope,) = gradient(substitute(expression, {column(name): _MOVING}), [_MOVING])
    return substitute(slope, {_MOVING: column(name)})


def _read_specs(
    model: CompiledModel, request: Request, variables: Mapping[str, Variable]
) -> tuple[list[str], list[str]]:
    """The names whose means are compared, and those that split the table."""
    specs: list[str] = []
    by: list[str] = []
    for option, given, names in (("specs", request.specs, specs), ("by", request.by, by)):
        for text in _texts(option, given):
            if text in variables or text in model.design.table.columns:
                names.append(text)
                continue
            left, right = split_bar(_formula(text, option))
            names += _names(model, left, variables)
            by += _names(model, right, variables) if right else []
        for name in specs + by:
            _require_variable(model, name, variables, option)
    by = list(dict.fromkeys(by))
    return [name for name in dict.fromkeys(specs) if name not in by], by


def _texts(option: str, given: Any) -> list[str]:
    texts = [] if given is None else list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise ModelError(f"`{option}` must be the name of a column or a list of names, not {given!r}.")
    return texts


def _formula(text: str, option: str) -> Syntax:
    node = parse(text, f"`{option}`").bare()
    if node.is_operator("~") and len(node.args) == 2:
        raise node.error("Give only the right side here, and then call pairs() or contrast() on the means.")
    return node.args[0] if node.is_operator("~") else node


def _names(model: CompiledModel, node: Syntax, variables: Mapping[str, Variable]) -> list[str]:
    """A term such as factor(nitro) or poly(Time, 2) stands for its column."""
    names = []
    for term in expand_terms(node).variables:
        names += [str(term)] if str(term) in variables else model.design.names([term]) or [str(term)]
    return names


def _require_variable(model: CompiledModel, name: Any, variables: Mapping[str, Variable], option: str) -> None:
    if name in variables:
        return
    is_group = name in model.design.group_names
    problem = "labels groups, and is in no fixed effect" if is_group else "is not a variable of these means"
    if not variables:
        raise ModelError(f"{name!r} in `{option}` {problem}. They depend on no column: leave it out.")
    close = suggestion(str(name), variables)
    choices = f"Choose from {listing(list(variables), MOST_CHOICES)}."
    raise ModelError(f"{name!r} in `{option}` {problem}. {close if close == choices else f'{close} {choices}'}")
