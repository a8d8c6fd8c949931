/* The kriging mean, its Jacobian and the variance.
 *
 * With k a query's correlations with the runs and f its trend terms, let v = inv(L) k and
 * e = inv(T) f - basis v. The mean is f.coefficients + k.weights, and the variance is
 * k(u, u) - v.v + e.e, times the process's. */

/* Writes k for the point in s.u, and unless `jacobian` is null the Jacobian of k.weights by u. */
typedef void Correlate(const Member *member, double *jacobian, Scratch s);

#define LARGEST 1e150

/* Writes the point as the kernel sees it to s.u, unless it is not one that a model can hold. */
INLINE int take_point(const Member *member, const double *x, Scratch s)
{
    if (!transform_point(member, x, s.u, s.slopes)) return 0;
    for (int c = 0; c < member->d; ++c)
        if (!isfinite(s.u[c]) || fabs(s.u[c]) >= LARGEST) return 0;
    return 1;
}

/* Writes the correlations with runs `start` to `stop`, and the rest of their blocks. */
INLINE void fill_row(const Member *member, const double *u, int start, int stop, double *k)
{
    for (int at = start - start % BLOCK; at < stop; at += BLOCK) {
        const Pairs pairs = {u, member->points + at, member->stride};
        correlations(member->kernel, &pairs, k + at);
    }
}

INLINE double scaled_input(const Member *member, const double *u, int64_t c)
{
    return c < 0 ? 1.0 : (u[c] - member->frame[c]) * member->frame[member->d + c];
}

INLINE void fill_terms(const Member *member, const double *u, double *terms)
{
    for (int t = 0; t < member->n_terms; ++t)
        terms[t] = scaled_input(member, u, member->terms[2 * t]) * scaled_input(member, u, member->terms[2 * t + 1]);
}

/* Replaces the free terms f with inv(T) f. */
INLINE void whiten_terms(const Member *member, double *terms)
{
    for (int t = 0; t < member->n_free; ++t) {
        const double *row = member->triangle + (size_t)t * member->n_free;
        terms[t] = (terms[t] - dot(row, terms, t)) / row[t];
    }
}

/* Adds the trend to the Jacobian of the process's means, and takes it through the transforms. */
SHARED void finish_jacobian(const Member *member, const double *means, double *jacobian, Scratch s)
{
    const int d = member->d;
    for (int o = 0; o < member->m; ++o) {
        const double outer = member->has_output ? untransformed_slope(member->output, means[o]) : 1.0;
        const double *coefficients = member->coefficients + (size_t)o * member->n_terms;
        double *row = jacobian + (size_t)o * d;
        for (int side = 0; side < 2 * member->n_terms; ++side) {
            const int64_t c = member->terms[side], other = member->terms[side ^ 1];
            if (c >= 0) row[c] += coefficients[side / 2] * member->frame[d + c] * scaled_input(member, s.u, other);
        }
        for (int c = 0; c < d; ++c)
            s.gradient[c] = member->has_rotation ? dot(member->rotation + (size_t)c * d, row, d) : row[c];
        for (int c = 0; c < d; ++c) row[c] = outer * s.gradient[c] * s.slopes[c];
    }
}

/* Subtracts v.v from s.shares, and writes basis v. The queries' k are in the panel, or in s.k. */
SHARED void whiten(const Member *member, int count, Scratch s)
{
#ifdef PANEL_WIDTH
    if (s.panel) {
        solve_panel(member, member->n, s.panel, count);
        column_products(s.panel, member->n, count, NULL, s.squares);
        for (int i = 0; i < count; ++i) s.shares[i] -= s.squares[i];
        for (int t = 0; t < member->n_free; ++t)
            column_products(s.panel, member->n, count, member->basis + t * member->stride, s.overlaps + (size_t)t * count);
        return;
    }
#endif
    (void)count;
    solve_vector(member, 0, member->n, s.k);
    s.shares[0] -= dot(s.k, s.k, member->n);
    for (int t = 0; t < member->n_free; ++t) s.overlaps[t] = dot(member->basis + t * member->stride, s.k, member->n);
}

/* Turns k(u, u) in s.shares into the variance over the process's, and the terms f into e. */
SHARED void reduce_variances(const Member *member, int count, Scratch s)
{
    whiten(member, count, s);
    for (int i = 0; i < count; ++i) {
        double *terms = s.terms + (size_t)i * member->n_terms;
        whiten_terms(member, terms);
        for (int t = 0; t < member->n_free; ++t) {
            terms[t] -= s.overlaps[(size_t)t * count + i];
            s.shares[i] += terms[t] * terms[t];
        }
        if (s.shares[i] < 0.0) s.shares[i] = 0.0;
    }
}

/* Writes the means on the process's scale, and perhaps s.shares and the Jacobians. */
INLINE void predict_process(const Member *member, Correlate *correlate, int count, const double *x, int with_variance,
                            int with_jacobian, Scratch s)
{
    const int d = member->d, m = member->m;
    for (int i = 0; i < count; ++i) {
        double *terms = s.terms + (size_t)i * member->n_terms, *means = s.means + (size_t)i * m;
        double *jacobian = with_jacobian ? s.jacobians + (size_t)i * m * d : NULL;
        if (!transform_point(member, x + (size_t)i * d, s.u, s.slopes)) {
            s.is_valid[i] = 0;
            for (int c = 0; c < d; ++c) s.u[c] = s.slopes[c] = 0.0;
        }
        fill(jacobian, 0, (size_t)m * d, 0.0);
        correlate(member, jacobian, s);
        fill_terms(member, s.u, terms);
        for (int o = 0; o < m; ++o) {
            const double trend = dot(terms, member->coefficients + (size_t)o * member->n_terms, member->n_terms);
            means[o] = trend + dot(s.k, member->weights + o * member->stride, member->n);
        }
        if (isnan(s.k[0])) { /* the number of no level */
            s.is_valid[i] = 0;
            fill(s.k, 0, (size_t)member->n, 0.0);
            fill(means, 0, (size_t)m, 0.0);
        }
        if (jacobian) finish_jacobian(member, means, jacobian, s);
        if (with_variance) s.shares[i] = diagonal(member->kernel, s.u);
#ifdef PANEL_WIDTH
        if (s.panel) to_column(s.k, member->n, s.panel + i);
#endif
    }
    if (with_variance) reduce_variances(member, count, s);
}

/* Takes the means and s.shares to the member's results. */
INLINE void to_user_units(const Member *member, int count, int with_variance, Scratch s)
{
    for (size_t i = 0, at = 0; i < (size_t)count; ++i)
        for (int o = 0; o < member->m; ++o, ++at) {
            if (with_variance) s.variances[at] = member->variances[o] * s.shares[i];
            if (!member->has_output) continue;
            if (with_variance) s.variances[at] = untransformed_variance(member->output, s.means[at], s.variances[at]);
            s.means[at] = untransformed(member->output, s.means[at]);
        }
}

/* Whether a loaded member has what the code above relies on, beyond the limits of its fields. */
INLINE int is_sound_process(const Member *member)
{
    for (int c = 0; c < member->d && member->n_knots; ++c)
        if (member->knot_edges[c + 1] < member->knot_edges[c] + 2) return 0;
    return member->n >= 1 && member->n >= member->n_free;
}
