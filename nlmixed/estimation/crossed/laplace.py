"""Laplace's approximation for crossed groups: the deviance is g + log |P^-1 C| at the mode of conditional.py.

The mode moves with x, which matters only to the determinant. If s is that term's gradient in u and H is g's Hessian,
the deviance has the gradient in x of g + log |C| - m' dg/du, with u and m = H^-1 s held still.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from nlmixed._kernels.sparse_rows import band_times
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.joint import Joint
from nlmixed.core.space import Array
from nlmixed.design.rows import supplied_column
from nlmixed.estimation.crossed.conditional import Conditional, Point, Root
from nlmixed.estimation.crossed.precision import Precision
from nlmixed.formula.derivative import gradient, times
from nlmixed.formula.expression import ZERO, Expr, coefficient, leaves, total

_MODE_TOL = 3e-8  # in posterior standard deviations, as the gradient's differences need
_STEP = 1e-3  # in those too, of the central differences that give H times a vector
_SOLVED = 1e-7  # the relative residual for H^-1 s, which is over those differences' error
_SOLVER_STEPS = 100  # of conjugate gradients, which start close since C is near H


def laplace(model: CompiledModel, joint: Joint, x: Array, u: Array, guess: Precision | None = None) -> Laplace | None:
    """The mode is sought from u. None if the model cannot be computed."""
    conditional = Conditional(model, joint, x)
    if (mode := conditional.mode(u, _MODE_TOL, guess)) is None:
        return None
    roots = conditional.roots(mode.point.b)
    precision = conditional.factored(roots)
    return None if precision is None else Laplace(conditional, mode.point, mode.converged, roots, precision)


@lru_cache(maxsize=16)
def _weighted_slopes(terms: tuple[Expr, ...], effects: tuple[Expr, ...]) -> tuple[list[Expr], list[int]]:
    """The derivatives of the sum of the terms times supplied columns, in the effects and in some places of x."""
    places = sorted(leaves(terms, "coefficient"))
    columns = [supplied_column("multiplier", k) for k in range(len(terms))]
    by_input = zip(*(gradient(term, [*effects, *map(coefficient, places)]) for term in terms), strict=True)
    return [total(map(times, columns, slopes)) for slopes in by_input], places


@dataclass(frozen=True, eq=False)
class Laplace:
    conditional: Conditional
    point: Point
    mode_converged: bool
    roots: list[Root]
    precision: Precision

    @property
    def x(self) -> Array:
        return self.conditional.x

    @property
    def deviance(self) -> float:
        return self.point.value + self.precision.log_det

    @cached_property
    def score(self) -> Array:
        """The deviance's gradient in x.

        g's own slope in u is 0 but for the search's tolerance, which large counts would magnify if it were left out.
        """
        of_log_det, by_mode = self._log_det_slopes()
        return of_log_det + self._density_slopes(self._hessian_solve(by_mode / 2 + self.point.slope))

    def _slopes(self, terms: list[Expr], multipliers: list[Array]) -> tuple[Array, Array]:
        """Of the sum over entries of the terms times their `multipliers`: the gradients in x and in u."""
        conditional = self.conditional
        model = conditional.model
        outputs, places = _weighted_slopes(tuple(terms), model.equations.effects)
        supplied = {supplied_column("multiplier", k).value: values for k, values in enumerate(multipliers)}
        values = model.rows.evaluate(outputs, self.x, self.point.b, supplied)
        by_effects = conditional.summed(values[: model.space.q])
        by_x = self._by_theta(conditional.blocks.outer(by_effects, self.point.u))
        by_x[places] += values[model.space.q :].sum(axis=1)
        return by_x, conditional.blocks.applied(conditional.factor.swapaxes(1, 2), by_effects)

    def _by_theta(self, by_factor: Array) -> Array:
        space = self.conditional.model.space
        by_x = np.zeros(space.size)
        by_x[space.theta] = space.basis.reshape(len(space.basis), -1) @ by_factor.ravel()
        return by_x

    @cached_property
    def _weight_slopes(self) -> list[tuple[int, Array]]:
        return list(self.conditional.band.slopes(self.conditional.model, self.x))

    def _by_correlation(self, by_weights: Array) -> Array:
        by_x = np.zeros(len(self.x))
        for place, slope in self._weight_slopes:
            by_x[place] = np.vdot(by_weights, slope)
        return by_x

    def _density_slopes(self, move: Array) -> Array:
        """The gradient in x of g - move' dg/du."""
        conditional = self.conditional
        point = self.point
        joint = conditional.joint
        effects = conditional.model.equations.effects
        moves = conditional.blocks.applied(conditional.factor, move)[conditional.paths]  # of each row's effects
        by_x = self._by_theta(-2 * conditional.blocks.outer(point.by_effects, move))
        terms = [joint.c, *gradient(joint.c, effects)]
        multipliers = [np.ones(conditional.band.n), *-moves]
        if joint.z is not ZERO:
            weights = conditional.weights
            assert weights is not None
            z = point.of_z[0]
            columns = np.column_stack([z, np.einsum("qn,qn->n", point.of_z[1:], moves)])  # z, and its move
            whitened = band_times(weights, columns)
            pulled = 2 * band_times(weights, whitened, True).T
            terms += [joint.z, *gradient(joint.z, effects)]
            multipliers += [pulled[0] - pulled[1], *(-pulled[0] * moves)]
            if self._weight_slopes:
                lagged = conditional.band.lagged(columns)
                half = lagged[:, :, 0] * (whitened[:, :1] - whitened[:, 1:]) - lagged[:, :, 1] * whitened[:, :1]
                half[:, 0] -= 1 / weights[:, 0]
                by_x += self._by_correlation(2 * half)
        return by_x + self._slopes(terms, multipliers)[0]

    def _log_det_slopes(self) -> tuple[Array, Array]:
        """The gradients of log |C| in x and in u."""
        conditional = self.conditional
        blocks = conditional.blocks
        by_x = np.zeros(len(self.x))
        by_u = np.zeros(len(self.point.u))
        for root in self.roots:
            leverages = self.precision.leverages(root.signed)
            slopes = self._slopes(list(root.terms), list(blocks.by_slopes(root.weights, conditional.factor, leverages)))
            by_x += slopes[0] + self._by_theta(blocks.by_factor(root.weights, root.slopes, leverages))
            by_u += slopes[1]
            if self._weight_slopes and root.weights is conditional.weights:
                by_x += self._by_correlation(
                    conditional.sparsity.by_weights(root.slopes, conditional.factor, leverages)
                )
        return 2 * by_x, 2 * by_u

    def _hessian_solve(self, values: Array) -> Array:
        """(H / 2)^-1 times a vector, by conjugate gradients unless that matrix is C."""
        first = self.precision.solve(values)
        length = math.sqrt(abs(first @ values))
        if self.conditional.joint.is_exact or not length:
            return first
        size = float(np.linalg.norm(first))

        def product(direction: Array) -> Array:
            step = _STEP / length * size / np.linalg.norm(direction)
            ahead = self.conditional.at(self.point.u + step * direction)
            behind = self.conditional.at(self.point.u - step * direction)
            return (ahead.slope - behind.slope) / (2 * step)

        shape = len(values), len(values)
        hessian = LinearOperator(shape, product, dtype=float)
        inverse = LinearOperator(shape, self.precision.solve, dtype=float)
        return np.asarray(cg(hessian, values, first, rtol=_SOLVED, maxiter=_SOLVER_STEPS, M=inverse)[0])
