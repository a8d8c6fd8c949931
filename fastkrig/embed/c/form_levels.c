/* After the first, a column is a level, with its two coordinates in place of a scale and a shape. */
static void ${name}_values(const Column *columns, int count, const Pairs *pairs, double *value, double *slope)
{
    const double x = pairs->u[columns->input], *z = coordinates(pairs, columns);
    const int own = x >= 0.0 && x < count - 1 ? (int)x : 0;
    double squared[BLOCK];
    if (count < 2 || x != own) {
        EACH(j) value[j] = NAN;
        if (slope) EACH(j) slope[j] = 0.0;
        return;
    }
    EACH(j) {
        const int other = z[j] >= 0.0 && z[j] < count - 1 ? (int)z[j] : 0;
        const double a = columns[1 + own].scale - columns[1 + other].scale, b = columns[1 + own].shape - columns[1 + other].shape;
        squared[j] = columns->scale * columns->scale * (other != own) + a * a + b * b;
    }
    ${name}_profile(squared, 1.0, value, slope);
}

static void ${name}_add_slopes(const Column *columns, int count, const Pairs *pairs, const double *shares, double *dk)
{
    (void)columns; (void)count; (void)pairs; (void)shares; (void)dk;
}

static const Family ${name} = {"${name}", -1, ${name}_values, ${name}_add_slopes, NULL, NULL};
