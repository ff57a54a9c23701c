# The doses that are under way or still to come, as a linked list.
#
# A jet is a number followed by its derivatives, one for each block of sensitivities.
from libc.math cimport INFINITY, ceil, fabs
from libc.stdlib cimport free

from nlmixed._kernels.dense cimport index

cdef enum Route:  # as in formula/dynamics.py
    NO_DOSE, BOLUS, INFUSION, ENDLESS_INFUSION

cdef struct Regimen:
    # Dose k starts at t + k interval + lag, and if it is an infusion it ends at t + k interval + end.
    Regimen* next
    Route route
    index state
    double t, interval
    double amount  # as the data give it
    index next_start, last_start, next_end, last_end
    double* size  # jets: a bolus's amount, or an infusion's rate
    double* lag
    double* end

cdef struct Event:
    double t  # infinite if there is none
    Regimen* regimen  # NULL for a switch in the equations
    bint is_end
    index switch


cdef inline void find_event(Event* event, Regimen* regimen, double limit) noexcept nogil:
    # Makes `event` the first start or end up to `limit`, unless it is earlier already. At `limit` itself a lagged dose
    # counts, and so does a row's own, but an additional one with no lag comes after the row.
    cdef double rounding = 1e-13  # relative, of a sum of times
    cdef double tie = rounding * fabs(limit) if limit < INFINITY else 0
    cdef double t
    cdef bint wins_tie
    while regimen:
        if regimen.next_start <= regimen.last_start:
            t = regimen.t + regimen.next_start * regimen.interval + regimen.lag[0]
            wins_tie = regimen.lag[0] > 0 or regimen.next_start == 0
            if t < event.t and (t <= limit + tie if wins_tie else t < limit - tie):
                event[0] = Event(t, regimen, False, 0)
        if regimen.route == INFUSION and regimen.next_end <= min(regimen.last_end, regimen.next_start - 1):
            t = regimen.t + regimen.next_end * regimen.interval + regimen.end[0]
            if t < event.t and t <= limit:
                event[0] = Event(t, regimen, True, 0)
        regimen = regimen.next


cdef inline void rewind(Regimen* regimen) noexcept nogil:
    # As an endless series of earlier doses leaves it at its own time, with one start and one end to come.
    regimen.next_start = regimen.last_start = <index> ceil(-regimen.lag[0] / regimen.interval)
    regimen.next_end = regimen.last_end = <index> ceil(-regimen.end[0] / regimen.interval)


cdef inline void drop_finished(Regimen** link) noexcept nogil:
    cdef Regimen* regimen
    while link[0]:
        regimen = link[0]
        if regimen.next_start > regimen.last_start and (regimen.route != INFUSION or regimen.next_end > regimen.last_end):
            link[0] = regimen.next
            free(regimen)
        else:
            link = &regimen.next


cdef inline void drop_all(Regimen** link) noexcept nogil:
    cdef Regimen* regimen
    while link[0]:
        regimen = link[0]
        link[0] = regimen.next
        free(regimen)
