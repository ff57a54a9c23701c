"""Where each subject's rows and random effects lie, and memory for one kernel call."""
from cpython.bytearray cimport PyByteArray_AS_STRING


cdef class Layout:
    def __init__(self, row_start, entry_start, entry_of_row, leaf_start, effect_start, path, owner, depth):
        self.row_start, self.entry_start, self.entry_of_row = row_start, entry_start, entry_of_row
        self.leaf_start, self.effect_start = leaf_start, effect_start
        self.path, self.owner, self.depth = path, owner, depth
        self.q = self.path.shape[1]
        cdef index i
        for i in range(self.entry_start.shape[0] - 1):
            self.most_leaf_entries = max(self.most_leaf_entries, self.entry_start[i + 1] - self.entry_start[i])
        for i in range(self.leaf_start.shape[0] - 1):
            self.most_effects = max(self.most_effects, self.effect_start[i + 1] - self.effect_start[i])
            self.most_entries = max(
                self.most_entries, self.entry_start[self.leaf_start[i + 1]] - self.entry_start[self.leaf_start[i]]
            )


cdef class Scratch:
    """Zeroed blocks of doubles that live as long as this object."""

    def __cinit__(self):
        self.blocks = []

    cdef double* take(self, index size) except NULL:
        block = bytearray(8 * max(size, 1))
        self.blocks.append(block)
        return <double*> PyByteArray_AS_STRING(block)
