"""Runs a register program over blocks of lanes. A lane is one row for one draw of the effects."""
import numpy as np

from libc cimport math
from libc.string cimport memcpy
from scipy.special.cython_special cimport gammaln, log_ndtr, ndtri, psi

from nlmixed._kernels.dense cimport copy, fill, wide_is_on

cdef extern from "simd.h" nogil:
    enum:
        OP_CONSTANT, OP_COEFFICIENT, OP_EFFECT, OP_COLUMN, OP_GROUP_COLUMN, OP_FILL, OP_SPREAD
        OP_STORE, OP_SCAN, OP_LAG, OP_CALL
        OP_ADD, OP_SUB, OP_MUL, OP_ZMUL, OP_DIV, OP_NEG, OP_ABS, OP_SQRT, OP_EXP, OP_LOG, OP_POW
        OP_LESS, OP_LESS_EQUAL, OP_EQUAL, OP_SELECT, OP_EXPREL
        OP_EXPM1, OP_LOG1P, OP_SIN, OP_COS, OP_TAN, OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH, OP_COSH
        OP_TANH, OP_FLOOR, OP_LGAMMA, OP_DIGAMMA, OP_LOG_PNORM, OP_QNORM
        EXPREL_TERMS
    const double EXPREL_RADIUS
    const double inverse_factorial[14]
    index wide_steps(
        const int* code, index first, index last, double* registers, index pitch, index n, const index* lengths, index m
    )

# In the order of simd.h's enum.
OPCODES = {
    name: code
    for code, name in enumerate(
        """constant coefficient effect column group_column fill spread store scan lag call
        add sub mul zmul div neg abs sqrt exp log pow less less_equal equal select exprel
        expm1 log1p sin cos tan asin acos atan sinh cosh tanh floor lgamma digamma log_pnorm qnorm""".split()
    )
}
USES_AVX2 = bool(wide_is_on())

cdef enum:
    PITCH = LANES + 8  # between registers: not a power of two, which would crowd the cache's sets


cdef double exprel(double x, double exp_x, int order) noexcept nogil:
    cdef double y = 0
    cdef int k
    if math.fabs(x) < EXPREL_RADIUS:
        for k in range(EXPREL_TERMS - 1, -1, -1):
            y = y * x + inverse_factorial[k] / (order + k + 1)
        return y
    y = (exp_x - 1) / x
    for k in range(1, order + 1):
        y = (exp_x - k * y) / x
    return y


cdef inline double special(int op, double x) noexcept nogil:
    if op == OP_EXP: return math.exp(x)
    elif op == OP_LOG: return math.log(x)
    elif op == OP_SQRT: return math.sqrt(x)
    elif op == OP_NEG: return -x
    elif op == OP_ABS: return math.fabs(x)
    elif op == OP_EXPM1: return math.expm1(x)
    elif op == OP_LOG1P: return math.log1p(x)
    elif op == OP_SIN: return math.sin(x)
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
    elif op == OP_LOG_PNORM: return log_ndtr(x)
    else: return ndtri(x)


cdef void portable_apply(
    int op, index n, double* out, const double* a, const double* b, const double* c, int order
) noexcept nogil:
    cdef index i
    if op == OP_ADD:
        for i in range(n): out[i] = a[i] + b[i]
    elif op == OP_SUB:
        for i in range(n): out[i] = a[i] - b[i]
    elif op == OP_MUL:
        for i in range(n): out[i] = a[i] * b[i]
    elif op == OP_ZMUL:
        for i in range(n): out[i] = 0 if a[i] == 0 or b[i] == 0 else a[i] * b[i]
    elif op == OP_DIV:
        for i in range(n): out[i] = a[i] / b[i]
    elif op == OP_POW:
        for i in range(n): out[i] = math.pow(a[i], b[i])
    elif op == OP_LESS:
        for i in range(n): out[i] = a[i] < b[i]
    elif op == OP_LESS_EQUAL:
        for i in range(n): out[i] = a[i] <= b[i]
    elif op == OP_EQUAL:
        for i in range(n): out[i] = a[i] == b[i]
    elif op == OP_SELECT:
        for i in range(n): out[i] = b[i] if a[i] != 0 else c[i]
    elif op == OP_EXPREL:
        for i in range(n): out[i] = exprel(a[i], b[i], order)
    else:
        for i in range(n): out[i] = special(op, a[i])


