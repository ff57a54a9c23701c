"""The value of conditional.pyx for several draws of one subject's effects at once, and its derivatives.

A `score` is a row of derivatives in x, to which a call adds. The whitener's log determinant is no part of
the value, since it is the same for all draws: `log_det` gives it.
"""
from libc.math cimport INFINITY, isfinite

from nlmixed._kernels.conditional cimport Density
from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill
from nlmixed._kernels.mixtures cimport prepare, radial, read_tails
from nlmixed._kernels.tree cimport ancestor


cdef class Terms:
    """A program whose first outputs are some terms, and whose others are their derivatives.

    A row of `table` is (term, output, input), sorted. Inputs count the effects of a leaf's path, then x.
    """

    def __init__(self, BoundProgram program, table):
        self.program, self.table = program, table


cdef class Places:
    """How the factor of D, the whitener and the tails depend on x."""

    def __init__(self, index size, index correlation, basis_entries, basis_values, tail_places, tails, double step):
        """A row of `basis_entries` is (place in x, stratum, cell of the factor). `tails` are those at x +- step."""
        self.size, self.correlation, self.tail_places, self.tail_step = size, correlation, tail_places, step
        self.basis_entries, self.basis_values = basis_entries, basis_values
        for k, description in enumerate(tails[:8]):
            self.moved_tails[k] = read_tails(description)


cdef inline void add_products(double* sums, const double* a, const double* b, index n, index m) noexcept nogil:
    # Sums a b down n rows, for each of m draws.
    cdef index j, d = 0
    cdef double s0, s1, s2, s3
    if m == 1:
        sums[0] += dot(a, b, n)
        return
    while d + 4 <= m:
        s0 = s1 = s2 = s3 = 0
        for j in range(n):
            s0 += a[j * m + d] * b[j * m + d]
            s1 += a[j * m + d + 1] * b[j * m + d + 1]
            s2 += a[j * m + d + 2] * b[j * m + d + 2]
            s3 += a[j * m + d + 3] * b[j * m + d + 3]
        sums[d], sums[d + 1], sums[d + 2], sums[d + 3] = sums[d] + s0, sums[d + 1] + s1, sums[d + 2] + s2, sums[d + 3] + s3
        d += 4
    for d in range(d, m):
        s0 = 0
        for j in range(n):
            s0 += a[j * m + d] * b[j * m + d]
        sums[d] += s0


