"""Correlation of the errors within a group, as a function of how far apart two rows are."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlmixed._kernels.correlation import Arma, Curve, Damped, Formula, Shape, Unstructured
from nlmixed.errors import ModelError, require_choice
from nlmixed.structures.parameter import Parameter, check_protocol
from nlmixed.structures.text import Structure

Array = NDArray[np.float64]

_MOST_OCCASIONS = 100  # whose pairs corSymm lists: enough to pass the limit on parameters, which then refuses the model

# Other starts for a range, in typical spacings: from one that hardly correlates neighbours to one that spans a group.
_SHORTEST_START = 0.6
_LEAST_LONGEST_START = 3
_N_STARTS = 7
_MILD = 0.1  # a correlation to start from, which is possible among any number of rows
_HIGHEST_ORDER = 50  # of either part of an ARMA process
_ARMA_UNIT = 0.3  # a moderate change in one of its coefficients
_FIRST_AR = 0.2  # the starts of the first lag's coefficients; the others start at 0
_FIRST_MA = 0.05


class Spacing(NamedTuple):
    """What the data look like to a correlation structure."""

    typical: float  # the distance from a row to the next
    largest: float  # about the largest distance within a group
    most_rows: int  # in one group
    positions: Array  # the distinct times, where they must be whole numbers
    labels: Sequence[str] = ()  # their names, if they number the levels of a factor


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
    _is_ordered: ClassVar[bool] = True  # the order of the times matters
    _is_free_form: ClassVar[bool] = False  # each parameter is a correlation, and a separation is its number from 1
    _is_stationary: ClassVar[bool] = True  # the correlation is a function of the distance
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
        if not self._is_built_in():
            check_protocol(self.correlation, self.parameters, self._name())
        return self.parameters

    def _takes_factor(self) -> bool:
        """Whether the levels of a visit factor can stand for its times."""
        return self._is_discrete or not self._uses_time

    def _formula(self, n_values: int) -> Formula:
        """The compiled `correlation` of a built-in structure."""
        raise ModelError(f"{type(self).__name__} must define correlation(self, distance, ...).")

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


class _BuiltIn(Correlation):
    """A structure whose formula is compiled."""

    _shape: ClassVar[Shape]  # of a formula with one parameter

    def _formula(self, n_values: int) -> Formula:
        return Curve(self._shape)

    def correlation(self, distance: Array, *values: float) -> Array:
        return self._formula(len(values))(distance, values)


@dataclass(frozen=True)
class CorCompSymm(_BuiltIn):
    """One correlation between any two rows of a group."""

    _shape = Shape.CONSTANT
    _uses_time = _is_ordered = False

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        return [Parameter("rho", _MILD, -1 / max(spacing.most_rows - 1, 1), 1)]


@dataclass(frozen=True)
class CorSymm(_BuiltIn):
    """A correlation for each pair of occasions."""

    _is_discrete = _is_free_form = True
    _is_ordered = _is_stationary = False

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        return [Parameter(f"rho[{early}, {late}]", _MILD, -1, 1) for early, late in self._pairs(spacing)]

    def _pairs(self, spacing: Spacing) -> Iterator[tuple[str, str]]:
        names = spacing.labels or [f"{time:g}" for time in spacing.positions[:_MOST_OCCASIONS].tolist()]
        return combinations(names[:_MOST_OCCASIONS], 2)

    def _separation(self, first: Array, second: Array, spacing: Spacing) -> Array:
        """The number of the pair, in nlme's order: (1, 2), (1, 3), ..., (2, 3), ..."""
        n = len(spacing.positions)
        places = np.searchsorted(spacing.positions, [first[:, 0], second[:, 0]])
        early = places.min(axis=0)
        late = places.max(axis=0)
        before = early * (2 * n - early - 1) / 2  # the pairs that begin earlier
        return np.where(early == late, 0, before + late - early)

    def _formula(self, n_values: int) -> Formula:
        return Unstructured(n_values)


@dataclass(frozen=True)
class CorAR1(_BuiltIn):
    """phi^lag over whole-number times, which may have gaps."""

    parameters = (Parameter("phi", 0.2, -1, 1),)
    _shape = Shape.POWER
    _is_markov = _is_discrete = True


@dataclass(frozen=True)
class CorCAR1(_BuiltIn):
    """phi^distance in continuous time. This is ``"AR1"``."""

    parameters = (Parameter("phi", 0.3, 0, 1),)
    _shape = Shape.DECAY
    _is_markov = _is_rescaled = True

    def _change_unit(self, values: Sequence[float], factor: float) -> Sequence[float]:
        return [values[0] ** (1 / factor)]


