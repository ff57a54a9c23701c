from nlmixed._kernels.conditional cimport Subject
from nlmixed._kernels.dense cimport index
from nlmixed._kernels.evaluator cimport MOST_LANES, BoundProgram, Evaluator
from nlmixed._kernels.mixtures cimport Radial, Tails


cdef class Terms:
    cdef readonly BoundProgram program
    cdef const index[:, ::1] table


cdef class Places:
    cdef readonly index size
    cdef index correlation
    cdef const index[:, ::1] basis_entries
    cdef const double[::1] basis_values
    cdef const index[::1] tail_places
    cdef Tails moved_tails[8]  # for each tail place: a step up, then a step down
    cdef double tail_step
    cdef double centre_slopes[4]  # for each tail place: of the mean of a skewed density's first effect


cdef class Draws(Subject):
    # Arrays hold m draws of w members side by side: effect e of draw d of member s is u[(e * m + d) * w + s].
    # A batch has at most two draws, and no whitener.
    cdef Terms terms
    cdef Places places
    cdef Evaluator evaluator
    cdef index stratum
    cdef index draws_room  # for one number for each effect of each lane
    cdef Tails moved_tails[8]

    # As `evaluate` left them. A value that is not finite is infinite.
    cdef double values[MOST_LANES]
    cdef double errors[MOST_LANES]  # the squared Mahalanobis distances
    cdef double effects[MOST_LANES]
    cdef double rests[MOST_LANES]  # the sums of c
    cdef Radial radials[MOST_LANES]
    cdef double* slopes_in_u  # as `differentiate` or `pull` left them

    cdef double* draws_b
    cdef double* planes
    cdef double* white
    cdef double* adjoints
    cdef double* slopes_in_b
    cdef double* by_factor

    cdef void select_batch(self, const index* members, index w) noexcept nogil
    cdef int evaluate(self, const double* u, index m) except -1 nogil
    cdef int measure(self, const double* u, index m) except -1 nogil
    cdef void differentiate(self, const double* u, index m, const double* weights, double* score) noexcept nogil
    cdef void pull(
        self, const double* u, index m, const double* on_errors, const double* on_rest, double* score
    ) noexcept nogil
    cdef void chain_rule(
        self, Terms terms, const double* planes, const double* adjoints, const double* u, index m, double* score
    ) noexcept nogil
    cdef void pull_centre(self, index m, double* score) noexcept nogil
    cdef double log_det(self, double* score) noexcept nogil
