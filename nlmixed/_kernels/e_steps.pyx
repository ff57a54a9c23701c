"""The E steps of the stochastic EM methods: draws of each subject's spherical effects, and means over them.

A sample is (blocks, effects, m): each block holds m draws, or m chains, side by side.
Under skewness a subject's first effect stays above 0 (halves.pyx).
"""
from libc.math cimport INFINITY, M_LN2, exp, fabs, log, sqrt
from libc.stdint cimport uint64_t

from nlmixed._kernels.conditional cimport Density
from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill, index
from nlmixed._kernels.draws cimport Draws, Places, Terms
from nlmixed._kernels.evaluator cimport MOST_DRAWS
from nlmixed._kernels.halves cimport Cut, cut_at, moved_past
from nlmixed._kernels.mixtures cimport CONTAMINATED, SLASH, STUDENT, Mixture
from nlmixed._kernels.streams cimport Stream, exponential, gamma, gamma_below_one, normal, open_stream, uniform
from nlmixed._kernels.tree cimport ancestor, tree_multiply, tree_solve

cdef double JOINT_ACCEPTANCE = 0.3, SINGLE_ACCEPTANCE = 0.44  # the rates that the random walks adapt to
cdef double MODE_TOLERANCE = 1e-3  # in posterior sds: the mode only centres the proposals, so it need not be exact
cdef int MODE_STEPS = 50
cdef index BURN_IN = 5  # steps of MCEM's chains, which start near their target


cdef double draw_weight(const Mixture* mixture, double distance, Stream* stream) noexcept nogil:
    # From the weight's distribution given the squared distance of the n numbers that share it.
    if mixture.kind == STUDENT:
        return gamma(stream, (mixture.first + mixture.n) / 2) * 2 / (mixture.first + distance)
    if mixture.kind == SLASH:
        return gamma_below_one(stream, mixture.first + mixture.n / 2, distance / 2)
    if mixture.kind == CONTAMINATED:
        if uniform(stream) * (1 + exp(-mixture.offset - (1 - mixture.second) * distance / 2)) < 1:
            return mixture.second
    return 1


