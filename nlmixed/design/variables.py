"""One variable of a linear formula: numeric columns, or a factor with its contrasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from formulaic.transforms import contrasts

from nlmixed import limits
from nlmixed.design.bases import BASES
from nlmixed.design.columns import Codes, Columns, Source, level_text
from nlmixed.errors import DataError, listing, suggestion
from nlmixed.formula.expression import Expr, by_code, column
from nlmixed.formula.syntax import Syntax, column_name, label
from nlmixed.formula.translate import Translator
from nlmixed.structures.text import literal

Named = list[tuple[str, Expr]]

_FACTOR_CALLS = {
    "factor": ("x", "levels"),
    "as.factor": ("x",),
    "ordered": ("x", "levels"),
    "relevel": ("x", "ref"),
    "C": ("x", "contrasts", "levels"),
}
_LOGICAL = ("<", "<=", ">", ">=", "==", "!=", "&", "&&", "|", "||", "!", "%in%")
_CONTRASTS = {
    **dict.fromkeys(("Treatment", "treatment", "contr.treatment"), contrasts.TreatmentContrasts),
    **dict.fromkeys(("Sum", "sum", "contr.sum"), contrasts.SumContrasts),
    **dict.fromkeys(("Helmert", "helmert", "contr.helmert"), contrasts.HelmertContrasts),
    **dict.fromkeys(("Poly", "poly", "contr.poly"), contrasts.PolyContrasts),
    **dict.fromkeys(("Diff", "contr.diff", "contr.sdif"), contrasts.DiffContrasts),
    **dict.fromkeys(("SAS", "contr.SAS"), contrasts.SASContrasts),
}


@dataclass(frozen=True)
class Factor:
    codes: Codes
    contrast: Any = contrasts.TreatmentContrasts
    reference: int | None = None
    is_logical: bool = False

    def columns(self, all_levels: bool) -> Named:
        """An indicator for each level, or the contrasts between them."""
        levels = tuple(str(bool(level)) if self.is_logical else level_text(level) for level in self.codes.levels)
        if len(levels) < 2 and not all_levels:
            raise DataError(f"{self.codes.name} has only the level {levels[0]!r} in the rows used. Drop the term.")
        code, name = column(self.codes), self.codes.name
        if all_levels:
            return [(f"{name}[{level}]", code == k) for k, level in enumerate(levels)]
        return [
            (
                pattern.format(name=name, field=field),
                code == weights[0] if len(weights) == 1 else by_code(code, weights),
            )
            for pattern, field, weights in _coding(self.contrast, self.reference, levels)
        ]


@lru_cache(maxsize=256)
def _coding(contrast: Any, reference: int | None, levels: tuple[str, ...]) -> list[tuple[str, str, Sequence[float]]]:
    """formulaic's contrasts. The weights of an indicator are cut down to the number of its level."""
    coder = contrast() if reference is None else contrast(base=levels[reference])
    matrix = coder.get_coding_matrix(list(levels), reduced_rank=True)
    pattern = coder.get_factor_format(list(levels), reduced_rank=True)
    return [
        (pattern, field, [int(w.argmax())] if np.count_nonzero(w) == 1 and w.max() == 1 else w.tolist())
        for field, w in zip(matrix.columns, matrix.to_numpy().T, strict=True)
    ]


def source_of(nodes: Sequence[Syntax], translator: Translator) -> Source:
    """What labels the groups or levels: columns as they are, and anything else by its value."""
    names = [column_name(node.bare()) for node in nodes]
    return tuple(
        name if name in translator.columns else translator.data(node) for name, node in zip(names, nodes, strict=True)
    )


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
    name, plain = label(node), column_name(node)
    is_builtin = node.kind == "call" and node.value not in translator.env
    if is_builtin and node.value in _FACTOR_CALLS:
        return _declared_factor(node, translator, rows)
    if is_builtin and node.value == "interaction" and node.args:
        return Factor(factor_codes(name, source_of(node.args, translator), rows))
    if plain in translator.columns and rows.table.kind(plain) not in ("number", "duration"):
        rows.table.refuse_disguised(plain)
        return Factor(factor_codes(name, (plain,), rows))
    inner = node.args[0].bare() if node.is_call("I") and len(node.args) == 1 else node
    if inner.is_operator(*_LOGICAL):
        return Factor(factor_codes(name, (translator.data(inner),), rows), is_logical=True)
    if not is_builtin or node.value not in BASES:
        return [(name, finite(node, translator, rows))]
    build, arguments = BASES[node.value]
    bound = node.bind(("x", *arguments), 1)
    x = finite(bound.pop("x"), translator, rows)
    settings = {key.replace("Boundary.knots", "ends"): literal(arg, translator.env) for key, arg in bound.items()}
    columns = build(x, rows.array(x), **settings)
    is_single = node.value not in ("poly", "bs", "ns")
    return [(name if is_single else f"{name}[{k + 1}]", expression) for k, expression in enumerate(columns)]


def finite(node: Syntax, translator: Translator, rows: Columns) -> Expr:
    """A data expression that has a finite value in each of the rows."""
    expression = translator.data(node)
    is_bad = ~np.isfinite(rows.array(expression))
    if is_bad.any():
        raise DataError(
            f"{node} is {rows.array(expression)[is_bad][0]} in {rows.rows_text(is_bad)}. "
            "Drop or correct those rows, or change the expression."
        )
    return expression


def _declared_factor(node: Syntax, translator: Translator, rows: Columns) -> Factor:
    bound = node.bind(_FACTOR_CALLS[node.value], 2 if node.value == "relevel" else 1)
    x = bound["x"].bare()
    if x.is_call(*_FACTOR_CALLS):
        inner = _declared_factor(x, translator, rows).codes
        codes = Codes(str(node), inner.source, inner.levels)
    else:
        codes = factor_codes(str(node), source_of([x], translator), rows)

    def position(argument: Syntax) -> int:
        wanted = level_text(literal(argument, translator.env)).removesuffix(".0")
        texts = [level_text(level) for level in codes.levels]
        if wanted not in texts:
            raise argument.error(f"{x} has no level {wanted!r} in the rows used. {suggestion(wanted, texts)}")
        return texts.index(wanted)

    if "levels" in bound:
        order = [position(arg) for arg in (bound["levels"].args if bound["levels"].is_call("c") else [bound["levels"]])]
        if sorted(order) != list(range(len(codes.levels))):
            raise bound["levels"].error(f"List each level once: {listing(codes.levels, 10)}.")
        codes = Codes(codes.name, codes.source, tuple(codes.levels[k] for k in order))
    reference = position(bound["ref"]) if "ref" in bound else None
    contrast = _CONTRASTS["Poly" if node.value == "ordered" else "Treatment"]
    if (given := bound.get("contrasts")) is not None:
        if given.value not in _CONTRASTS:
            raise given.error(f"These contrasts are not known. {suggestion(str(given.value), _CONTRASTS)}")
        contrast = _CONTRASTS[given.value]
        if given.args and (contrast is not contrasts.TreatmentContrasts or len(given.args) > 1):
            raise given.error('Only Treatment takes an argument: its reference level, as in Treatment("a").')
        reference = position(given.args[0]) if given.args else None
    return Factor(codes, contrast, reference, x.is_operator(*_LOGICAL))
