"""The evaluator's node for differential equations: takes each solution through its rows and their events.

A course is a run of rows that begins with a fresh start. Those of a block advance side by side in the stepper's lanes,
and one that the block cuts off goes on in the next. A row's operands act from the row before it.

An event whose time moves with the parameters by d is taken at its nominal time: the solution is shifted by d under the
old equations, and back under the new ones. That gives the sensitivities their jumps, to any order. The crossing of a
bend, as of pmax(y - limit, 0), is such an event too. The step across it is made very short, and it is taken at the end
of that step.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan
from libc.stdlib cimport malloc

from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport copy, index
from nlmixed._kernels.evaluator cimport MOST_LANES, Node
from nlmixed._kernels.regimens cimport (
    BOLUS, ENDLESS_INFUSION, INFUSION, NO_DOSE, Event, Regimen, Route, drop_all, drop_finished, find_event, rewind,
)
from nlmixed._kernels.stepper cimport (
    BAD_DOSE, IDLE, NO_FAILURE, NO_STEADY_STATE, NOT_FINITE, PITCH, Code, Stepper, Track, code_of,
)

cdef enum:  # the first operands, in the order of RowColumns in formula/dynamics.py
    IS_FRESH, START, TIME, ROUTE, STATE, AMOUNT, INTERVAL, N_FURTHER, STEADY, PACE, HAS_COMPARTMENTS, N_FIELDS

cdef enum:
    FAILURE = -1  # in the place of a component, among the results
    FAILURE_TIME = -2
    ADDED = 2  # the value of SS that adds to the history
    N_COURSES = MOST_LANES + BATCH  # one that each lane of a row carries on, and one for each of the stepper's
    STEPS_BETWEEN_SIGNALS = 1024

# A steady state is reached by repeating one interval. Changes are in units of the tolerance.
cdef double SETTLED = 0.1  # what all later intervals may still change, if the change goes on shrinking as it did
cdef index MOST_CYCLES = 5000  # enough for a half-life of 150 intervals
cdef index MOST_DOUBLINGS = 80  # of the time for which an endless infusion has run
cdef index FEWEST_DOUBLINGS = 20  # so that a slow change is seen, whatever the unit of time
cdef double MOST_OVERLAP = 1e6  # intervals that one dose may span
# A step across a bend.
cdef double ACROSS = 10  # its longest, as a share of the stretch and in units of rtol
cdef double SHORT_OF = 0.99  # a longer one is done again, for this share of the way to the bend


cdef struct Course:
    Track track
    double* y  # between rounds
    double largest  # amount so far, which can lower the absolute tolerance
    Regimen* regimens
    index row, end_row, d  # it reads lane d of rows [row, end_row)
    bint is_open, is_dosed  # whether its row's operands are loaded, and its dose is listed
    # On the way to a steady state.
    bint is_settling
    index n_cycles
    double cycle_end, last_change
    double* before  # this cycle
    double* history  # to be added at the end, with the regimens that wait till then
    Regimen* waiting


cdef class Solver(Node):
    """`operands` and `results` name the evaluator's registers. A result is a row (component, register)."""

    cdef Stepper stepper
    cdef const int[::1] operands
    cdef const int[:, ::1] results, marks
    cdef index n_parameters, n_switches, n_bends
    cdef index initial_at, dose_at, switch_at  # among the operands, where the parameters follow the fields
    cdef index rate_at, delay_at, lead_at, side_at, bend_at, parameter_at  # among the stepper's registers
    cdef Code shift, gaps, crossings
    cdef double atol
    cdef Course courses[N_COURSES]
    cdef Course* carried[MOST_LANES]  # by lane of a row
    cdef Course* spare[N_COURSES]
    cdef Course* running[BATCH]  # by lane of the stepper
    cdef index n_spare, n_running
    cdef readonly index n_steps  # so far, each of a whole batch
    cdef double* jet
    cdef double* outputs  # of `shift` or `crossings`, in the stepper's lanes
    cdef double* y_before  # the last step, as are the gaps between the two sides of each bend's comparison
    cdef double* gaps_before
    cdef double* gaps_after
    # Of the block.
    cdef double* outer
    cdef index n_rows, m

    def __init__(self, routine, operands, results):
        cdef Stepper stepper = Stepper(routine)
        cdef double* room = stepper.memory.take(3 * N_COURSES * stepper.size)
        cdef index k
        self.stepper = stepper
        self.operands = operands
        self.results = results
        self.marks = routine.marks
        self.atol = routine.tolerances.atol
        self.n_parameters = routine.n_parameters
        self.n_switches = routine.n_switches
        self.n_bends = len(routine.bends)
        self.initial_at = N_FIELDS + self.n_parameters
        self.dose_at = self.initial_at + stepper.size
        self.switch_at = self.dose_at + 3 * stepper.n_blocks
        self.rate_at = stepper.size + 1
        self.delay_at = self.rate_at + stepper.size
        self.lead_at = self.delay_at + stepper.n_blocks
        self.side_at = self.lead_at + stepper.n_blocks
        self.bend_at = self.side_at + self.n_switches
        self.parameter_at = self.bend_at + self.n_bends
        self.shift = code_of(routine.shift.words)
        self.gaps = code_of(routine.gaps.words)
        self.crossings = code_of(routine.crossings.words)
        self.outputs = stepper.memory.take(max(stepper.size, self.n_bends * stepper.n_blocks) * BATCH)
        self.y_before = stepper.memory.take(stepper.size * BATCH)
        self.gaps_before = stepper.memory.take(self.n_bends * BATCH)
        self.gaps_after = stepper.memory.take(self.n_bends * BATCH)
        self.jet = stepper.memory.take(stepper.n_blocks)
        for k in range(N_COURSES):
            self.courses[k].y = room + 3 * k * stepper.size
            self.courses[k].before = self.courses[k].y + stepper.size
            self.courses[k].history = self.courses[k].before + stepper.size
        for k in range(MOST_LANES):
            self.carried[k] = &self.courses[k]
        for k in range(BATCH):
            self.spare[k] = &self.courses[MOST_LANES + k]
        self.n_spare = BATCH

    def __dealloc__(self):
        cdef index k
        for k in range(N_COURSES):
            drop_all(&self.courses[k].regimens)
            drop_all(&self.courses[k].waiting)

    cdef int run(self, double* registers, index n_rows, index m) except -1 nogil:
        cdef const double* is_fresh = registers + self.operands[IS_FRESH] * <index> PITCH
        cdef Course* course
        cdef index d, row
        self.outer = registers
        self.n_rows = n_rows
        self.m = m
        self.n_running = 0
        for d in range(m):
            row = 0
            while row < n_rows:
                if row:
                    self.n_spare -= 1
                course = self.spare[self.n_spare] if row else self.carried[d]
                course.d = d
                course.row = row
                row += 1
                while row < n_rows and not is_fresh[row * m + d]:
                    row += 1
                course.end_row = row
                self.running[self.n_running] = course
                self.n_running += 1
                if self.n_running == BATCH:
                    run_round(self)
        return run_round(self)


