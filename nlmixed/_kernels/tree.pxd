# Cholesky factorisation for a subject's nested random effects, at a cost linear in their number.
#
# An effect interacts only with the effects before it in its leaf's path, so a symmetric matrix H needs one
# row of q numbers for each effect: entry d of row e pairs e with its ancestor at depth d. Eliminating from the
# last effect backwards gives H = L' L with L lower triangular and no fill-in.
#
# Every array holds the w members of a batch side by side, as in batch.pxd.
from libc.math cimport NAN, sqrt

from nlmixed._kernels.batch cimport add_scaled_each, divide_each, rescale_each
from nlmixed._kernels.dense cimport index


cdef struct Tree:
    index size, q, w
    index first_effect  # of the first member, whose tree stands for all
    const index* path  # the layout's, whole
    const index* owner  # from the first effect on
    const index* depth


cdef inline index ancestor(const Tree* tree, index e, index d) noexcept nogil:
    return tree.path[tree.owner[e] * tree.q + d] - tree.first_effect


cdef inline index cell(const Tree* tree, index e, index d) noexcept nogil:
    # Where entry d of row e begins.
    return (e * tree.q + d) * tree.w


cdef inline index diagonal(const Tree* tree, index e) noexcept nogil:
    return cell(tree, e, tree.depth[e])


cdef inline void tree_cholesky(const Tree* tree, double* h) noexcept nogil:
    # A member whose matrix is not positive definite gets a NaN on its diagonal.
    cdef index w = tree.w, e, d, s
    cdef double* row
    cdef double* pivot
    for e in range(tree.size - 1, -1, -1):
        row = h + cell(tree, e, 0)
        pivot = h + diagonal(tree, e)
        for s in range(w):
            pivot[s] = sqrt(pivot[s]) if pivot[s] > 0 else NAN
        divide_each(row, tree.depth[e], pivot, w)
        for d in range(tree.depth[e]):
            add_scaled_each(h + cell(tree, ancestor(tree, e, d), 0), -1, row + d * w, row, d + 1, w)


cdef inline void tree_cholesky_adjoint(const Tree* tree, const double* factor, double* adjoint) noexcept nogil:
    # Turns derivatives in the stored entries of L into derivatives in the stored entries of H.
    cdef index w = tree.w, e, d, c, s, own
    cdef const double* row
    cdef const double* above
    cdef double* bar
    for e in range(tree.size):
        row = factor + cell(tree, e, 0)
        bar = adjoint + cell(tree, e, 0)
        own = tree.depth[e]
        for d in range(own):
            above = adjoint + cell(tree, ancestor(tree, e, d), 0)
            for c in range(d + 1):
                add_scaled_each(bar + d * w, -1, row + c * w, above + c * w, 1, w)
            add_scaled_each(bar, -1, row + d * w, above, d + 1, w)
        divide_each(bar, own, row + own * w, w)
        for d in range(own):
            add_scaled_each(bar + own * w, -1, row + d * w, bar + d * w, 1, w)
        for s in range(own * w, (own + 1) * w):
            bar[s] /= 2 * row[s]


cdef inline void tree_solve(const Tree* tree, const double* factor, double* x, index m) noexcept nogil:
    # x = L^-1 x for m columns: standard normal x gets the covariance H^-1.
    cdef index w = tree.w, e, d
    for e in range(tree.size):
        for d in range(tree.depth[e]):
            add_scaled_each(x + e * m * w, -1, factor + cell(tree, e, d), x + ancestor(tree, e, d) * m * w, m, w)
        divide_each(x + e * m * w, m, factor + diagonal(tree, e), w)


cdef inline void tree_solve_transposed(const Tree* tree, const double* factor, double* x, index m) noexcept nogil:
    # x = L^-T x
    cdef index w = tree.w, e, d
    for e in range(tree.size - 1, -1, -1):
        divide_each(x + e * m * w, m, factor + diagonal(tree, e), w)
        for d in range(tree.depth[e]):
            add_scaled_each(x + ancestor(tree, e, d) * m * w, -1, factor + cell(tree, e, d), x + e * m * w, m, w)


cdef inline void tree_multiply(const Tree* tree, const double* factor, double* x, index m) noexcept nogil:
    # x = L x
    cdef index w = tree.w, e, d
    for e in range(tree.size - 1, -1, -1):
        rescale_each(x + e * m * w, m, factor + diagonal(tree, e), w)
        for d in range(tree.depth[e]):
            add_scaled_each(x + e * m * w, 1, factor + cell(tree, e, d), x + ancestor(tree, e, d) * m * w, m, w)
