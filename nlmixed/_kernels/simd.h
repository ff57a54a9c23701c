/* Short dense loops on vectors of four numbers, written once with the vector extensions of GCC and Clang.
 * They become AVX2 with FMA on x86-64 and pairs of NEON instructions on ARM. Where `wide_is_on` is false,
 * dense.pxd runs its plain loops and no batch is formed. The evaluator's vector code is in vector_steps.h. */
#ifndef NLMIXED_SIMD_H
#define NLMIXED_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdlib.h>

enum { BATCH = 16 }; /* subjects side by side: enough vectors to hide the latency of a chain of instructions */

/* Whether the compiler knows n, so that it can unroll a loop over it. */
#ifdef __GNUC__
#define is_known(n) __builtin_constant_p(n)
#else
#define is_known(n) 0
#endif

/* Not on Windows, where GCC does not align the stack for AVX. */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32)
#define HAS_X86_VECTORS
#define WIDE __attribute__((target("avx2,fma"), unused)) static
#define processor_is_wide() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#elif defined(__GNUC__) && defined(__aarch64__)
#define HAS_NEON
#define WIDE __attribute__((unused)) static
#define processor_is_wide() 1
#endif

#ifdef WIDE
static inline int wide_is_on(void) {
    static int answer = -1;
    if (answer < 0) answer = processor_is_wide() && !getenv("NLMIXED_PORTABLE");
    return answer;
}

typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
#define FOUR(pointer) (*(four *)(pointer))
#define EACH_QUARTER(k) _Pragma("GCC unroll 4") for (int k = 0; k < BATCH / 4; k++)

/* The first min(n, 4) numbers, without touching the memory after them. */
#ifdef HAS_X86_VECTORS
/* These are the compilers' own names for AVX's masked moves. <immintrin.h> would add a second to each kernel's build. */
typedef double four_aligned __attribute__((vector_size(32)));
typedef long long four_flags __attribute__((vector_size(32)));
WIDE inline four_flags first_lanes(ptrdiff_t n) { return (four_flags){0, 1, 2, 3} < n; }
WIDE inline four load_first(const double *x, ptrdiff_t n) {
    return __builtin_ia32_maskloadpd256((const four_aligned *)x, first_lanes(n));
}
WIDE inline void store_first(double *x, ptrdiff_t n, four value) {
    __builtin_ia32_maskstorepd256((four_aligned *)x, first_lanes(n), value);
}
#else
WIDE inline four load_first(const double *x, ptrdiff_t n) {
    return n >= 4 ? FOUR(x) : (four){x[0], n > 1 ? x[1] : 0, n > 2 ? x[2] : 0, 0};
}
WIDE inline void store_first(double *x, ptrdiff_t n, four value) {
    x[0] = value[0];
    if (n > 1) x[1] = value[1];
    if (n > 2) x[2] = value[2];
    if (n > 3) x[3] = value[3];
}
#endif

/* dense.pxd's `multiply` where the rows of b are contiguous: four columns, and two rows, at a time. */
WIDE void wide_multiply(double *out, ptrdiff_t rows, ptrdiff_t inner, ptrdiff_t columns, const double *a,
                        ptrdiff_t a_down, ptrdiff_t a_across, const double *b, ptrdiff_t b_down) {
    for (ptrdiff_t j = 0; j < columns; j += 4) {
        for (ptrdiff_t i = 0; i < rows; i += 2) {
            const double *left = a + i * a_down, *right = b + j;
            ptrdiff_t next = i + 1 < rows;
            four first = {0}, second = {0};
            for (ptrdiff_t k = 0; k < inner; k++, left += a_across, right += b_down) {
                four row = load_first(right, columns - j);
                first += left[0] * row;
                second += left[next * a_down] * row;
            }
            store_first(out + i * columns + j, columns - j, first);
            store_first(out + (i + next) * columns + j, columns - j, second);
        }
    }
}

/* The sum over `rows` rows of left[i] times the four numbers at right[i]. */
WIDE inline four wide_column_dots(const double *left, const double *right, ptrdiff_t rows, ptrdiff_t ld) {
    four first = {0}, second = {0};
    ptrdiff_t i = 0;
    for (; i + 1 < rows; i += 2) {
        first += left[i * ld] * FOUR(right + i * ld);
        second += left[(i + 1) * ld] * FOUR(right + (i + 1) * ld);
    }
    if (i < rows) first += left[i * ld] * FOUR(right + i * ld);
    return first + second;
}

/* Householder reflections that clear the first `count` columns below the diagonal, four columns at a
 * time. The block that holds the reflector goes last, since the others read it. */
