"""The posterior density as the kernels see it, and its normal approximation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nlmixed._kernels.chain import Point
from nlmixed._kernels.draws import Terms
from nlmixed.bayes.chart import Chart
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.rows import Rows
from nlmixed.errors import ModelError

LogDensity = Callable[[Array], Array]  # of each row

_ROUGH = 0.7  # posterior sds of the effects at which their mode is near enough to take a last step
_FINE = 1e-3


def value_terms(compiled: CompiledModel, rows: Rows) -> Terms:
    """The joint density's terms over some rows, with no derivatives."""
    joint = compiled.equations.joint
    return Terms(rows.bind([joint.z, joint.c]), np.empty((0, 3), np.intp))


class Target:
    def __init__(self, compiled: CompiledModel, chart: Chart, x: Array) -> None:
        self.compiled, self.chart, self.x = compiled, chart, x
        self.program = chart.program()
        self.reference = np.zeros(compiled.rows.n_effects)  # where each search for the effects' mode starts

    def point(self, tolerance: float = _ROUGH) -> Point:
        compiled = self.compiled
        density = compiled.density(self.x, compiled.equations.joint, compiled.tails(self.x), with_slopes=False)
        if density is None:
            raise ModelError("The errors' correlation matrix is singular at the start. Use a simpler structure.")
        for_effects = value_terms(compiled, compiled.rows), self.reference, tolerance, compiled.is_normal
        return Point(density, self.program, for_effects)

    def approximate(self) -> tuple[Array, Array]:
        """The mode of Laplace's approximation in z, and a lower triangular factor of the covariance there."""
        point, z = self.point(_FINE), self.chart.start
        if point.laplace(z[None])[0] == -math.inf:
            raise ModelError(
                "The posterior density is 0 where the sampler starts. Check that the priors allow values at which "
                "the curve and the variances are defined, and give `start` if the model is nonlinear."
            )
        self.reference[:] = point.spherical()
        axes = np.diag(_probe(point.laplace, z, np.diag(0.05 * np.abs(z) + 1e-3)))
        for _ in range(15):
            z, axes, is_settled = _newton_step(point.laplace, z, axes)
            point.laplace(z[None])
            self.reference[:] = point.spherical()
            if is_settled:
                break
        root = np.transpose(np.linalg.qr(axes.T, mode="r"))
        return z, root * np.sign(root.diagonal())


def _probe(density: LogDensity, z: Array, axes: Array) -> Array:
    """The lengths of the axes at which the density has bent by about what one standard deviation would give."""
    lengths, middle = np.linalg.norm(axes, axis=0), density(z[None])[0]
    directions, waiting = (axes / lengths).T, np.arange(len(z))
    for _ in range(25):
        steps = directions[waiting] * lengths[waiting, None]
        ahead, behind = density(z + steps) - middle, density(z - steps) - middle
        bend = np.maximum(np.abs(ahead + behind), 0.1 * np.maximum(np.abs(ahead), np.abs(behind)))
        lengths[waiting] *= np.clip(np.maximum(bend, 1e-9) ** -0.5, 0.2, 5)
        if not len(waiting := waiting[(bend < 0.25) | (bend > 4)]):
            break
    return lengths


def _newton_step(density: LogDensity, z: Array, axes: Array) -> tuple[Array, Array, bool]:
    """Differences over about one standard deviation describe a skewed density better than derivatives do."""
    d, middle = len(z), density(z[None])[0]
    steps = np.ascontiguousarray(0.7 * axes.T)
    for _ in range(30):
        ahead, behind = density(z + steps) - middle, density(z - steps) - middle
        if not (is_far := ahead + behind < -8).any():
            break
        steps[is_far] *= 0.5
    bends = np.minimum(-(ahead + behind), 1e3)
    hessian, slope = np.diag(bends), np.nan_to_num((ahead - behind) / 2, posinf=0, neginf=0)
    for k in range(1, d):
        both = steps[k] + steps[:k]
        cross = (2 * middle - density(z + both) - density(z - both) - bends[k] - bends[:k]) / 2
        hessian[k, :k] = hessian[:k, k] = np.where(np.isfinite(cross), cross, 0)
    values, vectors = np.linalg.eigh(hessian)
    roots = vectors / np.sqrt(np.maximum(np.abs(values), 0.02))
    move = steps.T @ roots @ (roots.T @ slope)
    lengths = np.array([0, *2.0 ** np.arange(-8, 3)])
    gains = density(z + lengths[:, None] * move) - middle
    is_settled = gains.max() < 0.3 and (np.abs(values) > 0.05).all() and values.max() < 4
    return z + lengths[gains.argmax()] * move, steps.T @ roots, bool(is_settled)
