"""The joint density of a subject's responses and spherical effects u, where b = factor u, and its mode.

    value = -2 log p(y, u) = radial(|W z|^2, |u|^2) + sum(c) + constants

A program gives z and c for each entry: with normal errors z = (y - f) / sd and c = 2 log sd, and with a family
there is only c. The curvature is the expected one, E[w] F1' W' W F1 + F2' F2 + E[w] I, where the rows of F1 and F2
also come from the program.
"""
from libc.math cimport INFINITY, fabs, isfinite

from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill, multiply, rescale
from nlmixed._kernels.mixtures cimport prepare, radial, read_tails
from nlmixed._kernels.tree cimport ancestor, tree_cholesky, tree_solve, tree_solve_transposed

cdef double HALF = 0.5
cdef double PROBE_REACH = 2  # prior standard deviations from 0, at which other searches for a mode begin
cdef double PROBE_TOLERANCE = 0.1  # posterior standard deviations: the value is then within 0.01 of its least
cdef double PROBE_GAIN = 0.02  # in the value, from which a point counts as another and higher mode
cdef int PROBE_STEPS = 20


cdef class Density:
    """Everything that is the same for all subjects at one value of the parameters."""

    def __init__(self, BoundProgram slopes, slots, Whitener whitener, x, factor, stratum, tuple tails):
        self.layout, self.slopes, self.slots, self.whitener = slopes.layout, slopes, slots, whitener
        self.x, self.factor, self.stratum, self.tails = x, factor, stratum, read_tails(tails)


cdef class Subject:
    """One thread's view of one subject at a time."""

    def __init__(self, Density density):
        cdef Layout layout = density.layout
        self.density, self.layout, self.tails, self.q = density, layout, density.tails, layout.q
        self.slopes = Evaluator(density.slopes, density.x)
        self.memory = Scratch()
        self.gradient, self.b = self.memory.take(layout.most_effects), self.memory.take(layout.most_effects)
        self.precision = self.memory.take(layout.most_effects * layout.q)
        self.outputs = self.memory.take(layout.most_entries * density.slopes.n_outputs)
        self.small = self.memory.take(2 * layout.q * (layout.q + 1))
        self.search = self.memory.take(5 * layout.most_effects)

    cdef void select(self, index subject) noexcept nogil:
        cdef index first_effect = self.layout.effect_start[subject]
        self.first_leaf, self.last_leaf = self.layout.leaf_start[subject], self.layout.leaf_start[subject + 1]
        self.first_entry = self.layout.entry_start[self.first_leaf]
        self.n = self.layout.entry_start[self.last_leaf] - self.first_entry
        self.tree.size = self.layout.effect_start[subject + 1] - first_effect
        self.tree.q, self.tree.first_effect = self.q, first_effect
        if self.q:
            self.tree.path = &self.layout.path[0, 0]
            self.tree.owner, self.tree.depth = &self.layout.owner[first_effect], &self.layout.depth[first_effect]
            self.factor = &self.density.factor[0 if self.density.stratum is None else self.density.stratum[subject], 0, 0]
        prepare(&self.tails, self.n, self.tree.size)

    cdef void to_effects(self, const double* u, double* b, index m) noexcept nogil:
        cdef index e, d
        cdef const double* row
        fill(b, self.tree.size * m, 0)
        for e in range(self.tree.size):
            row = self.factor + self.tree.depth[e] * self.q
            for d in range(self.q):
                if row[d] != 0:
                    add_scaled(b + e * m, row[d], u + ancestor(&self.tree, e, d) * m, m)

    cdef void add_leaf(self, index leaf) noexcept nogil:
        # Adds the leaf's gradient and curvature, which the program gives in b, to the subject's, which are in u.
        cdef Slots at = self.density.slots
        cdef index q = self.q, width = self.density.slopes.n_outputs, a, e
        cdef index n = self.layout.entry_start[leaf + 1] - self.layout.entry_start[leaf]
        cdef const double* rows = self.outputs + (self.layout.entry_start[leaf] - self.first_entry) * width
        cdef double* gram = self.small
        cdef double* slope = self.small + q * q
        cdef double* half = self.small + q * (q + 1)
        cdef double weight = self.radial.error_weight
        fill(gram, q * (q + 1), 0)
        if at.f1 >= 0:
            multiply(half, q, n, q, rows + at.f1, 1, width, rows + at.f1, width, 1)
            add_scaled(gram, weight, half, q * q)
        if at.f2 >= 0:
            multiply(half, q, n, q, rows + at.f2, 1, width, rows + at.f2, width, 1)
            add_scaled(gram, 1, half, q * q)
        if at.dz >= 0:
            multiply(half, 1, n, q, rows, 1, width, rows + at.dz, width, 1)
            add_scaled(slope, weight, half, q)
        if at.dc >= 0:
            multiply(half, 1, n, q, &HALF, 0, 0, rows + at.dc, width, 1)
            add_scaled(slope, 1, half, q)
        multiply(half, q + 1, q, q, gram, q, 1, self.factor, q, 1)  # the slope is its last row
        multiply(gram, q, q, q, self.factor, 1, q, half, q, 1)
        for a in range(q):
            e = self.layout.path[leaf, a] - self.tree.first_effect
            self.gradient[e] += half[q * q + a]
            add_scaled(self.precision + e * q, 1, gram + a * q, a + 1)

    cdef int expand(self, const double* u) except -1 nogil:
        # Sets the value, gradient and curvature at u. The value is infinite if any of them is not finite.
        cdef Slots at = self.density.slots
        cdef index width = self.density.slopes.n_outputs, size = self.tree.size, j, e
        cdef double rest = 0
        self.to_effects(u, self.b, 1)
        self.slopes.run(self.first_leaf, self.last_leaf, self.b, self.tree.first_effect, 1, self.outputs, width, 1)
        if at.n_correlated and not self.density.whitener.is_identity:
            self.density.whitener.whiten(self.first_leaf, self.last_leaf, self.outputs, at.n_correlated, width)
        self.error_distance, self.effect_distance = 0, dot(u, u, size)
        for j in range(self.n if at.n_correlated else 0):
            self.error_distance += self.outputs[j * width] * self.outputs[j * width]
        for j in range(self.n if at.c >= 0 else 0):
            rest += self.outputs[j * width + at.c]
        self.radial = radial(&self.tails, self.error_distance, self.effect_distance)
        self.value = self.radial.value + rest
        fill(self.precision, size * self.q, 0)
        for e in range(size):
            self.gradient[e] = self.radial.effect_weight * u[e]
            self.precision[e * self.q + self.tree.depth[e]] = self.radial.effect_weight
        for j in range(self.first_leaf, self.last_leaf):
            self.add_leaf(j)
        if not (tree_cholesky(&self.tree, self.precision) and isfinite(self.value + dot(self.gradient, self.gradient, size))):
            self.value = INFINITY
        return 0

    cdef int find_mode(self, double* u, double tolerance, int most_steps) except -1 nogil:
        # Scoring with step halving from u. Returns whether the step left is under `tolerance` posterior sds.
        cdef index size = self.tree.size, e
        cdef double* step = self.search
        cdef double* trial = self.search + size
        cdef double* moved = self.search + 2 * size
        cdef double* turned = self.search + 3 * size
        cdef double* gradient = self.search + 4 * size
        cdef double decrement, previous = INFINITY, value, length, along = 0, curvature, slope
        cdef int steps = 0
        self.expand(u)
        if self.value == INFINITY:
            fill(u, size, 0)
            self.expand(u)
        while self.value < INFINITY:
            copy(step, self.gradient, size)
            tree_solve_transposed(&self.tree, self.precision, step, 1)
            decrement = dot(step, step, size)
            if decrement <= tolerance * tolerance or steps == most_steps:
                return decrement <= tolerance * tolerance
            steps += 1
            curvature = dot(moved, turned, size) if decrement > 0.003 * previous else 0
            if curvature > 0:  # slow progress means that the expected curvature is off: mend it by one BFGS update
                along = dot(moved, self.gradient, size) / curvature
                copy(step, self.gradient, size)
                add_scaled(step, -along, turned, size)
                tree_solve_transposed(&self.tree, self.precision, step, 1)
            tree_solve(&self.tree, self.precision, step, 1)
            if curvature > 0:
                add_scaled(step, along - dot(turned, step, size) / curvature, moved, size)
            previous, value, length = decrement, self.value, 1
            slope = dot(step, self.gradient, size)
            copy(gradient, self.gradient, size)
            while True:
                for e in range(size):
                    trial[e] = u[e] - length * step[e]
                self.expand(trial)
                if self.value <= value - 0.02 * length * slope + 1e-11 * (1 + fabs(value)):
                    break
                length *= 0.3
                if length < 1e-12:  # rounding in the curve hides any further fall
                    self.expand(u)
                    return decrement < 1e-6
            for e in range(size):
                moved[e], turned[e], u[e] = trial[e] - u[e], self.gradient[e] - gradient[e], trial[e]
        return False