cdef class Sampler(Draws):
    cdef Stream stream
    cdef index m
    cdef double* u
    cdef double* proposal
    cdef double* offsets
    # By chain: the terms at u, the weights, and -2 log q(u) + 2 log q(proposal) for the proposal's density q.
    cdef double own_errors[MOST_DRAWS]
    cdef double own_effects[MOST_DRAWS]
    cdef double own_rests[MOST_DRAWS]
    cdef double error_weights[MOST_DRAWS]
    cdef double effect_weights[MOST_DRAWS]
    cdef double hastings[MOST_DRAWS]

    def __init__(self, Density density, Terms terms, index m):
        Draws.__init__(self, density, terms)
        self.m = m
        self.proposal = self.memory.take(self.layout.most_effects * m)
        self.offsets = self.memory.take(self.layout.most_effects * m)

    cdef void reflect(self, double* u) noexcept nogil:
        # Draws from the normal prior become draws from the skewed one.
        cdef index d
        for d in range(self.m if self.density.is_skewed else 0):
            u[d] = fabs(u[d])

    cdef int begin(self, double* u, const double* mode) except -1 nogil:
        # A chain that the parameters' last move left outside the curve's domain starts again from `mode`, or 0.
        cdef index d, e
        cdef bint is_lost = False
        self.u = u
        self.reflect(u)
        self.measure(u, self.m)
        for d in range(self.m):
            if self.values[d] == INFINITY:
                is_lost = True
                for e in range(self.tree.size):
                    u[e * self.m + d] = mode[e] if mode else 0
        if is_lost:
            self.reflect(u)
            self.measure(u, self.m)
        copy(self.own_errors, self.errors, self.m)
        copy(self.own_effects, self.effects, self.m)
        copy(self.own_rests, self.rests, self.m)
        return 0

    cdef void draw_weights(self) noexcept nogil:
        cdef index d
        for d in range(self.m):
            if not self.own_errors[d] + self.own_effects[d] < INFINITY:
                self.error_weights[d] = self.effect_weights[d] = 1
            elif self.tails.is_shared:
                self.error_weights[d] = draw_weight(&self.tails.errors, self.own_errors[d] + self.own_effects[d], &self.stream)
                self.effect_weights[d] = self.error_weights[d]
            else:
                self.error_weights[d] = draw_weight(&self.tails.errors, self.own_errors[d], &self.stream)
                self.effect_weights[d] = draw_weight(&self.tails.effects, self.own_effects[d], &self.stream)

    cdef double accept(self, bint is_from_prior) except -1 nogil:
        # The Metropolis-Hastings decision on `proposal`, given the weights. Returns the share that is accepted.
        cdef index d, e, accepted = 0
        cdef double rise
        self.measure(self.proposal, self.m)
        for d in range(self.m):
            if self.density.is_skewed and self.proposal[d] < 0:
                continue
            rise = self.error_weights[d] * (self.errors[d] - self.own_errors[d]) + self.rests[d] - self.own_rests[d]
            if not is_from_prior:
                rise += self.effect_weights[d] * (self.effects[d] - self.own_effects[d]) + self.hastings[d]
            if self.values[d] < INFINITY and rise < 2 * exponential(&self.stream):
                accepted += 1
                self.own_errors[d] = self.errors[d]
                self.own_effects[d] = self.effects[d]
                self.own_rests[d] = self.rests[d]
                for e in range(self.tree.size):
                    self.u[e * self.m + d] = self.proposal[e * self.m + d]
        return <double> accepted / self.m

    cdef double walk(self, index first, index last, double scale, bint is_from_prior) except -1 nogil:
        # Proposes normal steps in effects [first, last), or with `is_from_prior` new values.
        cdef index d, e
        cdef double spread
        copy(self.proposal, self.u, self.tree.size * self.m)
        for d in range(self.m):
            spread = scale / sqrt(self.effect_weights[d])
            self.hastings[d] = 0
            for e in range(first, last):
                self.proposal[e * self.m + d] = spread * normal(&self.stream) + (0 if is_from_prior else self.u[e * self.m + d])
        if is_from_prior:
            self.reflect(self.proposal)
        return self.accept(is_from_prior)

    cdef void square_distances(self, const double* u, const double* mode, double* out) noexcept nogil:
        # |L (u - mode)|^2 for each draw
        cdef index d, e
        for e in range(self.tree.size):
            for d in range(self.m):
                self.offsets[e * self.m + d] = u[e * self.m + d] - mode[e]
        tree_multiply(&self.tree, self.precision, self.offsets, self.m)
        fill(out, self.m, 0)
        for e in range(self.tree.size):
            for d in range(self.m):
                out[d] += self.offsets[e * self.m + d] * self.offsets[e * self.m + d]

    cdef Cut cut(self, const double* mode) noexcept nogil:
        return cut_at(mode[0] * self.precision[0]) if self.density.is_skewed else Cut(INFINITY, 0)

    cdef void draw_near(self, const double* mode, double* u, double* squares) noexcept nogil:
        # From N(mode, H^-1), cut off under skewness, with the draws' `square_distances`.
        cdef Cut cut = self.cut(mode)
        cdef index d, e
        fill(squares, self.m, 0)
        for e in range(self.tree.size):
            for d in range(self.m):
                u[e * self.m + d] = normal(&self.stream)
                if e == 0 and self.density.is_skewed:
                    u[d] = moved_past(cut, u[d], NULL)
                squares[d] += u[e * self.m + d] * u[e * self.m + d]
        tree_solve(&self.tree, self.precision, u, self.m)
        for e in range(self.tree.size):
            for d in range(self.m):
                u[e * self.m + d] += mode[e]

    cdef double jump(self, const double* mode) except -1 nogil:
        cdef double squares[MOST_DRAWS]
        self.square_distances(self.u, mode, self.hastings)
        self.draw_near(mode, self.proposal, squares)
        add_scaled(self.hastings, -1, squares, self.m)
        return self.accept(False)

    cdef int sweep(self, double* scales, double adaptation) except -1 nogil:
        # The three moves of Meza et al. (2012): from the prior, a walk in all effects, and one in each.
        # `scales` has a pair for each effect, and the first effect's second member is the joint walk's.
        cdef index size = self.tree.size, e
        self.walk(0, size, 1, True)
        scales[1] *= 1 + adaptation * (self.walk(0, size, scales[1], False) - JOINT_ACCEPTANCE)
        for e in range(size):
            scales[2 * e] *= 1 + adaptation * (self.walk(e, e + 1, scales[2 * e], False) - SINGLE_ACCEPTANCE)
        return 0


def advance(
    Density density,
    Terms terms,
    index sweeps,
    double adaptation,
    uint64_t[:, ::1] states,  # in and out (subjects, 4)
    double[:, ::1] scales,  # in and out (effects, 2)
    double[:, :, ::1] chains,  # in and out: a sample
    index first,  # subjects
    index last,
):
    """SAEM's simulation step: each sweep draws the weights exactly, and then moves the effects."""
    cdef Sampler sampler = Sampler(density, terms, chains.shape[2])
    cdef index i, block, sweep
    with nogil:
        for i in range(first, last):
            sampler.select(i)
            sampler.stream = open_stream(&states[i, 0])
            for block in range(chains.shape[0]):
                sampler.begin(&chains[block, sampler.tree.first_effect, 0], NULL)
                for sweep in range(sweeps):
                    sampler.draw_weights()
                    sampler.sweep(&scales[sampler.tree.first_effect, 0], adaptation)


