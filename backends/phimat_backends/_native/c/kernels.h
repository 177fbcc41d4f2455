/* The kernels of one variant. Its file defines VARIANT, SINGLE, BYTES, and maybe TARGET. */

#include <math.h>

#include "tape.h"

#define EXPANDED_PRAGMA(text) PRAGMA(text)
#if defined(TARGET) && defined(__clang__)
EXPANDED_PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#elif defined(TARGET)
EXPANDED_PRAGMA(GCC target(TARGET))
#endif

#include "functions.h"
#include "solve.h"

INLINE char *start(const Op *op, char *const *spaces, int v) {
    return spaces[op->view[v].space] + op->view[v].at;
}

/* Maps and folds */

INLINE void stride(Code code, int reads, bool whole, char *const *at, const ptrdiff_t *step,
                   ptrdiff_t count) {
    char *x[VIEWS];
    UNROLLED (v, reads + 1) x[v] = at[v];
    do {
        Vector in[VIEWS] = {0};
        UNROLLED (v, reads) in[v] = fetch(x[v + 1], whole);
        put(x[0], evaluate(code, in[0], in[1], in[2]), whole);
        UNROLLED (v, reads + 1) x[v] += step[v];
    } while (--count);
}

/* The innermost loop of a map. In a ROW, each step is one real or none. */
INLINE void map(Code code, int reads, Striding striding, const Op *op, char *const *at) {
    const ptrdiff_t count = op->n[2], vectors = count / WIDTH;
    ptrdiff_t step[VIEWS], wide_step[VIEWS];
    UNROLLED (v, reads + 1) step[v] = op->view[v].step[2];
    if (striding != ROW) return stride(code, reads, striding == LANES, at, step, count);

    Vector repeated[VIEWS];
    char *x[VIEWS];
    UNROLLED (v, reads + 1) {
        if (v) repeated[v] = fetch(at[v], false);
        x[v] = !v || step[v] ? at[v] : (char *)&repeated[v], wide_step[v] = step[v] * WIDTH;
    }
    stride(code, reads, true, x, wide_step, vectors);
    if (count % WIDTH == 0) return;
    UNROLLED (v, reads + 1) x[v] = at[v] + vectors * wide_step[v];
    stride(code, reads, false, x, step, count % WIDTH);
}

/* What one entry adds to a fold. */
INLINE Vector term(Code code, const char *x, bool whole) {
    const Vector a = fetch(x, whole);
    if (code == SUM_ABS) return magnitude(a);
    if (code == SUM_SQUARES) return a * a;
    return a;
}

INLINE Vector join(Code code, Vector total, Vector next) {
    if (code == LARGEST) return larger(total, next);
    return total + next;
}

INLINE void fold(Code code, bool whole, const Op *op, char *z, const char *x) {
    const ptrdiff_t step = op->view[1].step[2];
    Vector total = term(code, x, whole);
    ptrdiff_t k = op->n[2];
    if (!whole && step == sizeof(real) && k >= 2 * WIDTH) { /* along a row, by vectors first */
        Vector totals = term(code, x, true);
        for (k -= WIDTH; k >= WIDTH; k -= WIDTH)
            totals = join(code, totals, term(code, x += BYTES, true));
        total = splat(totals[0]), x += BYTES - step, k++;
        UNROLLED (l, WIDTH - 1) total = join(code, total, splat(totals[l + 1]));
    }
    while (--k) total = join(code, total, term(code, x += step, whole));
    put(z, total, whole);
}

INLINE void nest(Code code, int reads, Striding striding, const Op *op, char *const *spaces) {
    const bool folds = code >= SUM;
    char *outer[VIEWS], *at[VIEWS];
    UNROLLED (v, reads + 1) outer[v] = start(op, spaces, v);
    for (ptrdiff_t i = op->n[0];;) {
        UNROLLED (v, reads + 1) at[v] = outer[v];
        for (ptrdiff_t j = op->n[1];;) {
            ptrdiff_t done = 1;
            if (!folds) {
                map(code, reads, striding, op, at);
            } else if (striding == LANES || (striding == ROW && j >= WIDTH)) {
                fold(code, true, op, at[0], at[1]); /* a fold's ROW is its middle loop */
                done = striding == ROW ? WIDTH : 1;
            } else {
                fold(code, false, op, at[0], at[1]);
            }
            if (!(j -= done)) break;
            UNROLLED (v, reads + 1) at[v] += done * op->view[v].step[1];
        }
        if (!--i) return;
        UNROLLED (v, reads + 1) outer[v] += op->view[v].step[0];
    }
}

#define DEFINE(code, reads, striding)                                                              \
    static void code##_##striding(const Op *op, char *const *spaces) {                             \
        nest(code, reads, striding, op, spaces);                                                   \
    }
