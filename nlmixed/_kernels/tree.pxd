# Cholesky factorisation for a subject's nested random effects, at a cost linear in their number.
#
# An effect interacts only with the effects before it in its leaf's path, so a symmetric matrix H needs one
# row of q numbers for each effect: entry d of row e pairs e with its ancestor at depth d. Eliminating from the
# last effect backwards gives H = L' L with L lower triangular and no fill-in.
from libc.math cimport sqrt

from nlmixed._kernels.dense cimport add_scaled, index, rescale


cdef struct Tree:
    index size, q, first_effect
    const index* path  # the layout's, whole
    const index* owner  # from the subject's first effect on
    const index* depth


cdef inline index ancestor(const Tree* tree, index e, index d) noexcept nogil:
    return tree.path[tree.owner[e] * tree.q + d] - tree.first_effect


cdef inline bint tree_cholesky(const Tree* tree, double* h) noexcept nogil:
    cdef index e, d, own
    cdef double* row
    for e in range(tree.size - 1, -1, -1):
        row, own = h + e * tree.q, tree.depth[e]
        if not row[own] > 0:
            return False
        row[own] = sqrt(row[own])
        rescale(row, own, 1 / row[own])
        for d in range(own):
            add_scaled(h + ancestor(tree, e, d) * tree.q, -row[d], row, d + 1)
    return True


cdef inline void tree_cholesky_adjoint(const Tree* tree, const double* factor, double* adjoint) noexcept nogil:
    # Turns derivatives in the stored entries of L into derivatives in the stored entries of H.
    cdef index e, d, c, own
    cdef const double* row
    cdef const double* above
    cdef double* bar
    for e in range(tree.size):
        row, bar, own = factor + e * tree.q, adjoint + e * tree.q, tree.depth[e]
        for d in range(own):
            above = adjoint + ancestor(tree, e, d) * tree.q
            for c in range(d + 1):
                bar[d] -= above[c] * row[c]
                bar[c] -= above[c] * row[d]
        for d in range(own):
            bar[d] /= row[own]
            bar[own] -= bar[d] * row[d]
        bar[own] /= 2 * row[own]


cdef inline void tree_solve(const Tree* tree, const double* factor, double* x, index m) noexcept nogil:
    # x = L^-1 x for m columns: standard normal x gets the covariance H^-1.
    cdef index e, d
    for e in range(tree.size):
        for d in range(tree.depth[e]):
            add_scaled(x + e * m, -factor[e * tree.q + d], x + ancestor(tree, e, d) * m, m)
        rescale(x + e * m, m, 1 / factor[e * tree.q + tree.depth[e]])


cdef inline void tree_solve_transposed(const Tree* tree, const double* factor, double* x, index m) noexcept nogil:
    # x = L^-T x
    cdef index e, d
    for e in range(tree.size - 1, -1, -1):
        rescale(x + e * m, m, 1 / factor[e * tree.q + tree.depth[e]])
        for d in range(tree.depth[e]):
            add_scaled(x + ancestor(tree, e, d) * m, -factor[e * tree.q + d], x + e * m, m)


cdef inline void tree_multiply(const Tree* tree, const double* factor, double* x, index m) noexcept nogil:
    # x = L x
    cdef index e, d
    for e in range(tree.size - 1, -1, -1):
        rescale(x + e * m, m, factor[e * tree.q + tree.depth[e]])
        for d in range(tree.depth[e]):
            add_scaled(x + e * m, factor[e * tree.q + d], x + ancestor(tree, e, d) * m, m)
