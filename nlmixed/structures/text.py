"""Structures to and from nlme's spelling, such as "corARMA(p = 1, q = 1)"."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from nlmixed.errors import ModelError, suggestion
from nlmixed.formula.syntax import CONSTANTS, Syntax, quoted
from nlmixed.formula.translate import Translator

_LOGICAL = {**CONSTANTS, "T": True, "F": False}
_LARGEST_COUNT = 1000  # of rep and diag, far above the parameters that a structure can have


@dataclasses.dataclass(frozen=True)
class Structure:
    """The constructor takes nlme's arguments, in nlme's order."""

    @classmethod
    def _name(cls) -> str:
        name = cls.__name__
        return name[0].lower() + name[1:] if name[1:2].islower() else name

    @classmethod
    def _is_built_in(cls) -> bool:
        return cls.__module__.startswith("nlmixed.")

    def _set_fields(self, **values: Any) -> None:
        """For a constructor whose arguments are not in the fields' order. A frozen dataclass's own does the same."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        given = [f for f in dataclasses.fields(self) if _spelling(getattr(self, f.name)) != _spelling(f.default)]
        arguments = (f"{f.name} = {_spelling(getattr(self, f.name))}" for f in given)
        return f"{self._name()}({', '.join(arguments)})"


S = TypeVar("S", bound=Structure)


def build(node: Syntax, known: Mapping[str, Callable[..., S]], env: Mapping[str, Any], base: type[S]) -> S:
    """The structure that a call, or a bare name, spells. The user's own classes are in `env`."""
    of_user = {name: cls for name, cls in env.items() if isinstance(cls, type) and issubclass(cls, base)}
    known = {**{cls._name(): cls for cls in of_user.values()}, **known, **of_user}
    if node.kind not in ("call", "name") or node.value not in known:
        name = str(node.value if node.kind in ("call", "name") else node)
        raise node.error(f"{name!r} is not a known {base.__name__.lower()}. {suggestion(name, known)}")
    cls = known[node.value]
    bound = node.bind(_argument_names(cls))
    return cls(**{name: literal(arg, env) for name, arg in bound.items()})


@lru_cache(maxsize=64)
def _argument_names(constructor: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(constructor).parameters)


def literal(node: Syntax, env: Mapping[str, Any]) -> Any:
    """The Python value of an argument. A formula, or a nested structure, stays as syntax."""
    node = node.bare()
    if node.kind == "string":
        return node.value
    if node.kind == "name":
        return _LOGICAL.get(node.value, env.get(node.value, node))
    if node.is_call("c", "list"):
        values = [literal(arg, env) for arg in node.args]
        if any(node.keys) and not all(node.keys):
            raise node.error("Name all the elements, or none.")
        return dict(zip(node.keys, values, strict=True)) if any(node.keys) else values
    if node.is_call("numeric"):
        return None
    if node.is_call("diag", "matrix", "rep"):
        return _array(node, env)
    if node.is_operator("~") or node.kind == "call" and node.value.startswith("pd"):
        return node
    return Translator((), env, {})(node).value


def _array(node: Syntax, env: Mapping[str, Any]) -> list[Any]:
    names = {"diag": ["x"], "matrix": ["data", "nrow", "ncol"], "rep": ["x", "times"]}[node.value]
    given = {key: numbers(literal(arg, env), str(node)) for key, arg in node.bind(names, 1).items()}
    values = given[names[0]]
    if node.value == "matrix":
        size = round(len(values) ** 0.5)
        if size * size != len(values):
            raise node.error("The matrix must be square.")
        return np.reshape(values, (size, size)).tolist()
    count = given.get("times", [1.0])[0] if node.value == "rep" else values[0] if len(values) == 1 else 1
    if not 1 <= count <= _LARGEST_COUNT:
        raise node.error(f"The count must lie between 1 and {_LARGEST_COUNT}.")
    if node.value == "rep":
        return values * int(count)
    return (np.eye(int(count)) if len(values) == 1 else np.diag(values)).tolist()


def numbers(value: Any, what: str) -> list[float]:
    """One number or several, as a flat list."""
    try:
        flat = np.asarray(list(value.values()) if isinstance(value, Mapping) else value, float).ravel()
    except (TypeError, ValueError):
        flat = np.array([np.nan])
    if not flat.size or not np.isfinite(flat).all():
        raise ModelError(f"{what} must be finite numbers, not {_spelling(value)}.")
    return flat.tolist()


def number(value: Any, what: str) -> float:
    found = numbers(value, what)
    if len(found) != 1 or isinstance(value, bool):
        raise ModelError(f"{what} must be one number, not {_spelling(value)}.")
    return found[0]


def is_formula(value: Any) -> bool:
    return value.is_operator("~") if isinstance(value, Syntax) else isinstance(value, str) and "~" in value


def _spelling(value: Any) -> str:
    if isinstance(value, bool | np.bool_) or value is None:
        return "NULL" if value is None else str(value).upper()
    if isinstance(value, str):
        return value if is_formula(value) else str(Syntax("string", value))
    if isinstance(value, Mapping):
        return f"list({', '.join(f'{quoted(str(k))} = {_spelling(v)}' for k, v in value.items())})"
    if isinstance(value, list | tuple | np.ndarray):
        return f"list({', '.join(map(_spelling, value))})"
    return repr(float(value)).removesuffix(".0") if isinstance(value, float | np.number) else str(value)
