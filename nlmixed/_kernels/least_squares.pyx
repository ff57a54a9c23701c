"""Levenberg-Marquardt on a program whose outputs are a residual and its derivatives in the effects."""
from libc.math cimport INFINITY, isfinite

from nlmixed._kernels.dense cimport add_scaled, cholesky, copy, dot, fill, index, solve_lower, solve_upper
from nlmixed._kernels.evaluator cimport BoundProgram, Evaluator
from nlmixed._kernels.layout cimport Layout, Scratch

# The damping is relative to each parameter's curvature, and changes by Nielsen's rule.
cdef double UNDAMPED = 1e-10  # with it the promised fall is that of a full Gauss-Newton step
cdef double STALLED_DAMPING = 1e10  # past it the steps are lost in rounding, and the search ends
cdef double LEAST_DAMPING = 1e-13, MOST_DAMPING = 1e30  # so that it neither vanishes nor overflows
cdef double DAMPING_AFTER_REFUSAL = 1e-7  # the least from which it grows, so that few refusals make it count
cdef double LEAST_EASING = 0.1  # the factor on it after a step that falls as promised
# A promised fall is relative to the sum of squares.
cdef double FULL_STEP_ALLOWANCE = 100  # times the tolerance, since a full step promises more than a damped one
cdef double NEAR_ENOUGH = 1e-8  # counts as converged where the search has stalled


cdef class Solver:
    cdef Evaluator evaluator
    cdef Scratch memory
    cdef index p, n, first_leaf, last_leaf, first_effect
    cdef double* outputs
    cdef double* gram
    cdef double* slope
    cdef double* factor
    cdef double* step
    cdef double* trial
    cdef double* scale

    def __init__(self, BoundProgram program, const double[::1] x):
        self.evaluator = Evaluator(program, x)
        self.memory = Scratch()
        self.p = program.layout.q
        self.outputs = self.memory.take(program.layout.most_entries * (self.p + 1))
        self.gram = self.memory.take(self.p * self.p)
        self.factor = self.memory.take(self.p * self.p)
        self.slope = self.memory.take(self.p)
        self.step = self.memory.take(self.p)
        self.trial = self.memory.take(self.p)
        self.scale = self.memory.take(self.p)

    cdef double squares(self, const double* values) except? -1 nogil:
        # The residual sum of squares, or infinity if it or a derivative is not finite.
        self.evaluator.run(self.first_leaf, self.last_leaf, values, self.first_effect, 1, self.outputs, 1, self.n)
        if not isfinite(dot(self.outputs, self.outputs, self.n * (self.p + 1))):
            return INFINITY
        return dot(self.outputs, self.outputs, self.n)

    cdef void linearise(self, const unsigned char* is_free) noexcept nogil:
        cdef index a, b, p = self.p, n = self.n
        for a in range(p):
            self.slope[a] = dot(self.outputs, self.outputs + (a + 1) * n, n) if is_free[a] else 0
            for b in range(a + 1):
                self.gram[a * p + b] = (
                    dot(self.outputs + (a + 1) * n, self.outputs + (b + 1) * n, n) if is_free[a] and is_free[b] else 0
                )
            # The largest curvature seen so far sets a parameter's unit, so that it cannot flee along a plateau.
            self.scale[a] = max(self.scale[a], self.gram[a * p + a])

    cdef double propose(self, double damping) noexcept nogil:
        # Fills `step`, and returns the fall in the sum of squares that the linear model promises.
        cdef index a, p = self.p
        cdef double promised
        copy(self.factor, self.gram, p * p)
        for a in range(p):
            self.factor[a * p + a] += damping * self.scale[a] if self.scale[a] > 0 else 1
        if not cholesky(self.factor, p):
            return -1
        copy(self.step, self.slope, p)
        solve_lower(self.factor, p, self.step, 1, 1)
        solve_upper(self.factor, p, self.step, 1, 1)
        promised = dot(self.step, self.slope, p)
        for a in range(p):
            promised += damping * self.scale[a] * self.step[a] * self.step[a]
        return promised

    cdef int minimise(
        self, double* values, const unsigned char* is_free, double damping, int most_steps, double tolerance, double* found
    ) except -1 nogil:
        # Returns whether the relative offset fell under the tolerance.
        cdef double current = self.squares(values), promised, reached, ratio, growth = 2
        cdef int steps = 0
        found[0] = current
        if current == INFINITY:
            return False
        fill(self.scale, self.p, 0)
        self.linearise(is_free)
        while True:
            promised = self.propose(damping)
            if 0 <= promised <= tolerance * current:
                if damping > UNDAMPED:
                    promised = self.propose(UNDAMPED)
                if promised <= FULL_STEP_ALLOWANCE * tolerance * current or damping > STALLED_DAMPING:
                    return promised <= max(FULL_STEP_ALLOWANCE * tolerance, NEAR_ENOUGH) * current
                promised = self.propose(damping)
            if steps == most_steps:
                return False
            steps += 1
            copy(self.trial, values, self.p)
            add_scaled(self.trial, -1, self.step, self.p)
            reached = self.squares(self.trial) if promised > 0 else INFINITY
            if reached < current:
                ratio = 2 * (current - reached) / promised - 1
                damping = max(damping * max(LEAST_EASING, 1 - ratio * ratio * ratio), LEAST_DAMPING)
                growth = 2
                found[0] = current = reached
                copy(values, self.trial, self.p)
                self.linearise(is_free)
            else:
                damping = min(max(damping, DAMPING_AFTER_REFUSAL) * growth, MOST_DAMPING)
                growth = 2 * growth


def minimise(
    BoundProgram program,
    const double[::1] x,
    const index[::1] subject,  # by task: whose rows to fit
    const unsigned char[::1] is_free,  # by parameter
    double damping,  # to begin with
    int most_steps,
    double tolerance,
    double[:, ::1] values,  # in and out (tasks, parameters)
    double[::1] squares,  # out, by task
    unsigned char[::1] converged,  # out, by task
    index first,  # tasks
    index last,
):
    cdef Solver solver = Solver(program, x)
    cdef Layout layout = program.layout
    cdef index task, i
    with nogil:
        for task in range(first, last):
            i = subject[task]
            solver.first_leaf = layout.leaf_start[i]
            solver.last_leaf = layout.leaf_start[i + 1]
            solver.first_effect = layout.effect_start[i]
            solver.n = layout.entry_start[solver.last_leaf] - layout.entry_start[solver.first_leaf]
            converged[task] = solver.minimise(&values[task, 0], &is_free[0], damping, most_steps, tolerance, &squares[task])
