# The arithmetic of linear.pyx for one node, or for a batch of them side by side as in lanes.pxd.
#
# A node's `top` is q rows of k columns, whose first q are the triangle R of its own effects, and D = factor factor'.
from nlmixed._kernels.batch cimport add_multiple, copy_strided, rescale_each
from nlmixed._kernels.dense cimport copy, fill, index
from nlmixed._kernels.lanes cimport add_outer_each, cholesky_each, copy_each, multiply_each, solve_lower_each
from nlmixed._kernels.layout cimport Scratch


cdef extern from *:
    """
    /* Calls step(q, w, ...) in a copy compiled for that width, and for one node for that number of effects.
     * The copies are made by forcing all inline functions into their callers. */
    #define BY_SIZE(step, q, w, ...) \\
        (w == BATCH ? step(q, BATCH, __VA_ARGS__) : q == 1 ? step(1, 1, __VA_ARGS__) : \\
         q == 2 ? step(2, 1, __VA_ARGS__) : q == 3 ? step(3, 1, __VA_ARGS__) : step(q, 1, __VA_ARGS__))
    #if defined(__GNUC__) && defined(__OPTIMIZE__)
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline))
    #endif
    """
    void BY_SIZE(...) nogil


cdef struct Nodes:
    index k
    index m, used  # columns of the outer posterior, and those of them that count in the first derivatives
    const double* top
    const double* factor
    const double* given  # (k - q, m): the outer posterior
    double* scaled  # (q, q): K = R factor
    double* root  # (q, q): T, where T T' = I + K K', as `cholesky` leaves it
    double* reduced  # (q, k): T^-1 top
    double* residual  # (q, m)
    double* cross  # (q, m): [v | C]
    double* mode  # (q): the spherical effects
    double* small  # three matrices (q, q)


cdef inline Nodes new_nodes(Scratch memory, index q, index k, index m, index used, index w) except *:
    cdef Nodes nodes
    nodes.k = k
    nodes.m = m
    nodes.used = used
    nodes.scaled = memory.take(q * (5 * q + k + 2 * m + 1) * w)
    nodes.root = nodes.scaled + q * q * w
    nodes.small = nodes.root + q * q * w
    nodes.reduced = nodes.small + 3 * q * q * w
    nodes.residual = nodes.reduced + q * k * w
    nodes.cross = nodes.residual + q * m * w
    nodes.mode = nodes.cross + q * m * w
    return nodes


cdef inline void factor_identity_plus(double* out, const double* a, index down, index across, index q, index w) noexcept nogil:
    # The Cholesky factor of I + a a'.
    cdef index i, s
    multiply_each(out, q, q, q, a, down, across, a, across, down, w)
    for i in range(q):
        for s in range(w):
            out[(i * q + i) * w + s] += 1
    cholesky_each(out, q, w)


cdef inline void reduce_nodes(index q, index w, const Nodes* nodes) noexcept nogil:
    # Sets `scaled`, `root` and `reduced`.
    multiply_each(nodes.scaled, q, q, q, nodes.top, nodes.k, 1, nodes.factor, q, 1, w)
    factor_identity_plus(nodes.root, nodes.scaled, q, 1, q, w)
    copy_each(nodes.reduced, nodes.top, q * nodes.k, w)
    solve_lower_each(nodes.root, q, nodes.reduced, nodes.k, w)


cdef inline void absorb_nodes(index q, index w, const Nodes* nodes, index count, double* shrinkages) noexcept nogil:
    # A node's shrinkage is 1 / |T|.
    cdef index i
    reduce_nodes(q, w, nodes)
    for i in range(1, q):
        rescale_each(nodes.root, 1, nodes.root + (i * q + i) * w, w)
    copy(shrinkages, nodes.root, count)


cdef inline void sum_nodes(index q, index w, const Nodes* nodes, double* first, double* second) noexcept nogil:
    # Sets `cross` and `mode`, and adds to the sums of `Level`, which have a lane for each member.
    cdef index k = nodes.k, m = nodes.m, qq = q * q, a
    cdef double* gram = nodes.small
    cdef double* moment = gram + qq * w
    cdef double* square = moment + qq * w
    reduce_nodes(q, w, nodes)
    multiply_each(nodes.residual, q, k - q, m, nodes.reduced + q * w, k, 1, nodes.given, m, 1, w)
    multiply_each(nodes.cross, q, q, m, nodes.reduced, 1, k, nodes.residual, m, 1, w)
    multiply_each(nodes.mode, q, q, 1, nodes.factor, 1, q, nodes.cross, m, 1, w)
    multiply_each(gram, q, q, q, nodes.reduced, 1, k, nodes.reduced, k, 1, w)
    multiply_each(square, q, 1, q, nodes.cross, m, 1, nodes.cross, 1, m, w)
    multiply_each(moment, q, nodes.used - 1, q, nodes.cross + w, m, 1, nodes.cross + w, 1, m, w)  # C C'
    add_multiple(first, 1, gram, qq, w)
    add_multiple(first, -1, moment, qq, w)
    add_multiple(first + qq * w, 1, square, qq, w)
    if second == NULL:
        return
    add_multiple(moment, 1, square, qq, w)
    add_multiple(moment, -0.5, gram, qq, w)  # S - G / 2
    add_outer_each(second, gram, qq, moment, qq, w)
    for a in range(q):
        add_outer_each(second + (qq * qq + a * nodes.used * q * m) * w, nodes.cross + a * m * w, nodes.used, nodes.cross, q * m, w)


cdef inline void extend_nodes(index q, index w, const Nodes* nodes, index count, double* out) noexcept nogil:
    # After `sum_nodes`: each node's posterior with its own effects, as (k, used + q). Those have the mean D [v | C],
    # and given the others the covariance factor (I + K' K)^-1 factor'.
    cdef index used = nodes.used, wide = used + q, s, a, c
    cdef double* spherical = nodes.residual
    cdef double* means = nodes.cross
    cdef double* spread = nodes.small
    multiply_each(spherical, q, q, used, nodes.factor, 1, q, nodes.cross, nodes.m, 1, w)
    multiply_each(means, q, q, used, nodes.factor, q, 1, spherical, used, 1, w)
    factor_identity_plus(nodes.root, nodes.scaled, 1, q, q, w)
    copy_each(spread, nodes.factor, q * q, w)
    for a in range(q):
        solve_lower_each(nodes.root, q, spread + a * q * w, 1, w)
    for s in range(count):
        for a in range(q):
            for c in range(used):
                out[c] = -means[(a * used + c) * w + s]
            copy_strided(out + used, 1, spread + a * q * w + s, w, q)
            out += wide
        for a in range(nodes.k - q):
            copy_strided(out, 1, nodes.given + a * nodes.m * w + s, w, used)
            fill(out + used, q, 0)
            out += wide
