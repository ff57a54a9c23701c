/* The innermost loops in AVX2 with FMA, used when the processor has them.
 * The portable forms are in evaluator.pyx and dense.pxd. */
#ifndef NLMIXED_SIMD_H
#define NLMIXED_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdlib.h>

enum {
    OP_CONSTANT, OP_COEFFICIENT, OP_EFFECT, OP_COLUMN, OP_GROUP_COLUMN, OP_FILL, OP_SPREAD,
    OP_STORE, OP_SCAN, OP_LAG, OP_CALL,
    /* From here on, each lane is a function of the same lane of the operands. */
    OP_ADD, OP_SUB, OP_MUL, OP_ZMUL, OP_DIV, OP_NEG, OP_ABS, OP_SQRT, OP_EXP, OP_LOG, OP_POW,
    OP_LESS, OP_LESS_EQUAL, OP_EQUAL, OP_SELECT, OP_EXPREL,
    /* These have no vector form. */
    OP_EXPM1, OP_LOG1P, OP_SIN, OP_COS, OP_TAN, OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH, OP_COSH,
    OP_TANH, OP_FLOOR, OP_LGAMMA, OP_DIGAMMA, OP_LOG_PNORM, OP_QNORM
};

/* Whether the compiler knows n, so that it can unroll a loop over it. */
#ifdef __GNUC__
#define is_known(n) __builtin_constant_p(n)
#else
#define is_known(n) 0
#endif

#define EXPREL_TERMS 11   /* an odd number of them in the series, which is used where |x| < EXPREL_RADIUS */
#define EXPREL_RADIUS 0.2
static const double inverse_factorial[14] = {
    1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800.};
static const double reciprocal[24] = {
    0, 1., 1. / 2, 1. / 3, 1. / 4, 1. / 5, 1. / 6, 1. / 7, 1. / 8, 1. / 9, 1. / 10, 1. / 11, 1. / 12,
    1. / 13, 1. / 14, 1. / 15, 1. / 16, 1. / 17, 1. / 18, 1. / 19, 1. / 20, 1. / 21, 1. / 22, 1. / 23};

#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32)
#include <immintrin.h>
#define WIDE __attribute__((target("avx2,fma"), unused)) static
#define SPLAT _mm256_set1_pd
#define LOAD _mm256_loadu_pd
#define STORE _mm256_storeu_pd
#define FMA _mm256_fmadd_pd
#define COMPARE(a, b, how) _mm256_cmp_pd(a, b, _CMP_##how)
#define WHERE(mask, yes, no) _mm256_blendv_pd(no, yes, mask)
#define BITS _mm256_castpd_si256
#define REAL _mm256_castsi256_pd
typedef __m256d four;

static int wide_is_on(void) {
    static int answer = -1;
    if (answer < 0)
        answer = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && !getenv("NLMIXED_PORTABLE");
    return answer;
}

static const double LN2_HIGH = 6.93147180369123816490e-01, LN2_LOW = 1.90821492927058770002e-10;
static const double ROUNDER = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves an integer in the low bits */

WIDE inline four power_of_two(four n) { return REAL(_mm256_slli_epi64(BITS(n + (ROUNDER + 1023)), 52)); }

/* exp(x) = 2^n exp(r) with |r| <= log(2) / 2. 2^n comes in two halves, so that it can leave the range. */
WIDE inline four wide_exp(four x) {
    const double *c = inverse_factorial;
    x = _mm256_min_pd(SPLAT(710), _mm256_max_pd(SPLAT(-746), x));
    four n = FMA(x, SPLAT(1.4426950408889634), SPLAT(ROUNDER)) - ROUNDER;
    four r = FMA(n, SPLAT(-LN2_LOW), FMA(n, SPLAT(-LN2_HIGH), x));
    four square = r * r, even = SPLAT(c[12]), odd = SPLAT(c[13]);
    for (int k = 10; k >= 2; k -= 2) {
        even = FMA(even, square, SPLAT(c[k]));
        odd = FMA(odd, square, SPLAT(c[k + 1]));
    }
    four half = _mm256_floor_pd(n * 0.5);
    return (FMA(FMA(odd, r, even), square, r) + 1.0) * power_of_two(half) * power_of_two(n - half);
}

