/* The evaluator's inner loops, on vectors of WIDTH numbers. instructions.h includes this once for each instruction
 * set. A width of 1 is plain C, with the library's exp, log and pow. The compiler fuses each a * b + c. */
#define vector NAMED(vector)
#define masks NAMED(masks)
#define bits NAMED(bits)
#define AT(pointer) (*(vector *)(pointer))
#define SPLAT(x) ((double)(x) - (vector){0})

#if WIDTH == 1
typedef double vector;
typedef int masks;
#define WHERE(mask, yes, no) ((mask) ? (yes) : (no))
#define ZERO_UNLESS(mask, x) ((mask) ? (x) : 0)
#define ABS fabs
#define EXP exp
#define EXPM1 expm1
#define LOG log
#define LOG1P log1p
#define POW pow
#else
typedef double vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef long long masks __attribute__((vector_size(8 * WIDTH)));
typedef unsigned long long bits __attribute__((vector_size(8 * WIDTH)));
#define WHERE(mask, yes, no) ((vector)(((masks)(mask) & (masks)(yes)) | (~(masks)(mask) & (masks)(no))))
#define ZERO_UNLESS(mask, x) ((vector)((masks)(mask) & (masks)(x)))
#define ABS(x) ((vector)((bits)(x) & (~0ULL >> 1)))
#define EXP NAMED(exp)
#define EXPM1 NAMED(expm1)
#define LOG NAMED(log)
#define LOG1P NAMED(log1p)
#define POW NAMED(pow)

#ifndef LDEXP
#define LDEXP NAMED(ldexp)
/* y 2^n for a whole n. 2^n comes in two halves, so that it can leave the range. */
TARGET inline vector LDEXP(vector y, vector n) {
    vector biased_half = n * 0.5 + (ROUNDER + 1023);
    vector biased_rest = n + (ROUNDER + 1023) - (biased_half - (ROUNDER + 1023));
    return y * (vector)((bits)biased_half << 52) * (vector)((bits)biased_rest << 52);
}
#endif

/* exp(r) - 1 for |r| <= log(2) / 2. */
TARGET inline vector NAMED(exp_series)(vector r) {
    vector square = r * r, even = SPLAT(inverse_factorial[12]), odd = SPLAT(inverse_factorial[13]);
    for (int k = 10; k >= 2; k -= 2) {
        even = even * square + inverse_factorial[k];
        odd = odd * square + inverse_factorial[k + 1];
    }
    return (odd * r + even) * square + r;
}

/* exp(x) = 2^n exp(r). Beyond the clamp the result is 0 or infinite. */
TARGET inline vector EXP(vector x) {
    x = CLAMP(x, SPLAT(-746), SPLAT(710));
    vector n = x * 1.4426950408889634 + ROUNDER - ROUNDER;
    vector r = x - n * LN2_HIGH - n * LN2_LOW;
    return LDEXP(NAMED(exp_series)(r) + 1.0, n);
}

TARGET inline vector EXPM1(vector x) { return WHERE(ABS(x) < LN2_HIGH / 2, NAMED(exp_series)(x), EXP(x) - 1.0); }

/* log(x) = n log(2) + 2 atanh(s), with s = (m - 1) / (m + 1) and m = x / 2^n near 1. */
TARGET inline vector LOG(vector x) {
    const bits one = (bits)SPLAT(1), root_half = (bits)SPLAT(0.7071067811865476);
    masks is_tiny = (masks)(x < 0x1p-1000); /* scaled up by 2^100, out of the subnormal numbers */
    bits scaled = (bits)WHERE(is_tiny, x * 0x1p100, x);
    bits biased = (scaled + (one - root_half)) >> 52;
    vector m = (vector)(scaled - (biased << 52) + one);
    vector n = (vector)(biased | (bits)SPLAT(0x1p52)) - WHERE(is_tiny, SPLAT(0x1p52 + 1123), SPLAT(0x1p52 + 1023));
    vector s = (m - 1.0) / (m + 1.0), square = s * s, series = SPLAT(reciprocal[21]);
    for (int k = 19; k >= 1; k -= 2) series = series * square + reciprocal[k];
    vector small_part = (s + s) * series + n * LN2_LOW;
    vector y = n * LN2_HIGH + small_part;
    y = WHERE(x < (double)INFINITY, y, x);
    y = WHERE(x == 0.0, SPLAT(-INFINITY), y);
    return WHERE(x < 0.0, SPLAT(NAN), y);
}

