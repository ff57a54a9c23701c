"""One variable of a linear formula: numeric columns, or a factor with its contrasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmixed import limits
from nlmixed.design.bases import BASES, bound_arguments
from nlmixed.design.columns import Codes, Columns, Source
from nlmixed.design.contrasts import CONTRASTS, Contrast, coding
from nlmixed.errors import MANY, DataError, listing, suggestion
from nlmixed.formula.expression import Expr, column, constant, select
from nlmixed.formula.labels import level_text, match, spelling
from nlmixed.formula.syntax import Syntax, column_name, label
from nlmixed.formula.translate import Translator
from nlmixed.structures.text import literal

Named = list[tuple[str, Expr]]

FACTOR_CALLS = {
    "factor": ("x", "levels"),
    "as.factor": ("x",),
    "ordered": ("x", "levels"),
    "relevel": ("x", "ref"),
    "C": ("x", "contrasts", "levels"),
}
_LOGICAL = ("<", "<=", ">", ">=", "==", "!=", "&", "&&", "|", "||", "!", "%in%")
_WITH_REFERENCE = (("Treatment", None), ("Treatment", "reference"), ("contr.treatment", "base"))
_MOST_POLYNOMIAL_LEVELS = 20  # beyond this the higher contrasts are lost in rounding


@dataclass(frozen=True)
class Factor:
    codes: Codes
    contrast: Contrast = Contrast.TREATMENT
    reference: int | None = None
    is_logical: bool = False

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(str(bool(level)) if self.is_logical else level_text(level) for level in self.codes.levels)

    def columns(self, all_levels: bool) -> Named:
        """An indicator for each level, or the contrasts between them."""
        levels = self.labels
        if len(set(levels)) < len(levels):
            raise DataError(f"{self.codes.name} has levels that read the same, like 1 and '1'. Give them one type.")
        if len(levels) < 2 and not all_levels:
            raise DataError(f"{self.codes.name} has only the level {levels[0]!r} in the rows used. Drop the term.")
        code = column(self.codes)
        name = self.codes.name
        if all_levels:
            return [(f"{name}[{level}]", code == k) for k, level in enumerate(levels)]
        if self.contrast is Contrast.POLY and len(levels) > _MOST_POLYNOMIAL_LEVELS:
            raise DataError(
                f"{name} has more than {_MOST_POLYNOMIAL_LEVELS} levels for polynomial contrasts. Use poly."
            )
        return [
            (pattern.format(name=name, field=field), _weighted(code, weights))
            for pattern, field, weights in coding(self.contrast, self.reference, levels)
        ]


def _weighted(code: Expr, weights: Sequence[float]) -> Expr:
    """Each level's weight, by runs of equal weights, so that a factor of many levels stays a small expression."""
    if len(weights) == 1:
        return code == weights[0]
    result = constant(weights[-1])
    for k in reversed(range(len(weights) - 1)):
        if weights[k] != weights[k + 1]:
            result = select(code <= k, weights[k], result)
    return result


def source_of(nodes: Sequence[Syntax], translator: Translator) -> Source:
    """What labels the groups or levels: columns as they are, and anything else by its value."""
    return tuple(_source_part(node, translator) for node in nodes)


def _source_part(node: Syntax, translator: Translator) -> str | Expr:
    meant = translator.unaliased(node).bare()
    if meant.is_call("factor", "as.factor", "ordered") and len(meant.args) == 1 and not translator.as_version_1:
        meant = meant.args[0].bare()
    name = column_name(meant)
    if name is not None and name in translator.columns:
        return name
    if meant.is_operator("&", "&&", "|", "||") and translator.reader and not translator.as_version_1:
        for operand in meant.args:
            values = translator.reader.values(translator.data(operand))
            if values is not None and not np.all((values == 0) | (values == 1) | np.isnan(values)):
                raise meant.error(
                    f"`{meant.value}` joins conditions, and {operand} is none. For the combinations of two columns "
                    f"write {meant.args[0]}:{meant.args[1]}."
                )
    return translator.data(meant)


def factor_codes(name: str, source: Source, rows: Columns) -> Codes:
    levels = rows.labels(source).levels
    if len(levels) > limits.FIXED_EFFECTS:
        raise DataError(
            f"{name} has {len(levels)} levels, and a factor may have {limits.FIXED_EFFECTS}. "
            "If it is a number, convert it. If it labels subjects, make it a random effect."
        )
    return Codes(name, source, tuple(levels.tolist()))


