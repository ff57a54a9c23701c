# A grid over the separate weights of the errors and the effects. At each node the tails are those of one shared weight.
#
# A normal or contaminated weight has one or two values, and each gives a line of the grid. A t or slash weight has a
# density K w^(shape - 1) exp(-rate w), cut off at 1 for the slash. With one such weight the line runs over its
# logarithm. With two it runs over the logarithm of their ratio, given which their common size is again of that form,
# and integrates out. The trapezoid rule along a line converges geometrically, as its integrand is smooth.
from libc.math cimport exp, log, log1p, sqrt
from scipy.special.cython_special cimport gammaln

from nlmixed._kernels.dense cimport index
from nlmixed._kernels.mixtures cimport CONTAMINATED, NORMAL, SLASH, STUDENT, Mixture, Tails, prepare


cdef struct Law:
    double shape, rate, log_constant
    double posterior_shape  # the most that the data can make it: the log weight's variance is at least 1 / this


cdef inline bint is_continuous(const Mixture* mixture) noexcept nogil:
    return mixture.kind == STUDENT or mixture.kind == SLASH


cdef inline index count_values(const Mixture* mixture) noexcept nogil:
    return 2 if mixture.kind == CONTAMINATED else 1


cdef inline bint has_steps(const Tails* tails) noexcept nogil:
    return is_continuous(&tails.errors) or is_continuous(&tails.effects)


cdef inline index count_lines(const Tails* tails) noexcept nogil:
    if tails.errors.kind == SLASH and tails.effects.kind == SLASH:
        return 2  # the ratio's density has a kink at 1, so each side is a line
    return count_values(&tails.errors) * count_values(&tails.effects)


cdef inline Law law_of(const Mixture* mixture, index size) noexcept nogil:
    cdef double half = mixture.first / 2
    if mixture.kind == STUDENT:
        return Law(half, half, half * log(half) - gammaln(half), half + size / 2.0)
    return Law(mixture.first, 0, log(mixture.first), mixture.first + size / 2.0)


cdef inline double whole_line(double step, double shape, double* log_mass) noexcept nogil:
    # The position of a node. Steps of 1.2 standard deviations leave an error of about 1e-5. The 1 allows for skewness.
    cdef double spacing = 1.2 / sqrt(shape + 1)
    log_mass[0] += log(spacing)
    return step * spacing


cdef inline double half_line(double step, double shape, double* log_mass) noexcept nogil:
    # The same over the positive numbers. Far out the nodes are even. Towards 0 they crowd geometrically, down to
    # 1 / shape, the scale of a density that peaks at 0, and past that doubly so.
    cdef double pace = 0.8, unit = 1.5 / sqrt(shape + 1)
    cdef double squeeze = exp(-step * pace - 1.5) / sqrt(shape + 1), t = step * pace - squeeze
    log_mass[0] += log(unit * pace * (1 + squeeze)) - log1p(exp(-t))
    return unit * (t + log1p(exp(-t)) if t > 0 else log1p(exp(t)))


cdef inline double one_weight(const Mixture* mixture, index value, double step, index size, double* log_mass) noexcept nogil:
    cdef Law law
    cdef double log_weight
    if mixture.kind == NORMAL:
        return 1
    if mixture.kind == CONTAMINATED:
        log_mass[0] += log(mixture.first) if value else log1p(-mixture.first)
        return mixture.second if value else 1
    law = law_of(mixture, size)
    if mixture.kind == STUDENT:
        log_weight = whole_line(step, law.posterior_shape, log_mass)
    else:
        log_weight = -half_line(step, law.posterior_shape, log_mass)
    log_mass[0] += law.log_constant + law.shape * log_weight - law.rate * exp(log_weight)
    return exp(log_weight)


cdef inline void two_weights(
    const Tails* tails, index line, double step, index n, index q, Tails* node, double* log_mass
) noexcept nogil:
    # With w the errors' weight and `ratio` w the effects', w has the shape and the rate below.
    cdef Law errors = law_of(&tails.errors, n), effects = law_of(&tails.effects, q)
    cdef bint caps_errors = tails.errors.kind == SLASH, caps_effects = tails.effects.kind == SLASH
    cdef double log_ratio, ratio, rate, shape = errors.shape + effects.shape
    if caps_errors and caps_effects:
        log_ratio = half_line(step, max(errors.posterior_shape, effects.posterior_shape), log_mass) * (-1 if line else 1)
    elif caps_errors or caps_effects:  # a slash weight can be as sharp as a point
        log_ratio = whole_line(step, effects.posterior_shape if caps_errors else errors.posterior_shape, log_mass)
    else:
        log_ratio = whole_line(step, 1 / (1 / errors.posterior_shape + 1 / effects.posterior_shape), log_mass)
    ratio = exp(log_ratio)
    rate = errors.rate + ratio * effects.rate
    log_mass[0] += errors.log_constant + effects.log_constant + effects.shape * log_ratio
    if caps_errors or caps_effects:
        node.error_scale = 1 / ratio if caps_effects and (not caps_errors or line == 0) else 1  # the largest w
        node.errors.kind = SLASH
        node.errors.first = shape
        node.shift = 2 * node.error_scale * rate
        log_mass[0] += shape * log(node.error_scale) - log(shape)
    else:
        node.error_scale = shape / rate  # the mean of w
        node.errors.kind = STUDENT
        node.errors.first = 2 * shape
        log_mass[0] += gammaln(shape) - shape * log(rate)
    node.effect_scale = ratio * node.error_scale


cdef inline Tails tails_at_node(const Tails* tails, index line, double step, index n, index q) noexcept nogil:
    # For a subject with n entries and q effects. The value that they give includes the node's mass.
    cdef Tails node = tails[0]
    cdef double log_mass = 0
    node.is_shared = node.is_scaled = True
    node.errors.kind = node.effects.kind = NORMAL
    node.shift = 0
    if is_continuous(&tails.errors) and is_continuous(&tails.effects):
        two_weights(tails, line, step, n, q, &node, &log_mass)
    else:
        node.error_scale = one_weight(&tails.errors, line % count_values(&tails.errors), step, n, &log_mass)
        node.effect_scale = one_weight(&tails.effects, line // count_values(&tails.errors), step, q, &log_mass)
    node.offset = -2 * log_mass - n * log(node.error_scale) - q * log(node.effect_scale)
    prepare(&node, n, q)
    return node
