/* Adding and removing runs. The kernel stays. An exact member estimates its trend and weights again. */

/* A copy of a point leaves twice the jitter at most: its own and the original's. */
#define LEAST_PIVOT_IN_JITTERS 2.5
/* If the trend leaves less than this share of a run's precision, it depends on that run. */
#define ESSENTIAL_SHARE 1e-11

/* Fits the trend by Gram-Schmidt, twice over for accuracy, and solves for the weights. */
static void condition(const Model *model, Member *member, const Learning *learning, double *overlaps)
{
    const int n = model->n, p = member->n_free;
    for (int i = 0; i < p + model->m; ++i) {
        double *row = member->basis + i * model->stride, *own = i < p ? member->triangle + (size_t)i * p : overlaps;
        memcpy(row, learning->whitened + i * model->stride, sizeof(double) * n);
        fill(own, 0, (size_t)p, 0.0);
        for (int pass = 0; pass < 2; ++pass)
            for (int t = 0; t < i && t < p; ++t) {
                const double *earlier = member->basis + t * model->stride, overlap = dot(earlier, row, n);
                subtract(row, overlap, earlier, n);
                own[t] += overlap;
            }
        if (i < p) {
            const double norm = own[i] = sqrt(dot(row, row, n));
            for (int j = 0; j < n; ++j) row[j] /= norm;
            continue;
        }
        for (int t = p - 1; t >= 0; --t) {
            const size_t at = (size_t)(i - p) * member->n_terms + t;
            const double *column = member->triangle + (size_t)t * p, estimate = overlaps[t] / column[t];
            subtract(overlaps, estimate, column, t);
            member->coefficients[at] = learning->prior[at] + estimate;
        }
        if (learning->floors[i - p] > 0.0) { /* runs that differ give a constant output a variance */
            const double variance = dot(row, row, n) / (n > p ? n - p : 1);
            member->variances[i - p] = variance > learning->floors[i - p] ? variance : learning->floors[i - p];
        }
        memcpy(member->weights + (i - p) * model->stride, row, sizeof(double) * n);
    }
    substitute_back(model, member);
}

/* Takes y to the process's scale, and its noise variance with it. Returns 0 outside the domain. */
static int transform_output(const Member *member, double *y, double *noise)
{
    const double *output = member->output;
    double z, slope;
    if (!isfinite(*y) || fabs(*y) >= LARGEST) return 0;
    if (!member->has_output) return 1;
    if (*y <= 0.0) return *y == 0.0 && output[2] == 0.0 && *noise == 0.0; /* a square root takes zero */
    z = log(*y / output[1]);
    slope = exp(output[0] * z) / *y;
    if (output[0] != 0.0) {
        z = (output[2] == 1.0 ? expm1(output[0] * z) : exp(output[0] * z) - output[2]) / output[3];
        slope *= output[0] / output[3];
    }
    if (*noise != 0.0) *noise *= slope * slope;
    *y = z;
    return isfinite(z) && isfinite(*noise);
}

/* Writes a run as the process sees it to s.u and s.means, and its noise variance. Returns 0 unless
 * a model can hold it. */
static int take_run(const Model *model, const Member *member, const Learning *learning, const double *x, const double *y,
                    double *noise, Scratch s)
{
    for (int o = 0; o < model->m; ++o) {
        s.means[o] = y[o];
        *noise = learning->new_noise;
        if (!transform_output(member, s.means + o, noise)) return 0;
    }
    *noise += learning->nugget;
    return take_point(model, member, x, s);
}

