/* The maps of the inputs and of the output. */

/* A logarithm of any curvature. Returns 0 outside its domain. */
INLINE int warp(const double *numbers, double *x, double *slope)
{
    const double origin = numbers[0], rate = numbers[1], factor = numbers[2], least = numbers[4];
    double value = *x - origin, t = 1.0 + rate * value;
    if (rate != 0.0 && least == 0.0) {
        t = *x / origin;
        if (!(t > 0.0)) return 0;
        value = log(t) / rate;
    } else if (rate != 0.0 && t >= least) {
        value = log1p(rate * value) / rate;
    } else if (rate != 0.0) {
        t = 2.0 * least - t;
        value = log(least * least / t) / rate;
    }
    *x = numbers[3] + factor * value;
    *slope *= factor / t;
    return 1;
}

/* Writes the point as the kernel sees it, and the slopes of each input's own map. `u` has room for
 * two points. Returns 0 for a point that is not finite, or not in the map's domain. */
SHARED int transform_point(const Member *member, const double *x, double *u, double *slopes)
{
    const int d = member->d;
    double *mapped = member->has_rotation ? u + d : u;
    const int has_map = member->n_knots || member->has_warps || member->has_rotation;
    for (int c = 0; c < d; ++c) {
        if (!isfinite(x[c])) return 0;
        mapped[c] = has_map ? clamp(x[c], -1e200, 1e200) : x[c];
        slopes[c] = 1.0;
        if (member->n_knots) {
            const double *from = member->knots, *to = from + member->n_knots;
            int low = (int)member->knot_edges[c], high = (int)member->knot_edges[c + 1] - 1;
            while (high - low > 1 && from[low] <= x[c] && x[c] < from[high]) {
                const int middle = low + (high - low) / 2;
                if (x[c] < from[middle]) high = middle; else low = middle;
            }
            slopes[c] = (to[high] - to[low]) / (from[high] - from[low]);
            mapped[c] = to[low] + slopes[c] * (mapped[c] - from[low]);
        }
        if (member->has_warps && !warp(member->warps + 5 * (size_t)c, mapped + c, slopes + c)) return 0;
    }
    for (int c = 0; c < (member->has_rotation ? d : 0); ++c) {
        u[c] = 0.0;
        for (int i = 0; i < d; ++i) u[c] += mapped[i] * member->rotation[(size_t)i * d + c];
    }
    return 1;
}

/* Takes z on the process's scale to y: scale exp(z), or scale (base + slope z)^(1 / power). */
INLINE double untransformed(const double *output, double z)
{
    if (output[0] != 0.0) {
        const double bracket = output[2] + output[3] * z;
        if (bracket <= 0.0) return 0.0;
        z = log(bracket) / output[0];
    }
    return output[1] * exp(z > 300.0 ? 300.0 : z);
}

INLINE double untransformed_slope(const double *output, double z)
{
    const double y = untransformed(output, z);
    return output[0] == 0.0 || y == 0.0 ? y : y * output[3] / (output[0] * (output[2] + output[3] * z));
}

/* The variance of y for a normal z, in closed form or by Gauss-Hermite quadrature. */
INLINE double untransformed_variance(const double *output, double mean, double variance)
{
    static const double nodes[][2] = {$HERMITE};
    const double median = untransformed(output, mean), std = sqrt(variance);
    const double linear = untransformed_slope(output, mean) * std;
    double first = 0.0, second = 0.0;
    if (output[0] == 0.0) {
        const double capped = variance > 300.0 ? 300.0 : variance;
        const double deviation = untransformed(output, mean + capped / 2.0) * sqrt(expm1(capped));
        return deviation > 1e150 ? 1e300 : deviation * deviation;
    }
    if (linear < 1e-6 * median) return linear * linear;
    for (size_t k = 0; k < sizeof nodes / sizeof *nodes; ++k) {
        const double change = untransformed(output, mean + std * nodes[k][0]) - median;
        first += nodes[k][1] * change;
        second += nodes[k][1] * change * change;
    }
    return second > first * first ? second - first * first : 0.0;
}
