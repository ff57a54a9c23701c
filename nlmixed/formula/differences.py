"""Derivatives, of any order, of a user's function that could not be traced."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmixed.formula.array_function import Array

# Relative steps, by the order n. Each is near eps^(1 / (n + 2)), where rounding and truncation are of one size.
_STEPS = {1: 1e-5, 2: 1e-4, 3: 1e-3, 4: 3e-3}
_LEAST_SCALE = 1e-100  # an argument under it counts as 0, and gives the step no scale
_LOST = 1e-8  # a relative difference under it has lost half of its digits to rounding
_WIDENING = 300  # of such a step: about the root of 1 / _STEPS[1], so that few rounds are needed
_STRAIGHT = 1e-6  # the relative change in the slope, past which a step is too wide for the function's bend
_NARROWING = 10  # of such a step


@dataclass(frozen=True)
class Difference:
    """Central differences in each of these arguments in turn."""

    function: Callable[..., Any]
    arguments: tuple[int, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], k: int) -> Difference:
        """In argument k. A difference of differences needs wider steps throughout, so it is one object."""
        if isinstance(function, cls):
            return cls(function.function, tuple(sorted((*function.arguments, k))))
        return cls(function, (k,))

    def __call__(self, *args: Any) -> Array:
        arrays = [np.array(a, float, ndmin=1) for a in np.broadcast_arrays(*args)]
        with np.errstate(all="ignore"):
            if len(self.arguments) == 1:
                return self._slope(arrays, self.arguments[0])
            steps = {k: self._wide_step(arrays, k) for k in set(self.arguments)}
            return self._nested(arrays, self.arguments, steps)

    def _slope(self, arrays: list[Array], k: int) -> Array:
        widest = _STEPS[1]
        step = widest * _scale(arrays[k])
        slope, is_lost = self._central(arrays, k, step)
        # An argument that is only passing near 0 gives no scale: widen the step until it clears the rounding.
        while len(rows := np.flatnonzero(is_lost & (step < widest))):
            step[rows] = np.minimum(_WIDENING * step[rows], widest)
            wider, is_lost[rows] = self._central([a[rows] for a in arrays], k, step[rows])
            slope[rows] = np.where(np.isfinite(wider), wider, slope[rows])
        return slope

    def _central(self, arrays: list[Array], k: int, step: Array) -> tuple[Array, Any]:
        """The slope, and whether it is lost in rounding."""
        up, down = (self.function(*_moved(arrays, k, move)) for move in (step, -step))
        return (up - down) / (2 * step), np.abs(up - down) < _LOST * np.abs(up)

    def _wide_step(self, arrays: list[Array], k: int) -> Array:
        """An argument under 1 gets the step of one of 1, or less if the function bends within that."""
        relative = _STEPS[min(len(self.arguments), max(_STEPS))]
        least = relative * _scale(arrays[k])
        step = np.maximum(least, relative)
        rows = np.flatnonzero(step > least)
        slope = np.empty(len(step))
        if len(rows):
            slope[rows] = self._slope([a[rows] for a in arrays], k)
        while len(rows):
            across, _ = self._central([a[rows] for a in arrays], k, step[rows])
            is_straight = np.abs(across - slope[rows]) <= _STRAIGHT * np.abs(slope[rows])
            rows = rows[~is_straight]
            step[rows] = np.maximum(step[rows] / _NARROWING, least[rows])
            rows = rows[step[rows] > least[rows]]
        return step

    def _nested(self, arrays: list[Array], arguments: tuple[int, ...], steps: dict[int, Array]) -> Array:
        if not arguments:
            return np.asarray(self.function(*arrays))
        k = arguments[0]
        up, down = (self._nested(_moved(arrays, k, move), arguments[1:], steps) for move in (steps[k], -steps[k]))
        return (up - down) / (2 * steps[k])


def _scale(values: Array) -> Array:
    size = np.abs(values)
    return np.where(size > _LEAST_SCALE, size, 1)


def _moved(arrays: list[Array], k: int, move: Array) -> list[Array]:
    return [*arrays[:k], arrays[k] + move, *arrays[k + 1 :]]
