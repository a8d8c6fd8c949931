/* A kernel is a sum of products of leaves, and is evaluated for BLOCK points at a time. */

#define BLOCK 64
#define EACH(j) for (int j = 0; j < BLOCK; ++j)
/* Scaled distances are cut to this, so that nothing overflows. */
#define FAR 1e16
#define REACH(scale) (FAR / ((scale) + 1e-250))
/* A loop over points takes this many inputs, and keeps its sums in registers. */
#define GROUP 4

/* An input that a leaf reads. `reach` is the difference at which the scaled one is FAR. */
typedef struct {
    int input;
    double scale, shape, reach;
} Column;

/* A query u, and a block of points whose inputs lie `stride` apart. */
typedef struct {
    const double *u, *points;
    size_t stride;
} Pairs;

/* The derivatives of a profile at two points. Entry (a, b) is by input a - 1 of the first and input
 * b - 1 of the second, where zero means none. `g` and `e` are scratch space. All start as zeros. */
typedef struct {
    int height, width;
    double *out, *g, *e;
} Block;

typedef struct {
    const char *name;
    int n_columns; /* that a leaf must have; zero stands for any number, and -1 for any but none */
    /* Writes the profile, and unless `slope` is null the factor that its derivatives share. */
    void (*values)(const Column *columns, int count, const Pairs *pairs, double *value, double *slope);
    /* Adds the shares times the rest of the derivative by input c to the block at dk + c BLOCK. */
    void (*add_slopes)(const Column *columns, int count, const Pairs *pairs, const double *shares, double *dk);
    /* The profile between a point and itself, or null if that is one. */
    double (*diagonal)(const Column *columns, int count, const double *u);
    /* Writes the derivatives, or is null if the profile has none. */
    void (*block)(const Column *columns, int count, const double *x, const double *z, Block block);
} Family;

/* It is worth offset + weight profile, on `count` columns from `first` on. */
typedef struct {
    const Family *family;
    int first, count, ends_term;
    double weight, offset;
} Leaf;

typedef struct {
    int n_leaves;
    const Leaf *leaves;
    const Column *columns;
} Kernel;

INLINE double scaled_distance(Column column, double difference)
{
    return minimum(fabs(difference), column.reach) * column.scale;
}

INLINE const double *coordinates(const Pairs *pairs, const Column *column)
{
    return pairs->points + (size_t)column->input * pairs->stride;
}

/* The numbers of up to GROUP columns, where no store can change them. */
typedef struct {
    Column columns[GROUP];
    double x[GROUP];
    const double *z[GROUP];
} Group;

INLINE Group group_of(const Column *columns, int count, const Pairs *pairs)
{
    Group group;
    UNROLL for (int c = 0; c < GROUP; ++c) {
        const Column *column = columns + (c < count ? c : 0);
        group.columns[c] = *column;
        group.x[c] = pairs->u[column->input];
        group.z[c] = coordinates(pairs, column);
    }
    return group;
}

/* Calls a loop that takes a group, with a constant number of columns each time. */
#define BY_GROUPS(loop, count, ...) \
    switch (count) { \
    case 1: loop(1, __VA_ARGS__); break; \
    case 2: loop(2, __VA_ARGS__); break; \
    case 3: loop(3, __VA_ARGS__); break; \
    default: loop(GROUP, __VA_ARGS__); \
    }

INLINE void add_squares(int count, const Column *columns, const Pairs *pairs, double *restrict squared)
{
    const Group g = group_of(columns, count, pairs);
    EACH(j) {
        double sum = squared[j];
        UNROLL for (int c = 0; c < count; ++c) {
            const double distance = scaled_distance(g.columns[c], g.x[c] - g.z[c][j]);
            sum += distance * distance;
        }
        squared[j] = sum;
    }
}

APART void squared_distances(const Column *columns, int count, const Pairs *pairs, double *restrict squared)
{
    EACH(j) squared[j] = 0.0;
    for (int c = 0; c < count; c += GROUP) BY_GROUPS(add_squares, count - c, columns + c, pairs, squared)
}

