from libc.stdint cimport uint64_t

from nlmixed._kernels.adjoints cimport Adjoints
from nlmixed._kernels.batch cimport BATCH
from nlmixed._kernels.dense cimport index
from nlmixed._kernels.mixtures cimport Radial, Tails
from nlmixed._kernels.modes cimport Modes
from nlmixed._kernels.streams cimport Stream

cdef enum:  # the columns of a subject's summary
    DEVIANCE
    ERROR  # the deviance's Monte Carlo standard error
    HAS_MODE
    EFFECTIVE_SHARE  # the effective number of nodes, 1 / the sum of their squared shares, over their number
    FIRST_MOMENT  # the posterior means of the errors' and the effects' weights, then of their distances
    SUMMARY_WIDTH = 8

cdef enum:
    MODE_STEPS = 200
    MOST_BATCH_NODES = 128  # a rule with more fills the vectors with one subject's nodes


cdef class Rule:
    cdef const double[::1] nodes, log_weights, widths
    cdef const uint64_t[:, ::1] states
    cdef const index[::1] counts
    cdef readonly index count  # the most that any subject has
    cdef readonly bint has_grid
    cdef double grid
    # Where the searches for the modes begin, for the subjects that have several.
    cdef const index[::1] mode_places  # by subject: its place in `mode_starts`, or -1
    cdef const double[:, :, ::1] mode_starts  # (places, modes, effects)
    cdef const double[:, ::1] mode_portions  # (places, modes): of the random nodes; 0 past the last mode


cdef class Quadrature(Adjoints):
    # Arrays hold a batch's members side by side, but for `summary`, which has a row for each.
    cdef Rule rule
    cdef Stream stream
    cdef uint64_t state[4]
    cdef index count
    cdef double width
    cdef double moments[4 * BATCH]
    cdef double totals[BATCH]  # of the nodes' shares
    cdef Modes modes
    cdef index own_mode  # or -1 while a subject has only one

    # By node.
    cdef double* log_weights
    cdef double* squares  # |e|^2
    cdef double* shares  # and by member
    cdef double* nodes

    # Under skewness.
    cdef double margin  # by which the first effect's mode lies above 0, in its posterior standard deviations
    cdef double by_margin  # the deviance's derivative in that
    cdef double* firsts  # by node: the first entry of e
    cdef double* paces  # and its derivative in the margin

    # If they are asked for, each is (effects, 1 + q): the means of u, then of u times its ancestors.
    cdef double* effect_moments  # over the rules so far, in the proportions of their integrals
    cdef double* rule_moments
    cdef double tallied  # the deviance of those rules together

    cdef void choose_nodes(self, index subject, uint64_t stream) noexcept nogil
    cdef void make_nodes(self, index first, index m) noexcept nogil
    cdef void cut_off_nodes(self, index first, index m) noexcept nogil
    cdef int sum_nodes(self, const double* mode, double* score) except -1 nogil
    cdef void add_shares(self, index first, index m) noexcept nogil
    cdef void add_effect_moments(self, index first, index m) noexcept nogil
    cdef void tally(self, double deviance) noexcept nogil
    cdef void pull_nodes(self, index first, index m, double* score) noexcept nogil
    cdef double reference_share(
        self, const Tails* tails, index node, double errors, double effects, Radial centre
    ) noexcept nogil
    cdef double correction(self, const Tails* tails, double errors, double effects, double* error) noexcept nogil
    cdef void pull_margin(self, const double* mode) noexcept nogil
    cdef double through_weights(self, const Tails* tails, double errors, double effects) noexcept nogil
    cdef int pull_tails(self, const double* mode, double* score) except -1 nogil
    cdef int pull_expansion(self, const double* mode, double* score, double* deviances) except -1 nogil
    cdef int apply_rule(self, double* mode, double tolerance, double* summary, double* score) except -1 nogil
    cdef double log_det_over_total(self, index member) noexcept nogil
