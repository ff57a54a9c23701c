# The Cholesky factor of one dense block of whitening.pyx, and solutions with it.
#
# A small block's factor is stored as dense.pxd stores it, with the reciprocals on its diagonal. A large one's is LAPACK's.
from libc.math cimport NAN, log
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport cholesky, copy, fill, index, solve_lower, solve_upper

cdef enum:
    LARGE = 48  # rows from which a block goes to LAPACK
    FEW_COLUMNS = 4  # under which they are solved one by one, since the loops of dense.pxd take four at a time


cdef inline double factor_diagonal(const double* factor, index n, index i) noexcept nogil:
    return factor[i * n + i] if n >= LARGE else 1 / factor[i * n + i]


cdef inline void solve_column(const double* factor, index n, double* x, index ld) noexcept nogil:
    # `solve_lower` for one column, with each sum kept in a register.
    cdef index i, j
    cdef double rest
    for i in range(n):
        rest = x[i * ld]
        for j in range(i):
            rest -= factor[i * n + j] * x[j * ld]
        x[i * ld] = rest * factor[i * n + i]


cdef inline void solve_batch(const double* factor, index n, double* x) noexcept nogil:
    # The same for BATCH columns. The compiler unrolls the loops over them, and keeps `rest` in vector registers.
    cdef double rest[BATCH]
    cdef double weight
    cdef index i, j, s
    for i in range(n):
        for s in range(BATCH):
            rest[s] = x[i * BATCH + s]
        for j in range(i):
            weight = factor[i * n + j]
            for s in range(BATCH):
                rest[s] -= weight * x[j * BATCH + s]
        weight = factor[i * n + i]
        for s in range(BATCH):
            x[i * BATCH + s] = rest[s] * weight


cdef inline void solve(const double* factor, int n, double* x, int m, int ld, bint transposed) noexcept nogil:
    cdef double one = 1
    cdef index column
    if n >= LARGE:  # to LAPACK, which reads by columns, the factor is upper triangular and x is transposed
        dtrsm("R", "U", "T" if transposed else "N", "N", &m, &n, &one, <double*> factor, &n, x, &ld)
    elif transposed:
        solve_upper(factor, n, x, m, ld)
    elif m == BATCH and ld == BATCH:
        solve_batch(factor, n, x)
    elif m < FEW_COLUMNS:
        for column in range(m):
            solve_column(factor, n, x + column, ld)
    else:
        solve_lower(factor, n, x, m, ld)


cdef inline double factorise(double* a, int n, double* inverse) noexcept nogil:
    # Factors a in place, fills the lower triangle of `inverse` unless it is NULL, and returns log |a|.
    cdef int info = 0, i
    cdef double total = 0
    if n >= LARGE:
        dpotrf("U", &n, a, &n, &info)
    else:
        info = not cholesky(a, n)
    if info:
        return NAN
    for i in range(n):
        total += log(a[<index> i * n + i])
    if inverse and n >= LARGE:
        copy(inverse, a, <index> n * n)
        dpotri("U", &n, inverse, &n, &info)
    elif inverse:
        fill(inverse, n * n, 0)
        for i in range(n):
            inverse[i * n + i] = 1
        solve_lower(a, n, inverse, n, n)
        solve_upper(a, n, inverse, n, n)
    return 2 * total if n >= LARGE else -2 * total
