"""Steps of a system of differential equations with its sensitivities, by three methods.

A linear system with constant coefficients is summed as its exponential series, to rounding. Any other takes Dormand
and Prince's explicit steps of order 5, or where those cost more, implicit steps of order 9 by collocation at Radau's
points. Only the states need Newton's method there: given them, the sensitivities of each order solve linear equations,
all with one matrix.
"""
from libc.math cimport INFINITY, ceil, exp, fabs, isfinite, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from nlmixed._kernels.dense cimport fill
from nlmixed._kernels.evaluator cimport compute_lanes

cdef extern from "stages.h" nogil:
    enum:
        N_POINTS, TILE, STEP_SIZE
    const int* run_sums "STAGE_LOOP(run_sums)"(const int* word, const int* end, double* registers, double* out)
    void combine "STAGE_LOOP(combine)"(
        double* out, const double* y, const double* h, const double* weights, const double* stages, index n_stages,
        index stride, index size,
    )
    void add_term "STAGE_LOOP(add_term)"(
        double* sum, double* term, const double* x, const double* input, const double* shift, double* weight,
        const double* h, double k, index size,
    )
    void largest_error "STAGE_LOOP(largest_error)"(
        double* errors, const double* gap, const double* y, const int* states, const double* weights,
        const double* atol, double rtol, index size,
    )
    void accept "STAGE_LOOP(accept)"(double* y, const double* trial, const double* is_accepted, double least, index size)
    void invert "STAGE_LOOP(invert)"(double* a, index n)
    void multiply_square "STAGE_LOOP(multiply_square)"(double* out, const double* a, const double* b, index n)
    void multiply_blocks "STAGE_LOOP(multiply_blocks)"(
        double* out, const double* matrix, const double* x, const int* slots, index n_blocks, index n
    )
    void factor_tiles "STAGE_LOOP(factor_tiles)"(
        double* tiles, const int* places, const double* pace, const double* slopes, const double* jacobians, index n
    )
    void solve_tiles "STAGE_LOOP(solve_tiles)"(
        double* z, const double* right, index stride, const double* tiles, const int* places, const int* slots,
        index n_blocks, index n,
    )

cdef enum:
    N_STAGES = 7
    N_OPERANDS = 3  # of an instruction that the evaluator runs
    SERIES_GRID = 8  # entries of N_TERMS for each unit of the root of the pace times a step
    LARGEST_ROOT = 10

# Dormand and Prince (1980). The last row gives the step itself, and GAP its difference from one of order 4.
cdef double[N_STAGES] NODES = [0, 1 / 5., 3 / 10., 4 / 5., 8 / 9., 1, 1]
cdef double[N_STAGES][N_STAGES] TABLEAU = [
    [0, 0, 0, 0, 0, 0, 0],
    [1 / 5., 0, 0, 0, 0, 0, 0],
    [3 / 40., 9 / 40., 0, 0, 0, 0, 0],
    [44 / 45., -56 / 15., 32 / 9., 0, 0, 0, 0],
    [19372 / 6561., -25360 / 2187., 64448 / 6561., -212 / 729., 0, 0, 0],
    [9017 / 3168., -355 / 33., 46732 / 5247., 49 / 176., -5103 / 18656., 0, 0],
    [35 / 384., 0, 500 / 1113., 125 / 192., -2187 / 6784., 11 / 84., 0],
]
cdef double[N_STAGES] GAP = [71 / 57600., 0, -71 / 16695., 71 / 1920., -17253 / 339200., 22 / 525., -1 / 40.]
cdef double[N_POINTS + 1] POINTS = [  # the start of a step, and then those of Radau's quadrature
    0, 0.05710419611451768, 0.2768430136381238, 0.5835904323689168, 0.8602401356562194, 1,
]
cdef double[BATCH] ONES
fill(ONES, BATCH, 1)

