"""The joint density of a subject's responses and spherical effects u, where b = factor u, and its mode.

    value = -2 log p(y, u) = radial(|W z|^2, |u|^2) + sum(c) + constants

A program gives z and c for each entry: with normal errors z = (y - f) / sd and c = 2 log sd, and with a family
there is only c. The curvature is the expected one, E[w] F1' W' W F1 + F2' F2 + E[w] I, where the rows of F1 and F2
also come from the program. It may add a symmetric h for each entry, which makes that the true Hessian. Away from a
mode the sum may then be indefinite, and gets a ridge.

Under skewness a subject's first effect is half normal, and enters b less its mean (halves.pyx). The value here goes on
smoothly below 0. Those who integrate it or draw from it make the cut.
"""
from libc.math cimport INFINITY, fabs, isfinite

from nlmixed._kernels.batch cimport (
    add_multiple, add_products, add_rows, add_scaled_each, clear_lane, copy_strided, divide_each, dot_each,
    rescale_each, transform,
)
from nlmixed._kernels.dense cimport copy, fill, wide_is_on
from nlmixed._kernels.halves cimport half_mean
from nlmixed._kernels.mixtures cimport Radial, is_normal, prepare, radial, read_tails
from nlmixed._kernels.tree cimport ancestor, cell, diagonal, tree_cholesky, tree_solve, tree_solve_transposed

# The search for a mode. A decrement is the squared length of the step left, in posterior standard deviations.
cdef double SLOW_PROGRESS = 0.003  # a decrement over the one before: a right curvature soon gives far less
cdef double ENOUGH_FALL = 0.02  # Armijo's rule: 1% of the fall that the slope promises, which is of value / 2
cdef double VALUE_ROUNDING = 1e-11  # relative: a rise so small may be rounding, and does not reject a step
cdef double NEAR = 1e-2  # a decrement under which the value is quadratic, so that its slope can judge a step too
cdef double FLATTENED = 0.5  # the most of that slope that such a step may leave
cdef double SHORTENING = 0.3  # of a rejected step
cdef double SHORTEST = 1e-12  # of a full step: from there on rounding in the curve hides any further fall
cdef double SHORTEST_SOLVED = 1e-3  # the same for differential equations, whose solver has more noise
cdef double LONGEST_SOLVED = 1.5  # their move in a spherical effect, plus half of its size: far out they are very stiff
cdef double STALLED_DECREMENT = 1e-6  # under which a search that rounding has stopped still counts as converged
cdef double RIDGE_GROWTH = 4  # from a first ridge of 1, which is the prior's own curvature
cdef int MOST_RIDGES = 40


cdef class Density:
    """Everything that is the same for all subjects at one value of the parameters."""

    def __init__(self, BoundProgram slopes, slots, Whitener whitener, x, factor, stratum, tuple tails, is_skewed=False):
        self.layout = slopes.layout
        self.slopes = slopes
        self.slots = slots
        self.whitener = whitener
        self.x = x
        self.factor = factor
        self.stratum = stratum
        self.tails = read_tails(tails)
        self.is_skewed = is_skewed
        self.centre = half_mean(&self.tails) if is_skewed else 0


cdef inline bint is_ragged(Density density) noexcept nogil:
    # Whether subjects of any shape share a batch. Those of differential equations do, if each is one leaf. The
    # evaluator fills the shorter ones up with zeros, which only normal tails do not count.
    cdef bint are_leaves = density.layout.leaf_start.shape[0] == density.layout.row_start.shape[0]
    return density.slopes.nodes is not None and are_leaves and is_normal(&density.tails) and wide_is_on()


