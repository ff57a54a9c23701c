"""A Markov chain on the parameters and the random effects together.

    e --flow--> z --chart--> x

The chart is a program that gives x and the log prior from the coordinates z. The flow is learnt in
warm-up, so that e is nearly standard normal. A move proposes new values for some of e, and carries the effects along
as effect_moves.pyx describes. Every move is accepted or refused on the exact joint density.
"""
import numpy as np

from libc.math cimport INFINITY, M_PI, exp, fabs, floor, isfinite, log, log1p, pow, sqrt
from libc.string cimport memcmp
from numpy.random cimport bitgen_t
from numpy.random.c_distributions cimport (
    random_interval,
    random_standard_exponential,
    random_standard_normal,
    random_standard_t,
    random_standard_uniform,
)
from scipy.special.cython_special cimport gammaln

from nlmixed._kernels.conditional cimport Density
from nlmixed._kernels.dense cimport add_scaled, copy, dot, index
from nlmixed._kernels.effect_moves cimport Effects, state_of, student_step
from nlmixed._kernels.evaluator cimport BoundProgram, Evaluator
from nlmixed._kernels.halves cimport half_mean
from nlmixed._kernels.layout cimport Scratch
from nlmixed._kernels.whitening cimport Whitener

# The independent proposal. Its tails must be heavier than the posterior's, or a chain would stick once out there.
cdef double SPHERICAL_SHARE = 0.35  # of the proposals, which come from a spherical t
cdef double SPHERICAL_DF = 6
cdef double WIDE_SCALE = 2.5  # in the others each coordinate is normal, or is this times a t with 2 degrees of freedom
cdef double WIDE_COUNT = 0.7  # of such wide coordinates in a proposal, on average
cdef double MOST_WIDE_SHARE = 0.15  # of the coordinates, however few they are

# Local moves get a chain out of what the flow covers badly.
cdef double WALK_SHARE = 0.35  # of the independent proposals that one follows
cdef double WALK_ACCEPTANCE = 0.4  # that their length is tuned to: near the best for a walk in a few dimensions
cdef double WALK_LONGEST = 4  # times the tuned length
cdef double WALK_SPREAD = 3  # of the logarithm of the lengths, since the tails that the flow misses can be narrow
cdef double LEAST_GAIN = 0.02  # of the tuning, which must follow a flow that changes until the warm-up's last window

cdef double GUESS_REACH = 3  # posterior sds, beyond which a straight line is not trusted to follow the modes

cdef enum:
    N_TAIL_VALUES = 4


cdef inline double wide_share(index n) noexcept nogil:
    return min(MOST_WIDE_SHARE, WIDE_COUNT / n)


cdef void propose(bitgen_t* state, double* e, index n) noexcept nogil:
    # A spherical t covers tails in which all coordinates spread, and independent mixtures those of one or two.
    cdef index k
    if random_standard_uniform(state) < SPHERICAL_SHARE:
        student_step(state, e, n, SPHERICAL_DF, 1)
        return
    for k in range(n):
        if random_standard_uniform(state) < wide_share(n):
            e[k] = WIDE_SCALE * random_standard_t(state, 2)
        else:
            e[k] = random_standard_normal(state)


cdef double log_proposal(const double* e, index n) noexcept nogil:
    cdef double df = SPHERICAL_DF, share = wide_share(n), wide, narrow
    cdef double together = log(SPHERICAL_SHARE) + gammaln((df + n) / 2) - gammaln(df / 2) - n / 2.0 * log(df * M_PI)
    cdef double apart = log(1 - SPHERICAL_SHARE)
    cdef index k
    together -= (df + n) / 2 * log1p(dot(e, e, n) / df)
    for k in range(n):
        wide = pow(2 + (e[k] / WIDE_SCALE) * (e[k] / WIDE_SCALE), -1.5) / WIDE_SCALE
        narrow = exp(-e[k] * e[k] / 2) / sqrt(2 * M_PI)
        apart += log(share * wide + (1 - share) * narrow)
    return max(apart, together) + log1p(exp(-fabs(apart - together)))


