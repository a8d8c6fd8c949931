/* Fitting and refitting. The search is translated from fastkrig/core/embedding/kernel_search.py, and
 * works in scratch memory. A member changes only once its new factor is there. */

static Float64Matrix rows_of(const double *data, size_t count, size_t length)
{
    return Float64Matrix_from((double *)data, (int64_t)count, (int64_t)length);
}

static int are_usable(const double *numbers, size_t count)
{
    int all = are_finite(numbers, count);
    for (size_t i = 0; i < count && all; ++i) all = fabs(numbers[i]) < LARGEST;
    return all;
}

/* Each family's number in the core, and whether it is stationary, in the order of `families`. */
static const int64_t family_codes[][2] = {$FAMILY_CODES};

static int program_rows(Kernel kernel)
{
    return kernel.n_leaves + kernel.leaves[kernel.n_leaves - 1].first + kernel.leaves[kernel.n_leaves - 1].count;
}

/* Writes a kernel as the two tables of fastkrig/core/covariance/program.py. */
static void write_program(Kernel kernel, int64_t *code, double *values)
{
    int64_t row = 0, former = -1;
    for (const Leaf *leaf = kernel.leaves; leaf < kernel.leaves + kernel.n_leaves; ++leaf) {
        size_t family = 0;
        while (families[family] != leaf->family) ++family;
        {
            const int64_t header[] = {family_codes[family][0], leaf->count, leaf->ends_term, former, family_codes[family][1]};
            memcpy(code + 6 * row, header, sizeof header);
        }
        values[2 * row] = leaf->weight;
        values[2 * row + 1] = leaf->offset;
        former = row++;
        for (const Column *column = kernel.columns + leaf->first; column < kernel.columns + leaf->first + leaf->count; ++column, ++row) {
            code[6 * row] = column->input;
            values[2 * row] = column->scale;
            values[2 * row + 1] = column->shape;
        }
    }
}

static void read_program(Kernel kernel, const double *values)
{
    for (Leaf *leaf = (Leaf *)kernel.leaves; leaf < kernel.leaves + kernel.n_leaves; ++leaf) {
        leaf->weight = *values++;
        leaf->offset = *values++;
        for (Column *column = (Column *)kernel.columns + leaf->first; column < kernel.columns + leaf->first + leaf->count; ++column) {
            column->scale = *values++;
            column->shape = *values++;
            column->reach = REACH(column->scale);
        }
    }
}

/* Returns a member as the search sees it. The arrays that it takes are not yet filled. */
static $Fitted take_fitted(const Member *member, Float64Vector memory)
{
    $Fitted fitted;
    fitted.n = member->n;
    fitted.search = Float64Vector_from((double *)(void *)member->description, member->description_size / 8);
    fitted.points = rows_of(member->points, (size_t)member->d, member->stride);
    fitted.noise = rows_of(member->noise, 2, member->stride);
    fitted.prior_coefficients = rows_of(member->prior_coefficients, (size_t)member->m, (size_t)member->n_terms);
    fitted.code = Int64Matrix_view(core_take(memory, program_rows(member->kernel), 6));
    fitted.design = core_take(memory, member->n_free + member->m, member->n);
    fitted.values = core_take(memory, program_rows(member->kernel), 2);
    fitted.theta = Float64Matrix_row(core_take(memory, 1, member->n_theta), 0);
    fitted.scales = Float64Matrix_row(core_take(memory, 1, member->m), 0);
    fitted.scalars = Float64Matrix_row(core_take(memory, 1, $N_SCALARS), 0);
    return fitted;
}

static void fill_fitted(const Member *member, $Fitted fitted)
{
    write_program(member->kernel, fitted.code.data, fitted.values.data);
    for (int j = 0; j < member->n; ++j)
        for (int i = 0; i < member->n_free + member->m; ++i)
            *Float64Matrix_at(fitted.design, i, j) = dot(factor_row(member, j), member->whitened + i * member->stride, j + 1);
    for (int i = 0; i < member->n_theta; ++i) fitted.theta.data[i] = member->theta[i];
    for (int o = 0; o < member->m; ++o) fitted.scales.data[o] = member->variances[o] / member->variance;
    fitted.scalars.data[$VARIANCE] = member->variance;
    fitted.scalars.data[$NUGGET] = member->nugget;
}

