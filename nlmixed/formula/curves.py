"""R's self-starting curves. Each rule reads a few candidate starts off the pooled data."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.formula.expression import Expr, apply, exp, select

Array = NDArray[np.float64]
Guesses = list[tuple[float, ...]]

# A guess is only where a search begins, so these need no precision.
_TIME_CONSTANTS = (1.0, 4.0, 16.0)  # of an exponential, over the range of the data
_SIGMOID_SCALES = 8  # over that range: a logistic curve goes from 2% to 98% in so many
_SIGMOID_PLATEAU = 1.1  # over the highest responses
_HYPERBOLA_PLATEAU = 1.2  # a hyperbola nears its own more slowly
_WEIBULL_POWERS = (1.0, 2.5, 6.0)  # from an exponential to nearly a step


class Convention(NamedTuple):
    """Of two solutions that give one curve, the usual one makes an expression in the parameters `positive`."""

    positive: Expr
    otherwise: str  # what holds at the other one


def fast_absorption(absorption: Expr, elimination: Expr) -> Convention:
    return Convention(absorption - elimination, "absorption is slower than elimination (flip-flop)")


class Curve(NamedTuple):
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    build: Callable[..., Expr]
    rule: Callable[..., Guesses]  # (response, *inputs) -> candidate parameter values
    convention: Callable[..., Convention] | None = None  # from the parameters


def exprel(x: Expr) -> Expr:
    """(exp(x) - 1) / x, smooth through 0."""
    return apply("exprel", x, exp(x), value=0)


def decay_difference(first: Expr, second: Expr, t: Expr) -> Expr:
    """(exp(-first t) - exp(-second t)) / (second - first), right at equal rates and at large t."""
    in_order = first < second
    slow = select(in_order, first, second)
    gap = select(in_order, first - second, second - first)
    return t * exp(-slow * t) * exprel(gap * t)


class _Outline:
    """Landmarks of a scatter plot."""

    def __init__(self, y: Array, x: Array) -> None:
        order = np.argsort(x, kind="stable")
        x = x[order]
        y = y[order]
        edge = max(1, len(x) // 10)  # a landmark is the mean of a tenth of the points
        self.first_x = x[0]
        self.width = (x[-1] - x[0]) or 1.0
        self.first_y = y[:edge].mean()
        self.last_y = y[-edge:].mean()
        peak = np.argsort(np.abs(y))[-edge:]
        self.peak_x = x[peak].mean()
        self.peak_y = y[peak].mean()
        self.quartiles = x[[len(x) // 4, len(x) // 2, 3 * len(x) // 4]]
        self.rates = np.array(_TIME_CONSTANTS) / self.width


def _asymp(y: Array, x: Array) -> Guesses:
    seen = _Outline(y, x)
    return [(seen.last_y, seen.first_y, np.log(rate)) for rate in seen.rates]


def _asymp_off(y: Array, x: Array) -> Guesses:
    seen = _Outline(y, x)
    reached = np.clip(seen.first_y / seen.last_y, -5, 0.9)  # 1 - exp(-rate (first_x - c0))
    return [(seen.last_y, np.log(rate), seen.first_x + np.log1p(-reached) / rate) for rate in seen.rates]


def _asymp_orig(y: Array, x: Array) -> Guesses:
    seen = _Outline(y, x)
    return [(seen.last_y, np.log(rate)) for rate in seen.rates]


def _biexp(y: Array, x: Array) -> Guesses:
    """A fast phase that holds most of the first response, and one that is twelve times slower."""
    seen = _Outline(y, x)
    return [(seen.first_y, np.log(6 * rate), seen.first_y / 4, np.log(rate / 2)) for rate in seen.rates]


def _fol(y: Array, dose: Array, t: Array) -> Guesses:
    """Absorption is taken as the faster rate; the peak time and height then set ka and Cl."""
    seen = _Outline(y / np.where(dose > 0, dose, np.inf), t)
    peak_time = max(seen.peak_x, seen.width / 100)
    guesses: Guesses = []
    for ratio in (3.0, 10.0, 50.0):  # ka / ke
        ke = np.log(ratio) / ((ratio - 1) * peak_time)
        guesses.append((np.log(ke), np.log(ratio * ke), np.log(ke / abs(seen.peak_y)) - ke * peak_time))
    return guesses


def _fpl(y: Array, x: Array) -> Guesses:
    seen = _Outline(y, x)
    return [(seen.first_y, seen.last_y, middle, seen.width / _SIGMOID_SCALES) for middle in seen.quartiles]


def _rise(seen: _Outline) -> float:
    """The scale of a sigmoid from 0: negative if it falls towards 0."""
    return float(seen.width / _SIGMOID_SCALES * (1 if abs(seen.last_y) >= abs(seen.first_y) else -1))


def _gompertz(y: Array, x: Array) -> Guesses:
    seen = _Outline(y, x)
    scale = 2 * _rise(seen)
    return [(_SIGMOID_PLATEAU * seen.peak_y, np.exp(middle / scale), np.exp(-1 / scale)) for middle in seen.quartiles]


def _logis(y: Array, x: Array) -> Guesses:
    seen = _Outline(y, x)
    return [(_SIGMOID_PLATEAU * seen.peak_y, middle, _rise(seen)) for middle in seen.quartiles]


def _micmen(y: Array, x: Array) -> Guesses:
    seen = _Outline(y, x)
    return [(_HYPERBOLA_PLATEAU * seen.peak_y, 1 / rate) for rate in seen.rates]


def _weibull(y: Array, x: Array) -> Guesses:
    seen = _Outline(y, x)
    middle = np.log(seen.first_x + seen.width / 2)
    return [(seen.last_y, seen.last_y - seen.first_y, -power * middle, power) for power in _WEIBULL_POWERS]


def _first_order(dose: Expr, t: Expr, lke: Expr, lka: Expr, lcl: Expr) -> Expr:
    return exp(lke + lka - lcl) * dose * decay_difference(exp(lke), exp(lka), t)


_X = ("input",)
CURVES: dict[str, Curve] = {
    "SSasymp": Curve(_X, ("Asym", "R0", "lrc"), lambda x, a, r, k: a + (r - a) * exp(-exp(k) * x), _asymp),
    "SSasympOff": Curve(_X, ("Asym", "lrc", "c0"), lambda x, a, k, c: a * (1 - exp(-exp(k) * (x - c))), _asymp_off),
    "SSasympOrig": Curve(_X, ("Asym", "lrc"), lambda x, a, k: a * (1 - exp(-exp(k) * x)), _asymp_orig),
    "SSbiexp": Curve(
        _X,
        ("A1", "lrc1", "A2", "lrc2"),
        lambda x, a1, k1, a2, k2: a1 * exp(-exp(k1) * x) + a2 * exp(-exp(k2) * x),
        _biexp,
        lambda a1, k1, a2, k2: Convention(k1 - k2, "the first exponential is slower than the second"),
    ),
    "SSfol": Curve(
        ("Dose", "input"), ("lKe", "lKa", "lCl"), _first_order, _fol, lambda ke, ka, cl: fast_absorption(ka, ke)
    ),
    "SSfpl": Curve(_X, ("A", "B", "xmid", "scal"), lambda x, a, b, m, s: a + (b - a) / (1 + exp((m - x) / s)), _fpl),
    "SSgompertz": Curve(("x",), ("Asym", "b2", "b3"), lambda x, a, b, c: a * exp(-b * c**x), _gompertz),
    "SSlogis": Curve(_X, ("Asym", "xmid", "scal"), lambda x, a, m, s: a / (1 + exp((m - x) / s)), _logis),
    "SSmicmen": Curve(_X, ("Vm", "K"), lambda x, v, k: v * x / (k + x), _micmen),
    "SSweibull": Curve(
        ("x",), ("Asym", "Drop", "lrc", "pwr"), lambda x, a, d, k, p: a - d * exp(-exp(k) * x**p), _weibull
    ),
}