cdef class ModeGuess:
    """The effects' modes as a linear function of y = inverse_axes (z - centre). Searches for them start from it."""

    cdef const double[::1] modes, centre
    cdef const double[:, ::1] inverse_axes, slopes  # (y, z) and (y, effect). With no rows the guess is constant

    def __init__(self, modes, centre, inverse_axes, slopes):
        self.modes = modes
        self.centre = centre
        self.inverse_axes = inverse_axes
        self.slopes = slopes

    cdef void fill(self, const double* z, double* u) noexcept nogil:
        cdef index n = self.modes.shape[0], k, j
        cdef double y
        copy(u, &self.modes[0], n)
        for k in range(self.slopes.shape[0]):
            y = 0
            for j in range(self.centre.shape[0]):
                y += self.inverse_axes[k, j] * (z[j] - self.centre[j])
            add_scaled(u, min(max(y, -GUESS_REACH), GUESS_REACH), &self.slopes[k, 0], n)


cdef class Point:
    """The joint density at one z. The chart's outputs are x, the factor of D, the tails' four values and the log prior."""

    cdef Effects effects
    cdef Density density
    cdef Evaluator chart
    cdef Whitener whitener
    cdef public ModeGuess guess
    cdef double[::1] outputs, reference
    cdef index size
    cdef double rest  # the log prior, and the whitener's part of the likelihood
    cdef double log_det

    def __init__(self, Density density, BoundProgram chart, ModeGuess guess, values, double tolerance, bint is_normal):
        """`density` becomes this point's own, and is changed in place. So it is given a whitener of its own."""
        outputs = np.zeros(chart.n_outputs)
        factor = np.asarray(density.factor)
        self.outputs = outputs
        self.size = density.x.shape[0]
        outputs[: self.size] = density.x
        self.whitener = Whitener(density.whitener.plan, False)
        self.move_whitener()
        self.density = density
        density.x = outputs[: self.size]
        density.factor = outputs[self.size : self.size + factor.size].reshape(factor.shape)
        density.whitener = self.whitener
        self.guess = guess
        self.reference = np.array(guess.modes)
        self.effects = Effects(density, values, self.reference, tolerance, is_normal)
        self.chart = Evaluator(chart, np.zeros(self.size))

    cdef bint is_whitener_stale(self) noexcept nogil:
        cdef index n = self.whitener.plan.n_parameters
        if self.whitener.is_identity:
            return False
        return memcmp(self.whitener.x, &self.outputs[0] + self.whitener.plan.first_parameter, n * sizeof(double)) != 0

    cdef int move_whitener(self) except -1 nogil:
        if self.whitener.move_to(&self.outputs[0]):
            self.log_det = self.whitener.log_det(0, self.whitener.layout.entry_start.shape[0] - 1, 0, NULL)
        return 0

    cdef double move_to(self, const double* z, Point source) except? -1 nogil:
        # The log density of (z, w), with w taken from `source`, or 0 if that is None.
        cdef double* x = &self.outputs[0]
        cdef const double* log_prior = x + self.outputs.shape[0] - 1
        cdef const double* tails = log_prior - N_TAIL_VALUES
        cdef double value
        self.chart.set_coefficients(z)
        self.chart.run(0, 1, NULL, 0, 1, x, 1, 1)
        if not isfinite(dot(x, x, self.outputs.shape[0])):
            return -INFINITY
        if self.is_whitener_stale():
            self.move_whitener()
        if not self.whitener.is_valid:
            return -INFINITY
        self.density.tails.errors.first = tails[0]
        self.density.tails.errors.second = tails[1]
        self.density.tails.effects.first = tails[2]
        self.density.tails.effects.second = tails[3]
        if self.density.is_skewed:
            self.density.centre = half_mean(&self.density.tails)
        self.rest = log_prior[0] - self.log_det / 2
        if self.reference.shape[0]:
            self.guess.fill(z, &self.reference[0])
        self.effects.refresh()
        value = self.rest + (self.effects.carry(None) if source is None else self.effects.carry(source.effects))
        return value if isfinite(value) else -INFINITY

    def laplace(self, const double[:, ::1] points):
        """The log posterior of each z by Laplace's approximation, up to a constant."""
        return np.array([self.move_to(&points[k, 0], None) for k in range(points.shape[0])])

    def x(self):
        return np.array(self.density.x)

    def spherical(self):
        return self.effects.spherical()