# The choice of a step.
cdef double FIRST_SHARE = 1 / 16.  # of the stretch, for the first step after a jump
cdef double SAFETY = 0.85  # of the step that the error's estimate allows, so that few are rejected
cdef double LEAST_FACTOR = 0.1
cdef double MOST_FACTOR = 10
cdef index MOST_REJECTED = 40  # in a row: the step has then shrunk past any time scale
# What has died away becomes 0.
cdef double LEAST_LINEAR = 1e-200  # since subnormal numbers are a hundred times slower
cdef double LEAST_STATE = 1e-60  # and since the derivatives of a state's power overflow long before that
cdef double LEAST_SENSITIVITY = 1e10  # times those, so that none is left to multiply such a derivative at 0
# The choice of a method.
cdef double IMPLICIT_REACH = 6  # an implicit step over an explicit one, where nothing is stiff
cdef double STABLE_STEP = 1.5  # an explicit one times the fastest rate: half of its limit, near which it is not accurate
cdef double WORTH_A_TRIAL = 2  # explicit steps taken, and left, in the cost of implicit ones
cdef index TRIAL_STEPS = 3  # in which the implicit method finds its own step
# The collocation.
cdef index MOST_ITERATIONS = 9  # of Newton's method
cdef index FRESH_ITERATIONS = 2  # the first ones, which each take the Jacobians anew
cdef double SOLVED = 0.3  # its last change, in units of the tolerance
cdef double UNSOLVED_ERROR = 300  # for a step in which it fails, which is then cut to a third
cdef double FILTER = 0.16  # about 1 over the real eigenvalue of SLOPES
# The series, in terms of the pace times the time.
cdef double SERIES_STEP = 6  # a state that decays by exp(-6) from terms of exp(6) keeps 11 digits
cdef double COMPARTMENT_STEP = LARGEST_ROOT**2  # their terms do not cancel
cdef double SERIES_STRETCH = 1000  # past it the implicit method is several times cheaper
cdef double LAST_TERM = 1e-17


cdef double basis_slope(index point, index at) noexcept:
    # At one of POINTS, of the polynomial that is 1 at that `point` and 0 at the others.
    cdef double slope = 0 if at == point else 1 / (POINTS[point] - POINTS[at])
    for other in range(N_POINTS + 1):
        if other != point and at == point:
            slope += 1 / (POINTS[point] - POINTS[other])
        elif other != point and other != at:
            slope *= (POINTS[at] - POINTS[other]) / (POINTS[point] - POINTS[other])
    return slope


cdef index count_terms(double x) noexcept:
    # The first k past x at which x^k / k! is negligible beside exp(x).
    cdef double term = exp(-x)
    cdef index k = 0
    while term > LAST_TERM or k < x:
        k += 1
        term *= x / k
    return k


# From the changes over a step of 1 at Radau's points, to the slopes at its start and at those points.
cdef double[N_POINTS + 1][N_POINTS] SLOPES
for _at in range(N_POINTS + 1):
    for _point in range(N_POINTS):
        SLOPES[_at][_point] = basis_slope(_point + 1, _at)
cdef index[LARGEST_ROOT * SERIES_GRID + 1] N_TERMS
for _at in range(LARGEST_ROOT * SERIES_GRID + 1):
    N_TERMS[_at] = count_terms(((_at + 1.0) / SERIES_GRID) ** 2)


