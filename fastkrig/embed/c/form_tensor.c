INLINE void ${name}_multiply(int count, const Column *columns, const Pairs *pairs, double *restrict factor,
                             double *restrict exponent)
{
    const Group g = group_of(columns, count, pairs);
    EACH(j) {
        double product = factor[j], sum = exponent[j], own[2];
        UNROLL for (int c = 0; c < count; ++c) {
            ${name}_factor_and_exponent(scaled_distance(g.columns[c], g.x[c] - g.z[c][j]), g.columns[c].shape, own);
            product *= own[0];
            sum += own[1];
        }
        factor[j] = minimum(product, 1e100); /* beyond that, the value is negligible */
        exponent[j] = sum;
    }
}

static void ${name}_values(const Column *columns, int count, const Pairs *pairs, double *value, double *slope)
{
    double factor[BLOCK], exponent[BLOCK];
    EACH(j) { factor[j] = 1.0; exponent[j] = 0.0; }
    for (int c = 0; c < count; c += GROUP) BY_GROUPS(${name}_multiply, count - c, columns + c, pairs, factor, exponent)
    EACH(j) value[j] = factor[j] * decay(exponent[j]);
    if (slope) EACH(j) slope[j] = value[j];
}

APART void ${name}_add_slope(const Column *given, double x, const double *restrict z, const double *restrict shares,
                             double *restrict out)
{
    const Column column = *given;
    EACH(j) {
        double own[1];
        ${name}_by_difference(copysign(scaled_distance(column, x - z[j]), x - z[j]), column.shape, own);
        out[j] += shares[j] * own[0] * column.scale;
    }
}

static void ${name}_add_slopes(const Column *columns, int count, const Pairs *pairs, const double *shares, double *dk)
{
    for (const Column *c = columns; c < columns + count; ++c)
        ${name}_add_slope(c, pairs->u[c->input], coordinates(pairs, c), shares, dk + c->input * BLOCK);
}

/* For observed gradients. */
static void ${name}_block(const Column *columns, int count, const double *x, const double *z, Block block)
{
    double factor = 1.0, exponent = 0.0, own[4];
    for (const Column *c = columns; c < columns + count; ++c) {
        const double difference = x[c->input] - z[c->input], distance = scaled_distance(*c, difference);
        ${name}_block_parts(distance + 1e-50, c->shape, own);
        factor = minimum(factor * own[0], 1e100);
        exponent += own[1];
        block.g[c->input + 1] = own[2] * copysign(distance, difference) * c->scale;
        block.e[c->input + 1] = own[3] * c->scale * c->scale - block.g[c->input + 1] * block.g[c->input + 1];
    }
    factor *= decay(exponent);
    fill_block(factor, factor, factor, block);
}

static const Family ${name} = {"${name}", 0, ${name}_values, ${name}_add_slopes, NULL, $block};
