static void ${name}_values(const Column *columns, int count, const Pairs *pairs, double *value, double *slope)
{
    double sum[BLOCK] = {0.0};
    for (int c = 0; c < count; ++c) {
        const double x = clamp(pairs->u[columns[c].input], -1e100, 1e100), *z = coordinates(pairs, columns + c);
        EACH(j) {
            double own[2];
            ${name}_value_and_slope(z[j], x, own);
            sum[j] += own[0];
        }
    }
    memcpy(value, sum, sizeof sum);
    if (slope) EACH(j) slope[j] = 1.0;
}

static void ${name}_add_slopes(const Column *columns, int count, const Pairs *pairs, const double *shares, double *dk)
{
    for (int c = 0; c < count; ++c) {
        const double x = clamp(pairs->u[columns[c].input], -1e100, 1e100), *z = coordinates(pairs, columns + c);
        double *restrict out = dk + columns[c].input * BLOCK;
        EACH(j) {
            double own[2];
            ${name}_value_and_slope(z[j], x, own);
            out[j] += shares[j] * own[1];
        }
    }
}

static double ${name}_diagonal(const Column *columns, int count, const double *u)
{
    double sum = 0.0, own[2];
    for (int c = 0; c < count; ++c) {
        const double x = clamp(u[columns[c].input], -1e100, 1e100);
        ${name}_value_and_slope(x, x, own);
        sum += own[0];
    }
    return sum;
}

static const Family ${name} = {"${name}", 0, ${name}_values, ${name}_add_slopes, ${name}_diagonal};
