"""A specification as text: its description for a reader, and its formula changed in R's way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nlmixed.errors import ModelError
from nlmixed.formula.parser import parse, sides
from nlmixed.formula.syntax import Syntax
from nlmixed.formula.terms import is_lone_intercept
from nlmixed.specification.bounds import bounds_text
from nlmixed.specification.specification import OPTIONS, Specification

_DOT = Syntax("name", ".")


def described(spec: Specification) -> list[tuple[str, str]]:
    """The formulas and the options that define the model, each with its name."""
    formulas = spec.formula if isinstance(spec.formula, tuple) else (spec.formula,)
    shown = [name for name in OPTIONS if name in spec.options and name not in ("start", "env", "aliased")]
    options = [(name, (bounds_text if name == "bounds" else _text)(spec.options[name])) for name in shown]
    return [("formula", str(text)) for text in formulas] + options


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_text(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return "; ".join(map(_text, value))
    if hasattr(value, "columns"):
        return f"a matrix of {len(value):,} groups"
    if isinstance(value, type):
        return value.__name__
    return type(value).__name__ if type(value).__module__.startswith("statsmodels") else str(value)


def updated_formula(old: Any, new: Any) -> Any:
    """`new`, where a dot stands for the same side of `old`. One formula with dots applies to every outcome."""
    olds = list(old) if isinstance(old, list | tuple) else [old]
    news = list(new) if isinstance(new, list | tuple) else [new] * len(olds)
    if not any(_DOT in parse(item).walk() for item in news):
        return new
    if len(news) != len(olds):
        raise ModelError(f"A dot stands for part of an old formula, but {len(news)} formulas replace {len(olds)}.")
    found = []
    for before, after in zip(olds, news, strict=True):
        left, right = sides(parse(before), "y ~ x")
        new_left, new_right = sides(parse(after), ". ~ . + x")
        assert left is not None
        if is_lone_intercept(right):
            right = Syntax("group", args=(right,))
        found.append(f"{_filled(new_left or _DOT, left)} ~ {_filled(new_right, right)}")
    return found if isinstance(old, list | tuple) else found[0]


def _filled(node: Syntax, old: Syntax, is_safe: bool = True) -> Syntax:
    """`is_safe` says that a sum can stand here with no parentheses."""
    if node == _DOT:
        return old if is_safe or old.kind not in ("sum", "operator") else Syntax("group", args=(old,))
    is_enclosed = node.kind in ("call", "group")
    args = (_filled(arg, old, is_enclosed or node.kind == "sum" and k == 0) for k, arg in enumerate(node.args))
    return replace(node, args=tuple(args))
