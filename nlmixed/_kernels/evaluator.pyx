"""Runs a register program over blocks of lanes. A lane is one row for one draw of the effects."""
import numpy as np

from libc cimport math
from scipy.special.cython_special cimport gammaln, log_ndtr, ndtri, psi

from nlmixed._kernels.batch cimport BATCH, copy_strided
from nlmixed._kernels.dense cimport copy

cdef extern from "instructions.h" nogil:
    enum:
        OP_CONSTANT, OP_COEFFICIENT, OP_COLUMN, OP_SCAN, OP_LAG, OP_CALL, OP_SOLVE
        OP_SIN, OP_COS, OP_TAN, OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH, OP_COSH
        OP_TANH, OP_FLOOR, OP_LGAMMA, OP_DIGAMMA, OP_LOG_PNORM
        LANES, PITCH, STEP_SIZE

    ctypedef struct Block:
        double* registers
        index m, w, n_leaves, n_rows, q, column_row, lane_step, output_step
        const index* lengths
        const index* row_start
        const index* path
        const double* effects
        const double** columns
        const index* row_offsets
        const double** row_columns
        const index* entry_of_row
        double* out

    ctypedef index (*Steps)(const int* code, index first, index last, const Block* block, index n) noexcept nogil
    int widest_vector()
    Steps steps_of_width(int width)

# In the order of the enum in instructions.h.
OPCODES = {
    name: code
    for code, name in enumerate(
        """constant coefficient effect column group_column fill spread store scan lag call solve
        add sub mul zmul div neg abs sqrt exp log pow less less_equal equal select exprel expm1 log1p stirling
        mul_add mul_sub sub_mul zmul_add zmul_zmul div_if exp_if log_if pow_if
        sin cos tan asin acos atan sinh cosh tanh floor lgamma digamma log_pnorm qnorm""".split()
    )
}
VECTOR_WIDTH = widest_vector()

# Rows. Some processors lower their clock for a while after AVX-512, which a small fit, mostly Python, would not earn back.
cdef index WORTH_AVX512 = 2000
cdef index LEAST_RAGGED = 5  # leaves, from which a solver's lanes are better filled by batches than by runs of rows
cdef double ALL_OF_THE_NORMAL = 39  # what lies beyond underflows, which SciPy is slow to report
cdef index NO_OFFSET = 0
cdef int WIDEST = VECTOR_WIDTH


cdef inline double special(int op, double x) noexcept nogil:
    if op == OP_SIN: return math.sin(x)
    elif op == OP_COS: return math.cos(x)
    elif op == OP_TAN: return math.tan(x)
    elif op == OP_ASIN: return math.asin(x)
    elif op == OP_ACOS: return math.acos(x)
    elif op == OP_ATAN: return math.atan(x)
    elif op == OP_SINH: return math.sinh(x)
    elif op == OP_COSH: return math.cosh(x)
    elif op == OP_TANH: return math.tanh(x)
    elif op == OP_FLOOR: return math.floor(x)
    elif op == OP_LGAMMA: return gammaln(x)
    elif op == OP_DIGAMMA: return psi(x)
    elif op == OP_LOG_PNORM: return 0 if x > ALL_OF_THE_NORMAL else log_ndtr(x)
    else: return ndtri(x)


cdef class Node:
    cdef int run(self, double* registers, index n_rows, index m) except -1 nogil:
        return 0


cdef class BoundProgram:
    """A compiled program with the arrays that it reads, one value a row in each."""

    def __init__(self, program, arrays, Layout layout, int width=0):
        """`width` limits the lanes in a vector. By default it suits the number of rows."""
        cdef const double[::1] array
        self.layout = layout
        self.arrays = tuple(arrays)
        self.functions = program.functions
        self.code = program.code
        self.constants = program.constants
        self.call_end, self.group_end, end = program.stage_ends
        self.n_registers = program.n_registers
        self.n_outputs = program.n_outputs
        self.cost = 2 + 0.4 * (end - self.group_end) + 100 * len(self.functions)
        self.nodes = program.nodes or None
        self.cost += sum([node.cost for node in program.nodes])
        n_rows = layout.row_start[layout.row_start.shape[0] - 1]
        self.width = min(VECTOR_WIDTH, width or (8 if n_rows >= WORTH_AVX512 else 4))
        self.widest = min(VECTOR_WIDTH, width or 8)
        self.memory = Scratch()
        self.n_columns = len(self.arrays)
        self.columns = <const double**> self.memory.take(self.n_columns)
        for k, array in enumerate(self.arrays):
            if array.shape[0] != n_rows:
                raise ValueError("a column does not have one value for each row")
            self.columns[k] = &array[0] if array.shape[0] else NULL


