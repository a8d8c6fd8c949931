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
