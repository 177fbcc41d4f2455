/* The kernels for products, real and complex. */
#ifndef PRODUCT_H
#define PRODUCT_H

#include "vector.h"

/* Hides where a pointer came from. The compiler would otherwise work out every address of every
   tile in advance, and spill them, which takes as long as a small tile does. */
#define OPAQUE(pointer) __asm__ volatile("" : "+r"(pointer))

/* Settles a sum here. Clang would fetch the next factor first, and run out of registers. */
#if defined(__clang__) && BYTES == 32
#define SETTLED(sum) __asm__ volatile("" : "+x"(sum))
#else
#define SETTLED(sum) (void)0
#endif

/* Twelve sums, three vectors of y and one of x fill sixteen registers. */
enum { TILE_ROWS = 4, TILE_VECTORS = 3 };
enum { LONGEST_PACKED = 128 };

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
#include "tiles.h"
#if BYTES > 32
#define T Half
#define NAMED(name) name##_by_32_bytes
#include "tiles.h"
#endif
#if BYTES > 16
#define T Quarter
#define NAMED(name) name##_by_16_bytes
#include "tiles.h"
#endif
#define T real
#define NAMED(name) name##_by_reals
#include "tiles.h"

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

/* A shallow product, such as a linear combination, would spend longer between tiles than in them.
   So some columns of y stay in registers while the rows go by. The sums are those of a tile. */

enum { MOST_TERMS = 6 };

INLINE void sweep(const Product *p, bool lanes, int parts, int depth, int vectors, Columns at) {
    const ptrdiff_t y_next = lanes ? p->y_column : BYTES - at.overlap;
    const ptrdiff_t z_next = lanes ? p->z_column : y_next;
    Vector b[2][MOST_TERMS][2];
    UNROLLED (part, parts) {
        const char *y = p->y + at.y + part * p->y_part;
        UNROLLED (k, depth) {
            UNROLLED (v, vectors) b[part][k][v] = fetch(y + v * y_next, true);
            y += p->y_row;
        }
    }
    const char *x = p->x;
    for (ptrdiff_t left = p->rows; left; left--, x += p->x_row, at.z += p->z_row) {
        Vector sum[2][2] = {0};
        UNROLLED (part, parts)
            UNROLLED (k, depth)
                UNROLLED (r, parts) {
                    const Vector a = fetch(x + k * p->x_column + (r != part) * p->x_part, lanes);
                    UNROLLED (v, vectors)
                        sum[r][v] = r < part ? sum[r][v] - a * b[part][k][v]
                                             : sum[r][v] + a * b[part][k][v];
                }
        if (p->w)
            UNROLLED (r, parts)
                UNROLLED (v, vectors)
                    sum[r][v] =
                        fetch(p->w + at.z + r * p->w_part + v * z_next, true) + p->sign * sum[r][v];
        UNROLLED (r, parts)
            UNROLLED (v, vectors) put(p->z + at.z + r * p->z_part + v * z_next, sum[r][v], true);
    }
}

INLINE void shallow(const Product *p, bool lanes, int parts, int depth) {
    const ptrdiff_t y_next = lanes ? p->y_column : BYTES, z_next = lanes ? p->z_column : BYTES;
    ptrdiff_t left = lanes ? p->columns : (p->columns + WIDTH - 1) / WIDTH;
    const ptrdiff_t overlap = lanes ? 0 : (left * WIDTH - p->columns) * (ptrdiff_t)sizeof(real);
    Columns at = {0, 0, 0};
    /* An odd vector goes first, so that the two that may overlap go together. */
    if (left % 2) sweep(p, lanes, parts, depth, 1, at), at = (Columns){y_next, z_next, 0};
    for (left /= 2; left--; at.y += 2 * y_next, at.z += 2 * z_next) {
        at.overlap = left ? 0 : overlap;
        sweep(p, lanes, parts, depth, 2, at);
    }
}

/* A `depth` of 0 stands for any, in tiles. */
INLINE void multiply_lanes(const Op *op, char *const *spaces, int parts, int depth) {
    Product p = product_of(op, spaces, parts);
    for (int left = op->lanes / WIDTH;;) {
        depth ? shallow(&p, true, parts, depth) : product_by_vectors(&p, true, parts);
        if (!--left) return;
        /* A constant is one vector, which serves all the lanes. */
        p.z += BYTES;
        if (op->view[1].space == WORKSPACE) p.x += BYTES;
        if (op->view[2].space == WORKSPACE) p.y += BYTES;
        if (p.w) p.w += BYTES;
    }
}

INLINE void multiply_rows(const Op *op, char *const *spaces, int parts, int depth) {
    const Product p = product_of(op, spaces, parts);
    const size_t bytes = (size_t)p.columns * sizeof(real);
    if (depth) return shallow(&p, false, parts, depth);
    if (bytes >= BYTES) return product_by_vectors(&p, false, parts);
#if BYTES > 32
    if (bytes >= 32) return product_by_32_bytes(&p, false, parts);
#endif
#if BYTES > 16
    if (bytes >= 16) return product_by_16_bytes(&p, false, parts);
#endif
    product_by_reals(&p, false, parts);
}

/* Each case is a function of its own, so that it has the registers to itself. */
#define CASES(X) X(1, 0) X(1, 2) X(1, 3) X(1, 4) X(1, 5) X(1, 6) X(2, 0) X(2, 2) X(2, 3)
#define DEFINE_CASE(parts, depth)                                                                  \
    static void lanes_##parts##_##depth(const Op *op, char *const *spaces) {                       \
        multiply_lanes(op, spaces, parts, depth);                                                  \
    }                                                                                              \
    static void rows_##parts##_##depth(const Op *op, char *const *spaces) {                        \
        multiply_rows(op, spaces, parts, depth);                                                   \
    }
CASES(DEFINE_CASE)
#define LIST_CASE(parts, depth)                                                                    \
    [parts - 1][depth] = {lanes_##parts##_##depth, rows_##parts##_##depth},
static Kernel *const cases[2][MOST_TERMS + 1][2] = {CASES(LIST_CASE)};

INLINE void multiply(const Op *op, char *const *spaces, Striding striding) {
    const bool fits = op->n[1] <= MOST_TERMS && (striding == LANES || op->n[2] >= WIDTH);
    Kernel *kernel = fits ? cases[op->index][op->n[1]][striding] : NULL;
    (kernel ? kernel : cases[op->index][0][striding])(op, spaces);
}

static void product_in_lanes(const Op *op, char *const *spaces) {
    multiply(op, spaces, LANES);
}

static void product_in_rows(const Op *op, char *const *spaces) {
    multiply(op, spaces, ROW);
}

#endif
