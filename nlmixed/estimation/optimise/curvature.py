"""What starts, charts and diagnoses need to know of a likelihood near a point, whatever method maximises it."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, CovarianceBlock

LEAST_STRENGTH = 0.02  # of an effect at a start: enough to grow from, and too little to matter to the fit


class Curvature(Protocol):
    """The expected information at x, apart from a common `multiplier` of all standard deviations.

    A linearised model's `Solution` is one. A model with no such linearisation can give its own.
    """

    @property
    def model(self) -> CompiledModel: ...

    @property
    def x(self) -> Array: ...

    @property
    def multiplier(self) -> float: ...

    @property
    def free(self) -> list[int]:
        """The places of the fixed effects that are estimated."""

    @property
    def fixed_root(self) -> Array:
        """The triangle R of their information R' R."""

    @property
    def inverse_root(self) -> Array:
        """Its inverse, or that of a matrix near it if it `is_singular`."""

    @property
    def is_singular(self) -> bool: ...

    @property
    def information(self) -> Array:
        """(strata, q, q): what one group says about its random effects, on average."""

    @property
    def error_scales(self) -> tuple[Array, Array]:
        """log sd by entry, and its derivatives in the `variance_places`."""


def fixed_hessian(curvature: Curvature, axes: Array) -> Array:
    """The fixed effects' part in the deviance's expected Hessian along `axes`: 2 A' R' R A."""
    root = curvature.fixed_root @ axes[curvature.free]
    return 2 * root.T @ root


def block_information(information: Array, block: CovarianceBlock) -> Array:
    """The mean over the block's strata, with a 1 for an effect that the data say nothing about."""
    mean = block.mean_of(information)
    for k, value in enumerate(mean.diagonal().tolist()):
        if not value > 0:
            mean[k, k] += 1
    return mean


def strengths(information: Array, block: CovarianceBlock, x: Array) -> Array:
    """Each effect's variance, over that with which one group estimates it."""
    return block.matrix(x).diagonal() * block_information(information, block).diagonal()


def lifted(information: Array, block: CovarianceBlock, x: Array) -> Array:
    """The block's part of x, moved off any boundary: EM cannot leave one, and Newton's method starts badly there."""
    floor = LEAST_STRENGTH / block_information(information, block).diagonal()
    return block.pattern._project(block.matrix(x) + np.diag(floor))
