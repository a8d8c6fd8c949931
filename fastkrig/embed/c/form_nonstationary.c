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

/* For observed gradients. */
static void ${name}_block(const Column *columns, int count, const double *x, const double *z, Block block)
{
    for (const Column *c = columns; c < columns + count; ++c) {
        const double first = clamp(x[c->input], -1e100, 1e100), second = z[c->input];
        const size_t a = (size_t)c->input + 1;
        double own[2];
        ${name}_value_and_slope(first, second, own);
        block.out[0] += own[0];
        block.out[a] = own[1];
        if (block.height == 1) continue;
        ${name}_value_and_slope(second, first, own);
        block.out[a * block.width] = own[1];
        ${name}_mixed_derivative(second, first, own);
        block.out[a * block.width + a] = own[0];
    }
}

static const Family ${name} = {"${name}", 0, ${name}_values, ${name}_add_slopes, ${name}_diagonal, $block};
