"""The linear mixed model, one level of grouping at a time (Lindstrom and Bates 1988, section 4).

A node is a group at some level. Its rows have the columns [Z | the rest], where Z belongs to its own
q effects and the rest are the outer levels' Z, then X, then the response. `split` does the QR that
does not depend on D. `absorb` integrates a level's effects out, going outwards. `descend` comes back
in with the posterior and the derivatives. Variances are relative to that of the whitened rows.
"""
from libc.math cimport NAN, log
from scipy.linalg.cython_lapack cimport dgelqf

from nlmixed._kernels.dense cimport (
    add_scaled, cholesky, copy, dot, fill, index, multiply, padded, reflect, solve_lower,
)
from nlmixed._kernels.layout cimport Layout, Scratch
from nlmixed._kernels.whitening cimport Whitener

cdef extern from *:
    """
    /* Calls step(q, ...) in a copy compiled for that number of effects, if it is a usual one. */
    #define BY_SIZE(step, q, ...) \\
        (q == 1 ? step(1, __VA_ARGS__) : q == 2 ? step(2, __VA_ARGS__) : q == 3 ? step(3, __VA_ARGS__) : step(q, __VA_ARGS__))
    #if defined(__GNUC__) && defined(__OPTIMIZE__)
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline))
    #endif
    """
    void BY_SIZE(...) nogil

cdef enum:
    BLOCKED = 64  # the width from which LAPACK's blocked QR is the faster


cdef struct Stack:
    # Rows that wait to be folded into one triangle.
    double* rows
    double* work  # LAPACK's, or NULL
    index count, capacity, width, ld


cdef Stack new_stack(Scratch memory, index width) except *:
    cdef index capacity = max(96, 4 * width)
    cdef double* work = memory.take((BLOCKED + 1) * width) if width >= BLOCKED else NULL
    return Stack(memory.take(capacity * padded(width)), work, 0, capacity, width, padded(width))


cdef void fold(Stack* stack) noexcept nogil:
    cdef int width = stack.width, count = stack.count, ld = stack.ld, size = BLOCKED * width, info, i
    if stack.work == NULL:
        reflect(stack.rows, count, width, ld, width)
    else:  # LAPACK sees the transpose, whose L is this R
        dgelqf(&width, &count, stack.rows, &ld, stack.work, stack.work + width, &size, &info)
        for i in range(min(count, width)):
            fill(stack.rows + i * stack.ld, i, 0)
    stack.count = min(stack.count, stack.width)


cdef inline void push(Stack* stack, const double* rows, index count, index ld) noexcept nogil:
    cdef index i
    for i in range(count):
        if stack.count == stack.capacity:
            fold(stack)
        copy(stack.rows + stack.count * stack.ld, rows + i * ld, stack.width)
        stack.count += 1


cdef void drain(Stack* stack, double* triangle) noexcept nogil:
    cdef index i
    fold(stack)
    fill(triangle, stack.width * stack.width, 0)
    for i in range(stack.count):
        copy(triangle + i * stack.width, stack.rows + i * stack.ld, stack.width)
    stack.count = 0


def triangle(const double[:, ::1] rows, double[:, ::1] out):
    """The R of a QR decomposition."""
    cdef Scratch memory = Scratch()
    cdef Stack stack = new_stack(memory, rows.shape[1])
    with nogil:
        push(&stack, &rows[0, 0], rows.shape[0], rows.shape[1])
        drain(&stack, &out[0, 0])


def split(
    Layout layout,
    Whitener whitener,
    const double[:, ::1] columns,  # (entries, k)
    const double[::1] weights,  # (entries,): 1 / sd
    const index[::1] child_start,  # each parent's leaves
    double[:, :, ::1] top,  # out (leaves, q, k): the rows of R that involve the leaf's own effects
    double[:, :, ::1] rest,  # out (parents, k - q, k - q): the triangle of all the others
    index first,  # parents
    index last,
):
    cdef index q = top.shape[1], k = columns.shape[1], ld = padded(k)
    cdef Scratch memory = Scratch()
    cdef double* work = memory.take(max(layout.most_leaf_entries, q) * ld)
    cdef Stack stack = new_stack(memory, k - q)
    cdef index parent, leaf, start, n, i, j
    with nogil:
        for parent in range(first, last):
            for leaf in range(child_start[parent], child_start[parent + 1]):
                start = layout.entry_start[leaf]
                n = layout.entry_start[leaf + 1] - start
                for i in range(n):
                    for j in range(k):
                        work[i * ld + j] = columns[start + i, j] * weights[start + i]
                if not whitener.is_identity:
                    whitener.whiten(leaf, leaf + 1, work, ld, ld)
                reflect(work, n, k, ld, q)
                for i in range(q):
                    for j in range(k):
                        top[leaf, i, j] = work[i * ld + j] if i < n else 0
                push(&stack, work + q * ld + q, n - q, ld)
            drain(&stack, &rest[parent, 0, 0])


