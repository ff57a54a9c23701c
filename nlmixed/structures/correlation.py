"""Correlation of the errors within a group, as a function of how far apart two rows are."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed.errors import ModelError, require_choice
from nlmixed.structures.covariance import lower_triangle
from nlmixed.structures.parameter import Parameter, check_protocol
from nlmixed.structures.text import Structure

Array = NDArray[np.float64]


class Spacing(NamedTuple):
    """What the data look like to a correlation structure."""

    typical: float  # the distance from a row to the next
    largest: float  # about the largest distance within a group
    most_rows: int  # in one group
    positions: Array  # the distinct times, where they must be whole numbers


@dataclass(frozen=True)
class Correlation(Structure):
    """Base of the correlation structures. A subclass gives `parameters` and `correlation`.

    Parameters
    ----------
    value : float or list of float, optional
        The parameters to start from, with the nugget last.
    form : str, optional
        ``"~ time | group"``. The default time is the model's `time`, or else the order of the
        rows; the default group is the innermost one.
    fixed : bool
        Hold the parameters at `value`.
    nugget : bool
        Add measurement error: the correlation of two different rows is multiplied by 1 - nugget.
    """

    value: Any = None
    form: Any = None
    fixed: bool = False
    nugget: bool = False

    parameters: ClassVar[Sequence[Parameter]] = ()
    _is_markov: ClassVar[bool] = False  # rho(a + b) = rho(a) rho(b)
    _is_discrete: ClassVar[bool] = False  # times are whole numbers
    _is_spatial: ClassVar[bool] = False  # any number of coordinates
    _uses_time: ClassVar[bool] = True
    _is_rescaled: ClassVar[bool] = False  # works in units of the typical spacing; see _change_unit

    def correlation(self, distance: Array, *values: float) -> Array:
        """The correlation of two different rows at each distance, given the parameters in order.

        Parameters
        ----------
        distance : ndarray
            Between pairs of rows.
        *values : float
            One for each of `parameters`, in order.
        """
        raise ModelError(f"{type(self).__name__} must define correlation(self, distance, ...).")

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        check_protocol(self.correlation, self.parameters, self._name())
        return self.parameters

    def _other_starts(self, spacing: Spacing) -> Sequence[float]:
        """More values to try for the first parameter."""
        return ()

    def _separation(self, first: Array, second: Array, spacing: Spacing) -> Array:
        """The `distance` between rows with these coordinates."""
        return np.sqrt(np.square(first - second).sum(axis=1))

    def _change_unit(self, values: Sequence[float], factor: float) -> Sequence[float]:
        """The parameters that give the same correlations once distances are multiplied by `factor`."""
        return values

    def _canonical(self, values: Sequence[float]) -> Sequence[float]:
        """The conventional one among parameter values that give the same correlations."""
        return values


@dataclass(frozen=True)
class CorCompSymm(Correlation):
    """One correlation between any two rows of a group."""

    _uses_time = False

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        return [Parameter("rho", 0.1, -1 / max(spacing.most_rows - 1, 1), 1)]

    def correlation(self, distance: Array, *values: float) -> Array:
        return np.full(len(distance), values[0])


@dataclass(frozen=True)
class CorSymm(Correlation):
    """A correlation for each pair of occasions."""

    _is_discrete = True

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        times = spacing.positions
        pairs = zip(*np.triu_indices(min(len(times), 100), 1), strict=True)
        return [Parameter(f"rho[{times[i]:g}, {times[j]:g}]", 0.1, -1, 1) for i, j in pairs]

    def _separation(self, first: Array, second: Array, spacing: Spacing) -> Array:
        """The number of the pair, in nlme's order: (1, 2), (1, 3), ..., (2, 3), ..."""
        n = len(spacing.positions)
        number = np.full((n, n), -1.0)
        number[np.triu_indices(n, 1)] = np.arange(len(lower_triangle(n, -1)[0]))
        i, j = np.searchsorted(spacing.positions, [first[:, 0], second[:, 0]])
        return number[np.minimum(i, j), np.maximum(i, j)] + 1

    def correlation(self, distance: Array, *values: float) -> Array:
        return np.array(values)[distance.astype(int) - 1]


