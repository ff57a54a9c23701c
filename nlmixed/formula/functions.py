"""The operators and elementary functions that a formula may use."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from nlmixed.formula.expression import ONE, TRACED, ZERO, Expr, apply, exp, log, select


class Function(NamedTuple):
    arguments: tuple[str, ...]
    required: int
    build: Callable[..., Expr]  # takes the arguments by name


def _floor_divide(a: Expr, b: Expr) -> Expr:
    return apply("floor", a / b)


OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "%/%": _floor_divide,
    "%%": lambda a, b: a - b * _floor_divide(a, b),
    **dict.fromkeys(("&", "&&"), lambda a, b: select(a, b != 0, 0)),
    **dict.fromkeys(("|", "||"), lambda a, b: select(a, 1, b != 0)),
}


def _round(x: Expr, digits: Expr = ZERO) -> Expr:
    """The nearer neighbour in floating point, as in R 4, where 0.15 rounds to 0.1. A tie goes to the even one."""
    scale = 10**digits
    whole = apply("floor", x * scale)
    down = whole / scale
    up = TRACED["ceil"](x * scale) / scale
    even = select(2 * apply("floor", whole / 2) == whole, down, up)
    return select(x - down == up - x, even, select(x - down < up - x, down, up))


def _round_scaled(x: Expr, digits: Expr = ZERO) -> Expr:
    """Halves of x * 10^digits go to the even neighbour."""
    scaled = x * 10**digits
    up = apply("floor", scaled + 0.5)
    return select(up - scaled == 0.5, 2 * apply("floor", up / 2), up) / 10**digits


def _dnorm(x: Expr, mean: Expr = ZERO, sd: Expr = ONE, **flags: Expr) -> Expr:
    exponent = -0.5 * ((x - mean) / sd) ** 2
    divisor = sd * math.sqrt(2 * math.pi)
    return select(flags.get("log", ZERO), exponent - log(divisor), exp(exponent) / divisor)


def _unary(build: Callable[..., Expr]) -> Function:
    return Function(("x",), 1, lambda x: build(x))


def _located(name: str, build: Callable[[Expr, Expr, Expr], Expr], centre: str, spread: str) -> Function:
    """A distribution's function, with R's names for its optional location and scale."""
    return Function((name, centre, spread), 1, lambda **a: build(a[name], a.get(centre, ZERO), a.get(spread, ONE)))


_SAME_NAME = "exp expm1 log1p log2 log10 sqrt sin cos tan sinh cosh tanh floor ceil sign square expit logit exprel"
_OTHER_NAME = {
    "abs": "absolute",
    "ceiling": "ceil",
    "lgamma": "gammaln",
    "digamma": "psi",
    **{prefix + name: "arc" + name for prefix in ("a", "arc") for name in ("sin", "cos", "tan")},
}

FUNCTIONS: dict[str, Function] = {
    **{name: _unary(TRACED[name]) for name in _SAME_NAME.split()},
    **{name: _unary(TRACED[other]) for name, other in _OTHER_NAME.items()},
    **{name: _unary(lambda x: x) for name in ("I", "as.numeric", "as.double")},
    **{name: _unary(lambda x: TRACED["sign"](x) * apply("floor", abs(x))) for name in ("trunc", "as.integer")},
    "gamma": _unary(lambda x: select(x > 0, exp(apply("lgamma", x)), math.nan)),
    "log": Function(("x", "base"), 1, lambda x, base=None: log(x) if base is None else log(x) / log(base)),
    "round": Function(("x", "digits"), 1, _round),
    "power": Function(("x", "y"), 2, lambda x, y: x**y),
    "ifelse": Function(("test", "yes", "no"), 3, lambda test, yes, no: select(test, yes, no)),
    "where": Function(("test", "yes", "no"), 3, lambda test, yes, no: select(test, yes, no)),
    "dnorm": Function(("x", "mean", "sd", "log"), 1, _dnorm),
    "pnorm": _located("q", lambda q, m, s: TRACED["ndtr"]((q - m) / s), "mean", "sd"),
    "qnorm": _located("p", lambda p, m, s: m + s * apply("qnorm", p), "mean", "sd"),
    "plogis": _located("q", lambda q, m, s: TRACED["expit"]((q - m) / s), "location", "scale"),
    "qlogis": _located("p", lambda p, m, s: m + s * TRACED["logit"](p), "location", "scale"),
}

FUNCTIONS_OF_VERSION_1 = FUNCTIONS | {"round": Function(("x", "digits"), 1, _round_scaled)}

# These take any number of arguments.
FOLDS: dict[str, Callable[..., Expr]] = {
    **dict.fromkeys(("pmin", "minimum"), lambda *args: reduce(TRACED["minimum"], args)),
    **dict.fromkeys(("pmax", "maximum"), lambda *args: reduce(TRACED["maximum"], args)),
}
