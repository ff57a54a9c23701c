"""Markov chain moves of the spherical effects u, subject by subject.

Linearising the curve gives p(u | y, x) a normal approximation with the mean m(x) and the precision L(x)' L(x). Both
depend on x alone, because the search for the mode starts from a point that does. So w = L (u - m) is an
exact change of variables, in which the effects are nearly standard normal and nearly independent of x.
Under skewness the first effect must stay above 0, so its entry of w is first moved past that cut (halves.pyx).

Subjects of one shape are worked on side by side. Random numbers are drawn beforehand, in the order of the subjects, so
the chain does not depend on how they were dealt into batches.
"""
import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, exp, fabs, isfinite, log, sqrt
from numpy.random.c_distributions cimport (
    random_standard_exponential,
    random_standard_gamma,
    random_standard_normal,
    random_standard_uniform,
)

from nlmixed._kernels.batch cimport BATCH, add_multiple, add_rows, clear_lane, copy_strided, dot_each
from nlmixed._kernels.conditional cimport Batches, Density
from nlmixed._kernels.dense cimport copy, dot, fill
from nlmixed._kernels.draws cimport Terms
from nlmixed._kernels.evaluator cimport Evaluator
from nlmixed._kernels.halves cimport Cut, cut_at, log_stretch, moved_back, moved_past
from nlmixed._kernels.mixtures cimport radial
from nlmixed._kernels.tree cimport Tree, diagonal, tree_multiply, tree_solve, tree_solve_transposed

cdef double ACCEPTANCE = 0.35  # that a subject's stride is tuned to: near the best for a walk in a few dimensions
cdef double WIDE_SHARE = 0.25  # of the sweeps that also try draws that ignore the data, and so can reach another mode
cdef double WIDE_DF = 3  # of those draws, whose tails must outlast those of the effects' own distribution
cdef double EXTREME = 1e100  # a running product that is past this, or its reciprocal, moves into a sum of logarithms
cdef index LEAST_BATCH = 6  # subjects: a batch costs about as much as so many taken one by one
cdef index MOST_KEPT_LANES = 50_000  # each point keeps its own copies of the columns, which must stay small
cdef int MOST_STEPS = 50  # of a search for a mode. One that stops short makes moves less efficient, but not wrong

cdef enum:
    # The columns of `Effects.batches`.
    FIRST_MEMBER  # the place in `Effects.members`
    WIDTH  # 1 or BATCH, with the last member repeated to make it up
    COUNT  # of distinct members
    FIRST_NUMBER  # the place in `Effects.modes`
    N_COLUMNS


cdef bitgen_t* state_of(generator) except NULL:
    return <bitgen_t*> PyCapsule_GetPointer(generator.bit_generator.capsule, "BitGenerator")


cdef double student_step(bitgen_t* generator, double* w, index n, double df, double stride) noexcept nogil:
    # Moves w by a step that is reversible under the spherical t density, and returns log t(before) - log t(after).
    # A stride of 1 is an independent draw. A smaller one is autoregressive, given the t's scale.
    cdef double before = dot(w, w, n), keep = sqrt(1 - stride * stride), scale
    cdef index k
    if df == INFINITY:
        scale = 1
    elif stride == 1:
        scale = df / 2 / random_standard_gamma(generator, df / 2)
    else:
        scale = (df + before) / 2 / random_standard_gamma(generator, (df + n) / 2)
    scale = stride * sqrt(scale)
    for k in range(n):
        w[k] = keep * w[k] + scale * random_standard_normal(generator)
    if df == INFINITY:
        return (dot(w, w, n) - before) / 2
    return (df + n) / 2 * log((df + dot(w, w, n)) / (df + before))


