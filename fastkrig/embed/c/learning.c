/* Adding and removing runs. The kernel stays. An exact member estimates its trend and weights again. */

/* A copy of a point leaves twice the jitter at most: its own and the original's. */
#define LEAST_PIVOT_IN_JITTERS 2.5
/* What write_run says of a run that the earlier ones fix to rounding. */
#define REDUNDANT (-1)
/* If the trend leaves less than this share of a run's precision, it depends on that run. */
#define ESSENTIAL_SHARE 1e-11

/* Fits the trend by Gram-Schmidt, twice over for accuracy, and solves for the weights. */
static void condition(Member *member, double *overlaps)
{
    const int n = member->n, p = member->n_free;
    for (int i = 0; i < p + member->m; ++i) {
        double *row = member->basis + i * member->stride, *sums = i < p ? member->triangle + (size_t)i * p : overlaps;
        memcpy(row, member->whitened + i * member->stride, sizeof(double) * n);
        fill(sums, 0, (size_t)p, 0.0);
        for (int pass = 0; pass < 2; ++pass)
            for (int t = 0; t < i && t < p; ++t) {
                const double *earlier = member->basis + t * member->stride, overlap = dot(earlier, row, n);
                subtract(row, overlap, earlier, n);
                sums[t] += overlap;
            }
        if (i < p) {
            const double norm = sums[i] = sqrt(dot(row, row, n));
            for (int j = 0; j < n; ++j) row[j] /= norm;
            continue;
        }
        for (int t = p - 1; t >= 0; --t) {
            const size_t at = (size_t)(i - p) * member->n_terms + t;
            const double *column = member->triangle + (size_t)t * p, estimate = overlaps[t] / column[t];
            subtract(overlaps, estimate, column, t);
            member->coefficients[at] = member->prior_coefficients[at] + estimate;
        }
        if (member->floors[i - p] > 0.0) { /* runs that differ give a constant output a variance */
            const double variance = dot(row, row, n) / (n > p ? n - p : 1);
            member->variances[i - p] = variance > member->floors[i - p] ? variance : member->floors[i - p];
        }
        memcpy(member->weights + (i - p) * member->stride, row, sizeof(double) * n);
    }
    substitute_back(member, member->m, member->weights);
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

/* Writes a run as the process sees it to s.u and s.means, and its known noise variance. Returns 0
 * unless a model can hold it. */
static int take_run(const Member *member, const double *x, const double *y,
                    double *noise, Scratch s)
{
    for (int o = 0; o < member->m; ++o) {
        s.means[o] = y[o];
        *noise = member->new_noise;
        if (!transform_output(member, s.means + o, noise)) return 0;
    }
    return take_point(member, x, s);
}

/* Writes a run after a Vecchia member's last, where it counts only once the model's size grows. */
static int write_record(const Member *member, const double *x, const double *y, Scratch s)
{
    const int d = member->d, p = member->n_free;
    double *row = record_of(member, member->n), noise = 0.0;
    if (!take_run(member, x, y, &noise, s)) return FK_NOT_FINITE;
    memcpy(row, s.u, sizeof(double) * d);
    row[d] = (noise + member->nugget) / member->variance;
    fill_terms(member, s.u, s.terms);
    for (int o = 0; o < member->m; ++o)
        row[d + 1 + p + o] = s.means[o] - dot(s.terms, member->coefficients + (size_t)o * member->n_terms, member->n_terms);
    whiten_terms(member, s.terms);
    memcpy(row + d + 1, s.terms, sizeof(double) * p);
    for (size_t c = 0; c < record_width(member); ++c)
        if (!isfinite(row[c])) return FK_NOT_FINITE;
    if (row[d] == 0.0) {
        const double *closest = record_of(member, neighbours_of(member, 1, s)->run);
        int c = 0;
        while (c <= d && closest[c] == row[c]) ++c;
        if (c > d) return FK_REPEATED;
    }
    return FK_OK;
}

/* Writes inv(L) k for some new points to the rows of L that follow the runs'. */
static void start_rows(const Member *member, int count, const double *x, Scratch s)
{
    const int n = member->n;
    for (int i = 0; i < count; ++i) {
        if (take_point(member, x + (size_t)i * member->d, s)) fill_row(member, s.u, 0, n, s.k);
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

static int has_exact_run_at(const Member *member, const double *u)
{
    for (int j = 0; j < member->n; ++j) {
        int c = 0;
        while (c < member->d && member->points[c * member->stride + j] == u[c]) ++c;
        if (c == member->d && member->noise[j] == 0.0) return 1;
    }
    return 0;
}

/* Writes a run after a member's last, where it counts only once the model's size grows. Row `started`
 * of L holds the first `known` entries of its row. */
static int write_run(Member *member, const double *x, const double *y,
                     int started, int known, Scratch s)
{
    const int n = member->n, p = member->n_free;
    const double rounding = 4 * DBL_EPSILON * sqrt(n + 1.0);
    double *row = factor_row(member, n), noise = 0.0, pivot;
    if (!take_run(member, x, y, &noise, s)) return FK_NOT_FINITE;
    if (noise + member->nugget == 0.0 && has_exact_run_at(member, s.u)) return FK_REPEATED;
    memmove(row, factor_row(member, started), sizeof(double) * known);
    if (n > known) fill_row(member, s.u, known, n, s.k);
    memcpy(row + known, s.k + known, sizeof(double) * (n - known));
    solve_vector(member, known, n, row);
    pivot = diagonal(member->kernel, s.u) + (noise + member->nugget) / member->variance + member->jitter - dot(row, row, n);
    if (isnan(pivot)) return FK_NOT_FINITE;
    /* Where rounding has eaten the jitter, the run gets so much noise that it changes nothing. */
    row[n] = pivot > fmax(rounding, member->jitter / 2) ? sqrt(pivot) : 1.0;
    fill_terms(member, s.u, s.terms);
    for (int i = 0; i < p + member->m; ++i) {
        double *whitened = member->whitened + i * member->stride;
        if (i < p) whitened[n] = s.terms[i];
        else whitened[n] = s.means[i - p] - dot(s.terms, member->prior_coefficients + (size_t)(i - p) * member->n_terms, member->n_terms);
        solve_vector(member, n, n + 1, whitened);
        if (!isfinite(whitened[n])) return FK_NOT_FINITE;
    }
    for (int c = 0; c < member->d; ++c) member->points[c * member->stride + n] = s.u[c];
    member->noise[n] = noise;
    member->noise[member->stride + n] = 1.0;
    return pivot > fmax(rounding, LEAST_PIVOT_IN_JITTERS * member->jitter) ? FK_OK : REDUNDANT;
}

/* Returns the scores that stand for a run's outputs. */
static const double *scores_of(const Model *model, const double *y, Scratch s)
{
    if (!model->n_components) return y;
    fill(s.scores, 0, (size_t)model->n_scores, 0.0);
    for (int k = 0; k < model->n_components; ++k)
        for (int o = 0; o < model->m; ++o)
            s.scores[k] += model->components[(size_t)k * model->m + o] * (y[o] - model->offsets[o]);
    return s.scores;
}

/* Counts the run that every member has written. */
static void keep_run(Model *model, const double *x, const double *y)
{
    memcpy(model->x + (size_t)model->n * model->d, x, sizeof(double) * model->d);
    memcpy(model->y + (size_t)model->n * model->m, y, sizeof(double) * model->m);
    widen_bounds(model, x);
    model->origins[model->n++] = -1;
    EACH_MEMBER(member, model) {
        ++member->n;
        if (member->kind == VECCHIA) insert_last_run(member);
    }
}

/* Adds up to a panel of runs, for which there is room, and writes their statuses. A run is kept if
 * any member learns from it, unless one cannot hold it. */
static void append_batch(Model *model, int count, const double *x, const double *y, int *statuses, Scratch s)
{
    const int before = model->n;
    EACH_MEMBER(member, model)
        if (member->kind == EXACT) start_rows(member, count, x, s);
    for (int i = 0; i < count; ++i, x += model->d, y += model->m) {
        int verdict = are_finite(y, (size_t)model->m) ? REDUNDANT : FK_NOT_FINITE;
        const double *scores = verdict == REDUNDANT ? scores_of(model, y, s) : NULL;
        for (Member *member = model->members; scores && member < model->members + model->n_members; ++member) {
            const int known = member->n - (model->n - before);
            const double *values = scores + member->first_score;
            const int found = member->kind == EXACT ? write_run(member, x, values, known + i, known, s)
                                                    : write_record(member, x, values, s);
            if (found > verdict) verdict = found;
        }
        statuses[i] = verdict == REDUNDANT ? FK_REPEATED : verdict;
        if (verdict == FK_OK) keep_run(model, x, y);
    }
}

static int is_essential(const Member *member, int run, double *column)
{
    double precision, left;
    if (member->n == 1 || member->n <= member->n_free) return 1;
    if (member->kind == VECCHIA) return 0;
    fill(column, 0, (size_t)member->n, 0.0);
    column[run] = 1.0;
    solve_vector(member, run, member->n, column);
    left = precision = dot(column, column, member->n);
    for (int t = 0; t < member->n_free; ++t) {
        const double overlap = dot(member->basis + t * member->stride, column, member->n);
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
static void remove_from_member(Member *member, int run, double *cosines, double *sines)
{
    const int n = member->n--;
    if (member->kind == VECCHIA) {
        close_up(member->records, run, n, sizeof(double) * record_width(member));
        plant_tree(member);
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
    for (int i = 0; i < member->n_free + member->m; ++i) {
        double *whitened = member->whitened + i * member->stride;
        rotate(whitened, whitened, run, n - 1, cosines, sines);
    }
    for (int c = 0; c < member->d; ++c) close_up(member->points + c * member->stride, run, n, sizeof(double));
    for (int i = 0; i < 2; ++i) close_up(member->noise + i * member->stride, run, n, sizeof(double));
}
