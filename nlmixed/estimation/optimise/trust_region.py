"""The way into the trust region of _kernels/trust_region.pyx, and the Hessian that it needs and leaves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dsyev

from nlmixed._kernels.trust_region import PythonObjective, TrustRegion, Verdict
from nlmixed.core.space import Array

P = TypeVar("P")
_FLAT = 1e-4  # a curvature, in a chart's units, at which a standard error would be over a hundred moderate steps
_MOST_ROUGH_STEPS = 15  # under ten are usual, but with few groups an information can be far from the Hessian
_MOST_SLOW_STEPS = 8  # between two Hessians, so that they do not use up `maxiter`
_AXES_BY_SLOW_STEP = 2  # a differenced Hessian costs a step for each axis, so a large one is worth some slow steps


class Objective(Protocol):
    """A deviance. A point is whatever `at` returns; it has a `deviance`, which may be infinite."""

    has_cheap_hessian: bool

    def at(self, z: Array) -> Any: ...

    def gradient(self, z: Array, point: Any) -> Array: ...

    def hessian(self, z: Array, point: Any) -> Array: ...


class Point(NamedTuple):
    """The least that an objective can say of a point."""

    x: Array
    deviance: float = math.inf


@dataclass(frozen=True)
class Minimum(Generic[P]):
    z: Array
    point: P
    hessian: Array
    converged: bool
    fall: float  # in the deviance, as the quadratic models gave it, so free of rounding


def search(
    objective: Any, maxiter: int, tol: float, hessian: Array | None, confirm: bool, patience: int = 0
) -> Minimum[None]:
    """For a compiled objective, from z = 0. It stops when the deviance has under `tol` / 2 left to fall."""
    region = TrustRegion(objective, maxiter, tol, hessian, confirm, patience)
    verdict = region.run()
    return Minimum(region.z, None, region.hessian, verdict == Verdict.CONVERGED, region.fall)


def minimise(
    objective: Objective,
    size: int,
    maxiter: int,
    tol: float,
    point: Any = None,
    hessian: Array | None = None,
    confirm: bool = True,
    record: Callable[[Any], object] = lambda point: None,
) -> Minimum[Any]:
    """The same for one in Python. The `point` at z = 0 and a guess at the `hessian` may be known."""
    compiled = PythonObjective(objective, size, point, record)
    patience = min(size // _AXES_BY_SLOW_STEP, _MOST_SLOW_STEPS)
    found = search(compiled, maxiter, tol, hessian, confirm, patience)
    return Minimum(found.z, compiled.point, found.hessian, found.converged, found.fall)


class _Rough:
    has_cheap_hessian = True

    def __init__(self, objective: Any) -> None:
        self.at = objective.at
        self.gradient = objective.gradient
        self.hessian = objective.rough_hessian


def approach(
    objective: Any, size: int, maxiter: int, tol: float, point: Any, record: Callable[[Any], object]
) -> Minimum[Any]:
    """Steps by the objective's `rough_hessian`, which costs one evaluation where the true one costs one an axis."""
    rough: Any = _Rough(objective)
    return minimise(rough, size, min(maxiter, _MOST_ROUGH_STEPS), tol, point, record=record)


def differenced(
    gradient: Callable[[Array], Array | None], z: Array, here: Array, steps: Iterable[float | Array], first: int = 0
) -> Array:
    """Rows of derivatives of `gradient` along each axis from `first`: the mean of the differences with these steps.

    A step may have a length for each axis. Where there is no gradient a step away, the opposite step is taken.
    """
    found = []
    for step in steps:
        rows = np.full((len(z) - first, len(here)), np.nan)
        lengths = np.full(len(z), step)
        for row, axis, length in zip(rows, np.eye(len(z))[first:], lengths[first:], strict=True):
            for h in (length, -length):
                if (there := gradient(z + h * axis)) is not None:
                    row[:] = (there - here) / h
                    break
        found.append(rows)
    return sum(found[1:], found[0]) / len(found)


def inverse_curvature(hessian: Array) -> tuple[Array, Array]:
    """The covariance 2 H^-1 for a deviance's Hessian, apart from its flat directions, and those."""
    if not len(hessian):
        return hessian, hessian
    values, vectors, _ = dsyev(hessian)  # NumPy's wrapper costs more than a small problem itself
    n_flat = np.searchsorted(values, _FLAT)
    kept = vectors[:, n_flat:]
    return 2 * (kept / values[n_flat:]) @ kept.T, vectors[:, :n_flat]
