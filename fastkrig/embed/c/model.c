/* A model is a weighted mixture of members, and most have one. A member is an exact posterior, or in
 * the library one that predicts from neighbours, as vecchia.c describes.
 *
 * With C = L L' the correlation of the n runs and F their trend terms, a member keeps L, the
 * factorisation inv(L) F = (T basis)' with orthonormal rows in `basis`, and the weights
 * inv(C) (y - F coefficients). Arrays with an entry a run have rows that are `stride` long. */

typedef struct Vecchia Vecchia;

typedef struct {
    int n_terms, n_free, n_knots, has_logs, has_rotation, has_output;
    double weight;
    Kernel kernel;
    int *terms;           /* each is the product of two inputs, where -1 stands for the number one */
    int *knot_edges;      /* where each input's knots begin */
    double *knots;        /* the knots' values, and below them what they map to */
    double *logs;         /* five numbers an input: see warp */
    double *rotation;
    double *output;       /* power, scale, base and slope: see untransformed */
    double *frame;        /* the inputs' centres, and below them their inverse scales */
    double *variances;    /* of each output's process */
    double *coefficients; /* one output a row */
    double *points;       /* one input a row, transformed */
    double *weights;      /* one output a row */
    double *basis;
    double *triangle;     /* T, for the first n_free terms, which are the estimated ones */
    double *factor;       /* L: see factor_row */
    Vecchia *vecchia;     /* null for an exact member */
} Member;

typedef struct {
    int d, m, n, n_members;
    size_t stride;
    Member *members;
} Model;

/* The rows of L lie in blocks of ROWS, each as wide as its last row. So L grows without moving, and
 * a block is a matrix for BLAS. */
INLINE size_t factor_stride(int i) { return ((size_t)i / ROWS + 1) * ROWS; }

INLINE size_t with_room(int n) { return ((size_t)n + ROWS - 1) / ROWS * ROWS; }

INLINE size_t factor_offset(int i)
{
    const size_t block = (size_t)i / ROWS;
    return block * (block + 1) / 2 * ROWS * ROWS + (size_t)i % ROWS * factor_stride(i);
}

INLINE double *factor_row(const Member *member, int i) { return member->factor + factor_offset(i); }

/* Replaces entries `start` to `stop` of v with those of inv(L) v. The earlier ones are done. */
INLINE void solve_vector(const Member *member, int start, int stop, double *v)
{
    for (int i = start; i < stop; ++i) {
        const double *row = factor_row(member, i);
        v[i] = (v[i] - dot(row, v, i)) / row[i];
    }
}

INLINE void subtract(double *restrict from, double factor, const double *restrict row, int count)
{
    for (int j = 0; j < count; ++j) from[j] -= factor * row[j];
}

/* Replaces each output's weights w with inv(L') w. */
INLINE void substitute_back(const Model *model, const Member *member)
{
    for (int i = model->n - 1; i >= 0; --i)
        for (int o = 0; o < model->m; ++o) {
            const double *row = factor_row(member, i);
            double *weights = member->weights + o * model->stride;
            weights[i] /= row[i];
            subtract(weights, weights[i], row, i);
        }
}
