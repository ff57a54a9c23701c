"""Newton's method in a trust region. It leaves saddle points and retreats from values that are not finite.

Lengths are in a chart's units, in which a step of 1 is moderate. The rules for the radius and the rank-one update are
those of Nocedal and Wright (2006), algorithms 4.1 and 6.2.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt
from scipy.linalg.cython_lapack cimport dsyev

from nlmixed._kernels.dense cimport add_scaled, copy, dot, rescale
from nlmixed._kernels.layout cimport Scratch

# Curvatures.
cdef double FLAT = 1e-7  # cannot be told from 0
cdef double NOISE = 1e-4, RELATIVE_NOISE = 1e-6  # a negative one within these is a difference's error, not a saddle
# The radius.
cdef double LEAST_RADIUS = 1e-9, MOST_RADIUS = 1e3  # a step under the first changes a deviance only by rounding
cdef double NOISY_RADIUS = 1e-5  # a deviance is quadratic within it, so near the minimum only noise refuses such a step
cdef double SHRINK_REFUSED = 0.25, SHRINK_POOR = 0.5, GROW = 2.5
cdef double OVERSHOOT = 1.02  # a step that is so near the radius counts as on it
cdef double WELL_INSIDE = 0.9
cdef int MOST_SHIFTS = 30  # Newton steps to find that step; three or four are usual
# The fall in the deviance, over that which the quadratic model promised.
cdef double ACCEPTABLE = 0.01, POOR = 0.25, GOOD = 0.7
cdef double ROUNDING = 1e-13, LEAST_DEVIANCE = 100  # a deviance's relative error; near 0 its terms are still this large
# A costly Hessian.
cdef double SLOW = 0.4  # a decrement that falls by less than this factor asks for a fresh one
cdef double UNMOVED = 1e-4  # after so short a step a fresh one still is
cdef index MOST_UNMOVED = 5  # such steps. One that was differenced across a jump would allow no longer ones, for ever
cdef double ALIGNED = 0.01  # the least cosine between a step and its miss at which the rank-one update is stable
cdef double NEAR_ENOUGH = 1e-5  # a decrement that counts as converged when rounding allows no further step
cdef double CHART_STEP = 1e-5  # of the central differences through a chart that is not linear


cpdef enum Verdict:
    GO_ON
    REFRESH  # the Hessian must be found afresh before anything is decided
    CONVERGED
    OUT_OF_STEPS
    STUCK
    NOT_FINITE


cdef as_array(const double* values, index size):
    result = np.empty(size)
    cdef double[::1] view = result
    if size:
        copy(&view[0], values, size)
    return result


cdef int from_array(double* out, values, index size) except -1:
    cdef const double[::1] view = np.ascontiguousarray(values, float).reshape(size)
    if size:
        copy(out, &view[0], size)
    return 0


cdef class Coordinates:
    """x = bend(origin + axes z). A subclass gives `bend`, and the `bent` places of x: all that it reads or changes."""

    def __init__(self, origin, axes, bent=()):
        self.origin_view = self.origin = np.array(origin, float)
        self.axes_view = self.axes = np.ascontiguousarray(axes, float)
        self.size = self.axes_view.shape[1]
        self.is_linear = not bent
        self.bent_axes = self.axes[bent].any(axis=0).nonzero()[0] if bent else ()

    cdef int locate(self, const double* z, double* x) except -1:
        cdef index n = self.origin_view.shape[0], i
        for i in range(n):
            x[i] = self.origin_view[i] + (dot(&self.axes_view[i, 0], z, self.size) if self.size else 0)
        return 0 if self.is_linear else from_array(x, self.bend(as_array(x, n)), n)

    cdef int pull(self, const double* z, const double* by_x, double* by_z) except -1:
        # From derivatives in x to those in z.
        cdef const double[:, ::1] slopes = self.axes_view if self.is_linear else self.jacobian(as_array(z, self.size))
        cdef index i
        for i in range(self.size):
            by_z[i] = 0
        for i in range(slopes.shape[0] if self.size else 0):
            add_scaled(by_z, by_x[i], &slopes[i, 0], self.size)
        return 0

    def point(self, z):
        cdef const double[::1] at = np.ascontiguousarray(z, float).reshape(self.size)
        x = np.empty(self.origin_view.shape[0])
        cdef double[::1] out = x
        self.locate(&at[0] if self.size else NULL, &out[0])
        return x

    def jacobian(self, z):
        if self.is_linear:
            return self.axes
        slopes = self.axes.copy()
        for k, step in zip(self.bent_axes, CHART_STEP * np.eye(self.size)[self.bent_axes]):
            slopes[:, k] = (self.point(z + step) - self.point(z - step)) / (2 * CHART_STEP)
        return slopes


cdef class Objective:
    cdef double try_point(self, const double* z) except? -1:
        raise NotImplementedError

    cdef int accept(self, const double* z, double* gradient) except -1:
        raise NotImplementedError

    cdef int curve(self, const double* z, double* hessian) except -1:
        raise NotImplementedError

    cdef int report(self) except -1:
        return 0

    def expansion(self, z):
        """The deviance at z, with its gradient and Hessian. Those are None where it is not finite."""
        cdef double[::1] at = np.append(z, 0.0)  # never empty
        cdef double deviance = self.try_point(&at[0])
        if not isfinite(deviance):
            return deviance, None, None
        cdef double[::1] out = np.empty(self.size * (self.size + 1) + 1)
        self.accept(&at[0], &out[0])
        self.curve(&at[0], &out[self.size])
        hessian = as_array(&out[self.size], self.size * self.size).reshape(self.size, self.size)
        return deviance, as_array(&out[0], self.size), hessian


cdef class PythonObjective(Objective):
    """For an object with `at(z)`, `gradient(z, point)` and `hessian(z, point)`, whose points have a `deviance`."""

    cdef object objective, record, known, trial
    cdef readonly object point

    def __init__(self, objective, index size, first_point, record):
        self.objective = objective
        self.record = record
        self.size = size
        self.has_cheap_hessian = objective.has_cheap_hessian
        self.known = first_point

    cdef double try_point(self, const double* z) except? -1:
        self.trial = self.objective.at(as_array(z, self.size)) if self.known is None else self.known
        self.known = None
        if self.point is None:
            self.point = self.trial
        return self.trial.deviance

    cdef int accept(self, const double* z, double* gradient) except -1:
        self.point = self.trial
        return from_array(gradient, self.objective.gradient(as_array(z, self.size), self.point), self.size)

    cdef int curve(self, const double* z, double* hessian) except -1:
        return from_array(hessian, self.objective.hessian(as_array(z, self.size), self.point), self.size * self.size)

    cdef int report(self) except -1:
        self.record(self.point)
        return 0


cdef class QuadraticModel:
    """A gradient and a Hessian, on the Hessian's eigenvectors."""

    cdef Scratch memory
    cdef int size
    cdef double* values  # in rising order
    cdef double* vectors  # by row
    cdef double* along  # the gradient
    cdef double* turned  # the step
    cdef double* work

    def __init__(self, int size):
        self.size = size
        self.memory = Scratch()
        self.values = self.memory.take(size * (size + 11) + 1)
        self.along = self.values + size
        self.turned = self.along + size
        self.vectors = self.turned + size
        self.work = self.vectors + size * size

    cdef bint diagonalise(self, const double* hessian, const double* gradient) noexcept:
        cdef int n = self.size, room = 8 * self.size, info = 0, i
        if not isfinite(dot(hessian, hessian, n * n) + dot(gradient, gradient, n)):
            return False
        copy(self.vectors, hessian, n * n)
        dsyev("V", "U", &n, self.vectors, &n, self.values, self.work, &room, &info)
        for i in range(n):
            self.along[i] = dot(self.vectors + i * n, gradient, n)
        return info == 0

    cdef double decrement(self) noexcept:
        # Twice the fall that is left, or infinity at a saddle.
        cdef double total = 0
        cdef int i
        if self.values[0] <= -fabs(NOISE + RELATIVE_NOISE * self.values[self.size - 1]):
            return INFINITY
        for i in range(self.size):
            total += self.along[i] * self.along[i] / max(fabs(self.values[i]), FLAT)
        return total

    cdef double shifted_step(self, double shift) noexcept:
        # Sets `turned` to -(H + shift I)^-1 g, and returns its length.
        cdef int i
        for i in range(self.size):
            self.turned[i] = -self.along[i] / (self.values[i] + shift)
        return sqrt(dot(self.turned, self.turned, self.size))

    cdef double best_step(self, double radius, double* step) noexcept:
        # The model's minimum within the radius. Returns the fall that it promises.
        cdef double shift = max(0.0, -self.values[0]) * (1 + 1e-12) + FLAT / 100
        cdef double length = self.shifted_step(shift), slope, promised = 0
        cdef int n = self.size, count, i
        for count in range(MOST_SHIFTS):  # Newton's method on 1 / length, which is nearly linear in the shift
            if length <= OVERSHOOT * radius:
                break
            slope = 0
            for i in range(n):
                slope += self.turned[i] * self.turned[i] / (self.values[i] + shift)
            shift += (length / radius - 1) * length * length / slope
            length = self.shifted_step(shift)
        if length > OVERSHOOT * radius:  # the shift is lost to rounding
            rescale(self.turned, n, radius / length)
        elif self.values[0] < -FLAT and length < WELL_INSIDE * radius:  # a saddle: go along the negative curvature
            self.turned[0] = copysign(sqrt(radius * radius - length * length + self.turned[0] ** 2), self.turned[0])
        for i in range(n):
            step[i] = 0
        for i in range(n):
            add_scaled(step, self.turned[i], self.vectors + i * n, n)
            promised -= self.turned[i] * (self.along[i] + self.values[i] * self.turned[i] / 2)
        return promised


