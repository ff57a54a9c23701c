from numpy.random cimport bitgen_t

from nlmixed._kernels.conditional cimport Density
from nlmixed._kernels.dense cimport index
from nlmixed._kernels.draws cimport Draws, Terms
from nlmixed._kernels.layout cimport Scratch


cdef class Effects:
    cdef Draws subject
    cdef Scratch memory
    cdef const double[::1] reference
    cdef double tolerance
    cdef int most_steps
    cdef bint is_normal
    cdef index n_subjects, n_effects
    cdef double* u
    cdef double* mode
    cdef double* precision  # (effects, q), as the factor L of tree.pxd
    cdef double* values  # by subject, at u
    cdef double* trial

    cdef int refresh(self) except -1 nogil
    cdef double value_at(self, const double* u) except? -1 nogil
    cdef int approximate(self) except -1 nogil
    cdef void standardise(self, double* w) noexcept nogil
    cdef double carry(self, Effects source) except? -1 nogil
    cdef double total(self) noexcept nogil
    cdef int consider(self, index i, double correction, bitgen_t* generator) except -1 nogil
    cdef int update(self, bitgen_t* generator, double* strides, double gain) except -1 nogil


cdef bitgen_t* state_of(generator) except NULL
cdef double student_step(bitgen_t* generator, double* w, index n, double df, double stride) noexcept nogil