cdef int run_round(Solver solver) except -1 nogil:
    # Takes the running courses to the ends of their rows.
    cdef index size = solver.stepper.size, lane, i
    cdef bint is_busy = True
    cdef Course* course
    solver.stepper.use_lanes(solver.n_running)
    for lane in range(solver.n_running):
        course = solver.running[lane]
        course.is_open = False
        solver.stepper.tracks[lane] = &course.track
        for i in range(size):
            component(solver, i, lane)[0] = course.y[i]
        set_rates(solver, lane)
    while is_busy:
        is_busy = False
        for lane in range(solver.n_running):
            if solver.stepper.methods[lane] == IDLE:
                proceed(solver, lane)
            is_busy |= solver.stepper.methods[lane] != IDLE
        if solver.n_bends:
            step_across_bends(solver)
        else:
            solver.stepper.step()
        solver.n_steps += 1
        if solver.n_steps % STEPS_BETWEEN_SIGNALS == 0:
            with gil:
                PyErr_CheckSignals()
    for lane in range(solver.n_running):
        course = solver.running[lane]
        if course.end_row == solver.n_rows:
            save(solver, lane, course.y)
            solver.carried[course.d] = course
        else:
            solver.spare[solver.n_spare] = course
            solver.n_spare += 1
    solver.n_running = 0
    return 0


