"""The M step that mcem, isem, saem and px-saem share.

D, and the fixed effects that only shift a random effect, have a closed form in the moments of the draws. The other
parameters take a Newton step on the complete-data likelihood with the draws held still. With `expand`, D and those
fixed effects take that step too, and a t distribution's weights are rescaled to their known mean of 1. That is
parameter expansion: it has the same fixed points, and is far quicker where a variance is small. Skewed
effects have no such closed form, so all their parameters take the Newton step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from nlmixed._kernels import e_steps, threads
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array, CovarianceBlock, Held
from nlmixed.design.table import Index
from nlmixed.estimation.integration.joint_density import JointDensity
from nlmixed.estimation.linear.linear_model import Solution
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.estimation.optimise import trust_region
from nlmixed.estimation.optimise.chart import Chart
from nlmixed.formula.expression import ONE
from nlmixed.structures.tails import StudentT

BLOCK = 16  # draws that the kernels evaluate together
_STEP = 1e-5  # of a difference of scores, in a chart's units
_LEAST_CURVATURE = 0.05  # by subject, so that a flat direction takes no huge step
_LONGEST_STEP = 0.5  # along any axis
_MOST_HALVINGS = 60  # of a step, after which nothing is left of it
_COOLING = 0.05  # the most by which a variance falls in an iteration of annealing


class Sample(NamedTuple):
    u: Array  # (blocks, effects, draws)
    weights: Array | None = None  # (blocks, subjects, draws)
    fixed: Array | None = None  # (blocks, fixed effects): under REML these are drawn too, and the weights are equal


class Expectation(NamedTuple):
    """See `expect` in e_steps.pyx."""

    score: Array
    tail_weights: Array
    moments: Array


class Step(NamedTuple):
    x: Array
    factor: Array  # of the D that the draws belong to
    shift: Array  # (subjects, effects): the part of the spherical effects that went to the fixed effects


def _moment_cells(model: CompiledModel, block: CovarianceBlock, nodes: Index) -> Index:
    """(nodes, q, q): where the block's second moments lie in the flat `moments`."""
    depths = np.arange(block.span.start, block.span.stop)
    later = np.maximum.outer(depths, depths)
    earlier = np.minimum.outer(depths, depths)
    effects = model.rows.places[block.level][nodes][:, later - sum(model.design.sizes[: block.level])]
    return effects * (1 + model.space.q) + 1 + earlier


def _shifts(model: CompiledModel, is_free: NDArray[np.bool_], free: list[int]) -> tuple[list[int], Array]:
    """The fixed effects that act as a shift of a subject's random effects, and (subjects, effects, those) how."""
    design = model.design
    rows = model.rows
    firsts = rows.grouping.entry_starts[0][:-1]
    places = []
    columns = []
    for k, fixed in enumerate(design.fixed):
        for j, effect in enumerate(design.effects[: design.sizes[0]]):
            if k not in free or k in places or effect.parameter != fixed.parameter or not is_free[:, j, j].all():
                continue
            if effect.column is fixed.column or effect.column is ONE and rows.is_constant_within(fixed.column, 0):
                places.append(k)
                columns.append(np.zeros((len(firsts), design.sizes[0])))
                columns[-1][:, j] = 1 if effect.column is fixed.column else rows.values(fixed.column)[firsts]
    return places, np.stack(columns, axis=-1) if places else np.zeros((len(firsts), design.sizes[0], 0))