cdef class Draws(Subject):
    """The terms are z and c. With no `places` there are values only."""

    def __init__(self, Density density, Terms terms, Places places=None):
        Subject.__init__(self, density)
        cdef index lanes = self.layout.most_entries * MOST_DRAWS, width = self.layout.most_effects * MOST_DRAWS
        self.terms, self.places, self.evaluator = terms, places, Evaluator(terms.program, density.x)
        self.planes = self.memory.take(lanes * (terms.program.n_outputs + 3) + 3 * width + self.q * self.q)
        self.white = self.planes + lanes * terms.program.n_outputs
        self.adjoints, self.draws_b = self.white + lanes, self.white + 3 * lanes
        self.slopes_in_b, self.slopes_in_u = self.draws_b + width, self.draws_b + 2 * width
        self.by_factor = self.draws_b + 3 * width

    cdef void select(self, index subject) noexcept nogil:
        cdef index k
        Subject.select(self, subject)
        self.stratum = 0 if self.density.stratum is None else self.density.stratum[subject]
        for k in range(0 if self.places is None else 2 * self.places.tail_places.shape[0]):
            self.moved_tails[k] = self.places.moved_tails[k]
            prepare(&self.moved_tails[k], self.n, self.tree.size)

    cdef int evaluate(self, const double* u, index m) except -1 nogil:
        cdef index d
        self.measure(u, m)
        for d in range(m):
            if self.values[d] < INFINITY:
                self.radials[d] = radial(&self.tails, self.errors[d], self.effects[d])
                self.values[d] = self.radials[d].value + self.rests[d]
        return 0

    cdef int measure(self, const double* u, index m) except -1 nogil:
        # As `evaluate`, but as if the tails were normal.
        cdef index plane = self.n * m, j, d
        self.to_effects(u, self.draws_b, m)
        self.evaluator.run(self.first_leaf, self.last_leaf, self.draws_b, self.tree.first_effect, m, self.planes, 1, plane)
        fill(self.errors, m, 0)
        fill(self.effects, m, 0)
        fill(self.rests, m, 0)
        add_products(self.effects, u, u, self.tree.size, m)
        if self.density.slots.n_correlated:
            copy(self.white, self.planes, plane)
            if not self.density.whitener.is_identity:
                self.density.whitener.whiten(self.first_leaf, self.last_leaf, self.white, m, m)
            add_products(self.errors, self.white, self.white, self.n, m)
        for j in range(self.n):
            add_scaled(self.rests, 1, self.planes + plane + j * m, m)
        for d in range(m):
            self.values[d] = self.errors[d] + self.effects[d] + self.rests[d]
            if not isfinite(self.values[d]):
                self.values[d] = INFINITY
        return 0

    cdef void differentiate(self, const double* u, index m, const double* weights, double* score) noexcept nogil:
        # Of the weighted sum of the values that `evaluate` has just found. An infinite one must have the weight 0.
        cdef double on_errors[MOST_DRAWS]
        cdef index d, e, k
        cdef double change
        fill(on_errors, MOST_DRAWS, 0)
        for d in range(m):
            if weights[d]:
                on_errors[d] = weights[d] * self.radials[d].error_weight
            else:  # so that its infinities cannot spread
                for k in range(self.n * self.terms.program.n_outputs):
                    self.planes[k * m + d] = 0
                for k in range(self.n):
                    self.white[k * m + d] = 0
        self.pull(u, m, on_errors, weights, score)
        for d in range(m):
            if weights[d]:
                for e in range(self.tree.size):
                    self.slopes_in_u[e * m + d] += 2 * weights[d] * self.radials[d].effect_weight * u[e * m + d]
                for k in range(self.places.tail_places.shape[0]):
                    change = radial(&self.moved_tails[2 * k], self.errors[d], self.effects[d]).value
                    change -= radial(&self.moved_tails[2 * k + 1], self.errors[d], self.effects[d]).value
                    score[self.places.tail_places[k]] += weights[d] * change / (2 * self.places.tail_step)

    cdef void pull(
        self, const double* u, index m, const double* on_errors, const double* on_rest, double* score
    ) noexcept nogil:
        # The derivatives of the sum over draws of on_errors |W z|^2 + on_rest sum(c).
        cdef index plane = self.n * m, j, d
        for j in range(self.n):
            for d in range(m):
                self.adjoints[j * m + d] = 2 * on_errors[d] * self.white[j * m + d]
                self.adjoints[plane + j * m + d] = on_rest[d]
        if not self.density.whitener.is_identity:
            self.density.whitener.pull_back(
                self.first_leaf, self.last_leaf, self.planes, self.white, self.adjoints, m, score + self.places.correlation
            )
        fill(self.by_factor, self.q * self.q, 0)
        self.chain_rule(self.terms, self.planes, self.adjoints, u, m, score)

    cdef void chain_rule(
        self, Terms terms, const double* planes, const double* adjoints, const double* u, index m, double* score
    ) noexcept nogil:
        # From derivatives in the terms, and any in the factor that `by_factor` holds, to those in u and x.
        cdef double sums[MOST_DRAWS]
        cdef index plane = self.n * m, q = self.q, leaf, start, n, k, e, d, a
        cdef const index* row
        fill(self.slopes_in_b, self.tree.size * m, 0)
        fill(self.slopes_in_u, self.tree.size * m, 0)
        for leaf in range(self.first_leaf, self.last_leaf):
            start = (self.layout.entry_start[leaf] - self.first_entry) * m
            n = self.layout.entry_start[leaf + 1] - self.layout.entry_start[leaf]
            for k in range(terms.table.shape[0]):
                row = &terms.table[k, 0]
                if k == 0 or row[0] != terms.table[k - 1, 0] or row[1] != terms.table[k - 1, 1]:
                    fill(sums, m, 0)
                    add_products(sums, adjoints + row[0] * plane + start, planes + row[1] * plane + start, n, m)
                if row[2] < q:
                    add_scaled(self.slopes_in_b + (self.layout.path[leaf, row[2]] - self.tree.first_effect) * m, 1, sums, m)
                else:
                    for d in range(m):
                        score[row[2] - q] += sums[d]
        for e in range(self.tree.size):
            for d in range(q):
                a, k = ancestor(&self.tree, e, d), self.tree.depth[e] * q + d
                self.by_factor[k] += dot(self.slopes_in_b + e * m, u + a * m, m)
                if self.factor[k]:
                    add_scaled(self.slopes_in_u + a * m, self.factor[k], self.slopes_in_b + e * m, m)
        for k in range(self.places.basis_values.shape[0]):
            row = &self.places.basis_entries[k, 0]
            if row[1] == self.stratum:
                score[row[0]] += self.places.basis_values[k] * self.by_factor[row[2]]

    cdef double log_det(self, double* score) noexcept nogil:
        # Of the errors' correlation matrix. `score` may be NULL.
        if self.density.whitener.is_identity:
            return 0
        return self.density.whitener.log_det(
            self.first_leaf, self.last_leaf, 1, score + self.places.correlation if score else NULL
        )