cdef class Members(Draws):
    """One draw for each member of a batch, where the errors may be correlated."""

    cdef void whiten_outputs(self) noexcept nogil:
        self.density.whitener.whiten_batch(self.members, self.tree.w, self.outputs, self.density.slots.n_correlated)

    cdef int weigh(self, const double* u) except -1 nogil:
        # Sets `values`, as `evaluate` does.
        cdef index w = self.tree.w, plane = self.n * w, s
        cdef index n_errors = self.n if self.density.slots.n_correlated else 0
        self.to_effects(u, self.draws_b, 1)
        self.evaluator.run(self.first_leaf, self.last_leaf, self.draws_b, self.tree.first_effect, w, self.planes, 1, plane)
        if n_errors and not self.density.whitener.is_identity:
            self.density.whitener.whiten_batch(self.members, w, self.planes, 1)
        dot_each(self.errors, self.planes, self.planes, n_errors, w)
        dot_each(self.effects, u, u, self.tree.size, w)
        fill(self.values, w, 0)
        add_rows(self.values, self.planes + plane, self.n, w)
        for s in range(w):
            if isfinite(self.values[s] + self.errors[s] + self.effects[s]):
                self.values[s] += radial(&self.tails, self.errors[s], self.effects[s]).value
            else:
                self.values[s] = INFINITY
        return 0


cdef index add_batch(Effects effects, const index* members, index w, index count, index first_number) except -1:
    # Returns where the next batch's modes begin.
    cdef const index* effect_start = &effects.batch.layout.effect_start[0]
    cdef index* row = &effects.batches[effects.n_batches, 0]
    cdef index first_member = 0, s
    if effects.n_batches:
        first_member = row[FIRST_MEMBER - N_COLUMNS] + row[WIDTH - N_COLUMNS]
    row[FIRST_MEMBER] = first_member
    row[WIDTH] = w
    row[COUNT] = count
    row[FIRST_NUMBER] = first_number
    for s in range(w):
        effects.members[first_member + s] = members[s]
    effects.n_batches += 1
    return first_number + w * (effect_start[members[0] + 1] - effect_start[members[0]])


