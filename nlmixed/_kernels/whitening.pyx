"""Multiplies by W, where W C W' = I for the errors' correlation matrix C.

W has two optional stages. The Markov stage takes out each entry's dependence on the entry `lag`
places before it, in O(n). The dense stage solves with the Cholesky factor of each block, and blocks
with the same pattern of times share one factor. A complete Kronecker product uses both.

A `Plan` holds all that does not depend on x. Both stages read their correlations from one table,
so that a distance that occurs many times is evaluated once.
"""
import numpy as np

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_FromStringAndSize
from libc.math cimport fabs, isfinite, log, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcmp

from nlmixed._kernels.batch cimport BATCH, add_scaled_each, dot_each, rescale_each
from nlmixed._kernels.block_factors cimport factor_diagonal, factorise, solve
from nlmixed._kernels.correlation cimport Dual, constrain, read_range
from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill, rescale

from nlmixed._kernels import threads

cdef double BRIEF = 1e5  # nanoseconds of work, under which no thread could help and Ctrl-C can wait
cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL  # 2^64 over the golden ratio: the top bits of a product with it are a hash
cdef double NEAR_OVERFLOW = 1e200  # a running product of gains, from which its logarithm is taken


cdef inline void step_batch(double* row, const double* earlier, const double* rho, const double* gain) noexcept nogil:
    # The Markov stage for one entry of each member. All is read before any is written, which lets it be vectorised.
    cdef double white[BATCH]
    cdef index s
    for s in range(BATCH):
        white[s] = (row[s] - rho[s] * earlier[s]) * gain[s]
    for s in range(BATCH):
        row[s] = white[s]


cdef class Plan:
    """The identity, until a stage is set. `where` is the slice of x that has the correlation's parameters."""

    def __init__(self, Layout layout, where):
        self.layout = layout
        self.first_parameter = where.start
        self.n_parameters = where.stop - where.start

    def set_table(self, Serial serial, distances, between, products, arms=None):
        """`between` has the Parameters of the outcomes' correlations, which share one range."""
        self.serial = serial
        self.distances = distances
        self.arms = arms
        self.products = products
        self.n_rows = 1 + self.distances.shape[0] + self.products.shape[0]
        self.n_between = len(between)
        if between:
            self.between_range = read_range(between[0])

    def set_markov(self, index lag, index n_steps, step_row):
        self.lag = lag
        self.n_steps = n_steps
        self.step_row = step_row

    def set_dense(self, block_start, first_block, pattern, size, pair_row):
        self.block_start = block_start
        self.first_block = first_block
        self.pattern = pattern
        self.size = size
        self.pair_row = pair_row
        self.n_patterns = self.size.shape[0]
        cdef index[::1] pair_start = np.zeros(self.n_patterns + 1, np.intp)
        cdef index[::1] cell_start = np.zeros(self.n_patterns + 1, np.intp)
        cdef index p, n
        for p in range(self.n_patterns):
            n = self.size[p]
            pair_start[p + 1] = pair_start[p] + n * (n - 1) // 2
            cell_start[p + 1] = cell_start[p] + n * n
            self.largest = max(self.largest, n)
        self.pair_start = pair_start
        self.cell_start = cell_start
        self.n_cells = cell_start[self.n_patterns]

    def whitener(self, const double[:] x, bint with_slopes):
        """A new whitener at x. Long work is shared among threads."""
        cdef Whitener whitener = Whitener(self, with_slopes)
        cdef index k
        if whitener.is_identity:
            return whitener
        if x.shape[0] < self.first_parameter + self.n_parameters:
            raise ValueError("x is too short")
        for k in range(self.n_parameters):
            whitener.x[k] = x[self.first_parameter + k]
        cdef index n_distances = self.distances.shape[0]
        cdef double table_cost = n_distances * self.serial.formula.cost if n_distances else 0
        cdef double dense_cost = self.n_cells * (5 + 0.5 * self.largest)
        if table_cost < BRIEF:
            whitener.tabulate(0, n_distances)
        else:
            threads.run(whitener._tabulate, n_distances, table_cost)
        whitener.multiply_outcomes()
        if dense_cost < BRIEF:
            whitener.factorise_patterns(0, self.n_patterns)
        else:
            threads.run(whitener._factorise_patterns, self.n_patterns, dense_cost)
        whitener.validate()
        return whitener


