/* The kriging mean, its Jacobian and the variance.
 *
 * With k a query's correlations with the runs and f its trend terms, let v = inv(L) k and
 * e = inv(T) f - basis v. The mean is f.coefficients + k.weights, and the variance is
 * k(u, u) - v.v + e.e, times the process's. */

/* Scratch space for a batch of queries. Only with a panel is `count` ever above one. */
typedef struct {
    double *u, *slopes, *gradient;       /* 2 d, d and d numbers */
    double *k, *dk, *leaves;             /* a row, a block an input, and two blocks a leaf */
    double *terms, *overlaps;            /* n_terms for each query */
    double *means, *variances, *squares; /* m, one and one for each query */
    double *jacobian;                    /* m d */
    char *is_valid;
    double *panel;
    double *neighbours, *local;          /* for Vecchia members */
} Scratch;

#define LARGEST 1e150

/* Writes the point as the kernel sees it to s.u, unless it is not one that a model can hold. */
INLINE int take_point(const Model *model, const Member *member, const double *x, Scratch s)
{
    if (!transform_point(member, model->d, x, s.u, s.slopes)) return 0;
    for (int c = 0; c < model->d; ++c)
        if (!isfinite(s.u[c]) || fabs(s.u[c]) >= LARGEST) return 0;
    return 1;
}

INLINE void fill(double *out, size_t start, size_t count, double value)
{
    for (size_t i = 0; i < (out ? count : 0); ++i) out[start + i] = value;
}

/* Writes the correlations with runs `start` to `stop`, and the rest of their blocks. */
INLINE void fill_row(const Model *model, const Member *member, const double *u, int start, int stop, double *k)
{
    for (int at = start - start % BLOCK; at < stop; at += BLOCK) {
        const Pairs pairs = {u, member->points + at, model->stride};
        correlations(member->kernel, &pairs, k + at);
    }
}

INLINE double scaled_input(const Member *member, int d, const double *u, int c)
{
    return c < 0 ? 1.0 : (u[c] - member->frame[c]) * member->frame[d + c];
}

INLINE void fill_terms(const Member *member, int d, const double *u, double *terms)
{
    for (int t = 0; t < member->n_terms; ++t)
        terms[t] = scaled_input(member, d, u, member->terms[2 * t]) * scaled_input(member, d, u, member->terms[2 * t + 1]);
}

/* Replaces the free terms f with inv(T) f. */
INLINE void whiten_terms(const Member *member, double *terms)
{
    for (int t = 0; t < member->n_free; ++t) {
        const double *row = member->triangle + (size_t)t * member->n_free;
        terms[t] = (terms[t] - dot(row, terms, t)) / row[t];
    }
}

/* Writes k, and the Jacobian of the process's means by the user's inputs. */
static void fill_jacobian(const Model *model, const Member *member, Scratch s)
{
    const int d = model->d;
    memset(s.jacobian, 0, sizeof(double) * model->m * d);
    for (int start = 0; start < model->n; start += BLOCK) {
        const int count = model->n - start < BLOCK ? model->n - start : BLOCK;
        const Pairs pairs = {s.u, member->points + start, model->stride};
        memset(s.dk, 0, sizeof(double) * d * BLOCK);
        correlations_and_slopes(member->kernel, &pairs, s.k + start, s.dk, s.leaves);
        for (int o = 0; o < model->m; ++o)
            for (int c = 0; c < d; ++c)
                s.jacobian[(size_t)o * d + c] += dot(s.dk + c * BLOCK, member->weights + o * model->stride + start, count);
    }
    for (int o = 0; o < model->m; ++o) {
        double *row = s.jacobian + (size_t)o * d;
        const double *coefficients = member->coefficients + (size_t)o * member->n_terms;
        for (int side = 0; side < 2 * member->n_terms; ++side) {
            const int c = member->terms[side], other = member->terms[side ^ 1];
            if (c >= 0) row[c] += coefficients[side / 2] * member->frame[d + c] * scaled_input(member, d, s.u, other);
        }
        for (int c = 0; c < d; ++c)
            s.gradient[c] = member->has_rotation ? dot(member->rotation + (size_t)c * d, row, d) : row[c];
        for (int c = 0; c < d; ++c) row[c] = s.gradient[c] * s.slopes[c];
    }
}

/* Subtracts v.v from `variances`, and writes basis v. The queries' k are in the panel, or in s.k. */
static void whiten(const Model *model, const Member *member, int count, Scratch s)
{
#ifdef PANEL_WIDTH
    if (s.panel) {
        solve_panel(member, model->n, s.panel, count);
        column_products(s.panel, model->n, count, NULL, s.squares);
        for (int i = 0; i < count; ++i) s.variances[i] -= s.squares[i];
        for (int t = 0; t < member->n_free; ++t)
            column_products(s.panel, model->n, count, member->basis + t * model->stride, s.overlaps + (size_t)t * count);
        return;
    }
#endif
    (void)count;
    solve_vector(member, 0, model->n, s.k);
    s.variances[0] -= dot(s.k, s.k, model->n);
    for (int t = 0; t < member->n_free; ++t) s.overlaps[t] = dot(member->basis + t * model->stride, s.k, model->n);
}