@dataclass(frozen=True)
class CorAR1(Correlation):
    """phi^lag over whole-number times, which may have gaps."""

    parameters = (Parameter("phi", 0.2, -1, 1),)
    _is_markov = _is_discrete = True

    def correlation(self, distance: Array, *values: float) -> Array:
        return values[0] ** distance


@dataclass(frozen=True)
class CorCAR1(Correlation):
    """phi^distance in continuous time. This is ``"AR1"``."""

    parameters = (Parameter("phi", 0.3, 0, 1),)
    _is_markov = _is_rescaled = True

    def correlation(self, distance: Array, *values: float) -> Array:
        return np.exp(np.log(values[0]) * distance)

    def _change_unit(self, values: Sequence[float], factor: float) -> Sequence[float]:
        return [values[0] ** (1 / factor)]


@dataclass(frozen=True)
class CorDEC(Correlation):
    """The damped exponential phi^(distance^damping), with the damping in [0, 2]. This is ``"DEC"``."""

    parameters = (Parameter("phi", 0.3, 0, 1), Parameter("damping", 0.9, 0, 2, "closed"))
    _is_rescaled = True

    def correlation(self, distance: Array, *values: float) -> Array:
        return np.exp(np.log(values[0]) * distance ** values[1])

    def _change_unit(self, values: Sequence[float], factor: float) -> Sequence[float]:
        return [values[0] ** (factor ** -values[1]), values[1]]


@dataclass(frozen=True, init=False)
class CorARMA(Correlation):
    """A stationary ARMA(p, q) process over whole-number times. `value` has the AR part first."""

    p: int = 0
    q: int = 0
    _is_discrete = True

    def __init__(
        self, value: Any = None, form: Any = None, p: int = 0, q: int = 0, fixed: bool = False, nugget: bool = False
    ) -> None:
        if not all(isinstance(n, int | float | np.integer) and n in range(51) for n in (p, q)) or p + q == 0:
            raise ModelError("corARMA needs whole numbers p and q up to 50, not both 0, as in corARMA(p = 1, q = 1).")
        self.__dict__.update(value=value, form=form, p=int(p), q=int(q), fixed=fixed, nugget=nugget)

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        ar = [Parameter(f"phi{k + 1}", 0.2 * (k == 0), unit=0.3) for k in range(self.p)]
        return ar + [Parameter(f"theta{k + 1}", 0.05 * (k == 0), unit=0.3) for k in range(self.q)]

    def _bounds(self) -> list[int]:
        """Coefficient k of n is a sum of C(n, k) products of roots, which lie within the unit circle."""
        return [math.comb(n, k + 1) for n in (self.p, self.q) for k in range(n)]

    def correlation(self, distance: Array, *values: float) -> Array:
        ar, ma = np.array([1, *(-v for v in values[: self.p])]), np.array([1, *values[self.p :]])
        if not _is_stationary(ar):
            return np.full(len(distance), np.nan)
        # With y = sum of psi_j e_(t-j):  sum_j ar_j gamma(k - j) = sum_j ma_(k+j) psi_j  for each lag k.
        n = max(self.p, self.q) + 1
        psi = ma.astype(float)
        for j in range(1, len(psi)):
            psi[j] -= ar[1 : j + 1] @ psi[j - 1 :: -1][: self.p]
        system = np.zeros((n, n))
        for j, weight in enumerate(ar):
            system[np.arange(n), np.abs(np.arange(n) - j)] += weight
        gamma = np.linalg.solve(system, [ma[k:] @ psi[: len(ma[k:])] for k in range(n)])
        lags = distance.astype(int)
        return _continued(gamma / gamma[0], values[: self.p], lags.max(initial=0) + 1)[lags]

    def _canonical(self, values: Sequence[float]) -> Sequence[float]:
        """Reflecting a root of the MA polynomial in the unit circle changes no correlation."""
        roots = np.roots([1, *values[self.p :]])
        outside = np.abs(roots) > 1
        if not outside.any():
            return values
        roots[outside] = 1 / np.conj(roots[outside])
        return [*values[: self.p], *np.poly(roots).real[1:]]


def _continued(first: Array, ar: Sequence[float], length: int) -> Array:
    """At least `length` terms of a series that goes on by the AR recursion. Each round doubles the new ones."""
    ar = ar or [0.0]
    windows, step = first[-len(ar) :, None], np.eye(len(ar), k=1)  # `step` moves a window on by one term
    step[-1] = ar[::-1]
    while len(first) - 1 + windows.shape[1] < length:
        windows, step = np.hstack([windows, step @ windows]), step @ step
    return np.concatenate([first[:-1], windows[-1]])