def decrement(hessian, gradient):
    """Twice the fall that is left, or infinity at a saddle."""
    cdef const double[::1] slopes = np.append(gradient, hessian)
    cdef QuadraticModel model = QuadraticModel(len(gradient))
    if not model.size:
        return 0.0
    return model.decrement() if model.diagonalise(&slopes[model.size], &slopes[0]) else INFINITY


cdef class TrustRegion:
    """The state of the search from z = 0. `judge` is its stopping rule, and `step` tries one move.

    A costly Hessian, for which `guess` may stand at first, is carried along by rank-one updates while those predict
    well. `patience` is how many times they may fail to. With `confirm`, only a fresh one can declare convergence.
    """

    cdef Objective objective
    cdef QuadraticModel model
    cdef Scratch memory
    cdef index size, most_steps, patience
    cdef index n_slow  # steps that were slow or refused, since the Hessian was found
    cdef index n_taken  # since then
    cdef double tolerance
    cdef bint confirm
    cdef double* position
    cdef double* gradient
    cdef double* curvature
    cdef double* move
    cdef double* trial
    cdef double* miss
    cdef double left, left_before  # the decrement here, and before the last step
    cdef readonly double deviance, radius
    cdef readonly double fall  # in the deviance, as the quadratic models gave it, so free of rounding
    cdef readonly index n_steps
    cdef readonly bint is_fresh  # whether the Hessian was found at this point

    def __init__(
        self, Objective objective, index most_steps, double tolerance, guess=None, bint confirm=True, index patience=0
    ):
        cdef index n = objective.size, i
        self.objective = objective
        self.size = n
        self.most_steps = most_steps
        self.tolerance = tolerance
        self.confirm = confirm
        self.patience = patience
        self.model = QuadraticModel(n)
        self.memory = Scratch()
        self.position = self.memory.take(n * (n + 5))
        self.gradient = self.position + n
        self.move = self.gradient + n
        self.trial = self.move + n
        self.miss = self.trial + n
        self.curvature = self.miss + n
        self.radius = 1
        self.left_before = INFINITY
        for i in range(n):
            self.curvature[i * n + i] = 1
        self.deviance = objective.try_point(self.position)
        if not (n and isfinite(self.deviance)):
            return
        objective.accept(self.position, self.gradient)
        if guess is None or objective.has_cheap_hessian:
            self.refresh()
        else:
            from_array(self.curvature, guess, n * n)

    @property
    def z(self):
        return as_array(self.position, self.size)

    @property
    def hessian(self):
        return as_array(self.curvature, self.size * self.size).reshape(self.size, self.size)

    cpdef int refresh(self) except -1:
        self.objective.curve(self.position, self.curvature)
        self.is_fresh = True
        self.n_slow = self.n_taken = 0
        self.left_before = INFINITY
        return 0

    cpdef Verdict judge(self):
        cdef bint is_stuck = not self.radius >= LEAST_RADIUS, is_done
        if not isfinite(self.deviance):
            return NOT_FINITE
        if not self.size:
            return CONVERGED
        if not self.model.diagonalise(self.curvature, self.gradient):
            return NOT_FINITE
        self.left = self.model.decrement()
        is_done = self.left < self.tolerance
        is_stuck |= self.radius < NOISY_RADIUS and self.left < NEAR_ENOUGH
        self.n_slow += not self.is_fresh and self.left > SLOW * self.left_before
        if not self.is_fresh and (is_done and self.confirm or self.n_slow > self.patience or is_stuck):
            return REFRESH
        if is_done or is_stuck and self.left < NEAR_ENOUGH:
            return CONVERGED
        if is_stuck:
            return STUCK
        return OUT_OF_STEPS if self.n_steps == self.most_steps else GO_ON

    cpdef bint step(self) except -1:
        """After `judge`. Returns whether the move was taken."""
        cdef index n = self.size
        cdef double promised = self.model.best_step(self.radius, self.move)
        cdef double length = sqrt(dot(self.move, self.move, n))
        copy(self.trial, self.position, n)
        add_scaled(self.trial, 1, self.move, n)
        cdef double reached = self.objective.try_point(self.trial)
        cdef double rounding = ROUNDING * (LEAST_DEVIANCE + fabs(self.deviance))
        cdef double ratio = (self.deviance - reached + rounding) / (promised + rounding)
        if not ratio > ACCEPTABLE:
            self.radius = SHRINK_REFUSED * min(length, self.radius)
            self.left_before = 0  # asks for a fresh Hessian
            return False
        if ratio < POOR:
            self.radius = SHRINK_POOR * length
        elif ratio > GOOD:
            self.radius = min(max(self.radius, GROW * length), MOST_RADIUS)
        copy(self.position, self.trial, n)
        self.deviance = reached
        self.n_steps += 1
        self.n_taken += 1
        self.fall += promised
        self.left_before = self.left
        copy(self.miss, self.gradient, n)
        self.objective.accept(self.position, self.gradient)
        self.objective.report()
        if self.objective.has_cheap_hessian:
            self.refresh()
        elif not (self.is_fresh and length < UNMOVED and self.n_taken <= MOST_UNMOVED):
            self.update(length)
        return True

    cdef void update(self, double length) noexcept:
        # `miss` comes in as the earlier gradient, and becomes the change in the gradient that the Hessian missed.
        cdef index n = self.size, i
        self.is_fresh = False
        for i in range(n):
            self.miss[i] = self.gradient[i] - self.miss[i] - dot(self.curvature + i * n, self.move, n)
        cdef double along = dot(self.miss, self.move, n)
        if fabs(along) > ALIGNED * sqrt(dot(self.miss, self.miss, n)) * length:
            for i in range(n):
                add_scaled(self.curvature + i * n, self.miss[i] / along, self.miss, n)

    def run(self):
        cdef Verdict verdict
        while True:
            PyErr_CheckSignals()
            verdict = self.judge()
            if verdict == REFRESH:
                self.refresh()
            elif verdict == GO_ON:
                self.step()
            else:
                return Verdict(verdict)
