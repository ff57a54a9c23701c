"""The part of a linear mixed model's factorisation that does not depend on D: each leaf's whitened QR.

A leaf's rows have the columns [Z | the rest], where Z belongs to its own q effects, and the rest are the outer levels'
Z, then X, then the response.
"""

import numpy as np

from libc.math cimport exp, fabs, isfinite

from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill, multiply, padded, reflect, rescale
from nlmixed._kernels.evaluator cimport Evaluator
from nlmixed._kernels.folding cimport Stack, drain, new_stack, push
from nlmixed._kernels.layout cimport Scratch

from nlmixed._kernels import threads

cdef double MOST_LOG_SD = 300  # its square is still a number
cdef double LEAST_FAMILY_LOG_SD = -200  # a response that is predicted with certainty drops out, whatever its weight
cdef index BLOCK_ROWS = 128  # that a program gives at a time: enough for its vectors, and they stay in the cache
cdef double SAME = 1e-14  # a change in a parameter that is only rounding


def triangle(const double[:, ::1] rows, double[:, ::1] out):
    """The R of a QR decomposition."""
    cdef Scratch memory = Scratch()
    cdef Stack stack = new_stack(memory, rows.shape[1])
    with nogil:
        push(&stack, &rows[0, 0], rows.shape[0], rows.shape[1])
        drain(&stack, &out[0, 0])


cdef class Source:
    """A linear model's rows: the `columns`, or else a `program` that gives them at x and the effects b.

    `scales` gives 1 / sd, log sd and the slopes of that. It is None where sd is the one sigma.
    """

    def __init__(self, columns, BoundProgram program, x, b, BoundProgram scales):
        self.columns, self.program, self.scales = columns, program, scales
        self.x, self.b = x, b


cdef class Reader:
    """One thread's way to a source's rows, for leaves in rising order. A program runs on a block of them at a time."""

    cdef Source source
    cdef Layout layout
    cdef Evaluator evaluator
    cdef Scratch memory
    cdef double* block
    cdef index k, first, last, end  # the block's leaves, and the end of all that will be read

    def __init__(self, Source source, Layout layout, index k, index end):
        self.source, self.layout = source, layout
        self.k, self.end = k, end
        if source.columns is None:
            self.evaluator = Evaluator(source.program, source.x)
            self.memory = Scratch()
            self.block = self.memory.take(max(BLOCK_ROWS, layout.most_leaf_entries) * k)

    cdef const double* rows(self, index leaf) except NULL nogil:
        cdef index start = self.layout.entry_start[leaf]
        if self.block == NULL:
            return &self.source.columns[0, 0] + start * self.k
        if leaf >= self.last:
            self.first, self.last = leaf, leaf + 1
            while self.last < self.end and self.layout.entry_start[self.last + 1] - start <= BLOCK_ROWS:
                self.last += 1
            self.evaluator.run(
                self.first, self.last, &self.source.b[0] if self.source.b.shape[0] else NULL, 0, 1, self.block, self.k, 1
            )
        return self.block + (start - self.layout.entry_start[self.first]) * self.k


