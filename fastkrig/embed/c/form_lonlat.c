static void ${name}_values(const Column *columns, int count, const Pairs *pairs, double *value, double *slope)
{
    double squared[BLOCK];
    (void)count;
    squared_chords(columns, pairs, squared);
    ${name}_profile(squared, columns->shape, value, slope);
}

static const Family ${name} = {"${name}", 2, ${name}_values, add_chord_slopes, NULL, NULL};