cdef inline index whole_batches(index place, index n_places) noexcept:
    return min((place + BATCH - 1) // BATCH * BATCH, n_places)


cdef class Batches:
    """Deals subjects [first, last), or those at these places in `subjects`, into batches of one shape and stratum.

    Whether a subject goes into a batch depends on the layout alone, so its results do not depend on the range.
    """

    def __init__(self, Density density, index first, index last, subjects=None, bint are_wanted=True):
        self.density = density
        self.subjects = subjects
        self.place = first
        self.last = last
        if are_wanted:
            density.layout.find_shapes()
            self.n_bins = (1 if is_ragged(density) else density.layout.n_shapes) * density.factor.shape[0]
        if self.n_bins and density.slopes.nodes is not None:  # a solver's batch costs the same however few it has
            n_places = density.layout.leaf_start.shape[0] - 1 if subjects is None else len(subjects)
            self.place = whole_batches(first, n_places)
            self.last = whole_batches(last, n_places)
        self.memory = Scratch()
        self.bins = <index*> self.memory.take(self.n_bins * BATCH)
        self.filled = <index*> self.memory.take(self.n_bins)

    cdef bint advance(self) noexcept nogil:
        # Sets the next batch, if there is one.
        cdef bint has_one_shape = is_ragged(self.density)
        cdef index subject, bin
        while self.place < self.last:
            subject = self.place if self.subjects is None else self.subjects[self.place]
            self.place += 1
            bin = -1 if not self.n_bins else 0 if has_one_shape else self.density.layout.shape[subject]
            if bin < 0:
                self.members[0] = subject
                self.count = self.w = 1
                return True
            if self.density.stratum is not None:
                bin += self.density.stratum[subject] * (self.n_bins // self.density.factor.shape[0])
            self.bins[bin * BATCH + self.filled[bin]] = subject
            self.filled[bin] += 1
            if self.filled[bin] == BATCH:
                self.empty_bin(bin)
                return True
        while self.next_bin < self.n_bins:
            if self.filled[self.next_bin]:
                self.empty_bin(self.next_bin)
                return True
            self.next_bin += 1
        return False

    cdef void empty_bin(self, index bin) noexcept nogil:
        cdef const index* entry_start = &self.density.layout.entry_start[0]
        cdef index* held = self.bins + bin * BATCH
        cdef index s
        self.count = self.filled[bin]
        self.w = BATCH
        for s in range(self.count if is_ragged(self.density) else 0):  # the first must have the most entries
            if entry_start[held[s] + 1] - entry_start[held[s]] > entry_start[held[0] + 1] - entry_start[held[0]]:
                held[0], held[s] = held[s], held[0]
        for s in range(BATCH):
            self.members[s] = held[min(s, self.count - 1)]
        self.filled[bin] = 0

    cdef void gather(self, double* side_by_side, const double* by_effect) noexcept nogil:
        cdef const index* start = &self.density.layout.effect_start[0]
        cdef index size = start[self.members[0] + 1] - start[self.members[0]], s
        for s in range(self.w):
            copy_strided(side_by_side + s, self.w, by_effect + start[self.members[s]], 1, size)

    cdef void scatter(self, double* by_effect, const double* side_by_side) noexcept nogil:
        cdef const index* start = &self.density.layout.effect_start[0]
        cdef index size = start[self.members[0] + 1] - start[self.members[0]], s
        for s in range(self.count):
            copy_strided(by_effect + start[self.members[s]], 1, side_by_side + s, self.w, size)


cdef struct Search:
    # Each member's search for its mode. They take their steps together, and one that has finished stands still.
    double* step  # u moves by -length * step
    double* trial
    double* gradient  # before the step
    double* moved  # the change in u over the last step
    double* turned  # and in the gradient
    double decrement[BATCH]
    double previous[BATCH]  # decrement
    bint is_running[BATCH]


cdef class Subject:
    """One thread's view of one subject at a time or, given `batches`, of one of those."""

    def __init__(self, Density density, Batches batches=None):
        cdef Layout layout = density.layout
        self.density = density
        self.layout = layout
        self.tails = density.tails
        self.q = layout.q
        self.slopes = Evaluator(density.slopes, density.x)
        self.most_members = 1
        self.effect_room = layout.most_effects
        self.entry_room = layout.most_entries
        if batches is not None and batches.n_bins:
            self.most_members = BATCH
            self.effect_room = max(self.effect_room, layout.most_batch_effects * BATCH)
            self.entry_room = max(self.entry_room, layout.most_batch_rows * BATCH)
            if is_ragged(density):
                self.effect_room = layout.most_effects * BATCH
                self.entry_room = layout.most_entries * BATCH
            self.slopes.allow_batches()
        self.memory = Scratch()
        self.gradient = self.memory.take(self.effect_room)
        self.b = self.memory.take(self.effect_room)
        self.precision = self.memory.take(self.effect_room * layout.q)
        self.outputs = self.memory.take(self.entry_room * density.slopes.n_outputs)
        self.whitened = self.memory.take(layout.most_entries * density.slots.n_correlated)
        self.small = self.memory.take(2 * layout.q * (layout.q + 1) * self.most_members)
        self.search = self.memory.take(5 * self.effect_room)
        if density.slots.h >= 0:
            self.unfactored = self.memory.take(self.effect_room * layout.q)

    cdef void select(self, index subject) noexcept nogil:
        self.select_batch(&subject, 1)

    cdef void select_batch(self, const index* members, index w) noexcept nogil:
        cdef index subject = members[0], first_effect = self.layout.effect_start[subject], s
        self.first_leaf = self.layout.leaf_start[subject]
        self.last_leaf = self.layout.leaf_start[subject + 1]
        self.first_entry = self.layout.entry_start[self.first_leaf]
        self.n = self.layout.entry_start[self.last_leaf] - self.first_entry
        self.tree.size = self.layout.effect_start[subject + 1] - first_effect
        self.tree.q = self.q
        self.tree.w = w
        self.tree.first_effect = first_effect
        if self.q:
            self.tree.path = &self.layout.path[0, 0]
            self.tree.owner = &self.layout.owner[first_effect]
            self.tree.depth = &self.layout.depth[first_effect]
            self.factor = &self.density.factor[0 if self.density.stratum is None else self.density.stratum[subject], 0, 0]
        prepare(&self.tails, self.n, self.tree.size)
        for s in range(w):
            self.members[s] = members[s]
            self.row_offsets[s] = self.layout.row_start[self.layout.leaf_start[members[s]]]
            self.row_offsets[s] -= self.layout.row_start[self.first_leaf]
        self.slopes.select(self.first_leaf, self.last_leaf, self.row_offsets, w)

    cdef void to_effects(self, const double* u, double* b, index m) noexcept nogil:
        cdef index w = self.tree.w, e, d
        cdef const double* row
        fill(b, self.tree.size * m * w, 0)
        for e in range(self.tree.size):
            row = self.factor + self.tree.depth[e] * self.q
            if self.density.is_skewed:
                fill(b + e * m * w, m * w, -row[0] * self.density.centre)
            for d in range(self.q):
                if row[d] != 0:
                    add_multiple(b + e * m * w, row[d], u + ancestor(&self.tree, e, d) * m * w, m, w)

    cdef void whiten_outputs(self) noexcept nogil:
        # Each member has its own correlations, and the whitener takes one subject's rows.
        cdef index w = self.tree.w, width = self.density.slots.n_correlated, n = self.n, s, k, leaf
        for s in range(w):
            for k in range(width):
                copy_strided(self.whitened + k, width, self.outputs + k * n * w + s, w, n)
            leaf = self.layout.leaf_start[self.members[s]]
            self.density.whitener.whiten(leaf, leaf + self.last_leaf - self.first_leaf, self.whitened, width, width)
            for k in range(width):
                copy_strided(self.outputs + k * n * w + s, w, self.whitened + k, width, n)

    cdef void add_leaf(self, index leaf) noexcept nogil:
        # Adds the leaf's gradient and curvature, which the program gives in b, to the subject's, which are in u.
        cdef Slots at = self.density.slots
        cdef index q = self.q, w = self.tree.w, plane = self.n * w, a, c, e
        cdef index n = self.layout.entry_start[leaf + 1] - self.layout.entry_start[leaf]
        cdef const double* rows = self.outputs + (self.layout.entry_start[leaf] - self.first_entry) * w
        cdef double* gram = self.small
        cdef double* slope = gram + q * q * w
        cdef double* half = slope + q * w
        fill(gram, (q * (q + 1) + q) * w, 0)
        if at.f1 >= 0:
            add_lower_gram(gram, rows + at.f1 * plane, plane, n, q, w)
        for a in range(q if at.dz >= 0 else 0):
            add_products(slope + a * w, rows, rows + (at.dz + a) * plane, n, w)
        rescale_each(gram, q * (q + 1), self.error_weights, w)  # the slope is its last row
        if at.f2 >= 0:
            add_lower_gram(gram, rows + at.f2 * plane, plane, n, q, w)
        for a in range(q if at.h >= 0 else 0):
            for c in range(a + 1):
                add_rows(gram + (a * q + c) * w, rows + (at.h + a * (a + 1) // 2 + c) * plane, n, w)
        if at.dc >= 0:
            for a in range(q):
                add_rows(half + a * w, rows + (at.dc + a) * plane, n, w)
            add_multiple(slope, 0.5, half, q, w)
        for a in range(q):
            for c in range(a):
                copy(gram + (c * q + a) * w, gram + (a * q + c) * w, w)
        # half = factor' (gram, slope), and then gram = factor' gram factor.
        transform(half, q, q, q + 1, self.factor, 1, q, gram, 1, q, w)
        transform(gram, q, q, q, self.factor, 1, q, half, 1, q + 1, w)
        for a in range(q):
            e = self.layout.path[leaf, a] - self.tree.first_effect
            add_multiple(self.gradient + e * w, 1, half + (a * (q + 1) + q) * w, 1, w)
            add_multiple(self.precision + cell(&self.tree, e, 0), 1, gram + a * q * w, a + 1, w)

    cdef int expand(self, const double* u) except -1 nogil:
        # Sets the value, gradient and curvature at u. The value is infinite if any of them is not finite.
        cdef Slots at = self.density.slots
        cdef index w = self.tree.w, size = self.tree.size, leaf, e, s
        cdef double squared_gradients[BATCH]
        cdef double pivots[BATCH]
        cdef Radial at_distances
        self.to_effects(u, self.b, 1)
        self.slopes.run(self.first_leaf, self.last_leaf, self.b, self.tree.first_effect, w, self.outputs, 1, self.n * w)
        if at.n_correlated and not self.density.whitener.is_identity:
            self.whiten_outputs()
        dot_each(self.error_distances, self.outputs, self.outputs, self.n if at.n_correlated else 0, w)
        dot_each(self.effect_distances, u, u, size, w)
        for s in range(w):
            at_distances = radial(&self.tails, self.error_distances[s], self.effect_distances[s])
            self.member_values[s] = at_distances.value
            self.error_weights[s] = at_distances.error_weight
            self.effect_weights[s] = at_distances.effect_weight
        if at.c >= 0:
            add_rows(self.member_values, self.outputs + at.c * self.n * w, self.n, w)
        copy(self.gradient, u, size * w)
        rescale_each(self.gradient, size, self.effect_weights, w)
        fill(self.precision, size * self.q * w, 0)
        for e in range(size):
            copy(self.precision + diagonal(&self.tree, e), self.effect_weights, w)
        for leaf in range(self.first_leaf, self.last_leaf):
            self.add_leaf(leaf)
        if at.h >= 0:
            factor_with_ridges(self)
        else:
            tree_cholesky(&self.tree, self.precision)
        dot_each(squared_gradients, self.gradient, self.gradient, size, w)
        fill(pivots, w, 0)
        for e in range(size):
            add_multiple(pivots, 1, self.precision + diagonal(&self.tree, e), 1, w)
        for s in range(w):
            if not isfinite(self.member_values[s] + squared_gradients[s] + pivots[s]):
                self.member_values[s] = INFINITY
        self.value = self.member_values[0]
        return 0

    cdef int find_mode(self, double* u, double tolerance, int most_steps) except -1 nogil:
        # Scoring with step halving from u. Sets `has_mode`: whether the step left is under `tolerance` posterior sds.
        # Returns the first member's.
        cdef index w = self.tree.w, size = self.tree.size, s
        cdef int steps = 0
        cdef bint any_is_running
        cdef Search search
        begin_search(self, &search, u)
        while True:
            copy(search.step, self.gradient, size * w)
            tree_solve_transposed(&self.tree, self.precision, search.step, 1)
            dot_each(search.decrement, search.step, search.step, size, w)
            any_is_running = False
            for s in range(w):
                if search.is_running[s]:
                    self.has_mode[s] = search.decrement[s] <= tolerance * tolerance
                    search.is_running[s] = not self.has_mode[s]
                    self.has_mode[s] &= self.ridges[s] == 0  # or it is a saddle
                    any_is_running |= search.is_running[s]
            if not any_is_running or steps == most_steps:
                return self.has_mode[0]
            choose_step(self, &search)
            take_step(self, &search, u)
            steps += 1


cdef inline void add_lower_gram(double* gram, const double* planes, index plane, index n, index q, index w) noexcept nogil:
    cdef index a, c
    for a in range(q):
        for c in range(a + 1):
            add_products(gram + (a * q + c) * w, planes + a * plane, planes + c * plane, n, w)


cdef void factor_with_ridges(Subject subject) noexcept nogil:
    cdef index w = subject.tree.w, size = subject.tree.size, e, s
    cdef double pivots[BATCH]
    cdef bint any_has_failed
    copy(subject.unfactored, subject.precision, size * subject.q * w)
    fill(subject.ridges, w, 0)
    for _ in range(MOST_RIDGES):
        tree_cholesky(&subject.tree, subject.precision)
        fill(pivots, w, 0)
        for e in range(size):
            add_multiple(pivots, 1, subject.precision + diagonal(&subject.tree, e), 1, w)
        any_has_failed = False
        for s in range(w):
            if isfinite(subject.member_values[s]) and not isfinite(pivots[s]):
                subject.ridges[s] = max(RIDGE_GROWTH * subject.ridges[s], 1)
                any_has_failed = True
        if not any_has_failed:
            return
        copy(subject.precision, subject.unfactored, size * subject.q * w)
        for e in range(size):
            add_multiple(subject.precision + diagonal(&subject.tree, e), 1, subject.ridges, 1, w)
    tree_cholesky(&subject.tree, subject.precision)


cdef int begin_search(Subject subject, Search* search, double* u) except -1 nogil:
    # A member whose density cannot be computed at u begins at 0 instead.
    cdef index w = subject.tree.w, size = subject.tree.size, s
    cdef bint any_restarts = False
    search.step = subject.search
    search.trial = search.step + size * w
    search.gradient = search.trial + size * w
    search.moved = search.gradient + size * w
    search.turned = search.moved + size * w
    fill(search.moved, 2 * size * w, 0)
    subject.expand(u)
    for s in range(w):
        if subject.member_values[s] == INFINITY:
            clear_lane(u, s, size, w)
            any_restarts = True
    if any_restarts:
        subject.expand(u)
    for s in range(w):
        search.previous[s] = INFINITY
        search.is_running[s] = subject.member_values[s] < INFINITY
        subject.has_mode[s] = False
    return 0


cdef void choose_step(Subject subject, Search* search) noexcept nogil:
    # `step` comes in as L^-T gradient, and leaves as H^-1 gradient. Slow progress means that the expected curvature H
    # is off, and one BFGS update mends it.
    cdef index w = subject.tree.w, size = subject.tree.size, s
    cdef double curvature[BATCH]
    cdef double along[BATCH]
    cdef double back[BATCH]
    cdef bint any_is_mended = False
    dot_each(curvature, search.moved, search.turned, size, w)
    for s in range(w):
        if search.is_running[s] and search.decrement[s] > SLOW_PROGRESS * search.previous[s] and curvature[s] > 0:
            any_is_mended = True
        else:
            curvature[s] = INFINITY  # for which the update is exactly nothing
        search.previous[s] = search.decrement[s]
    if any_is_mended:
        dot_each(along, search.moved, subject.gradient, size, w)
        divide_each(along, 1, curvature, w)
        copy(search.step, subject.gradient, size * w)
        add_scaled_each(search.step, -1, along, search.turned, size, w)
        tree_solve_transposed(&subject.tree, subject.precision, search.step, 1)
    tree_solve(&subject.tree, subject.precision, search.step, 1)
    if any_is_mended:
        dot_each(back, search.turned, search.step, size, w)
        divide_each(back, 1, curvature, w)
        add_multiple(along, -1, back, 1, w)
        add_scaled_each(search.step, 1, along, search.moved, size, w)
    for s in range(w):
        if not search.is_running[s]:
            clear_lane(search.step, s, size, w)


cdef int take_step(Subject subject, Search* search, double* u) except -1 nogil:
    # Shortens each member's step until its value falls, and moves u. Large counts give the value a rounding error far
    # above its own size's, so near the mode it is enough that the slope falls.
    cdef index w = subject.tree.w, size = subject.tree.size, s, i
    cdef double before[BATCH]
    cdef double slope[BATCH]
    cdef double slope_left[BATCH]
    cdef double length[BATCH]
    cdef double shortest[BATCH]
    cdef double allowed
    cdef bint any_is_rejected = True
    copy(before, subject.member_values, w)
    copy(search.gradient, subject.gradient, size * w)
    dot_each(slope, search.step, subject.gradient, size, w)
    fill(length, w, 1)
    fill(shortest, w, SHORTEST)
    for s in range(w if subject.density.slopes.nodes is not None else 0):
        for i in range(size):
            length[s] = min(length[s], (LONGEST_SOLVED + fabs(u[i * w + s]) / 2) / fabs(search.step[i * w + s]))
        shortest[s] = SHORTEST_SOLVED * length[s]
    while any_is_rejected:
        copy(search.trial, u, size * w)
        add_scaled_each(search.trial, -1, length, search.step, size, w)
        subject.expand(search.trial)
        dot_each(slope_left, search.step, subject.gradient, size, w)
        any_is_rejected = False
        for s in range(w):
            allowed = before[s] - ENOUGH_FALL * length[s] * slope[s] + VALUE_ROUNDING * (1 + fabs(before[s]))
            if subject.member_values[s] <= allowed or not search.is_running[s]:
                continue
            if slope[s] < NEAR and fabs(slope_left[s]) < FLATTENED * slope[s] and subject.member_values[s] < INFINITY:
                continue
            any_is_rejected = True
            length[s] *= SHORTENING
            if not length[s] > shortest[s]:  # both are 0 if the step is infinite
                clear_lane(search.step, s, size, w)
                search.is_running[s] = False
                subject.has_mode[s] = search.decrement[s] < STALLED_DECREMENT
    for i in range(size * w):
        search.moved[i] = search.trial[i] - u[i]
        search.turned[i] = subject.gradient[i] - search.gradient[i]
        u[i] = search.trial[i]
    return 0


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
    cdef Batches batches = Batches(density, first, last)
    cdef Subject subject = Subject(density, batches)
    cdef double* modes = subject.memory.take(subject.effect_room)
    cdef double* all_u = &u[0] if u.shape[0] else NULL
    cdef double* all_b = &b[0] if b.shape[0] else NULL
    cdef index s
    with nogil:
        while batches.advance():
            subject.select_batch(batches.members, batches.w)
            batches.gather(modes, all_u)
            subject.find_mode(modes, tolerance, most_steps)
            batches.scatter(all_u, modes)
            batches.scatter(all_b, subject.b)
            for s in range(batches.count):
                converged[batches.members[s]] = subject.has_mode[s]
                values[batches.members[s]] = subject.member_values[s]