/* The second term puts back what rounding took from 1 + x. */
TARGET inline vector LOG1P(vector x) {
    vector sum = x + 1.0;
    return LOG(sum) + ZERO_UNLESS((sum > 0.0) & (sum < (double)INFINITY), (x - (sum - 1.0)) / sum);
}

TARGET inline vector POW(vector a, vector b) {
    vector y = EXP(b * LOG(a));
    masks is_unusual = (masks)(y != y) | (masks)(a <= 0.0);
    if (ANY(is_unusual))
        for (int k = 0; k < WIDTH; k++)
            if (is_unusual[k]) y[k] = pow(a[k], b[k]);
    return y;
}
#endif

/* a b, but 0 when either is 0. */
TARGET inline vector NAMED(zmul)(vector a, vector b) { return ZERO_UNLESS((a != 0.0) & (b != 0.0), a * b); }

/* E_order of operations.py: by its recurrence, or near 0 by its series. */
TARGET void NAMED(exprel)(double *out, const double *xs, const double *exps, int order, ptrdiff_t n) {
    double terms[EXPREL_TERMS];
    for (int k = 0; k < EXPREL_TERMS; k++) terms[k] = inverse_factorial[k] * reciprocal[order + k + 1];
    for (ptrdiff_t i = 0; i < n; i += WIDTH) {
        vector x = AT(xs + i), exp_x = AT(exps + i);
        vector over = 1.0 / x, y = (exp_x - 1.0) * over;
        for (int k = 1; k <= order; k++) y = (exp_x - (double)k * y) * over;
        masks is_small = (masks)(ABS(x) < EXPREL_RADIUS);
        if (WIDTH >= 8 || ANY(is_small)) { /* among eight lanes the branch is too hard to predict */
            vector square = x * x, even = SPLAT(terms[EXPREL_TERMS - 1]), odd = SPLAT(terms[EXPREL_TERMS - 2]);
            for (int k = EXPREL_TERMS - 3; k >= 0; k -= 2) even = even * square + terms[k];
            for (int k = EXPREL_TERMS - 4; k >= 1; k -= 2) odd = odd * square + terms[k];
            y = WHERE(is_small, odd * x + even, y);
        }
        AT(out + i) = y;
    }
}

/* S of operations.py, or its derivative of that order. */
TARGET void NAMED(stirling)(double *out, const double *xs, int order, ptrdiff_t n) {
    double terms[STIRLING_TERMS], of_logs = -1;
    for (int k = 0; k < STIRLING_TERMS; k++) {
        terms[k] = stirling_series[k];
        for (int j = 0; j < order; j++) terms[k] *= -(2 * k + 1 + j);
    }
    for (int j = 1; j < order; j++) of_logs *= -j;
    for (ptrdiff_t i = 0; i < n; i += WIDTH) {
        vector x = AT(xs + i), inverse = 1.0 / (x + (double)STIRLING_SHIFT), series = SPLAT(0), logs = SPLAT(0);
        for (int k = STIRLING_TERMS - 1; k >= 0; k--) series = series * (inverse * inverse) + terms[k];
        for (int j = 0; j <= order; j++) series *= inverse;
        if (order == 0) {
            vector pair = x * (x + 7.0); /* the factors pair up from both ends */
            logs = LOG(pair * (pair + 6.0) * (pair + 10.0) * (pair + 12.0));
        }
        for (int k = 0; order > 0 && k < STIRLING_SHIFT; k++) {
            vector over = 1.0 / (x + (double)k), power = over;
            for (int j = 1; j < order; j++) power *= over;
            logs += power;
        }
        AT(out + i) = WHERE(x >= 0.0, series + of_logs * logs, SPLAT(NAN));
    }
}

/* Exactly n numbers, since one side is not a register. The last vector overlaps the one before. */
TARGET inline void NAMED(copy)(double *out, const double *x, ptrdiff_t n) {
    if (n < WIDTH) {
        for (ptrdiff_t i = 0; i < n; i++) out[i] = x[i];
        return;
    }
    for (ptrdiff_t i = 0; i < n - WIDTH; i += WIDTH) AT(out + i) = AT(x + i);
    AT(out + n - WIDTH) = AT(x + n - WIDTH);
}

