from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport index
from nlmixed._kernels.layout cimport Scratch

cdef extern from "instructions.h" nogil:
    enum:
        PITCH

cdef enum Method:
    IDLE, SERIES, EXPLICIT, IMPLICIT

cdef enum Failure:  # as in FAILURES of formula/dynamics.py
    NO_FAILURE, TOO_MANY_STEPS, NOT_FINITE, NO_STEADY_STATE, BAD_DOSE

cdef struct Track:
    # How far one solution has got, and how it steps. A stretch is the way to the next row or event.
    double t, stop
    double span  # the length of this stretch
    double atol
    double pace  # of a linear system: a bound on the size of its eigenvalues
    bint has_compartments  # see `_pace` in formula/dynamics.py
    double h  # the next step, or 0 if the equations have just changed
    double stable_h  # an explicit step that would be stable, as the last implicit one found it
    Method method  # of the adaptive steps
    bint is_exact  # whether this stretch is taken by the series
    Failure failure
    index n_steps  # in this stretch
    index n_rejected  # in a row
    index n_since  # steps since the method changed
    index patience  # explicit steps before the implicit method is tried

cdef struct Code:  # see formula/lane_code.py
    const int* words
    index n


cdef class Stepper:
    # Advances up to BATCH solutions side by side, each with its own time, step and method. Every array has BATCH
    # numbers for each of its elements, one for each lane.
    # A component is a state or one of its sensitivities. A block has one component for each state.
    cdef object routine  # see formula/sensitivities.py
    cdef Scratch memory
    cdef index n, n_blocks, size  # states, blocks and components
    cdef index n_lanes  # in use
    cdef index max_steps, extra_terms
    cdef double rtol
    cdef double implicit_cost  # of a step, in explicit ones
    cdef double leniency  # the share of the implicit method's estimated error that counts where nothing is stiff
    cdef bint is_linear
    cdef bint is_affine  # whether the Jacobian reads no state
    cdef const int[:, ::1] slots
    cdef const int[:, ::1] orders  # for each order of derivatives: where its blocks, components and `slopes` end
    cdef const int[:, ::1] tile_places  # see `factor_tiles` in stage_loops.h
    cdef const int[::1] states
    cdef const double[::1] weights
    cdef Code slopes, homogeneous, jacobian
    cdef double* registers  # the components come first, and then the time
    cdef double* operands  # registers of the evaluator, which computes the functions
    cdef double* y
    cdef double* trial
    cdef double* gap
    cdef double* zeros
    cdef double* stages
    cdef double* jacobians  # at each point of the collocation
    cdef double* tiles
    cdef Track* tracks[BATCH]
    cdef Method methods[BATCH]  # of the step that each lane takes next
    cdef Method method  # of the last step
    cdef double t[BATCH]
    cdef double h[BATCH]
    cdef double atol[BATCH]
    cdef double errors[BATCH]

    cdef void use_lanes(self, index n_lanes) noexcept nogil
    # Sends a lane on its way to its track's `stop`. It is IDLE again once it is there, or has failed.
    cdef void begin_stretch(self, index lane) noexcept nogil
    cdef void step(self) noexcept nogil
    # Runs some code where the lanes stand.
    cdef void evaluate(self, Code code, double* out) noexcept nogil
    # How far a lane is from these components, in units of the tolerance.
    cdef double distance(self, index lane, const double* other) noexcept nogil


cdef inline Code code_of(const int[::1] words):
    cdef Code code
    code.n = words.shape[0]
    code.words = &words[0] if code.n else NULL
    return code