cdef class BoundProgram:
    """A compiled program with the arrays that it reads, one value a row in each."""

    def __init__(self, program, arrays, Layout layout):
        cdef const double[::1] array
        self.layout, self.arrays, self.functions = layout, tuple(arrays), program.functions
        self.code, self.constants = program.code, program.constants
        self.call_end, self.group_end, end = program.stage_ends
        self.n_registers, self.n_outputs = program.n_registers, program.n_outputs
        self.cost = 2 + 0.6 * (end - self.group_end) + 100 * len(self.functions)
        self.memory = Scratch()
        self.columns = <const double**> self.memory.take(len(self.arrays))
        for k, array in enumerate(self.arrays):
            if array.shape[0] != layout.row_start[layout.row_start.shape[0] - 1]:
                raise ValueError("a column does not have one value for each row")
            self.columns[k] = &array[0] if array.shape[0] else NULL


cdef class Evaluator:
    """The registers for one thread's runs of a program."""

    def __init__(self, BoundProgram program, const double[::1] x):
        self.program = program
        self.memory = Scratch()
        self.registers = self.memory.take(program.n_registers * PITCH + 4)
        self.registers += (-(<size_t> self.registers) & 31) // 8
        self.set_coefficients(&x[0] if x.shape[0] else NULL)

    cdef int set_coefficients(self, const double* x) except -1 nogil:
        cdef index k
        cdef const int* step
        cdef double* target
        for k in range(self.program.call_end):
            step = &self.program.code[k, 0]
            target = self.registers + step[1] * PITCH
            if step[0] == OP_CONSTANT:
                fill(target, 4, self.program.constants[step[2]])
            elif step[0] == OP_COEFFICIENT:
                fill(target, 4, x[step[2]])
            elif step[0] == OP_FILL:
                fill(target, LANES, target[0])
            else:
                self.compute(k, k + 1, 1, 1)
        return 0

    cdef index compute(self, index first, index last, index n, index m) except -1 nogil:
        # Runs instructions from register to register. Returns the first of another kind, or `last`.
        cdef double* r = self.registers
        cdef const int* step
        while True:
            if wide_is_on():
                first = wide_steps(&self.program.code[0, 0], first, last, r, PITCH, n, self.lengths, m)
            if first == last:
                return last
            step = &self.program.code[first, 0]
            if step[0] > OP_CALL:
                portable_apply(
                    step[0], n, r + step[1] * PITCH, r + step[2] * PITCH, r + step[3] * PITCH,
                    r + step[4] * PITCH if step[0] == OP_SELECT else NULL, step[4],
                )
            elif step[0] == OP_CALL:
                with gil:
                    self.call(step[2], r + step[1] * PITCH, n)
            elif step[0] == OP_SPREAD:
                spread(r + step[1] * PITCH, r + step[2] * PITCH, self.lengths, n, m)
            elif step[0] == OP_SCAN or step[0] == OP_LAG:
                across_rows(step[0], r + step[1] * PITCH, r + step[2] * PITCH, r + step[3] * PITCH, r + step[4] * PITCH, n, m)
            else:
                return first
            first += 1

    cdef int call(self, index function, double* out, index n) except -1:
        cdef index register
        cdef const double[::1] result
        callback, registers = self.program.functions[function]
        arguments = [np.array(<double[:n]> (self.registers + register * PITCH)) for register in registers]
        result = np.ascontiguousarray(np.broadcast_to(callback(*arguments), n), float)
        copy(out, &result[0], n)
        return 0

    cdef int run(
        self, index first, index last, const double* effects, index first_effect, index m,
        double* out, index lane_step, index output_step,
    ) except -1 nogil:
        cdef const index* row_start = &self.program.layout.row_start[0]
        cdef index first_entry = self.program.layout.entry_start[first], end = self.program.code.shape[0]
        cdef index row = row_start[first], leaf = first, end_leaf, held = -1, n_rows, k
        while row < row_start[last]:
            n_rows = row_start[last] - row
            if n_rows * m > LANES:
                n_rows = LANES // m
            while row_start[leaf + 1] <= row:
                leaf += 1
            end_leaf = leaf
            while row_start[end_leaf] < row + n_rows:
                self.lengths[end_leaf - leaf] = min(row + n_rows, row_start[end_leaf + 1]) - max(row, row_start[end_leaf])
                end_leaf += 1
            if held != leaf or held != end_leaf - 1:  # else the registers still hold this one leaf
                self.group_stage(leaf, end_leaf, effects - first_effect * m, m)
            held = leaf
            k = self.compute(self.program.group_end, end, n_rows * m, m)
            while k < end:
                if self.program.code[k, 0] == OP_COLUMN:
                    self.load(&self.program.code[k, 0], row, n_rows, m)
                else:
                    self.store(
                        self.registers + self.program.code[k, 2] * PITCH, row, n_rows, m,
                        out + self.program.code[k, 1] * output_step - first_entry * m * lane_step, lane_step,
                    )
                k = self.compute(k + 1, end, n_rows * m, m)
            row += n_rows
        return 0

    cdef int group_stage(self, index first, index last, const double* effects, index m) except -1 nogil:
        cdef index k = self.program.call_end, i, d
        cdef const int* step
        cdef const double* source
        cdef double* target
        while k < self.program.group_end:
            step = &self.program.code[k, 0]
            target = self.registers + step[1] * PITCH
            if step[0] == OP_EFFECT:
                for i in range(first, last):
                    source = effects + self.program.layout.path[i, step[2]] * m
                    for d in range(m):
                        target[(i - first) * m + d] = source[d]
            elif step[0] == OP_GROUP_COLUMN:
                for i in range(first, last):
                    fill(target + (i - first) * m, m, self.program.columns[step[2]][self.program.layout.row_start[i]])
            else:
                k = self.compute(k, self.program.group_end, (last - first) * m, m) - 1
            k += 1
        return 0

    cdef void load(self, const int* step, index row, index n_rows, index m) noexcept nogil:
        cdef double* target = self.registers + step[1] * PITCH
        cdef const double* source = self.program.columns[step[2]] + row
        cdef index j
        if m == 1:
            memcpy(target, source, 8 * n_rows)
        else:
            for j in range(n_rows):
                fill(target + j * m, m, source[j])

    cdef void store(self, const double* source, index row, index n_rows, index m, double* out, index step) noexcept nogil:
        cdef index j, d, entry
        if self.program.layout.entry_of_row.shape[0]:  # dose rows have no output
            for j in range(n_rows):
                entry = self.program.layout.entry_of_row[row + j]
                for d in range(m if entry >= 0 else 0):
                    out[(entry * m + d) * step] = source[j * m + d]
        elif step == 1:
            memcpy(out + row * m, source, 8 * n_rows * m)
        else:
            out += row * m * step
            for j in range(n_rows * m):
                out[j * step] = source[j]


cdef inline void spread(double* rows, const double* groups, const index* lengths, index n, index m) noexcept nogil:
    cdef index done = 0, group = 0, j
    while done < n:
        for j in range(lengths[group]):
            copy(rows + done, groups + group * m, m)
            done += m
        group += 1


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
    cdef Evaluator evaluator = Evaluator(program, x)
    cdef index entry = program.layout.entry_start[first]
    cdef const double* b = &effects[0] if effects.shape[0] else NULL
    if entry < program.layout.entry_start[last] and program.n_outputs:
        with nogil:
            evaluator.run(first, last, b, 0, n_draws, &out[entry * n_draws, 0], out.strides[0] // 8, out.strides[1] // 8)
