static void ${name}_values(const Column *columns, int count, Pairs pairs, double *value, double *slope)
{
    double factor[BLOCK], exponent[BLOCK];
    EACH(j) { factor[j] = 1.0; exponent[j] = 0.0; }
    for (int c = 0; c < count; ++c) {
        const Column column = columns[c];
        const double x = pairs.u[column.input], *z = coordinates(pairs, column);
        EACH(j) {
            double own[2];
            ${name}_factor_and_exponent(scaled_distance(column, x - z[j]), column.shape, own);
            factor[j] = minimum(factor[j] * own[0], 1e150); /* beyond that, the value is negligible */
            exponent[j] += own[1];
        }
    }
    EACH(j) value[j] = factor[j] * decay(exponent[j]);
    if (slope) memcpy(slope, value, sizeof factor);
}

static void ${name}_add_slopes(const Column *columns, int count, Pairs pairs, const double *shares, double *dk)
{
    for (int c = 0; c < count; ++c) {
        const Column column = columns[c];
        const double x = pairs.u[column.input], *z = coordinates(pairs, column);
        double slopes[BLOCK], *out = dk + column.input * BLOCK;
        EACH(j) {
            double own[1];
            ${name}_by_difference(copysign(scaled_distance(column, x - z[j]), x - z[j]), column.shape, own);
            slopes[j] = shares[j] * own[0];
        }
        EACH(j) out[j] += slopes[j] * column.scale;
    }
}

static const Family ${name} = {"${name}", 0, ${name}_values, ${name}_add_slopes, NULL};