#define DEFINE_ALL(code, reads)                                                                    \
    DEFINE(code, reads, LANES) DEFINE(code, reads, ROW) DEFINE(code, reads, SCATTERED)
MAPS(DEFINE_ALL)
FOLDS(DEFINE_ALL)

/* Products */

/* Twelve sums, three vectors of y and one of x fill sixteen registers. */
enum { TILE_ROWS = 4, TILE_VECTORS = 3 };

typedef struct {
    char *z;
    const char *x, *y, *w; /* w has the steps of z, or is null */
    real sign;
    ptrdiff_t rows, depth, columns, z_row, z_column, x_row, x_column, y_row, y_column;
    ptrdiff_t z_part, x_part, y_part, w_part; /* from a real part to its imaginary one */
} Product;

/* Where a panel begins, and how far its last vector is moved back to end with the row. */
typedef struct {
    ptrdiff_t y, z, overlap;
} Columns;

typedef real Half __attribute__((vector_size(32), aligned(sizeof(real)), may_alias));
typedef real Quarter __attribute__((vector_size(16), aligned(sizeof(real)), may_alias));

#define T Vector
#define NAMED(name) name##_by_vectors
#include "product.h"
#if BYTES > 32
#define T Half
#define NAMED(name) name##_by_32_bytes
#include "product.h"
#endif
#if BYTES > 16
#define T Quarter
#define NAMED(name) name##_by_16_bytes
#include "product.h"
#endif
#define T real
#define NAMED(name) name##_by_reals
#include "product.h"

INLINE ptrdiff_t to_imaginary(const Op *op, int parts, int v) {
    return parts == 2 ? (ptrdiff_t)op[1].view[v].at - op->view[v].at : 0;
}

INLINE Product product_of(const Op *op, char *const *spaces, int parts) {
    const View *z = &op->view[0], *x = &op->view[1], *y = &op->view[2];
    return (Product){
        .z = start(op, spaces, 0),
        .x = start(op, spaces, 1),
        .y = start(op, spaces, 2),
        .w = op->code == PRODUCT ? NULL : start(op, spaces, 3),
        .sign = op->code == SUB_PRODUCT ? -1 : 1,
        .rows = op->n[0],
        .depth = op->n[1],
        .columns = op->n[2],
        .z_row = z->step[0],
        .z_column = z->step[2],
        .x_row = x->step[0],
        .x_column = x->step[1],
        .y_row = y->step[1],
        .y_column = y->step[2],
        .z_part = to_imaginary(op, parts, 0),
        .x_part = to_imaginary(op, parts, 1),
        .y_part = to_imaginary(op, parts, 2),
        .w_part = to_imaginary(op, parts, 3),
    };
}

INLINE void multiply_lanes(const Op *op, char *const *spaces, int parts) {
    Product p = product_of(op, spaces, parts);
    for (int left = op->lanes / WIDTH;;) {
        product_by_vectors(&p, true, parts);
        if (!--left) return;
        /* A constant is one vector, which serves all the lanes. */
        p.z += BYTES;
        if (op->view[1].space == WORKSPACE) p.x += BYTES;
        if (op->view[2].space == WORKSPACE) p.y += BYTES;
        if (p.w) p.w += BYTES;
    }
}

INLINE void multiply_rows(const Op *op, char *const *spaces, int parts) {
    const Product p = product_of(op, spaces, parts);
    const size_t bytes = (size_t)p.columns * sizeof(real);
    if (bytes >= BYTES) return product_by_vectors(&p, false, parts);
#if BYTES > 32
    if (bytes >= 32) return product_by_32_bytes(&p, false, parts);
#endif
#if BYTES > 16
    if (bytes >= 16) return product_by_16_bytes(&p, false, parts);
#endif
    product_by_reals(&p, false, parts);
}

static void product_in_lanes(const Op *op, char *const *spaces) {
    op->index ? multiply_lanes(op, spaces, 2) : multiply_lanes(op, spaces, 1);
}

static void product_in_rows(const Op *op, char *const *spaces) {
    op->index ? multiply_rows(op, spaces, 2) : multiply_rows(op, spaces, 1);
}

static void solve_in_lanes(const Op *op, char *const *spaces) {
    solve(op, spaces, product_in_lanes, true);
}

static void solve_in_rows(const Op *op, char *const *spaces) {
    solve(op, spaces, product_in_rows, false);
}

#define LIST(code, reads) [code] = {code##_LANES, code##_ROW, code##_SCATTERED},
#define LIST_PRODUCT(code, reads) [code] = {product_in_lanes, product_in_rows, NULL},
#define LIST_SOLVE(code, reads) [code] = {solve_in_lanes, solve_in_rows, NULL},
const Variant VARIANT = {
    sizeof(real), BYTES, {MAPS(LIST) FOLDS(LIST) PRODUCTS(LIST_PRODUCT) SOLVES(LIST_SOLVE)}};

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif
