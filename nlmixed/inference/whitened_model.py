"""A linear model on sparse matrices, for the traces that make up the variance parameters' expected information.

The rows are whitened, so V = I + Z D Z'. Each variance parameter changes V by Z A Z', if it belongs to D, or by
a matrix E that is block diagonal like the errors' correlation. With H = Z'Z and J = (I + D H)^-1, which is block
diagonal by subject, V^-1 = I - Z J D Z' and V^-1 Z = Z J.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from nlmixed.core.compiled import CompiledModel
from nlmixed.core.space import Array
from nlmixed.design.grouping import changes, owners, run_starts
from nlmixed.design.table import Index
from nlmixed.errors import UnsupportedError
from nlmixed.estimation.linear import error_moments
from nlmixed.estimation.linear.linear_model import LinearModel, error_scales
from nlmixed.estimation.optimise.chart import Chart

Sparse = Any
_MOST_CELLS = 20_000_000
_STEP = 1e-5  # in the chart, for central differences


class WhitenedModel:
    """If it is too large, the error names `what` asked for it, and gives the `remedy`."""

    def __init__(self, linear_model: LinearModel, x: Array, what: str, remedy: str) -> None:
        self.linear_model = linear_model
        self.model = model = linear_model.model
        self.x = x
        self._refusal = f"{what}. {remedy}"
        columns = self._whitened(x, linear_model.columns)
        self.z = _effects_design(model, columns)
        self.design = columns[:, model.space.q : -1]
        factor = model.space.factor(x)
        d = self.by_group(factor @ factor.transpose(0, 2, 1))
        self.h = (self.z.T @ self.z).tocsr()
        sizes = np.diff(model.rows.effect_start)
        self._check_size(float(sizes @ sizes), "random effects that share rows")
        self.j = _inverse_by_subject(sparse.identity(self.h.shape[0]) + d @ self.h, model.rows.effect_start)
        self.m = self.j @ d
        self.solved_design = self.solve(self.design)
        self.phi = np.asarray(np.linalg.inv(self.design.T @ self.solved_design), float)

    def solve(self, values: Array) -> Array:
        """V^-1 values."""
        return values - self.z @ (self.m @ (self.z.T @ values))

    def moved(self, effects: list[Sparse], errors: list[Sparse]) -> list[Array]:
        """dV V^-1 X for each A and then for each E."""
        z = self.z
        y = self.solved_design
        return [z @ (a @ (z.T @ y)) for a in effects] + [e @ y for e in errors]

    def twice_information(self, effects: list[Sparse], errors: list[Sparse], is_restricted: bool) -> Array:
        traces = _traces(self.z, self.h, self.j, self.m, effects, errors)
        if not (is_restricted and len(traces)):
            return traces
        moved = self.moved(effects, errors)
        turned = [self.solve(product) @ self.phi for product in moved]
        p = np.array([self.phi @ self.solved_design.T @ product for product in moved])
        return traces - 2 * np.array([[np.vdot(a, b) for b in turned] for a in moved]) + np.einsum("aij,bji->ab", p, p)

    def by_group(self, matrices: Array) -> Sparse:
        """One of the (stratum, q, q) matrices' blocks for each group at each level."""
        model = self.model
        rows = model.rows
        total = sparse.csr_array((rows.n_effects, rows.n_effects))
        for level, span in enumerate(model.design.spans):
            places = rows.places[level]
            block = matrices[model.strata_at(level), span, span]
            if model.is_crossed and (relation := rows.order.relations[level]):
                block = np.kron(relation.root @ relation.root.T, block[0])
                places = places.reshape(1, -1)
            total = total + _blocks(block, places, rows.n_effects)
        return total

    def error_changes(self, chart: Chart) -> list[Sparse]:
        """E = W dR W' = -(B + B') with B = dW W^-1, as W R W' = I. One identity matrix per block finds all blocks."""
        model = self.model
        rows = model.rows
        starts = rows.block_start if model.spec.serial else run_starts(changes(rows.visit))
        block = owners(starts)
        sizes = np.diff(starts)
        self._check_size(float(rows.n) * sizes.max(), "correlated errors within a group")
        offsets = np.arange(sizes.max())
        identity = (np.arange(rows.n) - starts[block])[:, None] == offsets
        root = model.correlated.whitener(self.x).coloured(identity)
        root *= np.exp(error_scales(model, self.x, self.linear_model.fitted)[0])[:, None]
        down, across = np.nonzero(offsets < sizes[block, None])

        found = []
        for step in _STEP * np.eye(chart.size):
            fall = self._whitened(chart.point(-step), root) - self._whitened(chart.point(step), root)
            half = sparse.csr_array((fall[down, across], (down, starts[block[down]] + across)), shape=(rows.n,) * 2)
            found.append((half + half.T) / (2 * _STEP))
        return found

    def _whitened(self, x: Array, values: Array) -> Array:
        if not self.model.correlated.whitener(x).is_valid:
            raise UnsupportedError("A correlation is at the limit of its range. Hold it, or use a simpler structure.")
        return error_moments.whitened(self.linear_model, x, values)

    def _check_size(self, cells: float, what: str) -> None:
        if cells > _MOST_CELLS:
            raise UnsupportedError(f"There are too many {what} for {self._refusal}")