cdef class Evaluator:
    """The registers for one thread's runs of a program."""

    def __init__(self, BoundProgram program, const double[::1] x):
        self.program = program
        self.width = program.width
        self.memory = Scratch()
        cdef index room = program.n_registers * PITCH
        if program.nodes:  # for `run_ragged` and `run_leaves`
            room += (program.n_columns + program.n_outputs) * PITCH + program.n_columns + program.layout.q * (1 + BATCH)
        self.registers = self.memory.take(room)
        if program.nodes:
            self.nodes = [node.start() for node in program.nodes]
            self.node_pointers = <void**> self.memory.take(len(self.nodes))
            for k in range(len(self.nodes)):
                self.node_pointers[k] = <void*> <Node?> self.nodes[k]
        self.select(0, 0, NULL, 1)
        self.set_coefficients(&x[0] if x.shape[0] else NULL)

    cdef int set_coefficients(self, const double* x) except -1 nogil:
        cdef Block block
        cdef index k
        cdef const int* step
        block.registers = self.registers
        for k in range(self.program.call_end):
            step = &self.program.code[k, 0]
            if step[0] == OP_CONSTANT:
                self.registers[step[1] * PITCH] = self.program.constants[step[2]]
            elif step[0] == OP_COEFFICIENT:
                self.registers[step[1] * PITCH] = x[step[2]]
            else:
                compute(self, k, k + 1, &block, 1)
        return 0

    cdef int allow_batches(self) except -1:
        # The block begins with a pointer for each column.
        self.gathered = self.memory.take(self.program.n_columns * (1 + self.program.layout.most_batch_rows * BATCH))
        return 0

    cdef int keep_batches(self, index n_batches, index n_lanes) except -1:
        cdef index n_leaves = self.program.layout.row_start.shape[0] - 1
        self.gathered = self.memory.take(self.program.n_columns * (n_batches + n_lanes))
        self.kept = <const double***> self.memory.take(n_leaves)
        return 0

    cdef void widen(self) noexcept:
        self.width = self.program.widest

    cdef void select(self, index first, index last, const index* row_offsets, index w) noexcept nogil:
        cdef index k, column, n_rows, member
        cdef const double* source
        cdef double* target
        self.w = w
        if w == 1:
            self.row_offsets = &NO_OFFSET
            self.row_columns = self.program.columns
            return
        self.row_offsets = row_offsets
        if self.nodes is not None and last == first + 1:
            return
        if self.kept and self.kept[first]:
            self.row_columns = self.kept[first]
            return
        self.row_columns = <const double**> self.gathered
        target = self.gathered + self.program.n_columns
        n_rows = self.program.layout.row_start[last] - self.program.layout.row_start[first]
        for k in range(self.program.group_end, self.program.code.shape[0]):
            if self.program.code[k, 0] == OP_COLUMN:
                column = self.program.code[k, 2]
                self.row_columns[column] = target
                source = self.program.columns[column] + self.program.layout.row_start[first]
                for member in range(BATCH):
                    copy_strided(target + member, BATCH, source + row_offsets[member], 1, n_rows)
                target += n_rows * BATCH
        if self.kept:
            self.kept[first] = self.row_columns
            self.gathered = target

    cdef int call(self, index function, double* out, index n) except -1:
        cdef index register
        cdef const double[::1] result
        callback, registers = self.program.functions[function]
        arguments = [np.array(<double[:n]> (self.registers + register * PITCH)) for register in registers]
        values = np.asarray(callback(*arguments), float)
        result = np.ascontiguousarray(values if values.shape == (n,) else np.broadcast_to(values, n))
        copy(out, &result[0], n)
        return 0

    cdef int run(
        self, index first, index last, const double* effects, index first_effect, index m,
        double* out, index lane_step, index output_step,
    ) except -1 nogil:
        cdef const index* row_start = &self.program.layout.row_start[0]
        cdef index row = row_start[first], leaf = first, end_leaf, end_row
        cdef index held = -1  # the leaf whose values stand first in the group stage's registers
        cdef index lengths[LANES]
        cdef Block block
        if self.nodes is not None and self.w > 1 and last == first + 1:
            return run_batch(self, first, effects, m, out, lane_step, output_step)
        if self.nodes is not None and m == 1 and last - first >= LEAST_RAGGED:
            return run_leaves(self, first, last, effects - first_effect, out, lane_step, output_step)
        block.registers = self.registers
        block.m = m
        block.w = self.w
        block.q = self.program.layout.q
        block.lengths = lengths
        block.effects = effects - first_effect * m
        block.columns = self.program.columns
        block.row_offsets = self.row_offsets
        block.row_columns = self.row_columns
        block.lane_step = lane_step
        block.output_step = output_step
        out -= self.program.layout.entry_start[first] * m * lane_step
        while row < row_start[last]:
            end_row = row_start[last]
            if (end_row - row) * m > LANES:
                end_row = row + LANES // m
            while row_start[leaf + 1] <= row:
                leaf += 1
            end_leaf = leaf
            while row_start[end_leaf] < end_row:
                lengths[end_leaf - leaf] = min(end_row, row_start[end_leaf + 1]) - max(row, row_start[end_leaf])
                end_leaf += 1
            block.n_leaves = end_leaf - leaf
            block.n_rows = end_row - row
            block.row_start = row_start + leaf
            block.path = &self.program.layout.path[leaf, 0] if block.q else NULL
            block.column_row = row if self.w == 1 else row - row_start[first]
            if self.program.layout.entry_of_row.shape[0]:
                block.entry_of_row = &self.program.layout.entry_of_row[row]
                block.out = out
            else:
                block.entry_of_row = NULL
                block.out = out + row * m * lane_step
            if held != leaf or block.n_leaves > 1:
                compute(self, self.program.call_end, self.program.group_end, &block, block.n_leaves * m)
            held = leaf
            compute(self, self.program.group_end, self.program.code.shape[0], &block, block.n_rows * m)
            row = end_row
        return 0


