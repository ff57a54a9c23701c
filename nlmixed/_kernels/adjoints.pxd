from nlmixed._kernels.dense cimport index
from nlmixed._kernels.draws cimport Draws, Terms
from nlmixed._kernels.evaluator cimport Evaluator


cdef class Adjoints(Draws):
    # Arrays hold a batch's members side by side.
    cdef Terms curvature  # the members of F1, then of F2, then of any h
    cdef Evaluator curvature_evaluator
    cdef double* by_mode  # the deviance's derivatives in the mode
    cdef double* by_precision  # and in the stored entries of L, then of H
    cdef double on_weights[2]  # and in H's weights of the errors and the effects, as `pull_curvature` left them

    cdef double* points
    cdef double* work
    cdef double* rows
    cdef double* other_score

    cdef int pull_curvature(self, const double* mode, double* score) except -1 nogil
    cdef void pull_gram(
        self, index leaf, const double* planes, const double* in_b, double* adjoints, double* gram
    ) noexcept nogil
    cdef void pull_hessian(
        self, index leaf, const double* planes, const double* in_b, double* adjoints, double* gram
    ) noexcept nogil
    cdef double pull_weighted_gram(
        self, index leaf, const double* planes, const double* in_b, double* adjoints, double* gram, double* score
    ) noexcept nogil
    cdef int pull_mode(self, const double* mode, double* score, double* deviances) except -1 nogil
    cdef int difference_along(
        self, const double* mode, const double* direction, bint* is_running, double* step, double* product
    ) except -1 nogil