/* Fills n lanes of a register with one number. Stores run past the end, and the next call mends that. */
TARGET inline void NAMED(fill)(double *out, double x, ptrdiff_t n) {
    ptrdiff_t i = 0;
    do AT(out + i) = AT(out + i + WIDTH) = SPLAT(x);
    while ((i += 2 * WIDTH) < n);
}

/* Repeats each leaf's m lanes for its rows. */
TARGET inline void NAMED(spread)(double *out, const double *leaves, const Block *block) {
    const ptrdiff_t m = block->m, *length = block->lengths, *end = length + block->n_leaves;
    if (block->n_leaves == block->n_rows) {
        NAMED(copy)(out, leaves, block->n_rows * m);
    } else if (m == 1) {
        for (; length < end; out += *length++) NAMED(fill)(out, *leaves++, *length);
    } else if (m % (2 * WIDTH) == 0) {
        for (; length < end; leaves += m, out += m * *length++) {
            for (ptrdiff_t i = 0; i < m; i += 2 * WIDTH) {
                vector first = AT(leaves + i), second = AT(leaves + i + WIDTH);
                for (double *row = out + i, *last = row + m * *length; row < last; row += m) {
                    AT(row) = first;
                    AT(row + WIDTH) = second;
                }
            }
        }
    } else {
        for (; length < end; leaves += m, length++)
            for (ptrdiff_t j = *length; j > 0; j--, out += m)
                for (ptrdiff_t i = 0; i < m; i += WIDTH) AT(out + i) = AT(leaves + i);
    }
}

TARGET inline void NAMED(load_effect)(double *out, ptrdiff_t depth, const Block *block) {
    const ptrdiff_t m = block->m, n_leaves = block->n_leaves, *place = block->path + depth;
    if (m == 1)
        for (ptrdiff_t i = 0; i < n_leaves; i++) out[i] = block->effects[place[i * block->q]];
    else
        for (ptrdiff_t i = 0; i < n_leaves; i++) NAMED(copy)(out + i * m, block->effects + place[i * block->q] * m, m);
}

TARGET inline void NAMED(load_group_column)(double *out, const double *column, const Block *block) {
    const ptrdiff_t m = block->m, n_leaves = block->n_leaves;
    if (m == 1) {
        for (ptrdiff_t i = 0; i < n_leaves; i++) out[i] = column[block->row_start[i]];
        return;
    }
    for (ptrdiff_t i = 0; i < n_leaves; i++)
        for (ptrdiff_t d = 0; d < m; d++) /* w is a power of two */
            *out++ = column[block->row_start[i] + block->row_offsets[d & (block->w - 1)]];
}

TARGET inline void NAMED(load_column)(double *out, const double *column, const Block *block) {
    const ptrdiff_t m = block->m, w = block->w, n_rows = block->n_rows;
    column += block->column_row * w;
    if (m == w)
        NAMED(copy)(out, column, n_rows * m);
    else if (w == 1)
        for (ptrdiff_t j = 0; j < n_rows; j++) NAMED(fill)(out + j * m, column[j], m);
    else
        for (ptrdiff_t j = 0; j < n_rows; j++)
            for (ptrdiff_t d = 0; d < m; d += BATCH) NAMED(copy)(out + j * m + d, column + j * BATCH, BATCH);
}

TARGET inline void NAMED(store)(ptrdiff_t output, const double *x, const Block *block) {
    const ptrdiff_t m = block->m, n = block->n_rows * m, step = block->lane_step;
    double *out = block->out + output * block->output_step;
    if (block->entry_of_row) {
        for (ptrdiff_t j = 0; j < block->n_rows; j++) {
            ptrdiff_t entry = block->entry_of_row[j];
            if (entry < 0) continue; /* a dose */
            for (ptrdiff_t d = 0; d < m; d++) out[(entry * m + d) * step] = x[j * m + d];
        }
    } else if (step == 1) {
        NAMED(copy)(out, x, n);
    } else {
        for (ptrdiff_t i = 0; i < n; i++) out[i * step] = x[i];
    }
}