def metropolis(
    Density density,
    Terms terms,
    uint64_t[:, ::1] states,
    double[::1] modes,  # in and out
    double[:, :, ::1] sample,  # out
    index first,
    index last,
):
    """MCEM's draws: m chains that start at draws from N(mode, H^-1), and propose from it (Wang 2015, 2.4).

    A draw from the prior goes with each step, since the posterior's tails may be heavier than that normal's.
    """
    cdef index m = sample.shape[2], i, block, start, size
    cdef Sampler sampler = Sampler(density, terms, m)
    cdef double* u = sampler.memory.take(density.layout.most_effects * m)
    with nogil:
        for i in range(first, last):
            sampler.select(i)
            start = sampler.tree.first_effect
            size = sampler.tree.size
            sampler.stream = open_stream(&states[i, 0])
            sampler.find_mode(&modes[start], MODE_TOLERANCE, MODE_STEPS)
            sampler.draw_near(&modes[start], u, sampler.hastings)
            sampler.begin(u, &modes[start])
            for block in range(-BURN_IN, sample.shape[0]):
                sampler.draw_weights()
                sampler.jump(&modes[start])
                sampler.walk(0, size, 1, True)
                if block >= 0:
                    copy(&sample[block, start, 0], u, size * m)


def envelope(
    Density density,
    Terms terms,
    double mixing,
    uint64_t[:, ::1] states,
    double[::1] modes,  # in and out
    double[:, :, ::1] sample,  # out
    double[:, :, ::1] log_weights,  # out (blocks, subjects, m), up to a constant for each subject
    index first,
    index last,
):
    """ISEM's draws, from mixing N(0, I) + (1 - mixing) N(mode, H^-1) (Wang 2015, equation 27)."""
    cdef index m = sample.shape[2], i, block, start, size, d, e
    cdef Sampler sampler = Sampler(density, terms, m)
    cdef double squares[MOST_DRAWS]
    cdef double log_root, of_prior, of_mode, log_envelope
    cdef double* u
    with nogil:
        for i in range(first, last):
            sampler.select(i)
            start = sampler.tree.first_effect
            size = sampler.tree.size
            sampler.stream = open_stream(&states[i, 0])
            sampler.find_mode(&modes[start], MODE_TOLERANCE, MODE_STEPS)
            log_root = -sampler.cut(&modes[start]).log_mass - (M_LN2 if density.is_skewed else 0)  # over the prior's
            for e in range(size):
                log_root += log(sampler.precision[e * sampler.q + sampler.tree.depth[e]])
            for block in range(sample.shape[0]):
                u = &sample[block, start, 0]
                sampler.draw_near(&modes[start], u, squares)
                for d in range(m):
                    if uniform(&sampler.stream) < mixing:
                        for e in range(size):
                            u[e * m + d] = normal(&sampler.stream)
                sampler.reflect(u)
                sampler.square_distances(u, &modes[start], squares)
                sampler.evaluate(u, m)
                for d in range(m):
                    of_prior = log(mixing) - sampler.effects[d] / 2
                    of_mode = log(1 - mixing) + log_root - squares[d] / 2
                    log_envelope = max(of_prior, of_mode) + log(1 + exp(-fabs(of_prior - of_mode)))
                    log_weights[block, i, d] = -sampler.values[d] / 2 - log_envelope


def expect(
    Density density,
    Terms terms,
    Places places,
    const double[:, :, ::1] sample,
    const double[:, :, ::1] weights,  # (blocks, subjects, m) with the sum 1 for each subject, or None for equal ones
    double[:, ::1] scores,  # in as 0 and out (subjects, x): the mean derivative of the complete-data deviance
    double[:, ::1] tail_weights,  # in as 0 and out (subjects, 2): the means of the errors' and of the effects'
    double[:, ::1] moments,  # in as 0 and out (effects, 1 + q): the means of w u, then of w u times its ancestors
    index first,
    index last,
):
    cdef index m = sample.shape[2], i, block, start, d, e, a
    cdef Draws draws = Draws(density, terms, places)
    cdef double share[MOST_DRAWS]
    cdef double weighted[MOST_DRAWS]
    cdef const double* u
    with nogil:
        for i in range(first, last):
            draws.select(i)
            start = draws.tree.first_effect
            draws.log_det(&scores[i, 0])
            for block in range(sample.shape[0]):
                u = &sample[block, start, 0]
                draws.evaluate(u, m)
                for d in range(m):
                    share[d] = 1.0 / (m * sample.shape[0]) if weights is None else weights[block, i, d]
                    if draws.values[d] == INFINITY:
                        share[d] = draws.radials[d].error_weight = draws.radials[d].effect_weight = 0
                    tail_weights[i, 0] += share[d] * draws.radials[d].error_weight
                    tail_weights[i, 1] += share[d] * draws.radials[d].effect_weight
                draws.differentiate(u, m, share, &scores[i, 0])
                for e in range(draws.tree.size):
                    for d in range(m):
                        weighted[d] = share[d] * draws.radials[d].effect_weight * u[e * m + d]
                        moments[start + e, 0] += weighted[d]
                    for a in range(draws.tree.depth[e] + 1):
                        moments[start + e, 1 + a] += dot(weighted, u + ancestor(&draws.tree, e, a) * m, m)