/* log(x) = n log(2) + 2 atanh(s), with s = (m - 1) / (m + 1) and m = x / 2^n near 1. */
WIDE inline four wide_log(four x) {
    four tiny = COMPARE(x, SPLAT(0x1p-1000), LT_OQ);
    __m256i bits = BITS(WHERE(tiny, x * 0x1p100, x));
    __m256i biased = _mm256_srli_epi64(bits + (BITS(SPLAT(1)) - BITS(SPLAT(0.7071067811865476))), 52);
    four m = REAL(bits - _mm256_slli_epi64(biased, 52) + BITS(SPLAT(1)));
    four n = REAL(biased | BITS(SPLAT(0x1p52))) - WHERE(tiny, SPLAT(0x1p52 + 1123), SPLAT(0x1p52 + 1023));
    four s = (m - 1.0) / (m + 1.0), square = s * s, series = SPLAT(reciprocal[21]);
    for (int k = 19; k >= 3; k -= 2) series = FMA(series, square, SPLAT(reciprocal[k]));
    four y = FMA(n, SPLAT(LN2_HIGH), FMA(s + s, FMA(series, square, SPLAT(1)), n * LN2_LOW));
    y = WHERE(COMPARE(x, SPLAT(INFINITY), LT_OQ), y, x);
    y = WHERE(COMPARE(x, SPLAT(0), EQ_OQ), SPLAT(-INFINITY), y);
    return WHERE(COMPARE(x, SPLAT(0), LT_OQ), SPLAT(NAN), y);
}

WIDE inline four wide_pow(four a, four b) {
    four y = wide_exp(b * wide_log(a));
    int unusual = _mm256_movemask_pd(_mm256_or_pd(COMPARE(y, y, UNORD_Q), COMPARE(a, SPLAT(0), LE_OQ)));
    for (int k = 0; unusual; k++, unusual >>= 1)
        if (unusual & 1) y[k] = pow(a[k], b[k]);
    return y;
}

WIDE inline four wide_exprel(four x, four exp_x, int order) {
    four over = 1.0 / x, y = (exp_x - 1.0) * over;
    for (int k = 1; k <= order; k++) y = FMA(SPLAT(-k), y, exp_x) * over;
    four small = COMPARE(_mm256_andnot_pd(SPLAT(-0.0), x), SPLAT(EXPREL_RADIUS), LT_OQ);
    if (!_mm256_movemask_pd(small)) return y;
#define TERM(k) SPLAT(inverse_factorial[k] * reciprocal[order + k + 1])
    four square = x * x, even = TERM(EXPREL_TERMS - 1), odd = SPLAT(0);
    for (int k = EXPREL_TERMS - 3; k >= 0; k -= 2) {
        even = FMA(even, square, TERM(k));
        odd = FMA(odd, square, TERM(k + 1));
    }
#undef TERM
    return WHERE(small, FMA(odd, x, even), y);
}

/* Repeats each group's m lanes for its rows. Stores run past a row's end, and the next row mends that. */
WIDE inline void wide_spread(double *out, const double *groups, const ptrdiff_t *lengths, ptrdiff_t n, ptrdiff_t m) {
    for (double *end = out + n; out < end; groups += m, lengths++) {
        double *next = out + *lengths * m;
        if (m == 1)
            for (four value = SPLAT(*groups); out < next; out += 4) STORE(out, value);
        else
            for (; out < next; out += m)
                for (ptrdiff_t i = 0; i < m; i += 4) STORE(out + i, LOAD(groups + i));
        out = next;
    }
}

/* Runs instructions from `first` on n lanes, rounded up to a multiple of four. Returns the first that has no
 * vector form, or `last`. */
WIDE ptrdiff_t wide_steps(const int *code, ptrdiff_t first, ptrdiff_t last, double *registers, ptrdiff_t pitch,
                          ptrdiff_t n, const ptrdiff_t *lengths, ptrdiff_t m) {
    const four zero = SPLAT(0), one = SPLAT(1);
#define A LOAD(a + i)
#define B LOAD(b + i)
#define EACH(op, value) case op: do STORE(out + i, value); while ((i += 4) < n); break;
    for (const int *step = code + 5 * first; first < last; first++, step += 5) {
        double *out = registers + step[1] * pitch;
        const double *a = registers + step[2] * pitch, *b = registers + step[3] * pitch;
        ptrdiff_t i = 0;
        switch (step[0]) {
            EACH(OP_ADD, A + B)
            EACH(OP_SUB, A - B)
            EACH(OP_MUL, A * B)
            EACH(OP_ZMUL, _mm256_and_pd(A * B, _mm256_and_pd(COMPARE(A, zero, NEQ_UQ), COMPARE(B, zero, NEQ_UQ))))
            EACH(OP_DIV, A / B)
            EACH(OP_NEG, -A)
            EACH(OP_ABS, _mm256_andnot_pd(SPLAT(-0.0), A))
            EACH(OP_SQRT, _mm256_sqrt_pd(A))
            EACH(OP_EXP, wide_exp(A))
            EACH(OP_LOG, wide_log(A))
            EACH(OP_POW, wide_pow(A, B))
            EACH(OP_LESS, _mm256_and_pd(one, COMPARE(A, B, LT_OQ)))
            EACH(OP_LESS_EQUAL, _mm256_and_pd(one, COMPARE(A, B, LE_OQ)))
            EACH(OP_EQUAL, _mm256_and_pd(one, COMPARE(A, B, EQ_OQ)))
            EACH(OP_SELECT, WHERE(COMPARE(A, zero, NEQ_UQ), B, LOAD(registers + step[4] * pitch + i)))
            EACH(OP_EXPREL, wide_exprel(A, B, step[4]))
            case OP_SPREAD: wide_spread(out, a, lengths, n, m); break;
            default: return first;
        }
    }
#undef A
#undef B
#undef EACH
    return last;
}

