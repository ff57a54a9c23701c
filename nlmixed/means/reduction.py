"""A covariate that the factors affect, taken in each cell of the grid at its prediction from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlmixed.design.columns import Columns, names_in
from nlmixed.design.design import Design
from nlmixed.design.matrix import coefficients
from nlmixed.errors import DataError, listing
from nlmixed.formula.expression import Expr, column, substitute, total
from nlmixed.formula.parser import parse, sides
from nlmixed.formula.syntax import column_name
from nlmixed.formula.terms import expand_terms

_EXAMPLE = "x ~ treatment"


def reduced(expressions: Sequence[Expr], text: str, design: Design, rows: Columns) -> list[Expr]:
    """The expressions, with the covariate on the left of `text` replaced by its regression on the right side."""
    node = parse(text, "`cov_reduce`")
    left, right = sides(node, _EXAMPLE)
    name = "" if left is None else column_name(left) or ""
    names = names_in(expressions)
    if name not in names:
        raise node.error(f"The left side must be a covariate, as in {_EXAMPLE!r}. The variables are {listing(names)}.")
    translator = replace(design.translator, functions=[], of_data={})  # so that the model's keeps no trace of this
    columns = [c.column for c in coefficients(name, expand_terms(right).plain(), translator, rows, prefixed=False)]
    if not columns or name in names_in(columns) or not set(names_in(columns)) <= set(names):
        raise right.error(f"The right side must hold other variables of the model, which are {listing(names)}.")
    if name in names_in([substitute(expression, {column(name): total([])}) for expression in expressions]):
        raise node.error(f"The model reads {name} as a factor, so it cannot be predicted. Choose its levels in `at`.")
    observed = rows.array(column(name))
    matrix = np.column_stack([np.broadcast_to(rows.array(part), observed.shape) for part in columns])
    is_known = np.isfinite(observed) & np.isfinite(matrix).all(axis=1)
    lengths = np.linalg.norm(matrix[is_known], axis=0)
    lengths[lengths == 0] = 1
    scaled, _, rank, _ = np.linalg.lstsq(matrix[is_known] / lengths, observed[is_known], rcond=None)
    if rank < len(columns):
        raise DataError(f"{text!r} has aliased columns, as with an empty cell. Give `cov_reduce` fewer terms.")
    prediction = total(slope * part for slope, part in zip((scaled / lengths).tolist(), columns, strict=True))
    return [substitute(expression, {column(name): prediction}) for expression in expressions]
