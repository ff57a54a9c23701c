"""A point inside the range of the variances: EM cannot leave a boundary, and Newton's method starts badly there."""

from __future__ import annotations

from nlmixed.core.space import Array, Held
from nlmixed.estimation.checks import diagnosis
from nlmixed.estimation.linear.nesting import Nesting
from nlmixed.estimation.optimise.curvature import lifted


def off_the_boundary(nesting: Nesting, x: Array, u: Array, held: Held) -> Array:
    """x with each D lifted, unless a part of it is held."""
    space = nesting.model.space
    information = diagnosis.solved(nesting, x, nesting.model.effects(x, u)).information
    x = x.copy()
    for block in space.covariances:
        if not block.own(held):
            x = space.with_covariance(x, block, lifted(information, block, x))
    return x
