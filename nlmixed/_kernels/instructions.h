/* The evaluator's instructions, and the choice among the builds of vector_steps.h that run them. */
#ifndef NLMIXED_INSTRUCTIONS_H
#define NLMIXED_INSTRUCTIONS_H

#include "simd.h"

enum {
    OP_CONSTANT, OP_COEFFICIENT, OP_EFFECT, OP_COLUMN, OP_GROUP_COLUMN, OP_FILL, OP_SPREAD,
    OP_STORE, OP_SCAN, OP_LAG, OP_CALL, OP_SOLVE,
    /* From here on, each lane is a function of the same lane of the operands. */
    OP_ADD, OP_SUB, OP_MUL, OP_ZMUL, OP_DIV, OP_NEG, OP_ABS, OP_SQRT, OP_EXP, OP_LOG, OP_POW,
    OP_LESS, OP_LESS_EQUAL, OP_EQUAL, OP_SELECT, OP_EXPREL, OP_EXPM1, OP_LOG1P, OP_STIRLING,
    OP_MUL_ADD, OP_MUL_SUB, OP_SUB_MUL, OP_ZMUL_ADD, OP_ZMUL_ZMUL,
    /* These are needed only in the lanes where c is not 0. A vector with no such lane is left at 1. */
    OP_DIV_IF, OP_EXP_IF, OP_LOG_IF, OP_POW_IF,
    /* These have no vector form. */
    OP_SIN, OP_COS, OP_TAN, OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH, OP_COSH,
    OP_TANH, OP_FLOOR, OP_LGAMMA, OP_DIGAMMA, OP_LOG_PNORM, OP_QNORM
};

enum {
    STEP_SIZE = 5,                  /* (operation, target, a, b, c) */
    LANES = 192,                    /* in a block: the registers of a typical curve then fit a first-level cache */
    OVERRUN = 16,                   /* an instruction may work on so many lanes too many: two of the widest vectors */
    PITCH = LANES + OVERRUN + 8     /* between registers: an odd number of cache lines, so that they crowd no set */
};

/* Some rows of some leaves, with m lanes for each. Lane d belongs to member d % w of a batch. */
typedef struct {
    double *registers;
    ptrdiff_t m, w, n_leaves, n_rows;
    const ptrdiff_t *lengths;           /* by leaf: how many of the rows it has */
    const ptrdiff_t *row_start, *path;  /* the layout's, from the first leaf on */
    ptrdiff_t q;
    const double *effects;              /* m numbers for each place that `path` names */
    const double **columns;             /* one number a row */
    const ptrdiff_t *row_offsets;       /* by member: how far its rows lie after the first member's */
    const double **row_columns;         /* w numbers a row */
    ptrdiff_t column_row;               /* the block's first row in those */
    const ptrdiff_t *entry_of_row;      /* from the first row on, or NULL if each row is an entry */
    double *out;                        /* where the first row's lanes go; with `entry_of_row`, those of entry 0 */
    ptrdiff_t lane_step, output_step;
} Block;

/* Runs instructions from `first` on n lanes. Returns the first that it leaves to evaluator.pyx, or `last`. */
typedef ptrdiff_t (*Steps)(const int *code, ptrdiff_t first, ptrdiff_t last, const Block *block, ptrdiff_t n);

#define EXPREL_TERMS 11   /* an odd number of them in the series, which is used where |x| < EXPREL_RADIUS */
#define EXPREL_RADIUS 0.2
static const double inverse_factorial[14] = {
    1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800.};
static const double reciprocal[24] = {
    0, 1., 1. / 2, 1. / 3, 1. / 4, 1. / 5, 1. / 6, 1. / 7, 1. / 8, 1. / 9, 1. / 10, 1. / 11, 1. / 12,
    1. / 13, 1. / 14, 1. / 15, 1. / 16, 1. / 17, 1. / 18, 1. / 19, 1. / 20, 1. / 21, 1. / 22, 1. / 23};
#define STIRLING_SHIFT 8  /* see operations.py */
#define STIRLING_TERMS 7
static const double stirling_series[STIRLING_TERMS] = {
    1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188, -691. / 360360, 1. / 156};
#define LN2_HIGH 6.93147180369123816490e-01 /* its low bits are 0, so that a small multiple of it is exact */
#define LN2_LOW 1.90821492927058770002e-10
#define ROUNDER 6755399441055744.0          /* 1.5 * 2^52: adding it leaves an integer in the low bits */

/* Each build states its width, and the few operations for which the vector extensions have no spelling. */
#define NAMED(name) name##_plain
#define TARGET static
#define WIDTH 1
#define SQRT sqrt
#define ANY(mask) (mask)
#include "vector_steps.h"

#ifdef HAS_X86_VECTORS
#include <immintrin.h>
#define NAMED(name) name##_avx2
#define TARGET WIDE
#define WIDTH 4
#define SQRT _mm256_sqrt_pd
#define ANY(mask) _mm256_movemask_pd((__m256d)(mask))
#define CLAMP(x, low, high) _mm256_min_pd(high, _mm256_max_pd(low, x))
#include "vector_steps.h"

#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx2,fma"))) static
#define WIDTH 8
#define SQRT _mm512_sqrt_pd
#define ANY(mask) _mm512_movepi64_mask((__m512i)(mask))
#define CLAMP(x, low, high) _mm512_min_pd(high, _mm512_max_pd(low, x))
#define LDEXP _mm512_scalef_pd
#include "vector_steps.h"
#endif

#ifdef HAS_NEON
#include <arm_neon.h>
#define NAMED(name) name##_neon
#define TARGET WIDE
#define WIDTH 2
#define SQRT vsqrtq_f64
#define ANY(mask) vmaxvq_u32((uint32x4_t)(mask))
#define CLAMP(x, low, high) vminq_f64(high, vmaxq_f64(low, x))
#include "vector_steps.h"
#endif

/* The most lanes in a vector of this processor. */
static inline int widest_vector(void) {
    if (!wide_is_on()) return 1;
#ifdef HAS_X86_VECTORS
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 8 : 4;
#else
    return 2;
#endif
}

/* The widest build whose vectors have at most `width` lanes, which is at most `widest_vector()`. */
static inline Steps steps_of_width(int width) {
#ifdef HAS_X86_VECTORS
    if (width >= 8) return steps_avx512;
    if (width >= 4) return steps_avx2;
#endif
#ifdef HAS_NEON
    if (width >= 2) return steps_neon;
#endif
    return steps_plain;
}
#endif