class MStep:
    """`axes` are those of a chart over all free parameters, with the fixed effects first."""

    def __init__(self, joint: JointDensity, solution: Solution, axes: Array, held: Held, expand: bool) -> None:
        self.joint = joint
        self.model = model = joint.model
        self.held = held
        self.expand = expand
        space = model.space
        free = solution.free
        grouping = model.rows.grouping
        self.blocks = [block for block in space.covariances if not (block.own(held) or space.skew)]
        self.identity = np.eye(space.q)
        self.is_free = np.zeros((space.n_strata, space.q, space.q), bool)
        for block in self.blocks:
            self.is_free[block.strata, block.span, block.span] = True
        self.shifted, self.shifts = _shifts(model, self.is_free, free)
        self.stratum = model.strata_at(0)
        self.node_strata = [model.strata_at(k) for k in range(len(model.design.sizes))]
        self.nodes = [np.flatnonzero(np.isin(self.node_strata[b.level], b.strata)) for b in self.blocks]
        self.cells = [_moment_cells(model, *pair) for pair in zip(self.blocks, self.nodes, strict=True)]

        kept = [j for j, k in enumerate(free) if expand or k not in self.shifted]
        fixed = np.zeros((space.size, len(kept)))
        if kept:
            fixed[[free[j] for j in kept]] = np.linalg.inv(triangle(solution.root[:-1, kept]))
        others = axes[:, len(free) :]
        for block in [] if expand else self.blocks:
            others = others[:, ~others[block.where].any(axis=0)]
        self.chart = Chart(space, solution.x, held, np.hstack([fixed * grouping.n_subjects**0.5, others]))
        # Those that move a log sigma alone. A variance function's axis moves one too, but not the errors' mean size.
        self.sigma_axes = ~np.delete(self.chart.axes, space.sigmas, axis=0).any(axis=0)
        self.inverse = np.zeros((self.chart.size, self.chart.size))

    def expectation(self, x: Array, sample: Sample) -> Expectation | None:
        if sample.fixed is None:
            return self._expectation(x, sample.u, sample.weights)
        by_block = []
        for beta, u in zip(sample.fixed, sample.u, strict=True):
            if (found := self._expectation(np.append(beta, x[len(beta) :]), u[None], None)) is None:
                return None
            by_block.append(found)
        return Expectation(*(np.mean(parts, axis=0) for parts in zip(*by_block, strict=True)))

    def _expectation(self, x: Array, u: Array, weights: Array | None) -> Expectation | None:
        joint = self.joint
        rows = joint.rows
        density = joint.at(x)
        if density is None:
            return None
        n = rows.grouping.n_subjects
        scores = np.zeros((n, len(x)))
        tail_weights = np.zeros((n, 2))
        moments = np.zeros((rows.n_effects, 1 + rows.layout.q))
        cost = joint.cost(joint.slopes, u.size / rows.n_effects)
        arguments = density, joint.slopes, joint.places(x), u, weights, scores, tail_weights, moments
        threads.run(e_steps.expect, n, cost, *arguments)
        score = scores.sum(axis=0)
        return Expectation(score, tail_weights, moments) if np.isfinite(score).all() else None

    def renew_curvature(self, x: Array, sample: Sample) -> None:
        """The complete-data Hessian changes slowly, so it is found only now and then."""
        chart = self.chart.moved(x)

        def slopes(z: Array) -> Array | None:
            found = self.expectation(chart.point(z), sample)
            return None if found is None else found.score @ chart.jacobian(z)

        z = np.zeros(chart.size)
        if chart.size and (here := slopes(z)) is not None:
            rows = trust_region.differenced(slopes, z, here, [_STEP])
            if np.isfinite(rows).all():
                values, vectors = np.linalg.eigh(rows + rows.T)
                curvatures = np.maximum(np.abs(values) / 2, _LEAST_CURVATURE * len(self.stratum))
                self.inverse = (vectors / curvatures) @ vectors.T

    def __call__(self, x: Array, sample: Sample, gain: float = 1.0, is_annealing: bool = False) -> Step:
        """Moves x by the share `gain` of the step."""
        space = self.model.space
        found = self.expectation(x, sample)
        no_shift = np.zeros(self.shifts.shape[:2])
        if found is None:
            return Step(x, space.factor(x), no_shift)
        chart = self.chart.moved(x)
        step = self.inverse @ (found.score @ chart.jacobian(np.zeros(chart.size)))
        step *= -gain / max([1.0, *(abs(part) / _LONGEST_STEP for part in step.tolist())])
        if is_annealing:
            step[self.sigma_axes] = np.maximum(step[self.sigma_axes], -_COOLING / 2)
        following = self._admissible(chart, step)
        if following is None:
            return Step(x, space.factor(x), no_shift)
        factor = space.factor(following)
        if space.skew:
            return Step(following, factor, no_shift)
        shift = self._centred_step(following, factor, found, gain, _COOLING if is_annealing else gain)
        if self.expand:
            self._rescale_weights(following, found.tail_weights.mean(axis=0) ** (-gain / 2))
        return Step(following, factor, shift)

    def _admissible(self, chart: Chart, step: Array) -> Array | None:
        """The x that the step reaches, once it is short enough for the errors to have a correlation matrix."""
        for _ in range(_MOST_HALVINGS):
            x = chart.point(step)
            if np.isfinite(x).all() and self.model.correlated.whitener(x).is_valid:
                return x
            step = step / 2
        return None

    def _inverse_factor(self, factor: Array) -> Array:
        """Of the blocks that are free, with the identity for the others."""
        invertible = np.where(self.is_free, factor, self.identity)
        for matrix in invertible:
            *_, inverse, is_singular = dgesv(matrix, self.identity)  # far quicker than NumPy's at this size
            matrix[:] = np.linalg.pinv(matrix) if is_singular else inverse
        return invertible

    def _centred_step(self, x: Array, factor: Array, found: Expectation, gain: float, variance_gain: float) -> Array:
        """Regresses the draws on the shifts, and fits D to what is left. Changes x, and returns u's shift."""
        q = self.shifts.shape[1]
        means = found.moments[:, 0].take(self.model.rows.places[0])
        weight = found.tail_weights[:, 1:]
        shift = np.zeros(means.shape)
        if self.shifted:
            design = self._inverse_factor(factor)[:, :q, :q].take(self.stratum, axis=0) @ self.shifts
            flat = design.reshape(means.size, -1)
            gram = flat.T @ (design * weight[:, None]).reshape(flat.shape)
            *_, change, is_singular = dgesv(gram, gain * means.ravel() @ flat)
            if not is_singular:
                x[self.shifted] += change
                shift = design @ change
        around = means - weight * shift / 2
        for block, nodes, cells in zip(self.blocks, self.nodes, self.cells, strict=True):
            second = found.moments.take(cells).sum(axis=0)
            if block.level == 0:
                cross = (shift.take(nodes, axis=0).T @ around.take(nodes, axis=0))[block.span, block.span]
                second -= cross + cross.T
            root = factor[block.strata[0], block.span, block.span]
            blend = (1 - variance_gain) * root + root @ second * (variance_gain / len(nodes))
            x[block.where] = block.pattern._project(blend @ root.T)
        return shift

    def _rescale_weights(self, x: Array, multipliers: Array) -> None:
        space = self.model.space
        tails = self.model.spec.tails
        is_d_free = len(self.blocks) == len(space.covariances)
        is_sigma_free = not any(k in self.held for k in space.sigmas)
        if isinstance(tails.errors, StudentT) and is_sigma_free and (is_d_free or not tails.is_shared):
            x[space.sigmas] += np.log(multipliers[0])
            x[space.theta] *= multipliers[0] if tails.is_shared else 1
        if isinstance(tails.effects, StudentT) and is_d_free:
            x[space.theta] *= multipliers[1]

    def express(self, u: Array, step: Step) -> None:
        """Changes a sample so that it gives the curve the same parameters after a step as before."""
        if self.model.space.skew:  # its draws are held still
            return
        after = self.model.space.factor(step.x)
        change = self.identity + self._inverse_factor(after) @ (step.factor - after)
        first = 0
        for level, places in enumerate(self.model.rows.places):
            span = slice(first, first + places.shape[1])
            effects = u.take(places, axis=1) - (0 if level else step.shift[:, :, None])
            u[:, places] = change[:, span, span].take(self.node_strata[level], axis=0) @ effects
            first = span.stop
