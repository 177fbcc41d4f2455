/* Vectors of BYTES bytes of `real`, in the extension that GCC and Clang share, and their
   functions. A truth value is 0 or 1. */

#include <math.h>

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

/* From here up, every real is a whole number. */
static const real WHOLE = (real)((word)1 << FRACTION_BITS);
static const real LOG2_E = (real)1.4426950408889634, ROOT_HALF = (real)0.7071067811865476;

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

INLINE Vector root(Vector a) {
    for (int l = 0; l < WIDTH; l++) a[l] = LIBM(sqrt)(a[l]);
    return a;
}

INLINE Vector nearest(Vector a) {
    Vector size = magnitude(a), whole = pick((Mask)(size < WHOLE), size + WHOLE - WHOLE, size);
    return (Vector)((Mask)whole | ((Mask)a ^ (Mask)size));
}

/* 2ᵏ for whole k in the normal range, by writing the exponent's field. */
INLINE Vector normal_power(Vector k) {
    return (Vector)((Bits)(k + (WHOLE + (real)BIAS)) << FRACTION_BITS);
}

/* 2ᵏ for any whole k, and zero below the normal range. */
INLINE Vector power_of_two(Vector k) {
    const Vector edge = larger(k * INFINITY, splat(0));
    return pick((Mask)(magnitude(k - (real)0.5) < (real)BIAS), normal_power(k), edge);
}

INLINE Vector polynomial(Vector x, const real *terms, int count) {
    Vector sum = splat(terms[count - 1]);
    UNROLLED (k, count - 1) sum = sum * x + terms[count - 2 - k];
    return sum;
}

/* Scaled so that the squares stay in range. */
INLINE Vector hypotenuse(Vector a, Vector b) {
    const real edge = SINGLE ? 0x1p50 : 0x1p400, far = SINGLE ? 0x1p100 : 0x1p700;
    Vector size = magnitude(a) + magnitude(b);
    Vector scale = pick((Mask)(size < 1 / edge), splat(far), splat(1));
    scale = pick((Mask)(size > edge), splat(1 / far), scale);
    a *= scale, b *= scale;
    return root(a * a + b * b) / scale;
}

/* eᵃ within 0.7 units in the last place, as 2ⁿeʳ with |r| ≤ ½ log 2 and Taylor's series. */
INLINE Vector exponential(Vector a) {
    /* log 2 in two parts, the first so short that its multiples are exact. */
    const real high = SINGLE ? 0.693359375 : 0.6931471803691238;
    const real low = SINGLE ? -2.1219444005469057e-4 : 1.9082149292705877e-10;
    const real beyond = BIAS; /* eᵃ has overflowed or vanished by here */
    static const real terms[] = {
        1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
        1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800,
    };
    a = pick((Mask)(a > beyond), splat(beyond), pick((Mask)(a < -beyond), splat(-beyond), a));
    const Vector n = nearest(a * LOG2_E), half = nearest(n * (real)0.5);
    const Vector head = a - n * high, rest = n * low, r = head - rest, sum = 1 + head;
    const Vector small = r * r * polynomial(r, terms, SINGLE ? 7 : 12) - rest;
    return (sum + ((head - (sum - 1)) + small)) * normal_power(half) * normal_power(n - half);
}

/* log₂a within a few units, and exact for a power of two: e + 2 artanh(s)/log 2 for a = 2ᵉm,
   with m near 1 and s = (m − 1)/(m + 1). */
INLINE Vector logarithm(Vector a) {
    static const real terms[] = {1.,      1. / 3,  1. / 5,  1. / 7,  1. / 9,
                                 1. / 11, 1. / 13, 1. / 15, 1. / 17, 1. / 19};
    const Mask small = (Mask)(a < 1 / WHOLE); /* so perhaps subnormal */
    const Bits bits = (Bits)pick(small, a * WHOLE, a), one = (Bits)splat(1);
    const Bits field = (bits + (one - (Bits)splat(ROOT_HALF))) >> FRACTION_BITS;
    const Vector m = (Vector)(bits - (field << FRACTION_BITS) + one), s = (m - 1) / (m + 1);
    const Vector e = (Vector)(field | (Bits)splat(WHOLE)) - (WHOLE + (real)BIAS) -
                     truth(small) * (real)FRACTION_BITS;
    const Vector value = e + s * polynomial(s * s, terms, SINGLE ? 5 : 10) * (2 * LOG2_E);
    const Vector edge = pick((Mask)(a == 0), splat(-INFINITY), splat(NAN));
    return pick((Mask)(a > 0), pick((Mask)(a < INFINITY), value, a), edge);
}

#define EACH_LANE(value)                                                                           \
    for (int l = 0; l < lanes; l++) a[l] = value;                                                  \
    return a

/* A map's value, in the first `lanes` lanes at least. */
INLINE Vector evaluate(Code code, Vector a, Vector b, Vector c, int lanes) {
    switch (code) {
    case NEGATE: return -a;
    case ABS: return magnitude(a);
    case SQRT: return root(a);
    case ROUND: return nearest(a);
    case FLOOR: return nearest(a) - truth((Mask)(nearest(a) > a));
    case CEIL: return nearest(a) + truth((Mask)(nearest(a) < a));
    case EXP2: return power_of_two(a);
    case EXP: return exponential(a);
    case EXPM1: EACH_LANE(LIBM(expm1)(a[l]));
    case LOG2: return logarithm(a);
    case SIN: EACH_LANE(LIBM(sin)(a[l]));
    case COS: EACH_LANE(LIBM(cos)(a[l]));
    case HYPOT: return hypotenuse(a, b);
    case SUM:
    case ADD: return a + b;
    case SUB: return a - b;
    case MUL: return a * b;
    case DIV: return a / b;
    case LARGEST:
    case MAX: return larger(a, b);
    case LT: return truth((Mask)(a < b));
    case LE: return truth((Mask)(a <= b));
    case EQ: return truth((Mask)(a == b));
    case NE: return truth((Mask)(a != b));
    case WHERE: return pick((Mask)(a != 0), b, c);
    case MUL_ADD: return c + a * b;
    case MUL_SUB: return c - a * b;
    default: return a;
    }
}
