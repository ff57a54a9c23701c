# Scale mixtures of normals: a vector of n numbers has the covariance S / w, with a random weight w.
from nlmixed._kernels.dense cimport index

cpdef enum Kind:
    NORMAL
    STUDENT  # w ~ Gamma(first / 2, rate first / 2)
    SLASH  # w ~ Beta(first, 1)
    CONTAMINATED  # w = second with probability first, else 1


cdef struct Mixture:
    Kind kind
    double first, second
    double n, offset  # set by `prepare`


cdef struct Tails:
    bint is_shared  # then `errors` is the mixture of errors and effects together
    Mixture errors, effects
    # Separate weights at a given ratio are one shared weight times two scales. See weight_grid.pxd.
    bint is_scaled
    double error_scale, effect_scale
    double shift, offset  # added to the scaled distance, and to the value


cdef struct Radial:
    double value  # -2 log density, less log |S| and the 2 pi terms
    double error_weight, effect_weight  # E[w | distances], which are also the derivatives of `value`


cdef void prepare(Tails* tails, index n_entries, index n_effects) noexcept nogil
cdef Radial heavy_radial(const Tails* tails, double errors, double effects) noexcept nogil
cdef Tails read_tails(tuple description) except *


cdef inline bint is_normal(const Tails* tails) noexcept nogil:
    return tails.errors.kind == NORMAL and tails.effects.kind == NORMAL and not tails.is_scaled


cdef inline Radial radial(const Tails* tails, double errors, double effects) noexcept nogil:
    # From the squared Mahalanobis distances of the errors and of the effects.
    return Radial(errors + effects, 1, 1) if is_normal(tails) else heavy_radial(tails, errors, effects)
