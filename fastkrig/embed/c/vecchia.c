/* A Vecchia member. Each query's nearest runs become a small exact member, which then predicts. */

#define GLOBAL_SHARE $GLOBAL_SHARE
#define LEAST_GLOBAL_VARIANCE $LEAST_GLOBAL_VARIANCE
/* A neighbourhood's factor grows by this many rows at a time. */
#define NEW_ROWS 64

INLINE int neighbourhood_size(const Member *member) { return member->n_neighbours < member->n ? member->n_neighbours : member->n; }

/* Returns the runs nearest to the transformed point in s.u. They lie at the start of s.local. */
static const Neighbour *neighbours_of(const Member *member, int count, Scratch s)
{
    Search search = {s.gradient, (Neighbour *)s.local, 0, count};
    for (int c = 0; c < member->d; ++c) s.gradient[c] = in_metric(member, c, s.u[c]);
    find_nearest(member, &search);
    return search.best;
}

/* The neighbours, their records as columns, their factor and a panel. */
static double vecchia_scratch(const Member *member)
{
    const int size = neighbourhood_size(member);
    const double stride = (double)with_room(size), panel = size > NEW_ROWS ? PANEL_STRIDE : 0;
    return stride * (2 + (double)record_width(member) + stride / 2 + ROWS + panel);
}

static void factorise_neighbours(const Member *local, const Neighbour *found, double *panel, Scratch s)
{
    const double jitter = 4 * DBL_EPSILON * sqrt((double)local->n);
    for (int top = 0; top < local->n; top += NEW_ROWS) {
        const int count = local->n - top < NEW_ROWS ? local->n - top : NEW_ROWS;
        for (int i = 0; i < count; ++i) {
            fill_row(local, record_of(local, found[top + i].run), 0, top + i + 1, s.k);
            memcpy(factor_row(local, top + i) + top, s.k + top, sizeof(double) * (i + 1));
            to_column(s.k, top, panel + (top ? i : 0));
        }
        if (top) solve_panel(local, top, panel, count);
        for (int i = top; i < top + count; ++i) {
            double *row = factor_row(local, i), pivot;
            for (int j = 0; j < top; ++j) row[j] = panel[(size_t)j * PANEL_STRIDE + (i - top)];
            solve_vector(local, top, i, row);
            pivot = row[i] + record_of(local, found[i].run)[local->d] + jitter - dot(row, row, i);
            /* A neighbour that the others determine to within rounding gets no weight. */
            row[i] = pivot > jitter / 4 ? sqrt(pivot) : 1e60;
        }
    }
}

/* Returns the global part's variance at s.u, over the process's. */
static double global_variance(const Member *centres, Scratch s)
{
    double left = diagonal(centres->kernel, s.u);
    fill_row(centres, s.u, 0, centres->n, s.k);
    for (int i = 0; i < centres->n; ++i) {
        const double explained = dot(centres->root + (size_t)i * centres->n, s.k, centres->n);
        left -= explained * explained;
    }
    return left > LEAST_GLOBAL_VARIANCE ? left : LEAST_GLOBAL_VARIANCE;
}

/* Predicts from the global part, if that is surer than the neighbours, and tells whether it is. */
static int predict_globally(const Member *member, const Member *local, const double *x, int with_jacobian, Scratch s)
{
    Member centres = *member;
    double variance;
    centres.n = member->n_centres;
    centres.stride = with_room(centres.n);
    centres.points = member->centres;
    variance = global_variance(&centres, s);
    fill_row(local, s.u, 0, local->n, s.k);
    solve_vector(local, 0, local->n, s.k);
    if (!(variance < GLOBAL_SHARE * (diagonal(member->kernel, s.u) - dot(s.k, s.k, local->n)))) return 0;
    predict_process(&centres, correlate_runs, 1, x, 0, with_jacobian, s);
    s.shares[0] = variance;
    return 1;
}

/* Takes one point: a model with such a member has no panel. */
static void predict_vecchia(const Member *member, int count, const double *x, int with_variance, int with_jacobian, Scratch s)
{
    const size_t width = record_width(member);
    const Neighbour *found;
    Member local = *member;
    if (!take_point(member, x, s)) {
        s.is_valid[0] = 0;
        return;
    }
    local.n = neighbourhood_size(member);
    local.stride = with_room(local.n);
    local.points = s.local + 2 * local.stride;
    local.basis = local.points + (member->d + 1) * local.stride;
    local.weights = local.basis + member->n_free * local.stride;
    local.upper = local.points + width * local.stride;
    found = neighbours_of(member, local.n, s);
    /* The neighbours' records become columns. The kernel reads them in whole blocks. */
    for (int i = 0; i < (int)local.stride; ++i) {
        const double *record = record_of(member, found[i < local.n ? i : 0].run);
        for (size_t c = 0; c < width; ++c) local.points[c * local.stride + i] = record[c];
    }
    factorise_neighbours(&local, found, local.upper + factor_offset((int)local.stride), s);
    if (!(member->n_centres && predict_globally(member, &local, x, with_jacobian, s))) {
        for (int i = 0; i < member->n_free + member->m; ++i) solve_vector(&local, 0, local.n, local.basis + i * local.stride);
        substitute_back(&local, local.m, local.weights);
        predict_process(&local, correlate_runs, 1, x, with_variance, with_jacobian, s);
    }
    to_user_units(member, count, with_variance, s);
}

INLINE int is_sound_vecchia(const Member *member) { return is_sound_process(member); }