/* Writes a member's means on the process's scale, and perhaps its variances over the process's.
 * Unless `jacobian` is null, that gains the member's share. */
static void predict_member(const Model *model, const Member *member, int count, const double *x,
                           int with_variance, double *jacobian, Scratch s)
{
    const int d = model->d, m = model->m, p = member->n_free;
    for (int i = 0; i < count; ++i) {
        double *terms = s.terms + (size_t)i * member->n_terms, *means = s.means + (size_t)i * m;
        if (!transform_point(member, d, x + (size_t)i * d, s.u, s.slopes)) {
            s.is_valid[i] = 0;
            for (int c = 0; c < d; ++c) s.u[c] = s.slopes[c] = 0.0;
        }
        if (jacobian) fill_jacobian(model, member, s);
        else fill_row(model, member, s.u, 0, model->n, s.k);
        fill_terms(member, d, s.u, terms);
        for (int o = 0; o < m; ++o) {
            const double trend = dot(terms, member->coefficients + (size_t)o * member->n_terms, member->n_terms);
            means[o] = trend + dot(s.k, member->weights + o * model->stride, model->n);
        }
        if (isnan(s.k[0])) { /* the number of no level */
            s.is_valid[i] = 0;
            fill(s.k, 0, (size_t)model->n, 0.0);
            fill(means, 0, (size_t)m, 0.0);
        }
        for (int o = 0; o < (jacobian ? m : 0); ++o) {
            const double share = member->weight * (member->has_output ? untransformed_slope(member->output, means[o]) : 1.0);
            for (int c = 0; c < d; ++c) jacobian[((size_t)i * m + o) * d + c] += share * s.jacobian[(size_t)o * d + c];
        }
        if (with_variance) s.variances[i] = diagonal(member->kernel, s.u);
#ifdef PANEL_WIDTH
        if (s.panel) to_column(s.k, model->n, s.panel + i);
#endif
    }
    if (!with_variance) return;
    whiten(model, member, count, s);
    for (int i = 0; i < count; ++i) {
        double *terms = s.terms + (size_t)i * member->n_terms;
        whiten_terms(member, terms);
        for (int t = 0; t < p; ++t) {
            const double excess = terms[t] - s.overlaps[(size_t)t * count + i];
            s.variances[i] += excess * excess;
        }
        if (s.variances[i] < 0.0) s.variances[i] = 0.0;
    }
}

#ifdef PANEL_WIDTH
static void predict_vecchia(const Model *model, const Member *member, const double *x, int with_variance, double *jacobian, Scratch s);
#endif

/* Writes the mixture's means, and whichever of the others is not null. Returns whether all the
 * points were valid. The results of the others are NaN. */
static int predict_batch(const Model *model, int count, const double *x, double *mean, double *variance,
                         double *jacobian, Scratch s)
{
    const size_t m = (size_t)model->m, d = (size_t)model->d;
    double seen = 0.0;
    int are_valid = 1;
    memset(s.is_valid, 1, (size_t)count);
    fill(mean, 0, count * m, 0.0);
    fill(variance, 0, count * m, 0.0);
    fill(jacobian, 0, count * m * d, 0.0);
    for (const Member *member = model->members; member < model->members + model->n_members; ++member) {
        const double share = member->weight / (seen + member->weight);
#ifdef PANEL_WIDTH
        if (member->vecchia) predict_vecchia(model, member, x, variance != NULL, jacobian, s);
#endif
        if (!member->vecchia) predict_member(model, member, count, x, variance != NULL, jacobian, s);
        for (size_t i = 0, at = 0; i < (size_t)count; ++i)
            for (size_t o = 0; o < m; ++o, ++at) {
                const double z = s.means[at], change = (member->has_output ? untransformed(member->output, z) : z) - mean[at];
                mean[at] += share * change;
                if (variance) { /* West's update adds the spread between the members */
                    const double own = member->variances[o] * s.variances[i];
                    variance[at] += member->weight * (member->has_output ? untransformed_variance(member->output, z, own) : own);
                    variance[at] += seen * share * change * change;
                }
            }
        seen += member->weight;
    }
    for (int i = 0; i < count; ++i)
        if (!s.is_valid[i]) {
            are_valid = 0;
            fill(mean, i * m, m, NAN);
            fill(variance, i * m, m, NAN);
            fill(jacobian, i * m * d, m * d, NAN);
        }
    return are_valid;
}