cdef inline double factor_of_identity_plus(double* out, const double* a, index down, index across, index q) noexcept nogil:
    # The Cholesky factor of I + a a'. Returns the reciprocal of its determinant.
    cdef double product = 1
    cdef index i
    multiply(out, q, q, q, a, down, across, a, across, down)
    for i in range(q):
        out[i * q + i] += 1
    if not cholesky(out, q):
        return NAN
    for i in range(q):
        product *= out[i * q + i]
    return product


cdef inline void absorb_node(
    index q, index k, const double* top, const double* factor, double* work, double* rows, double* log_det
) noexcept nogil:
    multiply(work, q, q, q, top, k, 1, factor, q, 1)
    log_det[0] = -2 * log(factor_of_identity_plus(work + q * q, work, q, 1, q))
    copy(rows, top, q * k)
    solve_lower(work + q * q, q, rows, k, k)


def absorb(
    const double[:, :, ::1] top,  # (nodes, q or more, k): rows past the first q are free of the node's effects
    const double[:, :, ::1] rest,  # (parents, k - q, k - q), or None
    const double[:, :, ::1] factor,  # (strata, q, q): D = factor factor'
    const index[::1] stratum,  # by node, or None
    const index[::1] child_start,
    double[:, :, ::1] reduced,  # out (nodes, q, k): T^-1 top, where T T' = I + R D R' and R = top[:q, :q]
    double[::1] log_det,  # out, by node: log |T T'|
    double[:, :, ::1] outer,  # out (parents, k - q, k - q)
    index first,  # parents
    index last,
):
    cdef index q = factor.shape[1], k = top.shape[2], parent, node
    cdef Scratch memory = Scratch()
    cdef double* work = memory.take(2 * q * q)
    cdef Stack stack = new_stack(memory, k - q)
    cdef const double* lam
    with nogil:
        for parent in range(first, last):
            if rest is not None:
                push(&stack, &rest[parent, 0, 0], k - q, k - q)
            for node in range(child_start[parent], child_start[parent + 1]):
                lam = &factor[0 if stratum is None else stratum[node], 0, 0]
                BY_SIZE(absorb_node, q, k, &top[node, 0, 0], lam, work, &reduced[node, 0, 0], &log_det[node])
                push(&stack, &reduced[node, 0, 0] + q, q, k)
                if top.shape[1] > q:
                    push(&stack, &top[node, q, q], top.shape[1] - q, k)
            drain(&stack, &outer[parent, 0, 0])


cdef inline void sum_node(
    index q, index k, index w, index used, const double* rows, const double* factor, const double* outer,
    double* work, double* mode, double* sums, double* second,
) noexcept nogil:
    # Adds a node's part to the sums of `descend`, and leaves [v | C] at the start of `work`.
    cdef double* cross = work
    cdef double* residual = work + q * w
    cdef double* gram = residual + q * w
    cdef double* moment = gram + q * q
    cdef index a, b, c
    cdef double square, spread
    multiply(residual, q, k - q, w, rows + q, k, 1, outer, w, 1)
    multiply(cross, q, q, w, rows, 1, k, residual, w, 1)
    multiply(gram, q, q, q, rows, 1, k, rows, k, 1)
    multiply(mode, q, q, 1, factor, 1, q, cross, w, 1)
    for a in range(q):
        for b in range(q):
            square, spread = cross[a * w] * cross[b * w], 0
            for c in range(1, used):
                spread += cross[a * w + c] * cross[b * w + c]
            sums[a * q + b] += gram[a * q + b] - spread
            sums[q * q + a * q + b] += square
            moment[a * q + b] = 2 * (spread + square) - gram[a * q + b]
    if second:
        for a in range(q * q):
            add_scaled(second + a * q * q, gram[a], moment, q * q)
        for a in range(q):
            for c in range(used):
                add_scaled(second + q * q * q * q + (a * used + c) * q * w, cross[a * w + c], cross, q * w)


