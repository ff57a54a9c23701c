"""The half-normal effect |z| / sqrt(w), through which a subject's other effects are skewed.

The kernels take it as an ordinary first effect whose density is cut off at 0. Where the rest of the model is linear, its
posterior is then a normal or a scale mixture that is cut off too.
"""
from libc.math cimport M_PI, cosh, exp, fabs, log, log1p, sinh, sqrt
from scipy.special.cython_special cimport betainc, betaln, log_ndtr, ndtri_exp

from nlmixed._kernels.mixtures cimport NORMAL, SLASH, STUDENT, Mixture, prepare, radial, read_tails

cdef double LOG_ROOT_TWO_PI = log(2 * M_PI) / 2
# The double exponential rule for the tail of a slash density, whose relative error is about 1e-9.
cdef double TAIL_STEP = 0.1
cdef index TAIL_STEPS = 34  # on each side


cdef double half_mean(const Tails* tails) noexcept nogil:
    # E[|z| / sqrt(w)], for the weight of the effects.
    cdef const Mixture* weight = &tails.errors if tails.is_shared else &tails.effects
    if weight.kind == STUDENT:
        return sqrt(weight.first) * exp(betaln((weight.first - 1) / 2, 0.5)) / M_PI
    if weight.kind == SLASH:
        return sqrt(2 / M_PI) * weight.first / (weight.first - 0.5)
    return sqrt(2 / M_PI)


def mean_of_half(tuple description):
    """The same, for tails as mixtures.pyx reads them."""
    cdef Tails tails = read_tails(description)
    return half_mean(&tails)


cdef Cut cut_at(double margin) noexcept nogil:
    return Cut(margin, log_ndtr(margin))


cdef double moved_past(Cut cut, double normal, double* pace) noexcept nogil:
    # The number with the same rank among those that are kept: Phi(-kept) = Phi(margin) Phi(-normal).
    # `pace`, unless it is NULL, gets its derivative in the margin.
    cdef double log_above = log_ndtr(-normal)
    cdef double kept = max(-ndtri_exp(cut.log_mass + log_above), -cut.margin)
    if pace:
        pace[0] = -exp((kept * kept - cut.margin * cut.margin) / 2 + log_above)
    return kept


cdef double moved_back(Cut cut, double kept) noexcept nogil:
    return -ndtri_exp(log_ndtr(-kept) - cut.log_mass)


cdef double log_tail(const Tails* tails, double errors, double effects, double start, double unit) noexcept nogil:
    # log of the integral of exp(-radial / 2) over one more number beyond `start`, less its value there.
    cdef double first = radial(tails, errors + start * start / tails.error_scale, effects).value
    cdef double total = 0, gap, value
    cdef index k
    for k in range(-TAIL_STEPS, TAIL_STEPS + 1):
        gap = unit * exp(M_PI / 2 * sinh(k * TAIL_STEP))
        value = radial(tails, errors + (start + gap) * (start + gap) / tails.error_scale, effects).value
        total += gap * cosh(k * TAIL_STEP) * exp((first - value) / 2)
    return log(M_PI / 2 * TAIL_STEP * total)


cdef double student_below(double df, double t) noexcept nogil:
    # Student's distribution function. SciPy's `stdtr` has another name in C from one version to the next, so that a
    # kernel which calls it fails to import beside an older SciPy than it was built with.
    cdef double square = t * t, beyond
    if square < 1:  # where df / (df + t^2) would round away the digits of t
        beyond = (1 - betainc(<double> 0.5, df / 2, square / (df + square))) / 2
    else:
        beyond = betainc(df / 2, <double> 0.5, df / (df + square)) / 2
    return 1 - beyond if t > 0 else beyond


cdef Mass mass_past(double margin, const Tails* tails, index n, double errors, double effects) noexcept nogil:
    # Of the first effect's posterior in the linear model with n entries, whose distances at the mode are these.
    # The margin is in standard deviations under the curvature there.
    cdef Tails without = tails[0]  # any effects
    cdef Tails with_first = tails[0]
    cdef double log_mass, log_density, root, edge, typical, unit
    if not tails.is_shared or tails.errors.kind == NORMAL:
        log_mass = log_ndtr(margin)
        return Mass(log_mass, exp(-margin * margin / 2 - LOG_ROOT_TWO_PI - log_mass))
    prepare(&without, n, 0)
    prepare(&with_first, n, 1)
    root = sqrt(radial(tails, errors, effects).error_weight / tails.error_scale)
    edge = margin / root  # in standard deviations at a weight of 1
    typical = sqrt(radial(&without, errors, effects).error_weight / tails.error_scale)
    log_density = radial(&without, errors, effects).value / 2 - LOG_ROOT_TWO_PI
    log_density -= radial(&with_first, errors + edge * edge / tails.error_scale, effects).value / 2
    if tails.errors.kind == STUDENT:
        log_mass = log(student_below(tails.errors.first + n, edge * typical))
    else:
        # The length over which the density falls by about e, at the edge.
        unit = radial(&with_first, errors + edge * edge / tails.error_scale, effects).error_weight / tails.error_scale
        unit = 1 / (typical + unit * fabs(edge))
        log_mass = log_density + log_tail(&with_first, errors, effects, fabs(edge), unit)
        if edge > 0:
            log_mass = log1p(-exp(log_mass))
    return Mass(log_mass, exp(log_density - log_mass) / root)