static void adopt_fitted(Member *member, $Fitted fitted, Float64Matrix upper, double *scratch)
{
    read_program(member->kernel, fitted.values.data);
    for (int i = 0; i < member->n_theta; ++i) member->theta[i] = fitted.theta.data[i];
    member->variance = fitted.scalars.data[$VARIANCE];
    member->nugget = fitted.scalars.data[$NUGGET];
    member->jitter = fitted.scalars.data[$JITTER];
    for (int o = 0; o < member->m; ++o) member->variances[o] = fitted.scales.data[o] * member->variance;
    for (int i = 0; i < member->n; ++i)
        for (int j = 0; j <= i; ++j) factor_row(member, i)[j] = *Float64Matrix_at(upper, j, i);
    for (int i = 0; i < member->n_free + member->m; ++i) {
        memcpy(member->whitened + i * member->stride, Float64Matrix_row(fitted.design, i).data, sizeof(double) * member->n);
        solve_vector(member, 0, member->n, member->whitened + i * member->stride);
    }
    condition(member, scratch);
}

/* A new member has its runs in `whitened`, under a factor that is the identity. */
static int refit_member(Member *member, int is_new)
{
    double taken = 0.0, *memory;
    int64_t size;
    int status = FK_NOT_FINITE;
    $Fitted fitted;
    Float64Vector rest;
    Float64Matrix upper;
    if (member->kind != EXACT) return FK_NO_REFIT;
    fitted = take_fitted(member, Float64Vector_from(&taken, 1));
    if (!$is_described(fitted)) return FK_NO_REFIT;
    size = $kernel_search_size(fitted);
    if (!(memory = (double *)zeros(taken + 8 + (double)size, sizeof(double)))) return FK_NO_MEMORY;
    fitted = take_fitted(member, Float64Vector_from(memory, 1));
    rest = Float64Vector_from(memory + (size_t)taken + 8, size);
    fill_fitted(member, fitted);
    if (is_new ? $estimate_new_kernel(fitted, rest) : $estimate_kernel_again(fitted, rest)) {
        upper = $factor_fitted(fitted, 2 * (int64_t)member->n + $SPARE_RUNS, rest);
        if (are_finite(fitted.scalars.data, $N_SCALARS) && are_finite(fitted.scales.data, (size_t)member->m)) {
            adopt_fitted(member, fitted, upper, rest.data + size - member->n_free);
            status = FK_OK;
        }
    }
    free(memory);
    return status;
}

int fk_refit(fk_model *model)
{
    fenv_t environment;
    int status = start_changing(model, APPENDS), has_changed = 0;
    if (status) return status;
    feholdexcept(&environment);
    EACH_MEMBER(member, model) {
        const int found = refit_member(member, 0);
        has_changed |= found == FK_OK;
        if (!status) status = found;
    }
    model->is_refitted |= has_changed;
    fesetenv(&environment);
    stop_using(model, 1);
    return status;
}

#define NEW_ARRAY(array, count) new_array((void *)&(array), (double)(count), sizeof *(array))

static int new_array(void *address, double count, size_t size)
{
    void *array = zeros(count, size);
    memcpy(address, &array, sizeof array);
    return array != NULL;
}