cdef class Reduction:
    """`plan` is a `Nesting`. `whitener_at(x)` gives the errors' correlation."""

    def __init__(self, plan, whitener_at):
        self.layout, self.whitener_at = plan.layout, whitener_at
        self.child_start, self.chunks = plan.leaves_by_parent, plan.chunks
        self.sigmas, self.variance_places = plan.sigmas, plan.variance_places
        self.first_error, self.first_tail = plan.errors.start, plan.errors.stop
        self.first_correlation = plan.first_correlation
        self.has_one_scale, self.has_family = plan.has_one_scale, plan.has_family
        self.k, self.q = plan.width, plan.leaf_effects
        cdef index n_leaves = self.layout.entry_start.shape[0] - 1
        self.n = self.layout.entry_start[n_leaves]
        self.x = np.zeros(plan.size)
        self.top = np.empty((n_leaves, self.q, self.k))
        self.rest = np.empty((self.child_start.shape[0] - 1, self.k - self.q, self.k - self.q))
        self.scales = None

    cdef bint move_to(self, Source source, const double* x) except -1:
        # False if x gives the errors no covariance matrix.
        cdef double log_sigma = x[self.sigmas[0]] if self.has_one_scale else 0, ratio
        if self.is_current and source is self.source and self.has_same_errors(x, log_sigma):
            if log_sigma != self.log_sigma:  # a common scale needs no new QR
                if not fabs(log_sigma) < MOST_LOG_SD:
                    return False
                ratio = exp(self.log_sigma - log_sigma)
                self.log_det += 2 * self.n * (log_sigma - self.log_sigma)
                self.log_sigma = log_sigma
                if self.q:
                    rescale(&self.top[0, 0, 0], self.top.shape[0] * self.q * self.k, ratio)
                rescale(&self.rest[0, 0, 0], self.rest.shape[0] * (self.k - self.q) ** 2, ratio)
                if self.scales is not None:
                    rescale(&self.scales[0, 0], self.n, ratio)
                copy(&self.x[0], x, self.x.shape[0])
            return True
        self.is_current = False
        self.source, self.log_sigma = source, log_sigma
        copy(&self.x[0], x, self.x.shape[0])
        self.whitener = self.whitener_at(np.array(self.x))
        if not (self.whitener.is_valid and self.weigh()):
            return False
        self.log_det += self.whitener.log_det(0, self.top.shape[0], 0, NULL)
        cost = self.n * (self.k * (3 + 0.3 * self.k + self.whitener.cost))
        cost += self.n * source.program.cost if source.columns is None else 0
        threads.run(self.split, self.rest.shape[0], cost)
        self.is_current = True
        return True

    cdef bint has_same_errors(self, const double* x, double log_sigma) noexcept:
        # Apart from their common scale.
        cdef index place, k
        cdef double change
        for place in range(self.first_error, self.first_tail):
            change = x[place] - self.x[place]
            for k in range(self.sigmas.shape[0]):
                change -= (log_sigma - self.log_sigma) if self.sigmas[k] == place else 0
            if not fabs(change) <= SAME:
                return False
        return True

    cdef bint weigh(self) except -1:
        # Sets `scales`, and `log_det` to their part of it.
        cdef index j
        cdef double total = 0, log_sd
        if self.source.scales is None:
            self.log_det = 2 * self.n * self.log_sigma
            return fabs(self.log_sigma) < MOST_LOG_SD
        if self.scales is None:
            self.scales = np.empty((self.source.scales.n_outputs, self.n))
        threads.run(self.evaluate_scales, self.top.shape[0], self.n * self.source.scales.cost)
        for j in range(self.n):
            log_sd = self.scales[1, j]
            if self.has_family and isfinite(log_sd) and log_sd < LEAST_FAMILY_LOG_SD:
                log_sd = LEAST_FAMILY_LOG_SD
                self.scales[0, j] = exp(-log_sd)
            if not fabs(log_sd) < MOST_LOG_SD:
                return False
            total += log_sd
        self.log_det = 2 * total
        return True

    def evaluate_scales(self, index first, index last):
        cdef Evaluator evaluator = Evaluator(self.source.scales, self.x)
        with nogil:
            evaluator.run(first, last, NULL, 0, 1, &self.scales[0, 0] + self.layout.entry_start[first], 1, self.n)

    cdef double weight(self, index entry, double common) noexcept nogil:
        return common if self.scales is None else self.scales[0, entry]

    def split(self, index first, index last):
        """The QR of each leaf of these parents."""
        cdef index q = self.q, k = self.k, ld = padded(k), parent, leaf, start, n, i, j
        cdef Scratch memory = Scratch()
        cdef double* work = memory.take(max(self.layout.most_leaf_entries, q) * ld)
        cdef Stack stack = new_stack(memory, k - q)
        cdef Reader reader = Reader(self.source, self.layout, k, self.child_start[last])
        cdef double common = exp(-self.log_sigma), weight
        cdef const double* rows
        with nogil:
            for parent in range(first, last):
                for leaf in range(self.child_start[parent], self.child_start[parent + 1]):
                    start = self.layout.entry_start[leaf]
                    n = self.layout.entry_start[leaf + 1] - start
                    rows = reader.rows(leaf)
                    for i in range(n):
                        weight = self.weight(start + i, common)
                        for j in range(k):
                            work[i * ld + j] = rows[i * k + j] * weight
                    if not self.whitener.is_identity:
                        self.whitener.whiten(leaf, leaf + 1, work, ld, ld)
                    reflect(work, n, k, ld, q)
                    for i in range(q):
                        for j in range(k):
                            self.top[leaf, i, j] = work[i * ld + j] if i < n else 0
                    push(&stack, work + q * ld + q, n - q, ld)
                drain(&stack, &self.rest[parent, 0, 0])

    cdef int add_gradient(self, const double[:, :, ::1] posterior, double* gradient) except -1:
        # The deviance's derivatives in the errors' covariance R, as those of E[e' R^-1 e + log |R|].
        # `posterior` is (leaves or 1, k, w): see linear.pyx.
        cdef index n_variances = self.variance_places.shape[0], chunk, j
        self.scores = np.zeros((self.chunks.shape[0] - 1, n_variances + self.whitener.n_parameters + 1))
        cost = self.n * (10 + posterior.shape[2] * (self.k + 4 * self.whitener.cost))
        threads.run(self.score, self.scores.shape[0], cost, posterior)
        for chunk in range(self.scores.shape[0]):
            for j in range(n_variances):
                gradient[self.variance_places[j]] += 2 * self.scores[chunk, j]
            add_scaled(gradient + self.first_correlation, 2, &self.scores[chunk, n_variances], self.whitener.n_parameters)
        return 0

    def score(self, const double[:, :, ::1] posterior, index first, index last):
        cdef index k = self.k, w = posterior.shape[2], n_variances = self.variance_places.shape[0]
        cdef index chunk, leaf, start, n, i, j
        cdef Scratch memory = Scratch()
        cdef double* raw = memory.take(3 * self.layout.most_leaf_entries * w)
        cdef double* white = raw + self.layout.most_leaf_entries * w
        cdef double* adjoint = white + self.layout.most_leaf_entries * w
        cdef Reader reader = Reader(self.source, self.layout, k, self.layout.leaf_start[self.chunks[last]])
        cdef double common = exp(-self.log_sigma), by_log_sd
        cdef double* by_correlation
        with nogil:
            for chunk in range(first, last):
                by_correlation = &self.scores[chunk, n_variances] if self.whitener.n_parameters else NULL
                for leaf in range(self.layout.leaf_start[self.chunks[chunk]], self.layout.leaf_start[self.chunks[chunk + 1]]):
                    start = self.layout.entry_start[leaf]
                    n = self.layout.entry_start[leaf + 1] - start
                    multiply(raw, n, k, w, reader.rows(leaf), k, 1, &posterior[leaf if posterior.shape[0] > 1 else 0, 0, 0], w, 1)
                    for i in range(n):
                        rescale(raw + i * w, w, self.weight(start + i, common))
                    copy(white, raw, n * w)
                    self.whitener.whiten(leaf, leaf + 1, white, w, w)
                    copy(adjoint, white, n * w)
                    self.whitener.pull_back(leaf, leaf + 1, raw, white, adjoint, w, by_correlation)
                    if by_correlation:
                        self.whitener.log_det(leaf, leaf + 1, 0.5, by_correlation)
                    for i in range(n):
                        by_log_sd = 1 - dot(raw + i * w, adjoint + i * w, w)
                        for j in range(n_variances):
                            self.scores[chunk, j] += by_log_sd * (1 if self.scales is None else self.scales[2 + j, start + i])
