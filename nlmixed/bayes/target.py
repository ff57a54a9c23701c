"""The posterior density as the kernels see it, and its normal approximation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from nlmixed._kernels.chain import ModeGuess, Point
from nlmixed.bayes.chart import Chart
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.errors import ModelError
from nlmixed.estimation.integration.joint_density import JointDensity

LogDensity = Callable[[Array], Array]  # of each row

# How near to the effects' mode a search must come before its last step, in their posterior sds.
_ROUGH = 0.7  # in a chain, which is exact whatever the mode
_FINE = 0.1  # for differences of Laplace's approximation: over the root of the number of subjects, whose errors add

# The first scales. A bend is minus the second difference of the log density, and is 1 over one sd of a normal density.
_FIRST_SHARE = 0.05  # of a coordinate: the first length to try
_FIRST_LENGTH = 1e-3  # which is added, for a coordinate at 0
_PROBE_ROUNDS = 25  # enough to change a length by 17 powers of ten
_PROBE_FACTOR = 5  # the most that a round changes a length by
_BEND_FACTOR = 4  # within this factor of 1, a length is within a factor of 2 of an sd, and will do
_SLOPE_AS_BEND = 0.1  # a steep straight slope also limits a length: a change of 10 counts as a bend of 1

# Newton's method, which need only come near: the warm-up does the rest.
_NEWTON_STEPS = 15
_DIFFERENCE = 0.7  # sds, so that a step along two axes is about one
_STEEPEST_BEND = 8  # over which a difference is no longer local, and is halved
_HALVINGS = 30
_BEND_AT_A_WALL = 1e3  # stands for an infinite one
_LEAST_BEND = 0.02  # so that an axis along which the density is flat grows at most fivefold a step
_SURE_BEND = 0.05  # under which the next step must measure that axis again
_SETTLED_GAIN = 0.3  # in the log density: the mode is then within one sd
_STEP_LENGTHS = np.array([0, *2.0 ** np.arange(-8, 3)])  # all are tried, in units of Newton's step


class Target:
    def __init__(self, compiled: CompiledModel, chart: Chart, x: Array) -> None:
        self.compiled = compiled
        self.chart = chart
        self.x = x
        self.program = chart.program()
        joint = JointDensity(compiled, {})
        self.effects = joint.effects
        self.values = joint.values
        self.guess = _constant_guess(np.zeros(joint.rows.n_effects))

    def point(self, tolerance: float = _ROUGH) -> Point:
        density = self.effects.density(self.x, self.compiled.tails(self.x), with_slopes=False)
        if density is None:
            raise ModelError("The errors' correlation matrix is singular at the start. Use a simpler structure.")
        return Point(density, self.program, self.guess, self.values, tolerance, self.effects.is_normal)

    def approximate(self) -> tuple[Array, Array]:
        """The mode of Laplace's approximation in z, and a lower triangular factor of the covariance there.

        It also sets the `guess` of later points.
        """
        point = self.point(_FINE / math.sqrt(self.compiled.rows.grouping.n_subjects))
        z = self.chart.start
        modes = _modes_at(point, z)
        if modes is None:
            raise ModelError(
                "The posterior density is 0 where the sampler starts. Check that the priors allow values at which "
                "the curve and the variances are defined, and give `start` if the model is nonlinear."
            )
        point.guess = _constant_guess(modes)
        axes = np.diag(_probe(point.laplace, z))
        for _ in range(_NEWTON_STEPS):
            z, axes, is_settled = _newton_step(point.laplace, z, axes)
            point.laplace(z[None])
            modes = point.spherical()
            point.guess = _constant_guess(modes)
            if is_settled:
                break
        root = np.transpose(np.linalg.qr(axes.T, mode="r"))
        root *= np.sign(root.diagonal())
        # Where the effects are normal, one step from any start finds their mode.
        self.guess = point.guess if self.effects.is_normal else _linear_guess(point, modes, z, root)
        return z, root


def _modes_at(point: Point, z: Array) -> Array | None:
    """None where the density is 0."""
    return point.spherical() if point.laplace(z[None])[0] > -math.inf else None


def _constant_guess(modes: Array) -> ModeGuess:
    return ModeGuess(modes, np.empty(0), np.empty((0, 0)), np.empty((0, 0)))


def _linear_guess(point: Point, modes: Array, z: Array, root: Array) -> ModeGuess:
    """Its slopes are the changes in the modes over one sd along each axis."""
    slopes = np.zeros((len(z), len(modes)))
    for k, axis in enumerate(root.T):
        ahead = _modes_at(point, z + axis)
        behind = _modes_at(point, z - axis)
        if ahead is not None and behind is not None:
            slopes[k] = (ahead - behind) / 2
    inverse = linalg.solve_triangular(root, np.eye(len(z)), lower=True)
    return ModeGuess(modes, z, np.ascontiguousarray(inverse), slopes)


def _probe(density: LogDensity, z: Array) -> Array:
    """For each coordinate, the length at which the density has bent by about what one sd would give."""
    lengths = _FIRST_SHARE * np.abs(z) + _FIRST_LENGTH
    middle = density(z[None])[0]
    waiting = np.arange(len(z))
    for _ in range(_PROBE_ROUNDS):
        steps = np.diag(lengths)[waiting]
        ahead = density(z + steps) - middle
        behind = density(z - steps) - middle
        bend = np.maximum(np.abs(ahead + behind), _SLOPE_AS_BEND * np.maximum(np.abs(ahead), np.abs(behind)))
        lengths[waiting] /= np.clip(np.sqrt(bend), 1 / _PROBE_FACTOR, _PROBE_FACTOR)
        waiting = waiting[(bend < 1 / _BEND_FACTOR) | (bend > _BEND_FACTOR)]
        if not len(waiting):
            break
    return lengths


def _newton_step(density: LogDensity, z: Array, axes: Array) -> tuple[Array, Array, bool]:
    """Differences over about one standard deviation describe a skewed density better than derivatives do."""
    middle = density(z[None])[0]
    steps = np.ascontiguousarray(_DIFFERENCE * axes.T)
    for _ in range(_HALVINGS):
        ahead = density(z + steps) - middle
        behind = density(z - steps) - middle
        if not (is_far := ahead + behind < -_STEEPEST_BEND).any():
            break
        steps[is_far] /= 2
    bends = np.minimum(-(ahead + behind), _BEND_AT_A_WALL)
    slope = np.nan_to_num((ahead - behind) / 2, posinf=0, neginf=0)
    hessian = np.diag(bends)
    for k in range(1, len(z)):
        both = steps[k] + steps[:k]
        cross = (2 * middle - density(z + both) - density(z - both) - bends[k] - bends[:k]) / 2
        hessian[k, :k] = hessian[:k, k] = np.where(np.isfinite(cross), cross, 0)
    values, vectors = np.linalg.eigh(hessian)
    roots = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_BEND))
    move = steps.T @ roots @ (roots.T @ slope)
    gains = density(z + _STEP_LENGTHS[:, None] * move) - middle
    is_measured = (np.abs(values) > _SURE_BEND).all() and values.max() < _BEND_FACTOR
    is_settled = gains.max() < _SETTLED_GAIN and is_measured
    return z + _STEP_LENGTHS[gains.argmax()] * move, steps.T @ roots, bool(is_settled)