cdef class Flow:
    """See bayes/flow.py, whose arrays these are."""

    cdef const double[::1] centre
    cdef const double[:, ::1] axes, shape
    cdef const index[:, ::1] terms  # k, is_spread, first, second
    cdef const double[::1] coefficients
    cdef double reach

    def __init__(self, flow):
        self.centre = flow.centre
        self.axes = flow.axes
        self.shape = flow.shape
        self.reach = flow.reach
        table = np.array(flow.terms, float).reshape(-1, 5)
        self.terms = np.ascontiguousarray(table[:, :4], np.intp)
        self.coefficients = table[:, 4].copy()

    cdef double apply(self, const double* e, double* z, double* work) noexcept nogil:
        # Returns log |dz / de| up to a constant. `work` takes 3 numbers a coordinate, and one more.
        cdef index d = self.centre.shape[0], n_pieces = self.shape.shape[1] - 1, t = 0, k, piece
        cdef double* y = work
        cdef double* features = work + d
        cdef double log_jacobian = 0, place, rise
        cdef double sums[2]
        features[0] = 1
        for k in range(d):
            sums[0] = sums[1] = 0
            while t < self.terms.shape[0] and self.terms[t, 0] == k:
                sums[self.terms[t, 1]] += self.coefficients[t] * features[self.terms[t, 2]] * features[self.terms[t, 3]]
                t += 1
            place = (e[k] / self.reach + 1) / 2 * n_pieces
            piece = <index> min(max(floor(place), 0), n_pieces - 1)
            rise = self.shape[k, piece + 1] - self.shape[k, piece]
            y[k] = sums[0] + exp(sums[1]) * (self.shape[k, piece] + rise * (place - piece))
            log_jacobian += sums[1] + log(rise)
            features[1 + 2 * k] = y[k]
            features[2 + 2 * k] = min(max(e[k], -self.reach), self.reach)
            z[k] = self.centre[k] + dot(&self.axes[k, 0], y, k + 1)
        return log_jacobian


