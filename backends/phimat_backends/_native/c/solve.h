/* X⁻¹Y by Crout's elimination with partial pivoting, in the array [X Y].

   Nearly all the work is in products. */

#include "product.h"

/* The array, for one member or for a vector of lanes. */
typedef struct {
    char *corner;
    ptrdiff_t row, column, rows, columns;
    ptrdiff_t part; /* from a real part to its imaginary one */
    bool lanes, is_complex;
} System;

INLINE char *entry(const System *s, ptrdiff_t i, ptrdiff_t j) {
    return s->corner + i * s->row + j * s->column;
}

INLINE Vector entry_size(const System *s, const char *x) {
    const Vector size = magnitude(fetch(x, s->lanes));
    if (!s->is_complex) return size;
    return size + magnitude(fetch(x + s->part, s->lanes));
}

INLINE void swap(Mask mask, char *x, char *y, bool whole) {
    const Vector a = fetch(x, whole), b = fetch(y, whole);
    put(x, pick(mask, b, a), whole), put(y, pick(mask, a, b), whole);
}

/* Each lane has its own pivot, so row k changes places with any later row that is larger there. */
INLINE void pivot(const System *s, ptrdiff_t k) {
    for (ptrdiff_t i = k + 1; i < s->rows; i++) {
        const Mask better = (Mask)(entry_size(s, entry(s, i, k)) > entry_size(s, entry(s, k, k)));
        if (!(s->lanes ? is_set(better) : better[0])) continue;
        for (ptrdiff_t j = 0; j < s->columns; j++) {
            char *x = entry(s, k, j), *y = entry(s, i, j);
            swap(better, x, y, s->lanes);
            if (s->is_complex) swap(better, x + s->part, y + s->part, s->lanes);
        }
    }
}

/* Divides the rest of row k by its pivot, whose inverse is (c − id)/size if it is complex. */
INLINE void normalise(const System *s, ptrdiff_t k) {
    const char *diagonal = entry(s, k, k);
    Vector size = fetch(diagonal, s->lanes), c = size, d = fetch(diagonal + s->part, s->lanes);
    if (s->is_complex) {
        const Vector a = c, b = d, scale = entry_size(s, diagonal);
        c = a / scale, d = b / scale, size = a * c + b * d;
    }
    for (ptrdiff_t j = k + 1; j < s->columns;) {
        const bool whole = s->lanes || j + WIDTH <= s->columns;
        char *x = entry(s, k, j);
        const Vector a = fetch(x, whole), b = fetch(x + s->part, whole);
        if (s->is_complex)
            put(x, (a * c + b * d) / size, whole), put(x + s->part, (b * c - a * d) / size, whole);
        else
            put(x, a / size, whole);
        j += whole && !s->lanes ? WIDTH : 1;
    }
}

/* From the block at (i, j), takes the product of the blocks at (i, k) and (k, j). */
INLINE void eliminate(const Op *op, char *const *spaces, bool lanes, int32_t i, int32_t k,
                      int32_t j, int32_t rows, int32_t depth, int32_t columns) {
    const int32_t row = op->view[0].step[1], column = op->view[0].step[2];
    Op parts[2];
    for (int part = 0; part <= op->index; part++) {
        const int32_t at = op[part].view[0].at;
        const View z = {WORKSPACE, at + i * row + j * column, {row, 0, column}};
        const View x = {WORKSPACE, at + i * row + k * column, {row, column, 0}};
        const View y = {WORKSPACE, at + k * row + j * column, {0, row, column}};
        parts[part] = (Op){.code = SUB_PRODUCT,
                           .index = op->index,
                           .lanes = op->lanes,
                           .n = {rows, depth, columns},
                           .view = {z, x, y, z}};
    }
    (lanes ? product_in_lanes : product_in_rows)(parts, spaces);
}

INLINE void solve(const Op *op, char *const *spaces, bool lanes) {
    const View *view = &op->view[0];
    const int32_t n = op->n[1], columns = op->n[2];
    System s = {.row = view->step[1], .column = view->step[2], .rows = n, .columns = columns};
    s.lanes = lanes, s.is_complex = op->index, s.part = op[op->index].view[0].at - view->at;
    char *first = start(op, spaces, 0);
    const size_t bytes = op->lanes * sizeof(real);
    for (int32_t k = 0; k < n; k++) {
        if (k) eliminate(op, spaces, lanes, k, 0, k, n - k, k, 1);
        for (size_t l = 0; l < bytes; l += BYTES) s.corner = first + l, pivot(&s, k);
        if (k) eliminate(op, spaces, lanes, k, 0, k + 1, 1, k, columns - k - 1);
        for (size_t l = 0; l < bytes; l += BYTES) s.corner = first + l, normalise(&s, k);
    }
    for (int32_t k = n - 1; k > 0; k--)
        eliminate(op, spaces, lanes, k - 1, k, n, 1, n - k, columns - n);
}

static void solve_in_lanes(const Op *op, char *const *spaces) {
    solve(op, spaces, true);
}

static void solve_in_rows(const Op *op, char *const *spaces) {
    solve(op, spaces, false);
}
