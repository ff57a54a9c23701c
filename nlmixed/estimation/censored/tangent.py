"""A subject's rows and effects as jointly normal, with the curve linearised at the effects b.

    rows = curve - slopes b + loadings u + errors        loadings = slopes factor

Given the observed rows, the other variables are `centre + rest e` for standard normal e.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nlmixed.core.space import Array
from nlmixed.estimation.censored.slots import Slots, padded, unpadded
from nlmixed.formula.derivative import gradient
from nlmixed.formula.expression import Expr, coefficient, leaves

_STEP = 1e-5  # of a central difference in a coordinate of the errors' correlation: the error is then some 1e-10


class ByTangent(NamedTuple):
    """The deviance's derivatives in the parts of a `Tangent`, to which the later stages add."""

    distances: Array
    centre: Array
    rest: Array
    errors: Array
    factor: Array


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("sij,sj->si", matrices, vectors)


def _outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None, :]


class Tangent:
    """Arrays have the subjects along their first axis. It raises a LinAlgError if x is not admissible."""

    def __init__(self, slots: Slots, x: Array, b: Array) -> None:
        model = slots.model
        equations = model.equations
        self.slots = slots
        self.x = x
        self.b = b
        self.terms = [equations.mean(), equations.log_sd, *equations.effect_slopes]
        values = model.rows.evaluate(self.terms, x, b)
        correlation = slots.correlation(x)
        if correlation is None or not np.isfinite(values).all():
            raise np.linalg.LinAlgError
        self.correlation = correlation
        self.sd = padded(np.exp(values[1]), slots.entries)
        self.errors = correlation * _outer(self.sd, self.sd)  # their covariance
        self.slopes = slots.spread(values[2:])
        self.factor = slots.factor(x)
        self.loadings = self.slopes @ self.factor
        self.root = np.asarray(np.linalg.cholesky(self._covariance()), float)

        first = slots.observed.shape[1]
        mean = padded(values[0], slots.entries) - _times(self.slopes, padded(b, slots.effects))
        residuals = slots.y - mean[:, :first]
        self.white = np.asarray(np.linalg.solve(self.root[:, :first, :first], residuals[:, :, None])[:, :, 0], float)
        self.distances = np.square(self.white).sum(axis=1)
        self.log_dets = 2 * np.log(np.einsum("sii->si", self.root)[:, :first]).sum(axis=1)
        self.centre = _times(self.root[:, first:, :first], self.white)
        self.centre[:, : slots.censored.shape[1]] += mean[:, first:]
        self.rest = self.root[:, first:, first:]

    def _covariance(self) -> Array:
        n_subjects, n_effects = self.slots.effects.shape
        of_rows = self.slots.filled(self.loadings @ _transposed(self.loadings) + self.errors)
        of_effects = np.broadcast_to(np.eye(n_effects), (n_subjects, n_effects, n_effects))
        return np.block([[of_rows, self.loadings], [_transposed(self.loadings), of_effects]])

    def no_derivatives(self) -> ByTangent:
        return ByTangent(*map(np.zeros_like, (self.distances, self.centre, self.rest, self.errors, self.factor)))

    def pull(self, by: ByTangent) -> Array:
        """The derivatives in x, with those of the `log_dets`."""
        slots = self.slots
        n_rows = slots.entries.shape[1]
        by_mean, by_covariance = self._pull_conditioning(by)
        of_rows = by_covariance[:, :n_rows, :n_rows]
        by_loadings = 2 * (of_rows @ self.loadings + by_covariance[:, :n_rows, n_rows:])
        by_errors = by.errors + of_rows
        by_log_sd = 2 * (by_errors * self.errors).sum(axis=2)
        by_slopes = by_loadings @ _transposed(self.factor) - _outer(by_mean, padded(self.b, slots.effects))
        by_terms = [unpadded(by_mean, slots.entries), unpadded(by_log_sd, slots.entries), *slots.gathered(by_slopes)]
        score = self._pull_terms(by_terms)
        by_factor = by.factor + _transposed(self.slopes) @ by_loadings
        axes = np.eye(len(score))
        theta = slots.model.space.theta
        score[theta] += [np.vdot(by_factor, slots.factor(axis)) for axis in axes[theta]]  # the factor is linear in x
        by_correlation = by_errors * _outer(self.sd, self.sd)
        where = slots.model.correlation.where
        slopes = (_slope(slots.correlation, self.x, self.correlation, axis) for axis in axes[where])
        score[where] += [np.vdot(by_correlation, slope) for slope in slopes]
        return score

    def _pull_conditioning(self, by: ByTangent) -> tuple[Array, Array]:
        """The derivatives in the rows' mean, and in the covariance of all variables."""
        first = self.slots.observed.shape[1]
        inverse = np.asarray(np.linalg.inv(self.root), float)
        by_white = 2 * by.distances[:, None] * self.white + _times(_transposed(self.root[:, first:, :first]), by.centre)
        by_residuals = _times(_transposed(inverse[:, :first, :first]), by_white)
        by_root = np.zeros_like(self.root)
        by_root[:, :first, :first] = 2 * np.eye(first) * inverse[:, :first, :first] - _outer(by_residuals, self.white)
        by_root[:, first:, :first] = _outer(by.centre, self.white)
        by_root[:, first:, first:] = by.rest
        # For S = R R', the derivative in S is R^-T M R^-1, with M half the lower triangle of R' by_root, mirrored.
        lower = np.tril(_transposed(self.root) @ np.tril(by_root))
        middle = (lower + _transposed(np.tril(lower, -1))) / 2
        by_mean = np.hstack([-by_residuals, by.centre[:, : self.slots.censored.shape[1]]])
        return by_mean, _transposed(inverse) @ middle @ inverse

    def _pull_terms(self, by_terms: Sequence[Array]) -> Array:
        rows = self.slots.model.rows
        score = np.zeros(len(self.x))
        for term, by_term in zip(self.terms, by_terms, strict=True):
            places, slopes = slopes_in_x(term)
            if places:
                score[places] += rows.evaluate(slopes, self.x, self.b) @ by_term
        return score


def slopes_in_x(term: Expr) -> tuple[list[int], Sequence[Expr]]:
    """The places that it reads, and its derivatives in them."""
    places = sorted(leaves([term], "coefficient"))
    return places, gradient(term, [*map(coefficient, places)])


def _slope(function: Callable[[Array], Array | None], x: Array, here: Array, axis: Array) -> Array:
    """By a central difference, or by one that keeps to the side on which the function has a value."""
    moved = [function(x + step * axis) for step in (_STEP, -_STEP)]
    ahead, behind = (here if value is None else value for value in moved)
    n_steps = sum(value is not None for value in moved)
    return (ahead - behind) / (_STEP * max(n_steps, 1))
