from nlmixed._kernels.dense cimport index
from nlmixed._kernels.layout cimport Layout


cdef class Whitener:
    cdef Layout layout
    cdef readonly index n_parameters
    cdef readonly bint is_identity, is_valid
    cdef readonly double cost  # roughly, in nanoseconds for one entry of one column
    cdef index lag
    cdef const double[::1] rho, gain  # by entry: the correlation with entry j - lag, and (1 - rho^2)^-1/2
    cdef const double[:, ::1] rho_slopes  # (parameter, entry)
    cdef const index[::1] block_start, first_block, pattern  # by block, leaf and block
    cdef const index[::1] size, pair_start, cell_start  # by pattern
    cdef const double[::1] pairs
    cdef const double[:, ::1] pair_slopes  # (parameter, pair)
    cdef double[::1] factors
    cdef double[:, ::1] log_dets  # (pattern, 1 + parameter): log |C| and its derivatives

    # Each works on the entries of leaves [first, last), held as rows of m numbers `ld` apart.
    cdef void whiten(self, index first, index last, double* x, index m, index ld) noexcept nogil
    cdef void pull_back(
        self, index first, index last, const double* raw, double* white, double* adjoint, index m, double* score
    ) noexcept nogil
    cdef double log_det(self, index first, index last, double weight, double* score) noexcept nogil
