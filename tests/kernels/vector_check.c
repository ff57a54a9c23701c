/* The vector loops of the kernels' headers against the C library and plain loops. It needs no Python, so it can be
 * built for another processor. Prints the width of the vectors, and each check that fails. */
#include <stdio.h>

#include "instructions.h"
#include "lanes.h"

static const double EDGES[] = {0, 1, -1, 2, -3, 0.5, 0.1999, -0.2, 5e-324, 1e-310, 1e308, -1e308, 709.7, 709.8,
                               -708.5, -746, INFINITY, -INFINITY, NAN};
enum { N_EDGES = sizeof EDGES / sizeof *EDGES };

static double uniform(double reach) { return reach * (2.0 * rand() / RAND_MAX - 1); }

static void expect(const char *what, int which, double found, double expected, double rtol, double atol) {
    if (found == expected || (isnan(found) && isnan(expected))) return;
    if (isfinite(expected) && fabs(found - expected) <= rtol * fabs(expected) + atol) return;
    printf("%s %d: %.17g, not %.17g\n", what, which, found, expected);
}

static double with_library(int op, double a, double b) {
    switch (op) {
        case OP_ADD: return a + b;
        case OP_SUB: return a - b;
        case OP_MUL: return a * b;
        case OP_ZMUL: return a == 0 || b == 0 ? 0 : a * b;
        case OP_DIV: return a / b;
        case OP_NEG: return -a;
        case OP_ABS: return fabs(a);
        case OP_SQRT: return sqrt(a);
        case OP_EXP: return exp(a);
        case OP_LOG: return log(a);
        case OP_EXPM1: return expm1(a);
        case OP_LOG1P: return log1p(a);
        case OP_POW: return pow(a, b);
        case OP_LESS: return a < b;
        case OP_LESS_EQUAL: return a <= b;
        case OP_EQUAL: return a == b;
        case OP_SELECT: return a != 0 ? b : a;
        default: return a == 0 ? 1 : expm1(a) / a;
    }
}

static void check_instruction(Steps steps, int op, int round) {
    static double registers[3 * PITCH];
    double *a = registers, *b = a + PITCH, *out = b + PITCH;
    const int code[STEP_SIZE] = {op, 2, 0, 1, 0};
    const Block block = {.registers = registers};
    for (int i = 0; i < LANES; i++) {
        a[i] = i < N_EDGES && op != OP_EXPREL ? EDGES[i] : uniform(i % 2 ? 1 : 700);
        b[i] = op == OP_EXPREL ? exp(a[i]) : i < N_EDGES ? EDGES[round] : uniform(3);
    }
    steps(code, 0, 1, &block, LANES);
    double rtol = op == OP_POW ? 3e-13 : op == OP_EXP || op == OP_LOG || op >= OP_EXPREL ? 2e-15 : 0;
    for (int i = 0; i < LANES; i++) expect("instruction", op, out[i], with_library(op, a[i], b[i]), rtol, 1e-322);
}

/* Stores a group's value times a column, for leaves of 1, 2 and 7 rows. */
static void check_moves(Steps steps, int m) {
    static double registers[4 * PITCH];
    const int code[] = {OP_EFFECT, 0, 0, 0, 0, OP_SPREAD, 1, 0, 0, 0, OP_COLUMN, 2, 0, 0, 0,
                        OP_MUL, 3, 1, 2, 0, OP_STORE, 0, 3, 0, 0};
    const ptrdiff_t lengths[] = {1, 2, 7}, path[] = {0, 1, 2};
    double effects[3 * 16], column[10], out[10 * 16 + 1] = {0};
    const double *columns[] = {column};
    for (int i = 0; i < 3 * m; i++) effects[i] = uniform(1);
    for (int j = 0; j < 10; j++) column[j] = uniform(1);
    const Block block = {.registers = registers, .m = m, .w = 1, .n_leaves = 3, .n_rows = 10, .lengths = lengths,
                         .path = path, .q = 1, .effects = effects, .row_columns = columns, .out = out, .lane_step = 1};
    steps(code, 0, 5, &block, 10 * m);
    for (int j = 0; j < 10; j++)
        for (int d = 0; d < m; d++)
            expect("moves", m, out[j * m + d], effects[((j >= 1) + (j >= 3)) * m + d] * column[j], 0, 0);
    expect("past the end", m, out[10 * m], 0, 0, 0);
}

