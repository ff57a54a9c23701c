from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport index
from nlmixed._kernels.evaluator cimport MOST_LANES, Node
from nlmixed._kernels.regimens cimport BOLUS, Regimen
from nlmixed._kernels.stepper cimport PITCH, Code, Stepper, Track

cdef enum:  # the first operands, in the order of RowColumns in formula/dynamics.py
    IS_FRESH, START, TIME, ROUTE, STATE, AMOUNT, INTERVAL, N_FURTHER, STEADY, PACE, HAS_COMPARTMENTS, N_FIELDS

cdef enum:
    N_COURSES = MOST_LANES + BATCH  # one that each lane of a row carries on, and one for each of the stepper's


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

    cdef int run(self, double* registers, index n_rows, index m) except -1 nogil


cdef inline double operand(Solver solver, const Course* course, index k) noexcept nogil:
    return solver.outer[solver.operands[k] * <index> PITCH + course.row * solver.m + course.d]


cdef inline double* pinned(Solver solver, index register, index lane) noexcept nogil:
    return solver.stepper.registers + register * BATCH + lane


cdef inline double* component(Solver solver, index i, index lane) noexcept nogil:
    return solver.stepper.y + i * BATCH + lane


cdef inline void save(Solver solver, index lane, double* out) noexcept nogil:
    cdef index i
    for i in range(solver.stepper.size):
        out[i] = component(solver, i, lane)[0]


cdef inline void set_rates(Solver solver, index lane) noexcept nogil:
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