def find_modes(
    Density density,
    double tolerance,
    int most_steps,
    double[::1] u,  # in and out
    double[::1] b,  # out
    double[::1] values,  # out, by subject
    double[::1] converged,  # out, by subject
    index first,  # subjects
    index last,
):
    cdef Subject subject = Subject(density)
    cdef index i, start, size
    with nogil:
        for i in range(first, last):
            subject.select(i)
            start, size = subject.tree.first_effect, subject.tree.size
            converged[i] = subject.find_mode(&u[start] if size else NULL, tolerance, most_steps)
            values[i] = subject.value
            if size:
                copy(&b[start], subject.b, size)


def probe_modes(
    Density density,
    const index[::1] subjects,
    double[::1] u,  # in: modes. Out: the highest that were found
    double[::1] gains,  # in as 0 and out, by subject: the fall in the value
    index first,  # places in `subjects`
    index last,
):
    """Searches from 0, from the mode's mirror image, and from both sides along each effect of a leaf's path."""
    cdef Subject subject = Subject(density)
    cdef double* trial = subject.memory.take(density.layout.most_effects)
    cdef double* mode
    cdef double best
    cdef index k, probe, e, size
    with nogil:
        for k in range(first, last):
            subject.select(subjects[k])
            size, mode = subject.tree.size, &u[subject.tree.first_effect]
            copy(trial, mode, size)
            subject.find_mode(trial, PROBE_TOLERANCE, PROBE_STEPS)
            best = subject.value
            for probe in range(2 * subject.q + 2):
                for e in range(size):
                    trial[e] = -mode[e] if probe == 1 else 0
                    if subject.tree.depth[e] == probe // 2 - 1:
                        trial[e] = PROBE_REACH if probe % 2 else -PROBE_REACH
                subject.find_mode(trial, PROBE_TOLERANCE, PROBE_STEPS)
                if subject.value < best - PROBE_GAIN and subject.find_mode(trial, 1e-6, 10 * PROBE_STEPS):
                    gains[subjects[k]] += best - subject.value
                    best = subject.value
                    copy(mode, trial, size)
