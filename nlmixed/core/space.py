"""The vector x of all parameters on an unconstrained scale, and its map to the reported ones.

x and the reported vector match place for place: fixed effects, the factors of D, then the errors'
and the tails' parameters, and last any skewness. All are in the data's units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlmixed import limits
from nlmixed.core.skewness import MOST_SKEWNESS, SkewBlock
from nlmixed.errors import ModelError, listing, suggestion
from nlmixed.structures.covariance import Covariance
from nlmixed.structures.parameter import Parameter
from nlmixed.structures.text import number, numbers

Array = NDArray[np.float64]
Held = dict[int, float]  # reported values, by place
_NAMED = 12  # parameters in a message


class Role(Enum):
    """What a parameter is. Its name is only for display."""

    FIXED = auto()
    EFFECT_SD = auto()
    EFFECT_CORRELATION = auto()
    ERROR_SD = auto()
    ERROR_CORRELATION = auto()  # between outcomes or visits
    VARIANCE_FUNCTION = auto()
    SHAPE = auto()  # of a family
    TAIL = auto()
    SKEWNESS = auto()


def _within(where: slice, values: Held) -> Held:
    """Those of a block, by their places in it."""
    return {k - where.start: value for k, value in values.items() if where.start <= k < where.stop}


@dataclass(frozen=True)
class ScalarBlock:
    """Parameters with a range each. `change_unit(values, factor)` takes them to the data's unit of time."""

    where: slice
    parameters: Sequence[Parameter]
    names: Sequence[str]
    change_unit: Callable[[Sequence[Any], float], Sequence[Any]] = lambda values, factor: values
    unit: float = 1.0

    def working(self, x: Array) -> list[Any]:
        """Each one's value in the working unit of time, for one x or a stack of them."""
        coordinates = x[..., self.where].transpose(-1, *range(x.ndim - 1))
        return [p._constrain(value) for p, value in zip(self.parameters, coordinates, strict=True)]

    def natural(self, x: Array) -> Array:
        values = np.array(self.change_unit(self.working(x), self.unit), float)
        return values.transpose(*range(1, values.ndim), 0)

    def impose(self, x: Array, values: Held) -> None:
        """Moves the coordinates of the given parameters, and no others, to those reported values."""
        given = _within(self.where, values)
        if not given:
            return
        for k, value in given.items():
            self.parameters[k]._unconstrain(value, self.names[k])  # refuses a value out of range, in the user's unit
        wanted = [given.get(k, value) for k, value in enumerate(self.natural(x))]
        working = self.change_unit(wanted, 1 / self.unit)
        for k in given:
            x[self.where.start + k] = self.parameters[k]._unconstrain(working[k], self.names[k])


@dataclass(frozen=True)
class CovarianceBlock:
    """One matrix of one pattern. It applies to the subjects in `strata`, at `span` of a leaf's path."""

    where: slice
    pattern: Covariance
    basis: Array
    level: int
    span: slice
    strata: NDArray[np.intp]
    effects: Sequence[str]
    group: str
    start: Any

    def matrix(self, x: Array) -> Array:
        entries = x[..., self.where] @ self.basis.reshape(len(self.basis), -1)
        factor = entries.reshape(x.shape[:-1] + self.basis.shape[1:])
        return factor @ factor.swapaxes(-1, -2)

    def natural(self, x: Array) -> Array:
        return self.pattern._natural(self.matrix(x))

    def mean_of(self, by_stratum: Array) -> Array:
        """Its part of an array (strata, q, q), averaged over its strata."""
        if len(by_stratum) == 1:
            return np.array(by_stratum[0, self.span, self.span])
        return np.asarray(by_stratum[self.strata, self.span, self.span].mean(axis=0))

    def own(self, held: Held) -> Held:
        return _within(self.where, held)

    def impose(self, x: Array, values: Held) -> None:
        if given := self.own(values):
            polar = self.pattern._to_polar(self.natural(x))
            x[self.where] = self.pattern._from_polar(polar, given, len(self.effects))
            if np.isnan(x[self.where]).any():  # the free correlations leave no room: start them from 0
                polar[len(self.effects) :] = 0
                x[self.where] = self.pattern._from_polar(polar, given, len(self.effects))
            if np.isnan(x[self.where]).any():
                raise ModelError(f"No covariance matrix for {self.group} has the held correlations. Change them.")


