"""The evaluator's node for differential equations: takes each solution through its rows and their events.

A course is a run of rows that begins with a fresh start. Those of a block advance side by side in the stepper's lanes,
and one that the block cuts off goes on in the next. A row's operands act from the row before it.
shifts.pxd gives the sensitivities their jumps at an event, and steady_states.pxd repeats a dose until it settles.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan
from libc.stdlib cimport malloc

from nlmixed._kernels.regimens cimport INFUSION, NO_DOSE, Event, Route, drop_all, drop_finished, find_event
from nlmixed._kernels.shifts cimport is_moving, shift, shift_back, step_across_bends, take_sides
from nlmixed._kernels.steady_states cimport begin_settling, end_cycle
from nlmixed._kernels.stepper cimport BAD_DOSE, IDLE, NO_FAILURE, NOT_FINITE, code_of

cdef enum:
    FAILURE = -1  # in the place of a component, among the results
    FAILURE_TIME = -2
    STEPS_BETWEEN_SIGNALS = 1024


cdef class Solver(Node):
    """`operands` and `results` name the evaluator's registers. A result is a row (component, register)."""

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
        deal_courses(self)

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
        if self.n_running:  # an interrupt has cut the last call short
            deal_courses(self)
        for d in range(m):
            row = 0
            while row < n_rows:
                if row == 0:
                    course = self.carried[d]
                else:
                    self.n_spare -= 1
                    course = self.spare[self.n_spare]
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


cdef void deal_courses(Solver solver) noexcept nogil:
    cdef index k
    for k in range(MOST_LANES):
        solver.carried[k] = &solver.courses[k]
    for k in range(BATCH):
        solver.spare[k] = &solver.courses[MOST_LANES + k]
    solver.n_spare = BATCH
    solver.n_running = 0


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