cdef struct Ragged:
    # BATCH leaves with any numbers of rows, side by side. Lane d belongs to member d % BATCH.
    index leaves[BATCH]
    index m
    const double* effects  # (depth, lane)
    double* outs[MOST_LANES]  # where each lane's first entry goes
    index entry_step, output_step


cdef int run_batch(
    Evaluator evaluator, index first, const double* effects, index m, double* out, index lane_step, index output_step
) except -1 nogil:
    # As `run` does, for subjects of one leaf. A member with fewer entries than the first gets zeros for the rest.
    cdef const index* row_start = &evaluator.program.layout.row_start[0]
    cdef const index* entry_start = &evaluator.program.layout.entry_start[0]
    cdef index n_leaves = evaluator.program.layout.row_start.shape[0] - 1, leaf, d, j, k
    cdef Ragged batch
    batch.m = m
    batch.effects = effects
    batch.entry_step = m * lane_step
    batch.output_step = output_step
    for d in range(BATCH):
        batch.leaves[d] = leaf_at(row_start, n_leaves, row_start[first] + evaluator.row_offsets[d])
    for d in range(m):
        batch.outs[d] = out + d * lane_step
        leaf = batch.leaves[d % BATCH]
        for j in range(entry_start[leaf + 1] - entry_start[leaf], entry_start[first + 1] - entry_start[first]):
            for k in range(evaluator.program.n_outputs):
                batch.outs[d][j * batch.entry_step + k * output_step] = 0
    return run_ragged(evaluator, &batch)


