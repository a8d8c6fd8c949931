/* A Vecchia member. Each query's nearest runs become a small exact member, which then predicts. */

#define GLOBAL_SHARE $GLOBAL_SHARE
#define LEAST_GLOBAL_VARIANCE $LEAST_GLOBAL_VARIANCE
/* A neighbourhood's factor grows by this many rows at a time. */
#define NEW_ROWS 64

struct Vecchia {
    int n_neighbours, n_centres;
    double *metric;  /* the inputs' centres, and below them the scales in which distances count */
    double *table;   /* a row a run: its transformed point, its noise over the process's variance, its
                        whitened free terms and its residuals */
    double *root;    /* with the member's points and weights, the global part: its variance is
                        k(u, u) - |root k|^2 */
    Forest forest;
};

INLINE size_t table_width(const Model *model, const Member *member) { return (size_t)model->d + 1 + member->n_free + model->m; }
INLINE double *table_row(const Model *model, const Member *member, int run) { return member->vecchia->table + run * table_width(model, member); }
INLINE int neighbourhood_size(const Model *model, const Vecchia *own) { return own->n_neighbours < model->n ? own->n_neighbours : model->n; }

static void to_metric(const Vecchia *own, int d, const double *u, double *out)
{
    for (int c = 0; c < d; ++c) out[c] = clamp(clamp(u[c] - own->metric[c], -1e150, 1e150) * own->metric[d + c], -1e100, 1e100);
}

/* Adds the runs from `start` to `stop` to a forest that holds the earlier ones. */
static void index_runs(const Model *model, const Member *member, int start, int stop)
{
    const Forest *forest = &member->vecchia->forest;
    for (int run = start; run < stop; ++run) {
        to_metric(member->vecchia, model->d, table_row(model, member, run), entry_at(forest, run));
        entry_at(forest, run)[model->d] = run;
    }
    arrange_forest(forest, start, stop);
}

/* Returns the runs nearest to the transformed point in s.u. */
static const Neighbour *neighbours_of(const Model *model, const Member *member, int count, Scratch s)
{
    Search search = {s.gradient, s.u + model->d, (Neighbour *)s.neighbours, 0, count};
    to_metric(member->vecchia, model->d, s.u, s.gradient);
    find_nearest(&member->vecchia->forest, model->n, &search);
    return search.best;
}

/* Returns how many numbers `Scratch.local` needs. */
static double local_size(const Model *model, const Member *member)
{
    const int size = neighbourhood_size(model, member->vecchia);
    const double stride = (double)with_room(size);
    return stride * ((double)table_width(model, member) + (size > NEW_ROWS) * PANEL_STRIDE + (stride + ROWS) / 2);
}

static void factorise_neighbours(const Model *near, const Member *local, const Model *model, const Neighbour *found, double *panel, Scratch s)
{
    const double jitter = 4 * DBL_EPSILON * sqrt((double)near->n);
    for (int top = 0; top < near->n; top += NEW_ROWS) {
        const int count = near->n - top < NEW_ROWS ? near->n - top : NEW_ROWS;
        for (int i = 0; i < count; ++i) {
            fill_row(near, local, table_row(model, local, found[top + i].run), 0, top + i + 1, s.k);
            memcpy(factor_row(local, top + i) + top, s.k + top, sizeof(double) * (i + 1));
            to_column(s.k, top, panel + (top ? i : 0));
        }
        if (top) solve_panel(local, top, panel, count);
        for (int i = top; i < top + count; ++i) {
            double *row = factor_row(local, i), pivot;
            for (int j = 0; j < top; ++j) row[j] = panel[(size_t)j * PANEL_STRIDE + (i - top)];
            solve_vector(local, top, i, row);
            pivot = row[i] + table_row(model, local, found[i].run)[model->d] + jitter - dot(row, row, i);
            /* A neighbour that the others determine to within rounding gets no weight. */
            row[i] = pivot > jitter / 4 ? sqrt(pivot) : 1e60;
        }
    }
}

/* Returns the global part's variance at s.u, over the process's. */
static double global_variance(const Model *centres, const Member *member, Scratch s)
{
    double left = diagonal(member->kernel, s.u);
    fill_row(centres, member, s.u, 0, centres->n, s.k);
    for (int i = 0; i < centres->n; ++i) {
        const double explained = dot(member->vecchia->root + (size_t)i * centres->n, s.k, centres->n);
        left -= explained * explained;
    }
    return left > LEAST_GLOBAL_VARIANCE ? left : LEAST_GLOBAL_VARIANCE;
}

/* Does as predict_member, for one point. */
static void predict_vecchia(const Model *model, const Member *member, const double *x, int with_variance, double *jacobian, Scratch s)
{
    const int d = model->d, p = member->n_free, size = neighbourhood_size(model, member->vecchia), k = member->vecchia->n_centres;
    const Model near = {d, model->m, size, 1, with_room(size), NULL}, centres = {d, model->m, k, 1, with_room(k), NULL};
    const size_t width = table_width(model, member);
    const Neighbour *found;
    Member local = *member;
    if (!take_point(model, member, x, s)) {
        s.is_valid[0] = 0;
        fill(s.means, 0, (size_t)model->m, s.variances[0] = 0.0);
        return;
    }
    found = neighbours_of(model, member, size, s);
    /* The neighbours' rows of the table become columns. The kernel reads them in whole blocks. */
    for (int i = 0; i < (size + BLOCK - 1) / BLOCK * BLOCK; ++i) {
        const double *row = table_row(model, member, found[i < size ? i : 0].run);
        for (size_t c = 0; c < width; ++c) s.local[c * near.stride + i] = row[c];
    }
    local.points = s.local;
    local.basis = s.local + (d + 1) * near.stride;
    local.weights = local.basis + p * near.stride;
    local.factor = s.local + width * near.stride;
    factorise_neighbours(&near, &local, model, found, local.factor + factor_offset((int)near.stride), s);
    if (k) {
        const double variance = global_variance(&centres, member, s);
        fill_row(&near, &local, s.u, 0, size, s.k);
        solve_vector(&local, 0, size, s.k);
        if (variance < GLOBAL_SHARE * (diagonal(member->kernel, s.u) - dot(s.k, s.k, size))) {
            predict_member(&centres, member, 1, x, 0, jacobian, s);
            s.variances[0] = variance;
            return;
        }
    }
    for (int i = 0; i < p + model->m; ++i) solve_vector(&local, 0, size, local.basis + i * near.stride);
    substitute_back(&near, &local);
    predict_member(&near, &local, 1, x, with_variance, jacobian, s);
}
