"""The value of conditional.pyx for several draws of one subject's effects at once, and its derivatives.

A `score` is a row of derivatives in x, to which a call adds, with a batch's members side by side. The whitener's log
determinant is no part of the value, since it is the same for all draws: `log_det` gives it.
"""
from libc.math cimport INFINITY, isfinite

from nlmixed._kernels.batch cimport BATCH, add_multiple, add_products, add_rows, clear_lane
from nlmixed._kernels.conditional cimport Batches, Density
from nlmixed._kernels.dense cimport copy, fill
from nlmixed._kernels.evaluator cimport MOST_DRAWS
from nlmixed._kernels.halves cimport half_mean
from nlmixed._kernels.mixtures cimport prepare, radial, read_tails
from nlmixed._kernels.tree cimport ancestor


cdef class Terms:
    """A program whose first outputs are some terms, and whose others are their derivatives.

    A row of `table` is (term, output, input), sorted. Inputs count the effects of a leaf's path, then x.
    """

    def __init__(self, BoundProgram program, table):
        self.program = program
        self.table = table


cdef class Places:
    """How the factor of D, the whitener and the tails depend on x."""

    def __init__(self, index size, index correlation, basis_entries, basis_values, tail_places, tails, double step):
        """A row of `basis_entries` is (place in x, stratum, cell of the factor). `tails` are those at x +- step."""
        self.size = size
        self.correlation = correlation
        self.tail_places = tail_places
        self.tail_step = step
        self.basis_entries = basis_entries
        self.basis_values = basis_values
        for k, description in enumerate(tails[:8]):
            self.moved_tails[k] = read_tails(description)
        for k in range(len(tails[:8]) // 2):
            self.centre_slopes[k] = (half_mean(&self.moved_tails[2 * k]) - half_mean(&self.moved_tails[2 * k + 1])) / (2 * step)


cdef class Draws(Subject):
    """The terms are z and c. With no `places` there are values only."""

    def __init__(self, Density density, Terms terms, Places places=None, Batches batches=None):
        Subject.__init__(self, density, batches)
        cdef index plane = max(self.layout.most_entries * MOST_DRAWS, self.entry_room * (MOST_LANES // BATCH))
        self.draws_room = max(self.layout.most_effects * MOST_DRAWS, self.effect_room * (MOST_LANES // BATCH))
        self.terms = terms
        self.places = places
        self.evaluator = Evaluator(terms.program, density.x)
        if self.most_members > 1:
            self.evaluator.allow_batches()
        self.planes = self.memory.take(plane * (terms.program.n_outputs + 3))
        self.white = self.planes + plane * terms.program.n_outputs
        self.adjoints = self.white + plane
        self.draws_b = self.memory.take(3 * self.draws_room + self.q * self.q * self.most_members)
        self.slopes_in_b = self.draws_b + self.draws_room
        self.slopes_in_u = self.slopes_in_b + self.draws_room
        self.by_factor = self.slopes_in_u + self.draws_room

    cdef void select_batch(self, const index* members, index w) noexcept nogil:
        cdef index k
        Subject.select_batch(self, members, w)
        self.evaluator.select(self.first_leaf, self.last_leaf, self.row_offsets, w)
        self.stratum = 0 if self.density.stratum is None else self.density.stratum[members[0]]
        for k in range(0 if self.places is None else 2 * self.places.tail_places.shape[0]):
            self.moved_tails[k] = self.places.moved_tails[k]
            prepare(&self.moved_tails[k], self.n, self.tree.size)

    cdef int evaluate(self, const double* u, index m) except -1 nogil:
        cdef index d
        self.measure(u, m)
        for d in range(m * self.tree.w):
            if self.values[d] < INFINITY:
                self.radials[d] = radial(&self.tails, self.errors[d], self.effects[d])
                self.values[d] = self.radials[d].value + self.rests[d]
        return 0

    cdef int measure(self, const double* u, index m) except -1 nogil:
        # As `evaluate`, but as if the tails were normal.
        cdef index lanes = m * self.tree.w, plane = self.n * lanes, d
        self.to_effects(u, self.draws_b, m)
        self.evaluator.run(self.first_leaf, self.last_leaf, self.draws_b, self.tree.first_effect, lanes, self.planes, 1, plane)
        fill(self.errors, lanes, 0)
        fill(self.effects, lanes, 0)
        fill(self.rests, lanes, 0)
        add_products(self.effects, u, u, self.tree.size, lanes)
        if self.density.slots.n_correlated:
            copy(self.white, self.planes, plane)
            if not self.density.whitener.is_identity:
                self.density.whitener.whiten(self.first_leaf, self.last_leaf, self.white, m, m)
            add_products(self.errors, self.white, self.white, self.n, lanes)
        add_rows(self.rests, self.planes + plane, self.n, lanes)
        for d in range(lanes):
            self.values[d] = self.errors[d] + self.effects[d] + self.rests[d]
            if not isfinite(self.values[d]):
                self.values[d] = INFINITY
        return 0

    cdef void differentiate(self, const double* u, index m, const double* weights, double* score) noexcept nogil:
        # Of the weighted sum of the values that `evaluate` has just found. An infinite one must have the weight 0.
        cdef double on_errors[MOST_LANES]
        cdef index w = self.tree.w, lanes = m * w, d, e, k
        cdef double change
        fill(on_errors, MOST_LANES, 0)
        for d in range(lanes):
            if weights[d]:
                on_errors[d] = weights[d] * self.radials[d].error_weight
            else:  # so that its infinities cannot spread
                clear_lane(self.planes, d, self.n * self.terms.program.n_outputs, lanes)
                clear_lane(self.white, d, self.n, lanes)
        self.pull(u, m, on_errors, weights, score)
        for d in range(lanes):
            if weights[d]:
                for e in range(self.tree.size):
                    self.slopes_in_u[e * lanes + d] += 2 * weights[d] * self.radials[d].effect_weight * u[e * lanes + d]
                for k in range(self.places.tail_places.shape[0]):
                    change = radial(&self.moved_tails[2 * k], self.errors[d], self.effects[d]).value
                    change -= radial(&self.moved_tails[2 * k + 1], self.errors[d], self.effects[d]).value
                    score[self.places.tail_places[k] * w + d % w] += weights[d] * change / (2 * self.places.tail_step)

    cdef void pull(
        self, const double* u, index m, const double* on_errors, const double* on_rest, double* score
    ) noexcept nogil:
        # The derivatives of the sum over draws of on_errors |W z|^2 + on_rest sum(c).
        cdef index lanes = m * self.tree.w, plane = self.n * lanes, j, d
        for j in range(self.n):
            copy(self.adjoints + plane + j * lanes, on_rest, lanes)
            for d in range(lanes if self.density.slots.n_correlated else 0):
                self.adjoints[j * lanes + d] = 2 * on_errors[d] * self.white[j * lanes + d]
        if self.density.slots.n_correlated and not self.density.whitener.is_identity:
            self.density.whitener.pull_back(
                self.first_leaf, self.last_leaf, self.planes, self.white, self.adjoints, m, score + self.places.correlation
            )
        fill(self.by_factor, self.q * self.q * self.tree.w, 0)
        self.chain_rule(self.terms, self.planes, self.adjoints, u, m, score)

    cdef void chain_rule(
        self, Terms terms, const double* planes, const double* adjoints, const double* u, index m, double* score
    ) noexcept nogil:
        # From derivatives in the terms, and any in the factor that `by_factor` holds, to those in u and x.
        cdef double sums[MOST_LANES]
        cdef index w = self.tree.w, lanes = m * w, plane = self.n * lanes, q = self.q, leaf, start, n, k, e, d, a
        cdef const index* row
        fill(self.slopes_in_b, self.tree.size * lanes, 0)
        fill(self.slopes_in_u, self.tree.size * lanes, 0)
        for leaf in range(self.first_leaf, self.last_leaf):
            start = (self.layout.entry_start[leaf] - self.first_entry) * lanes
            n = self.layout.entry_start[leaf + 1] - self.layout.entry_start[leaf]
            for k in range(terms.table.shape[0]):
                row = &terms.table[k, 0]
                if k == 0 or row[0] != terms.table[k - 1, 0] or row[1] != terms.table[k - 1, 1]:
                    fill(sums, lanes, 0)
                    add_products(sums, adjoints + row[0] * plane + start, planes + row[1] * plane + start, n, lanes)
                if row[2] < q:
                    e = self.layout.path[leaf, row[2]] - self.tree.first_effect
                    add_multiple(self.slopes_in_b + e * lanes, 1, sums, m, w)
                else:
                    add_rows(score + (row[2] - q) * w, sums, m, w)
        for e in range(self.tree.size):
            for d in range(q):
                a = ancestor(&self.tree, e, d)
                k = self.tree.depth[e] * q + d
                add_products(self.by_factor + k * w, self.slopes_in_b + e * lanes, u + a * lanes, m, w)
                if self.factor[k]:
                    add_multiple(self.slopes_in_u + a * lanes, self.factor[k], self.slopes_in_b + e * lanes, m, w)
        if self.density.is_skewed:
            self.pull_centre(m, score)
        for k in range(self.places.basis_values.shape[0]):
            row = &self.places.basis_entries[k, 0]
            if row[1] == self.stratum:
                add_multiple(score + row[0] * w, self.places.basis_values[k], self.by_factor + row[2] * w, 1, w)

    cdef void pull_centre(self, index m, double* score) noexcept nogil:
        # b has the further term -centre times the factor's first column.
        cdef double sums[BATCH]
        cdef index w = self.tree.w, e, k
        for e in range(self.tree.size):
            fill(sums, w, 0)
            add_rows(sums, self.slopes_in_b + e * m * w, m, w)
            add_multiple(self.by_factor + self.tree.depth[e] * self.q * w, -self.density.centre, sums, 1, w)
        fill(sums, w, 0)
        add_rows(sums, self.slopes_in_u, m, w)
        for k in range(self.places.tail_places.shape[0]):
            add_multiple(score + self.places.tail_places[k] * w, -self.places.centre_slopes[k], sums, 1, w)

    cdef double log_det(self, double* score) noexcept nogil:
        # Of the errors' correlation matrix. `score` may be NULL.
        if self.density.whitener.is_identity:
            return 0
        return self.density.whitener.log_det(
            self.first_leaf, self.last_leaf, 1, score + self.places.correlation if score else NULL
        )
