/* The loops of lanes.pxd, where each element is BATCH numbers side by side. Lengths and strides count elements. */
#ifndef NLMIXED_LANES_H
#define NLMIXED_LANES_H

#include "simd.h"

#ifdef WIDE
#define QUARTERS (BATCH / 4)
#define PART(x, element, k) FOUR((x) + (element) * BATCH + 4 * (k))
#define NO_SQUARES 1e-290 /* a sum of squares under which a reflector would lose its digits to underflow */

typedef long long lane_masks __attribute__((vector_size(32)));

WIDE inline four lanes_where(lane_masks mask, four yes, four no) {
    return (four)((mask & (lane_masks)yes) | (~mask & (lane_masks)no));
}

/* Clang finds the instruction for each of the next two by itself, and GCC must be told. */
WIDE inline four lanes_sqrt(four x) {
#if defined(HAS_X86_VECTORS) && !defined(__clang__)
    return __builtin_ia32_sqrtpd256(x);
#else
    return (four){sqrt(x[0]), sqrt(x[1]), sqrt(x[2]), sqrt(x[3])};
#endif
}

/* {a[0], a[1], b[0], b[1]} */
WIDE inline four lanes_pairs(const double *a, const double *b) {
#if defined(HAS_X86_VECTORS) && !defined(__clang__)
    typedef double two __attribute__((vector_size(16), aligned(8), may_alias));
    return __builtin_ia32_vinsertf128_pd256(__builtin_ia32_pd256_pd(*(const two *)a), *(const two *)b, 1);
#else
    return (four){a[0], a[1], b[0], b[1]};
#endif
}

WIDE void lanes_gather(double *out, ptrdiff_t out_step, const double *x, const ptrdiff_t *starts, const ptrdiff_t *sizes,
                       ptrdiff_t n, double scale) {
    static const double zero = 0;
    for (int k = 0; k < QUARTERS; k++, starts += 4, sizes += 4) {
        const double *a = x + starts[0], *b = x + starts[1], *c = x + starts[2], *d = x + starts[3];
        ptrdiff_t least = n, i = 0;
        for (int s = 0; s < 4; s++) least = sizes[s] < least ? sizes[s] : least;
        for (; i + 2 <= least; i += 2) { /* two at a time take a third of the shuffles */
            four even = scale * lanes_pairs(a + i, c + i), odd = scale * lanes_pairs(b + i, d + i);
            PART(out, i * out_step, k) = (four){even[0], odd[0], even[2], odd[2]};
            PART(out, (i + 1) * out_step, k) = (four){even[1], odd[1], even[3], odd[3]};
        }
        for (; i < n; i++) { /* the choice is between addresses, which needs no branch */
            four values = {*(i < sizes[0] ? a + i : &zero), *(i < sizes[1] ? b + i : &zero),
                           *(i < sizes[2] ? c + i : &zero), *(i < sizes[3] ? d + i : &zero)};
            PART(out, i * out_step, k) = scale * values;
        }
    }
}

WIDE void lanes_copy(double *y, const double *x, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) EACH_QUARTER(k) PART(y, i, k) = PART(x, i, k);
}

WIDE void lanes_multiply(double *out, ptrdiff_t rows, ptrdiff_t inner, ptrdiff_t columns, const double *a,
                         ptrdiff_t a_down, ptrdiff_t a_across, const double *b, ptrdiff_t b_down, ptrdiff_t b_across) {
    for (ptrdiff_t i = 0; i < rows; i++) {
        for (ptrdiff_t j = 0; j < columns; j++, out += BATCH) {
            const double *left = a + i * a_down * BATCH, *right = b + j * b_across * BATCH;
            four total[QUARTERS];
            EACH_QUARTER(k) total[k] = (four){0};
            for (ptrdiff_t n = inner; n > 0; n--, left += a_across * BATCH, right += b_down * BATCH)
                EACH_QUARTER(k) total[k] += PART(left, 0, k) * PART(right, 0, k);
            EACH_QUARTER(k) PART(out, 0, k) = total[k];
        }
    }
}

