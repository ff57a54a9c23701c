# A steady state is reached by repeating one interval, a cycle, until the solution repeats itself.
#
# An endless infusion has no interval, so each of its cycles is twice as long as the one before.
from libc.math cimport INFINITY, isfinite

from nlmixed._kernels.dense cimport index
from nlmixed._kernels.regimens cimport ENDLESS_INFUSION, Regimen, drop_finished, rewind
from nlmixed._kernels.solver cimport N_FURTHER, STEADY, Course, Solver, component, operand, save, set_rates
from nlmixed._kernels.stepper cimport BAD_DOSE, NO_STEADY_STATE

cdef enum:
    ADDED = 2  # the value of SS that adds to the history. With the value 1 the row is a fresh start
    MOST_CYCLES = 5000  # enough for a half-life of 150 intervals
    MOST_DOUBLINGS = 80  # of the time for which an endless infusion has run
    FEWEST_DOUBLINGS = 20  # so that a slow change is seen, whatever the unit of time
    MOST_OVERLAP = 1000000  # intervals that one dose may span


cdef inline void begin_settling(Solver solver, index lane) noexcept nogil:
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


cdef inline void begin_cycle(Solver solver, index lane) noexcept nogil:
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


cdef inline bint has_settled(double change, double last_change) noexcept nogil:
    # Changes are in units of the tolerance. One under 1 that no longer shrinks is the steps' own error.
    cdef double most_left = 0.1  # what all later cycles may still change, if the change goes on shrinking as it did
    cdef double ratio = change / last_change
    return change == 0 or change < 1 and (change < most_left * (1 - ratio) or ratio >= 1)


cdef inline void end_cycle(Solver solver, index lane) noexcept nogil:
    cdef Course* course = solver.running[lane]
    cdef Regimen* regimen = course.regimens
    cdef bint is_endless = regimen.route == ENDLESS_INFUSION
    cdef double change = solver.stepper.distance(lane, course.before)
    cdef bint is_settled = has_settled(change, course.last_change)
    cdef index i
    course.last_change = change
    course.n_cycles += 1
    begin_cycle(solver, lane)
    if not is_settled or is_endless and course.n_cycles < FEWEST_DOUBLINGS:
        if not isfinite(change) or course.n_cycles == (<index> MOST_DOUBLINGS if is_endless else <index> MOST_CYCLES):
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
