"""The skewness of a subject's own random effects: its parameters, and the effects as sums of independent parts.

    b = L u        u = (lean |z0| / HALF_SD + rest z) / sqrt(w), less its mean

z0 and z are standard normal, and w is the weight of the tails. `lean` is a vector no longer than 1, and rest rest' is
I - lean lean'. So D = L L' is still the covariance at w = 1, and whatever needs only two moments holds as it is.

x has the stereographic coordinates of the unit vector (lean, the length that is left). A lean of length 1 is an
infinite skewness, in which some combination of the effects is half normal. It is an ordinary point, where the map
turns. Each effect's reported value is its coefficient of skewness at w = 1, which is MOST_SKEWNESS times the cube of
its correlation with |z0|.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

HALF_SD = math.sqrt(1 - 2 / math.pi)  # of |z0|
MOST_SKEWNESS = (4 - math.pi) / 2 * (2 / (math.pi - 2)) ** 1.5  # that of |z0|, 0.9953
_ROUNDING = 1e-7  # by which a squared length that was 1 may come back longer, after a cube root
_DEPENDENT = 1e-7  # the length of a unit row of L apart from the earlier rows, under which it adds no direction
_SAME_CORRELATION = 1e-4  # within which such an effect's value agrees with the one that the earlier ones give it


def lean_at(coordinates: Array) -> Array:
    return 2 * coordinates / (1 + np.sum(coordinates**2, axis=-1, keepdims=True))


def coordinates_of(lean: Array) -> Array:
    """Those within the unit ball. A lean that is too long is shortened to 1."""
    square = float(lean @ lean)
    return lean / (max(math.sqrt(square), 1) + math.sqrt(max(1 - square, 0)))


def loading_rows(coordinates: Sequence[Any]) -> list[list[Any]]:
    """The rows of (lean / HALF_SD | rest). It works on numbers, on arrays of them and on expressions."""
    scale = 2 / (1 + sum(a * a for a in coordinates))
    return [
        [scale * a / HALF_SD, *(float(i == j) - scale * a * other for j, other in enumerate(coordinates))]
        for i, a in enumerate(coordinates)
    ]


@dataclass(frozen=True)
class SkewBlock:
    where: slice
    theta: slice  # the places of the factor L
    basis: Array  # (theta, effects, effects): the derivative of the subject's own part of L
    effects: Sequence[str]
    group: str

    @property
    def size(self) -> int:
        return len(self.effects)

    @property
    def places(self) -> range:
        return range(self.where.start, self.where.stop)

    def own(self, values: Mapping[int, float]) -> dict[int, float]:
        """By effect."""
        return {k - self.where.start: values[k] for k in self.places if k in values}

    def factor(self, x: Array) -> Array:
        entries = x[..., self.theta] @ self.basis.reshape(len(self.basis), -1)
        return entries.reshape(*x.shape[:-1], self.size, self.size)

    def lean(self, x: Array) -> Array:
        return lean_at(x[..., self.where])

    def loadings(self, x: Array) -> Array:
        """(effects, 1 + effects), for one x or a stack of them: u by (|z0|, z)."""
        rows = np.array(loading_rows(list(np.moveaxis(x[..., self.where], -1, 0))))
        return np.moveaxis(rows, (0, 1), (-2, -1))

    def correlations(self, x: Array) -> Array:
        """Of each effect with |z0|. An effect with no variance has none."""
        factor = self.factor(x)
        sd = np.linalg.norm(factor, axis=-1)
        found = np.einsum("...ij,...j->...i", factor, self.lean(x)) / np.where(sd > 0, sd, 1)
        return np.clip(found, -1, 1)

    def natural(self, x: Array) -> Array:
        return MOST_SKEWNESS * self.correlations(x) ** 3

    @staticmethod
    def correlations_of(skewness: Any) -> Any:
        return np.cbrt(skewness / MOST_SKEWNESS)

    def _axes(self, x: Array, first: Sequence[int]) -> tuple[Array, Array, list[int]]:
        """Orthonormal axes for u, each along the next effect apart from the earlier ones, with the `first` in front.

        Also the effects' unit rows in those axes, and their order. Neither depends on the signs of L.
        """
        order = [*first, *(j for j in range(self.size) if j not in first)]
        factor = self.factor(x)
        sd = np.linalg.norm(factor, axis=1, keepdims=True)
        rows = np.where(sd > 0, factor / np.where(sd > 0, sd, 1), np.eye(self.size))
        axes, triangle = np.linalg.qr(rows[order].T)
        signs = np.where(triangle.diagonal() < 0, -1, 1)
        return axes * signs, triangle.T * signs, order

    def to_polar(self, x: Array, given: Mapping[int, float]) -> Array:
        """Coordinates for what the skewness of the `given` effects leaves free of the lean, and 0 for those."""
        axes, _, order = self._axes(x, list(given))
        along = self.lean(x) @ axes
        n = len(given)
        room = math.sqrt(max(1 - float(along[:n] @ along[:n]), _ROUNDING))
        polar = np.zeros(self.size)
        polar[order[n:]] = coordinates_of(along[n:] / room)
        return polar

    def _lean_from_polar(self, x: Array, polar: Array, given: Mapping[int, float]) -> Array:
        """It is longer than 1 if no distribution with this D has the given values."""
        axes, rows, order = self._axes(x, list(given))
        along = np.zeros(self.size)
        for i, skewness in enumerate(given.values()):
            gap = self.correlations_of(skewness) - rows[i] @ along
            if rows[i, i] > _DEPENDENT or abs(gap) > _SAME_CORRELATION:
                along[i] = gap / max(rows[i, i], _DEPENDENT)
        room = math.sqrt(max(1 - float(along @ along), 0))
        along[len(given) :] = room * lean_at(polar[order[len(given) :]])
        return axes @ along

    def from_polar(self, x: Array, polar: Array, given: Mapping[int, float]) -> Array:
        """This block's part of x. NaN if no distribution with this D has the given values."""
        lean = self._lean_from_polar(x, polar, given)
        return coordinates_of(lean) if lean @ lean < 1 + _ROUNDING else np.full(self.size, np.nan)

    def nearest(self, x: Array, polar: Array, given: Mapping[int, float]) -> Array:
        """The same, with an infinite skewness in place of NaN."""
        return coordinates_of(self._lean_from_polar(x, polar, given))

    def allows(self, x: Array, given: Mapping[int, float]) -> bool:
        return bool(np.isfinite(self.from_polar(x, np.zeros(self.size), given)).all())
