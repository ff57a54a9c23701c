from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport index
from nlmixed._kernels.evaluator cimport BoundProgram, Evaluator
from nlmixed._kernels.layout cimport Layout, Scratch
from nlmixed._kernels.mixtures cimport Tails
from nlmixed._kernels.tree cimport Tree
from nlmixed._kernels.whitening cimport Whitener


cdef struct Slots:
    # Where each block begins among the outputs of the `slopes` program, or -1 where the model has none.
    # z comes first. The `n_correlated` outputs from there on are whitened.
    index dz, f1, n_correlated, c, dc, f2, h


cdef class Density:
    cdef readonly Layout layout
    cdef readonly BoundProgram slopes
    cdef Slots slots
    cdef Whitener whitener
    cdef const double[::1] x
    cdef const double[:, :, ::1] factor  # (strata, q, q), block diagonal over the levels
    cdef const index[::1] stratum  # by subject, or None
    cdef Tails tails
    cdef readonly bint is_skewed
    cdef double centre  # the mean of the first effect, which is taken off it in b


cdef class Batches:
    cdef Density density
    cdef const index[::1] subjects
    cdef index place, last, n_bins, next_bin
    cdef Scratch memory
    cdef index* bins  # BATCH places for each shape in each stratum
    cdef index* filled  # by bin

    # As `advance` left them. The last of the `count` subjects is repeated to make up w members.
    cdef index members[BATCH]
    cdef index count, w

    cdef bint advance(self) noexcept nogil
    cdef void empty_bin(self, index bin) noexcept nogil
    cdef void gather(self, double* side_by_side, const double* by_effect) noexcept nogil
    cdef void scatter(self, double* by_effect, const double* side_by_side) noexcept nogil


cdef class Subject:
    # Arrays hold the tree.w members side by side, as in batch.pxd.
    cdef Density density
    cdef Layout layout
    cdef Scratch memory
    cdef Evaluator slopes
    cdef Tree tree
    cdef Tails tails
    cdef index first_leaf, last_leaf, first_entry, n, q  # of the first member
    cdef const double* factor
    cdef index members[BATCH]
    cdef index row_offsets[BATCH]
    cdef index most_members, effect_room, entry_room  # the last two hold one number for each effect, or entry

    # As the last call of `expand` left them.
    cdef double value  # of the first member
    cdef double member_values[BATCH]
    cdef double error_distances[BATCH]
    cdef double effect_distances[BATCH]
    cdef double error_weights[BATCH]
    cdef double effect_weights[BATCH]
    cdef double* gradient  # of value / 2 in u
    cdef double* precision  # its curvature, as the factor L of tree.pxd
    cdef double ridges[BATCH]  # what its diagonal needed to be positive definite
    cdef bint has_mode[BATCH]  # as `find_mode` left it

    cdef double* b
    cdef double* outputs
    cdef double* whitened
    cdef double* small
    cdef double* search
    cdef double* unfactored

    cdef void select(self, index subject) noexcept nogil
    cdef void select_batch(self, const index* members, index w) noexcept nogil
    cdef void to_effects(self, const double* u, double* b, index m) noexcept nogil
    cdef void whiten_outputs(self) noexcept nogil
    cdef void add_leaf(self, index leaf) noexcept nogil
    cdef int expand(self, const double* u) except -1 nogil
    cdef int find_mode(self, double* u, double tolerance, int most_steps) except -1 nogil