def descend(
    const double[:, :, ::1] top,
    const double[:, :, ::1] reduced,
    const double[:, :, ::1] factor,
    const index[::1] stratum,
    const double[:, :, ::1] outer,  # (parents or 1, k - q, w): the posterior of the other columns' coefficients
    const index[::1] parent,  # by node, or None if `outer` is the same for all
    index used,  # how many of the w columns belong to that posterior
    const index[::1] chunk_start,  # nodes
    double[:, ::1] modes,  # out (nodes, q): the spherical effects
    double[:, :, ::1] inner,  # out (nodes, k, used + q), or None: the posterior with the node's own effects
    double[:, :, :, ::1] first_order,  # out (chunks, strata, 2, q q): the sums of G - C C' and of v v'
    double[:, :, ::1] second_order,  # out (chunks, strata, q^4 + q used q w), or None: see newton.py
    index first,  # chunks
    index last,
):
    """A posterior is a matrix [mean | factor of the covariance] for the coefficients (-b, -beta, 1).

    With V the node's marginal covariance and M its other columns: G = Z' V^-1 Z, [v | C] = Z' V^-1 M outer.
    """
    cdef index q = factor.shape[1], k = reduced.shape[2], w = outer.shape[2], wide = used + q
    cdef Scratch memory = Scratch()
    cdef double* cross = memory.take(2 * q * (w + q))
    cdef double* spherical = memory.take(q * used)
    cdef double* scaled = memory.take(q * q)
    cdef double* t = memory.take(q * q)
    cdef const double* posterior
    cdef const double* lam
    cdef double* sums
    cdef index chunk, node, s, a, b
    with nogil:
        for chunk in range(first, last):
            for node in range(chunk_start[chunk], chunk_start[chunk + 1]):
                s = 0 if stratum is None else stratum[node]
                lam = &factor[s, 0, 0]
                posterior = &outer[0 if parent is None else parent[node], 0, 0]
                sums = NULL if second_order is None else &second_order[chunk, s, 0]
                BY_SIZE(
                    sum_node, q, k, w, used, &reduced[node, 0, 0], lam, posterior,
                    cross, &modes[node, 0], &first_order[chunk, s, 0, 0], sums,
                )
                if inner is not None:
                    sums = &inner[node, 0, 0]
                    fill(sums, k * wide, 0)
                    multiply(spherical, q, q, used, lam, 1, q, cross, w, 1)
                    # The own effects' covariance, given the others, is factor (I + K' K)^-1 factor' with K = R factor.
                    multiply(scaled, q, q, q, &top[node, 0, 0], k, 1, lam, q, 1)
                    factor_of_identity_plus(t, scaled, 1, q, q)
                    for a in range(q):
                        for b in range(q):
                            add_scaled(sums + a * wide, -lam[a * q + b], spherical + b * used, used)
                        copy(sums + a * wide + used, lam + a * q, q)
                        solve_lower(t, q, sums + a * wide + used, 1, 1)
                    for a in range(k - q):
                        copy(sums + (q + a) * wide, posterior + a * w, used)


def error_scores(
    Layout layout,
    Whitener whitener,
    const double[:, ::1] columns,
    const double[::1] weights,
    const double[:, :, ::1] posterior,  # (leaves or 1, k, w), from `descend`
    double[::1] by_log_sd,  # out, by entry
    double[:, ::1] by_correlation,  # in and out (subjects, parameters)
    index first,  # subjects
    index last,
):
    """Half the deviance's derivatives in the errors' covariance R, as those of E[e' R^-1 e + log |R|] / 2."""
    cdef index k = columns.shape[1], w = posterior.shape[2], subject, leaf, start, n, i, j
    cdef Scratch memory = Scratch()
    cdef double* raw = memory.take(layout.most_leaf_entries * w)
    cdef double* white = memory.take(layout.most_leaf_entries * w)
    cdef double* adjoint = memory.take(layout.most_leaf_entries * w)
    cdef const double* coefficients
    cdef double* score
    with nogil:
        for subject in range(first, last):
            score = &by_correlation[subject, 0] if whitener.n_parameters else NULL
            for leaf in range(layout.leaf_start[subject], layout.leaf_start[subject + 1]):
                start = layout.entry_start[leaf]
                n = layout.entry_start[leaf + 1] - start
                coefficients = &posterior[leaf if posterior.shape[0] > 1 else 0, 0, 0]
                fill(raw, n * w, 0)
                for i in range(n):
                    for j in range(k):
                        add_scaled(raw + i * w, columns[start + i, j] * weights[start + i], coefficients + j * w, w)
                copy(white, raw, n * w)
                whitener.whiten(leaf, leaf + 1, white, w, w)
                copy(adjoint, white, n * w)
                whitener.pull_back(leaf, leaf + 1, raw, white, adjoint, w, score)
                if score != NULL:
                    whitener.log_det(leaf, leaf + 1, 0.5, score)
                for i in range(n):
                    by_log_sd[start + i] = 1 - dot(raw + i * w, adjoint + i * w, w)