/* Writes a run after a Vecchia member's last, where it counts only once the model's size grows. */
static int write_table_row(const Model *model, const Member *member, const Learning *learning, const double *x,
                           const double *y, Scratch s)
{
    const int d = model->d, p = member->n_free;
    double *row = table_row(model, member, model->n), noise = 0.0;
    if (!take_run(model, member, learning, x, y, &noise, s)) return FK_NOT_FINITE;
    memcpy(row, s.u, sizeof(double) * d);
    row[d] = noise / learning->variance;
    fill_terms(member, d, s.u, s.terms);
    for (int o = 0; o < model->m; ++o)
        row[d + 1 + p + o] = s.means[o] - dot(s.terms, member->coefficients + (size_t)o * member->n_terms, member->n_terms);
    whiten_terms(member, s.terms);
    memcpy(row + d + 1, s.terms, sizeof(double) * p);
    for (size_t c = 0; c < table_width(model, member); ++c)
        if (!isfinite(row[c])) return FK_NOT_FINITE;
    if (noise == 0.0) {
        const double *closest = table_row(model, member, neighbours_of(model, member, 1, s)->run);
        int c = 0;
        while (c <= d && closest[c] == row[c]) ++c;
        if (c > d) return FK_REPEATED;
    }
    return FK_OK;
}

/* Writes inv(L) k for some new points to the rows of L that follow the runs'. */
static void start_rows(const Model *model, const Member *member, int count, const double *x, Scratch s)
{
    const int n = model->n;
    for (int i = 0; i < count; ++i) {
        if (take_point(model, member, x + (size_t)i * model->d, s)) fill_row(model, member, s.u, 0, n, s.k);
        else fill(s.k, 0, (size_t)n, 0.0);
        if (s.panel) {
            to_column(s.k, n, s.panel + i);
        } else {
            solve_vector(member, 0, n, s.k);
            memcpy(factor_row(member, n + i), s.k, sizeof(double) * n);
        }
    }
    if (!s.panel) return;
    solve_panel(member, n, s.panel, count);
    for (int i = 0; i < count; ++i) {
        double *row = factor_row(member, n + i);
        for (int j = 0; j < n; ++j) row[j] = s.panel[(size_t)j * PANEL_STRIDE + i];
    }
}

static int has_exact_run_at(const Model *model, const Member *member, const Learning *learning, const double *u)
{
    for (int j = 0; j < model->n; ++j) {
        int c = 0;
        while (c < model->d && member->points[c * model->stride + j] == u[c]) ++c;
        if (c == model->d && learning->noise[j] == 0.0) return 1;
    }
    return 0;
}

/* Writes a run after a member's last, where it counts only once the model's size grows. Row `started`
 * of L holds the first `known` entries of its row. */
static int write_run(const Model *model, Member *member, Learning *learning, const double *x, const double *y,
                     int started, int known, Scratch s)
{
    const int n = model->n, p = member->n_free;
    const double rounding = 4 * DBL_EPSILON * sqrt(n + 1.0), least = LEAST_PIVOT_IN_JITTERS * learning->jitter;
    double *row = factor_row(member, n), noise = 0.0, pivot;
    if (!take_run(model, member, learning, x, y, &noise, s)) return FK_NOT_FINITE;
    if (noise == 0.0 && has_exact_run_at(model, member, learning, s.u)) return FK_REPEATED;
    memmove(row, factor_row(member, started), sizeof(double) * known);
    if (n > known) fill_row(model, member, s.u, known, n, s.k);
    memcpy(row + known, s.k + known, sizeof(double) * (n - known));
    solve_vector(member, known, n, row);
    pivot = diagonal(member->kernel, s.u) + noise / learning->variance + learning->jitter - dot(row, row, n);
    if (isnan(pivot)) return FK_NOT_FINITE;
    if (!(pivot > rounding && pivot > least)) return FK_REPEATED;
    row[n] = sqrt(pivot);
    fill_terms(member, model->d, s.u, s.terms);
    for (int i = 0; i < p + model->m; ++i) {
        double *whitened = learning->whitened + i * model->stride;
        if (i < p) whitened[n] = s.terms[i];
        else whitened[n] = s.means[i - p] - dot(s.terms, learning->prior + (size_t)(i - p) * member->n_terms, member->n_terms);
        solve_vector(member, n, n + 1, whitened);
        if (!isfinite(whitened[n])) return FK_NOT_FINITE;
    }
    for (int c = 0; c < model->d; ++c) member->points[c * model->stride + n] = s.u[c];
    learning->noise[n] = noise;
    return FK_OK;
}

