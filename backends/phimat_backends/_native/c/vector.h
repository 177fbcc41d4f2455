/* Vectors of BYTES bytes of `real`, in the extension that GCC and Clang share. A truth value is 0
 * or 1. */
#ifndef VECTOR_H
#define VECTOR_H

#include "tape.h"

#if SINGLE
typedef float real;
typedef int32_t word;
typedef uint32_t unsigned_word;
#define LIBM(name) name##f
enum { FRACTION_BITS = 23, BIAS = 127 };
#else
typedef double real;
typedef int64_t word;
typedef uint64_t unsigned_word;
#define LIBM(name) name
enum { FRACTION_BITS = 52, BIAS = 1023 };
#endif

enum { WIDTH = BYTES / sizeof(real) };
typedef real Vector __attribute__((vector_size(BYTES), aligned(sizeof(real)), may_alias));
typedef word Mask __attribute__((vector_size(BYTES)));
typedef unsigned_word Bits __attribute__((vector_size(BYTES)));

INLINE Vector splat(real x) {
    return x - (Vector){0};
}

INLINE Vector pick(Mask mask, Vector a, Vector b) {
    return (Vector)((mask & (Mask)a) | (~mask & (Mask)b));
}

INLINE Vector truth(Mask mask) {
    return (Vector)(mask & (Mask)splat(1));
}

INLINE Vector magnitude(Vector a) {
    return (Vector)((Mask)a & ~(Mask)splat(-0.0f));
}

INLINE Vector larger(Vector a, Vector b) {
    return pick((Mask)(a > b) | (Mask)(a != a), a, b);
}

INLINE bool is_set(Mask mask) {
    word found = 0;
    UNROLLED (l, WIDTH) found |= mask[l];
    return found;
}

INLINE char *start(const Op *op, char *const *spaces, int v) {
    return spaces[op->view[v].space] + op->view[v].at;
}

INLINE Vector fetch(const char *x, bool whole) {
    return whole ? *(const Vector *)x : splat(*(const real *)x);
}

INLINE void put(char *z, Vector value, bool whole) {
    if (whole)
        *(Vector *)z = value;
    else
        *(real *)z = value[0];
}

#endif
