/* Helpers without branches or library calls, so that loops over them vectorise under any flags. */

static inline int64_t to_bits(double x) { int64_t i; memcpy(&i, &x, sizeof i); return i; }
static inline double from_bits(int64_t i) { double x; memcpy(&x, &i, sizeof x); return x; }

static inline double clamp(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

/* The lesser of two numbers that are not negative, whose bits are then in the same order. */
static inline double lesser(double a, double b)
{
    const int64_t i = to_bits(a), j = to_bits(b);
    return from_bits(i < j ? i : j);
}

/* x if a < b and else zero, for a and b that are not negative. */
static inline double if_below(double a, double b, double x)
{
    return from_bits(to_bits(x) & -(int64_t)(to_bits(a) < to_bits(b)));
}

static inline double sign(double x) { return if_below(0.0, fabs(x), copysign(1.0, x)); }

/* The nearest integer, for |x| below 2^31. Unlike adding a large number, it survives -ffast-math. */
static inline int32_t nearest(double x) { return (int32_t)(x + copysign(0.5, x)); }

/* exp(-x) for x > -700, and zero from 600 on. */
static inline double decay(double x)
{
    const double y = copysign(lesser(fabs(x), 700.0), x);
    const int32_t k = nearest(y * -1.4426950408889634);
    const double r = (k * -$LN2_HIGH - y) - k * $LN2_LOW;
    return if_below(fabs(y) + y, 1200.0, ($EXP_SERIES) * from_bits((int64_t)(k + 1023) << 52));
}

/* log(x) for x > 0. Zero gives about -709. */
static inline double logarithm(double x)
{
    const int32_t k = (int32_t)((uint64_t)(to_bits(x) + INT64_C(0x00095F619980C433)) >> 52) - 1023;
    const double m = from_bits(to_bits(x) - (int64_t)k * (INT64_C(1) << 52));
    const double s = (m - 1.0) / (m + 1.0), r = s * s;
    return k * $LN2_HIGH + (k * $LN2_LOW + s * ($ATANH_SERIES));
}

/* x^power for x >= 0, and at most exp(50). */
static inline double raised(double x, double power)
{
    const double y = power * logarithm(x), excess = y - 50.0;
    return if_below(0.0, x, decay(0.5 * (excess + fabs(excess)) - y));
}

/* sqrt(x) for x >= 0, by Newton's steps: the library's has a branch for errno. */
static inline double root(double x)
{
    const double half = 0.5 * x;
    double r = from_bits(INT64_C(0x5FE6EB50C7B537A9) - (int64_t)((uint64_t)to_bits(x) >> 1)), y;
    r *= 1.5 - half * r * r;
    r *= 1.5 - half * r * r;
    r *= 1.5 - half * r * r;
    y = x * r;
    return y + (x - y * y) * (0.5 * r);
}

/* sin(pi x), and zero where |x| is too large for its fraction to mean much. */
static inline double sin_pi(double x)
{
    const double y = if_below(fabs(x), 2e9, x);
    const int32_t k = nearest(y);
    const double s = y - k, r = s * s;
    return (1 - 2 * (k & 1)) * s * ($SINE_SERIES);
}

static inline double cos_pi(double x)
{
    const double y = if_below(fabs(x), 2e9, x);
    return sin_pi(0.5 - fabs(y - 2.0 * nearest(0.5 * y)));
}

static inline double dot(const double *a, const double *b, int count)
{
    double parts[16] = {0.0}, sum = 0.0;
    const int whole = count - count % 16;
    for (int i = 0; i < whole; i += 16)
        for (int j = 0; j < 16; ++j) parts[j] += a[i + j] * b[i + j];
    for (int j = 0; j < 16; ++j) sum += parts[j];
    for (int i = whole; i < count; ++i) sum += a[i] * b[i];
    return sum;
}
