"""The syntax tree of R-like text, and the way back to text."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from nlmixed.errors import FormulaError

Kind = Literal["name", "number", "string", "call", "operator", "sum", "group"]

PLAIN_NAME = re.compile(r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f]*")  # an accent may be a mark of its own
CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "NULL": None, "None": None}
# The characters around a fault that an error shows, on one line.
_SHOWN_BEFORE = 60
_SHOWN_AFTER = 40


@dataclass(frozen=True)
class Syntax:
    """One node. A chain of `+` and `-` is a single "sum", so that long formulas stay shallow."""

    kind: Kind
    value: Any = None  # the name, number, string, function name or operator
    args: tuple[Syntax, ...] = ()
    keys: tuple[str | None, ...] = ()  # a call's argument names, or a sum's signs
    position: int = field(default=0, compare=False)
    source: str = field(default="", compare=False, repr=False)

    def __hash__(self) -> int:
        return hash((self.kind, self.value, self.names))  # the set keeps its hash, and nodes are looked up often

    @cached_property
    def names(self) -> frozenset[str]:
        """Of all that may be columns, here and below."""
        below = frozenset[str]().union(*(arg.names for arg in self.args))
        name = column_name(self)
        return below if name is None else below | {name}

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names

    def bare(self) -> Syntax:
        """The node inside any parentheses."""
        return self.args[0].bare() if self.kind == "group" else self

    def summands(self) -> tuple[Syntax, ...]:
        """The operands of `a + b + c`."""
        if self.kind != "sum":
            return (self,)
        if "-" in self.keys:
            raise self.args[self.keys.index("-")].error("Only `+` can join these.")
        return self.args

    def walk(self) -> Iterator[Syntax]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def error(self, message: str) -> FormulaError:
        return error_at(self.source, self.position, message)

    def bind(self, names: Sequence[str], required: int = 0) -> dict[str, Syntax]:
        """Match a call's arguments to `names` as R does: named ones first, then by position."""
        usage = f"Write {self.value}({', '.join(names)})."
        bound: dict[str, Syntax] = {}
        for key, arg in zip(self.keys, self.args, strict=True):
            if key is not None:
                if key not in names or key in bound:
                    problem = "is given twice" if key in bound else "is not known"
                    raise arg.error(f"The argument {key!r} {problem}. {usage}")
                bound[key] = arg
        open_names = [name for name in names if name not in bound]
        unnamed = [arg for key, arg in zip(self.keys, self.args, strict=True) if key is None]
        if len(unnamed) > len(open_names):
            raise unnamed[len(open_names)].error(f"There are too many arguments. {usage}")
        bound.update(zip(open_names, unnamed, strict=False))
        for name in names[:required]:
            if name not in bound:
                raise self.error(f"The argument {name!r} is missing. {usage}")
        return bound

    def __str__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        parts = [str(arg) for arg in self.args]
        if self.kind == "name":
            return quoted(self.value)
        if self.kind == "number":
            return repr(self.value).removesuffix(".0")
        if self.kind == "string":
            return '"' + self.value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        if self.kind == "group":
            return f"({parts[0]})"
        if self.kind == "sum":
            return parts[0] + "".join(f" {s} {p}" for s, p in zip(self.keys[1:], parts[1:], strict=True))
        if self.kind == "call":
            named = (f"{quoted(k)} = {p}" if k else p for k, p in zip(self.keys, parts, strict=True))
            return f"{quoted(self.value)}({', '.join(named)})"
        if self.value == "[":
            return f"{parts[0]}[{parts[1]}]"
        if len(parts) == 1:
            return f"~ {parts[0]}" if self.value == "~" else f"{self.value}{parts[0]}"
        return (self.value if self.value in ("^", ":") else f" {self.value} ").join(parts)


ONE = Syntax("number", 1.0)


def quoted(name: str) -> str:
    """A name as a formula must spell it."""
    return name if PLAIN_NAME.fullmatch(name) else f"`{name}`"


def column_name(node: Syntax) -> str | None:
    """The name that `x`, a back-quoted name or `Q("x")` stands for."""
    if node.kind == "name":
        return str(node.value)
    if node.is_call("Q") and len(node.args) == 1 and node.args[0].kind == "string":
        return str(node.args[0].value)
    return None


def label(node: Syntax) -> str:
    """The text under which a node is reported: a plain column has no back-quotes."""
    return str(node.value) if node.kind == "name" else str(node)


def error_at(source: str, position: int, message: str) -> FormulaError:
    """An error that shows the text, with a caret under the token at fault."""
    if not source:
        return FormulaError(message)
    first = max(0, position - _SHOWN_BEFORE)
    shown = re.sub(r"\s", " ", source[first : position + _SHOWN_AFTER])
    return FormulaError(f"{message}\n    {shown}\n    {' ' * (position - first)}^")
