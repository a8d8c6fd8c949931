/* The mean of exp(-u^2 exp(-t) / 2) under the density exp(nu (t - expm1(t))), by the trapezoid rule. */
static void ${name}_profile(const double *restrict squared, double nu, double *restrict value, double *restrict slope)
{
    const double step = 1.0 / sqrt(16.0 + 2.2 * nu);
    double mass = 0.0, sum[BLOCK] = {0.0}, fall[BLOCK] = {0.0};
    for (int side = -1; side <= 1; side += 2)
        for (int k = side > 0; k * side <= $MOST_NODES; k += side) {
            const double t = k * step, grown = expm1(t), log_weight = nu * (t - grown), weight = exp(log_weight);
            mass += weight;
            if (t > -200.0) {
                const double rate = exp(-t);
                EACH(j) {
                    const double term = weight * decay(0.5 * rate * squared[j]);
                    sum[j] += term;
                    fall[j] += term * rate;
                }
            }
            if (!(log_weight > -$LEAST_LOG_WEIGHT)) break;
        }
    EACH(j) value[j] = if_less(0.0, squared[j], sum[j] / mass, 1.0);
    if (slope) EACH(j) slope[j] = if_less(0.0, squared[j], -fall[j] / mass, 0.0);
}

/* For observed gradients. */
/* Writes the profile and its first two derivatives by half of `squared`. */
INLINE void ${name}_curvatures(double squared, double nu, double *out)
{
    const double step = 1.0 / sqrt(16.0 + 2.2 * nu);
    double mass = 0.0;
    out[0] = out[1] = out[2] = 0.0;
    for (int side = -1; side <= 1; side += 2)
        for (int k = side > 0; k * side <= $MOST_NODES; k += side) {
            const double t = k * step, log_weight = nu * (t - expm1(t)), rate = exp(-fmax(t, -200.0));
            const double term = exp(log_weight) * decay(0.5 * rate * squared);
            mass += exp(log_weight);
            out[0] += term;
            out[1] -= term * rate;
            out[2] += term * rate * rate;
            if (!(log_weight > -$LEAST_LOG_WEIGHT)) break;
        }
    for (int i = 0; i < 3; ++i) out[i] /= mass;
    if (squared == 0.0) out[1] = nu / (1.0 - nu);
}
