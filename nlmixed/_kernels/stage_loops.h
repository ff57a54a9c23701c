/* Each number here is BATCH numbers side by side, one for each lane. stages.h includes this once for each build. */
#define N_PARTS (BATCH / WIDTH)
#define AT(pointer) (*(vector *)(pointer))
#define PART(pointer) AT((pointer) + part * WIDTH)
#define ABS(x) WHERE((x) < 0.0, -(x), (x))
#define EACH_PART UNROLLED for (int part = 0; part < N_PARTS; part++)
#define PART_BY_PART for (int part = 0; part < N_PARTS; part++) /* where one part's work fills the registers */
#define EACH_POINT(i) UNROLLED for (int i = 0; i < N_POINTS; i++)
#define REGISTER(word) (registers + (word) * (ptrdiff_t)BATCH)

/* A CHAIN_RULE again, with care, since it has come out as NaN in some lane. */
TARGET void NAMED(careful_sum)(double *target, const int *word, const double *registers) {
    const vector zero = {0};
    PART_BY_PART {
        vector sum = zero;
        for (int k = 0; k < word[2] + word[3]; k++) {
            vector a = PART(REGISTER(word[4 + 2 * k])), b = PART(REGISTER(word[5 + 2 * k]));
            vector product = WHERE((a != 0.0) & (b != 0.0), a * b, zero);
            sum += k < word[2] ? product : -product;
        }
        PART(target) = WHERE(PART(target) == PART(target), PART(target), sum);
    }
}

/* Runs the code of formula/lane_code.py. Returns where it stopped: at `end`, or at an instruction of the kind OTHER. */
TARGET const int *NAMED(run_sums)(const int *word, const int *end, double *registers, double *out) {
    while (word < end && word[0] != OTHER) {
        double *target = word[1] < 0 ? out + (-1 - word[1]) * (ptrdiff_t)BATCH : REGISTER(word[1]);
        if (word[0] == QUOTIENT) {
            EACH_PART PART(target) = PART(REGISTER(word[2])) / PART(REGISTER(word[3]));
            word += 4;
            continue;
        }
        const int *pair = word + 4, *middle = pair + 2 * word[2], *last = middle + 2 * word[3];
        vector sum[N_PARTS], all = {0};
        EACH_PART sum[part] = all;
        for (; pair < middle; pair += 2) EACH_PART sum[part] += PART(REGISTER(pair[0])) * PART(REGISTER(pair[1]));
        for (; pair < last; pair += 2) EACH_PART sum[part] -= PART(REGISTER(pair[0])) * PART(REGISTER(pair[1]));
        all = sum[0];
        EACH_PART {
            PART(target) = sum[part];
            if (part) all += sum[part];
        }
        if (ANY(all != all) && word[0] == CHAIN_RULE) NAMED(careful_sum)(target, word, registers);
        word = last;
    }
    return word;
}

/* out = y + h (weights . stages) for `size` components, where the stages are `stride` components apart. */
TARGET void NAMED(combine)(double *out, const double *y, const double *h, const double *weights, const double *stages,
                           ptrdiff_t n_stages, ptrdiff_t stride, ptrdiff_t size) {
    const vector zero = {0};
    for (; size > 0; size--, out += BATCH, y += BATCH, stages += BATCH) {
        const double *stage = stages;
        vector sum[N_PARTS];
        EACH_PART sum[part] = zero;
        for (ptrdiff_t k = 0; k < n_stages; k++, stage += stride * BATCH) EACH_PART sum[part] += weights[k] * PART(stage);
        EACH_PART PART(out) = PART(y) + PART(h) * sum[part];
    }
}

/* term = (x + shift term + weight input) h / k, and sum += term. The weight becomes that of the next term. */
TARGET void NAMED(add_term)(double *sum, double *term, const double *x, const double *input, const double *shift,
                            double *weight, const double *h, double k, ptrdiff_t size) {
    const double over = 1 / k;
    vector factor[N_PARTS];
    EACH_PART factor[part] = PART(h) * over;
    for (; size > 0; size--, sum += BATCH, term += BATCH, x += BATCH, input += BATCH) EACH_PART {
        vector value = factor[part] * (PART(x) + (PART(shift) * PART(term) + PART(weight) * PART(input)));
        PART(term) = value;
        PART(sum) += value;
    }
    EACH_PART PART(weight) *= PART(shift) * factor[part];
}

/* The largest weight |gap| / (atol + rtol |y|), or NaN if any is. Here |y| is the larger of a component and its own
 * state, since a sensitivity passes through 0. */