/* Adds up to a panel of runs, for which there is room, and writes their statuses. */
static void append_batch(fk_model *whole, int count, const double *x, const double *y, int *statuses, Scratch s)
{
    Model *model = &whole->model;
    const size_t d = (size_t)model->d, m = (size_t)model->m;
    const int known = model->n;
    for (int k = 0; k < model->n_members && !is_vecchia(model); ++k) start_rows(model, model->members + k, count, x, s);
    for (int i = 0; i < count; ++i, x += d, y += m) {
        statuses[i] = FK_OK;
        for (int k = 0; k < model->n_members && !statuses[i]; ++k)
            statuses[i] = is_vecchia(model) ? write_table_row(model, model->members + k, whole->learning + k, x, y, s)
                                            : write_run(model, model->members + k, whole->learning + k, x, y, known + i, known, s);
        if (statuses[i]) continue;
        memcpy(whole->x + model->n * d, x, sizeof(double) * d);
        memcpy(whole->y + model->n * m, y, sizeof(double) * m);
        for (int k = 0; k < model->n_members && is_vecchia(model); ++k) index_runs(model, model->members + k, model->n, model->n + 1);
        whole->origins[model->n++] = -1;
    }
}

static int is_essential(const Model *model, const Member *member, int run, double *column)
{
    double precision, left;
    if (member->vecchia) return 0;
    fill(column, 0, (size_t)model->n, 0.0);
    column[run] = 1.0;
    solve_vector(member, run, model->n, column);
    left = precision = dot(column, column, model->n);
    for (int t = 0; t < member->n_free; ++t) {
        const double overlap = dot(member->basis + t * model->stride, column, model->n);
        left -= overlap * overlap;
    }
    return !(left > ESSENTIAL_SHARE * precision);
}

/* Applies rotations `start` to `stop` to neighbouring entries, and returns the entry left over. */
INLINE double rotate(const double *from, double *to, int start, int stop, const double *cosines, const double *sines)
{
    double carried = from[start];
    for (int j = start; j < stop; ++j) {
        const double next = from[j + 1];
        to[j] = cosines[j] * carried + sines[j] * next;
        carried = cosines[j] * next - sines[j] * carried;
    }
    return carried;
}

static void close_up(void *array, int run, int n, size_t size)
{
    memmove((char *)array + run * size, (char *)array + (run + 1) * size, (size_t)(n - 1 - run) * size);
}

/* Without a row, L has entries just above its diagonal, which Givens rotations clear. */
static void remove_from_member(const Model *model, Member *member, Learning *learning, int run, double *cosines, double *sines)
{
    const int n = model->n;
    if (member->vecchia) {
        close_up(member->vecchia->table, run, n, sizeof(double) * table_width(model, member));
        index_runs(model, member, 0, n - 1);
        return;
    }
    for (int i = run; i < n - 1; ++i) {
        const double *from = factor_row(member, i + 1);
        double *to = factor_row(member, i), carried;
        memcpy(to, from, sizeof(double) * run);
        carried = rotate(from, to, run, i, cosines, sines);
        to[i] = hypot(carried, from[i + 1]);
        cosines[i] = carried / to[i];
        sines[i] = from[i + 1] / to[i];
    }
    for (int i = 0; i < member->n_free + model->m; ++i) {
        double *whitened = learning->whitened + i * model->stride;
        rotate(whitened, whitened, run, n - 1, cosines, sines);
    }
    for (int c = 0; c < model->d; ++c) close_up(member->points + c * model->stride, run, n, sizeof(double));
    close_up(learning->noise, run, n, sizeof(double));
}
