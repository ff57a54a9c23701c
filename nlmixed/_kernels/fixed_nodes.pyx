"""The joint density at spherical effects that are given, and do not follow a subject's mode."""
from libc.math cimport INFINITY, exp, log

from nlmixed._kernels.conditional cimport Density
from nlmixed._kernels.dense cimport index, rescale
from nlmixed._kernels.draws cimport Draws, Places, Terms
from nlmixed._kernels.evaluator cimport MOST_DRAWS


def joint_deviances(
    Density density,
    Terms terms,
    const double[::1] u,
    double[::1] deviances,  # out, by subject: -2 log p(y, u), apart from terms that depend on neither u nor the curve
    index first,  # subjects
    index last,
):
    cdef Draws draws = Draws(density, terms)
    cdef index i
    with nogil:
        for i in range(first, last):
            draws.select(i)
            draws.evaluate(&u[draws.tree.first_effect], 1)
            deviances[i] = draws.values[0]


cdef void product_nodes(
    const double[::1] nodes, const double[::1] log_weights, index size, index first, index m, double* u, double* logs
) noexcept nogil:
    # Nodes [first, first + m) of the product rule in `size` dimensions, and the logs of their weights.
    cdef index d, e, rest, digit
    for d in range(m):
        rest = first + d
        logs[d] = 0
        for e in range(size):
            digit = rest % nodes.shape[0]
            rest = rest // nodes.shape[0]
            u[e * m + d] = nodes[digit]
            logs[d] += log_weights[digit]


def plain_quadrature(
    Density density,
    Terms terms,
    Places places,
    const double[::1] nodes,  # of the rule in one dimension
    const double[::1] log_weights,  # for integrating exp(-value / 2), which has the normal kernel in it
    double[::1] deviances,  # out, by subject
    double[:, ::1] scores,  # in as 0 and out (subjects, x): their derivatives
    index first,  # subjects
    index last,
):
    """The sums are kept relative to the largest term so far, so that none overflows."""
    cdef Draws draws = Draws(density, terms, places)
    cdef double* u = draws.memory.take(density.layout.most_effects * MOST_DRAWS)
    cdef double shares[MOST_DRAWS]
    cdef double largest, before, total
    cdef index i, d, e, m, count, done
    with nogil:
        for i in range(first, last):
            draws.select(i)
            count = 1
            for e in range(draws.tree.size):
                count *= nodes.shape[0]
            largest = -INFINITY
            total = 0
            done = 0
            while done < count:
                m = min(<index> MOST_DRAWS, count - done)
                product_nodes(nodes, log_weights, draws.tree.size, done, m, u, shares)
                done += m
                draws.evaluate(u, m)
                before = largest
                for d in range(m):
                    shares[d] -= draws.values[d] / 2
                    largest = max(largest, shares[d])
                if largest == -INFINITY:
                    continue
                total *= exp(before - largest)
                rescale(&scores[i, 0], places.size, exp(before - largest))
                for d in range(m):
                    shares[d] = exp(shares[d] - largest)
                    total += shares[d]
                draws.differentiate(u, m, shares, &scores[i, 0])
            deviances[i] = INFINITY
            if total:
                rescale(&scores[i, 0], places.size, 1 / total)
                deviances[i] = draws.log_det(&scores[i, 0]) - 2 * (largest + log(total))
