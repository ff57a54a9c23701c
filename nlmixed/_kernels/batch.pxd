# Arithmetic on a batch: w subjects of one shape, worked on side by side, where w is 1 or BATCH.
#
# A subject has too few rows and effects to fill vector instructions, so the lanes of a vector go to different subjects.
# Each number of a one-subject algorithm becomes w consecutive numbers, one for each member: element i of member s is
# x[i * w + s]. Lengths and strides count elements. No member's results depend on the others'.
from nlmixed._kernels.dense cimport add_scaled, dot, index, multiply, rescale

cdef extern from "simd.h" nogil:
    enum:
        BATCH
    bint wide_is_on()
    void batch_add_products(double* sums, const double* a, const double* b, index n, index ld)
    void batch_add_rows(double* sums, const double* x, index n, index ld)
    void batch_add_scaled(double* y, double sign, const double* a, const double* x, index n)
    void batch_add_multiple(double* y, double a, const double* x, index n)
    void batch_rescale(double* x, const double* a, index n, bint divides)
    void batch_transform(
        double* out, index rows, index inner, index columns,
        const double* a, index a_down, index a_across, const double* b, index b_down, index b_across,
    )


cdef inline void add_products(double* sums, const double* a, const double* b, index n, index m) noexcept nogil:
    # Sums a b down n rows, for each of m lanes: members, or draws, or both.
    cdef index j, d = 0
    cdef double s0, s1, s2, s3
    if m == 1:
        sums[0] += dot(a, b, n)
        return
    while d + BATCH <= m and wide_is_on():
        batch_add_products(sums + d, a + d, b + d, n, m)
        d += BATCH
    while d + 4 <= m:
        s0 = s1 = s2 = s3 = 0
        for j in range(n):
            s0 += a[j * m + d] * b[j * m + d]
            s1 += a[j * m + d + 1] * b[j * m + d + 1]
            s2 += a[j * m + d + 2] * b[j * m + d + 2]
            s3 += a[j * m + d + 3] * b[j * m + d + 3]
        sums[d], sums[d + 1], sums[d + 2], sums[d + 3] = sums[d] + s0, sums[d + 1] + s1, sums[d + 2] + s2, sums[d + 3] + s3
        d += 4
    for d in range(d, m):
        s0 = 0
        for j in range(n):
            s0 += a[j * m + d] * b[j * m + d]
        sums[d] += s0


cdef inline void add_rows(double* sums, const double* x, index n, index m) noexcept nogil:
    # Sums x down n rows, for each of m lanes.
    cdef index j, d = 0
    cdef double total
    while d + BATCH <= m and wide_is_on():
        batch_add_rows(sums + d, x + d, n, m)
        d += BATCH
    for d in range(d, m):
        total = 0
        for j in range(n):
            total += x[j * m + d]
        sums[d] += total


cdef inline void dot_each(double* out, const double* a, const double* b, index n, index w) noexcept nogil:
    cdef index s
    if w == 1:
        out[0] = dot(a, b, n)
        return
    for s in range(BATCH):
        out[s] = 0
    batch_add_products(out, a, b, n, BATCH)


cdef inline void add_scaled_each(double* y, double sign, const double* a, const double* x, index n, index w) noexcept nogil:
    # y += sign a x, where each member has its own a.
    if w == 1:
        add_scaled(y, sign * a[0], x, n)
    else:
        batch_add_scaled(y, sign, a, x, n)


cdef inline void add_multiple(double* y, double a, const double* x, index n, index w) noexcept nogil:
    # y += a x, where the members share a.
    if w == 1:
        add_scaled(y, a, x, n)
    else:
        batch_add_multiple(y, a, x, n)


cdef inline void rescale_each(double* x, index n, const double* a, index w) noexcept nogil:
    if w == 1:
        rescale(x, n, a[0])
    else:
        batch_rescale(x, a, n, False)


cdef inline void divide_each(double* x, index n, const double* a, index w) noexcept nogil:
    if w == 1:
        rescale(x, n, 1 / a[0])
    else:
        batch_rescale(x, a, n, True)


cdef inline void transform(
    double* out, index rows, index inner, index columns,
    const double* a, index a_down, index a_across, const double* b, index b_down, index b_across, index w,
) noexcept nogil:
    # dense.pxd's `multiply`, where the members share a.
    if w == 1:
        multiply(out, rows, inner, columns, a, a_down, a_across, b, b_down, b_across)
    else:
        batch_transform(out, rows, inner, columns, a, a_down, a_across, b, b_down, b_across)


cdef inline void copy_strided(double* y, index y_step, const double* x, index x_step, index n) noexcept nogil:
    # With a step of w on one side, this takes a member out of a batch or puts it in.
    cdef index i
    for i in range(n):
        y[i * y_step] = x[i * x_step]


cdef inline void clear_lane(double* x, index lane, index n, index m) noexcept nogil:
    cdef index i
    for i in range(n):
        x[i * m + lane] = 0
