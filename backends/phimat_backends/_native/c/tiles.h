/* z = xy, or w ± xy, in tiles of registers of the type T, as the function NAMED(product).

   Each entry is summed from zero in rising order, so its bits do not depend on the tile. With two
   `parts`, a row of the tile is a real and an imaginary row of sums, and y's real part goes first.
 */

/* Where a panel's vector v begins, if each follows the last by `next`. */
#define PLACE(v, next) (v * next - (!lanes && v == vectors - 1) * at.overlap)

/* A tile at row i. */
INLINE void NAMED(tile)(const Product *p, bool lanes, int parts, int rows, int vectors, ptrdiff_t i,
                        Columns at) {
    OPAQUE(p);
    const ptrdiff_t x_row = p->x_row, x_column = p->x_column, x_part = p->x_part, y_row = p->y_row;
    const ptrdiff_t y_next = lanes ? p->y_column : (ptrdiff_t)sizeof(T);
    T sum[TILE_ROWS][TILE_VECTORS];
    UNROLLED (r, rows * parts)
        UNROLLED (v, vectors) sum[r][v] = (T){0};
    UNROLLED (part, parts) {
        const char *x = p->x + i * x_row, *y = p->y + at.y + part * p->y_part;
        ptrdiff_t k = p->depth;
        do {
            T b[TILE_VECTORS];
            UNROLLED (v, vectors) b[v] = *(const T *)(y + PLACE(v, y_next));
            UNROLLED (r, rows * parts) {
                const char *factor = x + r / parts * x_row + (r % parts != part) * x_part;
                T a = *(const real *)factor - (T){0};
                if (lanes) a = *(const T *)factor;
                UNROLLED (v, vectors)
                    sum[r][v] = r % parts < part ? sum[r][v] - a * b[v] : sum[r][v] + a * b[v];
                UNROLLED (v, vectors) SETTLED(sum[r][v]);
            }
            x += x_column, y += y_row;
        } while (--k);
    }

    const ptrdiff_t z_row = p->z_row, z_next = lanes ? p->z_column : (ptrdiff_t)sizeof(T);
    const ptrdiff_t corner = i * z_row + at.z, z_part = p->z_part;
    if (p->w) { /* all of it is read first, since it may be z, and the last vector may overlap */
        const char *w = p->w + corner;
        const real sign = p->sign;
        UNROLLED (r, rows * parts) {
            UNROLLED (v, vectors) sum[r][v] = *(const T *)(w + PLACE(v, z_next)) + sign * sum[r][v];
            w += parts == 1 ? z_row : r % 2 ? z_row - p->w_part : p->w_part;
            OPAQUE(w);
        }
    }
    char *z = p->z + corner;
    UNROLLED (r, rows * parts) {
        UNROLLED (v, vectors) *(T *)(z + PLACE(v, z_next)) = sum[r][v];
        z += parts == 1 ? z_row : r % 2 ? z_row - z_part : z_part;
        OPAQUE(z);
    }
}

INLINE void NAMED(panel)(const Product *p, bool lanes, int parts, int vectors, Columns at) {
    const ptrdiff_t rows = p->rows;
    const int most = TILE_ROWS / parts;
    /* Many rows of y at a step of a high power of two would crowd into a few sets of the cache. */
    _Alignas(64) T packed[LONGEST_PACKED][TILE_VECTORS];
    Product copy;
    if (!lanes && parts == 1 && sizeof(T) == BYTES && p->y_row % 512 == 0 && rows > 16 &&
        p->depth > LONGEST_PACKED / 2 && p->depth <= LONGEST_PACKED) {
        for (ptrdiff_t k = 0; k < p->depth; k++)
            UNROLLED (v, vectors) {
                const ptrdiff_t place = PLACE(v, (ptrdiff_t)sizeof(T));
                *(T *)((char *)packed[k] + place) =
                    *(const T *)(p->y + k * p->y_row + at.y + place);
            }
        copy = *p, copy.y = (const char *)packed, copy.y_row = sizeof packed[0];
        p = &copy, at.y = 0;
    }
    ptrdiff_t i = 0;
    /* One real row alone would wait on its sums, so five go as three and two. */
    for (; rows - i >= most && rows - i != (parts == 1 ? most + 1 : 0); i += most)
        NAMED(tile)(p, lanes, parts, most, vectors, i, at);
    if (parts == 1 && rows - i >= 3) NAMED(tile)(p, lanes, 1, 3, vectors, i, at), i += 3;
    if (parts == 1 && rows - i == 2) NAMED(tile)(p, lanes, 1, 2, vectors, i, at);
    if (rows - i == 1) NAMED(tile)(p, lanes, parts, 1, vectors, i, at);
}

/* A row must fill one T at least; and at most two, unless T is the widest. */
INLINE void NAMED(product)(const Product *p, bool lanes, int parts) {
    const ptrdiff_t size = sizeof(T), bytes = p->columns * (ptrdiff_t)sizeof(real);
    const ptrdiff_t y_next = lanes ? p->y_column : size, z_next = lanes ? p->z_column : size;
    ptrdiff_t left = lanes ? p->columns : (bytes + size - 1) / size;
    const ptrdiff_t overlap = lanes ? 0 : left * size - bytes;
    for (Columns at = {0, 0, 0}; left;) {
        const int vectors = left == 4 || left == 2 ? 2 : left == 1 ? 1 : 3;
        left -= vectors;
        at.overlap = left ? 0 : overlap;
        if (vectors == 1) NAMED(panel)(p, lanes, parts, 1, at);
        if (vectors == 2) NAMED(panel)(p, lanes, parts, 2, at);
        if (vectors == 3 && (size == BYTES || size == sizeof(real)))
            NAMED(panel)(p, lanes, parts, 3, at);
        at.y += vectors * y_next, at.z += vectors * z_next;
    }
}

#undef PLACE
#undef T
#undef NAMED
