from numpy.random cimport bitgen_t

from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport index
from nlmixed._kernels.draws cimport Draws
from nlmixed._kernels.layout cimport Scratch


cdef class Members(Draws):
    cdef int weigh(self, const double* u) except -1 nogil


cdef class Effects:
    cdef Members batch  # the selected one
    cdef Scratch memory
    cdef const double[::1] reference
    cdef double tolerance
    cdef int most_steps
    cdef bint is_normal
    cdef index n_subjects, n_effects, n_batches
    cdef index[:, ::1] batches  # a row for each
    cdef index[::1] members

    # Of the selected batch, with its members side by side.
    cdef index count  # of its distinct members
    cdef double* mode  # m
    cdef double* precision  # L, as in tree.pxd
    cdef double* trial_u
    cdef double* trial_w
    cdef double trial_stretches[BATCH]

    cdef double* modes  # of one batch after another
    cdef double* precisions
    cdef double log_det  # log |L|

    # In the order of the subjects.
    cdef double* u
    cdef double* w
    cdef double* values  # at u
    cdef double* stretches  # log |du / dw| less that of L: 0 but under skewness
    cdef double* proposals
    cdef double* allowances  # how far a proposal may raise half the value, and be accepted

    cdef int prepare_evaluators(self) except -1
    cdef int refresh(self) except -1 nogil
    cdef void select(self, index batch) noexcept nogil
    cdef void gather(self, double* side_by_side, const double* by_effect) noexcept nogil
    cdef void keep(self, index member) noexcept nogil
    cdef int approximate(self) except -1 nogil
    cdef void find_u(self) noexcept nogil
    cdef void find_w(self) noexcept nogil
    cdef double carry(self, Effects source) except? -1 nogil
    cdef double total(self) noexcept nogil
    cdef int decide(self, bint is_in_u, double* strides, double gain) except -1 nogil
    cdef int update(self, bitgen_t* generator, double* strides, double gain) except -1 nogil


cdef bitgen_t* state_of(generator) except NULL
cdef double student_step(bitgen_t* generator, double* w, index n, double df, double stride) noexcept nogil
