"""The left side of a formula, read for its family."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.design.censoring import Ends, read_censored, read_entry
from nlmixed.design.columns import Codes, Columns
from nlmixed.design.matrix import Coefficient
from nlmixed.design.variables import FACTOR_CALLS, Factor, factor_codes, finite, read_variable, source_of
from nlmixed.errors import DataError, listing
from nlmixed.formula.expression import ONE, ZERO, Expr, by_code, coefficient, column, total
from nlmixed.formula.labels import level_text
from nlmixed.formula.syntax import Syntax, column_name
from nlmixed.formula.translate import Translator
from nlmixed.specification.outcome import Outcome
from nlmixed.structures.families import WrittenOut
from nlmixed.structures.family import Array, Binomial, is_whole
from nlmixed.structures.latent import Cumulative

_MOST_CATEGORIES = 50  # each is a branch of the density, and beyond this a response is as good as continuous


class Response(NamedTuple):
    y: Expr  # a proportion if binomial, and a category's score if ordinal
    trials: Expr = ONE
    weight: Expr = ONE  # of the row's log density
    ends: Ends = Ends()
    categories: tuple[Any, ...] = ()  # in their order
    entry: Expr = ZERO  # the time that a lifetime had to reach to be seen at all

    @property
    def scores(self) -> list[float]:
        """Categories that are rising numbers stand for themselves, and others for 1, 2, 3 and so on."""
        labels = self.categories
        are_numbers = all(isinstance(label, Real) for label in labels) and list(labels) == sorted(labels)
        return [float(label if are_numbers else k) for k, label in enumerate(labels, 1)]

    @property
    def category(self) -> Expr:
        """The number of each row's own, from 0."""
        return total(self.y > score for score in self.scores[:-1])

    @property
    def is_censored(self) -> Expr:
        return self.ends.is_censored(self.y)


def read_response(outcome: Outcome, translator: Translator, rows: Columns) -> Response:
    node = translator.unaliased(outcome.response).bare()
    if outcome.censoring:
        y, ends = read_censored(outcome, translator, rows)
        response = Response(y, ends=ends, entry=read_entry(outcome, y, translator, rows))
    elif isinstance(outcome.family, Cumulative):
        response = _ordinal(outcome.name, node, translator, rows)
    else:
        response = _plain(outcome, node, translator, rows)
    if outcome.prior_weights:
        response = _weighted(response, outcome, translator, rows)
    _check_range(outcome, response, node, rows)
    return response


def _holds_labels(node: Syntax, translator: Translator, rows: Columns) -> bool:
    name = column_name(node)
    return name in translator.columns and rows.table.kind(name or "") in ("text", "category")


def _levels_of(name: str, node: Syntax, translator: Translator, rows: Columns) -> Codes | None:
    """Of a response that holds labels or is declared a factor."""
    if _holds_labels(node, translator, rows):
        return factor_codes(name, source_of([node], translator), rows)
    variable = read_variable(node, translator, rows) if node.is_call(*FACTOR_CALLS) else None
    return variable.codes if isinstance(variable, Factor) else None


def _plain(outcome: Outcome, node: Syntax, translator: Translator, rows: Columns) -> Response:
    is_binomial = isinstance(outcome.family, Binomial)
    if node.is_call("cbind"):
        if not is_binomial or len(node.args) != 2:
            raise node.error("cbind(successes, failures) is a binomial response. For several outcomes list formulas.")
        successes, failures = (finite(arg, translator, rows) for arg in node.args)
        return Response(successes / (successes + failures), successes + failures)
    if is_binomial and (codes := _levels_of(outcome.name, node, translator, rows)):
        if len(codes.levels) != 2:
            raise DataError(
                f"The binomial response {outcome.name!r} must have two levels, but has {listing(codes.levels)}. "
                f'Say which is a success, as in {outcome.name} == "{codes.levels[-1]}".'
            )
        return Response(column(codes))
    return Response(finite(node, translator, rows))


def _ordinal(name: str, node: Syntax, translator: Translator, rows: Columns) -> Response:
    """Its categories are those that occur. Text has no order but the alphabet's, which is seldom meant."""
    variable = read_variable(node, translator, rows)
    if isinstance(variable, Factor):
        codes = variable.codes
    else:
        codes = factor_codes(name, (finite(node, translator, rows),), rows)
    if _holds_labels(node, translator, rows) and rows.table.kind(column_name(node) or "") == "text":
        levels = ", ".join(f'"{level}"' for level in codes.levels[:_MOST_CATEGORIES])
        raise DataError(
            f"The ordinal response {name!r} is text, which has no order. Make it a categorical, or list its levels "
            f"from the lowest, as in ordered({node}, levels = c({levels}))."
        )
    if len(codes.levels) > _MOST_CATEGORIES:
        raise DataError(
            f"The ordinal response {name!r} has {len(codes.levels)} categories, and the limit is {_MOST_CATEGORIES}. "
            "Merge some, or treat it as continuous."
        )
    response = Response(column(codes), categories=codes.levels)
    return response._replace(y=by_code(column(codes), response.scores))


