"""The deviance of the models of patterns.py, with its gradient, its Hessian and its expected Hessian.

For a subject let W = V^-1, v = W r / multiplier, and C = W X R^-1, where R' R is the sum of X' W X. Let S = v v', plus
C C' under REML. A change A in the covariance matrix then changes the deviance by the sum of tr((W - S) A). With
E_A = the sum of [C | v]' A [C | v], the second derivative is the sum of tr(W A (2 S - W) B), less a weighted E_A . E_B.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nlmixed._kernels.roots import solution_fields
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes
from nlmixed.estimation.linear.linear_model import LinearModel, Solution
from nlmixed.estimation.linear.patterns import Panel, Whitened, whitened
from nlmixed.estimation.linear.triangles import triangle
from nlmixed.estimation.optimise.chart import Chart
from nlmixed.estimation.optimise.trust_region import Point

_WORTH_PATTERNS = 3e5  # rows times columns times squared parameters, under which compiled differences are quicker


def is_quicker(solution: Solution) -> bool:
    """Whether the model has panels, and the kernels would take longer. Under `us` they can take very many steps."""
    nesting = solution.nesting
    work = solution.model.rows.n * nesting.width * len(nesting.errors) ** 2
    term = solution.model.correlation.term
    is_worth = work >= _WORTH_PATTERNS or term is not None and term._is_free_form
    return is_worth and not solution.is_singular and solution.linear_model.panels is not None


class PanelSums:
    """One arm's sums over subjects, at a solution. Derivatives are in all of x after the fixed effects."""

    def __init__(self, panel: Panel, white: Whitened, solution: Solution) -> None:
        self.panel = panel
        self.expansion = panel.covariance.expansion(solution.x)
        p = solution.nesting.p
        transposed = white.whiteners.transpose(0, 2, 1)
        self.inverses = transposed @ white.whiteners  # W, by pattern
        turn = np.zeros((p + 1, p + 1))
        turn[:p, :p] = solution.inverse_root
        turn[:, p] = np.append(-solution.step, 1) / solution.multiplier
        turned = (white.rows.reshape(-1, p + 1) @ turn).reshape(white.rows.shape)
        self.solved = transposed[panel.pattern] @ turned  # [C | v], by stand-in
        self.weighted_inverses = panel.counts[:, None, None] * self.inverses
        self.residual_squares = self._squares(self.solved[:, :, p:])
        self.fixed_squares = self._squares(self.solved[:, :, : p if solution.nesting.reml else 0])

    def _squares(self, columns: Array) -> Array:
        """By pattern."""
        return np.add.reduceat(columns @ columns.transpose(0, 2, 1), np.flatnonzero(changes(self.panel.pattern)))

    @cached_property
    def by_matrix(self) -> Array:
        """The deviance's derivative in each entry of the covariance matrix."""
        return np.sum(self.weighted_inverses - self.residual_squares - self.fixed_squares, axis=0)

    @property
    def flat_slopes(self) -> Array:
        return self.expansion.slopes.reshape(len(self.expansion.slopes), -1)

    def traces(self, middles: Array) -> Array:
        """The sum over patterns of tr(W A M B), for each pair of parameters."""
        size = self.panel.covariance.size
        products = self.inverses.reshape(-1, size**2).T @ middles.reshape(-1, size**2)  # W_ij M_kl
        by_changes = products.reshape((size,) * 4).transpose(1, 2, 3, 0).reshape(size**2, size**2)  # for A_jk B_li
        return self.flat_slopes @ by_changes @ self.flat_slopes.T

    def twice_moved(self, axes: Array) -> Array:
        """The sum of C' A W A C, over subjects and over the changes A along these rows."""
        size = self.panel.covariance.size
        changes = axes @ self.flat_slopes
        products = (changes.T @ changes).reshape((size,) * 4).transpose(1, 2, 0, 3)  # A_ij A_kl, for W_jk
        middles = (self.inverses.reshape(-1, size**2) @ products.reshape(size**2, -1)).reshape(-1, size, size)
        fixed = self.solved[:, :, :-1]
        return np.tensordot(fixed, middles[self.panel.pattern] @ fixed, ((0, 1), (0, 1)))

    def explained(self) -> Array:
        """E_A, for each parameter."""
        _, size, width = self.solved.shape
        flat = self.solved.reshape(-1, size * width)
        products = (flat.T @ flat).reshape(size, width, size, width).transpose(0, 2, 1, 3)
        return (self.flat_slopes @ products.reshape(size**2, width**2)).reshape(-1, width, width)


