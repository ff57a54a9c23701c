"""Passes a deviance's derivatives in a subject's mode, and in the curvature there, on to the parameters x."""
from libc.math cimport INFINITY, sqrt

from nlmixed._kernels.batch cimport (
    BATCH, add_multiple, add_products, add_rows, add_scaled_each, clear_lane, copy_strided, dot_each, rescale_each,
    transform,
)
from nlmixed._kernels.conditional cimport Batches, Density
from nlmixed._kernels.dense cimport copy, dot, fill, multiply, rescale
from nlmixed._kernels.draws cimport Places
from nlmixed._kernels.mixtures cimport is_normal
from nlmixed._kernels.tree cimport cell, diagonal, tree_cholesky_adjoint, tree_solve, tree_solve_transposed

cdef double STEP = 1e-4  # of the differences, in posterior standard deviations
cdef double SOLVED = 1e-15  # the squared residual at which conjugate gradients stop: about the differences' own error
cdef index MOST_DIRECTIONS = 40  # of conjugate gradients, which the expected curvature preconditions well


cdef class Adjoints(Draws):
    """With no `places` there are no derivatives."""

    def __init__(self, Density density, Terms terms, Terms curvature, Places places, Batches batches):
        Draws.__init__(self, density, terms, places, batches)
        cdef index size = self.effect_room, q = self.q, w = self.most_members
        self.points = self.memory.take(self.draws_room)
        if places is None:
            return
        self.curvature = curvature
        self.curvature_evaluator = Evaluator(curvature.program, density.x)
        if w > 1:
            self.curvature_evaluator.allow_batches()
        self.by_mode = self.memory.take(size)
        self.by_precision = self.memory.take(size * q)
        self.work = self.memory.take(4 * size + 4 * q * q * w)
        self.other_score = self.memory.take(places.size * w)
        self.rows = self.memory.take(self.entry_room * (curvature.program.n_outputs + 5 * q + q * q))

    cdef int pull_curvature(self, const double* mode, double* score) except -1 nogil:
        # Passes `by_precision` on to x and the mode, through H = sum over leaves of factor' gram factor + weight I.
        cdef index q = self.q, w = self.tree.w, size = self.tree.size, leaf, a, c, e
        cdef bint is_plain = self.density.whitener.is_identity and is_normal(&self.tails)
        cdef double* planes = self.rows
        cdef double* adjoints = planes + self.n * w * self.curvature.program.n_outputs
        cdef double* path_adjoint = self.work
        cdef double* half = path_adjoint + q * q * w
        cdef double* in_b = half + q * q * w  # twice the derivative in the gram matrix
        cdef double* gram = in_b + q * q * w
        fill(self.on_weights, 2, 0)
        tree_cholesky_adjoint(&self.tree, self.precision, self.by_precision)
        for e in range(size):
            self.on_weights[1] += self.by_precision[diagonal(&self.tree, e)]
        self.curvature_evaluator.select(self.first_leaf, self.last_leaf, self.row_offsets, w)
        self.curvature_evaluator.run(self.first_leaf, self.last_leaf, self.b, self.tree.first_effect, w, planes, 1, self.n * w)
        fill(self.by_factor, q * q * w, 0)
        for leaf in range(self.first_leaf, self.last_leaf):
            fill(path_adjoint, q * q * w, 0)
            for a in range(q):
                e = self.layout.path[leaf, a] - self.tree.first_effect
                for c in range(a + 1):  # twice on the diagonal
                    add_multiple(path_adjoint + (a * q + c) * w, 1, self.by_precision + cell(&self.tree, e, c), 1, w)
                    add_multiple(path_adjoint + (c * q + a) * w, 1, self.by_precision + cell(&self.tree, e, c), 1, w)
            transform(half, q, q, q, self.factor, q, 1, path_adjoint, q, 1, w)
            transform(in_b, q, q, q, self.factor, q, 1, half, 1, q, w)
            fill(gram, q * q * w, 0)
            if self.density.slots.f1 >= 0 and is_plain:
                self.pull_gram(leaf, planes, in_b, adjoints, gram)
            elif self.density.slots.f1 >= 0:
                self.on_weights[0] += self.pull_weighted_gram(leaf, planes, in_b, adjoints, gram, score)
            if self.density.slots.f2 >= 0:
                self.pull_gram(leaf, planes + q * self.n * w, in_b, adjoints + q * self.n * w, gram)
            if self.density.slots.h >= 0:
                self.pull_hessian(leaf, planes + 2 * q * self.n * w, in_b, adjoints + 2 * q * self.n * w, gram)
            for a in range(q):
                for c in range(q):
                    add_scaled_each(self.by_factor + a * q * w, 1, gram + (a * q + c) * w, half + c * q * w, q, w)
        self.chain_rule(self.curvature, planes, adjoints, mode, 1, score)
        add_multiple(self.by_mode, 1, self.slopes_in_u, size, w)
        return 0

    cdef void pull_gram(
        self, index leaf, const double* planes, const double* in_b, double* adjoints, double* gram
    ) noexcept nogil:
        # Adds F' F to `gram`, for the leaf's rows F of q planes, and sets the derivatives in F.
        cdef index q = self.q, w = self.tree.w, plane = self.n * w, a, c
        cdef index start = (self.layout.entry_start[leaf] - self.first_entry) * w
        cdef index count = self.layout.entry_start[leaf + 1] - self.layout.entry_start[leaf]
        for a in range(q):
            fill(adjoints + a * plane + start, count * w, 0)
            for c in range(q):
                add_scaled_each(adjoints + a * plane + start, 1, in_b + (a * q + c) * w, planes + c * plane + start, count, w)
                add_products(gram + (a * q + c) * w, planes + a * plane + start, planes + c * plane + start, count, w)

    cdef void pull_hessian(
        self, index leaf, const double* planes, const double* in_b, double* adjoints, double* gram
    ) noexcept nogil:
        # The same for the rows' h, whose planes are a lower triangle.
        cdef index q = self.q, w = self.tree.w, a, c, i
        cdef index at = (self.layout.entry_start[leaf] - self.first_entry) * w
        cdef index count = self.layout.entry_start[leaf + 1] - self.layout.entry_start[leaf]
        for a in range(q):
            for c in range(a + 1):
                add_rows(gram + (a * q + c) * w, planes + at, count, w)
                if c < a:
                    add_rows(gram + (c * q + a) * w, planes + at, count, w)
                fill(adjoints + at, count * w, 0)
                for i in range(count):
                    add_multiple(adjoints + at + i * w, 1 if c < a else 0.5, in_b + (a * q + c) * w, 1, w)
                at += self.n * w

    cdef double pull_weighted_gram(
        self, index leaf, const double* planes, const double* in_b, double* adjoints, double* gram, double* score
    ) noexcept nogil:
        # The same for one subject's E[w] F' W' W F. Returns the derivative in E[w].
        cdef index q = self.q, n = self.n, a
        cdef index start = self.layout.entry_start[leaf] - self.first_entry
        cdef index count = self.layout.entry_start[leaf + 1] - self.layout.entry_start[leaf]
        cdef double* raw = adjoints + n * q * (2 + q)
        cdef double* white = raw + n * q
        cdef double* pulled = white + n * q
        cdef double on_weight
        for a in range(q):
            copy_strided(raw + a, q, planes + a * n + start, 1, count)
        copy(white, raw, count * q)
        self.density.whitener.whiten(leaf, leaf + 1, white, q, q)
        multiply(gram, q, count, q, white, 1, q, white, q, 1)
        on_weight = dot(gram, in_b, q * q) / 2
        rescale(gram, q * q, self.error_weights[0])
        multiply(pulled, count, q, q, white, q, 1, in_b, q, 1)
        rescale(pulled, count * q, self.error_weights[0])
        self.density.whitener.pull_back(leaf, leaf + 1, raw, white, pulled, q, score + self.places.correlation)
        for a in range(q):
            copy_strided(adjoints + a * n + start, 1, pulled + a, q, count)
        return on_weight

    cdef int pull_mode(self, const double* mode, double* score, double* deviances) except -1 nogil:
        # The mode moves by -A^-1 d(gradient), for the value's true Hessian A. Conjugate gradients solve
        # A v = by_mode, in the coordinates e. One difference of the derivatives along a direction gives both A
        # times it and its part of the score. Adds to `deviances` what they would change by if the modes were exact.
        cdef index size = self.tree.size, w = self.tree.w, s, count
        cdef double* residual = self.by_mode
        cdef double* direction = self.work
        cdef double* step = direction + size * w
        cdef double* product = step + size * w
        cdef double left[BATCH]
        cdef double next_left[BATCH]
        cdef double ratio[BATCH]
        cdef double length[BATCH]
        cdef double slope[BATCH]
        cdef bint is_running[BATCH]
        cdef bint any_is_running
        tree_solve_transposed(&self.tree, self.precision, residual, 1)
        copy(direction, residual, size * w)
        dot_each(left, residual, residual, size, w)
        for s in range(w):
            is_running[s] = deviances[s] < INFINITY
        for count in range(min(size + 2, MOST_DIRECTIONS)):
            any_is_running = False
            for s in range(w):
                is_running[s] &= left[s] >= SOLVED
                any_is_running |= is_running[s]
            if not any_is_running:
                break
            self.difference_along(mode, direction, is_running, step, product)
            dot_each(length, direction, product, size, w)
            dot_each(slope, step, self.gradient, size, w)
            for s in range(w):
                length[s] = left[s] / length[s]
                is_running[s] &= 0 < length[s] < INFINITY
                if is_running[s] and self.has_mode[s]:  # far from one, this change could have any size
                    deviances[s] -= 2 * length[s] * slope[s]
                if not is_running[s]:
                    length[s] = 0
                    clear_lane(self.other_score, s, self.places.size, w)
            add_scaled_each(score, -1, length, self.other_score, self.places.size, w)
            add_scaled_each(residual, -1, length, product, size, w)
            dot_each(next_left, residual, residual, size, w)
            for s in range(w):
                ratio[s] = next_left[s] / left[s]
                left[s] = next_left[s]
            rescale_each(direction, size, ratio, w)
            add_multiple(direction, 1, residual, size, w)
        return 0

    cdef int difference_along(
        self, const double* mode, const double* direction, bint* is_running, double* step, double* product
    ) except -1 nogil:
        # Sets step = L^-1 direction, product = L^-T A step, and `other_score` to the score's derivative along the step.
        # Stops a member whose density cannot be computed there.
        cdef index size = self.tree.size, w = self.tree.w, e, s
        cdef double h[BATCH]
        cdef double weights[2 * BATCH]
        cdef double move
        copy(step, direction, size * w)
        tree_solve(&self.tree, self.precision, step, 1)
        dot_each(h, direction, direction, size, w)
        for s in range(w):
            h[s] = STEP / sqrt(h[s])
            for e in range(size):
                move = h[s] * step[e * w + s] if is_running[s] else 0
                self.points[2 * e * w + s] = mode[e * w + s] + move
                self.points[(2 * e + 1) * w + s] = mode[e * w + s] - move
        self.evaluate(self.points, 2)
        for s in range(w):
            is_running[s] &= self.values[s] + self.values[w + s] < INFINITY
            weights[s] = 0.5 / h[s] if is_running[s] else 0
            weights[w + s] = -weights[s]
        fill(self.other_score, self.places.size * w, 0)
        self.differentiate(self.points, 2, weights, self.other_score)
        fill(product, size * w, 0)
        for e in range(size):
            add_rows(product + e * w, self.slopes_in_u + 2 * e * w, 2, w)
        tree_solve_transposed(&self.tree, self.precision, product, 1)
        return 0
