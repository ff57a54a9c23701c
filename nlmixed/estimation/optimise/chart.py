"""Coordinates z for the free parameters near a point, in which a step of 1 is a moderate one.

The axes come from the data, so that an optimiser's path does not depend on units.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nlmixed.core.space import Array, CovarianceBlock, Held, ParameterSpace
from nlmixed.design.table import Index
from nlmixed.structures.covariance import PdSymm, lower_triangle


def in_a_round_valley(space: ParameterSpace, x: Array, information: Array, held: Held) -> list[CovarianceBlock]:
    """The matrices in which an effect with next to no variance comes before a strong one.

    The data then fix the length of the strong one's row of L but hardly its direction, which suits polar coordinates.
    """
    found = []
    for block in space.covariances:
        if isinstance(block.pattern, PdSymm) and len(block.effects) > 1 and not block.own(held):
            strength = block.matrix(x).diagonal() * block_information(information, block.strata, block.span).diagonal()
            found += [block] * bool(np.any(np.minimum.accumulate(strength)[:-1] < 0.05 * strength[1:]))
    return found


def _rows_to_polar(theta: Array, q: int) -> Array:
    """As the pattern's own polar coordinates, but with the signs of L kept, so that u keeps its meaning."""
    factor, (i, j) = np.zeros((q, q)), lower_triangle(q, -1)
    factor[lower_triangle(q)] = theta
    left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1))[:, ::-1]
    lengths = np.append(factor[0, 0], left[1:, 0])
    np.fill_diagonal(left, factor.diagonal())
    return np.concatenate([lengths, np.arctan2(factor[i, j], left[i, j + 1])])


def _rooted(space: ParameterSpace, block: CovarianceBlock, held: Held) -> list[int]:
    """Beside a held correlation an sd of 0 would be a kink, so the coordinate is the sd's square root."""
    places = range(block.where.start, block.where.stop)
    is_kinked = any(held.get(k) and space.names[k].startswith("cor(") for k in places)
    return [k for k in places if is_kinked and k not in held and space.names[k].startswith("sd(")]


def covariance_axes(
    space: ParameterSpace, information: Array, held: Held, rounded: Sequence[CovarianceBlock] = ()
) -> Array:
    """The columns that move D. `information` is (stratum, q, q), one group's Z' V^-1 Z."""
    axes = np.zeros((space.size, space.size))
    for block in space.covariances:
        own = block_information(information, block.strata, block.span)
        if block.own(held) or any(
            block is other for other in rounded
        ):  # polar coordinates: standard deviations, then angles
            scale = block.pattern._natural(np.diag(1 / np.diag(own)))
            axes[block.where, block.where] = np.diag(np.where(scale > 0, scale, 1))
            rooted = _rooted(space, block, held)
            axes[rooted, rooted] = np.sqrt(axes[rooted, rooted]) / 2
        else:
            axes[block.where, block.where] = block.pattern._axes(own)
    return axes[:, [k for k in range(space.theta.start, space.theta.stop) if k not in held]]


def block_information(information: Array, strata: Index, span: slice) -> Array:
    """The mean over strata, with a 1 for an effect that the data say nothing about."""
    own = information[strata, span, span].sum(axis=0) / len(strata)
    own.flat[:: len(own) + 1] += ~(own.diagonal() > 0)
    return own


class Chart:
    """x = origin + axes z, but for matrices in polar coordinates: those that are partly held, and the `rounded`."""

    def __init__(
        self, space: ParameterSpace, x: Array, held: Held, axes: Array, rounded: Sequence[CovarianceBlock] = ()
    ) -> None:
        self.space, self.held, self.axes, self.rounded = space, held, axes, rounded
        self.size = axes.shape[1]
        self.polar = [block for block in space.covariances if block.own(held)]
        self.coupled = [
            block
            for block in space.scalars
            if block.unit != 1 and 0 < sum(k in held for k in range(space.size)[block.where]) < len(block.names)
        ]
        self.is_linear = not (self.polar or self.coupled or rounded)
        self.origin = x.copy()
        for block in self.polar:
            self.origin[block.where] = block.pattern._to_polar(block.natural(x))
        self.rooted = [k for block in self.polar for k in _rooted(space, block, held)]
        if self.rooted:
            self.origin[self.rooted] = np.sqrt(self.origin[self.rooted])
        for block in rounded:
            self.origin[block.where] = _rows_to_polar(x[block.where], len(block.effects))
        self.polar += rounded

    def moved(self, x: Array) -> Chart:
        return Chart(self.space, x, self.held, self.axes, self.rounded)

    def point(self, z: Array) -> Array:
        x = self.origin + self.axes @ z
        if self.rooted:
            x[self.rooted] **= 2
        for block in self.polar:
            x[block.where] = block.pattern._from_polar(x[block.where], block.own(self.held), len(block.effects))
        for scalars in self.coupled:
            scalars.impose(x, self.held)
        return x

    def jacobian(self, z: Array) -> Array:
        if self.is_linear or not self.size:
            return self.axes
        return np.column_stack([self.point(z + h) - self.point(z - h) for h in 1e-5 * np.eye(self.size)]) / 2e-5