WIDE void wide_reflect(double *a, ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t ld, ptrdiff_t count) {
    typedef long long four_masks __attribute__((vector_size(32)));
    const four_masks lanes = {0, 1, 2, 3};
    const four ones = {1, 1, 1, 1};
    for (ptrdiff_t j = 0; j < count && j + 1 < rows; j++) {
        double *head = a + j * ld, *below = head + ld;
        ptrdiff_t own = j & ~3, n = rows - j - 1;
        four own_dots = wide_column_dots(below + j, below + own, n, ld);
        if (own_dots[j - own] == 0) continue;
        double diagonal = -copysign(sqrt(head[j] * head[j] + own_dots[j - own]), head[j]);
        double pivot = head[j] - diagonal, scale = -1 / (diagonal * pivot);
        for (ptrdiff_t block = (columns - 1) & ~3; block >= own; block -= 4) {
            four dots = block == own ? own_dots : wide_column_dots(below + j, below + block, n, ld);
            four w = (pivot * FOUR(head + block) + dots) * scale;
            four_masks is_reflector = lanes == j - block; /* its weight is exactly 1, which leaves exact zeros */
            w = (four)((is_reflector & (four_masks)ones) | (~is_reflector & (four_masks)w));
            FOUR(head + block) -= pivot * w;
            for (double *row = below; row < below + n * ld; row += ld) FOUR(row + block) -= row[j] * w;
        }
    }
}

/* The rest are the loops of batch.pxd, where each number is BATCH numbers side by side. */

/* sums += a b, down n rows that are `ld` apart. */
WIDE void batch_add_products(double *sums, const double *a, const double *b, ptrdiff_t n, ptrdiff_t ld) {
    four total[BATCH / 4];
    EACH_QUARTER(k) total[k] = FOUR(sums + 4 * k);
    for (; n > 0; n--, a += ld, b += ld) EACH_QUARTER(k) total[k] += FOUR(a + 4 * k) * FOUR(b + 4 * k);
    EACH_QUARTER(k) FOUR(sums + 4 * k) = total[k];
}

/* sums += x, likewise. */
WIDE void batch_add_rows(double *sums, const double *x, ptrdiff_t n, ptrdiff_t ld) {
    four total[BATCH / 4];
    EACH_QUARTER(k) total[k] = FOUR(sums + 4 * k);
    for (; n > 0; n--, x += ld) EACH_QUARTER(k) total[k] += FOUR(x + 4 * k);
    EACH_QUARTER(k) FOUR(sums + 4 * k) = total[k];
}

/* y += sign a x */
WIDE void batch_add_scaled(double *y, double sign, const double *a, const double *x, ptrdiff_t n) {
    four scale[BATCH / 4];
    EACH_QUARTER(k) scale[k] = sign * FOUR(a + 4 * k);
    for (; n > 0; n--, y += BATCH, x += BATCH) EACH_QUARTER(k) FOUR(y + 4 * k) += scale[k] * FOUR(x + 4 * k);
}

/* y += a x, for one a that all share */
WIDE void batch_add_multiple(double *y, double a, const double *x, ptrdiff_t n) {
    for (; n > 0; n--, y += BATCH, x += BATCH) EACH_QUARTER(k) FOUR(y + 4 * k) += a * FOUR(x + 4 * k);
}

/* x *= a, or x /= a */
WIDE void batch_rescale(double *x, const double *a, ptrdiff_t n, int divides) {
    four scale[BATCH / 4];
    if (n == 0) return;
    EACH_QUARTER(k) scale[k] = FOUR(a + 4 * k);
    if (divides) {
        EACH_QUARTER(k) scale[k] = 1.0 / scale[k];
    }
    for (; n > 0; n--, x += BATCH) EACH_QUARTER(k) FOUR(x + 4 * k) *= scale[k];
}

/* out = a b, for one matrix a that all share. Strides are those of dense.pxd's `multiply`. */
WIDE void batch_transform(double *out, ptrdiff_t rows, ptrdiff_t inner, ptrdiff_t columns, const double *a,
                          ptrdiff_t a_down, ptrdiff_t a_across, const double *b, ptrdiff_t b_down, ptrdiff_t b_across) {
    for (ptrdiff_t i = 0; i < rows; i++) {
        for (ptrdiff_t j = 0; j < columns; j++, out += BATCH) {
            const double *left = a + i * a_down, *right = b + j * b_across * BATCH;
            four total[BATCH / 4];
            EACH_QUARTER(k) total[k] = (four){0};
            for (ptrdiff_t n = inner; n > 0; n--, left += a_across, right += b_down * BATCH)
                EACH_QUARTER(k) total[k] += *left * FOUR(right + 4 * k);
            EACH_QUARTER(k) FOUR(out + 4 * k) = total[k];
        }
    }
}

#else
#define wide_is_on() 0
#define wide_multiply(...)
#define wide_reflect(...)
#define batch_add_products(...)
#define batch_add_rows(...)
#define batch_add_scaled(...)
#define batch_add_multiple(...)
#define batch_rescale(...)
#define batch_transform(...)
#endif
#endif
