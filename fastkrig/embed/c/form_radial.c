static void ${name}_values(const Column *columns, int count, const Pairs *pairs, double *value, double *slope)
{
    double squared[BLOCK];
    squared_distances(columns, count, pairs, squared);
    ${name}_profile(squared, count ? columns->shape : 1.0, value, slope);
}

static const Family ${name} = {"${name}", 0, ${name}_values, add_radial_slopes, NULL};
