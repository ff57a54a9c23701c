"""Where each subject's rows and random effects lie, and memory for one kernel call."""
from cpython.bytearray cimport PyByteArray_AS_STRING

from nlmixed._kernels.dense cimport wide_is_on

cdef enum:
    CACHE_LINE = 64  # bytes
    MOST_SHAPES = 127  # that are looked for: a signed char numbers them
    MOST_BATCH_ROWS = 64  # a subject with more fills the vectors by itself
    LEAST_ALIKE = 6  # subjects: a batch costs about as much as so many taken one by one

cdef double BATCH_COST = 0.4  # of a subject in a batch, over that of one alone


cdef class Layout:
    def __init__(self, row_start, entry_start, entry_of_row, leaf_start, effect_start, path, owner, depth):
        self.row_start = row_start
        self.entry_start = entry_start
        self.entry_of_row = entry_of_row
        self.leaf_start = leaf_start
        self.effect_start = effect_start
        self.path = path
        self.owner = owner
        self.depth = depth
        self.q = self.path.shape[1]
        cdef index i
        for i in range(self.entry_start.shape[0] - 1):
            self.most_leaf_entries = max(self.most_leaf_entries, self.entry_start[i + 1] - self.entry_start[i])
        for i in range(self.leaf_start.shape[0] - 1):
            self.most_effects = max(self.most_effects, self.effect_start[i + 1] - self.effect_start[i])
            self.most_entries = max(
                self.most_entries, self.entry_start[self.leaf_start[i + 1]] - self.entry_start[self.leaf_start[i]]
            )

    def batched_cost(self):
        """The cost of a pass that forms batches, over that of one that does not."""
        cdef index n_batched = 0, i
        self.find_shapes()
        for i in range(self.leaf_start.shape[0] - 1):
            if self.shape[i] >= 0:
                n_batched += self.count_rows(i)
        return 1 - (1 - BATCH_COST) * n_batched / max(self.row_start[self.row_start.shape[0] - 1], 1)

    cdef int find_shapes(self) except -1:
        # Keeps the GIL throughout, so that only one thread does the work.
        if self.shape_memory is not None:
            return 0
        cdef index n_subjects = self.leaf_start.shape[0] - 1, n_found = 0, i, k
        cdef index examples[MOST_SHAPES]
        cdef index counts[MOST_SHAPES]
        cdef index numbers[MOST_SHAPES]
        self.shape_memory = bytearray(n_subjects + 1)
        self.shape = <signed char*> PyByteArray_AS_STRING(self.shape_memory)
        for i in range(n_subjects):
            self.shape[i] = -1
            if not wide_is_on() or self.count_rows(i) > MOST_BATCH_ROWS:
                continue
            k = 0
            while k < n_found and not self.are_alike(i, examples[k]):
                k += 1
            if k == MOST_SHAPES:
                continue
            if k == n_found:
                examples[k] = i
                counts[k] = 0
                n_found += 1
            counts[k] += 1
            self.shape[i] = k
        for k in range(n_found):
            numbers[k] = -1
            if counts[k] >= LEAST_ALIKE:
                numbers[k] = self.n_shapes
                self.n_shapes += 1
                i = examples[k]
                self.most_batch_rows = max(self.most_batch_rows, self.count_rows(i))
                self.most_batch_effects = max(self.most_batch_effects, self.effect_start[i + 1] - self.effect_start[i])
        for i in range(n_subjects):
            if self.shape[i] >= 0:
                self.shape[i] = numbers[self.shape[i]]
        return 0

    cdef index count_rows(self, index subject) noexcept:
        return self.row_start[self.leaf_start[subject + 1]] - self.row_start[self.leaf_start[subject]]

    cdef bint are_alike(self, index subject, index other) noexcept:
        # Whether they have the same leaves, the same tree of effects, and doses in the same rows.
        cdef index first_leaf = self.leaf_start[subject], last_leaf = self.leaf_start[subject + 1], leaf, row, d
        cdef index leaf_gap = self.leaf_start[other] - first_leaf
        cdef index row_gap = self.row_start[first_leaf + leaf_gap] - self.row_start[first_leaf]
        cdef index effect_gap = self.effect_start[other] - self.effect_start[subject]
        if self.leaf_start[other + 1] != last_leaf + leaf_gap:
            return False
        for leaf in range(first_leaf, last_leaf):
            if self.row_start[leaf + 1 + leaf_gap] != self.row_start[leaf + 1] + row_gap:
                return False
            for d in range(self.q):
                if self.path[leaf + leaf_gap, d] != self.path[leaf, d] + effect_gap:
                    return False
        if self.entry_of_row.shape[0]:
            for row in range(self.row_start[first_leaf], self.row_start[last_leaf]):
                if (self.entry_of_row[row] < 0) != (self.entry_of_row[row + row_gap] < 0):
                    return False
        return True


cdef class Scratch:
    """Zeroed blocks of doubles that live as long as this object. Each begins a cache line, so that no vector spans two."""

    def __cinit__(self):
        self.blocks = []

    cdef double* take(self, index size) except NULL:
        block = bytearray(8 * size + CACHE_LINE)
        self.blocks.append(block)
        cdef char* start = PyByteArray_AS_STRING(block)
        return <double*> (start + -(<size_t> start) % CACHE_LINE)
