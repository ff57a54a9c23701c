# Small dense linear algebra, inlined into each kernel. Most lengths are under ten, where the set-up of a loop that
# the compiler has vectorised costs more than it saves. So setup.py turns that off, and long loops go four at a time.
# One statement reads all four before it writes any, which lets the compiler put them in one vector.
from libc.math cimport copysign, sqrt

ctypedef Py_ssize_t index

cdef extern from "simd.h" nogil:
    bint is_known(index n)
    bint wide_is_on()
    void wide_reflect(double* a, index rows, index columns, index ld, index count)
    void wide_multiply(
        double* out, index rows, index inner, index columns,
        const double* a, index a_down, index a_across, const double* b, index b_down,
    )


cdef inline index padded(index n) noexcept nogil:
    return (n + 3) & ~3


cdef inline void fill(double* x, index n, double value) noexcept nogil:
    cdef index i
    for i in range(0, n & ~3, 4):
        x[i] = x[i + 1] = x[i + 2] = x[i + 3] = value
    for i in range(n & ~3, n):
        x[i] = value


cdef inline void copy(double* y, const double* x, index n) noexcept nogil:
    cdef index i
    for i in range(0, n & ~3, 4):
        y[i], y[i + 1], y[i + 2], y[i + 3] = x[i], x[i + 1], x[i + 2], x[i + 3]
    for i in range(n & ~3, n):
        y[i] = x[i]


cdef inline void rescale(double* x, index n, double a) noexcept nogil:
    cdef index i
    for i in range(0, n & ~3, 4):
        x[i], x[i + 1], x[i + 2], x[i + 3] = a * x[i], a * x[i + 1], a * x[i + 2], a * x[i + 3]
    for i in range(n & ~3, n):
        x[i] *= a


cdef inline void add_scaled(double* y, double a, const double* x, index n) noexcept nogil:
    cdef index i
    for i in range(0, n & ~3, 4):
        y[i], y[i + 1], y[i + 2], y[i + 3] = (
            y[i] + a * x[i], y[i + 1] + a * x[i + 1], y[i + 2] + a * x[i + 2], y[i + 3] + a * x[i + 3]
        )
    for i in range(n & ~3, n):
        y[i] += a * x[i]


cdef inline double dot(const double* x, const double* y, index n) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef index i = 0
    while i + 4 <= n:
        a += x[i] * y[i]
        b += x[i + 1] * y[i + 1]
        c += x[i + 2] * y[i + 2]
        d += x[i + 3] * y[i + 3]
        i += 4
    while i < n:
        a += x[i] * y[i]
        i += 1
    return (a + c) + (b + d)


cdef inline void multiply(
    double* out, index rows, index inner, index columns,
    const double* a, index a_down, index a_across, const double* b, index b_down, index b_across,
) noexcept nogil:
    # out = a b. Each operand comes with its two strides, so swapping them transposes it.
    cdef index i, j, k
    cdef double total
    if b_across == 1 and columns > 1 and not is_known(inner) and wide_is_on():
        wide_multiply(out, rows, inner, columns, a, a_down, a_across, b, b_down)
        return
    for i in range(rows):
        for j in range(columns):
            total = 0
            for k in range(inner):
                total += a[i * a_down + k * a_across] * b[k * b_down + j * b_across]
            out[i * columns + j] = total


cdef inline bint cholesky(double* a, index n) noexcept nogil:
    # a = L L', in the lower triangle, with 1 / L_jj on the diagonal. False if a is not positive definite.
    cdef index i, j, k
    cdef double rest
    for i in range(n):
        for j in range(i + 1):
            rest = a[i * n + j]
            for k in range(j):
                rest -= a[i * n + k] * a[j * n + k]
            if j < i:
                a[i * n + j] = rest * a[j * n + j]
            elif rest > 0:
                a[i * n + i] = 1 / sqrt(rest)
            else:
                return False
    return True


cdef inline void solve_lower(const double* factor, index n, double* x, index m, index ld) noexcept nogil:
    # x = L^-1 x for m columns, with L as `cholesky` leaves it.
    cdef index i, j
    for i in range(n):
        for j in range(i):
            add_scaled(x + i * ld, -factor[i * n + j], x + j * ld, m)
        rescale(x + i * ld, m, factor[i * n + i])


cdef inline void solve_upper(const double* factor, index n, double* x, index m, index ld) noexcept nogil:
    # x = L^-T x
    cdef index i, j
    for i in range(n - 1, -1, -1):
        rescale(x + i * ld, m, factor[i * n + i])
        for j in range(i):
            add_scaled(x + j * ld, -factor[i * n + j], x + i * ld, m)


cdef inline void reflect(double* a, index rows, index columns, index ld, index count) noexcept nogil:
    # The first `count` steps of a Householder QR, in place. Q is not kept. `ld` is at least padded(columns).
    cdef index i, j, k
    cdef double squares, diagonal, pivot, w
    if wide_is_on():
        wide_reflect(a, rows, columns, ld, count)
        return
    for j in range(min(count, rows - 1)):
        squares = 0
        for i in range(j + 1, rows):
            squares += a[i * ld + j] * a[i * ld + j]
        if squares == 0:
            continue
        diagonal = -copysign(sqrt(a[j * ld + j] * a[j * ld + j] + squares), a[j * ld + j])
        pivot = a[j * ld + j] - diagonal
        for k in range(j + 1, columns):
            w = pivot * a[j * ld + k]
            for i in range(j + 1, rows):
                w += a[i * ld + j] * a[i * ld + k]
            w /= -diagonal * pivot
            a[j * ld + k] -= pivot * w
            for i in range(j + 1, rows):
                a[i * ld + k] -= a[i * ld + j] * w
        a[j * ld + j] = diagonal
        for i in range(j + 1, rows):
            a[i * ld + j] = 0