class ParameterSpace:
    """Filled block by block as the model is compiled."""

    def __init__(self, fixed_names: Sequence[str], n_effects: int, n_strata: int) -> None:
        self.names = list(fixed_names)
        self.roles = [Role.FIXED] * len(fixed_names)
        self.n_fixed = len(fixed_names)
        self.q = n_effects  # that one row sees, over all levels
        self.n_strata = n_strata  # of subjects, each with its own D
        self.lower = [-math.inf] * self.n_fixed  # of the reported parameters
        self.upper = [math.inf] * self.n_fixed
        self.covariances: list[CovarianceBlock] = []
        self.theta = slice(self.n_fixed, self.n_fixed)  # the places of all their parameters
        self.scalars: list[ScalarBlock] = []
        self.skew: SkewBlock | None = None
        self.sigmas: list[int] = []  # the places of log sigma
        self.held: Held = {}  # by the model itself

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def bounded(self) -> list[int]:
        """The places of the fixed effects that have `bounds`."""
        return [k for k in range(self.n_fixed) if self.lower[k] > -math.inf or self.upper[k] < math.inf]

    def clipped(self, x: Array) -> Array:
        """One x or a stack of them, with the fixed effects moved within their bounds."""
        p = self.n_fixed
        x = x.copy()
        x[..., :p] = np.clip(x[..., :p], self.lower[:p], self.upper[:p])
        return x

    def is_within_bounds(self, x: Array) -> bool:
        return all(self.lower[k] <= x[k] <= self.upper[k] for k in self.bounded)

    @property
    def _blocks(self) -> list[CovarianceBlock | ScalarBlock]:
        return [*self.covariances, *self.scalars]

    def _append(
        self, names: Sequence[str], roles: Sequence[Role], lower: Sequence[float], upper: Sequence[float]
    ) -> slice:
        if self.size - self.n_fixed + len(names) > limits.VARIANCE_PARAMETERS:
            raise ModelError(
                f"With {names[0]} and its like the model has over {limits.VARIANCE_PARAMETERS} variance parameters. "
                "Use a simpler structure."
            )
        self.names += names
        self.roles += roles
        self.lower += lower
        self.upper += upper
        return slice(self.size - len(names), self.size)

    def add_covariance(self, pattern: Covariance, effects: Sequence[str], group: str, **placement: Any) -> None:
        kinds, labels, lower, upper = zip(*pattern._reported(effects), strict=True)
        names = [f"{kind}({label} | {group})" for kind, label in zip(kinds, labels, strict=True)]
        roles = [Role.EFFECT_SD if kind == "sd" else Role.EFFECT_CORRELATION for kind in kinds]
        where = self._append(names, roles, lower, upper)
        self.theta = slice(self.n_fixed, where.stop)
        basis = pattern._basis(len(effects))
        self.covariances.append(CovarianceBlock(where, pattern, basis, effects=effects, group=group, **placement))

    def add(
        self, parameters: Sequence[Parameter], names: Sequence[str], role: Role = Role.ERROR_CORRELATION, **units: Any
    ) -> ScalarBlock:
        where = self._append(names, [role] * len(names), [p.lower for p in parameters], [p.upper for p in parameters])
        block = ScalarBlock(where, parameters, names, **units)
        self.scalars += [block] if parameters else []
        return block

    def add_skewness(self, effects: Sequence[str], group: str) -> None:
        """For the first effects of a path, which are the subject's own, and have one D for all."""
        size = len(effects)
        names = [f"skew({name} | {group})" for name in effects]
        where = self._append(names, [Role.SKEWNESS] * size, [-MOST_SKEWNESS] * size, [MOST_SKEWNESS] * size)
        self.skew = SkewBlock(where, self.theta, self.basis[:, 0, :size, :size], effects, group)

    @cached_property
    def basis(self) -> Array:
        """(theta, stratum, q, q): the derivative of `factor`."""
        basis = np.zeros((self.theta.stop - self.n_fixed, self.n_strata, self.q, self.q))
        for block in self.covariances:
            in_theta = slice(block.where.start - self.n_fixed, block.where.stop - self.n_fixed)
            basis[in_theta, block.strata, block.span, block.span] = block.basis[:, None]
        return basis

    @cached_property
    def basis_rows(self) -> Array:
        """(theta, q): how far each entry of theta moves each effect's row of that factor."""
        return np.abs(self.basis).max(axis=(1, 3), initial=0)

    def factor(self, x: Array) -> Array:
        """(stratum, q, q): L with D = L L', block diagonal over the levels."""
        size = self.n_strata * self.q * self.q
        return (x[self.theta] @ self.basis.reshape(len(self.basis), size)).reshape(self.basis.shape[1:])

    def default(self) -> Array:
        """x with each scalar parameter at its structure's start, and all else 0."""
        x = np.zeros(self.size)
        for block in self.scalars:
            x[block.where] = [p._unconstrain(p.start, n) for p, n in zip(block.parameters, block.names, strict=True)]
        return x

    def natural(self, x: Array) -> Array:
        """The reported parameters, for one x or a stack of them."""
        values = x.copy()
        with np.errstate(all="ignore"):
            for block in self._blocks:
                values[..., block.where] = block.natural(x)
            if self.skew:
                values[..., self.skew.where] = self.skew.natural(x)
        return values

    def reported(self, x: Array, held: Held) -> Array:
        """The same, with the held values free of rounding."""
        values = self.natural(x)
        values[..., list(held)] = list(held.values())
        return values

    def impose(self, x: Array, values: Held) -> Array:
        """x with some reported parameters set. A skewness that the correlations do not allow is as near as can be."""
        moved = x.copy()
        if values:
            for block in self._blocks:
                block.impose(moved, values)
            for k, value in values.items():
                if k < self.n_fixed:
                    moved[k] = value
            if self.skew:  # its coordinates refer to L, which may have changed its signs
                given = self.skew.own(values)
                moved[self.skew.where] = self.skew.nearest(moved, self.skew.to_polar(x, given), given)
        return moved

    def with_covariance(self, x: Array, block: CovarianceBlock, theta: Array) -> Array:
        """x with another factor for one block, and a skewness that keeps its meaning."""
        moved = x.copy()
        moved[block.where] = theta
        if self.skew:
            moved[self.skew.where] = self.skew.nearest(moved, self.skew.to_polar(x, {}), {})
        return moved

    def check_skewness(self, x: Array, values: Held) -> None:
        if self.skew and not self.skew.allows(x, self.skew.own(values)):
            names = listing([self.names[k] for k in self.skew.places if k in values])
            raise ModelError(
                f"No skewed distribution has these values of {names} with the effects' correlations. The effects "
                "share one skewed part, so two that are strongly skewed are also correlated. Use smaller values."
            )

    def read(self, params: Any) -> Array:
        """x from all the reported parameters, given in order or by name."""
        if hasattr(params, "keys"):
            given = {self.place(name, "params"): value for name, value in dict(params).items()}
            if absent := [name for k, name in enumerate(self.names) if k not in given and k not in self.held]:
                raise ModelError(f"`params` has no value for {listing(absent)}. Give every parameter.")
            params = [(self.held | given)[k] for k in range(self.size)]
        values = numbers(params, "`params`")
        if len(values) != self.size:
            raise ModelError(f"`params` has {len(values)} values for {self.size}: {listing(self.names, _NAMED)}.")
        for k, value in enumerate(values):
            self.check_range(k, value)
        x = self.impose(self.default(), dict(enumerate(values)))
        self.check_skewness(x, dict(enumerate(values)))
        return x

    def check_range(self, k: int, value: float) -> None:
        if not self.lower[k] <= value <= self.upper[k]:
            raise ModelError(
                f"{self.names[k]} must lie between {self.lower[k]:g} and {self.upper[k]:g}, not at {value:g}."
            )

    def scaled(self, x: Array, multiplier: float) -> Array:
        """x with every standard deviation, of effects and of errors, times `multiplier`."""
        x = x.copy()
        x[self.theta] *= multiplier
        for k in self.sigmas:
            x[k] += math.log(multiplier)
        return x

    def place(self, name: Any, option: str) -> int:
        if name == "sigma" and name not in self.names and len(self.sigmas) == 1:
            return self.sigmas[0]
        if name not in self.names:
            raise ModelError(f"{name!r} in `{option}` is not a parameter. {suggestion(str(name), self.names)}")
        return self.names.index(name)

    def read_held(self, hold: Mapping[str, float] | None) -> Held:
        """The model's own held parameters, with the user's."""
        held = dict(self.held)
        if hold is not None and not hasattr(hold, "items"):
            raise ModelError("`hold` takes a dict of values by parameter name, as in hold={'lKa': 0.5}.")
        for name, value in () if hold is None else hold.items():
            k = self.place(name, "hold")
            held[k] = number(value, f"hold[{name!r}]")
            self.check_range(k, held[k])
        for block in self.covariances:  # an effect with no variance has no correlations
            sds = {k: v for k, v in held.items() if v == 0 and self.roles[k] is Role.EFFECT_SD}
            if block.own(sds):
                probe = np.zeros(self.size)
                probe[block.where] = block.pattern._project(np.eye(len(block.effects)) + 1)
                block.impose(probe, sds)
                held |= {block.where.start + int(k): 0.0 for k in np.flatnonzero(block.natural(probe) == 0)}
                if self.skew and block.level == 0:  # nor any skewness
                    is_zero = block.matrix(probe).diagonal() == 0
                    held |= {k: 0.0 for k, zero in zip(self.skew.places[block.span], is_zero, strict=True) if zero}
        return held
