from nlmixed._kernels.dense cimport index
from nlmixed._kernels.layout cimport Layout, Scratch

cdef enum:
    LANES = 256  # rows times draws in one block
    MOST_DRAWS = 16  # in one call


cdef class BoundProgram:
    cdef readonly Layout layout
    cdef readonly index n_outputs
    cdef readonly double cost  # roughly, in nanoseconds a lane
    cdef const int[:, ::1] code
    cdef const double[::1] constants
    cdef index call_end, group_end, n_registers
    cdef const double** columns
    cdef tuple arrays, functions
    cdef Scratch memory


cdef class Evaluator:
    cdef BoundProgram program
    cdef Scratch memory
    cdef double* registers
    cdef index lengths[LANES]  # how many of the block's rows each of its leaves has
    cdef int set_coefficients(self, const double* x) except -1 nogil
    # Evaluates leaves [first, last) for m draws. Effect e of draw d is effects[(e - first_effect) * m + d].
    # Output k of entry j, counted from the first leaf, goes to out[(j * m + d) * lane_step + k * output_step].
    cdef int run(
        self, index first, index last, const double* effects, index first_effect, index m,
        double* out, index lane_step, index output_step,
    ) except -1 nogil
    cdef index compute(self, index first, index last, index n, index m) except -1 nogil
    cdef int group_stage(self, index first, index last, const double* effects, index m) except -1 nogil
    cdef void load(self, const int* step, index row, index n_rows, index m) noexcept nogil
    cdef void store(self, const double* source, index row, index n_rows, index m, double* out, index step) noexcept nogil
    cdef int call(self, index function, double* out, index n) except -1