cdef inline double operand(Solver solver, const Course* course, index k) noexcept nogil:
    return solver.outer[solver.operands[k] * <index> PITCH + course.row * solver.m + course.d]


cdef inline double* pinned(Solver solver, index register, index lane) noexcept nogil:
    return solver.stepper.registers + register * BATCH + lane


cdef inline double* component(Solver solver, index i, index lane) noexcept nogil:
    return solver.stepper.y + i * BATCH + lane


cdef void save(Solver solver, index lane, double* out) noexcept nogil:
    cdef index i
    for i in range(solver.stepper.size):
        out[i] = component(solver, i, lane)[0]


cdef int proceed(Solver solver, index lane) except -1 nogil:
    # Goes on until the lane needs the stepper, or has no rows left.
    cdef Course* course = solver.running[lane]
    while course.row < course.end_row:
        if not course.is_open:
            open_row(solver, lane)
        if course.track.failure:
            close_row(solver, lane)
        elif not reach(solver, lane, course.cycle_end if course.is_settling else operand(solver, course, TIME)):
            return 0
        elif course.is_settling:
            end_cycle(solver, lane)
        elif not course.is_dosed:
            add_dose(solver, lane)
        else:
            close_row(solver, lane)
    return 0


cdef void open_row(Solver solver, index lane) noexcept nogil:
    cdef Course* course = solver.running[lane]
    cdef double t
    cdef index k
    course.is_open = True
    course.is_dosed = <int> operand(solver, course, ROUTE) == NO_DOSE
    course.track.pace = operand(solver, course, PACE)
    course.track.has_compartments = operand(solver, course, HAS_COMPARTMENTS) != 0
    for k in range(solver.n_parameters):
        pinned(solver, solver.parameter_at + k, lane)[0] = operand(solver, course, N_FIELDS + k)
    if operand(solver, course, IS_FRESH):
        start_afresh(solver, lane)
    for k in range(solver.n_switches):
        t = operand(solver, course, solver.switch_at + k * solver.stepper.n_blocks)
        pinned(solver, solver.side_at + k, lane)[0] = t <= course.track.t
        if isnan(t):
            course.track.failure = NOT_FINITE


cdef void start_afresh(Solver solver, index lane) noexcept nogil:
    cdef Course* course = solver.running[lane]
    cdef index i
    drop_all(&course.regimens)
    drop_all(&course.waiting)
    set_rates(solver, lane)
    course.is_settling = False
    course.track.t = operand(solver, course, START)
    course.track.h = 0
    course.track.failure = NO_FAILURE
    course.largest = 0
    for i in range(solver.stepper.size):
        component(solver, i, lane)[0] = operand(solver, course, solver.initial_at + i)
    for i in range(solver.stepper.n):
        note_amount(solver, course, component(solver, i, lane)[0])
        if not isfinite(component(solver, i, lane)[0]):
            course.track.failure = NOT_FINITE


cdef inline void note_amount(Solver solver, Course* course, double amount) noexcept nogil:
    # Amounts that are all far below 1, as in moles, lower the absolute tolerance with them.
    course.largest = max(course.largest, fabs(amount))
    course.track.atol = solver.atol * (min(course.largest, 1) if course.largest > 0 else 1)


cdef void close_row(Solver solver, index lane) noexcept nogil:
    cdef Course* course = solver.running[lane]
    cdef index k, i
    cdef double value
    for k in range(solver.results.shape[0]):
        i = solver.results[k, 0]
        if i == FAILURE:
            value = <int> course.track.failure
        elif i == FAILURE_TIME:
            value = course.track.t
        else:
            value = NAN if course.track.failure else component(solver, i, lane)[0]
        solver.outer[solver.results[k, 1] * <index> PITCH + course.row * solver.m + course.d] = value
    course.row += 1
    course.is_open = False