cdef class Stepper:
    def __init__(self, routine):
        self.routine = routine
        self.slots = routine.slots
        self.orders = routine.orders
        self.tile_places = routine.tile_places
        self.states = routine.states
        self.weights = routine.weights
        self.n_blocks = self.slots.shape[0]
        self.n = self.slots.shape[1]
        self.size = self.states.shape[0]
        self.rtol = routine.tolerances.rtol
        self.max_steps = routine.tolerances.max_steps
        self.implicit_cost = routine.implicit_cost
        self.leniency = routine.leniency
        self.is_linear = routine.is_linear
        self.is_affine = routine.is_affine
        self.extra_terms = routine.extra_terms
        self.slopes = code_of(routine.slopes.words)
        self.homogeneous = code_of(routine.homogeneous.words)
        self.jacobian = code_of(routine.jacobian.words)
        self.memory = Scratch()
        self.registers = self.memory.take(routine.n_registers * BATCH)
        for register, value in routine.constants:
            fill(self.registers + <index> register * BATCH, BATCH, value)
        self.operands = self.memory.take((1 + N_OPERANDS) * PITCH)
        cdef index room = self.size * BATCH
        self.y = self.memory.take((4 + 2 * N_POINTS) * room)
        self.trial = self.y + room
        self.gap = self.trial + room
        self.zeros = self.gap + room
        self.stages = self.zeros + room
        self.jacobians = self.memory.take(N_POINTS * self.n * self.n * BATCH)
        self.tiles = self.memory.take(routine.n_tiles * TILE)

    cdef void use_lanes(self, index n_lanes) noexcept nogil:
        cdef index lane
        self.n_lanes = n_lanes
        fill(self.y, self.size * BATCH, 0)
        for lane in range(BATCH):
            self.methods[lane] = IDLE

    cdef void begin_stretch(self, index lane) noexcept nogil:
        cdef Track* track = self.tracks[lane]
        track.n_steps = 0
        track.span = track.stop - track.t
        track.is_exact = self.is_linear and track.pace * track.span <= SERIES_STRETCH
        if track.h == 0:
            track.h = FIRST_SHARE * track.span
            track.method = EXPLICIT
            track.patience = 1 if self.implicit_cost < IMPLICIT_REACH else <index> (WORTH_A_TRIAL * self.implicit_cost)
            track.n_since = track.n_rejected = 0
        choose_method(track, self.implicit_cost)
        self.methods[lane] = SERIES if track.is_exact else track.method

    cdef void step(self) noexcept nogil:
        # A step costs the same for one lane as for all. So the others wait while any still needs the last method.
        cdef double is_accepted[BATCH]
        cdef Method method = IDLE
        cdef index first = self.n * BATCH, lane  # of the sensitivities
        cdef double least
        for lane in range(self.n_lanes):
            if method == IDLE or self.methods[lane] == self.method != IDLE:
                method = self.methods[lane]
        self.method = method
        if method == IDLE:
            return
        choose_steps(self)
        if method == SERIES:
            series_step(self)
        elif method == EXPLICIT:
            explicit_step(self)
        else:
            implicit_step(self)
        for lane in range(BATCH):
            is_accepted[lane] = self.methods[lane] == method and conclude(self, lane)
        least = LEAST_LINEAR if self.is_linear else LEAST_STATE
        accept(self.y, self.trial, is_accepted, least, self.n)
        accept(self.y + first, self.trial + first, is_accepted, LEAST_SENSITIVITY * least, self.size - self.n)

    cdef void evaluate(self, Code code, double* out) noexcept nogil:
        cdef index lane
        load(self, self.y, self.size)
        for lane in range(self.n_lanes):
            self.registers[self.size * BATCH + lane] = self.tracks[lane].t
        run(self, code.words, code.n, out)

    cdef double distance(self, index lane, const double* other) noexcept nogil:
        cdef index i
        for i in range(self.size):
            self.gap[i * BATCH + lane] = self.y[i * BATCH + lane] - other[i]
        self.atol[lane] = self.tracks[lane].atol
        measure(self, self.gap, self.y, self.size)
        return self.errors[lane]


cdef inline void run(Stepper s, const int* word, index n_words, double* out) noexcept nogil:
    cdef const int* end = word + n_words
    cdef index k
    word = run_sums(word, end, s.registers, out)
    while word < end:
        for k in range(N_OPERANDS):
            memcpy(s.operands + (1 + k) * PITCH, s.registers + word[2 + k] * BATCH, BATCH * sizeof(double))
        compute_lanes(word + 2 + N_OPERANDS, 1, s.operands, s.n_lanes, NULL)
        memcpy(
            out + (-1 - word[1]) * BATCH if word[1] < 0 else s.registers + word[1] * BATCH, s.operands,
            BATCH * sizeof(double),
        )
        word = run_sums(word + 2 + N_OPERANDS + STEP_SIZE, end, s.registers, out)


cdef inline void measure(Stepper s, const double* gap, const double* y, index size) noexcept nogil:
    largest_error(s.errors, gap, y, &s.states[0], &s.weights[0], s.atol, s.rtol, size)


cdef inline void load(Stepper s, const double* y, index size) noexcept nogil:
    combine(s.registers, y, ONES, NULL, NULL, 0, 0, size)


cdef inline void set_time(Stepper s, double share) noexcept nogil:
    combine(s.registers + s.size * BATCH, s.t, s.h, &share, ONES, 1, 0, 1)


cdef void choose_steps(Stepper s) noexcept nogil:
    # Lanes that use another method get a step of 0.
    cdef Track* track
    cdef double left, longest
    cdef index lane
    for lane in range(BATCH):
        s.h[lane] = 0
        if s.methods[lane] != s.method:
            continue
        track = s.tracks[lane]
        left = track.stop - track.t
        s.t[lane] = track.t
        s.atol[lane] = track.atol
        if s.method != SERIES:
            s.h[lane] = min(track.h, left)
        else:
            longest = COMPARTMENT_STEP if track.has_compartments else SERIES_STEP
            s.h[lane] = left / ceil(left * track.pace / longest) if left * track.pace > longest else left


