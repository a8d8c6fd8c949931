static void ${name}_values(const Column *columns, int count, const Pairs *pairs, double *value, double *slope)
{
    double squared[BLOCK];
    squared_distances(columns, count, pairs, squared);
    ${name}_profile(squared, count ? columns->shape : 1.0, value, slope);
}

/* For observed gradients. */
static void ${name}_block(const Column *columns, int count, const double *x, const double *z, Block block)
{
    double squared = 0.0, profile[3];
    for (const Column *c = columns; c < columns + count; ++c) {
        const double difference = x[c->input] - z[c->input], distance = scaled_distance(*c, difference);
        squared += distance * distance;
        block.g[c->input + 1] = copysign(distance, difference) * c->scale;
        block.e[c->input + 1] = c->scale * c->scale;
    }
    ${name}_curvatures(squared, count ? columns->shape : 1.0, profile);
    fill_block(profile[0], profile[1], profile[2], block);
}

static const Family ${name} = {"${name}", 0, ${name}_values, add_radial_slopes, NULL, $block};