cdef bint reach(Solver solver, index lane, double target) noexcept nogil:
    # Takes the events that are due. Returns whether the lane is at `target`, and otherwise starts a stretch.
    cdef Course* course = solver.running[lane]
    cdef Event event
    cdef double t
    cdef index k
    while True:
        event = Event(INFINITY, NULL, False, 0)
        find_event(&event, course.regimens, INFINITY if course.is_settling else target)
        for k in range(solver.n_switches):
            t = operand(solver, course, solver.switch_at + k * solver.stepper.n_blocks)
            if not pinned(solver, solver.side_at + k, lane)[0] and t <= target and t < event.t:
                event = Event(t, NULL, False, k)
        course.track.stop = min(event.t, target)
        if course.track.stop > course.track.t:
            solver.stepper.begin_stretch(lane)
            return False
        if event.t == INFINITY:
            return True
        take_event(solver, lane, &event)


cdef void take_event(Solver solver, index lane, const Event* event) noexcept nogil:
    cdef Course* course = solver.running[lane]
    cdef Regimen* regimen = event.regimen
    cdef const double* time = solver.jet
    cdef bint moves
    if regimen:
        time = regimen.end if event.is_end else regimen.lag
    else:
        read_jet(solver, course, solver.switch_at + event.switch * solver.stepper.n_blocks, solver.jet)
    moves = is_moving(solver, time)
    if moves:
        take_sides(solver, lane)
        shift(solver, lane, time)
    if not regimen:
        pinned(solver, solver.side_at + event.switch, lane)[0] = 1
    elif event.is_end:
        regimen.next_end += 1
    else:
        regimen.next_start += 1
        give(solver, lane, regimen)
    if regimen and regimen.route == INFUSION:
        set_rates(solver, lane)
    if moves:
        take_sides(solver, lane)
        shift_back(solver, lane)
    course.track.h = 0
    if not course.is_settling:
        drop_finished(&course.regimens)


cdef inline bint is_moving(Solver solver, const double* time) noexcept nogil:
    cdef index block
    for block in range(1, solver.stepper.n_blocks):
        if time[block] != 0:
            return True
    return False


cdef void shift(Solver solver, index lane, const double* delay) noexcept nogil:
    # Moves a lane along its solution by a jet whose value counts as 0, which changes only its sensitivities.
    # Its lead is the sum of these.
    cdef index block, i
    for block in range(1, solver.stepper.n_blocks):
        pinned(solver, solver.delay_at + block, lane)[0] = delay[block]
    solver.stepper.evaluate(solver.shift, solver.outputs)
    for i in range(solver.stepper.size):
        component(solver, i, lane)[0] += solver.outputs[i * BATCH + lane]
    for block in range(1, solver.stepper.n_blocks):
        pinned(solver, solver.lead_at + block, lane)[0] += delay[block]


cdef void shift_back(Solver solver, index lane) noexcept nogil:
    cdef index block
    for block in range(solver.stepper.n_blocks):
        solver.jet[block] = -pinned(solver, solver.lead_at + block, lane)[0]
    shift(solver, lane, solver.jet)
    for block in range(solver.stepper.n_blocks):  # even if it was not finite
        pinned(solver, solver.lead_at + block, lane)[0] = 0


cdef void take_sides(Solver solver, index lane) noexcept nogil:
    # A shift keeps to the sides of the bends that it is given.
    cdef index k
    if solver.n_bends:
        solver.stepper.evaluate(solver.gaps, solver.gaps_after)
    for k in range(solver.n_bends):
        pinned(solver, solver.bend_at + k, lane)[0] = solver.gaps_after[k * BATCH + lane] < 0


cdef void step_across_bends(Solver solver) noexcept nogil:
    cdef double starts[BATCH]
    cdef double before, after
    cdef index lane, k
    for lane in range(solver.n_running):
        starts[lane] = solver.running[lane].track.t
    copy(solver.y_before, solver.stepper.y, solver.stepper.size * BATCH)
    solver.stepper.evaluate(solver.gaps, solver.gaps_before)
    solver.stepper.step()
    solver.stepper.evaluate(solver.gaps, solver.gaps_after)
    for lane in range(solver.n_running):
        if takes_back(solver, lane, starts[lane]) or not solver.crossings.n:
            continue
        for k in range(solver.n_bends):
            before = solver.gaps_before[k * BATCH + lane]
            after = solver.gaps_after[k * BATCH + lane]
            pinned(solver, solver.bend_at + k, lane)[0] = (before if before else after) < 0
        for k in range(solver.n_bends):
            if solver.gaps_before[k * BATCH + lane] * solver.gaps_after[k * BATCH + lane] < 0:
                cross(solver, lane, k)