def _traces(z: Sparse, h: Sparse, j: Sparse, m: Sparse, effects: list[Sparse], errors: list[Sparse]) -> Array:
    """tr(V^-1 dV_a V^-1 dV_b) for each pair of parameters."""

    def table(left: list[Sparse], right: list[Sparse]) -> Array:
        flipped = [b.T.tocsr() if sparse.issparse(b) else b.T for b in right]
        return np.reshape([[(a * b).sum() for b in flipped] for a in left], (len(left), len(right)))

    g = h @ j
    ez = [e @ z for e in errors]
    ga = [g @ a for a in effects]
    zez = [z.T @ product for product in ez]
    mixed = table([j @ a for a in effects], [j.T @ product for product in zez])
    inner = [m @ product for product in zez]
    cross = np.reshape([[((a.T @ b) * m).sum() for b in ez] for a in ez], (len(ez), len(ez)))
    return np.block([[table(ga, ga), mixed], [mixed.T, table(errors, errors) - 2 * cross + table(inner, inner)]])


def _effects_design(model: CompiledModel, columns: Array) -> Sparse:
    """Z, with a column for each random effect of each group."""
    rows = model.rows
    q = model.space.q
    places = [rows.places[k][rows.grouping.nodes(k)] for k in reversed(range(len(model.design.sizes)))]
    where = np.repeat(np.arange(rows.n), q), np.hstack([np.empty((rows.n, 0), np.intp), *places]).ravel()
    return sparse.csr_array((columns[:, :q].ravel(), where), shape=(rows.n, rows.n_effects))


def _blocks(matrices: Any, places: Index, size: int) -> Sparse:
    """A square matrix with matrices[i] in the rows and columns places[i]."""
    down, across = np.broadcast_arrays(places[:, :, None], places[:, None, :])
    values = np.broadcast_to(matrices, down.shape)
    return sparse.csr_array((values.ravel(), (down.ravel(), across.ravel())), shape=(size, size))


def _inverse_by_subject(matrix: Sparse, starts: Index) -> Sparse:
    sizes = np.diff(starts)
    subject = owners(starts)
    cells = matrix.tocoo()
    if len(sizes) == 1:  # crossed groups
        return np.linalg.inv(matrix.toarray())
    inverse = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        is_chosen = sizes[subject[cells.row]] == size
        down = cells.row[is_chosen]
        across = cells.col[is_chosen]
        owner = subject[cells.row[is_chosen]]
        blocks = np.zeros((len(chosen), size, size))
        blocks[np.searchsorted(chosen, owner), down - starts[owner], across - starts[owner]] = cells.data[is_chosen]
        inverse = inverse + _blocks(np.linalg.inv(blocks), starts[chosen, None] + np.arange(size), len(subject))
    return inverse