/* Reflections keep a' a, and leave a triangle. */
static void check_dense(int columns) {
    enum { ROWS = 11, LD = 12 };
    double a[ROWS * LD], gram[LD * LD];
    for (int i = 0; i < ROWS * LD; i++) a[i] = uniform(1);
    wide_multiply(gram, columns, ROWS, columns, a, 1, LD, a, LD);
    wide_reflect(a, ROWS, columns, LD, columns);
    for (int i = 0; i < columns; i++) {
        for (int j = 0; j < columns; j++) {
            double total = 0;
            for (int k = 0; k <= i && k <= j; k++) total += a[k * LD + i] * a[k * LD + j];
            expect("dense", columns, total, gram[i * columns + j], 0, 1e-13);
        }
    }
}

static void check_batch(void) {
    const double shared[2] = {0.3, -2};
    double x[2 * BATCH], scale[BATCH], y[2 * BATCH] = {0}, sums[BATCH] = {0}, combined[BATCH];
    for (int i = 0; i < 2 * BATCH; i++) x[i] = uniform(1);
    for (int s = 0; s < BATCH; s++) scale[s] = 2 + uniform(1);
    batch_add_scaled(y, -1, scale, x, 2);
    batch_rescale(y, scale, 2, 1);
    batch_add_multiple(y, 3, x, 2); /* y = 2 x */
    batch_add_products(sums, x, y, 2, BATCH);
    batch_add_rows(sums, x, 2, BATCH);
    batch_transform(combined, 1, 2, 1, shared, 2, 1, x, 1, 1);
    for (int s = 0; s < BATCH; s++) {
        double first = x[s], second = x[BATCH + s];
        expect("sums", s, sums[s], 2 * (first * first + second * second) + first + second, 0, 1e-14);
        expect("transform", s, combined[s], 0.3 * first - 2 * second, 0, 1e-14);
    }
}

/* Each member has up to three rows of two columns. Its R, and the Cholesky factor of I + R' R, must give back its products. */
static void check_lanes(void) {
    double x[6 * BATCH], a[6 * BATCH], products[4 * BATCH], root[4 * BATCH], solved[4 * BATCH], total[1] = {0};
    ptrdiff_t starts[BATCH], sizes[BATCH];
    double expected_total = 0;
    for (int i = 0; i < 6 * BATCH; i++) x[i] = uniform(1);
    for (int s = 0; s < BATCH; s++) starts[s] = 6 * s, sizes[s] = 2 * (s / 3 % 4);
    lanes_gather(a, 1, x, starts, sizes, 6, 1);
    lanes_reflect(a, 3, 2, 2);
    lanes_multiply(products, 2, 1, 2, a, 1, 2, a, 2, 1);
    lanes_add_outer(products, a + 2 * BATCH, 2, a + 2 * BATCH, 2);
    lanes_add_across(total, products + BATCH, 1);
    for (int s = 0; s < BATCH; s++) products[s] += 1, products[3 * BATCH + s] += 1;
    lanes_copy(root, products, 4);
    lanes_copy(solved, products, 4);
    lanes_cholesky(root, 2);
    lanes_solve_lower(root, 2, solved, 2); /* L^-1 L L' = L' */
    for (int s = 0; s < BATCH; s++) {
        double cross = 0;
        for (int i = 0; 2 * i < sizes[s]; i++) cross += x[6 * s + 2 * i] * x[6 * s + 2 * i + 1];
        expected_total += cross;
        expect("lanes' products", s, products[BATCH + s], cross, 0, 1e-14);
        expect("lanes' factor", s, solved[BATCH + s], root[2 * BATCH + s], 0, 1e-14);
        expect("lanes' pivot", s, solved[3 * BATCH + s] * root[3 * BATCH + s], 1, 0, 1e-14);
    }
    expect("lanes' sum", 0, total[0], expected_total, 0, 1e-14);
}

int main(void) {
    printf("%d\n", widest_vector());
    for (int width = 1; width <= widest_vector(); width *= 2) {
        for (int op = OP_ADD; op <= OP_LOG1P; op++)
            for (int round = 0; round < N_EDGES; round++) check_instruction(steps_of_width(width), op, round);
        for (int m = 1; m <= 16; m++) check_moves(steps_of_width(width), m);
    }
    if (!wide_is_on()) return 0;
    for (int columns = 1; columns <= 9; columns++) check_dense(columns);
    check_batch();
    check_lanes();
    return 0;
}
