"""Symbolic derivatives, in reverse mode so that all inputs share the work."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from nlmixed.formula.differences import Difference
from nlmixed.formula.expression import (
    ONE,
    ZERO,
    Expr,
    Value,
    apply,
    constant,
    exp,
    log,
    nodes_in_order,
    select,
)
from nlmixed.formula.gamma import trigamma
from nlmixed.formula.operations import ROW_TO_ROW


def times(a: Value, b: Value) -> Expr:
    """A product of the chain rule. A zero factor wins, which settles 0 * log(0) and unused branches."""
    a = constant(a)
    b = constant(b)
    if a.op == "neg":
        return -times(a.args[0], b)
    return -times(a, b.args[0]) if b.op == "neg" else apply("zmul", a, b)


def _log_dnorm(x: Expr) -> Expr:
    return -0.5 * x * x - 0.5 * math.log(2 * math.pi)


# dy/dx for y = op(x)
_SLOPES: dict[str, Callable[[Expr, Expr], Value]] = {
    "neg": lambda x, y: -1,
    "abs": lambda x, y: (x > 0) - (x < 0),
    "sqrt": lambda x, y: 0.5 / y,
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "expm1": lambda x, y: exp(x),
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "asin": lambda x, y: (1 - x * x) ** -0.5,
    "acos": lambda x, y: -((1 - x * x) ** -0.5),
    "atan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "lgamma": lambda x, y: apply("digamma", x),
    "digamma": lambda x, y: trigamma(x),
    "log_pnorm": lambda x, y: exp(_log_dnorm(x) - y),
    "qnorm": lambda x, y: exp(-_log_dnorm(y)),
}


def _pass_back(node: Expr, k: int, adjoint: Expr) -> Expr:
    """adjoint * d node / d (argument k)."""
    op = node.op
    args = node.args
    if op in ("add", "sub"):
        return -adjoint if op == "sub" and k else adjoint
    if op in ("mul", "zmul"):
        return times(adjoint, args[1 - k])
    if op == "div":
        over = times(adjoint, 1 / args[1])
        return -times(over, node) if k else over
    if op == "pow":
        base, power = args
        return times(adjoint, times(node, log(base)) if k else times(power, base ** (power - 1)))
    if op == "select":
        return (ZERO, select(args[0], adjoint, 0), select(args[0], 0, adjoint))[k]
    if op in ("exprel", "stirling"):  # exprel's second argument only hands over exp(x)
        return ZERO if k else times(adjoint, apply(op, *args, value=node.value + 1))
    if op == "call":
        return times(adjoint, apply(op, *args, value=Difference.of(node.value, k)))
    return times(adjoint, _SLOPES[op](args[0], node)) if op in _SLOPES else ZERO


def gradient(root: Expr, inputs: Sequence[Expr]) -> tuple[Expr, ...]:
    """The derivative of `root`, row by row, with respect to each of the leaves `inputs`."""
    return _gradient(root, tuple(inputs))


@lru_cache(maxsize=512)
def _gradient(root: Expr, inputs: tuple[Expr, ...]) -> tuple[Expr, ...]:
    order = nodes_in_order([root], lambda node: node.is_data or node.op in ROW_TO_ROW)
    recurrences = {n: _recurrence(n, inputs) for n in order if n.op in ROW_TO_ROW and not n.is_data}
    active = {*inputs, *recurrences}
    for node in order:
        if not active.isdisjoint(node.args):
            active.add(node)
    adjoints = {root: ONE}
    for node in reversed(order):
        if node in adjoints and node not in recurrences:
            for k, arg in enumerate(node.args):
                if arg in active:
                    adjoints[arg] = adjoints.get(arg, ZERO) + _pass_back(node, k, adjoints[node])
    result = [adjoints.get(leaf, ZERO) for leaf in inputs]
    for node, slopes in recurrences.items():
        weight = adjoints.get(node, ZERO)
        result = [so_far + times(weight, slope) for so_far, slope in zip(result, slopes, strict=True)]
    return tuple(result)


def _recurrence(node: Expr, inputs: tuple[Expr, ...]) -> list[Expr]:
    """Forward mode across rows: x = a lag(x) + b has the derivative x' = a lag(x') + a' lag(x) + b'."""
    if node.op == "state":
        return [_sensitivity(node, leaf) for leaf in inputs]
    a, b = node.args
    if node.op == "lag":
        return [apply("lag", slope, b) for slope in _gradient(a, inputs)]
    before = apply("lag", node, ONE)
    pairs = zip(_gradient(a, inputs), _gradient(b, inputs), strict=True)
    return [apply("scan", a, times(da, before) + db) for da, db in pairs]


class Direction(NamedTuple):
    """In which a solution is differentiated. Leaves that move its inputs alike share one, as in beta + b."""

    number: int
    leaf: Expr
    states: frozenset[int]  # that it changes


@lru_cache(maxsize=64)
def directions(inputs: Expr) -> dict[Expr, Direction]:
    """For each leaf of an "inputs" node that is not data."""
    moving = tuple(node for node in nodes_in_order([inputs]) if not node.args and not node.is_data)
    distinct: dict[tuple[Expr, ...], Direction] = {}
    found = {}
    for leaf, slopes in zip(moving, zip(*(_gradient(arg, moving) for arg in inputs.args), strict=True), strict=True):
        found[leaf] = distinct.setdefault(slopes, Direction(len(distinct), leaf, inputs.value.reach(slopes)))
    return found


def _sensitivity(state: Expr, leaf: Expr) -> Expr:
    inputs, *along = state.args
    known = directions(inputs)
    if leaf not in known or state.value not in known[leaf].states:
        return ZERO
    along = sorted([*along, known[leaf].leaf], key=lambda other: known[other].number)
    return apply("state", inputs, *along, value=state.value)
