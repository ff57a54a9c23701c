"""Markov chain moves of the spherical effects u, subject by subject.

Linearising the curve gives p(u | y, x) a normal approximation with the mean m(x) and the precision L(x)' L(x). Both
depend on x alone, because the search for the mode always starts from one reference point. So w = L (u - m) is an
exact change of variables, in which the effects are nearly standard normal and nearly independent of x.
"""
import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, exp, log, sqrt
from numpy.random.c_distributions cimport (
    random_standard_exponential,
    random_standard_gamma,
    random_standard_normal,
    random_standard_uniform,
)

from nlmixed._kernels.dense cimport add_scaled, copy, dot, fill
from nlmixed._kernels.tree cimport tree_multiply, tree_solve, tree_solve_transposed

cdef double ACCEPTANCE = 0.35  # that a subject's stride is tuned to
cdef double WIDE_SHARE = 0.25, WIDE_DF = 3  # of the draws that ignore the data, and so can reach another mode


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


cdef class Effects:
    """All subjects' effects at one x. `is_normal` says that the normal approximation is exact."""

    def __init__(self, Density density, Terms values, reference, double tolerance, bint is_normal):
        self.subject = Draws(density, values)
        self.reference, self.tolerance, self.is_normal = reference, tolerance, is_normal
        self.most_steps = 0 if is_normal else 50
        self.n_subjects, self.n_effects = density.layout.leaf_start.shape[0] - 1, len(reference)
        self.memory = Scratch()
        self.u, self.mode = self.memory.take(self.n_effects), self.memory.take(self.n_effects)
        self.precision = self.memory.take(self.n_effects * density.layout.q)
        self.values = self.memory.take(self.n_subjects)
        self.trial = self.memory.take(density.layout.most_effects)

    cdef int refresh(self) except -1 nogil:
        # After the density's x, factor or tails have been changed in place.
        self.subject.tails = self.subject.density.tails
        self.subject.evaluator.set_coefficients(&self.subject.density.x[0])
        return self.subject.slopes.set_coefficients(&self.subject.density.x[0])

    cdef double value_at(self, const double* u) except? -1 nogil:
        self.subject.evaluate(u, 1)
        return self.subject.values[0]

    cdef int approximate(self) except -1 nogil:
        # Sets m and L for the selected subject.
        cdef index start = self.subject.tree.first_effect, size = self.subject.tree.size, q = self.subject.q, e
        cdef double* mode = self.mode + start
        cdef double* precision = self.precision + start * q
        copy(mode, &self.reference[start], size)
        self.subject.find_mode(mode, self.tolerance, self.most_steps)
        if self.subject.value == INFINITY:  # the curve has no value here, but may have one elsewhere
            fill(precision, size * q, 0)
            for e in range(size):
                precision[e * q + self.subject.tree.depth[e]] = 1
            return 0
        copy(precision, self.subject.precision, size * q)
        copy(self.trial, self.subject.gradient, size)  # one more scoring step costs no evaluation
        tree_solve_transposed(&self.subject.tree, precision, self.trial, 1)
        tree_solve(&self.subject.tree, precision, self.trial, 1)
        add_scaled(mode, -1, self.trial, size)
        return 0

    cdef void standardise(self, double* w) noexcept nogil:
        cdef index start = self.subject.tree.first_effect, e
        for e in range(self.subject.tree.size):
            w[e] = self.u[start + e] - self.mode[start + e]
        tree_multiply(&self.subject.tree, self.precision + start * self.subject.q, w, 1)

    cdef double carry(self, Effects source) except? -1 nogil:
        # Takes the effects that have the same w as `source`, or w = 0 if that is None. Returns `total`.
        cdef index i, start, size
        for i in range(self.n_subjects):
            self.subject.select(i)
            start, size = self.subject.tree.first_effect, self.subject.tree.size
            if size:
                self.approximate()
                fill(self.u + start, size, 0)
                if source is not None:
                    source.subject.select(i)
                    source.standardise(self.u + start)
                    tree_solve(&self.subject.tree, self.precision + start * self.subject.q, self.u + start, 1)
                add_scaled(self.u + start, 1, self.mode + start, size)
            self.values[i] = self.value_at(self.u + start)
        return self.total()

    cdef double total(self) noexcept nogil:
        # log p(y, w | x), less the whitener's determinant and constants.
        cdef double value = 0, product = 1
        cdef index i, q = self.subject.q
        for i in range(self.n_subjects):
            value += self.values[i] / 2
        for i in range(self.n_effects):
            product *= self.precision[i * q + self.subject.layout.depth[i]]
            if not 1e-100 < product < 1e100:
                value, product = value + log(product), 1
        return -value - log(product)

    cdef int consider(self, index i, double correction, bitgen_t* generator) except -1 nogil:
        # The Metropolis-Hastings decision on `trial`.
        cdef double value = self.value_at(self.trial)
        if not (self.values[i] - value) / 2 + correction > -random_standard_exponential(generator):
            return False
        self.values[i] = value
        copy(self.u + self.subject.tree.first_effect, self.trial, self.subject.tree.size)
        return True

    cdef int update(self, bitgen_t* generator, double* strides, double gain) except -1 nogil:
        # One sweep at fixed x. Where the approximation is exact it is a Gibbs step. A gain above 0 tunes the strides.
        cdef index i, start, size
        cdef double correction
        cdef int is_accepted
        for i in range(self.n_subjects if self.n_effects else 0):
            self.subject.select(i)
            start, size = self.subject.tree.first_effect, self.subject.tree.size
            self.standardise(self.trial)
            correction = student_step(generator, self.trial, size, INFINITY if self.is_normal else 2 + size, strides[i])
            tree_solve(&self.subject.tree, self.precision + start * self.subject.q, self.trial, 1)
            add_scaled(self.trial, 1, self.mode + start, size)
            is_accepted = self.consider(i, correction, generator)
            if gain:
                strides[i] = min(1.0, strides[i] * exp(gain * (is_accepted - ACCEPTANCE)))
            if not self.is_normal and random_standard_uniform(generator) < WIDE_SHARE:
                copy(self.trial, self.u + start, size)
                self.consider(i, student_step(generator, self.trial, size, WIDE_DF, 1), generator)
        return 0

    def follow(self, Effects source, generator, double[::1] strides, double gain, index n_sweeps):
        """Carries the effects over from `source`, which may be None, and returns them after some sweeps."""
        cdef bitgen_t* state = state_of(generator)
        cdef index _
        with nogil:
            self.carry(source)
            for _ in range(n_sweeps):
                self.update(state, &strides[0], gain)
        return self.spherical() if self.total() > -INFINITY else None

    def spherical(self):
        return np.array(<double[:self.n_effects]> self.u) if self.n_effects else np.empty(0)