cdef bint takes_back(Solver solver, index lane, double start) noexcept nogil:
    # The estimates of the error cannot be trusted across a bend. Gaps within the tolerance are only noise.
    cdef Track* track = &solver.running[lane].track
    cdef double longest = ACROSS * solver.stepper.rtol * track.span, share = INFINITY, before, after
    cdef index k
    for k in range(solver.n_bends):
        before = solver.gaps_before[k * BATCH + lane]
        after = solver.gaps_after[k * BATCH + lane]
        if before * after < 0 and fabs(before - after) > track.atol:
            share = min(share, before / (before - after))
    if share == INFINITY or track.t - start <= longest or track.failure:
        return False
    track.h = max(SHORT_OF * share * (track.t - start), longest / 2)
    track.t = start
    solver.stepper.methods[lane] = track.method
    for k in range(solver.stepper.size):
        component(solver, k, lane)[0] = solver.y_before[k * BATCH + lane]
    return True


cdef void cross(Solver solver, index lane, index bend) noexcept nogil:
    # Each of Newton's steps towards the bend mends one more order of its time's derivatives. The last order is not
    # needed, since the slopes are the same on both sides.
    cdef index n_blocks = solver.stepper.n_blocks, block
    cdef double* side = pinned(solver, solver.bend_at + bend, lane)
    for _ in range(solver.stepper.orders.shape[0] - 2):
        solver.stepper.evaluate(solver.crossings, solver.outputs)
        for block in range(n_blocks):
            solver.jet[block] = solver.outputs[(bend * n_blocks + block) * BATCH + lane]
            if not isfinite(solver.jet[block]):  # the solution only touches it
                solver.jet[block] = 0
        shift(solver, lane, solver.jet)
    side[0] = 1 - side[0]
    shift_back(solver, lane)


cdef void give(Solver solver, index lane, const Regimen* regimen) noexcept nogil:
    # A mark is a row (state, the state whose doses set it or -1 for all, whether it holds their amount or their age).
    cdef index block, k, i
    for block in range(solver.stepper.n_blocks):
        i = solver.stepper.slots[block, regimen.state]
        if i >= 0 and regimen.route == BOLUS:
            component(solver, i, lane)[0] += regimen.size[block]
        for k in range(solver.marks.shape[0]):
            i = solver.stepper.slots[block, solver.marks[k, 0]]
            if i >= 0 and solver.marks[k, 1] in (-1, regimen.state):
                component(solver, i, lane)[0] = regimen.amount if solver.marks[k, 2] and block == 0 else 0


cdef void set_rates(Solver solver, index lane) noexcept nogil:
    # They are summed anew, since taking an ended infusion away would leave its rounding error running.
    cdef const Regimen* regimen = solver.running[lane].regimens
    cdef index block, i
    for i in range(solver.stepper.size):
        pinned(solver, solver.rate_at + i, lane)[0] = 0
    while regimen:
        if regimen.route != BOLUS and regimen.next_start > regimen.next_end:
            for block in range(solver.stepper.n_blocks):
                i = solver.stepper.slots[block, regimen.state]
                if i >= 0:
                    pinned(solver, solver.rate_at + i, lane)[0] += (
                        (regimen.next_start - regimen.next_end) * regimen.size[block]
                    )
        regimen = regimen.next


cdef inline void read_jet(Solver solver, const Course* course, index first, double* out) noexcept nogil:
    cdef index block
    for block in range(solver.stepper.n_blocks):
        out[block] = operand(solver, course, first + block)


