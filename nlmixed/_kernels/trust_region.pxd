from nlmixed._kernels.dense cimport index


cdef class Objective:
    # A deviance in the coordinates z. It has a current point, and the point that was tried last.
    cdef readonly index size
    cdef readonly bint has_cheap_hessian

    cdef double try_point(self, const double* z) except? -1  # infinite where there is none
    cdef int accept(self, const double* z, double* gradient) except -1  # the point just tried becomes the current one
    cdef int curve(self, const double* z, double* hessian) except -1  # at the current point
    cdef int report(self) except -1  # after each step


cdef class Coordinates:
    cdef readonly index size
    cdef readonly bint is_linear
    cdef readonly object origin, axes
    cdef object bent_axes
    cdef const double[::1] origin_view
    cdef const double[:, ::1] axes_view

    cdef int locate(self, const double* z, double* x) except -1
    cdef int pull(self, const double* z, const double* by_x, double* by_z) except -1