APART void add_differences(const Column *own, double x, const double *restrict z, const double *restrict shares,
                           double *restrict out)
{
    const Column column = *own;
    EACH(j) out[j] += shares[j] * copysign(scaled_distance(column, x - z[j]), x - z[j]) * column.scale;
}

INLINE void add_radial_slopes(const Column *columns, int count, const Pairs *pairs, const double *shares, double *dk)
{
    for (const Column *c = columns; c < columns + count; ++c)
        add_differences(c, pairs->u[c->input], coordinates(pairs, c), shares, dk + c->input * BLOCK);
}

/* Writes a stationary profile's block, from its derivatives by half the squared distance. */
SHARED void fill_block(double value, double slope, double curvature, Block block)
{
    block.out[0] = value;
    for (int b = 1; b < block.width; ++b) block.out[b] = -slope * block.g[b];
    for (int a = 1; a < block.height; ++a) {
        double *row = block.out + (size_t)a * block.width;
        row[0] = slope * block.g[a];
        for (int b = 1; b < block.width; ++b) row[b] = -curvature * block.g[a] * block.g[b];
        row[a] -= slope * block.e[a];
    }
}

SHARED void correlations(Kernel kernel, const Pairs *pairs, double *restrict k)
{
    double value[BLOCK], term[BLOCK];
    if (kernel.n_leaves == 1) {
        const Leaf leaf = kernel.leaves[0];
        leaf.family->values(kernel.columns, leaf.count, pairs, k, NULL);
        EACH(j) k[j] = leaf.offset + leaf.weight * k[j];
        return;
    }
    EACH(j) { k[j] = 0.0; term[j] = 1.0; }
    for (int i = 0; i < kernel.n_leaves; ++i) {
        const Leaf leaf = kernel.leaves[i];
        leaf.family->values(kernel.columns + leaf.first, leaf.count, pairs, value, NULL);
        if (leaf.ends_term) EACH(j) { k[j] += term[j] * (leaf.offset + leaf.weight * value[j]); term[j] = 1.0; }
        else EACH(j) term[j] *= leaf.offset + leaf.weight * value[j];
    }
}

/* Does the same, and adds the derivatives by u to dk. `work` has room for two blocks a leaf. */
SHARED void correlations_and_slopes(Kernel kernel, const Pairs *pairs, double *restrict k, double *dk, double *work)
{
    double others[BLOCK], shares[BLOCK];
    EACH(j) { k[j] = 0.0; others[j] = 1.0; }
    /* A leaf's slope is multiplied by the leaves before it in its term, and then by those after it. */
    for (int i = 0; i < kernel.n_leaves; ++i) {
        const Leaf leaf = kernel.leaves[i];
        double *value = work + (size_t)i * 2 * BLOCK, *slope = value + BLOCK;
        leaf.family->values(kernel.columns + leaf.first, leaf.count, pairs, value, slope);
        EACH(j) {
            value[j] = leaf.offset + leaf.weight * value[j];
            slope[j] *= leaf.weight * others[j];
            others[j] *= value[j];
        }
        if (leaf.ends_term) EACH(j) { k[j] += others[j]; others[j] = 1.0; }
    }
    for (int i = kernel.n_leaves - 1; i >= 0; --i) {
        const Leaf leaf = kernel.leaves[i];
        const double *value = work + (size_t)i * 2 * BLOCK, *slope = value + BLOCK;
        if (leaf.ends_term) EACH(j) others[j] = 1.0;
        EACH(j) { shares[j] = slope[j] * others[j]; others[j] *= value[j]; }
        leaf.family->add_slopes(kernel.columns + leaf.first, leaf.count, pairs, shares, dk);
    }
}

INLINE double diagonal(Kernel kernel, const double *u)
{
    double sum = 0.0, term = 1.0;
    for (int i = 0; i < kernel.n_leaves; ++i) {
        const Leaf leaf = kernel.leaves[i];
        const Family *family = leaf.family;
        const double own = family->diagonal ? family->diagonal(kernel.columns + leaf.first, leaf.count, u) : 1.0;
        term *= leaf.offset + leaf.weight * own;
        if (leaf.ends_term) { sum += term; term = 1.0; }
    }
    return sum;
}
