"""The left side of a formula, read for its family."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nlmixed.design.columns import Columns
from nlmixed.design.variables import factor_codes, finite, source_of
from nlmixed.errors import DataError, listing
from nlmixed.formula.expression import ONE, Expr, column
from nlmixed.formula.syntax import column_name
from nlmixed.formula.translate import Translator
from nlmixed.specification.specification import Outcome
from nlmixed.structures.family import Binomial


class Response(NamedTuple):
    y: Expr  # a proportion, if binomial
    trials: Expr = ONE


def read_response(outcome: Outcome, translator: Translator, rows: Columns) -> Response:
    node = translator.unaliased(outcome.response).bare()
    family = outcome.family
    is_binomial = isinstance(family, Binomial)
    name = column_name(node)
    is_labels = name in translator.columns and rows.table.kind(name or "") in ("text", "category")
    if node.is_call("cbind"):
        if not is_binomial or len(node.args) != 2:
            raise node.error("cbind(successes, failures) is a binomial response. For several outcomes list formulas.")
        successes, failures = (finite(arg, translator, rows) for arg in node.args)
        response = Response(successes / (successes + failures), successes + failures)
    elif is_binomial and (is_labels or node.is_call("factor") and len(node.args) == 1):
        codes = factor_codes(outcome.name, source_of(node.args if node.is_call("factor") else [node], translator), rows)
        if len(codes.levels) != 2:
            raise DataError(
                f"The binomial response {outcome.name!r} must have two levels, but has {listing(codes.levels)}. "
                f'Say which is a success, as in {outcome.name} == "{codes.levels[-1]}".'
            )
        response = Response(column(codes))
    else:
        response = Response(finite(node, translator, rows))
    y = rows.array(response.y)
    if family._range:
        with np.errstate(invalid="ignore"):
            is_invalid = ~family._is_valid(y, rows.array(response.trials))
        if is_invalid.any():
            shown = "" if node.is_call("cbind") else f" is {y[is_invalid][0]:g}, which"
            raise DataError(
                f"The response {outcome.name!r}{shown} is out of range in {rows.rows_text(is_invalid)}. "
                f"For the {family._name()} family it must be {family._range}."
            )
    if (y == y[0]).all():
        raise DataError(f"The response {outcome.name!r} is {y[0]:g} in every row used, so there is nothing to fit.")
    return response
