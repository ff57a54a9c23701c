"""The primitive operations of an expression, each with its meaning in NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

STIRLING_SHIFT = 8  # from there on, these terms of Stirling's series give 15 digits
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_EXPREL_RADIUS = 0.2  # within it the recurrence cancels, and the series takes its place
_EXPREL_TERMS = 12  # which reach the rounding there


def _zero_wins(a: Any, b: Any) -> Any:
    """a * b, but 0 when either is 0, even beside an infinity or a NaN."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _exprel(x: Any, exp_x: Any, order: int) -> Any:
    """E_n(x), the integral of s^n exp(s x) over [0, 1]. E_0 is (exp(x) - 1) / x and E_n' = E_n+1."""
    value = (exp_x - 1) / x
    for n in range(1, order + 1):
        value = (exp_x - n * value) / x
    series = sum(x**k / (math.factorial(k) * (order + k + 1)) for k in range(_EXPREL_TERMS))
    return np.where(np.abs(x) < _EXPREL_RADIUS, series, value)


def _stirling(x: Any, order: int) -> Any:
    """S(x) = lgamma(x) - (x + 7.5) log(x + 8) + x + 8 - log(2 pi) / 2, or its derivative of that order, from x = 0 up.

    It is the series of Stirling's formula at x + 8, less log(x (x + 1) ... (x + 7)).
    """
    x = np.where(x >= 0, x, np.nan)
    factors = [x + k for k in range(STIRLING_SHIFT)]
    shifted = x + STIRLING_SHIFT
    series = sum(
        term * special.poch(2 * k + 1, order) * shifted ** -(2.0 * k + 1 + order) for k, term in enumerate(_STIRLING)
    )
    if order == 0:
        return series - np.log(math.prod(factors))
    return (-1) ** order * (series + math.factorial(order - 1) * sum(factor**-order for factor in factors))


def _scan(factor: Any, term: Any) -> Any:
    """x_j = factor_j x_(j-1) + term_j down the rows. A factor of 0 starts afresh."""
    factor, out = np.broadcast_arrays(factor, term)
    out = out.astype(float)
    for j in np.flatnonzero(factor[1:]) + 1:
        out[j] += factor[j] * out[j - 1]
    return out


def _lag(x: Any, keep: Any) -> Any:
    """x of the row before where `keep` is not 0, else 0."""
    return np.where(keep != 0, np.roll(x, 1), 0.0)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "zmul": _zero_wins,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "floor": np.floor,
    "lgamma": special.gammaln,
    "digamma": special.digamma,
    "log_pnorm": special.log_ndtr,
    "qnorm": special.ndtri,
    "less": lambda a, b: np.less(a, b) * 1.0,
    "less_equal": lambda a, b: np.less_equal(a, b) * 1.0,
    "equal": lambda a, b: np.equal(a, b) * 1.0,
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
    "exprel": _exprel,
    "stirling": _stirling,
    "scan": _scan,
    "lag": _lag,
}

ROW_TO_ROW = ("scan", "lag", "state", "solve")  # these look at the rows before; see dynamics.py for the last two
