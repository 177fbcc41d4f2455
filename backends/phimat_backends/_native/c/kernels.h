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
#include "product.h"
#include "solve.h"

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

/* So many folds side by side, a step of the middle loop apart. One alone would wait on its total.
 */
enum { ABREAST = 4 };

INLINE void fold(Code code, bool whole, int count, ptrdiff_t apart, const Op *op, char *z,
                 const char *x) {
    const ptrdiff_t step = op->view[1].step[2], x_next = apart * op->view[1].step[1];
    Vector total[ABREAST];
    UNROLLED (i, count) total[i] = term(code, x + i * x_next, whole);
    ptrdiff_t k = op->n[2];
    if (!whole && step == sizeof(real) && k >= 2 * WIDTH) { /* along a row, by vectors first */
        Vector totals = term(code, x, true);
        for (k -= WIDTH; k >= WIDTH; k -= WIDTH)
            totals = join(code, totals, term(code, x += BYTES, true));
        total[0] = splat(totals[0]), x += BYTES - step, k++;
        UNROLLED (l, WIDTH - 1) total[0] = join(code, total[0], splat(totals[l + 1]));
    }
    if (--k) {
        do { /* under a plain `while`, GCC unrolls this loop in place of the inner one */
            x += step;
            UNROLLED (i, count) total[i] = join(code, total[i], term(code, x + i * x_next, whole));
        } while (--k);
    }
    UNROLLED (i, count) put(z + i * apart * op->view[0].step[1], total[i], whole);
}

INLINE void nest(Code code, int reads, Striding striding, const Op *op, char *const *spaces) {
    const int span = striding == ROW ? WIDTH : 1; /* a fold's ROW is its middle loop */
    char *outer[VIEWS], *at[VIEWS];
    UNROLLED (v, reads + 1) outer[v] = start(op, spaces, v);
    for (ptrdiff_t i = op->n[0];;) {
        UNROLLED (v, reads + 1) at[v] = outer[v];
        for (ptrdiff_t j = op->n[1];;) {
            ptrdiff_t done = 1;
            if (code < SUM) {
                map(code, reads, striding, op, at);
            } else if (striding == SCATTERED || (striding == ROW && j < span)) {
                fold(code, false, 1, 0, op, at[0], at[1]);
            } else if (j < ABREAST * span) {
                fold(code, true, 1, 0, op, at[0], at[1]), done = span;
            } else {
                fold(code, true, ABREAST, span, op, at[0], at[1]), done = ABREAST * span;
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

#define LIST(code, reads) [code] = {code##_LANES, code##_ROW, code##_SCATTERED},
#define LIST_PRODUCT(code, reads) [code] = {product_in_lanes, product_in_rows, NULL},
#define LIST_SOLVE(code, reads) [code] = {solve_in_lanes, solve_in_rows, NULL},
const Variant VARIANT = {
    sizeof(real), BYTES, {MAPS(LIST) FOLDS(LIST) PRODUCTS(LIST_PRODUCT) SOLVES(LIST_SOLVE)}};

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif
