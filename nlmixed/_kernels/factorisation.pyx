"""The interface to a linear mixed model's factorisation, and its deviance as an objective in the variance parameters.

This is Newton-Raphson on the profiled deviance (Lindstrom and Bates 1988, section 3).
"""

import numpy as np

from libc.math cimport INFINITY, NAN, log

from nlmixed._kernels.dense cimport copy, fill
from nlmixed._kernels.layout cimport Scratch
from nlmixed._kernels.trust_region cimport Coordinates, Objective

cdef double STEP = 1e-6  # of a forward difference of analytic gradients, in a chart's units


cdef class Factorisation:
    def __cinit__(self):
        self.difference_step = STEP

    cdef double solve_at(self, const double* x, bint profile) except? -1:
        raise NotImplementedError

    cdef int differentiate(self, bint errors, bint will_curve, double* gradient) except -1:
        raise NotImplementedError

    cdef int curve_in_d(self, const double[:, ::1] axes, index n, double* hessian, index ld, double* slopes) except -1:
        raise NotImplementedError


cdef class VarianceObjective(Objective):
    """The first `n_in_d` axes of the chart move D, and the others the errors' parameters.

    Gradients are analytic. So is the Hessian in D where the factorisation has it; the rest is from differences of
    gradients. `record`, if given, is called with x after each step.
    """

    cdef Factorisation factorisation
    cdef Coordinates chart
    cdef Scratch memory
    cdef object record
    cdef bint profile, has_errors
    cdef index n_analytic
    cdef double log_multiplier  # at the current point, as is `gradient`
    cdef double* gradient
    cdef double* x
    cdef double* by_x
    cdef double* moved
    cdef readonly object scale_slopes  # of the log multiplier, at the last Hessian
    cdef double[::1] slopes

    def __init__(self, Factorisation factorisation, Coordinates chart, index n_in_d, bint profile, record=None):
        self.factorisation = factorisation
        self.chart = chart
        self.record = record
        self.size = chart.size
        self.profile = profile
        self.has_errors = chart.size > n_in_d
        self.n_analytic = n_in_d if factorisation.has_analytic_hessian and chart.is_linear else 0
        self.has_cheap_hessian = self.n_analytic == chart.size
        self.slopes = self.scale_slopes = np.zeros(chart.size)
        self.memory = Scratch()
        self.gradient = self.memory.take(2 * (chart.size + factorisation.size))
        self.moved = self.gradient + chart.size
        self.x = self.moved + chart.size
        self.by_x = self.x + factorisation.size

    cdef double try_point(self, const double* z) except? -1:
        self.chart.locate(z, self.x)
        return self.factorisation.solve_at(self.x, self.profile)

    cdef int accept(self, const double* z, double* gradient) except -1:
        self.factorisation.differentiate(self.has_errors, self.has_cheap_hessian, self.by_x)
        self.chart.pull(z, self.by_x, gradient)
        copy(self.gradient, gradient, self.size)
        self.log_multiplier = log(self.factorisation.multiplier)
        return 0

    cdef int report(self) except -1:
        if self.record is not None:
            self.record(np.array(<double[:self.factorisation.size]> self.x))
        return 0

    cdef int curve(self, const double* z, double* hessian) except -1:
        cdef index n = self.size, i, j
        cdef double step = self.factorisation.difference_step
        if self.n_analytic:
            self.try_point(z)  # costs nothing unless the workspace has moved on
            self.factorisation.curve_in_d(self.chart.axes_view, self.n_analytic, hessian, n, &self.slopes[0])
        for i in range(self.n_analytic, n):
            if not (self.difference(z, i, step, hessian + i * n) or self.difference(z, i, -step, hessian + i * n)):
                fill(hessian + i * n, n, NAN)
        for i in range(n):
            for j in range(i):
                if not j < self.n_analytic <= i:  # there only the differenced row has the entry
                    hessian[i * n + j] = (hessian[i * n + j] + hessian[j * n + i]) / 2
                hessian[j * n + i] = hessian[i * n + j]
        return 0

    cdef bint difference(self, const double* z, index axis, double step, double* row) except -1:
        # One row of the Hessian. False if the model has no deviance a step along that axis.
        cdef index j
        copy(self.moved, z, self.size)
        self.moved[axis] += step
        if self.try_point(self.moved) == INFINITY:
            return False
        self.factorisation.differentiate(self.has_errors, False, self.by_x)
        self.chart.pull(self.moved, self.by_x, row)
        for j in range(self.size):
            row[j] = (row[j] - self.gradient[j]) / step
        self.slopes[axis] = (log(self.factorisation.multiplier) - self.log_multiplier) / step
        return True
