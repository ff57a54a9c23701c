"""The spherical effects' conditional precision C = A'A + P, where A = W Z L is sparse.

P is I, but for related groups, where it is the inverse of their relationship matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from nlmixed._kernels.sparse_factor import Factor, Inverse
from nlmixed._kernels.sparse_rows import Blocks
from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.grouping import Grouping
from nlmixed.design.table import Index
from nlmixed.estimation.crossed.band import Band
from nlmixed.estimation.crossed.ordering import Cells, ordered

_SOLVED_CELLS = 5_000_000  # in one batch of columns of C^-1
_ROUNDING = 1e-15  # relative, of a sum of many products
_KNOWN: WeakKeyDictionary[Grouping, Sparsity] = WeakKeyDictionary()


def sparsity_of(model: CompiledModel) -> Sparsity:
    """It is found once for a model and its variants with other responses."""
    grouping = model.rows.grouping
    if grouping not in _KNOWN:
        _KNOWN[grouping] = Sparsity(model)
    return _KNOWN[grouping]


def _blocks(model: CompiledModel) -> Any:
    grouping = model.rows.grouping
    of_row = np.empty((0, 0), np.int32)
    of_group = np.empty(0, np.int32)
    if model.space.n_strata > 1:
        strata = [model.strata_at(k).astype(np.int32) for k in range(len(grouping.counts))]
        of_row = np.column_stack([of_level[grouping.nodes(k)] for k, of_level in enumerate(strata)])
        of_group = np.concatenate(strata)
    first = np.cumsum([0, *model.design.sizes], dtype=np.intp)
    return Blocks(first, np.array(grouping.counts, np.intp), model.space.n_strata, of_row, of_group)


class Sparsity:
    """All that is known of A and P before the parameters are."""

    def __init__(self, model: CompiledModel) -> None:
        rows = model.rows
        self.size = rows.n_effects
        self.band = Band(model)
        by_level = [places.astype(np.int32)[rows.grouping.nodes(k)] for k, places in enumerate(rows.places)]
        self.cells: Cells = self.band.lagged(np.hstack(by_level)).reshape(rows.n, -1)
        self.blocks = _blocks(model)
        levels = list(zip(rows.places, rows.order.relations, strict=True))
        self.related = [(places, relation) for places, relation in levels if relation]
        last = np.concatenate([np.empty(0, np.intp), *(places.T.ravel() for places, _ in self.related)])
        free_levels = [places.ravel() for places, relation in levels if not relation]
        self.order, self.pattern = ordered(self.cells, free_levels, last)
        self.rank = np.argsort(self.order)
        inverses = [relation.inverse for places, relation in self.related for _ in places.T]
        self.corner = linalg.block_diag(np.empty((0, 0)), *inverses)
        self.prior_log_det = sum(places.shape[1] * relation.log_det for places, relation in self.related)

    @cached_property
    def paths(self) -> Index:
        """(q, entries): the effects that each entry sees."""
        q = self.cells.shape[1] // self.band.n_lags
        unlagged = self.cells[:, :q]  # the later cells are those of the earlier entries in its band
        return np.array(unlagged.T, np.intp, order="C")

    def by_weights(self, slopes: Array, factor: Array, by_values: Array) -> Array:
        """A derivative in the values of A, as that in the band of W."""
        products = self.blocks.values(np.broadcast_to(1.0, (len(slopes), 1)), slopes, factor)
        return np.einsum("nlq,nlq->nl", self.band.lagged(products), by_values.reshape(len(slopes), -1, slopes.shape[1]))

    def whitened(self, u: Array) -> Array:
        """Effects whose squares sum to u' P u. This and the next take a vector or an array (effects, columns)."""
        return self._by_relation(u, lambda relation, part: linalg.solve_triangular(relation.root, part, lower=True))

    def prior_times(self, u: Array) -> Array:
        return self._by_relation(u, lambda relation, part: relation.inverse @ part)

    def _by_relation(self, u: Array, apply: Any) -> Array:
        result = u.copy() if self.related else u
        for places, relation in self.related:
            of_level = u[places]
            result[places] = apply(relation, of_level.reshape(len(of_level), -1)).reshape(of_level.shape)
        return result

    def factored(self, parts: Sequence[Array], signed: Sequence[Array] | None = None) -> Precision | None:
        """With a part for each A whose A'A is in the sum. None unless that is finite.

        With `signed`, the same parts with some of their rows negated, those rows' squares are subtracted.
        """
        values = parts[0][None] if len(parts) == 1 else np.array(parts)
        factor = Factor(self.pattern, values, self.corner, None if signed is None else np.array(signed))
        return Precision(self, factor) if math.isfinite(factor.log_det) else None


class Precision:
    def __init__(self, sparsity: Sparsity, factor: Any) -> None:
        self.sparsity = sparsity
        self._factor = factor
        self._inverse: Any = None
        self.log_det: float = factor.log_det + sparsity.prior_log_det  # of P^-1 C
        # Where two crossed factors both dwarf the errors, pivots near 1 are what is left of C's largest entries.
        self.rounding: float = _ROUNDING * factor.largest

    def solve(self, values: Array) -> Array:
        """C^-1 times a vector or an array (effects, columns)."""
        moved = values[self.sparsity.order]
        self._factor.solve(moved.reshape(len(moved), -1))
        return moved[self.sparsity.rank]

    def _inverted(self) -> Any:
        if self._inverse is None:
            self._inverse = Inverse(self._factor)
        return self._inverse

    def forget_inverse(self) -> None:
        """It takes as much memory as the factor."""
        self._inverse = None

    def leverages(self, values: Array) -> Array:
        """A C^-1 in the cells of A, which is half the derivative of log |C| in A's values."""
        return np.asarray(self._inverted().times(values))

    def covariances(self, places: Index) -> Array:
        """(sets, k, k): C^-1 among each set of k effects. A place of -1 gets zeros."""
        down, across = np.broadcast_arrays(places[:, :, None], places[:, None, :])
        is_wanted = (down >= across) & (across >= 0)
        lower = np.zeros(down.shape)
        lower[is_wanted] = self._entries(down[is_wanted], across[is_wanted])
        return np.where(is_wanted, lower, lower.transpose(0, 2, 1))

    def _entries(self, down: Index, across: Index) -> Array:
        """Pairs that share no row may lie outside the factor's pattern. Their later effect's column is solved for."""
        rank = self.sparsity.rank
        later = np.maximum(rank[down], rank[across])
        earlier = np.minimum(rank[down], rank[across])
        values = np.asarray(self._inverted().at(later.astype(np.int32), earlier.astype(np.int32)))
        lacking = np.flatnonzero(np.isnan(values))
        columns, which = np.unique(later[lacking], return_inverse=True)
        most = max(_SOLVED_CELLS // len(rank), 1)
        for first in range(0, len(columns), most):
            solved = (np.arange(len(rank))[:, None] == columns[first : first + most]).astype(float)
            self._factor.solve(solved)
            is_here = (first <= which) & (which < first + most)
            values[lacking[is_here]] = solved[earlier[lacking[is_here]], which[is_here] - first]
        return values


class PriorPrecision(Precision):
    """Where D is all but 0, the errors are independent and no groups are related, C is I to the last digit."""

    def __init__(self, sparsity: Sparsity) -> None:
        self.sparsity = sparsity
        self.log_det = 0.0
        self.rounding = 0.0

    def solve(self, values: Array) -> Array:
        return values.copy()

    def leverages(self, values: Array) -> Array:
        return values