@dataclass(frozen=True)
class CorDEC(_BuiltIn):
    """The damped exponential phi^(distance^damping), with the damping in [0, 2]. This is ``"DEC"``."""

    parameters = (Parameter("phi", 0.3, 0, 1), Parameter("damping", 0.9, 0, 2, "closed"))
    _is_rescaled = True

    def _formula(self, n_values: int) -> Formula:
        return Damped()

    def _change_unit(self, values: Sequence[float], factor: float) -> Sequence[float]:
        return [values[0] ** (factor ** -values[1]), values[1]]


@dataclass(frozen=True, init=False)
class CorARMA(_BuiltIn):
    """A stationary ARMA(p, q) process over whole-number times. `value` has the AR part first."""

    p: int = 0
    q: int = 0
    _is_discrete = True

    def __init__(
        self, value: Any = None, form: Any = None, p: int = 0, q: int = 0, fixed: bool = False, nugget: bool = False
    ) -> None:
        are_orders = all(isinstance(n, int | float | np.integer) and n in range(_HIGHEST_ORDER + 1) for n in (p, q))
        if not are_orders or p + q == 0:
            raise ModelError(
                f"corARMA needs whole numbers p and q up to {_HIGHEST_ORDER}, not both 0, as in corARMA(p = 1, q = 1)."
            )
        super().__init__(value, form, fixed, nugget)
        self._set_fields(p=int(p), q=int(q))

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        ar = [Parameter(f"phi{k + 1}", 0.0 if k else _FIRST_AR, unit=_ARMA_UNIT) for k in range(self.p)]
        ma = [Parameter(f"theta{k + 1}", 0.0 if k else _FIRST_MA, unit=_ARMA_UNIT) for k in range(self.q)]
        return ar + ma

    def _bounds(self) -> list[int]:
        """Coefficient k of n is a sum of C(n, k) products of roots, which lie within the unit circle."""
        return [math.comb(n, k + 1) for n in (self.p, self.q) for k in range(n)]

    def _formula(self, n_values: int) -> Formula:
        return Arma(self.p, self.q)

    def _canonical(self, values: Sequence[float]) -> Sequence[float]:
        """Reflecting a root of the MA polynomial in the unit circle changes no correlation."""
        roots = np.roots([1, *values[self.p :]])
        outside = np.abs(roots) > 1
        if not outside.any():
            return values
        roots[outside] = 1 / np.conj(roots[outside])
        return [*values[: self.p], *np.poly(roots).real[1:]]


@dataclass(frozen=True, init=False)
class _Spatial(_BuiltIn):
    """A function of distance / range. `metric` is "euclidean", "maximum" or "manhattan"."""

    metric: str = "euclidean"
    _is_spatial = _is_rescaled = True
    _start: ClassVar[float] = 1.2  # of the range, in typical spacings

    def __init__(
        self, value: Any = None, form: Any = None, nugget: bool = False, metric: str = "euclidean", fixed: bool = False
    ) -> None:
        super().__init__(value, form, fixed, nugget)
        self._set_fields(metric=_completed("metric", metric, NORMS))

    def _parameters(self, spacing: Spacing) -> Sequence[Parameter]:
        return [Parameter("range", self._start, 0)]

    def _other_starts(self, spacing: Spacing) -> Sequence[float]:
        longest = max(spacing.largest / spacing.typical, _LEAST_LONGEST_START)
        return np.geomspace(_SHORTEST_START, longest, _N_STARTS).tolist()

    def _separation(self, first: Array, second: Array, spacing: Spacing) -> Array:
        gaps = np.ascontiguousarray((first - second).T)  # NumPy reduces slowly along a short last axis
        return np.linalg.norm(gaps, NORMS[self.metric], axis=0)

    def _change_unit(self, values: Sequence[float], factor: float) -> Sequence[float]:
        return [values[0] * factor]


NORMS = {"euclidean": 2, "maximum": math.inf, "manhattan": 1}


class CorExp(_Spatial):
    """exp(-r), with r = distance / range."""

    _shape = Shape.EXPONENTIAL
    _is_markov = True


class CorGaus(_Spatial):
    """exp(-r^2), with r = distance / range."""

    _shape = Shape.GAUSSIAN


class CorLin(_Spatial):
    """1 - r up to r = 1, with r = distance / range."""

    _start = 2.5
    _shape = Shape.LINEAR


class CorRatio(_Spatial):
    """1 / (1 + r^2), with r = distance / range."""

    _shape = Shape.RATIONAL


class CorSpher(_Spatial):
    """1 - 1.5 r + 0.5 r^3 up to r = 1, with r = distance / range."""

    _start = 2.5
    _shape = Shape.SPHERICAL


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
