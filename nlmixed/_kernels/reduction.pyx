"""The part of a linear mixed model's factorisation that does not depend on D: each leaf's whitened QR.

A leaf's rows have the columns [Z | the rest], where Z belongs to its own q effects, and the rest are the outer levels'
Z, then X, then the response.
"""

import numpy as np

from libc.math cimport NAN, exp, fabs, isfinite

from nlmixed._kernels.batch cimport BATCH, dot_each, rescale_each
from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill, padded, rescale, wide_is_on
from nlmixed._kernels.evaluator cimport Evaluator
from nlmixed._kernels.folding cimport Stack, Stacks, drain, drain_all, new_stack, new_stacks, push, push_each
from nlmixed._kernels.lanes cimport (
    LEAST_MEMBERS, MOST_BATCH_COLUMNS, copy_each, gather, gather_rows, gathered, multiply_each, reflect_each,
    row_length, scatter,
)
from nlmixed._kernels.layout cimport Scratch
from nlmixed._kernels.sums cimport sum_of

from nlmixed._kernels import threads

cdef enum:
    BLOCK_ROWS = 192  # that a program gives at a time: enough for its vectors, and they stay in the cache
    MOST_BATCH_ROWS = 64  # of a leaf in a batch, which must stay in the cache too
    LEAST_FULL = 4  # leaves of the longest's size that a batch's rows must add up to, or too many lanes are idle

cdef double BATCH_COST = 0.4  # of a leaf in a batch, over that of one alone
cdef double MOST_LOG_SD = 300  # its square is still a number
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
        self.columns = columns
        self.program = program
        self.scales = scales
        self.x = x
        self.b = b


cdef class Reader:
    """One thread's way to a source's rows, for leaves in rising order, one or a batch at a time.

    A program runs on a block of leaves at once.
    """

    cdef Source source
    cdef Layout layout
    cdef Evaluator evaluator
    cdef Scratch memory
    cdef index k, most_lanes
    cdef index most_cells  # the lanes times the rows of any selection
    cdef double* block
    cdef index block_last, end  # after the block's leaves, and after all that will be read
    cdef Runs leaves  # the entries of those that were selected
    cdef const double* rows  # column j of entry i is at rows[i * down + j * across]
    cdef index down, across

    def __init__(self, Source source, Layout layout, index k, index most_lanes, index end):
        self.source = source
        self.layout = layout
        self.k = k
        self.most_lanes = most_lanes
        self.end = end
        self.most_cells = max(layout.most_leaf_entries, most_lanes * min(layout.most_leaf_entries, <index> MOST_BATCH_ROWS))
        if source.columns is None:
            self.evaluator = Evaluator(source.program, source.x)
            self.memory = Scratch()
            self.down = 1
            self.across = max(<index> BLOCK_ROWS, self.most_cells) | 8  # no power of two, which would crowd the cache
            self.block = self.memory.take(self.across * k)
        else:
            self.rows = &source.columns[0, 0]
            self.down = k
            self.across = 1

    cdef int select(self, index leaf, index end) except -1 nogil:
        # The next leaves before `end`.
        cdef const index* starts = &self.layout.entry_start[leaf]
        cdef Runs* leaves = &self.leaves
        cdef index s
        leaves.count = min(self.most_lanes, end - leaf)
        leaves.w = BATCH
        leaves.n = 0
        for s in range(BATCH if leaves.count >= LEAST_MEMBERS else 0):
            leaves.starts[s] = starts[s] if s < leaves.count else starts[0]
            leaves.sizes[s] = starts[s + 1] - starts[s] if s < leaves.count else 0
            leaves.n = max(leaves.n, leaves.sizes[s])
        if not (0 < leaves.n <= MOST_BATCH_ROWS and starts[leaves.count] - starts[0] >= LEAST_FULL * leaves.n):
            leaves.w = leaves.count = 1
            leaves.starts[0] = starts[0]
            leaves.n = leaves.sizes[0] = starts[1] - starts[0]
        if self.block != NULL and leaf + leaves.count > self.block_last:
            self.evaluate(leaf, leaves.count)
        return 0

    cdef int evaluate(self, index first, index count) except -1 nogil:
        # These leaves, and as many more lots of them as fit a block.
        cdef index start = self.layout.entry_start[first], last = first + count
        while last + count <= self.end and self.layout.entry_start[last + count] - start <= BLOCK_ROWS:
            last += count
        self.block_last = last
        self.rows = self.block - start
        return self.evaluator.run(
            first, last, &self.source.b[0] if self.source.b.shape[0] else NULL, 0, 1, self.block, 1, self.across
        )

    cdef void load(self, double* out, double scale) noexcept nogil:
        # The selected leaves' rows, times `scale`, as `reflect_each` takes them.
        cdef index ld = row_length(self.k, self.leaves.w), i, j
        cdef const double* row = self.rows + self.leaves.starts[0] * self.down
        if self.leaves.w == 1:
            for i in range(self.leaves.n):
                for j in range(self.k):
                    out[i * ld + j] = scale * row[j * self.across]
                row += self.down
        elif self.block == NULL:
            gather_rows(out, self.rows, self.k, &self.leaves, scale)
        else:
            for j in range(self.k):
                gather(out + j * BATCH, ld, self.rows + j * self.across, &self.leaves, scale)


