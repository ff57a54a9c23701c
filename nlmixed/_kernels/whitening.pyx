"""Multiplies by W, where W C W' = I for the errors' correlation matrix C.

W has two optional stages. The Markov stage takes out each entry's dependence on the entry `lag`
places before it, in O(n). The dense stage solves with the Cholesky factor of each block, and blocks
with the same pattern of times share one factor. A complete Kronecker product uses both.
"""
import numpy as np

from libc.math cimport NAN, log
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

from nlmixed._kernels.dense cimport add_scaled, cholesky, copy, dot, fill, rescale, solve_lower, solve_upper
from nlmixed._kernels.layout cimport Scratch

from nlmixed._kernels import threads

cdef enum:
    LARGE = 48  # rows from which a block goes to LAPACK


cdef void solve(const double* factor, int n, double* x, int m, int ld, bint transposed) noexcept nogil:
    cdef double one = 1
    if n >= LARGE:  # to LAPACK, which reads by columns, the factor is upper triangular and x is transposed
        dtrsm("R", "U", "T" if transposed else "N", "N", &m, &n, &one, <double*> factor, &n, x, &ld)
    elif transposed:
        solve_upper(factor, n, x, m, ld)
    else:
        solve_lower(factor, n, x, m, ld)


cdef double factorise(double* a, int n, double* inverse) noexcept nogil:
    # Factors a in place, fills the lower triangle of `inverse` unless it is NULL, and returns log |a|.
    cdef int info = 0, i
    cdef double total = 0
    if n >= LARGE:
        dpotrf("U", &n, a, &n, &info)
    else:
        info = not cholesky(a, n)
    if info:
        return NAN
    for i in range(n):
        total += log(a[<index> i * n + i])
    if inverse and n >= LARGE:
        copy(inverse, a, <index> n * n)
        dpotri("U", &n, inverse, &n, &info)
    elif inverse:
        fill(inverse, n * n, 0)
        for i in range(n):
            inverse[i * n + i] = 1
        solve_lower(a, n, inverse, n, n)
        solve_upper(a, n, inverse, n, n)
    return 2 * total if n >= LARGE else -2 * total