class PatternPoint:
    """A solution, with its derivatives in all of x after the fixed effects."""

    def __init__(self, solution: Solution, panels: Sequence[Panel], white: Sequence[Whitened]) -> None:
        self.solution = solution
        self.deviance = solution.deviance
        self._whitened = list(zip(panels, white, strict=True))

    @cached_property
    def sums(self) -> list[PanelSums]:
        return [PanelSums(panel, white, self.solution) for panel, white in self._whitened]

    @cached_property
    def explained(self) -> Array:
        return np.sum([sums.explained() for sums in self.sums], axis=0)

    def gradient(self) -> Array:
        return np.sum([sums.flat_slopes @ sums.by_matrix.ravel() for sums in self.sums], axis=0)

    def scale_slopes(self) -> Array:
        """Of the log multiplier."""
        return -self.explained[:, -1, -1] * self.solution.profile / (2 * self.solution.nesting.n_effective)

    def covariance_slopes(self, axes: Array) -> Array:
        """The derivatives along these rows of (X' V^-1 X)^-1, the fixed effects' covariance."""
        root = self.solution.inverse_root
        return root @ np.tensordot(axes, self.explained[:, :-1, :-1], 1) @ root.T

    def _from_restriction(self) -> Array:
        """tr(Phi P_A Phi P_B), which only REML has."""
        p = self.solution.nesting.p if self.solution.nesting.reml else 0
        flat = self.explained[:, :p, :p].reshape(len(self.explained), p * p)
        return flat @ flat.T

    def hessian(self) -> Array:
        solution = self.solution
        by_step = self.explained[:, :-1, -1]  # the fixed effects follow the variances
        result = -2 * by_step @ by_step.T - self._from_restriction()
        result -= 4 * solution.nesting.n_effective * np.outer(self.scale_slopes(), self.scale_slopes())
        for sums in self.sums:
            result += sums.traces(2 * (sums.residual_squares + sums.fixed_squares) - sums.weighted_inverses)
            result += sums.panel.covariance.curvature(solution.x, sums.expansion, sums.by_matrix)
        return (result + result.T) / 2

    def expected_hessian(self) -> Array:
        """Twice the expected information, with no profiling."""
        traces = [sums.traces(sums.weighted_inverses - 2 * sums.fixed_squares) for sums in self.sums]
        return np.sum(traces, axis=0) + self._from_restriction()


def point_at(linear_model: LinearModel, x: Array, profile: bool = False) -> PatternPoint | None:
    """As `LinearModel.solve`, but also None if there are no `panels`."""
    nesting = linear_model.nesting
    panels = linear_model.panels
    if panels is None or (found := whitened(panels, x)) is None:
        return None
    white, log_det = found
    root = triangle(np.concatenate([arm.rows.reshape(-1, nesting.p + 1) for arm in white]))
    fields = solution_fields(root, log_det, nesting.n_effective, nesting.reml, profile)
    return None if fields is None else PatternPoint(Solution(linear_model, x, profile, *fields), panels, white)


class PatternObjective:
    """The deviance in the coordinates of a linear chart, for the trust region."""

    has_cheap_hessian = True

    def __init__(self, linear_model: LinearModel, chart: Chart, profile: bool) -> None:
        self.linear_model = linear_model
        self.chart = chart
        self.profile = profile
        self.axes = chart.axes[linear_model.model.space.n_fixed :]

    def at(self, z: Array) -> PatternPoint | Point:
        x = self.chart.point(z)
        return point_at(self.linear_model, x, self.profile) or Point(x)

    def gradient(self, z: Array, point: PatternPoint) -> Array:
        return point.gradient() @ self.axes

    def hessian(self, z: Array, point: PatternPoint) -> Array:
        return self.axes.T @ point.hessian() @ self.axes