cdef class Reduction:
    """`plan` is a `Nesting`. `whitener_at(x)` gives the errors' correlation."""

    def __init__(self, plan, whitener_at):
        self.layout = plan.layout
        self.whitener_at = whitener_at
        self.child_start = plan.leaves_by_parent
        self.chunks = plan.chunks
        self.sigmas = plan.sigmas
        self.variance_places = plan.variance_places
        self.first_error = plan.errors.start
        self.first_tail = plan.errors.stop
        self.first_correlation = plan.first_correlation
        self.has_one_scale = plan.has_one_scale
        self.k = plan.width
        self.q = plan.leaf_effects
        cdef index n_leaves = self.layout.entry_start.shape[0] - 1
        self.n = self.layout.entry_start[n_leaves]
        self.x = np.zeros(plan.size)
        self.top = np.empty((n_leaves, self.q, self.k))
        self.rest = np.empty((self.child_start.shape[0] - 1, self.k - self.q, self.k - self.q))
        self.log_dets = np.empty(self.rest.shape[0])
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
        self.source = source
        self.log_sigma = log_sigma
        copy(&self.x[0], x, self.x.shape[0])
        self.whitener = self.whitener_at(np.array(self.x))
        if not (self.whitener.is_valid and (source.scales is not None or fabs(log_sigma) < MOST_LOG_SD)):
            return False
        if source.scales is not None and self.scales is None:
            self.scales = np.empty((source.scales.n_outputs, self.n))
        cost = self.k * (3 + 0.3 * self.k + self.whitener.cost) * (BATCH_COST if self.most_lanes() == BATCH else 1)
        cost += source.program.cost if source.columns is None else 0
        cost += 0 if source.scales is None else source.scales.cost
        threads.run(self.split, self.rest.shape[0], self.n * cost)
        self.log_det = sum_of(&self.log_dets[0], self.log_dets.shape[0])
        self.log_det += 2 * self.n * log_sigma if source.scales is None else 0
        self.is_current = isfinite(self.log_det)
        return self.is_current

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

    cdef index most_lanes(self) noexcept:
        return BATCH if wide_is_on() and self.k <= MOST_BATCH_COLUMNS and not self.whitener.has_dense_stage else 1

    cdef double log_det_of(self, index first, index last) noexcept nogil:
        # Of these leaves' errors, apart from a sigma that all share.
        cdef index start = self.layout.entry_start[first], n = self.layout.entry_start[last] - start, i
        cdef double log_det = self.whitener.log_det(first, last, 0, NULL)
        if self.scales is None:
            return log_det
        for i in range(start, start + n):
            if not fabs(self.scales[1, i]) < MOST_LOG_SD:
                return NAN
        return log_det + 2 * sum_of(&self.scales[1, 0] + start, n)

    def split(self, index first, index last):
        """The standard deviations, and the QR of each leaf, of these parents."""
        cdef index q = self.q, k = self.k, parent, leaf, end, n, w, ld, i
        cdef Reader reader = Reader(self.source, self.layout, k, self.most_lanes(), self.child_start[last])
        cdef Evaluator of_scales = None if self.scales is None else Evaluator(self.source.scales, self.x)
        cdef const Runs* leaves = &reader.leaves
        cdef Scratch memory = Scratch()
        cdef double* work = memory.take(max(reader.most_cells, q * reader.most_lanes) * padded(k))
        cdef double* by_row = memory.take(2 * reader.most_cells)
        cdef Stacks stacks = new_stacks(memory, k - q, reader.most_lanes == BATCH)
        cdef double common = exp(-self.log_sigma) if self.scales is None else 1
        with nogil:
            if of_scales is not None:
                leaf = self.child_start[first]
                of_scales.run(
                    leaf, self.child_start[last], NULL, 0, 1, &self.scales[0, 0] + self.layout.entry_start[leaf], 1, self.n
                )
            for parent in range(first, last):
                leaf = self.child_start[parent]
                end = self.child_start[parent + 1]
                self.log_dets[parent] = self.log_det_of(leaf, end)
                while leaf < end:
                    reader.select(leaf, end)
                    n = leaves.n
                    w = leaves.w
                    ld = row_length(k, w)
                    reader.load(work, common)
                    if self.scales is not None:
                        weigh(work, k, ld, &self.scales[0, 0], leaves, by_row)
                    if w == BATCH:
                        self.whitener.whiten_lanes(leaves, by_row, work, k)
                    elif not self.whitener.is_identity:
                        self.whitener.whiten(leaf, leaf + 1, work, ld, ld)
                    reflect_each(work, n, k, q, w)
                    fill(work + n * ld * w, max(q - n, 0) * ld * w, 0)
                    for i in range(q):
                        scatter(&self.top[leaf, i, 0], q * k, work + i * ld * w, k, leaves.count, w)
                    push_each(&stacks, work + (q * ld + q) * w, n - q, ld, w)
                    leaf += leaves.count
                drain_all(&stacks, &self.rest[parent, 0, 0])

    cdef int add_gradient(self, const double[:, :, ::1] posterior, double* gradient) except -1:
        # The deviance's derivatives in the errors' covariance R, as those of E[e' R^-1 e + log |R|].
        # `posterior` is (leaves or 1, k, w): see linear.pyx.
        cdef index n_variances = self.variance_places.shape[0], chunk, j
        self.scores = np.zeros((self.chunks.shape[0] - 1, n_variances + self.whitener.n_parameters + 1))
        cost = self.n * (10 + posterior.shape[2] * (self.k + 4 * self.whitener.cost))
        cost *= BATCH_COST if self.most_lanes() == BATCH else 1
        threads.run(self.score, self.scores.shape[0], cost, posterior)
        for chunk in range(self.scores.shape[0]):
            for j in range(n_variances):
                gradient[self.variance_places[j]] += 2 * self.scores[chunk, j]
            add_scaled(gradient + self.first_correlation, 2, &self.scores[chunk, n_variances], self.whitener.n_parameters)
        return 0

    def score(self, const double[:, :, ::1] posterior, index first, index last):
        cdef index k = self.k, m = posterior.shape[2], n_variances = self.variance_places.shape[0]
        cdef index stride = k * m if posterior.shape[0] > 1 else 0, chunk, leaf, end, n, w, i, j
        cdef Reader reader = Reader(self.source, self.layout, k, self.most_lanes(), self.layout.leaf_start[self.chunks[last]])
        cdef const Runs* leaves = &reader.leaves
        cdef Scratch memory = Scratch()
        cdef double* rows = memory.take(reader.most_cells * (padded(k) + 3 * m + 2) + k * m * reader.most_lanes)
        cdef double* raw = rows + reader.most_cells * padded(k)
        cdef double* white = raw + reader.most_cells * m
        cdef double* adjoint = white + reader.most_cells * m
        cdef double* by_row = adjoint + reader.most_cells * m
        cdef double* room = by_row + 2 * reader.most_cells
        cdef double* by_log_sd = white  # once that has served
        cdef double common = exp(-self.log_sigma) if self.scales is None else 1
        cdef const double* given
        cdef double* by_correlation
        with nogil:
            for chunk in range(first, last):
                by_correlation = &self.scores[chunk, n_variances] if self.whitener.n_parameters else NULL
                leaf = self.layout.leaf_start[self.chunks[chunk]]
                end = self.layout.leaf_start[self.chunks[chunk + 1]]
                while leaf < end:
                    reader.select(leaf, end)
                    n = leaves.n
                    w = leaves.w
                    reader.load(rows, common)
                    given = gathered(room, &posterior[0, 0, 0] + leaf * stride, k * m, stride, NULL, leaves.count, w)
                    multiply_each(raw, n, k, m, rows, row_length(k, w), 1, given, m, 1, w)
                    if self.scales is not None:
                        weigh(raw, m, m, &self.scales[0, 0], leaves, by_row)
                    copy_each(adjoint, raw, n * m, w)
                    if w == BATCH:
                        self.whitener.whiten_lanes(leaves, by_row, adjoint, m)
                        self.whitener.pull_back_lanes(leaves, by_row, raw, adjoint, m, by_correlation)
                    else:
                        self.whitener.whiten(leaf, leaf + 1, adjoint, m, m)
                        copy(white, adjoint, n * m)
                        self.whitener.pull_back(leaf, leaf + 1, raw, white, adjoint, m, by_correlation)
                        if by_correlation:
                            self.whitener.log_det(leaf, leaf + 1, 0.5, by_correlation)
                    for i in range(n):
                        dot_each(by_row + i * w, raw + i * m * w, adjoint + i * m * w, m, w)
                    self.add_variance_scores(leaves, by_row, by_log_sd, &self.scores[chunk, 0])
                    leaf += leaves.count

    cdef void add_variance_scores(self, const Runs* leaves, const double* squares, double* room, double* scores) noexcept nogil:
        # An entry's derivative in its log sd is 1 less its `squares`. The leaves' entries follow each other.
        cdef index n = 0, s, i, j
        for s in range(leaves.count):
            for i in range(leaves.sizes[s]):
                room[n + i] = 1 - squares[i * leaves.w + s]
            n += leaves.sizes[s]
        for j in range(self.variance_places.shape[0]):
            if self.scales is None:
                scores[j] += sum_of(room, n)
            else:
                scores[j] += dot(room, &self.scales[2 + j, 0] + leaves.starts[0], n)


cdef inline void weigh(double* x, index m, index ld, const double* weights, const Runs* leaves, double* room) noexcept nogil:
    # Multiplies the first m elements of each row by its entry's weight.
    cdef index i
    gather(room, 1, weights, leaves, 1)
    for i in range(leaves.n):
        rescale_each(x + i * ld * leaves.w, m, room + i * leaves.w, leaves.w)