TARGET void NAMED(largest_error)(double *errors, const double *gap, const double *y, const int *states,
                                 const double *weights, const double *atol, double rtol, ptrdiff_t size) {
    PART_BY_PART {
        vector largest = {0};
        for (ptrdiff_t i = 0; i < size; i++) {
            vector own = ABS(PART(y + i * BATCH)), state = ABS(PART(y + states[i] * BATCH));
            vector scale = PART(atol) + rtol * WHERE(state > own, state, own);
            vector error = weights[i] * ABS(PART(gap + i * BATCH)) / scale;
            largest = WHERE((error > largest) | (error != error), error, largest);
        }
        PART(errors) = largest;
    }
}

/* y = trial, in the lanes where `is_accepted` is not 0. A number under `least` becomes 0. */
TARGET void NAMED(accept)(double *y, const double *trial, const double *is_accepted, double least, ptrdiff_t size) {
    const vector zero = {0};
    for (; size > 0; size--, y += BATCH, trial += BATCH) EACH_PART {
        vector value = PART(trial);
        value = WHERE(ABS(value) < least, zero, value);
        PART(y) = WHERE(PART(is_accepted) != 0.0, value, PART(y));
    }
}

/* The rest is the collocation's linear algebra. Matrices are stored by rows. */
#define CELL(matrix, i, j, n) PART((matrix) + ((i) * (n) + (j)) * BATCH)

/* In place, by Gauss and Jordan's method. A pivot that is not positive means a growth that the step would outrun, and
 * gives NaN. So a short enough step needs no exchange of rows. */
TARGET void NAMED(invert)(double *a, ptrdiff_t n) {
    const vector zero = {0};
    for (ptrdiff_t k = 0; k < n; k++) {
        vector over[N_PARTS];
        EACH_PART {
            over[part] = WHERE(CELL(a, k, k, n) > 0.0, 1.0 / CELL(a, k, k, n), zero + (double)NAN);
            CELL(a, k, k, n) = zero + 1.0;
        }
        for (ptrdiff_t j = 0; j < n; j++) EACH_PART CELL(a, k, j, n) *= over[part];
        for (ptrdiff_t i = 0; i < n; i++) {
            if (i == k) continue;
            EACH_PART {
                over[part] = CELL(a, i, k, n);
                CELL(a, i, k, n) = zero;
            }
            for (ptrdiff_t j = 0; j < n; j++) EACH_PART CELL(a, i, j, n) -= over[part] * CELL(a, k, j, n);
        }
    }
}

/* The same for a tile, which can stay in the processor's registers. The error's filter will find any growth. */
TARGET void NAMED(invert_tile)(double *tile) {
    const vector zero = {0};
    PART_BY_PART {
        vector a[N_POINTS][N_POINTS];
        EACH_POINT(i) EACH_POINT(j) a[i][j] = CELL(tile, i, j, N_POINTS);
        EACH_POINT(k) {
            vector over = 1.0 / a[k][k];
            a[k][k] = zero + 1.0;
            EACH_POINT(j) a[k][j] *= over;
            EACH_POINT(i) if (i != k) {
                vector factor = a[i][k];
                a[i][k] = zero;
                EACH_POINT(j) a[i][j] -= factor * a[k][j];
            }
        }
        EACH_POINT(i) EACH_POINT(j) CELL(tile, i, j, N_POINTS) = a[i][j];
    }
}

/* out = a b, where out is neither. */
TARGET void NAMED(multiply_square)(double *out, const double *a, const double *b, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j < n; j++) EACH_PART {
            vector sum = {0};
            for (ptrdiff_t k = 0; k < n; k++) sum += CELL(a, i, k, n) * CELL(b, k, j, n);
            CELL(out, i, j, n) = sum;
        }
}

/* out = matrix x in each block of n components. `slots` has their places, or -1 for one that is always 0. */
TARGET void NAMED(multiply_blocks)(double *out, const double *matrix, const double *x, const int *slots,
                                   ptrdiff_t n_blocks, ptrdiff_t n) {
    for (const int *end = slots + n_blocks * n; slots < end; slots += n)
        for (ptrdiff_t i = 0; i < n; i++) {
            if (slots[i] < 0) continue;
            EACH_PART {
                vector sum = {0};
                for (ptrdiff_t j = 0; j < n; j++)
                    if (slots[j] >= 0) sum += CELL(matrix, i, j, n) * PART(x + slots[j] * BATCH);
                PART(out + slots[i] * BATCH) = sum;
            }
        }
}

/* sum -= tile x, in one part of the lanes, for an x whose numbers are `step` apart. */
#define SUBTRACT_PRODUCT(sum, tile, x, step)                                       \
    EACH_POINT(k) {                                                                \
        vector factor = PART((x) + k * (step));                                    \
        EACH_POINT(i) sum[i] -= CELL(tile, i, k, N_POINTS) * factor;               \
    }
/* x = tile sum, likewise. */
#define SET_PRODUCT(x, step, tile, sum)                                            \
    EACH_POINT(i) {                                                                \
        vector total = {0};                                                        \
        EACH_POINT(k) total += CELL(tile, i, k, N_POINTS) * sum[k];                \
        PART((x) + i * (step)) = total;                                            \
    }