cdef void explicit_step(Stepper s) noexcept nogil:
    cdef index k
    for k in range(N_STAGES):
        combine(s.registers, s.y, s.h, TABLEAU[k], s.stages, k, s.size, s.size)
        set_time(s, NODES[k])
        run(s, s.slopes.words, s.slopes.n, s.stages + k * s.size * BATCH)
    combine(s.trial, s.registers, ONES, NULL, NULL, 0, 0, s.size)
    combine(s.gap, s.zeros, s.h, GAP, s.stages, N_STAGES, s.size, s.size)
    measure(s, s.gap, s.trial, s.size)


cdef void implicit_step(Stepper s) noexcept nogil:
    # The stages are the changes z at the points, and then the slopes f there. They must agree: SLOPES z / h = f.
    cdef index room = s.size * BATCH, order, lane
    cdef double* last = s.stages + (N_POINTS - 1) * room
    cdef double pace[BATCH]
    cdef double back[BATCH]
    cdef double nothing = 0
    cdef bint is_solved[BATCH]
    for lane in range(BATCH):
        pace[lane] = 1 / s.h[lane] if s.h[lane] else 1
        back[lane] = -pace[lane]
    solve_states(s, pace, back, is_solved)
    if s.orders.shape[0] > 1 and not s.is_affine:
        find_slopes(s, 0, True)
        factor_tiles(s.tiles, &s.tile_places[0, 0], pace, SLOPES[1], s.jacobians, s.n)
    for order in range(1, s.orders.shape[0]):
        load(s, s.y, s.orders[order, 1])
        find_slopes(s, order, False)
        solve_tiles(
            s.stages, s.stages + N_POINTS * room, s.size, s.tiles, &s.tile_places[0, 0],
            &s.slots[s.orders[order - 1, 0], 0], s.orders[order, 0] - s.orders[order - 1, 0], s.n,
        )
    # The error shows in how far the polynomial's slope at the start is from the equations'.
    load(s, s.y, s.size)
    set_time(s, 0)
    run(s, s.slopes.words, s.slopes.n, s.trial)
    combine(s.trial, s.trial, back, SLOPES[0], s.stages, N_POINTS, s.size, s.size)
    multiply_blocks(s.gap, error_filter(s), s.trial, &s.slots[0, 0], s.n_blocks, s.n)
    combine(s.trial, s.y, ONES, ONES, last, 1, 0, s.size)
    # A step must not end where the equations are undefined, as just below 0. There 0 times f is NaN.
    load(s, s.trial, s.n)
    set_time(s, 1)
    run(s, s.slopes.words, s.orders[0, 2], s.stages)
    combine(s.gap, s.gap, ONES, &nothing, s.stages, 1, 0, s.n)
    measure(s, s.gap, s.trial, s.size)
    for lane in range(BATCH):
        if not is_solved[lane] and not s.errors[lane] > UNSOLVED_ERROR:
            s.errors[lane] = UNSOLVED_ERROR


cdef void find_slopes(Stepper s, index order, bint with_jacobians) noexcept nogil:
    # At each point, up to this order. The states, and the sensitivities of lower orders, have their values there.
    cdef index room = s.size * BATCH, point
    for point in range(N_POINTS):
        combine(s.registers, s.y, ONES, ONES, s.stages + point * room, 1, 0, s.orders[max(order - 1, 0), 1])
        set_time(s, POINTS[point + 1])
        run(s, s.slopes.words, s.orders[order, 2], s.stages + (N_POINTS + point) * room)
        if with_jacobians:
            run(s, s.jacobian.words, s.jacobian.n, s.jacobians + point * s.n * s.n * BATCH)