WIDE void lanes_add_outer(double *out, const double *a, ptrdiff_t rows, const double *b, ptrdiff_t columns) {
    for (ptrdiff_t i = 0; i < rows; i++) {
        four left[QUARTERS];
        EACH_QUARTER(k) left[k] = PART(a, i, k);
        for (ptrdiff_t j = 0; j < columns; j++, out += BATCH) EACH_QUARTER(k) PART(out, 0, k) += left[k] * PART(b, j, k);
    }
}

WIDE void lanes_cholesky(double *a, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        for (ptrdiff_t j = 0; j <= i; j++) {
            four rest[QUARTERS];
            EACH_QUARTER(k) rest[k] = PART(a, i * n + j, k);
            for (ptrdiff_t c = 0; c < j; c++) EACH_QUARTER(k) rest[k] -= PART(a, i * n + c, k) * PART(a, j * n + c, k);
            EACH_QUARTER(k) PART(a, i * n + j, k) = j < i ? rest[k] * PART(a, j * n + j, k) : 1 / lanes_sqrt(rest[k]);
        }
    }
}

WIDE void lanes_solve_lower(const double *factor, ptrdiff_t n, double *x, ptrdiff_t m) {
    for (ptrdiff_t i = 0; i < n; i++) {
        for (ptrdiff_t j = 0; j < m; j++) {
            four rest[QUARTERS];
            EACH_QUARTER(k) rest[k] = PART(x, i * m + j, k);
            for (ptrdiff_t c = 0; c < i; c++)
                EACH_QUARTER(k) rest[k] -= PART(factor, i * n + c, k) * PART(x, c * m + j, k);
            EACH_QUARTER(k) PART(x, i * m + j, k) = rest[k] * PART(factor, i * n + i, k);
        }
    }
}

/* Householder reflections that clear the first `count` columns below the diagonal. */
WIDE void lanes_reflect(double *a, ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t count) {
    const four zero = {0};
    const double *end = a + rows * columns * BATCH;
    const ptrdiff_t down = columns * BATCH;
    for (ptrdiff_t j = 0; j < count && j + 1 < rows; j++) {
        double *head = a + j * down, *row;
        four pivot[QUARTERS], scale[QUARTERS], sum[QUARTERS];
        EACH_QUARTER(k) sum[k] = zero;
        for (row = head + down; row < end; row += down) EACH_QUARTER(k) sum[k] += PART(row, j, k) * PART(row, j, k);
        EACH_QUARTER(k) {
            four first = PART(head, j, k), length = lanes_sqrt(first * first + sum[k]);
            four diagonal = lanes_where(first < 0, length, -length);
            lane_masks is_clear = sum[k] < NO_SQUARES;
            pivot[k] = first - diagonal;
            scale[k] = lanes_where(is_clear, zero, -1 / (diagonal * pivot[k]));
            PART(head, j, k) = lanes_where(is_clear, first, diagonal);
        }
        for (ptrdiff_t c = j + 1; c < columns; c++) {
            EACH_QUARTER(k) sum[k] = pivot[k] * PART(head, c, k);
            for (row = head + down; row < end; row += down) EACH_QUARTER(k) sum[k] += PART(row, j, k) * PART(row, c, k);
            EACH_QUARTER(k) sum[k] *= scale[k];
            EACH_QUARTER(k) PART(head, c, k) -= pivot[k] * sum[k];
            for (row = head + down; row < end; row += down) EACH_QUARTER(k) PART(row, c, k) -= PART(row, j, k) * sum[k];
        }
        for (row = head + down; row < end; row += down) EACH_QUARTER(k) PART(row, j, k) = zero;
    }
}

/* out[i] += the sum over the members of element i. */
WIDE void lanes_add_across(double *out, const double *x, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        four total = {0};
        EACH_QUARTER(k) total += PART(x, i, k);
        out[i] += (total[0] + total[1]) + (total[2] + total[3]);
    }
}

#undef QUARTERS
#undef PART
#else
#define lanes_gather(...)
#define lanes_copy(...)
#define lanes_multiply(...)
#define lanes_add_outer(...)
#define lanes_cholesky(...)
#define lanes_solve_lower(...)
#define lanes_reflect(...)
#define lanes_add_across(...)
#endif
#endif