#define A AT(a + i)
#define B AT(b + i)
#define C AT(c + i)
#define NEXT(value) (AT(out + i) = (value), i += WIDTH)
#define COSTLY(op, value) case op: do NEXT(value); while (i < n); break;
#define GUARDED(op, value) case op: do if (ANY(C != 0.0)) NEXT(value); else NEXT(SPLAT(1)); while (i < n); break;
#define CHEAP(op, value) case op: do NEXT(value), NEXT(value); while (i < n); break; /* half as many branches */

TARGET ptrdiff_t NAMED(steps)(const int *code, ptrdiff_t first, ptrdiff_t last, const Block *block, ptrdiff_t n) {
    double *const registers = block->registers;
    for (const int *step = code + STEP_SIZE * first; first < last; first++, step += STEP_SIZE) {
        double *out = registers + step[1] * (ptrdiff_t)PITCH;
        const double *a = registers + step[2] * (ptrdiff_t)PITCH;
        const double *b = registers + step[3] * (ptrdiff_t)PITCH;
        const double *c = registers + step[4] * (ptrdiff_t)PITCH;
        ptrdiff_t i = 0;
        switch (step[0]) {
            CHEAP(OP_ADD, A + B)
            CHEAP(OP_SUB, A - B)
            CHEAP(OP_MUL, A * B)
            CHEAP(OP_ZMUL, NAMED(zmul)(A, B))
            CHEAP(OP_NEG, -A)
            CHEAP(OP_ABS, ABS(A))
            CHEAP(OP_LESS, ZERO_UNLESS(A < B, SPLAT(1)))
            CHEAP(OP_LESS_EQUAL, ZERO_UNLESS(A <= B, SPLAT(1)))
            CHEAP(OP_EQUAL, ZERO_UNLESS(A == B, SPLAT(1)))
            CHEAP(OP_SELECT, WHERE(A != 0.0, B, C))
            CHEAP(OP_MUL_ADD, A * B + C)
            CHEAP(OP_MUL_SUB, A * B - C)
            CHEAP(OP_SUB_MUL, C - A * B)
            CHEAP(OP_ZMUL_ADD, NAMED(zmul)(A, B) + C)
            CHEAP(OP_ZMUL_ZMUL, NAMED(zmul)(NAMED(zmul)(A, B), C))
            COSTLY(OP_DIV, A / B)
            COSTLY(OP_SQRT, SQRT(A))
            COSTLY(OP_EXP, EXP(A))
            COSTLY(OP_EXPM1, EXPM1(A))
            COSTLY(OP_LOG, LOG(A))
            COSTLY(OP_LOG1P, LOG1P(A))
            COSTLY(OP_POW, POW(A, B))
            GUARDED(OP_DIV_IF, A / B)
            GUARDED(OP_EXP_IF, EXP(A))
            GUARDED(OP_LOG_IF, LOG(A))
            GUARDED(OP_POW_IF, POW(A, B))
            case OP_EXPREL: NAMED(exprel)(out, a, b, step[4], n); break;
            case OP_STIRLING: NAMED(stirling)(out, a, step[3], n); break;
            case OP_FILL: NAMED(fill)(out, out[0], LANES); break;
            case OP_SPREAD: NAMED(spread)(out, a, block); break;
            case OP_EFFECT: NAMED(load_effect)(out, step[2], block); break;
            case OP_GROUP_COLUMN: NAMED(load_group_column)(out, block->columns[step[2]], block); break;
            case OP_COLUMN: NAMED(load_column)(out, block->row_columns[step[2]], block); break;
            case OP_STORE: NAMED(store)(step[1], a, block); break;
            default: return first;
        }
    }
    return last;
}

#undef A
#undef B
#undef C
#undef NEXT
#undef COSTLY
#undef GUARDED
#undef CHEAP
#undef vector
#undef masks
#undef bits
#undef AT
#undef SPLAT
#undef WHERE
#undef ZERO_UNLESS
#undef ABS
#undef EXP
#undef EXPM1
#undef LOG
#undef LOG1P
#undef POW
#undef NAMED
#undef TARGET
#undef WIDTH
#undef SQRT
#undef ANY
#undef CLAMP
#undef LDEXP