cdef int add_dose(Solver solver, index lane) except -1 nogil:
    cdef Course* course = solver.running[lane]
    cdef index n_blocks = solver.stepper.n_blocks
    cdef Regimen* regimen = <Regimen*> malloc(sizeof(Regimen) + 3 * n_blocks * sizeof(double))
    cdef double given
    if not regimen:
        with gil:
            raise MemoryError
    regimen.next = course.regimens
    course.regimens = regimen
    course.is_dosed = True
    regimen.route = <Route> <int> operand(solver, course, ROUTE)
    regimen.state = <index> operand(solver, course, STATE)
    regimen.t = course.track.t
    regimen.interval = operand(solver, course, INTERVAL)
    regimen.amount = operand(solver, course, AMOUNT)
    regimen.next_start = regimen.next_end = 0
    regimen.last_start = regimen.last_end = <index> operand(solver, course, N_FURTHER)
    regimen.size = <double*> (regimen + 1)
    regimen.lag = regimen.size + n_blocks
    regimen.end = regimen.lag + n_blocks
    read_jet(solver, course, solver.dose_at, regimen.size)
    read_jet(solver, course, solver.dose_at + n_blocks, regimen.lag)
    read_jet(solver, course, solver.dose_at + 2 * n_blocks, regimen.end)
    if not (isfinite(regimen.size[0]) and 0 <= regimen.lag[0] <= regimen.end[0] < INFINITY):
        course.track.failure = BAD_DOSE
        return 0
    given = regimen.size[0] * (regimen.end[0] - regimen.lag[0] if regimen.route == INFUSION else 1)
    note_amount(solver, course, given if given != 0 else regimen.amount)
    if operand(solver, course, STEADY):
        begin_settling(solver, lane)
    return 0


cdef void begin_settling(Solver solver, index lane) noexcept nogil:
    # The newest regimen runs alone until it repeats itself.
    cdef Course* course = solver.running[lane]
    cdef Regimen* regimen = course.regimens
    cdef index i
    if regimen.route != ENDLESS_INFUSION and regimen.end[0] > MOST_OVERLAP * regimen.interval:
        course.track.failure = BAD_DOSE
        return
    course.waiting = regimen.next
    regimen.next = NULL
    for i in range(solver.stepper.size):
        course.history[i] = 0
        if operand(solver, course, STEADY) == ADDED:
            course.history[i] = component(solver, i, lane)[0]
            component(solver, i, lane)[0] = 0
    course.is_settling = True
    course.n_cycles = 0
    course.last_change = INFINITY
    begin_cycle(solver, lane)


cdef void begin_cycle(Solver solver, index lane) noexcept nogil:
    cdef Course* course = solver.running[lane]
    cdef Regimen* regimen = course.regimens
    if regimen.route == ENDLESS_INFUSION:
        regimen.next_start = regimen.last_start + 1
        regimen.interval = 2 * regimen.interval if course.n_cycles else 1
    else:
        rewind(regimen)
    set_rates(solver, lane)
    save(solver, lane, course.before)
    course.track.t = regimen.t
    course.track.h = 0
    course.cycle_end = regimen.t + regimen.interval


cdef void end_cycle(Solver solver, index lane) noexcept nogil:
    cdef Course* course = solver.running[lane]
    cdef Regimen* regimen = course.regimens
    cdef bint is_endless = regimen.route == ENDLESS_INFUSION
    cdef double change = solver.stepper.distance(lane, course.before)
    cdef double ratio = change / course.last_change
    # A change within the tolerance that no longer shrinks is the steps' own error.
    cdef bint is_settled = change == 0 or change < 1 and (change < SETTLED * (1 - ratio) or ratio >= 1)
    cdef index i
    course.last_change = change
    course.n_cycles += 1
    begin_cycle(solver, lane)
    if not is_settled or is_endless and course.n_cycles < FEWEST_DOUBLINGS:
        if not isfinite(change) or course.n_cycles == (MOST_DOUBLINGS if is_endless else MOST_CYCLES):
            course.track.failure = NO_STEADY_STATE
        return
    course.is_settling = False
    for i in range(solver.stepper.size):
        component(solver, i, lane)[0] += course.history[i]
    regimen.next = course.waiting
    course.waiting = NULL
    if not is_endless:
        regimen.last_start = regimen.last_end = <index> operand(solver, course, N_FURTHER)
    drop_finished(&course.regimens)
    set_rates(solver, lane)
