"""Expressions as a graph in which equal sub-expressions are one object."""

from __future__ import annotations

import math
import operator
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from nlmixed.formula.operations import OPERATIONS, ROW_TO_ROW

Value: TypeAlias = "Expr | float"

_INTERNED: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()
_interning: threading.RLock


def _new_lock() -> None:
    """A forked child must not inherit a lock that another thread held."""
    global _interning
    _interning = threading.RLock()


_new_lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


class Expr:
    """A node: an operation on `args`, or a leaf that `value` identifies.

    The leaves are "constant", "column" (data), "parameter" (a named quantity that is yet to be
    replaced), "coefficient" (an entry of the model's vector x) and "effect" (a random effect).
    dynamics.py has the nodes of differential equations, whose leaf is "variable".
    Python's operators and NumPy's functions build nodes, so ordinary code can be traced.
    """

    __slots__ = ("op", "args", "value", "is_data", "__weakref__")
    op: str
    args: tuple[Expr, ...]
    value: Any
    is_data: bool  # depends on columns and constants alone

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Hashable = None) -> Expr:
        key = (op, tuple(map(id, args)), value)
        node = _INTERNED.get(key)
        if node is None:
            node = object.__new__(cls)
            node.op = op
            node.args = args
            node.value = value
            node.is_data = all(a.is_data for a in args) if args else op in ("constant", "column")
            node.is_data &= op not in ("inputs", "solve")  # which only the kernels can compute
            with _interning:  # two threads must get one node: a twin of a leaf would have no derivative
                node = _INTERNED.setdefault(key, node)
        return node

    def __repr__(self) -> str:
        return f"<{self.op}>" if self.args else f"<{self.op} {self.value}>"

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value")

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("an expression is not an array")  # or np.asarray(x).mean() would trace as x

    def __add__(self, other: Value) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Value) -> Expr:
        return apply("sub", self, other)

    def __mul__(self, other: Value) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Value) -> Expr:
        return apply("div", self, other)

    def __pow__(self, other: Value) -> Expr:
        return apply("pow", self, other)

    def __radd__(self, other: Value) -> Expr:
        return apply("add", other, self)

    def __rsub__(self, other: Value) -> Expr:
        return apply("sub", other, self)

    def __rmul__(self, other: Value) -> Expr:
        return apply("mul", other, self)

    def __rtruediv__(self, other: Value) -> Expr:
        return apply("div", other, self)

    def __rpow__(self, other: Value) -> Expr:
        return apply("pow", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    # Sets and dicts go by identity, so `==` is free to build a node for traced code.
    __hash__ = object.__hash__

    def __eq__(self, other: Value) -> Expr:  # type: ignore[override]
        return apply("equal", self, other)

    def __ne__(self, other: Value) -> Expr:  # type: ignore[override]
        return 1 - apply("equal", self, other)

    def __lt__(self, other: Value) -> Expr:
        return apply("less", self, other)

    def __le__(self, other: Value) -> Expr:
        return apply("less_equal", self, other)

    def __gt__(self, other: Value) -> Expr:
        return apply("less", other, self)

    def __ge__(self, other: Value) -> Expr:
        return apply("less_equal", other, self)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        build = TRACED.get(ufunc.__name__)
        return build(*args) if build and method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        build = TRACED.get(function.__name__)
        return build(*args) if build and not options else NotImplemented


def constant(value: Value) -> Expr:
    if isinstance(value, Expr):
        return value
    if not isinstance(value, int | float) and np.ndim(value):
        raise TypeError("an array cannot be part of an expression")
    value = float(value)
    return _leaf("constant", value if value == value else math.nan)


@lru_cache(maxsize=4096)
def _leaf(op: str, value: Hashable) -> Expr:
    """Several times quicker than the table of weak references."""
    return Expr(op, (), value)


ZERO = constant(0)
ONE = constant(1)


def column(key: Hashable) -> Expr:
    return _leaf("column", key)


def parameter(name: str) -> Expr:
    return _leaf("parameter", name)


def coefficient(index: int) -> Expr:
    return _leaf("coefficient", int(index))


def effect(index: int) -> Expr:
    return _leaf("effect", int(index))


def apply(op: str, *operands: Value, value: Hashable = None) -> Expr:
    """The node for an operation, with constants folded and identities removed."""
    return _applied(op, tuple([a if type(a) is Expr else constant(a) for a in operands]), value)


@lru_cache(maxsize=4096)
def _applied(op: str, args: tuple[Expr, ...], value: Hashable) -> Expr:
    if args[0].op == "constant" and op not in ROW_TO_ROW and all(a.op == "constant" for a in args):
        with np.errstate(all="ignore"):
            return constant(np.ravel(_compute(op, [np.float64(a.value) for a in args], value))[0])
    simpler = _IDENTITIES[op](*args) if op in _IDENTITIES else None
    return Expr(op, args, value) if simpler is None else simpler


def _simpler_sum(a: Expr, b: Expr) -> Expr | None:
    if a is ZERO:
        return b
    if b is ZERO:
        return a
    if b.op == "neg":
        return a - b.args[0]
    return b - a.args[0] if a.op == "neg" else None


def _simpler_difference(a: Expr, b: Expr) -> Expr | None:
    if b is ZERO:
        return a
    if a is ZERO:
        return -b
    return a + b.args[0] if b.op == "neg" else None


def _simpler_product(a: Expr, b: Expr) -> Expr | None:
    """A constant factor comes first, so that both orders give one node."""
    if b.op == "constant":
        a, b = b, a
    if a.op != "constant":
        return None
    if a is ZERO:
        return ZERO
    if a is ONE:
        return b
    return -b if a.value == -1 else Expr("mul", (a, b))


def _simpler_choice(condition: Expr, if_true: Expr, if_false: Expr) -> Expr | None:
    if condition is ZERO:
        return if_false
    return if_true if condition.op == "constant" or if_true is if_false else None


# By operation: a simpler node with the same value, or None.
_IDENTITIES: dict[str, Callable[..., Expr | None]] = {
    "add": _simpler_sum,
    "sub": _simpler_difference,
    "mul": _simpler_product,
    "zmul": _simpler_product,
    "select": _simpler_choice,
    "div": lambda a, b: a if b is ONE or a is ZERO else None,
    "neg": lambda a: a.args[0] if a.op == "neg" else None,
    "log": lambda a: a.args[0] if a.op == "exp" else None,
    "pow": lambda base, power: _constant_power(base, power.value) if power.op == "constant" else None,
    "scan": lambda factor, term: ZERO if term is ZERO else None,
    "lag": lambda x, keep: ZERO if x is ZERO else None,
}


def _constant_power(base: Expr, power: float) -> Expr | None:
    if power in (0, 1):
        return base if power else ONE
    if power == 0.5:
        return apply("sqrt", base)
    if power in (2, 3, 4):
        return base ** (power // 2) * base ** (power - power // 2)
    return 1 / base**-power if power in (-0.5, -1, -2, -3, -4) else None


def select(condition: Value, if_true: Value, if_false: Value) -> Expr:
    return apply("select", condition, if_true, if_false)


def exp(x: Value) -> Expr:
    return apply("exp", x)


def log(x: Value) -> Expr:
    return apply("log", x)


def total(terms: Iterable[Value]) -> Expr:
    return constant(sum(terms, ZERO))


def by_code(code: Expr, choices: Iterable[Value]) -> Expr:
    """The choice that the whole number `code` picks in each row."""
    *first, last = choices
    result = constant(last)
    for k in reversed(range(len(first))):
        result = select(code == k, first[k], result)
    return result


def nodes_in_order(roots: Iterable[Expr], stop: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Each node below `roots` once, operands first. The search does not go below a `stop` node."""
    ordered: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node.args and not (stop and stop(node)):
                stack.extend([(arg, False) for arg in reversed(node.args)])
    return ordered


def leaves(roots: Iterable[Expr], op: str) -> list[Any]:
    """The values of the leaves of one kind, in order of first use."""
    return [node.value for node in _leaves(tuple(roots)) if node.op == op]


@lru_cache(maxsize=1024)
def _leaves(roots: tuple[Expr, ...]) -> list[Expr]:
    return [node for node in nodes_in_order(roots) if not node.args]


@lru_cache(maxsize=256)
def nodes_of(roots: tuple[Expr, ...], ops: tuple[str, ...]) -> tuple[Expr, ...]:
    """Those below `roots` with one of these operations."""
    return tuple(node for node in nodes_in_order(roots) if node.op in ops)


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return _substituted(root, tuple(replacements), tuple(replacements.values()))


@lru_cache(maxsize=256)
def _substituted(root: Expr, old: tuple[Expr, ...], new: tuple[Expr, ...]) -> Expr:
    done = dict(zip(old, new, strict=True))
    for node in nodes_in_order([root], done.__contains__):
        if node not in done:
            args = tuple(done[arg] for arg in node.args)
            is_same = all(map(operator.is_, args, node.args))
            done[node] = node if is_same else apply(node.op, *args, value=node.value)
    return done[root]


def _compute(op: str, args: list[Any], value: Any) -> Any:
    if op == "call":
        return value(*args)
    return OPERATIONS[op](*args) if value is None else OPERATIONS[op](*args, value)


def evaluate(root: Expr, leaf: Callable[[Expr], Any]) -> Any:
    """Compute an expression with NumPy. `leaf` gives the value of each leaf but the constants."""
    if not root.args:
        return np.float64(root.value) if root.op == "constant" else leaf(root)
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in _steps(root):
            args = [values[arg] for arg in node.args]
            values[node] = _compute(node.op, args, node.value) if args else evaluate(node, leaf)
    return values[root]


@lru_cache(maxsize=256)
def _steps(root: Expr) -> list[Expr]:
    return nodes_in_order([root])


def _primitive(op: str) -> Callable[..., Expr]:
    return lambda *args: apply(op, *args)


def _minimum(a: Value, b: Value) -> Expr:
    return select(apply("less", b, a), b, a)


def _maximum(a: Value, b: Value) -> Expr:
    return select(apply("less", a, b), b, a)


def softplus(x: Value) -> Expr:
    """log(1 + exp(x)), which does not overflow."""
    x = constant(x)
    positive = x > 0
    return select(positive, x, 0) + log(1 + exp(select(positive, -x, x)))


# NumPy's and SciPy's elementwise functions, by their own names.
TRACED: dict[str, Callable[..., Expr]] = {
    **{op: _primitive(op) for op in ("add", "sqrt", "exp", "log", "expm1", "log1p", "floor", "equal")},
    **{op: _primitive(op) for op in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "less", "less_equal")},
    **{"arc" + name: _primitive("a" + name) for name in ("sin", "cos", "tan")},
    "subtract": _primitive("sub"),
    "multiply": _primitive("mul"),
    "divide": _primitive("div"),
    "power": _primitive("pow"),
    "negative": _primitive("neg"),
    "absolute": _primitive("abs"),
    "where": select,
    "gammaln": _primitive("lgamma"),
    "psi": _primitive("digamma"),
    "ndtri": _primitive("qnorm"),
    "log_ndtr": _primitive("log_pnorm"),
    "ndtr": lambda x: exp(apply("log_pnorm", x)),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "square": lambda x: apply("mul", x, x),
    "log2": lambda x: log(x) * (1 / math.log(2)),
    "log10": lambda x: log(x) * (1 / math.log(10)),
    "ceil": lambda x: -apply("floor", apply("neg", x)),
    "sign": lambda x: apply("less", 0, x) - apply("less", x, 0),
    "minimum": _minimum,
    "maximum": _maximum,
    "clip": lambda x, low, high: _minimum(_maximum(x, low), high),
    "logaddexp": lambda a, b: a + softplus(b - a),
    "expit": lambda x: 1 / (1 + exp(-x)),
    "logit": lambda p: log(p / (1 - p)),
    "exprel": lambda x: apply("exprel", x, exp(x), value=0),
}
