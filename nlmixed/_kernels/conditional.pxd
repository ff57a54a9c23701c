from nlmixed._kernels.dense cimport index
from nlmixed._kernels.evaluator cimport BoundProgram, Evaluator
from nlmixed._kernels.layout cimport Layout, Scratch
from nlmixed._kernels.mixtures cimport Radial, Tails
from nlmixed._kernels.tree cimport Tree
from nlmixed._kernels.whitening cimport Whitener


cdef struct Slots:
    # Where each block begins among the outputs of the `slopes` program, or -1 where the model has none.
    # z comes first. The `n_correlated` outputs from there on are whitened.
    index dz, f1, n_correlated, c, dc, f2


cdef class Density:
    cdef readonly Layout layout
    cdef readonly BoundProgram slopes
    cdef Slots slots
    cdef Whitener whitener
    cdef const double[::1] x
    cdef const double[:, :, ::1] factor  # (strata, q, q), block diagonal over the levels
    cdef const index[::1] stratum  # by subject, or None
    cdef Tails tails


cdef class Subject:
    cdef Density density
    cdef Layout layout
    cdef Scratch memory
    cdef Evaluator slopes
    cdef Tree tree
    cdef Tails tails
    cdef index first_leaf, last_leaf, first_entry, n, q
    cdef const double* factor

    # As the last call of `expand` left them.
    cdef double error_distance, effect_distance, value
    cdef Radial radial
    cdef double* gradient  # of value / 2 in u
    cdef double* precision  # its curvature, as the factor L of tree.pxd

    cdef double* b
    cdef double* outputs
    cdef double* small
    cdef double* search

    cdef void select(self, index subject) noexcept nogil
    cdef void to_effects(self, const double* u, double* b, index m) noexcept nogil
    cdef void add_leaf(self, index leaf) noexcept nogil
    cdef int expand(self, const double* u) except -1 nogil
    cdef int find_mode(self, double* u, double tolerance, int most_steps) except -1 nogil