cdef class Whitener:
    """W at one x. Without slopes `n_parameters` is 0."""

    def __init__(self, Plan plan, bint with_slopes):
        cdef index width = plan.n_parameters if with_slopes else 0
        self.plan = plan
        self.layout = plan.layout
        self.n_parameters = width
        self.has_dense_stage = plan.n_patterns > 0
        self.is_identity = self.is_valid = not (plan.lag or plan.n_patterns)
        if self.is_identity:
            return
        if plan.lag:
            self.cost += 2
        if plan.n_patterns:
            self.cost += 2 + 0.3 * plan.largest
        cdef index size = plan.n_parameters + (plan.n_rows + plan.n_patterns) * (1 + width) + plan.n_steps + plan.n_cells
        self.memory = PyByteArray_FromStringAndSize(NULL, size * sizeof(double))
        self.x = <double*> PyByteArray_AS_STRING(self.memory)
        self.rho = self.x + plan.n_parameters
        self.slopes = self.rho + plan.n_rows
        self.gain = self.slopes + plan.n_rows * width
        self.log_dets = self.gain + plan.n_steps
        self.factors = self.log_dets + plan.n_patterns * (1 + width)
        self.rho[0] = 0
        fill(self.slopes, width, 0)
        if plan.lag:
            self.gain[0] = 1

    cdef int move_to(self, const double* x) except -1 nogil:
        if self.is_identity:
            return True
        copy(self.x, x + self.plan.first_parameter, self.plan.n_parameters)
        self.tabulate(0, self.plan.distances.shape[0])
        self.multiply_outcomes()
        self.factorise_patterns(0, self.plan.n_patterns)
        return self.validate()

    cdef int tabulate(self, index first, index last) except -1 nogil:
        # The table's rows for those of the plan's distances.
        cdef index width = self.n_parameters, n_between = self.plan.n_between, row
        if first == last:
            return 0
        cdef const index* arms = NULL
        if self.plan.arms is not None:
            arms = &self.plan.arms[first]
        self.plan.serial.evaluate(
            self.x + n_between, &self.plan.distances[first], arms, last - first, self.rho + 1 + first,
            self.slopes + (1 + first) * width + n_between if width else NULL, width,
        )
        if width and n_between:
            for row in range(1 + first, 1 + last):
                fill(self.slopes + row * width, n_between, 0)
        for row in range(1 + first, min(1 + last, self.plan.n_steps)):
            self.gain[row] = 1 / sqrt((1 - self.rho[row]) * (1 + self.rho[row]))
        return 0

    cdef void multiply_outcomes(self) noexcept nogil:
        # The table's rows for different outcomes: their correlation times the serial one.
        cdef index width = self.n_parameters, n_products = self.plan.products.shape[0], latest = -1
        cdef index i, row, serial_row, k
        cdef Dual between = Dual(0, 0)
        cdef double serial
        for i in range(n_products):
            row = self.plan.n_rows - n_products + i
            serial_row = self.plan.products[i, 0]
            k = self.plan.products[i, 1]
            if k != latest:
                between = constrain(&self.plan.between_range, self.x[k])
                latest = k
            serial = 1 if serial_row < 0 else self.rho[serial_row]
            self.rho[row] = between.value * serial
            if width:
                fill(self.slopes + row * width, width, 0)
                if serial_row >= 0:
                    add_scaled(self.slopes + row * width, between.value, self.slopes + serial_row * width, width)
                self.slopes[row * width + k] = between.slope * serial

    cdef int factorise_patterns(self, index first, index last) except -1 nogil:
        cdef index width = self.n_parameters, p, n, i, j, k, pair
        cdef double trace
        cdef double* inverse = NULL
        cdef double* matrix
        cdef double* log_det
        if width and first < last:
            inverse = <double*> malloc(self.plan.largest * self.plan.largest * sizeof(double))
            if inverse == NULL:
                raise MemoryError
        for p in range(first, last):
            n = self.plan.size[p]
            matrix = self.factors + self.plan.cell_start[p]
            pair = self.plan.pair_start[p]
            for i in range(n):
                for j in range(i):
                    matrix[i * n + j] = self.rho[self.plan.pair_row[pair + j]]
                matrix[i * n + i] = 1
                pair += i
            log_det = self.log_dets + p * (1 + width)
            log_det[0] = factorise(matrix, n, inverse)
            fill(log_det + 1, width, 0)
            if not (width and isfinite(log_det[0])):
                continue
            pair = self.plan.pair_start[p]
            for i in range(1, n):  # tr(C^-1 dC)
                for k in range(width):
                    trace = 0
                    for j in range(i):
                        trace += inverse[i * n + j] * self.slopes[self.plan.pair_row[pair + j] * width + k]
                    log_det[1 + k] += 2 * trace
                pair += i
        free(inverse)
        return 0

    cdef bint validate(self) noexcept nogil:
        # C is positive definite if no step is a perfect correlation, and each pattern had a factor.
        cdef index k
        self.is_valid = False
        for k in range(self.plan.n_steps):
            if not fabs(self.rho[k]) < 1:
                return False
        for k in range(self.plan.n_patterns):
            if not isfinite(self.log_dets[k * (1 + self.n_parameters)]):
                return False
        self.is_valid = True
        return True

    def _tabulate(self, index first, index last):
        with nogil:
            self.tabulate(first, last)

    def _factorise_patterns(self, index first, index last):
        with nogil:
            self.factorise_patterns(first, last)

    cdef void whiten(self, index first, index last, double* x, index m, index ld) noexcept nogil:
        cdef index start = self.layout.entry_start[first], back = self.plan.lag * ld, j, c, step
        cdef double rho, gain
        cdef double* row
        if self.plan.lag:
            for j in range(self.layout.entry_start[last] - 1, start, -1):
                step = self.plan.step_row[j]
                if step == 0:
                    continue
                rho = self.rho[step]
                gain = self.gain[step]
                row = x + (j - start) * ld
                for c in range(m):
                    row[c] = (row[c] - rho * row[c - back]) * gain
        if self.plan.n_patterns:
            self.solve_blocks(first, last, x, m, ld)

    cdef void solve_blocks(self, index first, index last, double* x, index m, index ld) noexcept nogil:
        # The dense stage of `whiten`.
        cdef index block, p, n
        for block in range(self.plan.first_block[first], self.plan.first_block[last]):
            p = self.plan.pattern[block]
            n = self.plan.size[p]
            solve(self.factors + self.plan.cell_start[p], n, x, m, ld, False)
            x += n * ld

    cdef void whiten_batch(self, const index* members, index w, double* x, index n_planes) noexcept nogil:
        cdef const index* leaf_start = &self.layout.leaf_start[0]
        cdef index first = leaf_start[members[0]], last = leaf_start[members[0] + 1]
        cdef index n = self.layout.entry_start[last] - self.layout.entry_start[first], lag = self.plan.lag, j, k, s
        cdef const index* steps[BATCH]
        cdef double rho[BATCH]
        cdef double gain[BATCH]
        cdef double* row
        if w == 1:
            for k in range(n_planes):
                self.whiten(first, last, x + k * n, 1, 1)
            return
        if lag and n:
            for s in range(BATCH):
                steps[s] = &self.plan.step_row[self.layout.entry_start[leaf_start[members[s]]]]
            for j in range(n - 1, lag - 1, -1):
                for s in range(BATCH):
                    rho[s] = self.rho[steps[s][j]]
                    gain[s] = self.gain[steps[s][j]]
                for k in range(n_planes):
                    row = x + (k * n + j) * BATCH
                    step_batch(row, row - lag * BATCH, rho, gain)
        if not (self.plan.n_patterns and n):
            return
        if self.have_same_patterns(members, w):
            for k in range(n_planes):
                self.solve_blocks(first, last, x + k * n * BATCH, BATCH, BATCH)
            return
        for s in range(BATCH):
            for k in range(n_planes):
                self.solve_blocks(leaf_start[members[s]], leaf_start[members[s] + 1], x + k * n * BATCH + s, 1, BATCH)

    cdef void whiten_lanes(self, const Runs* leaves, double* steps, double* x, index m) noexcept nogil:
        cdef index lag = self.plan.lag, i, s, step
        cdef const index* step_row
        cdef double* rho = steps
        cdef double* gain = steps + leaves.n * BATCH
        if not lag:
            return
        for s in range(BATCH):
            step_row = &self.plan.step_row[0] + leaves.starts[s]
            for i in range(lag, leaves.n):
                step = step_row[i] if i < leaves.sizes[s] else 0
                rho[i * BATCH + s] = self.rho[step]
                gain[i * BATCH + s] = self.gain[step]
        for i in range(leaves.n - 1, lag - 1, -1):
            add_scaled_each(x + i * m * BATCH, -1, rho + i * BATCH, x + (i - lag) * m * BATCH, m, BATCH)
            rescale_each(x + i * m * BATCH, m, gain + i * BATCH, BATCH)

    cdef void pull_back_lanes(
        self, const Runs* leaves, const double* steps, const double* raw, double* adjoint, index m, double* score
    ) noexcept nogil:
        cdef index lag = self.plan.lag, back = lag * m * BATCH, width = self.n_parameters, i, k, s, at
        cdef double with_own[BATCH]
        cdef double with_earlier[BATCH]
        cdef double by_rho[BATCH]
        cdef double total
        cdef const double* rho
        cdef const double* gain
        for i in range(lag, leaves.n if lag else 0):
            rho = steps + i * BATCH
            gain = rho + leaves.n * BATCH
            at = i * m * BATCH
            dot_each(with_own, adjoint + at, raw + at, m, BATCH)
            dot_each(with_earlier, adjoint + at, raw + at - back, m, BATCH)
            for s in range(BATCH):
                by_rho[s] = ((rho[s] * with_own[s] - with_earlier[s]) * gain[s] - rho[s]) * gain[s] * gain[s]
            for k in range(width):
                total = 0
                for s in range(BATCH):
                    if i < leaves.sizes[s]:
                        total += by_rho[s] * self.slopes[self.plan.step_row[leaves.starts[s] + i] * width + k]
                score[k] += total
            rescale_each(adjoint + at, m, gain, BATCH)
            add_scaled_each(adjoint + at - back, -1, rho, adjoint + at, m, BATCH)

    cdef bint have_same_patterns(self, const index* members, index w) noexcept nogil:
        cdef const index* first_block = &self.plan.first_block[0]
        cdef const index* leaf_start = &self.layout.leaf_start[0]
        cdef const index* pattern = &self.plan.pattern[0]
        cdef index first = first_block[leaf_start[members[0]]]
        cdef index n_blocks = first_block[leaf_start[members[0] + 1]] - first, other, s
        for s in range(1, w):
            other = first_block[leaf_start[members[s]]]
            if first_block[leaf_start[members[s] + 1]] - other != n_blocks:
                return False
            if memcmp(pattern + first, pattern + other, n_blocks * sizeof(index)):
                return False
        return True

    cdef void pull_back(
        self, index first, index last, const double* raw, double* white, double* adjoint, index m, double* score
    ) noexcept nogil:
        # For the objective tr(white S white') / 2, with white = W raw and S symmetric: `adjoint` comes in as
        # white S and leaves as the derivative in raw, and the derivative in each parameter is added to `score`.
        # `white` is overwritten.
        cdef index width = self.n_parameters if score != NULL else 0, back = self.plan.lag * m
        cdef index start = self.layout.entry_start[first], block, p, n, at, i, j, k, pair, step
        cdef double rho, gain, by_rho
        cdef const double* factor
        cdef const double* slopes
        if self.plan.n_patterns:
            for block in range(self.plan.first_block[first], self.plan.first_block[last]):
                p = self.plan.pattern[block]
                n = self.plan.size[p]
                factor = self.factors + self.plan.cell_start[p]
                at = (self.plan.block_start[block] - start) * m
                solve(factor, n, adjoint + at, m, m, True)
                if width == 0:
                    continue
                solve(factor, n, white + at, m, m, True)
                pair = self.plan.pair_start[p]
                for i in range(1, n):
                    for j in range(i):
                        by_rho = -dot(white + at + i * m, adjoint + at + j * m, m)
                        slopes = self.slopes + self.plan.pair_row[pair] * width
                        for k in range(width):
                            score[k] += by_rho * slopes[k]
                        pair += 1
        if self.plan.lag:
            for j in range(start + 1, self.layout.entry_start[last]):
                step = self.plan.step_row[j]
                if step == 0:
                    continue
                rho = self.rho[step]
                gain = self.gain[step]
                at = (j - start) * m
                if width:  # white_j = (raw_j - rho raw_(j - lag)) gain
                    by_rho = rho * dot(adjoint + at, raw + at, m) - dot(adjoint + at, raw + at - back, m)
                    by_rho *= gain * gain * gain
                    for k in range(width):
                        score[k] += by_rho * self.slopes[step * width + k]
                rescale(adjoint + at, m, gain)
                add_scaled(adjoint + at - back, -rho, adjoint + at, m)

    cdef double log_det(self, index first, index last, double weight, double* score) noexcept nogil:
        # Returns log |C|, and adds `weight` times its derivatives to `score` unless that is NULL.
        cdef index width = self.n_parameters if score != NULL else 0, j, k, step, block
        cdef double total = 0, product = 1, by_rho
        cdef const double* log_det
        if self.plan.lag:
            for j in range(self.layout.entry_start[first], self.layout.entry_start[last]):
                step = self.plan.step_row[j]
                product *= self.gain[step]
                if product > NEAR_OVERFLOW:
                    total -= 2 * log(product)
                    product = 1
                if width:
                    by_rho = -2 * weight * self.rho[step] * self.gain[step] * self.gain[step]
                    for k in range(width):
                        score[k] += by_rho * self.slopes[step * width + k]
            total -= 2 * log(product)
        if self.plan.n_patterns:
            for block in range(self.plan.first_block[first], self.plan.first_block[last]):
                log_det = self.log_dets + self.plan.pattern[block] * (1 + self.n_parameters)
                total += log_det[0]
                add_scaled(score, weight, log_det + 1, width)
        return total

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
        cdef Plan plan = self.plan
        cdef index m = rows.shape[1], block, n, at, i, j, step
        cdef double* factor
        for block in range(plan.pattern.shape[0] if plan.n_patterns else 0):
            at = plan.block_start[block]
            n = plan.size[plan.pattern[block]]
            factor = self.factors + plan.cell_start[plan.pattern[block]]
            for i in range(n - 1, -1, -1):
                rescale(&rows[at + i, 0], m, factor_diagonal(factor, n, i))
                for j in range(i):
                    add_scaled(&rows[at + i, 0], factor[i * n + j], &rows[at + j, 0], m)
        for j in range(rows.shape[0] if plan.lag else 0):
            step = plan.step_row[j]
            if step:
                rescale(&rows[j, 0], m, 1 / self.gain[step])
                add_scaled(&rows[j, 0], self.rho[step], &rows[j - plan.lag, 0], m)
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