cdef void solve_states(Stepper s, const double* pace, const double* back, bint* is_solved) noexcept nogil:
    # Newton's method from z = 0. A lane that is solved stands still, so that it does not depend on the others.
    cdef index room = s.size * BATCH, iteration, point, lane
    cdef double* changes = s.stages + N_POINTS * room
    cdef double is_running[BATCH]
    cdef double largest[BATCH]
    cdef bint any_is_running
    for point in range(N_POINTS):
        fill(s.stages + point * room, s.n * BATCH, 0)
    for lane in range(BATCH):
        is_running[lane] = s.h[lane] != 0
        is_solved[lane] = s.is_affine
    for iteration in range(MOST_ITERATIONS):
        find_slopes(s, 0, iteration < FRESH_ITERATIONS)
        if iteration < FRESH_ITERATIONS:
            factor_tiles(s.tiles, &s.tile_places[0, 0], pace, SLOPES[1], s.jacobians, s.n)
        for point in range(N_POINTS if iteration else 0):
            combine(changes + point * room, changes + point * room, back, SLOPES[point + 1], s.stages, N_POINTS, s.size, s.n)
        solve_tiles(changes, changes, s.size, s.tiles, &s.tile_places[0, 0], &s.slots[0, 0], 1, s.n)
        for point in range(N_POINTS):
            combine(s.stages + point * room, s.stages + point * room, is_running, ONES, changes + point * room, 1, 0, s.n)
        if s.is_affine:
            return
        fill(largest, BATCH, 0)
        for point in range(0, N_POINTS, 2):  # the first, the middle and the last
            combine(s.trial, s.y, ONES, ONES, s.stages + point * room, 1, 0, s.n)
            measure(s, changes + point * room, s.trial, s.n)
            for lane in range(BATCH):
                largest[lane] += s.errors[lane]
        any_is_running = False
        for lane in range(BATCH):
            if is_running[lane]:
                is_solved[lane] = largest[lane] <= SOLVED
                is_running[lane] = largest[lane] > SOLVED  # and NaN is neither
                any_is_running |= largest[lane] > SOLVED
        if not any_is_running:
            return


cdef const double* error_filter(Stepper s) noexcept nogil:
    # The matrix that takes the miss in the first slope to the step's error: g M (leniency + (1 - M)^4), where
    # M = (1 - g J)^-1 and g = FILTER h. The miss is of order 5, and so is the error in a stiff direction, in which M is
    # near 0. In the others the error is of order 9, and far less. What the last step left in a stiff direction looks
    # like an error of this one, however short. So after a rejection that term gets another M.
    # This overwrites the Jacobians, and sets the tracks' `stable_h`.
    cdef index n = s.n, area = n * n * BATCH, i, lane
    cdef double* damping = s.jacobians
    cdef double* first = damping + area
    cdef double* second = first + area
    cdef double* jacobian = s.jacobians + (N_POINTS - 1) * area
    cdef double is_retried[BATCH]
    cdef double fastest
    for lane in range(BATCH):
        is_retried[lane] = s.h[lane] != 0 and s.tracks[lane].n_rejected > 0
        if s.h[lane]:
            fastest = 0
            for i in range(n):
                fastest = max(fastest, fabs(jacobian[i * (n + 1) * BATCH + lane]))
            s.tracks[lane].stable_h = STABLE_STEP / fastest if fastest else INFINITY
    scale_and_shift(damping, jacobian, s.h, -FILTER, 1, n)
    invert(damping, n)
    scale_and_shift(first, damping, ONES, -1, 1, n)
    multiply_square(second, first, first, n)
    multiply_square(first, second, second, n)
    multiply_square(second, first, damping, n)
    accept(first, second, is_retried, 0, n * n)
    scale_and_shift(first, first, ONES, 1, s.leniency, n)
    scale_and_shift(damping, damping, s.h, FILTER, 0, n)
    multiply_square(second, damping, first, n)
    return second


cdef void scale_and_shift(
    double* out, const double* matrix, const double* by_lane, double factor, double shift, index n
) noexcept nogil:
    # out = by_lane factor matrix + shift I.
    cdef double diagonal[BATCH]
    cdef double zero[BATCH]
    cdef index i
    fill(diagonal, BATCH, shift)
    fill(zero, BATCH, 0)
    for i in range(n * n):
        combine(out + i * BATCH, &zero[0] if i % (n + 1) else &diagonal[0], by_lane, &factor, matrix + i * BATCH, 1, 0, 1)


