# The jumps in the sensitivities at an event whose time moves with the parameters.
#
# An event that moves by d is taken at its nominal time: the solution is shifted by d under the old equations, and back
# under the new ones. That gives the jumps to any order. The crossing of a bend, as of pmax(y - limit, 0), is such an
# event too. The step across it is made very short, and it is taken at the end of that step.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport copy, index
from nlmixed._kernels.solver cimport Solver, component, pinned
from nlmixed._kernels.stepper cimport Track


cdef inline bint is_moving(Solver solver, const double* time) noexcept nogil:
    cdef index block
    for block in range(1, solver.stepper.n_blocks):
        if time[block] != 0:
            return True
    return False


cdef inline void shift(Solver solver, index lane, const double* delay) noexcept nogil:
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


cdef inline void shift_back(Solver solver, index lane) noexcept nogil:
    cdef index block
    for block in range(solver.stepper.n_blocks):
        solver.jet[block] = -pinned(solver, solver.lead_at + block, lane)[0]
    shift(solver, lane, solver.jet)
    for block in range(solver.stepper.n_blocks):  # even if it was not finite
        pinned(solver, solver.lead_at + block, lane)[0] = 0


cdef inline void take_sides(Solver solver, index lane) noexcept nogil:
    # A shift keeps to the sides of the bends that it is given.
    cdef index k
    if solver.n_bends:
        solver.stepper.evaluate(solver.gaps, solver.gaps_after)
    for k in range(solver.n_bends):
        pinned(solver, solver.bend_at + k, lane)[0] = solver.gaps_after[k * BATCH + lane] < 0


cdef inline void step_across_bends(Solver solver) noexcept nogil:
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


cdef inline double longest_across(const Track* track, double rtol) noexcept nogil:
    # A step across a bend is ten times rtol as a share of the stretch, unless the clock cannot show half of that.
    return max(10 * rtol * track.span, 4 * DBL_EPSILON * fabs(track.t))


cdef inline bint takes_back(Solver solver, index lane, double start) noexcept nogil:
    # The estimates of the error cannot be trusted across a bend. Gaps within the tolerance are only noise.
    cdef Track* track = &solver.running[lane].track
    cdef double longest = longest_across(track, solver.stepper.rtol)
    cdef double short_of = 0.99  # a longer step is done again, for this share of the way to the bend
    cdef double share = INFINITY, before, after
    cdef index k
    for k in range(solver.n_bends):
        before = solver.gaps_before[k * BATCH + lane]
        after = solver.gaps_after[k * BATCH + lane]
        if before * after < 0 and fabs(before - after) > track.atol:
            share = min(share, before / (before - after))
    if share == INFINITY or track.t - start <= longest or track.failure:
        return False
    track.h = max(short_of * share * (track.t - start), longest / 2)
    track.t = start
    solver.stepper.methods[lane] = track.method
    for k in range(solver.stepper.size):
        component(solver, k, lane)[0] = solver.y_before[k * BATCH + lane]
    return True


cdef inline void cross(Solver solver, index lane, index bend) noexcept nogil:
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