def _is_stationary(polynomial: Array) -> bool:
    """Whether each partial autocorrelation, found by running Levinson's recursion backwards, is in (-1, 1)."""
    while len(polynomial) > 1:
        partial = polynomial[-1]
        if not abs(partial) < 1:
            return False
        polynomial = (polynomial - partial * polynomial[::-1])[:-1] / (1 - partial**2)
    return True


@dataclass(frozen=True, init=False)
class _Spatial(Correlation):
    """A function of distance / range. `metric` is "euclidean", "maximum" or "manhattan"."""

    metric: str = "euclidean"
    _is_spatial = _is_rescaled = True
    _start: ClassVar[float] = 1.2  # of the range, in typical spacings

    def __init__(
        self, value: Any = None, form: Any = None, nugget: bool = False, metric: str = "euclidean", fixed: bool = False
    ) -> None:
        metric = _completed("metric", metric, NORMS)
        self.__dict__.update(value=value, form=form, nugget=nugget, metric=metric, fixed=fixed)

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        return [Parameter("range", self._start, 0)]

    def _other_starts(self, spacing: Spacing) -> Sequence[float]:
        return np.geomspace(0.6, max(spacing.largest / spacing.typical, 3), 7).tolist()

    def _separation(self, first: Array, second: Array, spacing: Spacing) -> Array:
        return np.linalg.norm(first - second, NORMS[self.metric], axis=1)

    def _change_unit(self, values: Sequence[float], factor: float) -> Sequence[float]:
        return [values[0] * factor]

    def correlation(self, distance: Array, *values: float) -> Array:
        return self._shape(distance / values[0])

    def _shape(self, r: Array) -> Array:
        raise NotImplementedError


NORMS = {"euclidean": 2, "maximum": math.inf, "manhattan": 1}


class CorExp(_Spatial):
    """exp(-r), with r = distance / range."""

    _is_markov = True

    def _shape(self, r: Array) -> Array:
        return np.exp(-r)


class CorGaus(_Spatial):
    """exp(-r^2), with r = distance / range."""

    def _shape(self, r: Array) -> Array:
        return np.exp(-r * r)


class CorLin(_Spatial):
    """1 - r up to r = 1, with r = distance / range."""

    _start = 2.5

    def _shape(self, r: Array) -> Array:
        return np.maximum(1 - r, 0)


class CorRatio(_Spatial):
    """1 / (1 + r^2), with r = distance / range."""

    def _shape(self, r: Array) -> Array:
        return 1 / (1 + r * r)


class CorSpher(_Spatial):
    """1 - 1.5 r + 0.5 r^3 up to r = 1, with r = distance / range."""

    _start = 2.5

    def _shape(self, r: Array) -> Array:
        r = np.minimum(r, 1)
        return 1 - r * (1.5 - 0.5 * r * r)


def _completed(option: str, value: Any, choices: Collection[str]) -> str:
    """The choice that a value abbreviates, as R allows."""
    matches = [choice for choice in choices if isinstance(value, str) and choice.startswith(value)]
    value = matches[0] if len(matches) == 1 else value
    require_choice(option, value, choices)
    return str(value)


def _spatial(
    value: Any = None,
    form: Any = None,
    nugget: bool = False,
    type: str = "spherical",
    metric: str = "euclidean",
    fixed: bool = False,
) -> Correlation:
    types = {"spherical": CorSpher, "exponential": CorExp, "gaussian": CorGaus, "linear": CorLin, "rational": CorRatio}
    return types[_completed("type", type, types)](value, form, nugget, metric, fixed)


_ALL = (CorCompSymm, CorSymm, CorAR1, CorCAR1, CorDEC, CorARMA, CorExp, CorGaus, CorLin, CorRatio, CorSpher)
CORRELATIONS: dict[str, Callable[..., Correlation]] = {
    **{cls._name(): cls for cls in _ALL},
    "corSpatial": _spatial,
    "corNatural": CorSymm,
    "AR1": CorCAR1,
    "DEC": CorDEC,
    "CS": CorCompSymm,
}