cdef class Whitener:
    """The identity, until a stage is set. Slopes have a row for each of `n_parameters`."""

    def __init__(self, Layout layout, index n_parameters):
        self.layout, self.n_parameters = layout, n_parameters
        self.is_identity = self.is_valid = True

    def set_markov(self, index lag, rho, slopes):
        self.lag, self.rho, self.rho_slopes = lag, rho, slopes
        self.is_identity = False
        self.is_valid &= bool(np.abs(rho).max() < 1)
        self.cost += 2
        if self.is_valid:
            self.gain = 1 / np.sqrt((1 - rho) * (1 + rho))

    def set_dense(self, patterns, pairs, slopes):
        """`pairs` holds each pattern's correlations below the diagonal, row by row."""
        self.block_start, self.first_block, self.pattern = patterns.block_start, patterns.first_block, patterns.pattern
        self.size, self.pair_start, self.cell_start = patterns.size, patterns.pair_start, patterns.cell_start
        self.pairs, self.pair_slopes = pairs, slopes
        self.is_identity = False
        self.cost += 2 + 0.3 * patterns.largest
        self.factors = np.empty(self.cell_start[self.size.shape[0]])
        self.log_dets = log_dets = np.zeros((self.size.shape[0], 1 + self.n_parameters))
        cost = self.factors.shape[0] * (5 + 0.5 * patterns.largest)
        threads.run(self._factorise, self.size.shape[0], cost, patterns.largest)
        self.is_valid &= bool(np.isfinite(log_dets[:, 0]).all())

    def _factorise(self, index largest, index first, index last):
        cdef Scratch memory = Scratch()
        cdef double* inverse = memory.take(largest * largest) if self.n_parameters else NULL
        cdef double* a
        cdef index p, n, i, k, pair
        with nogil:
            for p in range(first, last):
                n, a, pair = self.size[p], &self.factors[self.cell_start[p]], self.pair_start[p]
                for i in range(n):
                    if i:
                        copy(a + i * n, &self.pairs[pair + i * (i - 1) // 2], i)
                    a[i * n + i] = 1
                self.log_dets[p, 0] = factorise(a, n, inverse)
                for k in range(self.n_parameters):  # tr(C^-1 dC)
                    for i in range(1, n):
                        self.log_dets[p, 1 + k] += 2 * dot(
                            inverse + i * n, &self.pair_slopes[k, pair + i * (i - 1) // 2], i
                        )

    cdef void whiten(self, index first, index last, double* x, index m, index ld) noexcept nogil:
        cdef index start = self.layout.entry_start[first], j, c, block, p
        cdef double rho, gain
        cdef double* row
        if self.lag:
            for j in range(self.layout.entry_start[last] - 1, start, -1):
                rho, gain, row = self.rho[j], self.gain[j], x + (j - start) * ld
                if rho != 0:
                    for c in range(m):
                        row[c] = (row[c] - rho * row[c - self.lag * ld]) * gain
        if self.factors is not None:
            for block in range(self.first_block[first], self.first_block[last]):
                p = self.pattern[block]
                row = x + (self.block_start[block] - start) * ld
                solve(&self.factors[self.cell_start[p]], self.size[p], row, m, ld, False)

    cdef void pull_back(
        self, index first, index last, const double* raw, double* white, double* adjoint, index m, double* score
    ) noexcept nogil:
        # For the objective tr(white S white') / 2, with white = W raw and S symmetric: `adjoint` comes in as
        # white S and leaves as the derivative in raw, and the derivative in each parameter is added to `score`.
        # `white` is overwritten.
        cdef index start = self.layout.entry_start[first], block, p, n, at, i, j, k, pair
        cdef double rho, gain, product, before
        if self.factors is not None:
            for block in range(self.first_block[first], self.first_block[last]):
                p = self.pattern[block]
                n, at, pair = self.size[p], (self.block_start[block] - start) * m, self.pair_start[p]
                solve(&self.factors[self.cell_start[p]], n, adjoint + at, m, m, True)
                if score == NULL or self.n_parameters == 0:
                    continue
                solve(&self.factors[self.cell_start[p]], n, white + at, m, m, True)
                for i in range(1, n):
                    for j in range(i):
                        product = dot(white + at + i * m, adjoint + at + j * m, m)
                        for k in range(self.n_parameters):
                            score[k] -= product * self.pair_slopes[k, pair]
                        pair += 1
        if self.lag:
            for j in range(start + 1, self.layout.entry_start[last]):
                rho, gain, at = self.rho[j], self.gain[j], (j - start) * m
                if j - self.lag < start:
                    continue
                if score != NULL:  # white_j = (raw_j - rho raw_(j - lag)) gain
                    product, before = dot(adjoint + at, raw + at, m), dot(adjoint + at, raw + at - self.lag * m, m)
                    product = gain * gain * gain * (rho * product - before)
                    for k in range(self.n_parameters):
                        score[k] += product * self.rho_slopes[k, j]
                if rho != 0:
                    rescale(adjoint + at, m, gain)
                    add_scaled(adjoint + at - self.lag * m, -rho, adjoint + at, m)

    cdef double log_det(self, index first, index last, double weight, double* score) noexcept nogil:
        # Returns log |C|, and adds `weight` times its derivatives to `score` unless that is NULL.
        cdef double total = 0, product = 1, slope
        cdef index j, k, block
        if self.lag:
            for j in range(self.layout.entry_start[first], self.layout.entry_start[last]):
                product *= self.gain[j]
                if product > 1e200:
                    total, product = total - 2 * log(product), 1
                slope = -2 * weight * self.rho[j] * self.gain[j] * self.gain[j]
                for k in range(self.n_parameters if score != NULL else 0):
                    score[k] += slope * self.rho_slopes[k, j]
            total -= 2 * log(product)
        if self.factors is not None:
            for block in range(self.first_block[first], self.first_block[last]):
                total += self.log_dets[self.pattern[block], 0]
                if score != NULL and self.n_parameters:
                    add_scaled(score, weight, &self.log_dets[self.pattern[block], 1], self.n_parameters)
        return total

    def __cinit__(self):
        self.factors = None

    def whitened(self, x):
        """W x for an array with a row for each entry."""
        result = np.array(x, float, order="C")
        cdef double[:, ::1] rows = result.reshape(len(result), -1)
        self.whiten(0, self.layout.entry_start.shape[0] - 1, &rows[0, 0], rows.shape[1], rows.shape[1])
        return result

    def coloured(self, x):
        """W^-1 x, which gives independent draws the correlation C."""
        result = np.array(x, float, order="C")
        cdef double[:, ::1] rows = result.reshape(len(result), -1)
        cdef index m = rows.shape[1], block, p, n, at, i, j
        cdef double* factor
        for block in range(self.pattern.shape[0] if self.factors is not None else 0):
            p, at = self.pattern[block], self.block_start[block]
            n, factor = self.size[p], &self.factors[self.cell_start[p]]
            for i in range(n - 1, -1, -1):
                rescale(&rows[at + i, 0], m, factor[i * n + i] if n >= LARGE else 1 / factor[i * n + i])
                for j in range(i):
                    add_scaled(&rows[at + i, 0], factor[i * n + j], &rows[at + j, 0], m)
        for j in range(self.lag, rows.shape[0] if self.lag else 0):
            if self.rho[j] != 0:
                rescale(&rows[j, 0], m, 1 / self.gain[j])
                add_scaled(&rows[j, 0], self.rho[j], &rows[j - self.lag, 0], m)
        return result

    def log_det_by_subject(self):
        cdef const index[::1] leaf_start = self.layout.leaf_start
        result = np.zeros(leaf_start.shape[0] - 1)
        cdef double[::1] out = result
        cdef index i
        for i in range(0 if self.is_identity else out.shape[0]):
            out[i] = self.log_det(leaf_start[i], leaf_start[i + 1], 0, NULL)
        return result

    def total_log_det(self):
        return self.log_det(0, self.layout.entry_start.shape[0] - 1, 0, NULL)
