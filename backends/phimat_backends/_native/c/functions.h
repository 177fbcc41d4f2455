/* The functions that a map applies to vectors. */

#include <math.h>

#include "vector.h"

/* From here up, every real is a whole number. */
static const real WHOLE = (real)((word)1 << FRACTION_BITS);
/* Adding this rounds a modest number to a whole one, which then stands in the lowest bits. */
static const real ROUNDER = (real)((word)3 << (FRACTION_BITS - 1));
static const real LOG2_E = (real)1.4426950408889634, ROOT_HALF = (real)0.7071067811865476;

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

/* eᵃ = 2ⁿ(1 + head + small), where head is exact and at most about ½ log 2. */
typedef struct {
    Vector n, head, small;
} Reduced;

/* By Taylor's series, for a held between two bounds. */
INLINE Reduced reduce(Vector a, real least, real most) {
    /* log 2 in two parts, the first so short that its multiples are exact. */
    const real high = SINGLE ? 0.693359375 : 0.6931471803691238;
    const real low = SINGLE ? -2.1219444005469057e-4 : 1.9082149292705877e-10;
    static const real terms[] = {
        1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
        1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800,
    };
    a = pick((Mask)(a > most), splat(most), pick((Mask)(a < least), splat(least), a));
    const Vector n = a * LOG2_E + ROUNDER - ROUNDER;
    const Vector head = a - n * high, rest = n * low, r = head - rest;
    return (Reduced){n, head, r * r * polynomial(r, terms, SINGLE ? 7 : 12) - rest};
}

/* a + b + small for |a| ≥ |b| or a = 0, with the rounding error of the first sum made good. */
INLINE Vector careful_sum(Vector a, Vector b, Vector small) {
    const Vector sum = a + b;
    return sum + ((b - (sum - a)) + small);
}

/* eᵃ within 0.7 units in the last place. It has overflowed or vanished by |a| = BIAS. */
INLINE Vector exponential(Vector a) {
    const Reduced x = reduce(a, -BIAS, BIAS);
    const Vector half = nearest(x.n * (real)0.5);
    return careful_sum(splat(1), x.head, x.small) * normal_power(half) * normal_power(x.n - half);
}

/* eᵃ − 1 within about a unit. A large one is formed at half its size, since 2ⁿ may overflow. */
INLINE Vector exponential_minus_one(Vector a) {
    const Reduced x = reduce(a, -FRACTION_BITS, SINGLE ? 89 : 710);
    const Vector large = truth((Mask)(a > 1)), power = normal_power(x.n - large);
    const Vector value = careful_sum(power - (1 - large / 2), power * x.head, power * x.small);
    return (Vector)((Mask)(value + value * large) | ((Mask)a ^ (Mask)magnitude(a)));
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

/* sin(a + turns·π/2) within a unit. The C library takes any a too large to reduce here. */
INLINE Vector sine(Vector a, int turns) {
    /* π/2 in four parts, all but the last so short that their multiples are exact. */
#if SINGLE
    const real quarter[] = {0x1.922p+0, -0x1.2afp-18, 0x1.0b48p-34, -0x1.ee59dap-50},
               largest = 1.6e3;
#else
    const real quarter[] = {0x1.921fb544p+0, 0x1.0b4611a6p-34, 0x1.3198a2ep-69,
                            0x1.b839a252049c1p-104},
               largest = 1.6e6;
#endif
    static const real odd[] = {
        -1. / 6,        1. / 120,        -1. / 5040,          1. / 362880,
        -1. / 39916800, 1. / 6227020800, -1. / 1307674368000, 1. / 355687428096000};
    static const real even[] = {
        1. / 24,        -1. / 720,         1. / 40320,         -1. / 3628800,
        1. / 479001600, -1. / 87178291200, 1. / 20922789888000};
    const Vector shifted = a * (1 / (quarter[0] + quarter[1])) + ROUNDER, n = shifted - ROUNDER;
    Vector r = a - n * quarter[0], tail = -n * quarter[3];
    UNROLLED (k, 2) { /* Knuth's two-sum */
        const Vector b = n * quarter[k + 1], next = r - b, taken = r - next;
        tail += (r - (next + taken)) + (taken - b), r = next;
    }
    const Vector square = r * r, half = square * (real)0.5;
    const Vector sines =
        r + (r * square * polynomial(square, odd, SINGLE ? 4 : 8) + tail * (1 - half));
    const Vector rest = square * square * polynomial(square, even, SINGLE ? 4 : 7) - r * tail;
    const Bits quadrant = (Bits)shifted + (unsigned_word)turns;
    Vector value = pick(-(Mask)(quadrant & 1), careful_sum(splat(1), -half, rest), sines);
    value = (Vector)((Bits)value ^ (quadrant >> 1 << (8 * sizeof(real) - 1)));
    if (!turns) value = pick((Mask)(a == 0), a, value);
    const Mask far = (Mask)(magnitude(a) > largest);
    if (is_set(far))
        for (int l = 0; l < WIDTH; l++)
            if (far[l]) value[l] = turns ? LIBM(cos)(a[l]) : LIBM(sin)(a[l]);
    return value;
}

INLINE Vector evaluate(Code code, Vector a, Vector b, Vector c) {
    switch (code) {
    case NEGATE: return -a;
    case ABS: return magnitude(a);
    case SQRT: return root(a);
    case ROUND: return nearest(a);
    case FLOOR: return nearest(a) - truth((Mask)(nearest(a) > a));
    case CEIL: return nearest(a) + truth((Mask)(nearest(a) < a));
    case EXP2: return power_of_two(a);
    case EXP: return exponential(a);
    case EXPM1: return exponential_minus_one(a);
    case LOG2: return logarithm(a);
    case SIN: return sine(a, 0);
    case COS: return sine(a, 1);
    case HYPOT: return hypotenuse(a, b);
    case ADD: return a + b;
    case SUB: return a - b;
    case MUL: return a * b;
    case DIV: return a / b;
    case MAX: return larger(a, b);
    case MIN: return -larger(-a, -b);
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
