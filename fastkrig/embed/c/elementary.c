#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) \
    || defined(__ASSOCIATIVE_MATH__)
#error "This file relies on NaN and on the order of its sums. Compile it with -O3, without -Ofast or -ffast-math."
#endif

#if defined(__cplusplus) || defined(_MSC_VER)
#define restrict __restrict
#endif
/* The loop over one input's points is kept APART, as GCC would merge several into slow gathers.
 * A model that is compiled in may do without a SHARED function. */
#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline, unused))
#define APART static __attribute__((noinline, unused))
#define SHARED static __attribute__((unused))
#define UNROLL _Pragma("GCC unroll 4")
#else
#define INLINE static inline
#define APART static
#define SHARED static
#define UNROLL
#endif

/* Helpers without branches or library calls, so that loops over them vectorise under any flags. */

INLINE uint64_t to_bits(double x) { uint64_t i; memcpy(&i, &x, sizeof i); return i; }
INLINE double from_bits(uint64_t i) { double x; memcpy(&x, &i, sizeof x); return x; }

INLINE double clamp(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

/* A choice by a mask of bits, which a compiler does not turn into a branch. */
INLINE double if_less(double a, double b, double then, double otherwise)
{
    const uint64_t mask = -(uint64_t)(a < b);
    return from_bits((to_bits(then) & mask) | (to_bits(otherwise) & ~mask));
}

INLINE double minimum(double a, double b) { return if_less(a, b, a, b); }

/* The nearest integer, for |x| below 2^31. */
INLINE int32_t nearest(double x) { return (int32_t)(x + copysign(0.5, x)); }

/* exp(-x) for x > -700, and zero from 600 on. */
INLINE double decay(double x)
{
    const double y = copysign(minimum(fabs(x), 700.0), x);
    const int32_t k = nearest(y * -1.4426950408889634);
    const double r = (k * -$LN2_HIGH - y) - k * $LN2_LOW;
    return if_less(y, 600.0, ($EXP_SERIES) * from_bits((uint64_t)(k + 1023) << 52), 0.0);
}

/* log(x) for x > 0. Zero gives about -709. */
INLINE double logarithm(double x)
{
    const int32_t k = (int32_t)((to_bits(x) + UINT64_C(0x00095F619980C433)) >> 52) - 1023;
    const double m = from_bits(to_bits(x) - ((uint64_t)k << 52));
    const double s = (m - 1.0) / (m + 1.0), r = s * s;
    return k * $LN2_HIGH + (k * $LN2_LOW + s * ($ATANH_SERIES));
}

/* x^power for x >= 0, and at most exp(50). */
INLINE double raised(double x, double power)
{
    return if_less(0.0, x, decay(-minimum(power * logarithm(x), 50.0)), 0.0);
}

/* sqrt(x) for x >= 0, by Newton's steps: the library's has a branch for errno. */
INLINE double root(double x)
{
    const double half = 0.5 * x;
    double r = from_bits(UINT64_C(0x5FE6EB50C7B537A9) - (to_bits(x) >> 1)), y;
    r *= 1.5 - half * r * r;
    r *= 1.5 - half * r * r;
    r *= 1.5 - half * r * r;
    y = x * r;
    return y + (x - y * y) * (0.5 * r);
}

/* sin(pi x), and zero where |x| is too large for its fraction to mean much. */
INLINE double sin_pi(double x)
{
    const double y = if_less(fabs(x), 2e9, x, 0.0);
    const int32_t k = nearest(y);
    const double s = y - k, r = s * s;
    return (1 - 2 * (k & 1)) * s * ($SINE_SERIES);
}

INLINE double cos_pi(double x)
{
    const double y = if_less(fabs(x), 2e9, x, 0.0);
    return sin_pi(0.5 - fabs(y - 2.0 * nearest(0.5 * y)));
}

INLINE double dot(const double *a, const double *b, int count)
{
    double parts[16] = {0.0}, sum;
    const int whole = count - count % 16;
    for (int i = 0; i < whole; i += 16)
        for (int j = 0; j < 16; ++j) parts[j] += a[i + j] * b[i + j];
    for (int j = 0; j < 8; ++j) parts[j] += parts[j + 8];
    for (int j = 0; j < 4; ++j) parts[j] += parts[j + 4];
    sum = (parts[0] + parts[2]) + (parts[1] + parts[3]);
    for (int i = whole; i < count; ++i) sum += a[i] * b[i];
    return sum;
}