cdef class Chain:
    """Two points take turns as the current one and the proposed one."""

    cdef tuple points
    cdef void* current
    cdef void* proposed
    cdef Flow flow
    cdef object generator
    cdef bitgen_t* state
    cdef Scratch memory
    cdef index d, n_tuned
    cdef index[::1] order
    cdef double[::1] strides  # by subject
    cdef double* e
    cdef double* z
    cdef double* trial
    cdef double* trial_z
    cdef double* work
    cdef double log_density, log_jacobian, walk
    cdef public index n_proposed, n_accepted  # of the independent proposals

    def __init__(self, Point first, Point second, index d, generator):
        self.points = first, second  # which keeps them alive
        self.current = <void*> first
        self.proposed = <void*> second
        self.d = d
        self.generator = generator
        self.state = state_of(generator)
        self.walk = 1
        self.order = np.arange(d, dtype=np.intp)
        self.strides = np.ones(first.effects.n_subjects)
        self.memory = Scratch()
        self.e = self.memory.take(d)
        self.z = self.memory.take(d)
        self.trial = self.memory.take(d)
        self.trial_z = self.memory.take(d)
        self.work = self.memory.take(3 * d + 1)

    def position(self):
        return np.array(<double[:self.d]> self.z)

    def use(self, flow, const double[::1] e, bint is_start=False):
        """Takes a flow, and the place in it. Returns whether the density is above 0 there."""
        self.flow = Flow(flow)
        copy(self.e, &e[0], self.d)
        self.log_jacobian = self.flow.apply(self.e, self.z, self.work)
        if is_start:
            self.log_density = (<Point> self.current).move_to(self.z, None)
        return self.log_density > -INFINITY

    cdef int consider(self, double correction) except -1 nogil:
        # The Metropolis-Hastings decision on `trial`.
        cdef double log_jacobian = self.flow.apply(self.trial, self.trial_z, self.work)
        cdef double log_density = (<Point> self.proposed).move_to(self.trial_z, <Point> self.current)
        correction += log_density + log_jacobian - self.log_density - self.log_jacobian
        if not correction > -random_standard_exponential(self.state):
            return False
        self.current, self.proposed = self.proposed, self.current
        copy(self.e, self.trial, self.d)
        copy(self.z, self.trial_z, self.d)
        self.log_density = log_density
        self.log_jacobian = log_jacobian
        return True

    cdef int redraw(self, index first, index last) except -1 nogil:
        cdef index k
        cdef double correction
        for k in range(first, last):
            self.work[k] = self.e[self.order[k]]
        correction = log_proposal(self.work + first, last - first)
        propose(self.state, self.work + first, last - first)
        correction -= log_proposal(self.work + first, last - first)
        copy(self.trial, self.e, self.d)
        for k in range(first, last):
            self.trial[self.order[k]] = self.work[k]
        self.n_accepted += self.consider(correction)
        self.n_proposed += 1
        return 0

    cdef int wander(self, index first, index last, double gain) except -1 nogil:
        cdef index k
        cdef int is_accepted
        cdef double longest = WALK_LONGEST * self.walk / sqrt(last - first)
        cdef double length = longest * exp(-WALK_SPREAD * random_standard_uniform(self.state))
        copy(self.trial, self.e, self.d)
        for k in range(first, last):
            self.trial[self.order[k]] += length * random_standard_normal(self.state)
        is_accepted = self.consider(0)
        self.walk *= exp(gain * (is_accepted - WALK_ACCEPTANCE))
        return 0

    cdef int sweep(self, index n_blocks, bint is_tuning) except -1 nogil:
        # Moves each of some random blocks of e, and then the effects.
        cdef index k, other, first, last
        cdef double gain = 0
        if is_tuning:
            self.n_tuned += 1
            gain = LEAST_GAIN + 1 / sqrt(self.n_tuned + 3)
        for k in range(self.d - 1 if n_blocks > 1 else 0, 0, -1):
            other = random_interval(self.state, k)
            self.order[k], self.order[other] = self.order[other], self.order[k]
        for k in range(n_blocks):
            first = k * self.d // n_blocks
            last = (k + 1) * self.d // n_blocks
            self.redraw(first, last)
            if random_standard_uniform(self.state) < WALK_SHARE:
                self.wander(first, last, gain)
        (<Point> self.current).effects.update(self.state, &self.strides[0], gain)
        self.log_density = (<Point> self.current).rest + (<Point> self.current).effects.total()
        return 0

    def warm_up(self, index n_blocks, index n_sweeps, double[:, ::1] z):
        """Fills each row of z after `n_sweeps` sweeps, while tuning the steps."""
        cdef index row, _
        with nogil:
            for row in range(z.shape[0]):
                for _ in range(n_sweeps):
                    self.sweep(n_blocks, True)
                copy(&z[row, 0], self.z, self.d)

    def draw(self, index n_blocks, index n_sweeps, double[:, ::1] x, double[:, ::1] u, index every, index first, index last):
        """Fills those rows of x. The effects are kept at every `every`-th row."""
        cdef index row, _
        with nogil:
            for row in range(first, last):
                for _ in range(n_sweeps):
                    self.sweep(n_blocks, False)
                copy(&x[row, 0], &(<Point> self.current).outputs[0], x.shape[1])
                if u.shape[1] and row % every == 0:
                    copy(&u[row // every, 0], (<Point> self.current).effects.u, u.shape[1])
