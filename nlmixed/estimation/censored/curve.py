"""The errors' squared distance from the curve itself, at each draw of the censored rows and the effects."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from nlmixed.core.by_draw import DRAWS_AT_ONCE, at_draws
from nlmixed.core.space import Array
from nlmixed.estimation.censored.slots import padded, squares, unpadded
from nlmixed.estimation.censored.tangent import ByTangent, Tangent, slopes_in_x


class CurveDistances:
    """`censored` and `u` are (subjects, their variables, draws). A distance is NaN where the curve is undefined."""

    def __init__(self, tangent: Tangent, censored: Array, u: Array) -> None:
        slots = tangent.slots
        model = slots.model
        self.tangent = tangent
        self.u = u
        self.b = unpadded(tangent.factor @ u, slots.effects)
        curve = at_draws(model.rows, [model.equations.mean()], tangent.x, self.b)[0]
        first = slots.observed.shape[1]
        errors = -padded(curve, slots.entries)
        errors[:, :first] += slots.y[:, :, None]
        errors[:, first:] += censored
        self.whitener = np.linalg.inv(np.linalg.cholesky(slots.filled(tangent.errors)))
        self.white = self.whitener @ errors
        self.values = squares(self.white)

    def pull(self, by_values: Array, by: ByTangent, score: Array) -> Array:
        """Adds to `by` and to the `score` in x. Gives the derivatives in the censored rows, then in the effects."""
        slots = self.tangent.slots
        weights = by_values[:, None]
        solved = np.where(weights != 0, self.whitener.swapaxes(1, 2) @ self.white, 0)  # covariance^-1 errors
        weighted = weights * solved
        by.errors[:] -= weighted @ solved.swapaxes(1, 2)
        by_b = padded(self._pull_curve(unpadded(-2 * weighted, slots.entries), score), slots.effects)
        by.factor[:] += by_b @ self.u.swapaxes(1, 2)
        by_censored = 2 * weighted[:, slots.observed.shape[1] :]
        return np.concatenate([by_censored, self.tangent.factor.swapaxes(1, 2) @ by_b], axis=1)

    def _pull_curve(self, by_curve: Array, score: Array) -> Array:
        """Adds to the `score`, and gives the derivatives in b, (effects, draws). A few draws at a time spare memory."""
        model = self.tangent.slots.model
        rows = model.rows
        q = model.space.q
        places, in_x = slopes_in_x(model.equations.mean())
        outputs = [*model.equations.effect_slopes, *in_x]
        cells = rows.path.T.ravel(), np.arange(rows.path.size)
        add_by_effect = sparse.csr_array((np.ones(rows.path.size), cells), shape=(rows.n_effects, rows.path.size))
        by_b = np.empty_like(self.b)
        for first in range(0, by_b.shape[1], DRAWS_AT_ONCE):
            draws = slice(first, first + DRAWS_AT_ONCE)
            pulled = at_draws(rows, outputs, self.tangent.x, self.b[:, draws]) * by_curve[:, draws]
            np.copyto(pulled, 0, where=by_curve[:, draws] == 0)  # also where the curve is undefined
            by_b[:, draws] = add_by_effect @ pulled[:q].reshape(rows.path.size, -1)
            score[places] += pulled[q:].sum(axis=(1, 2))
        return by_b