cdef int run_leaves(
    Evaluator evaluator, index first, index last, const double* effects, double* out, index lane_step, index output_step
) except -1 nogil:
    # As `run` does for one lane, but in batches. The last leaf is repeated to fill the last of those.
    cdef const index* entry_start = &evaluator.program.layout.entry_start[0]
    cdef index n_planes = evaluator.program.n_registers + evaluator.program.n_columns + evaluator.program.n_outputs
    cdef index q = evaluator.program.layout.q, leaf = first, s, depth
    cdef double* side_by_side = evaluator.registers + n_planes * PITCH + evaluator.program.n_columns + q
    cdef Ragged batch
    batch.m = BATCH
    batch.effects = side_by_side
    batch.entry_step = lane_step
    batch.output_step = output_step
    while leaf < last:
        for s in range(BATCH):
            batch.leaves[s] = min(leaf + s, last - 1)
            batch.outs[s] = out + (entry_start[batch.leaves[s]] - entry_start[first]) * lane_step
            for depth in range(q):
                side_by_side[depth * BATCH + s] = effects[evaluator.program.layout.path[batch.leaves[s], depth]]
        run_ragged(evaluator, &batch)
        leaf += BATCH
    return 0


cdef inline index leaf_at(const index* row_start, index n_leaves, index row) noexcept nogil:
    cdef index low = 0, high = n_leaves, middle
    while high - low > 1:
        middle = (low + high) // 2
        if row_start[middle] <= row:
            low = middle
        else:
            high = middle
    return low


