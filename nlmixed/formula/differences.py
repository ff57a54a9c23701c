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
        arrays = np.empty((len(args), np.broadcast(*args).size))
        for k, arg in enumerate(args):
            arrays[k] = arg
        if not arrays.size:
            return np.empty(0)
        with np.errstate(all="ignore"):
            if len(self.arguments) == 1:
                return self._slope(arrays, self.arguments[0])
            return self._nested(arrays, {k: self._wide_step(arrays, k) for k in set(self.arguments)})

    def _slope(self, arrays: Array, k: int) -> Array:
        widest = _STEPS[1]
        step = widest * _scale(arrays[k])
        slope, is_lost = self._central(arrays, k, step)
        # An argument that is only passing near 0 gives no scale: widen the step until it clears the rounding.
        while len(rows := (is_lost & (step < widest)).nonzero()[0]):
            step[rows] = np.minimum(_WIDENING * step[rows], widest)
            wider, is_lost[rows] = self._central(arrays[:, rows], k, step[rows])
            slope[rows] = np.where(np.isfinite(wider), wider, slope[rows])
        return slope

    def _central(self, arrays: Array, k: int, step: Array) -> tuple[Array, Any]:
        """The slope, and whether it is lost in rounding."""
        values = self.function(*_both_ways(arrays, k, step))
        up = values[: len(step)]
        rise = up - values[len(step) :]
        return rise / (2 * step), np.abs(rise) < _LOST * np.abs(up)

    def _wide_step(self, arrays: Array, k: int) -> Array:
        """An argument under 1 gets the step of one of 1, or less if the function bends within that."""
        relative = _STEPS[min(len(self.arguments), max(_STEPS))]
        least = relative * _scale(arrays[k])
        step = np.maximum(least, relative)
        rows = (step > least).nonzero()[0]
        slope = np.empty(len(step))
        if len(rows):
            slope[rows] = self._slope(arrays[:, rows], k)
        while len(rows):
            across, _ = self._central(arrays[:, rows], k, step[rows])
            is_straight = np.abs(across - slope[rows]) <= _STRAIGHT * np.abs(slope[rows])
            if is_straight.all():
                break
            rows = rows[~is_straight]
            step[rows] = np.maximum(step[rows] / _NARROWING, least[rows])
            rows = rows[step[rows] > least[rows]]
        return step

    def _nested(self, arrays: Array, steps: dict[int, Array]) -> Array:
        """From one call of the function, whose overhead is most of the cost."""
        for k in self.arguments:
            arrays = _both_ways(arrays, k, steps[k])
        values = np.reshape(self.function(*arrays), (*[2] * len(self.arguments), -1))
        for k in reversed(self.arguments):
            values = (values[0] - values[1]) / (2 * steps[k])
        return values


def _scale(values: Array) -> Array:
    size = np.abs(values)
    return np.where(size > _LEAST_SCALE, size, 1)


def _both_ways(arrays: Array, k: int, step: Array) -> Array:
    """All rows with argument k a step up, then all with it a step down. `step` repeats along the rows."""
    moved = np.concatenate([arrays, arrays], axis=1)
    by_way = moved[k].reshape(2, -1, len(step))
    by_way[0] += step
    by_way[1] -= step
    return moved