/* Makes a zeroed model one of the default kernel and a constant trend, with room for some runs. */
static int make_default_model(Model *model, int d, int m, int count)
{
    Member *member;
    Leaf *leaf;
    model->d = d;
    model->m = model->n_scores = m;
    model->n_members = model->has_factor = model->is_refitted = 1;
    model->learning = APPENDS_AND_REMOVES;
    if (!(NEW_ARRAY(model->members, 1) && NEW_ARRAY(model->users, 32) && NEW_ARRAY(model->bounds, 2 * d) && NEW_ARRAY(model->n_levels, d))) return 0;
    member = model->members;
    member->kind = EXACT;
    member->d = d;
    member->m = m;
    member->source = -1;
    member->n_terms = member->n_free = member->kernel.n_leaves = 1;
    member->weight = member->variance = 1.0;
    if (!(NEW_ARRAY(member->kernel.leaves, 1) && NEW_ARRAY(member->kernel.columns, d) && NEW_ARRAY(member->terms, 2)
          && NEW_ARRAY(member->frame, 2 * d) && NEW_ARRAY(member->variances, m) && NEW_ARRAY(member->coefficients, m)
          && NEW_ARRAY(member->floors, m) && NEW_ARRAY(member->prior_coefficients, m) && NEW_ARRAY(member->triangle, 1)
          && NEW_ARRAY(member->theta, d) && NEW_ARRAY(member->description, 8.0 * $description_size(d, d))))
        return 0;
    member->terms[0] = member->terms[1] = -1;
    leaf = (Leaf *)member->kernel.leaves;
    leaf->family = &$DEFAULT_FAMILY;
    leaf->count = d;
    leaf->ends_term = 1;
    for (int c = 0; c < d; ++c) ((Column *)member->kernel.columns)[c].input = c;
    return reserve(model, count);
}

/* Keeps each distinct point once, with the mean of its results. Returns whether those ever differed. */
static int keep_distinct_runs(Model *model, size_t count, const double *x, const double *y)
{
    Member *member = model->members;
    double *copies = member->weights;
    int has_conflict = 0;
    for (int c = 0; c < model->d; ++c) model->bounds[2 * c] = model->bounds[2 * c + 1] = x[c];
    for (size_t i = 0; i < count; ++i, x += model->d, y += model->m) {
        int run = 0, c = 0;
        for (; run < model->n; ++run) {
            for (c = 0; c < model->d && model->x[(size_t)run * model->d + c] == x[c];) ++c;
            if (c == model->d) break;
        }
        if (run == model->n) keep_run(model, x, y);
        copies[run] += 1.0;
        for (int o = 0; o < model->m; ++o) {
            double *mean = model->y + (size_t)run * model->m + o;
            has_conflict |= *mean != y[o];
            *mean += (y[o] - *mean) / copies[run];
        }
    }
    return has_conflict;
}

/* Gives a new member the model's runs, as refit_member wants them. */
static void pose_runs(const Model *model, Member *member)
{
    for (int j = 0; j < model->n; ++j) {
        factor_row(member, j)[j] = member->whitened[j] = member->noise[member->stride + j] = 1.0;
        for (int c = 0; c < model->d; ++c) member->points[c * member->stride + j] = model->x[(size_t)j * model->d + c];
        for (int o = 0; o < model->m; ++o) member->whitened[(1 + o) * member->stride + j] = model->y[(size_t)j * model->m + o] - model->y[o];
    }
    memcpy(member->prior_coefficients, model->y, sizeof(double) * model->m);
    member->n_theta = (int)$describe_runs(rows_of(member->points, (size_t)model->d, member->stride), rows_of(model->y, (size_t)model->n, (size_t)model->m),
                                          Float64Vector_from((double *)(void *)member->description, $description_size(model->d, model->d)),
                                          Float64Vector_from(member->variances, model->m), Float64Vector_from(member->floors, model->m));
    member->description_size = (int)(8 * $description_size(model->d, member->n_theta));
}

int fk_fit(int n_inputs, int n_outputs, size_t count, const double *x, const double *y, fk_model **out)
{
    fenv_t environment;
    Model *model;
    int status = FK_NO_MEMORY, has_conflict = 0;
    if (out) *out = NULL;
    if (!out || !x || !y || !count || n_inputs < 1 || n_outputs < 1 || n_inputs > MOST / 128 || n_outputs > MOST) return FK_WRONG_SIZE;
    if (count > (size_t)MOST) return FK_FULL;
    if (!are_usable(x, count * (size_t)n_inputs) || !are_usable(y, count * (size_t)n_outputs)) return FK_NOT_FINITE;
    feholdexcept(&environment);
    if ((model = (Model *)zeros(0, sizeof(Model))) != NULL && make_default_model(model, n_inputs, n_outputs, (int)count)) {
        has_conflict = keep_distinct_runs(model, count, x, y);
        pose_runs(model, model->members);
        status = refit_member(model->members, 1);
    }
    fesetenv(&environment);
    if (status) fk_free(model);
    else *out = model;
    return !status && has_conflict ? FK_REPEATED : status;
}
