"""The deviance of a linear mixed model with crossed groups, behind the interface that nested groups have."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from nlmixed._kernels.python_factorisation import PythonFactorisation
from nlmixed._kernels.roots import solution_fields
from nlmixed._kernels.sparse_rows import band_times
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.estimation.crossed.factored import Columns, Factored, Fitted, factored
from nlmixed.estimation.linear.triangles import triangle

Scales = Callable[[Array], tuple[Array, Array]]


class CrossedFactorisation(PythonFactorisation):
    """It keeps the last factorisation, and the methods after `solve` work on that."""

    def __init__(self, model: CompiledModel, p: int, reml: bool) -> None:
        super().__init__(model.space.size)
        self.difference_step: float
        self._least_step = self.difference_step
        self.model = model
        self.p = p
        self.reml = reml
        self.n_effective = model.rows.n - p if reml else model.rows.n
        self._source: object = None
        self._last: Factored | None = None

    def read(self, source: object, columns: Array, scales: Scales) -> None:
        """Turns to a linear model, known by its `source`, whose columns are [Z, last level first | X | w]."""
        if source is not self._source:
            q = self.model.space.q
            in_order = np.concatenate([np.arange(q - span.stop, q - span.start) for span in self.model.design.spans])
            self._last = None
            self._source = source
            is_reversed = len(self.model.design.spans) == q  # one effect a level, and then a view saves a copy
            slopes = columns[:, q - 1 :: -1] if is_reversed else columns[:, in_order]
            self._columns = Columns.of(slopes, columns[:, q:])
            self._scales = scales

    def solve(self, x: Array, profile: bool) -> tuple[Any, ...] | None:
        """The fields of a `Solution`, or None."""
        if self._last is None or not np.array_equal(x, self._last.x):
            self._last = None  # its memory is needed
            self._last = factored(self.model, x.copy(), self._columns, self._scales(x))
            if self._last is None:
                return None
            effects, residuals = self._last.fitted
            self._unmended = triangle(np.vstack([triangle(residuals), self._last.sparsity.whitened(effects)]))
        fields = solution_fields(self._unmended, self._last.log_det, self.n_effective, self.reml, profile)
        if fields is None:
            return None
        _, self._multiplier, *_, root, _, self._step = fields
        self._inverse_root = np.eye(self.p)
        if self.p:  # SciPy 1.13 refuses an empty matrix
            self._inverse_root = linalg.solve_triangular(root[:-1, :-1], self._inverse_root, check_finite=False)
        self._profile = profile
        self.difference_step = max(self._least_step, math.sqrt(self._last.precision.rounding))
        return fields

    @property
    def factored(self) -> Factored:
        assert self._last is not None
        return self._last

    def deviance_at(self, x: Array, profile: bool) -> tuple[float, float]:
        fields = self.solve(x, profile)
        return (math.inf, 1.0) if fields is None else fields[:2]

    def gradient_at_best(self, errors: bool) -> Array:
        return self.gradient(self._step, self._multiplier, errors)

    def _combination(self, step: Array, multiplier: float) -> Array:
        """Of [X | w]: the residual, and under REML the orthonormal X, whose squares move as log |X' V^-1 X| does."""
        residual = np.append(-step, 1)[:, None] / multiplier
        return np.hstack([residual, np.pad(self._inverse_root, [(0, 1), (0, 0)])]) if self.reml else residual

    def posterior(self, step: Array, multiplier: float) -> tuple[Array, Array, Array]:
        """The fields of a `Posterior`."""
        at = self.factored
        effects = at.fitted.effects @ self._combination(step, multiplier)
        u = at.sparsity.blocks.applied(at.turned.turn, effects[:, 0])
        return u, at.log_det_slope - at.squares_slope(effects[:, 1:]), at.squares_slope(effects[:, :1])

    def _by_covariance(self, combination: Array) -> Array:
        """The deviance's derivative in D."""
        at = self.factored
        return at.log_det_slope - at.squares_slope(at.fitted.effects @ combination)

    def gradient(self, step: Array, multiplier: float, errors: bool) -> Array:
        """Of the deviance in x. Without `errors`, only the entries for D are filled."""
        at = self.factored
        space = self.model.space
        combination = self._combination(step, multiplier)
        result = np.zeros(space.size)
        result[space.theta] = 2 * np.tensordot(space.basis, self._by_covariance(combination) @ space.factor(at.x), 3)
        if errors:
            by_weights = at.by_weights(at.fitted.residuals @ combination)
            for place, slope in at.weight_slopes():
                result[place] += np.vdot(by_weights, slope)
        return result

    def rough_hessian(self, directions: Array) -> Array:
        """The average information (Gilmour, Thompson and Cullis 1995), along rows in x.

        Where the deviance would rather have less variance, the curvature of D in L is added. That takes a variance to
        0 in a few steps.
        """
        at = self.factored
        whole = self._combination(self._step, self._multiplier)
        combination = whole[:, :1]
        residual = Fitted(at.fitted.effects @ combination, at.fitted.residuals @ combination)
        working = at.changes(directions, residual)[:, :, 0]
        by_columns = at.fitted.residuals.T @ working
        by_fixed = self._inverse_root.T @ by_columns[:-1]
        effects, residuals = at.fit(working)
        hessian = residuals.T @ residuals + effects.T @ at.sparsity.prior_times(effects) - by_fixed.T @ by_fixed
        if self._profile:
            by_scale = combination.T @ by_columns
            hessian -= by_scale.T @ by_scale / self.n_effective
        by_covariance = self._by_covariance(whole)
        values, vectors = np.linalg.eigh(at.turned.factor.swapaxes(1, 2) @ by_covariance @ at.turned.factor)
        root = np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.swapaxes(1, 2) @ at.turned.inverse
        moves = np.array([(root @ self.model.space.factor(direction)).ravel() for direction in directions])
        return (hessian + hessian.T) / 2 + 2 * moves @ moves.T

    def deviances(self, residuals: Array) -> Array:
        """log |V| + r' V^-1 r for each column of `residuals`."""
        at = self.factored
        effects, left = at.fit(band_times(at.weights, residuals))
        return at.log_det + np.square(left).sum(axis=0) + np.square(at.sparsity.whitened(effects)).sum(axis=0)

    def information_slopes(self, directions: Array) -> Array:
        """(directions, p, p): the derivatives of X' V^-1 X along rows in x."""
        effects, residuals = self.factored.fitted
        of_fixed = Fitted(effects[:, :-1], residuals[:, :-1])
        changes = [-of_fixed.residuals.T @ self.factored.changes(row[None], of_fixed)[:, 0] for row in directions]
        return np.reshape(changes, (len(directions), self.p, self.p))