def read_variable(node: Syntax, translator: Translator, rows: Columns) -> Factor | Named:
    """`rows` are those that the variable learns its levels, knots or centre from."""
    name = label(node)
    meant = translator.unaliased(node)
    plain = column_name(meant)
    if meant is not node and meant.is_call(*FACTOR_CALLS):
        factor = _declared_factor(meant, translator, rows)
        return replace(factor, codes=replace(factor.codes, name=name))
    is_builtin = node.kind == "call" and node.value not in translator.env
    if is_builtin and node.value in FACTOR_CALLS:
        return _declared_factor(node, translator, rows)
    if is_builtin and node.value == "interaction" and node.args:
        if any(node.keys):
            raise node.error("interaction takes only the factors to combine, as in interaction(a, b).")
        return Factor(factor_codes(name, source_of(node.args, translator), rows))
    if plain is not None and plain in translator.columns and rows.table.kind(plain) not in ("number", "duration"):
        rows.table.refuse_disguised(plain)
        return Factor(factor_codes(name, (plain,), rows))
    inner = node.args[0].bare() if node.is_call("I") and len(node.args) == 1 else node
    if is_logical(inner):
        return Factor(factor_codes(name, (translator.data(inner),), rows), is_logical=True)
    if not is_builtin or node.value not in BASES:
        return [(name, finite(node, translator, rows))]
    return _basis_columns(node, translator, rows)


def _basis_columns(node: Syntax, translator: Translator, rows: Columns) -> Named:
    """Of a call such as poly(x, 2) or scale(x)."""
    name = label(node)
    argument, settings = bound_arguments(node, translator.env)
    x = finite(argument, translator, rows)
    columns = BASES[node.value][0](x, rows.array(x), **settings)
    is_single = node.value not in ("poly", "bs", "ns")
    return [(name if is_single else f"{name}[{k + 1}]", expression) for k, expression in enumerate(columns)]


def is_logical(node: Syntax) -> bool:
    return node.is_operator(*_LOGICAL)


def finite(node: Syntax, translator: Translator, rows: Columns) -> Expr:
    """A data expression that has a finite value in each of the rows."""
    expression = translator.data(node)
    if expression.op == "column" and isinstance(expression.value, str) and rows.table.is_finite(expression.value):
        return expression
    is_finite = np.isfinite(rows.array(expression))
    if not is_finite.all():
        is_bad = ~is_finite
        raise DataError(
            f"{node} is {rows.array(expression)[is_bad][0]} in {rows.rows_text(is_bad)}. "
            "Drop or correct those rows, or change the expression."
        )
    return expression


def _position(factor: Factor, x: Syntax, wanted: Any, where: Syntax, counts: bool = False) -> int:
    """Of a level among those of the variable x. With `counts`, a number is a place among them, as in R."""
    texts = factor.labels
    if counts and isinstance(wanted, float) and wanted in range(1, len(texts) + 1):
        return int(wanted) - 1
    place = int(match([spelling(wanted) if isinstance(wanted, float) else level_text(wanted)], texts)[0])
    if place < 0:
        text = spelling(wanted)
        raise where.error(f"{x} has no level {text!r} in the rows used. {suggestion(text, texts)}")
    return place


def _declared_factor(node: Syntax, translator: Translator, rows: Columns) -> Factor:
    bound = node.bind(FACTOR_CALLS[node.value], 2 if node.value == "relevel" else 1)
    x = translator.unaliased(bound["x"]).bare()
    if x.is_call(*FACTOR_CALLS):
        factor = _declared_factor(x, translator, rows)
    else:
        factor = Factor(factor_codes(str(node), source_of([x], translator), rows), is_logical=x.is_operator(*_LOGICAL))
    levels = factor.codes.levels
    order = list(range(len(levels)))
    if (given := bound.get("levels")) is not None:
        listed = literal(given, translator.env)
        listed = list(listed) if isinstance(listed, list | tuple | range | np.ndarray) else [listed]
        order = [_position(factor, x, level, given) for level in listed]
        if sorted(order) != list(range(len(levels))):
            raise given.error(f"List each level once: {listing(levels, MANY)}.")
    if (given := bound.get("ref")) is not None:
        first = _position(factor, x, literal(given, translator.env), given, counts=True)
        order.insert(0, order.pop(first))
    contrast = Contrast.POLY if node.value == "ordered" else factor.contrast
    reference = None if node.value in ("ordered", "relevel") else factor.reference
    if (given := bound.get("contrasts")) is not None:
        if given.value not in CONTRASTS:
            raise given.error(f"These contrasts are not known. {suggestion(str(given.value), CONTRASTS)}")
        contrast = CONTRASTS[given.value]
        reference = None
        if given.args:
            if (given.value, *given.keys) not in _WITH_REFERENCE:
                raise given.error('Only a reference level can be given: Treatment("a") or contr.treatment(base = 2).')
            where = given.args[0]
            reference = _position(factor, x, literal(where, translator.env), where, counts=given.keys == ("base",))
    codes = Codes(str(node), factor.codes.source, tuple(levels[k] for k in order))
    return Factor(codes, contrast, None if reference is None else order.index(reference), factor.is_logical)