cdef int run_ragged(Evaluator evaluator, const Ragged* batch) except -1 nogil:
    # So that a solver has a solution in each lane. A member that has run out of rows repeats its last one.
    # Spare registers hold a block's columns and outputs, and then the pointers to the columns and a path.
    cdef const index* row_start = &evaluator.program.layout.row_start[0]
    cdef index n_columns = evaluator.program.n_columns, n_rows = 0, row, s, k
    cdef double* columns = evaluator.registers + evaluator.program.n_registers * PITCH
    cdef index offsets[BATCH]
    cdef index* path
    cdef index length
    cdef Block block
    for s in range(BATCH):
        offsets[s] = row_start[batch.leaves[s]] - row_start[batch.leaves[0]]
        n_rows = max(n_rows, row_start[batch.leaves[s] + 1] - row_start[batch.leaves[s]])
    block.registers = evaluator.registers
    block.m = batch.m
    block.w = BATCH
    block.n_leaves = 1
    block.lengths = &length
    block.row_start = row_start + batch.leaves[0]
    block.q = evaluator.program.layout.q
    block.effects = batch.effects
    block.columns = evaluator.program.columns
    block.row_offsets = offsets
    block.out = columns + n_columns * PITCH
    block.row_columns = <const double**> (block.out + evaluator.program.n_outputs * PITCH)
    block.column_row = 0
    block.entry_of_row = NULL
    block.lane_step = 1
    block.output_step = PITCH
    for k in range(n_columns):
        block.row_columns[k] = columns + k * PITCH
    block.path = path = <index*> (block.row_columns + n_columns)
    for k in range(block.q):
        path[k] = k
    compute(evaluator, evaluator.program.call_end, evaluator.program.group_end, &block, batch.m)
    row = 0
    while row < n_rows:
        length = block.n_rows = min(LANES // batch.m, n_rows - row)
        gather_rows(evaluator.program, batch, row, length, columns)
        compute(evaluator, evaluator.program.group_end, evaluator.program.code.shape[0], &block, length * batch.m)
        scatter_rows(evaluator.program, batch, row, length, block.out)
        row += length
    return 0


cdef void gather_rows(BoundProgram program, const Ragged* batch, index first, index n, double* columns) noexcept nogil:
    cdef index rows[LANES]
    cdef index s, j, k, column
    for s in range(BATCH):
        for j in range(n):
            k = program.layout.row_start[batch.leaves[s]] + first + j
            rows[j * BATCH + s] = min(k, program.layout.row_start[batch.leaves[s] + 1] - 1)
    for k in range(program.group_end, program.code.shape[0]):
        if program.code[k, 0] == OP_COLUMN:
            column = program.code[k, 2]
            for j in range(n * BATCH):
                columns[column * PITCH + j] = program.columns[column][rows[j]]


cdef void scatter_rows(
    BoundProgram program, const Ragged* batch, index first, index n, const double* outputs
) noexcept nogil:
    cdef index d, j, leaf, row, entry
    for d in range(batch.m):
        leaf = batch.leaves[d % BATCH]
        row = program.layout.row_start[leaf] + first
        for j in range(min(n, program.layout.row_start[leaf + 1] - row)):
            entry = program.layout.entry_of_row[row + j] if program.layout.entry_of_row.shape[0] else row + j
            if entry >= 0:
                copy_strided(
                    batch.outs[d] + (entry - program.layout.entry_start[leaf]) * batch.entry_step, batch.output_step,
                    outputs + j * batch.m + d, PITCH, program.n_outputs,
                )


cdef inline int compute(Evaluator evaluator, index first, index last, const Block* block, index n) except -1 nogil:
    # Runs instructions [first, last) on n lanes.
    cdef Steps steps = steps_of_width(evaluator.width)
    while first < last:
        first = steps(&evaluator.program.code[0, 0], first, last, block, n)
        if first < last:
            compute_lane_by_lane(evaluator, &evaluator.program.code[first, 0], block, n)
            first += 1
    return 0


cdef int compute_lane_by_lane(Evaluator evaluator, const int* step, const Block* block, index n) except -1 nogil:
    cdef double* out = block.registers + step[1] * PITCH
    cdef const double* a = block.registers + step[2] * PITCH
    cdef index i
    if step[0] == OP_CALL:
        with gil:
            evaluator.call(step[2], out, n)
    elif step[0] == OP_SOLVE:
        (<Node> evaluator.node_pointers[step[2]]).run(block.registers, block.n_rows, block.m)
    elif step[0] == OP_SCAN or step[0] == OP_LAG:
        across_rows(step[0], out, a, block.registers + step[3] * PITCH, block.registers + step[4] * PITCH, n, block.m)
    else:
        for i in range(n):
            out[i] = special(step[0], a[i])
    return 0


cdef void compute_lanes(const int* code, index n_steps, double* registers, index n, double* out) noexcept nogil:
    cdef Steps steps = steps_of_width(WIDEST if n > 8 else min(WIDEST, 4))
    cdef index first = 0, i
    cdef const int* step
    cdef Block block
    block.registers = registers
    block.m = block.output_step = n
    block.n_rows = block.lane_step = 1
    block.entry_of_row = NULL
    block.out = out
    while first < n_steps:
        first = steps(code, first, n_steps, &block, n)
        if first < n_steps:
            step = code + first * STEP_SIZE
            for i in range(n):
                registers[step[1] * PITCH + i] = special(step[0], registers[step[2] * PITCH + i])
            first += 1


cdef void across_rows(
    int op, double* out, const double* a, const double* b, double* carried, index n, index m
) noexcept nogil:
    # "scan" and "lag", as operations.py defines them. `carried` holds the row before this block.
    cdef index i
    if op == OP_SCAN:
        for i in range(n):
            out[i] = b[i] if a[i] == 0 else b[i] + a[i] * (out[i - m] if i >= m else carried[i])
        copy(carried, out + n - m, m)
    else:
        for i in range(n):
            out[i] = 0 if b[i] == 0 else a[i - m] if i >= m else carried[i]
        copy(carried, a + n - m, m)


def evaluate(
    BoundProgram program,
    const double[::1] x,
    const double[::1] effects,  # (effects, draws), flat
    double[:, :] out,  # (entries * draws, outputs), in either order in memory
    index first,  # leaves
    index last,
    index n_draws=1,
):
    if not 1 <= n_draws <= MOST_DRAWS:
        raise ValueError("the number of draws is out of range")
    cdef index n_leaves = program.layout.row_start.shape[0] - 1
    if program.nodes:  # a solver's batch costs the same however few it has, so each goes to the range where it begins
        first = min((first + BATCH - 1) // BATCH * BATCH, n_leaves)
        last = min((last + BATCH - 1) // BATCH * BATCH, n_leaves)
    if first == last:
        return
    cdef Evaluator evaluator = Evaluator(program, x)
    cdef const double* b = &effects[0] if effects.shape[0] else NULL
    cdef index entry = program.layout.entry_start[first]
    if entry < program.layout.entry_start[last] and program.n_outputs:
        with nogil:
            evaluator.run(first, last, b, 0, n_draws, &out[entry * n_draws, 0], out.strides[0] // 8, out.strides[1] // 8)