cdef class Effects:
    """All subjects' effects at one x. `is_normal` says that the normal approximation is exact."""

    def __init__(self, Density density, Terms values, reference, double tolerance, bint is_normal):
        cdef index n_numbers = 0, s
        self.n_subjects = density.layout.leaf_start.shape[0] - 1
        self.n_effects = len(reference)
        self.reference = reference
        self.tolerance = tolerance
        self.is_normal = is_normal
        self.most_steps = 0 if is_normal else MOST_STEPS

        cdef Batches dealer = Batches(density, 0, self.n_subjects)
        self.batch = Members(density, values, None, dealer)
        self.batches = np.empty((self.n_subjects, N_COLUMNS), np.intp)
        self.members = np.empty(self.n_subjects + BATCH * dealer.n_bins, np.intp)  # a bin pads only its last batch
        while dealer.advance():
            if dealer.count >= LEAST_BATCH:
                n_numbers = add_batch(self, dealer.members, dealer.w, dealer.count, n_numbers)
                continue
            for s in range(dealer.count):
                n_numbers = add_batch(self, &dealer.members[s], 1, 1, n_numbers)

        self.prepare_evaluators()
        self.memory = Scratch()
        self.modes = self.memory.take(n_numbers)
        self.precisions = self.memory.take(n_numbers * density.layout.q)
        self.trial_u = self.memory.take(self.batch.effect_room)
        self.trial_w = self.memory.take(self.batch.effect_room)
        self.u = self.memory.take(self.n_effects)
        self.w = self.memory.take(self.n_effects)
        self.proposals = self.memory.take(self.n_effects)
        self.values = self.memory.take(self.n_subjects)
        self.allowances = self.memory.take(self.n_subjects)
        self.stretches = self.memory.take(self.n_subjects)

    cdef int prepare_evaluators(self) except -1:
        cdef index n_lanes = 0, batch
        cdef Evaluator evaluator
        for batch in range(self.n_batches):
            if self.batches[batch, WIDTH] > 1:
                n_lanes += BATCH * self.batch.layout.count_rows(self.members[self.batches[batch, FIRST_MEMBER]])
        for evaluator in (self.batch.slopes, self.batch.evaluator):
            evaluator.widen()
            if n_lanes <= MOST_KEPT_LANES:
                evaluator.keep_batches(self.n_batches, n_lanes)
        return 0

    cdef int refresh(self) except -1 nogil:
        # After the density's x, factor or tails have been changed in place.
        self.batch.tails = self.batch.density.tails
        self.batch.evaluator.set_coefficients(&self.batch.density.x[0])
        return self.batch.slopes.set_coefficients(&self.batch.density.x[0])

    cdef void select(self, index batch) noexcept nogil:
        cdef const index* row = &self.batches[batch, 0]
        self.batch.select_batch(&self.members[row[FIRST_MEMBER]], row[WIDTH])
        self.count = row[COUNT]
        self.mode = self.modes + row[FIRST_NUMBER]
        self.precision = self.precisions + row[FIRST_NUMBER] * self.batch.q

    cdef void gather(self, double* side_by_side, const double* by_effect) noexcept nogil:
        cdef index w = self.batch.tree.w, start, s
        for s in range(w):
            start = self.batch.layout.effect_start[self.batch.members[s]]
            copy_strided(side_by_side + s, w, by_effect + start, 1, self.batch.tree.size)

    cdef void keep(self, index member) noexcept nogil:
        # That member's trial, which has just been weighed, becomes its state.
        cdef index subject = self.batch.members[member]
        cdef index start = self.batch.layout.effect_start[subject]
        copy_strided(self.u + start, 1, self.trial_u + member, self.batch.tree.w, self.batch.tree.size)
        copy_strided(self.w + start, 1, self.trial_w + member, self.batch.tree.w, self.batch.tree.size)
        self.values[subject] = self.batch.values[member]
        self.stretches[subject] = self.trial_stretches[member]

    cdef int approximate(self) except -1 nogil:
        # Sets m and L for the selected batch.
        cdef const Tree* tree = &self.batch.tree
        cdef index w = tree.w, size = tree.size, e, s
        cdef double* step = self.trial_u
        self.gather(self.mode, &self.reference[0])
        self.batch.find_mode(self.mode, self.tolerance, self.most_steps)
        copy(self.precision, self.batch.precision, size * tree.q * w)
        copy(step, self.batch.gradient, size * w)  # one more scoring step costs no evaluation
        for s in range(w):
            if self.batch.member_values[s] == INFINITY:  # the curve has no value here, but may have one elsewhere
                clear_lane(step, s, size, w)
                clear_lane(self.precision, s, size * tree.q, w)
                for e in range(size):
                    self.precision[diagonal(tree, e) + s] = 1
        tree_solve_transposed(tree, self.precision, step, 1)
        tree_solve(tree, self.precision, step, 1)
        add_multiple(self.mode, -1, step, size, w)
        return 0

    cdef void find_u(self) noexcept nogil:
        # The trial's u = m + L^-1 w.
        cdef const Tree* tree = &self.batch.tree
        cdef Cut cut
        cdef index s
        copy(self.trial_u, self.trial_w, tree.size * tree.w)
        for s in range(tree.w if self.batch.density.is_skewed else 0):
            cut = cut_at(self.mode[s] * self.precision[s])
            self.trial_u[s] = moved_past(cut, self.trial_w[s], NULL)
            self.trial_stretches[s] = log_stretch(cut, self.trial_w[s], self.trial_u[s])
        tree_solve(tree, self.precision, self.trial_u, 1)
        add_multiple(self.trial_u, 1, self.mode, tree.size, tree.w)

    cdef void find_w(self) noexcept nogil:
        # The trial's w = L (u - m).
        cdef const Tree* tree = &self.batch.tree
        cdef Cut cut
        cdef double kept
        cdef index s
        copy(self.trial_w, self.trial_u, tree.size * tree.w)
        add_multiple(self.trial_w, -1, self.mode, tree.size, tree.w)
        tree_multiply(tree, self.precision, self.trial_w, 1)
        for s in range(tree.w if self.batch.density.is_skewed else 0):
            cut = cut_at(self.mode[s] * self.precision[s])
            kept = self.trial_w[s]
            self.trial_w[s] = moved_back(cut, kept)
            self.trial_stretches[s] = log_stretch(cut, self.trial_w[s], kept)
            if not isfinite(self.trial_stretches[s]):  # it is on the cut, to rounding
                self.trial_u[s] = INFINITY

    cdef double carry(self, Effects source) except? -1 nogil:
        # Takes the effects that have the same w as `source`, or w = 0 if that is None. Returns `total`.
        cdef const Tree* tree = &self.batch.tree
        cdef double product = 1
        cdef index batch, s, e
        self.log_det = 0
        for batch in range(self.n_batches):
            self.select(batch)
            if tree.size:
                self.approximate()
                if source is None:
                    fill(self.trial_w, tree.size * tree.w, 0)
                else:
                    self.gather(self.trial_w, source.w)
                self.find_u()
            self.batch.weigh(self.trial_u)
            for s in range(self.count):
                self.keep(s)
                for e in range(tree.size):
                    product *= self.precision[diagonal(tree, e) + s]
                    if not 1 / EXTREME < product < EXTREME:
                        self.log_det += log(product)
                        product = 1
        self.log_det += log(product)
        return self.total()

    cdef double total(self) noexcept nogil:
        # log p(y, w | x), less the whitener's determinant and constants.
        cdef double value = 0
        cdef index i
        for i in range(self.n_subjects):
            value += self.values[i] - 2 * self.stretches[i]
        return -value / 2 - self.log_det

    cdef int decide(self, bint is_in_u, double* strides, double gain) except -1 nogil:
        # The Metropolis-Hastings decisions on `proposals`, which are of u or of w. A gain above 0 tunes the strides.
        cdef index batch, s, subject
        cdef double rise
        cdef bint is_accepted
        for batch in range(self.n_batches):
            self.select(batch)
            if is_in_u:
                self.gather(self.trial_u, self.proposals)
                self.find_w()
            else:
                self.gather(self.trial_w, self.proposals)
                self.find_u()
            self.batch.weigh(self.trial_u)
            for s in range(self.count):
                subject = self.batch.members[s]
                rise = (self.batch.values[s] - self.values[subject]) / 2
                if not is_in_u:
                    rise -= self.trial_stretches[s] - self.stretches[subject]
                is_accepted = rise < self.allowances[subject]
                if is_accepted:
                    self.keep(s)
                if gain:
                    strides[subject] = min(1.0, strides[subject] * exp(gain * (is_accepted - ACCEPTANCE)))
        return 0

    cdef int update(self, bitgen_t* generator, double* strides, double gain) except -1 nogil:
        # One sweep at fixed x. Where the approximation is exact it is a Gibbs step.
        cdef const index* start = &self.batch.layout.effect_start[0]
        cdef index i, size
        cdef double df, correction
        if self.n_effects == 0:
            return 0
        copy(self.proposals, self.w, self.n_effects)
        for i in range(self.n_subjects):
            size = start[i + 1] - start[i]
            df = INFINITY if self.is_normal else 2 + size
            correction = student_step(generator, self.proposals + start[i], size, df, strides[i])
            self.allowances[i] = correction + random_standard_exponential(generator)
        self.decide(False, strides, gain)
        if self.is_normal or random_standard_uniform(generator) >= WIDE_SHARE:
            return 0
        copy(self.proposals, self.u, self.n_effects)
        for i in range(self.n_subjects):
            correction = student_step(generator, self.proposals + start[i], start[i + 1] - start[i], WIDE_DF, 1)
            if self.batch.density.is_skewed:
                self.proposals[start[i]] = fabs(self.proposals[start[i]])
            self.allowances[i] = correction + random_standard_exponential(generator)
        return self.decide(True, strides, 0)

    def follow(self, Effects source, generator, double[::1] strides, double gain, index n_sweeps):
        """Carries the effects over from `source`, which may be None, and returns them after some sweeps."""
        cdef bitgen_t* state = state_of(generator)
        cdef index _
        with nogil:
            if source is not self:  # or the effects and their approximation are in place
                self.carry(source)
            for _ in range(n_sweeps):
                self.update(state, &strides[0], gain)
        return self.spherical() if self.total() > -INFINITY else None

    def spherical(self):
        return np.array(<double[:self.n_effects]> self.u) if self.n_effects else np.empty(0)
