"""Expressions and linear constraints in the parameters, read from text in which their names stand as printed."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nlmixed.core.space import Array
from nlmixed.errors import FormulaError, ModelError, suggestion
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient, evaluate, leaves, parameter, substitute
from nlmixed.formula.parser import parse
from nlmixed.formula.syntax import Syntax
from nlmixed.formula.translate import Translator

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_UNKNOWN_LEVEL = r"[\w.]+(?:\([^()]*\))?\[[^]]*\]"


class Constraints(NamedTuple):
    """matrix @ params = values."""

    matrix: Array
    values: Array
    labels: list[str]


class _Reader(Translator):
    def unknown(self, name: str, node: Syntax) -> FormulaError:
        return node.error(f"{name!r} is not a parameter. {suggestion(name, self.parameters or ())}")


def _quotable(name: str) -> str:
    return name.replace("`", "'")


def _quote_names(text: str, names: Sequence[str]) -> str:
    """Puts back-quotes round each name, the longest first. Spaces beside punctuation do not count."""
    spellings = sorted(names, key=len, reverse=True)
    patterns = []
    for name in spellings:
        tokens = re.findall(r"[\w.]+(?: +[\w.]+)*|\S", name)
        end = r"(?![\w.\[(])" if re.search(r"[\w.]$", name) else ""
        patterns.append(r"((?<![\w.])" + r"\s*".join(map(re.escape, tokens)) + end + ")")

    def replace(match: re.Match[str]) -> str:
        if match[0] in names or match.lastindex:
            return f"`{_quotable(match[0] if match[0] in names else spellings[(match.lastindex or 0) - 1])}`"
        return f"`{match[0]}`" if match[0].endswith("]") else match[0]

    return re.sub("|".join([*patterns, _QUOTED, _UNKNOWN_LEVEL]), replace, text)


def by_label(given: Any) -> Mapping[str, str]:
    """From one expression, a list of them, or a dict that labels them already."""
    if isinstance(given, Mapping):
        return given
    return {str(text): text for text in (given if isinstance(given, list | tuple) else [given])}


def read_expression(
    text: str, names: Sequence[str], env: Mapping[str, Any] | None = None, define: Mapping[str, Syntax] | None = None
) -> Expr:
    """An expression in which coefficient(k) stands for names[k]."""
    if not isinstance(text, str):
        raise ModelError(f"An expression in the parameters must be text, such as 'exp({names[0]})', not {text!r}.")
    return _translate(_quote_names(text, names), names, env or {}, define or {})


def _translate(quoted: str, names: Sequence[str], env: Mapping[str, Any], define: Mapping[str, Syntax]) -> Expr:
    places = {_quotable(name): coefficient(k) for k, name in enumerate(names)}
    if "sd(Residual)" in places:
        places.setdefault("sigma", places["sd(Residual)"])
    tree = parse(quoted, "The expression")
    reader = _Reader((), env, define, list(places))
    for node in tree.walk():
        if node.is_call("I", "sd", "cor") or node.is_operator(":"):  # a misspelt name, which must not be computed
            raise reader.unknown(str(node).replace("`", ""), node)
    return substitute(reader(tree), {parameter(name): value for name, value in places.items()})


def value_and_gradient(expression: Expr, at: Array) -> tuple[float, Array]:
    places = leaves([expression], "coefficient")
    parts = (expression, *gradient(expression, [coefficient(k) for k in places]))
    value, *derivatives = (
        float(np.squeeze(evaluate(part, lambda leaf: at[leaf.value : leaf.value + 1]))) for part in parts
    )
    slopes = np.zeros(len(at))
    slopes[places] = derivatives
    return value, slopes


def read_constraints(given: Any, names: Sequence[str], n_fixed: int) -> Constraints:
    """Whatever statsmodels' tests take: text, a list of texts, a dict of values, a matrix, or (matrix, values)."""
    if isinstance(given, Mapping):
        given = [f"{name} = {value}" for name, value in given.items()]
    if isinstance(given, str):
        given = [given]
    if isinstance(given, list | tuple | pd.Index) and len(given) and all(isinstance(item, str) for item in given):
        rows = [row for text in given for row in _text_rows(text, names)]
        matrix, values, labels = zip(*rows, strict=True)
        return Constraints(np.array(matrix), np.array(values), list(labels))
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    matrix, wanted = given if is_pair else (given, 0.0)
    return _from_matrix(matrix, wanted, names, n_fixed)


def _from_matrix(given: Any, wanted: Any, names: Sequence[str], n_fixed: int) -> Constraints:
    labels = None
    if isinstance(given, pd.Series | pd.DataFrame):
        frame = given.to_frame().T if isinstance(given, pd.Series) else given
        if any(isinstance(name, str) for name in frame.columns):
            for name in frame.columns.difference(names):
                raise ModelError(f"{name!r} is not a parameter. {suggestion(str(name), names)}")
            given = frame.reindex(columns=names, fill_value=0)
            labels = list(map(str, frame.index))
    try:
        matrix = np.atleast_2d(np.asarray(given, float))
        values = np.broadcast_to(np.asarray(wanted, float).ravel(), len(matrix))
    except (TypeError, ValueError):
        raise ModelError("A hypothesis is text such as 'a = b', a matrix, or (matrix, a value for each row).") from None
    if matrix.ndim > 2 or not matrix.size or matrix.shape[1] not in (n_fixed, len(names)):
        raise ModelError(
            f"The matrix has the shape {matrix.shape}. It needs a column for each of the {n_fixed} fixed effects, "
            f"or for all {len(names)} parameters."
        )
    matrix = np.pad(matrix, [(0, 0), (0, len(names) - matrix.shape[1])])
    return Constraints(matrix, values, labels or [f"c{k}" for k in range(len(matrix))])


def _text_rows(text: str, names: Sequence[str]) -> list[tuple[Array, float, str]]:
    rows = []
    for equation in _split(_quote_names(text, names), (",",)):
        sides = _split(equation, ("=", "=="))
        for left, right in zip(sides, sides[1:] or ["0"], strict=False):
            label = (f"{left} = {right}" if len(sides) > 1 else left).replace("`", "")
            difference = _translate(left, names, {}, {}) - _translate(right, names, {}, {})
            places = leaves([difference], "coefficient")
            at_zero, slopes = value_and_gradient(difference, np.zeros(len(names)))
            is_curved = leaves(gradient(difference, [coefficient(k) for k in places]), "coefficient")
            if is_curved or re.search("[<>!]", re.sub(_QUOTED, "", equation)):
                raise ModelError(f"{label!r} is not a linear equation in the parameters. Use delta_method.")
            rows.append((slopes, 0.0 - at_zero, label))
    return rows


def _split(text: str, separators: tuple[str, ...]) -> list[str]:
    """At the separators that stand outside all quotes and brackets."""
    parts = [""]
    depth = 0
    for token in re.findall(_QUOTED + r"|[<>!=]=|.", text, re.DOTALL):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if depth == 0 and token in separators:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]