def _weighted(response: Response, outcome: Outcome, translator: Translator, rows: Columns) -> Response:
    """Prior weights are the numbers of trials behind a proportion, and otherwise multiply the log density."""
    assert outcome.prior_weights
    weight = finite(outcome.prior_weights, translator, rows)
    values = rows.array(weight)
    if (is_odd := values <= 0).any():
        raise DataError(
            f"The weight {outcome.prior_weights} is {values[is_odd][0]:g} in {rows.rows_text(is_odd)}, and must be "
            f"positive. Leave such rows out, with subset='{outcome.prior_weights} > 0'."
        )
    if isinstance(outcome.family, Binomial) and response.trials is ONE:
        is_binary = np.isin(rows.array(response.y), (0, 1)).all()
        if is_whole(values).all() or not is_binary:
            return response._replace(trials=weight)
    return response._replace(weight=weight)


def is_out_of_range(outcome: Outcome, y: Array, trials: Array) -> NDArray[np.bool_]:
    """A zero part adds 0 to the family's range."""
    with np.errstate(invalid="ignore"):
        is_invalid = ~outcome.family._is_valid(y, trials)
    return is_invalid if outcome.zero is None or outcome.family._has_zeros else is_invalid & (y != 0)


def _check_range(outcome: Outcome, response: Response, node: Syntax, rows: Columns) -> None:
    family = outcome.family
    y = rows.array(response.y)
    is_invalid = is_out_of_range(outcome, y, rows.array(response.trials))
    if family._range and is_invalid.any():
        shown = "" if node.is_call("cbind") else f" is {y[is_invalid][0]:g}, which"
        raise DataError(
            f"The response {outcome.name!r}{shown} is out of range in {rows.rows_text(is_invalid)}. "
            f"For the {family._name()} family it must be {family._range}.{_remedy(outcome, y[is_invalid])}"
        )
    if (y == y[0]).all() and not isinstance(family, WrittenOut):
        raise DataError(f"The response {outcome.name!r} is {y[0]:g} in every row used, so there is nothing to fit.")
    if outcome.zero is not None and y.all():
        raise DataError(f"The response {outcome.name!r} is never 0, so it has no zero part. Leave `ziformula` out.")


def _remedy(outcome: Outcome, invalid: Any) -> str:
    """A further sentence, or nothing."""
    family = outcome.family
    if isinstance(family, Binomial) and ((invalid > 0) & (invalid < 1)).all():
        return " A proportion needs its numbers of trials in `weights`, and whole numbers of successes."
    if family._takes_zero_part and not family._has_zeros and not invalid.any():
        return " For a hurdle at 0 add a `ziformula`."
    return ""


def with_thresholds(
    fixed: list[Coefficient], outcomes: Sequence[Outcome], responses: Sequence[Response], is_linear: bool
) -> list[Coefficient]:
    """The fixed effects with each ordinal outcome's thresholds, which replace a linear formula's intercept."""
    for outcome, response in zip(outcomes, responses, strict=True):
        if response.categories:
            fixed = [c for c in fixed if not (is_linear and c.parameter == outcome.name and c.column is ONE)]
            prefix = f"{outcome.name}." if len(outcomes) > 1 else ""
            names, _ = threshold_design(outcome, response)
            parameter = threshold_parameter(outcome)
            fixed += [Coefficient(prefix + name, f"{prefix}Thresholds", parameter, ONE) for name in names]
    return fixed


def threshold_design(outcome: Outcome, response: Response) -> tuple[list[str], Array]:
    """The names of the thresholds' coefficients, and the matrix that takes them to the thresholds."""
    if not isinstance(outcome.family, Cumulative):
        return [], np.zeros((0, 0))
    return outcome.family._threshold_design([level_text(category) for category in response.categories])


def threshold_shift(outcome: Outcome, response: Response) -> Array:
    """The change in the thresholds' coefficients that raises every threshold by 1."""
    _, matrix = threshold_design(outcome, response)
    return np.asarray(np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0].round())


def thresholds_at(outcome: Outcome, response: Response, places: Sequence[int]) -> tuple[Expr, ...]:
    """The thresholds, from the coefficients at those places."""
    _, matrix = threshold_design(outcome, response)
    parts = [coefficient(place) for place in places]
    return tuple(total(weight * part for weight, part in zip(row, parts, strict=True)) for row in matrix.tolist())


def threshold_parameter(outcome: Outcome) -> str:
    """What the thresholds have for their `parameter`. No curve reads it."""
    return f"thresholds of {outcome.name}"
