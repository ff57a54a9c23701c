"""Coordinates z for the free parameters near a point, in which a step of 1 is a moderate one.

The axes come from the data, so that an optimiser's path does not depend on units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nlmixed._kernels.trust_region import Coordinates
from nlmixed.core.space import Array, CovarianceBlock, Held, ParameterSpace, Role, ScalarBlock
from nlmixed.estimation.optimise.curvature import Curvature, block_information, strengths
from nlmixed.structures.covariance import PdSymm, lower_triangle

_WEAK = 0.05  # an effect's strength over a later one's, under which the valley between them is round
_LEAST_SPREAD = 0.25  # of a variance function's slopes: an axis is never stretched to more than twice its unit
TAIL_UNIT = 1 / 3  # a moderate change in a tail parameter's coordinate, whose whole range is pi / 2


class Chart(Coordinates):
    """x = origin + axes z, but for matrices in polar coordinates: those that are partly held, and the `rounded`."""

    def __init__(
        self, space: ParameterSpace, x: Array, held: Held, axes: Array, rounded: Sequence[CovarianceBlock] = ()
    ) -> None:
        self.space = space
        self.held = held
        self.rounded = rounded
        self.polar = list(rounded)
        self.rooted: list[int] = []
        self.coupled: list[ScalarBlock] = []
        self.skew = space.skew if held and space.skew and space.skew.own(held) else None
        origin = x.copy()
        if held:
            self._hold(x, origin)
        for block in rounded:
            origin[block.where] = _rows_to_polar(x[block.where], len(block.effects))
        spans = [block.where for block in self.polar] + [block.where for block in self.coupled]
        if self.skew:  # its coordinates refer to L
            spans += [self.skew.where, space.theta]
        super().__init__(origin, axes, [place for span in spans for place in range(space.size)[span]])

    def _hold(self, x: Array, origin: Array) -> None:
        space = self.space
        held = self.held
        for block in space.covariances:
            if block.own(held):
                rooted = _rooted(space, block, held)
                origin[block.where] = block.pattern._to_polar(block.natural(x))
                origin[rooted] = np.sqrt(origin[rooted])
                self.polar.append(block)
                self.rooted += rooted
        if self.skew:
            origin[self.skew.where] = self.skew.to_polar(x, self.skew.own(held))
        elif space.skew and self.polar:  # its coordinates refer to L, whose signs the polar ones have reset
            origin[space.skew.where] = space.impose(x, held)[space.skew.where]
        # A change of unit ties a structure's parameters together, so a held one moves in x with the others.
        for scalars in space.scalars:
            if scalars.unit != 1 and 0 < sum(k in held for k in range(space.size)[scalars.where]) < len(scalars.names):
                self.coupled.append(scalars)

    def moved(self, x: Array) -> Chart:
        return Chart(self.space, x, self.held, self.axes, self.rounded)

    def turned(self, rotation: Array) -> Chart:
        """With the axes that the columns of an orthogonal matrix give."""
        return Chart(self.space, self.point(np.zeros(self.size)), self.held, self.axes @ rotation, self.rounded)

    def bend(self, x: Array) -> Array:
        if self.rooted:
            x[self.rooted] **= 2
        for block in self.polar:
            x[block.where] = block.pattern._from_polar(x[block.where], block.own(self.held), len(block.effects))
        for scalars in self.coupled:
            scalars.impose(x, self.held)
        if self.skew:
            x[self.skew.where] = self.skew.from_polar(x, x[self.skew.where], self.skew.own(self.held))
        return x


def variance_chart(curvature: Curvature, held: Held, without_scale: bool) -> Chart:
    """Axes for D, then for the errors. `without_scale` leaves out the first sigma, for a profiled deviance."""
    space = curvature.model.space
    parts = covariance_axes(space, curvature.information, held), error_axes(curvature, held, without_scale)
    if space.skew:  # the linear model does not see it
        held = {k: value for k, value in held.items() if k not in space.skew.places}
    return Chart(space, curvature.x, held, np.concatenate(parts, axis=1))


def joint_chart(curvature: Curvature, held: Held, fixed_unit: float = 1.0) -> Chart:
    """Axes for the fixed effects, of `fixed_unit` standard errors each, then for D, the errors and the tails."""
    space = curvature.model.space
    fixed = np.zeros((space.size, len(curvature.free)))
    fixed[curvature.free] = fixed_unit * curvature.inverse_root
    rounded = _in_a_round_valley(curvature, held)
    effects = covariance_axes(space, curvature.information, held, rounded)
    skewness = [k for k in space.skew.places if k not in held] if space.skew else []
    tails = TAIL_UNIT * np.eye(space.size)[:, tail_places(space, held) + skewness]
    return Chart(space, curvature.x, held, np.hstack([fixed, effects, error_axes(curvature, held), tails]), rounded)


def tail_places(space: ParameterSpace, held: Held) -> list[int]:
    return [k for k, role in enumerate(space.roles) if role is Role.TAIL and k not in held]


def covariance_axes(
    space: ParameterSpace, information: Array, held: Held, rounded: Sequence[CovarianceBlock] = ()
) -> Array:
    """The columns that move D. `information` is (stratum, q, q), one group's Z' V^-1 Z."""
    axes = np.zeros((space.size, space.theta.stop))
    for block in space.covariances:
        of_block = block_information(information, block)
        if block.own(held) or any(block is other for other in rounded):  # standard deviations, then angles
            scale = block.pattern._natural(np.diag(1 / of_block.diagonal()))
            axes[block.where, block.where] = np.diag(np.where(scale > 0, scale, 1))
            rooted = _rooted(space, block, held)
            axes[rooted, rooted] = np.sqrt(axes[rooted, rooted]) / 2
        else:
            axes[block.where, block.where] = block.pattern._axes(of_block)
    return _free_columns(axes, space.theta.start, space.theta.stop, held)


def error_axes(curvature: Curvature, held: Held, without_scale: bool = False) -> Array:
    """The columns that move the errors' parameters. A variance function's keeps the mean of log sd where it is."""
    model = curvature.model
    space = model.space
    equations = model.equations
    axes = np.eye(space.size)
    for term in equations.variance_terms:
        sigma = equations.sigma_of.get(term.outcome)
        if sigma is None or sigma in held or not term.places:
            continue
        slopes = dict(zip(equations.variance_places, curvature.error_scales[1], strict=True))
        for k in term.places:
            if k in slopes and math.isfinite(total := slopes[k].sum()):
                axes[sigma, k] = -total / slopes[sigma].sum()
                centred = slopes[k] + axes[sigma, k] * slopes[sigma]
                axes[:, k] /= 2 * max(math.sqrt(centred @ centred / len(centred)), _LEAST_SPREAD)
    first = space.theta.stop + 1 if without_scale else space.theta.stop
    return _free_columns(axes, first, model.tail_blocks[0].where.start, held)


def _free_columns(axes: Array, first: int, last: int, held: Held) -> Array:
    return axes[:, [k for k in range(first, last) if k not in held]] if held else axes[:, first:last]


def _in_a_round_valley(curvature: Curvature, held: Held) -> list[CovarianceBlock]:
    """The matrices in which an effect with next to no variance comes before a strong one.

    The data then fix the length of the strong one's row of L but hardly its direction, which suits polar coordinates.
    """
    found = []
    for block in curvature.model.space.covariances:
        if isinstance(block.pattern, PdSymm) and len(block.effects) > 1 and not block.own(held):
            strength = strengths(curvature.information, block, curvature.x)
            if np.any(np.minimum.accumulate(strength)[:-1] < _WEAK * strength[1:]):
                found.append(block)
    return found


def _rows_to_polar(theta: Array, q: int) -> Array:
    """As the pattern's own polar coordinates, but with the signs of L kept, so that u keeps its meaning."""
    factor = np.zeros((q, q))
    factor[lower_triangle(q)] = theta
    left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1))[:, ::-1]  # the length of each row from a column on
    lengths = np.append(factor[0, 0], left[1:, 0])
    np.fill_diagonal(left, factor.diagonal())
    i, j = lower_triangle(q, -1)
    return np.concatenate([lengths, np.arctan2(factor[i, j], left[i, j + 1])])


def _rooted(space: ParameterSpace, block: CovarianceBlock, held: Held) -> list[int]:
    """Beside a held correlation an sd of 0 would be a kink, so the coordinate is the sd's square root."""
    places = range(block.where.start, block.where.stop)
    if not any(held.get(k) and space.roles[k] is Role.EFFECT_CORRELATION for k in places):
        return []
    return [k for k in places if k not in held and space.roles[k] is Role.EFFECT_SD]
