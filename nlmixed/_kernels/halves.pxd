from nlmixed._kernels.dense cimport index
from nlmixed._kernels.mixtures cimport Tails


cdef struct Cut:
    # A standard normal number is kept if it is above -margin.
    double margin
    double log_mass  # of that


cdef struct Mass:
    double log
    double slope  # of `log`, in the margin


cdef double half_mean(const Tails* tails) noexcept nogil
cdef Cut cut_at(double margin) noexcept nogil
cdef double moved_past(Cut cut, double normal, double* pace) noexcept nogil
cdef double moved_back(Cut cut, double kept) noexcept nogil
cdef Mass mass_past(double margin, const Tails* tails, index n, double errors, double effects) noexcept nogil


cdef inline double log_stretch(Cut cut, double normal, double kept) noexcept nogil:
    # log d kept / d normal, under `moved_past`.
    return cut.log_mass + (kept * kept - normal * normal) / 2
