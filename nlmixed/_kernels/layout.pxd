from nlmixed._kernels.dense cimport index


cdef class Layout:
    # A subject is a run of leaves (innermost groups), and a leaf a run of rows.
    # Entries are the rows with a response. Each `*_start` has one more element than it has units.
    cdef const index[::1] row_start, entry_start  # by leaf
    cdef const index[::1] entry_of_row  # -1 for a dose row; empty if every row is an entry
    cdef const index[::1] leaf_start, effect_start  # by subject
    cdef const index[:, ::1] path  # (leaf, depth): the effects that a leaf's rows see, outermost first
    cdef const index[::1] owner, depth  # by effect: the first leaf that sees it, and its place in that path
    cdef readonly index q, most_leaf_entries, most_entries, most_effects

    # Set by `find_shapes`. Subjects of one shape can form a batch: see batch.pxd.
    cdef bytearray shape_memory
    cdef signed char* shape  # by subject, or -1 for one that is worked on alone
    cdef index n_shapes, most_batch_rows, most_batch_effects
    cdef int find_shapes(self) except -1
    cdef index count_rows(self, index subject) noexcept
    cdef bint are_alike(self, index subject, index other) noexcept


cdef class Scratch:
    cdef list blocks
    cdef double* take(self, index size) except NULL
