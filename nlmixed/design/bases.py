"""Transforms that learn from the data: poly, bs, ns, scale and center. Each gives R's columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed.errors import DataError, ModelError
from nlmixed.formula.expression import Expr, apply, parameter
from nlmixed.formula.splines import Pieces
from nlmixed.formula.syntax import Syntax
from nlmixed.structures.text import literal, numbers

Array = NDArray[np.float64]

_ROUNDING = 1e-14  # relative: the spread that rounding the mean leaves in a constant column
_NO_WEIGHT = 1e-13  # of a polynomial's term over its piece, where a basis function is about 1: the rounding of 0
_HIGHEST_POLY = 30  # degrees: far above any in use, so that a slip is refused before it takes the memory
_HIGHEST_SPLINE = 10


def _whole(value: Any, what: str, least: int, most: int = 200) -> int:
    number, *others = numbers(value, what)
    if others:
        raise ModelError(f"{what} must be one number, not several.")
    if number % 1 or not least <= number <= most:
        raise ModelError(f"{what} must be a whole number from {least} to {most}, not {number:g}.")
    return int(number)


def _flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{what} must be TRUE or FALSE, not {value}.")
    return bool(value)


def poly(x: Expr, values: Array, degree: Any = 1, raw: Any = False) -> list[Expr]:
    """Orthonormal polynomials, by their three-term recurrence."""
    degree = _whole(degree, "The degree of poly", 1, _HIGHEST_POLY)
    if _flag(raw, "The `raw` of poly"):
        return [x**k for k in range(1, degree + 1)]
    if len(np.unique(values)) <= degree:
        raise DataError(f"poly of degree {degree} needs more than {degree} distinct values. Lower the degree.")
    before = np.zeros(len(values))
    current = np.full(len(values), len(values) ** -0.5)
    columns: list[Any] = [0.0, current[0]]
    norm = 0.0
    for _ in range(degree):
        centre = values @ current**2
        following = (values - centre) * current - norm * before
        expression = (x - centre) * columns[-1] - norm * columns[-2]
        norm = float(np.linalg.norm(following))
        before = current
        current = following / norm
        columns.append(expression / norm)
    return columns[2:]


@dataclass(frozen=True)
class _Spline:
    """One combination of B-splines. A natural one goes on as a straight line past the boundary."""

    knots: tuple[float, ...]
    weights: tuple[float, ...]
    degree: int
    is_natural: bool

    def __call__(self, x: Array) -> Array:
        from scipy.interpolate import BSpline

        spline = BSpline(self.knots, self.weights, self.degree)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return spline(inside) + (x - inside) * spline(inside, 1) if self.is_natural else spline(x)


def _knots(values: Array, degree: int, n_inner: int | None, knots: Any, boundary: Any) -> tuple[float, ...]:
    ends = sorted(numbers(boundary, "Boundary.knots")) if boundary is not None else [values.min(), values.max()]
    if knots is not None:
        inner = sorted(numbers(knots, "knots"))
        _whole(len(inner), "The number of knots", 1)
        if n_inner not in (None, len(inner)):
            raise ModelError("A spline's df and knots disagree. Give one of them.")
    else:
        within = values[(values >= ends[0]) & (values <= ends[-1])]
        inner = np.quantile(within, np.linspace(0, 1, (n_inner or 0) + 2)[1:-1]).tolist() if len(within) else []
    if len(ends) != 2 or not ends[0] < min(inner, default=ends[1]) or not max(inner, default=ends[0]) < ends[1]:
        raise DataError("A spline's knots must lie strictly inside its two boundary knots. Lower df, or give knots.")
    return (*[float(ends[0])] * (degree + 1), *inner, *[float(ends[1])] * (degree + 1))


def bs(
    x: Expr, values: Array, df: Any = None, knots: Any = None, degree: Any = 3, intercept: Any = False, ends: Any = None
) -> list[Expr]:
    degree = _whole(degree, "The degree of bs", 1, _HIGHEST_SPLINE)
    least = int(_flag(intercept, "The `intercept` of bs"))
    n_inner = None if df is None else _whole(df, "The df of bs", degree + least) - degree - least
    all_knots = _knots(values, degree, n_inner, knots, ends)
    weights = np.eye(len(all_knots) - degree - 1)[1 - least :]
    return [apply("call", x, value=_Spline(all_knots, tuple(row), degree, False)) for row in weights]


def ns(
    x: Expr, values: Array, df: Any = None, knots: Any = None, intercept: Any = False, ends: Any = None
) -> list[Expr]:
    from scipy.interpolate import BSpline

    least = int(_flag(intercept, "The `intercept` of ns"))
    n_inner = None if df is None else _whole(df, "The df of ns", 1 + least) - 1 - least
    all_knots = _knots(values, 3, n_inner, knots, ends)
    basis = np.eye(len(all_knots) - 4)[:, 1 - least :]
    curvature = BSpline(all_knots, basis, 3)([all_knots[0], all_knots[-1]], 2)
    straight = basis @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]  # no curvature at either end
    return [apply("call", x, value=_Spline(all_knots, tuple(row), 3, True)) for row in straight.T]


def scale(x: Expr, values: Array, center: Any = True, scale: Any = True) -> list[Expr]:
    shift = values.mean() if center is True else numbers(center, "center")[0]
    spread = np.sqrt(np.sum((values - shift) ** 2) / max(len(values) - 1, 1))
    if scale is True and not spread > _ROUNDING * abs(shift):
        raise DataError("scale needs a variable that takes more than one value. Drop the term.")
    return [(x - shift) / (spread if scale is True else numbers(scale, "scale")[0] or 1)]


# Each with its arguments after x, as R names them.
BASES: dict[str, tuple[Callable[..., list[Expr]], tuple[str, ...]]] = {
    "poly": (poly, ("degree", "raw")),
    "bs": (bs, ("df", "knots", "degree", "intercept", "Boundary.knots")),
    "ns": (ns, ("df", "knots", "intercept", "Boundary.knots")),
    "scale": (scale, ("center", "scale")),
    "standardize": (scale, ()),
    "center": (lambda x, values: scale(x, values, scale=False), ()),
}


def bound_arguments(call: Syntax, env: Mapping[str, Any]) -> tuple[Syntax, dict[str, Any]]:
    """The x of a call of one of the `BASES`, and the values of the others as its function takes them."""
    bound = call.bind(("x", *BASES[call.value][1]), 1)
    x = bound.pop("x")
    return x, {key.replace("Boundary.knots", "ends"): literal(arg, env) for key, arg in bound.items()}


def spline_pieces(call: Syntax, env: Mapping[str, Any], values: Array) -> Pieces:
    """The columns of ns(...) or bs(...) as polynomials. Knots that the call does not give come from the `values`."""
    from scipy.interpolate import BSpline

    x, settings = bound_arguments(call, env)
    has_knots = settings.get("ends") is not None and (settings.get("knots") is not None or settings.get("df") is None)
    if not has_knots and not (len(values) and values.min() < values.max()):
        raise call.error(
            f"The knots are placed among the values of {x} with each parameter at 0, and there it is constant or "
            "undefined. Give `knots` and `Boundary.knots`, or write a scale as exp(...)."
        )
    splines = [column.value for column in BASES[call.value][0](parameter("x"), values, **settings)]
    first = splines[0]
    basis = BSpline(first.knots, np.transpose([spline.weights for spline in splines]), first.degree)
    knots = np.unique(first.knots)
    powers = range(first.degree + 1)
    terms = np.stack([basis(knots, power) / math.factorial(power) for power in powers], axis=1)  # Taylor's, rightwards
    widths = np.diff(knots, append=2 * knots[-1] - knots[-2])
    terms[np.abs(terms) * (widths[:, None] ** powers)[..., None] < _NO_WEIGHT] = 0
    knots = knots.tolist()
    ends = knots[0], knots[-1]
    if not first.is_natural:
        return Pieces(knots[1:-1], knots[:-1], terms[:-1], ends)
    terms = np.concatenate([terms[:1], terms])
    terms[[0, -1], 2:] = 0
    return Pieces(knots, [knots[0], *knots], terms, ends)