cdef void series_step(Stepper s) noexcept nogil:
    # For f = A y + c, the series of exp(h (A + shift)) y and of what c adds, times exp(-h shift). For compartments the
    # shift is the pace, which leaves no negative entry. Each lane has its own number of terms.
    cdef double* inputs = s.stages + s.size * BATCH
    cdef index n_terms[BATCH]
    cdef double lengths[BATCH]  # h, or 0 once a lane has all its terms
    cdef double shifts[BATCH]
    cdef double weights[BATCH]
    cdef double decays[BATCH]
    cdef index most = 0, next_end = 0, lane, k
    for lane in range(BATCH):
        n_terms[lane] = 0
        shifts[lane] = 0
        weights[lane] = decays[lane] = 1
        if s.h[lane]:
            n_terms[lane] = s.extra_terms + N_TERMS[<index> (sqrt(s.h[lane] * s.tracks[lane].pace) * SERIES_GRID)]
        if s.h[lane] and s.tracks[lane].has_compartments:
            shifts[lane] = s.tracks[lane].pace
            decays[lane] = exp(-s.h[lane] * shifts[lane])
        most = max(most, n_terms[lane])
    load(s, s.zeros, s.size)
    run(s, s.slopes.words, s.slopes.n, inputs)
    load(s, s.y, s.size)
    combine(s.trial, s.y, ONES, NULL, NULL, 0, 0, s.size)
    for k in range(1, most + 1):
        if k > next_end:
            next_end = most
            for lane in range(BATCH):
                lengths[lane] = s.h[lane] if k <= n_terms[lane] else 0
                next_end = min(next_end, n_terms[lane] if k <= n_terms[lane] else most)
        run(s, s.homogeneous.words, s.homogeneous.n, s.stages)
        add_term(s.trial, s.registers, s.stages, inputs, shifts, weights, lengths, k, s.size)
    combine(s.trial, s.zeros, decays, ONES, s.trial, 1, 0, s.size)


cdef inline bint conclude(Stepper s, index lane) noexcept nogil:
    # Judges a lane's step and plans its next one. Returns whether the step is accepted.
    cdef Track* track = s.tracks[lane]
    cdef double h = s.h[lane]
    cdef bint is_accepted = track.is_exact or s.errors[lane] <= 1
    if track.is_exact and track.t + h == track.t:  # the rest of the stretch is only rounding, and would never end
        track.t = track.stop
    elif is_accepted:
        track.t = track.stop if h >= track.stop - track.t else min(track.t + h, track.stop)
    if not track.is_exact:
        adapt(track, h, s.errors[lane])
        track.n_steps += 1
        if track.n_rejected > MOST_REJECTED or track.n_rejected and track.t + track.h == track.t:
            track.failure = NOT_FINITE
        elif track.n_steps >= s.max_steps and track.t < track.stop:
            track.failure = TOO_MANY_STEPS
        elif is_accepted and track.t < track.stop:
            choose_method(track, s.implicit_cost)
        s.methods[lane] = track.method
    if track.failure or track.t == track.stop:
        s.methods[lane] = IDLE
    return is_accepted


cdef inline double rough_power(double x, double power) noexcept nogil:
    # Within 6%, and continuous in x: a number's bits are nearly its logarithm. The library's costs as much as a step.
    cdef int64_t bits, one = <int64_t> 1023 << 52
    memcpy(&bits, &x, sizeof(double))
    bits = one + <int64_t> (power * (bits - one))
    memcpy(&x, &bits, sizeof(double))
    return x


cdef inline void adapt(Track* track, double h, double error) noexcept nogil:
    cdef double power = -1. / 5 if track.method == EXPLICIT else -1. / (N_POINTS + 1)
    cdef double factor = SAFETY * rough_power(fabs(error), power) if isfinite(error) else 0
    factor = min(max(factor, LEAST_FACTOR), 1 if track.n_rejected else MOST_FACTOR)
    track.h = max(h * factor, track.h) if factor >= 1 else h * factor  # a step that the stop cut short tells less
    track.n_rejected = 0 if error <= 1 else track.n_rejected + 1
    track.n_since += 1


cdef inline void choose_method(Track* track, double implicit_cost) noexcept nogil:
    # The implicit one is tried from time to time, ever more seldom, and kept for as long as it is the cheaper.
    cdef double explicit_h
    if track.method == EXPLICIT:
        if track.n_since >= track.patience and track.stop - track.t > WORTH_A_TRIAL * implicit_cost * track.h:
            track.method = IMPLICIT
            track.h *= IMPLICIT_REACH
            track.n_since = 0
    elif track.n_since >= TRIAL_STEPS:
        explicit_h = min(track.h / IMPLICIT_REACH, track.stable_h)
        if implicit_cost * min(explicit_h, track.span) > min(track.h, track.span):
            track.method = EXPLICIT
            track.h = explicit_h
            track.patience *= 2
            track.n_since = 0
