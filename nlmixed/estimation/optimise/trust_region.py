"""Newton's method in a trust region. It leaves saddle points and retreats from values that are not finite."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import dsyev

from nlmixed.core.space import Array

FLAT = 1e-7  # a curvature that cannot be told from 0, in a chart's units
_UNMOVED = 1e-4  # a step after which a fresh Hessian still is


class Objective(Protocol):
    """A deviance. A point is whatever `at` returns; it has a `deviance`, which may be infinite."""

    has_cheap_hessian: bool

    def at(self, z: Array) -> Any: ...
    def gradient(self, z: Array, point: Any) -> Array: ...
    def hessian(self, z: Array, point: Any) -> Array: ...


class DifferencedObjective:
    """For a deviance with no derivatives of its own. A subclass gives `at`, and the step for the Hessian."""

    hessian_step: float

    def at(self, z: Array) -> Any:
        raise NotImplementedError

    def gradient(self, z: Array, point: Any = None) -> Array:
        return np.array([self.at(z + h).deviance - self.at(z - h).deviance for h in 1e-4 * np.eye(len(z))]) / 2e-4

    def hessian(self, z: Array, point: Any) -> Array:
        rows = differenced(self.gradient, z, self.gradient(z), range(len(z)), self.hessian_step)
        return (rows + rows.T) / 2


@dataclass
class Minimum:
    z: Array
    point: Any
    hessian: Array
    converged: bool
    fall: float  # in the deviance, as the quadratic models gave it, so free of rounding


def _step(values: Array, along: Array, radius: float) -> Array:
    """The minimum of the quadratic model within the radius, on the Hessian's eigenvectors."""
    shift = max(0.0, -values[0]) * (1 + 1e-12) + FLAT / 100
    step = -along / (values + shift)
    for _ in range(30):  # Newton's method on 1 / |step|, which is nearly linear in the shift
        length = math.sqrt(step @ step)
        if length <= 1.02 * radius:
            if values[0] < -FLAT and length < 0.9 * radius:  # a saddle: go along the negative curvature
                step[0] = math.copysign(math.sqrt(radius**2 - length**2 + step[0] ** 2), step[0])
            break
        shift += (length / radius - 1) * length**2 / (step @ (step / (values + shift)))
        step = -along / (values + shift)
    else:  # the shift is lost to rounding
        step *= min(1.0, radius / math.sqrt(step @ step))
    return step


def decrement(hessian: Array, gradient: Array) -> float:
    """Twice the fall that is left, or infinity at a saddle."""
    return _decrement(*_diagonalised(hessian, gradient)[:2]) if len(gradient) else 0.0


def _diagonalised(hessian: Array, gradient: Array) -> tuple[Array, Array, Array]:
    values, vectors, _ = dsyev(hessian)  # NumPy's wrapper costs more than a small problem itself
    return values, gradient @ vectors, vectors


def _decrement(values: Array, along: Array) -> float:
    noise = 1e-4 + 1e-6 * values[-1]
    return float(along @ (along / np.maximum(np.abs(values), FLAT))) if values[0] > -abs(noise) else math.inf


def minimise(
    objective: Objective,
    size: int,
    maxiter: int,
    tol: float,
    point: Any = None,
    hessian: Array | None = None,
    confirm: bool = True,
    record: Callable[[Any], object] = lambda point: None,
) -> Minimum:
    """From z = 0, where `point` and a guess at the Hessian may be known.

    A costly Hessian is carried along by rank-one updates while those predict well. With `confirm`,
    only a fresh one can declare convergence.
    """
    z = np.zeros(size)
    point = objective.at(z) if point is None else point
    if not size or not math.isfinite(point.deviance):
        return Minimum(z, point, np.eye(size), not size and math.isfinite(point.deviance), 0.0)
    gradient = objective.gradient(z, point)
    is_fresh = hessian is None or objective.has_cheap_hessian
    hessian = objective.hessian(z, point) if is_fresh or hessian is None else hessian
    radius, fall, steps, before = 1.0, 0.0, 0, math.inf
    while np.isfinite(hessian).all() and np.isfinite(gradient).all():
        values, along, vectors = _diagonalised(hessian, gradient)
        left = _decrement(values, along)
        is_stuck = not radius >= 1e-9
        if not is_fresh and (left < tol and confirm or left > 0.4 * before or is_stuck):
            hessian, is_fresh, before = objective.hessian(z, point), True, math.inf
            continue
        if left < tol or steps == maxiter or is_stuck:
            return Minimum(z, point, hessian, left < tol or is_stuck and left < 1e-5, fall)
        turned = _step(values, along, radius)
        promised, step = -float(turned @ (along + values * turned / 2)), vectors @ turned
        trial = objective.at(z + step)
        rounding = 1e-13 * (100 + abs(point.deviance))
        ratio = (point.deviance - trial.deviance + rounding) / (promised + rounding)
        length = math.sqrt(step @ step)
        if not ratio > 0.01:
            radius = min(length, radius) / 4
            before = 0.0  # asks for a fresh Hessian
            continue
        radius = length / 2 if ratio < 0.25 else min(max(radius, 2.5 * length), 1e3) if ratio > 0.7 else radius
        z, point, steps, fall, before = z + step, trial, steps + 1, fall + promised, left
        record(point)
        earlier, gradient = gradient, objective.gradient(z, point)
        was_fresh, is_fresh = is_fresh, objective.has_cheap_hessian
        if is_fresh:
            hessian = objective.hessian(z, point)
        elif was_fresh and length < _UNMOVED:
            is_fresh = True
        else:
            miss = gradient - earlier - hessian @ step
            if abs(miss @ step) > 0.01 * math.sqrt(miss @ miss) * length:
                hessian = hessian + np.outer(miss, miss) / (miss @ step)
    return Minimum(z, point, hessian, False, fall)


def differenced(gradient: Callable[[Array], Array | None], z: Array, here: Array, axes: Any, step: float) -> Array:
    """Rows of derivatives of `gradient` along the given axes, by forward or else backward differences."""
    rows = np.full((len(axes), len(here)), np.nan)
    for row, k in zip(rows, axes, strict=True):
        for h in (step, -step):
            if (there := gradient(z + h * np.eye(len(z))[k])) is not None:
                row[:] = (there - here) / h
                break
    return rows


def inverse_curvature(hessian: Array) -> tuple[Array, Array]:
    """The covariance 2 H^-1 for a deviance's Hessian, apart from its flat directions, and those."""
    values, vectors = np.linalg.eigh(hessian) if len(hessian) else (np.empty(0), hessian)
    is_flat = values < 1e-4
    kept = vectors[:, ~is_flat]
    return 2 * (kept / values[~is_flat]) @ kept.T, vectors[:, is_flat]
