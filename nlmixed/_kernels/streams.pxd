# A random stream for each subject, so that draws do not depend on which thread makes them.
# The state is four words of the SFC64 generator, seeded by NumPy, whose own distributions then read it.
from libc.math cimport exp, expm1, sqrt
from libc.stdint cimport uint32_t, uint64_t
from numpy.random cimport bitgen_t
from numpy.random.c_distributions cimport random_standard_exponential, random_standard_gamma, random_standard_normal

ctypedef bitgen_t Stream


cdef inline uint64_t next_word(void* state) noexcept nogil:
    cdef uint64_t* s = <uint64_t*> state
    cdef uint64_t word = s[0] + s[1] + s[3]
    s[0] = s[1] ^ (s[1] >> 11)
    s[1] = s[2] + (s[2] << 3)
    s[2] = ((s[2] << 24) | (s[2] >> 40)) + word
    s[3] += 1
    return word


cdef inline uint32_t next_half_word(void* state) noexcept nogil:
    return next_word(state) >> 32


cdef inline double next_fraction(void* state) noexcept nogil:
    return (next_word(state) >> 11) * (1.0 / 9007199254740992.0)  # 53 bits over 2^53


cdef inline Stream open_stream(uint64_t* state) noexcept nogil:
    # Each draw advances `state` in place.
    cdef Stream stream
    stream.state = state
    stream.next_uint64 = next_word
    stream.next_raw = next_word
    stream.next_uint32 = next_half_word
    stream.next_double = next_fraction
    return stream


cdef inline double uniform(Stream* stream) noexcept nogil:
    return next_fraction(stream.state)


cdef inline double normal(Stream* stream) noexcept nogil:
    return random_standard_normal(stream)


cdef inline double exponential(Stream* stream) noexcept nogil:
    return random_standard_exponential(stream)


cdef inline double gamma(Stream* stream, double shape) noexcept nogil:
    return random_standard_gamma(stream, shape)


cdef inline double gamma_below_one(Stream* stream, double shape, double rate) noexcept nogil:
    # By rejection: from the whole distribution if enough of it lies below 1, else from the tangent at 1 in log w.
    cdef double draw
    while shape - rate < 0.7 * sqrt(rate):
        draw = gamma(stream, shape) / rate
        if draw < 1:
            return draw
    while True:
        draw = exponential(stream) / (shape - rate)
        if not exponential(stream) < rate * (expm1(-draw) + draw):
            return exp(-draw)