def pairs_below_diagonal(const index[::1] starts, const index[::1] sizes):
    """The later and the earlier entry of each pair in some blocks, row by row."""
    cdef index n_pairs = 0, pair = 0, block, i, j
    for block in range(sizes.shape[0]):
        n_pairs += sizes[block] * (sizes[block] - 1) // 2
    result = np.empty((2, n_pairs), np.intp)
    cdef index[:, ::1] entries = result
    for block in range(sizes.shape[0]):
        for i in range(sizes[block]):
            for j in range(i):
                entries[0, pair] = starts[block] + i
                entries[1, pair] = starts[block] + j
                pair += 1
    return result[0], result[1]


def number_distinct(const uint64_t[::1] keys):
    """A number for each key, which equal keys share, and where each number first occurs.

    pandas' `factorize` does the same, but takes longer to start than a small model takes to whiten.
    """
    cdef index n = keys.shape[0], n_distinct = 0, i, slot
    cdef int bits = 1
    while (<index> 1 << bits) < 2 * n:
        bits += 1
    numbers = np.empty(n, np.intp)
    firsts = np.empty(n, np.intp)
    cdef index[::1] number = numbers, first = firsts
    cdef index[::1] table = np.zeros(<index> 1 << bits, np.intp)  # 1 + a number, or 0 where the slot is free
    with nogil:
        for i in range(n):
            slot = ((keys[i] ^ (keys[i] >> 32)) * GOLDEN) >> (64 - bits)
            while table[slot] and keys[first[table[slot] - 1]] != keys[i]:
                slot = (slot + 1) & (table.shape[0] - 1)
            if table[slot] == 0:
                first[n_distinct] = i
                n_distinct += 1
                table[slot] = n_distinct
            number[i] = table[slot] - 1
    return numbers, firsts[:n_distinct]