#define TILE_AT(a, b) (tiles + places[(a) * n + (b)] * (ptrdiff_t)TILE)
#define HAS_TILE(a, b) (places[(a) * n + (b)] >= 0)

/* Factors the matrix of z -> pace (slopes z) - J z, where z has each state at each point and J is that point's
 * Jacobian. It has a tile for each pair of states, and `places` numbers those that the factors need, or has -1. They
 * become L with its diagonal tiles inverted, and U without its unit diagonal. */
TARGET void NAMED(factor_tiles)(double *tiles, const int *places, const double *pace, const double *slopes,
                                const double *jacobians, ptrdiff_t n) {
    const vector zero = {0};
    const ptrdiff_t row = N_POINTS * BATCH;
    for (ptrdiff_t a = 0; a < n; a++)
        for (ptrdiff_t b = 0; b < n; b++) {
            if (!HAS_TILE(a, b)) continue;
            double *tile = TILE_AT(a, b);
            for (int i = 0; i < N_POINTS; i++) EACH_PART {
                vector scale = a == b ? PART(pace) : zero;
                EACH_POINT(j) CELL(tile, i, j, N_POINTS) = scale * slopes[i * N_POINTS + j];
                CELL(tile, i, i, N_POINTS) -= CELL(jacobians + i * n * n * BATCH, a, b, n);
            }
        }
    for (ptrdiff_t a = 0; a < n; a++) {
        const double *inverse = TILE_AT(a, a);
        NAMED(invert_tile)(TILE_AT(a, a));
        for (ptrdiff_t b = a + 1; b < n; b++)
            for (int j = 0; j < N_POINTS && HAS_TILE(a, b); j++) PART_BY_PART {
                double *upper = TILE_AT(a, b) + j * BATCH;
                vector sum[N_POINTS];
                EACH_POINT(i) sum[i] = PART(upper + i * row);
                SET_PRODUCT(upper, row, inverse, sum)
                for (ptrdiff_t c = a + 1; c < n; c++) {
                    if (!HAS_TILE(c, a)) continue;
                    const double *lower = TILE_AT(c, a);
                    double *column = TILE_AT(c, b) + j * BATCH;
                    EACH_POINT(i) sum[i] = PART(column + i * row);
                    SUBTRACT_PRODUCT(sum, lower, upper, row)
                    EACH_POINT(i) PART(column + i * row) = sum[i];
                }
            }
    }
}

/* Solves for z in some blocks, as `multiply_blocks` takes them. The points of z and of `right` are `stride` components
 * apart, and the two may be one array. */
TARGET void NAMED(solve_tiles)(double *z, const double *right, ptrdiff_t stride, const double *tiles, const int *places,
                               const int *first_slots, ptrdiff_t n_blocks, ptrdiff_t n) {
    const ptrdiff_t step = stride * BATCH;
    vector sum[N_POINTS];
    PART_BY_PART for (const int *slots = first_slots; slots < first_slots + n_blocks * n; slots += n) {
        for (ptrdiff_t a = 0; a < n; a++) {
            if (slots[a] < 0) continue;
            const double *inverse = TILE_AT(a, a);
            double *own = z + slots[a] * BATCH;
            EACH_POINT(i) sum[i] = PART(right + slots[a] * BATCH + i * step);
            for (ptrdiff_t b = 0; b < a; b++) {
                if (slots[b] < 0 || !HAS_TILE(a, b)) continue;
                const double *lower = TILE_AT(a, b), *known = z + slots[b] * BATCH;
                SUBTRACT_PRODUCT(sum, lower, known, step)
            }
            SET_PRODUCT(own, step, inverse, sum)
        }
        for (ptrdiff_t a = n - 2; a >= 0; a--) {
            if (slots[a] < 0) continue;
            double *own = z + slots[a] * BATCH;
            EACH_POINT(i) sum[i] = PART(own + i * step);
            for (ptrdiff_t b = a + 1; b < n; b++) {
                if (slots[b] < 0 || !HAS_TILE(a, b)) continue;
                const double *upper = TILE_AT(a, b), *known = z + slots[b] * BATCH;
                SUBTRACT_PRODUCT(sum, upper, known, step)
            }
            EACH_POINT(i) PART(own + i * step) = sum[i];
        }
    }
}

#undef N_PARTS
#undef AT
#undef PART
#undef ABS
#undef EACH_PART
#undef PART_BY_PART
#undef EACH_POINT
#undef REGISTER
#undef CELL
#undef SUBTRACT_PRODUCT
#undef SET_PRODUCT
#undef TILE_AT
#undef HAS_TILE
#undef NAMED
#undef TARGET
#undef WIDTH
#undef vector
#undef masks
#undef WHERE
#undef ANY
#undef UNROLLED