/* dense.pxd's `multiply` where the rows of b are contiguous: four columns, and two rows, at a time. */
WIDE void wide_multiply(double *out, ptrdiff_t rows, ptrdiff_t inner, ptrdiff_t columns, const double *a,
                        ptrdiff_t a_down, ptrdiff_t a_across, const double *b, ptrdiff_t b_down) {
    static const long long masks[8] = {-1, -1, -1, -1, 0, 0, 0, 0};
    for (ptrdiff_t j = 0; j < columns; j += 4) {
        __m256i mask = _mm256_loadu_si256((const __m256i *)(masks + (columns - j < 4 ? 4 - (columns - j) : 0)));
        for (ptrdiff_t i = 0; i < rows; i += 2) {
            const double *left = a + i * a_down, *right = b + j;
            ptrdiff_t next = i + 1 < rows;
            four first = SPLAT(0), second = SPLAT(0);
            for (ptrdiff_t k = 0; k < inner; k++, left += a_across, right += b_down) {
                four row = _mm256_maskload_pd(right, mask);
                first = FMA(SPLAT(left[0]), row, first);
                second = FMA(SPLAT(left[next * a_down]), row, second);
            }
            _mm256_maskstore_pd(out + i * columns + j, mask, first);
            _mm256_maskstore_pd(out + (i + next) * columns + j, mask, second);
        }
    }
}

/* The sum over `rows` rows of left[i] times the four numbers at right[i]. */
WIDE inline four wide_column_dots(const double *left, const double *right, ptrdiff_t rows, ptrdiff_t ld) {
    four first = SPLAT(0), second = SPLAT(0);
    ptrdiff_t i = 0;
    for (; i + 1 < rows; i += 2) {
        first = FMA(SPLAT(left[i * ld]), LOAD(right + i * ld), first);
        second = FMA(SPLAT(left[(i + 1) * ld]), LOAD(right + (i + 1) * ld), second);
    }
    if (i < rows) first = FMA(SPLAT(left[i * ld]), LOAD(right + i * ld), first);
    return first + second;
}

/* Householder reflections that clear the first `count` columns below the diagonal, four columns at a
 * time. The block that holds the reflector goes last, since the others read it. */
WIDE void wide_reflect(double *a, ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t ld, ptrdiff_t count) {
    const four lanes = {0, 1, 2, 3};
    for (ptrdiff_t j = 0; j < count && j + 1 < rows; j++) {
        double *head = a + j * ld, *below = head + ld;
        ptrdiff_t own = j & ~3, n = rows - j - 1;
        four own_dots = wide_column_dots(below + j, below + own, n, ld);
        if (own_dots[j - own] == 0) continue;
        double diagonal = -copysign(sqrt(head[j] * head[j] + own_dots[j - own]), head[j]);
        double pivot = head[j] - diagonal, scale = -1 / (diagonal * pivot);
        for (ptrdiff_t block = (columns - 1) & ~3; block >= own; block -= 4) {
            four dots = block == own ? own_dots : wide_column_dots(below + j, below + block, n, ld);
            four w = FMA(SPLAT(pivot), LOAD(head + block), dots) * scale;
            w = WHERE(COMPARE(lanes, SPLAT(j - block), EQ_OQ), SPLAT(1), w);
            STORE(head + block, _mm256_fnmadd_pd(SPLAT(pivot), w, LOAD(head + block)));
            for (double *row = below; row < below + n * ld; row += ld)
                STORE(row + block, _mm256_fnmadd_pd(SPLAT(row[j]), w, LOAD(row + block)));
        }
    }
}

#else
#define wide_is_on() 0
#define wide_steps(code, first, last, registers, pitch, n, lengths, m) (first)
#define wide_multiply(out, rows, inner, columns, a, a_down, a_across, b, b_down)
#define wide_reflect(a, rows, columns, ld, count)
#endif
#endif
