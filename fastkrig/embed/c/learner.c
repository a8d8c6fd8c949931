/* The learner's memory, files and callbacks. Its logic is translated from fastkrig/core/learner/. */

struct fk_learner {
    $LearnerState state;
    $Query query; /* the one that is being answered */
    double *memory, *query_memory;
    int is_busy;
};

/* Takes the learner for this thread, with the floating-point traps off. */
static int enter_learner(const fk_learner *given, fenv_t *environment)
{
    fk_learner *learner = (fk_learner *)given;
    if (!learner) return FK_WRONG_SIZE;
#ifdef __GNUC__
    if (__atomic_exchange_n(&learner->is_busy, 1, __ATOMIC_ACQUIRE)) return FK_BUSY;
#endif
    feholdexcept(environment);
    return FK_OK;
}

static int leave_learner(const fk_learner *given, const fenv_t *environment, int status)
{
    fesetenv(environment);
#ifdef __GNUC__
    __atomic_store_n(&((fk_learner *)given)->is_busy, 0, __ATOMIC_RELEASE);
#endif
    (void)given;
    return status;
}

void fk_learner_free(fk_learner *learner)
{
    if (!learner) return;
    free(learner->memory);
    free(learner->query_memory);
    free(learner);
}

static int allocate_learner(int d, int m, int capacity, fk_learner **out)
{
    const int64_t size = $memory_size(capacity, d, m);
    double taken = 0.0;
    fk_learner *learner = (fk_learner *)zeros(0, sizeof(fk_learner));
    $lay_out(Float64Vector_from(&taken, 1), d, m, capacity, size);
    if (!learner || !(learner->memory = (double *)zeros(taken + 8, sizeof(double)))) {
        free(learner);
        return FK_NO_MEMORY;
    }
    learner->state = $lay_out(Float64Vector_from(learner->memory, 1), d, m, capacity, size);
    $write_code(learner->state.code, $DEFAULT_NUMBER);
    *out = learner;
    return FK_OK;
}

int fk_learner_create(int n_inputs, int n_outputs, const double *bounds, const double *tolerances, int capacity, int seed,
                      fk_learner **learner)
{
    int status;
    if (learner) *learner = NULL;
    if (capacity == 0) capacity = $DEFAULT_CAPACITY;
    if (!learner || !bounds || !tolerances || !$are_sizes_valid(n_inputs, n_outputs, capacity)) return FK_WRONG_SIZE;
    if (!are_usable(bounds, 2 * (size_t)n_inputs) || !are_finite(tolerances, (size_t)n_outputs)) return FK_NOT_FINITE;
    for (int c = 0; c < n_inputs; ++c)
        if (bounds[2 * c] >= bounds[2 * c + 1]) return FK_NOT_POSITIVE;
    for (int o = 0; o < n_outputs; ++o)
        if (tolerances[o] <= 0.0) return FK_NOT_POSITIVE;
    if ((status = allocate_learner(n_inputs, n_outputs, capacity, learner)) != FK_OK) return status;
    $start((*learner)->state, rows_of(bounds, (size_t)n_inputs, 2), Float64Vector_from((double *)tolerances, n_outputs), seed);
    return FK_OK;
}

static size_t learner_inputs(const fk_learner *learner) { return (size_t)learner->state.points.shape[0]; }
static size_t learner_outputs(const fk_learner *learner) { return (size_t)learner->state.outputs.shape[0]; }

fk_report fk_learner_report(const fk_learner *learner)
{
    fk_report report = {0, 0, 0, 0, 0, 0, 0, 0};
    if (!learner) return report;
    report.n_inputs = (int)learner_inputs(learner);
    report.n_outputs = (int)learner_outputs(learner);
    report.n_runs = learner->state.progress.data->size;
    report.n_calls = learner->state.progress.data->n_calls;
    report.n_answers = learner->state.progress.data->n_answers;
    report.n_checked = learner->state.progress.data->n_checked;
    report.n_wrong = learner->state.progress.data->n_wrong;
    report.n_failed = learner->state.progress.data->n_failed;
    return report;
}

/* Assesses the pending rows, on OpenMP's threads if the library has them, and chooses the wanted ones. */
static size_t advance_query(const fk_learner *learner)
{
#ifdef _OPENMP
    const $Query query = learner->query;
    const Int64Vector pending = Int64Vector_slice(query.rows, 0, 0, query.tally.data->n_pending);
    const int64_t size = $scratch_size(learner->state.upper.shape[0], query.Z.shape[1], query.values.shape[1]);
    int has_failed = pending.shape[0] <= $POINTS_A_TASK;
    if (!has_failed) {
#pragma omp parallel reduction(| : has_failed)
        {
            double *scratch = (double *)malloc(sizeof(double) * (size_t)size);
            fenv_t environment;
            feholdexcept(&environment);
            has_failed = !scratch;
#pragma omp for schedule(dynamic)
            for (int64_t top = 0; top < pending.shape[0]; top += $POINTS_A_TASK)
                if (scratch)
                    $assess_rows(learner->state, query.Z, Int64Vector_slice(pending, 0, top, top + $POINTS_A_TASK), query.values,
                                 query.notes, Float64Vector_from(scratch, size));
            fesetenv(&environment);
            free(scratch);
        }
    }
    if (!has_failed) return (size_t)$choose(learner->state, query);
#endif
    return (size_t)$advance(learner->state, learner->query);
}

static int begin_query(fk_learner *learner, size_t count, const double *x, double *y)
{
    $Query *query = &learner->query;
    double *memory;
    if (count && (!x || !y)) return FK_WRONG_SIZE;
    if (!(memory = (double *)zeros((double)count * ($N_NOTES + 1) + $TALLY_SIZE, sizeof(double)))) return FK_NO_MEMORY;
    free(learner->query_memory);
    learner->query_memory = memory;
    query->Z = rows_of(x, count, learner_inputs(learner));
    query->values = rows_of(y, count, learner_outputs(learner));
    query->notes = rows_of(memory, count, $N_NOTES);
    query->rows = Int64Vector_from((int64_t *)(void *)(memory + count * $N_NOTES), (int64_t)count);
    query->tally = ${Tally}_view(Float64Vector_from(memory + count * ($N_NOTES + 1), $TALLY_SIZE));
    $begin(learner->state, *query);
    return FK_OK;
}

static int query_status(const fk_learner *learner) { return learner->query.tally.data->n_not_finite ? FK_NOT_FINITE : FK_OK; }

/* Hands the next wanted rows to the caller. The last round tells whether all was finite. */
static int next_rows(const fk_learner *learner, size_t *n_wanted, size_t *rows)
{
    *n_wanted = advance_query(learner);
    for (size_t i = 0; i < *n_wanted; ++i) rows[i] = (size_t)learner->query.rows.data[i];
    return *n_wanted ? FK_OK : query_status(learner);
}

int fk_learner_ask(fk_learner *learner, size_t count, const double *x, double *y, size_t *n_wanted, size_t *rows)
{
    fenv_t environment;
    int status = !n_wanted || (count && !rows) ? FK_WRONG_SIZE : enter_learner(learner, &environment);
    if (n_wanted) *n_wanted = 0;
    if (status) return status;
    status = begin_query(learner, count, x, y);
    return leave_learner(learner, &environment, status ? status : next_rows(learner, n_wanted, rows));
}

int fk_learner_tell(fk_learner *learner, size_t count, const double *x, double *y, size_t *n_wanted, size_t *rows)
{
    fenv_t environment;
    const int status = !n_wanted || !rows || !x || !y ? FK_WRONG_SIZE : enter_learner(learner, &environment);
    if (n_wanted) *n_wanted = 0;
    if (status) return status;
    if (!learner->query_memory || (size_t)learner->query.Z.shape[0] != count) return leave_learner(learner, &environment, FK_WRONG_SIZE);
    learner->query.Z.data = (double *)x; /* Fortran may pass another copy each time */
    learner->query.values.data = y;
    $tell(learner->state, learner->query);
    return leave_learner(learner, &environment, next_rows(learner, n_wanted, rows));
}

/* Puts the closure's results in the wanted rows. It runs with the caller's own traps. */
static int call_closure(const fk_learner *learner, size_t count, fk_closure *closure, void *context, fenv_t *environment)
{
    const size_t d = learner_inputs(learner), m = learner_outputs(learner);
    const int64_t *rows = learner->query.rows.data;
    double *x = (double *)zeros((double)count * (double)(d + m), sizeof(double)), *y;
    int has_failed;
    if (!x) return FK_NO_MEMORY;
    y = x + count * d;
    for (size_t i = 0; i < count; ++i) memcpy(x + i * d, learner->query.Z.data + rows[i] * d, sizeof(double) * d);
    fill(y, 0, count * m, NAN);
    fesetenv(environment);
    has_failed = closure(count, x, y, context);
    feholdexcept(environment);
    for (size_t i = 0; i < count; ++i) memcpy(learner->query.values.data + rows[i] * m, y + i * m, sizeof(double) * m);
    free(x);
    return has_failed ? FK_CLOSURE_FAILED : FK_OK;
}

int fk_learn(fk_learner *learner, fk_closure *closure, void *context, size_t count, const double *x, double *y)
{
    fenv_t environment;
    size_t n_wanted;
    int status = closure ? enter_learner(learner, &environment) : FK_WRONG_SIZE;
    if (!status) {
        status = begin_query(learner, count, x, y);
        while (!status && (n_wanted = advance_query(learner)) > 0)
            if (!(status = call_closure(learner, n_wanted, closure, context, &environment))) $tell(learner->state, learner->query);
        if (!status) status = query_status(learner);
        free(learner->query_memory);
        learner->query_memory = NULL;
        leave_learner(learner, &environment, status);
    }
    if (learner && status != FK_OK && status != FK_NOT_FINITE) fill(y, 0, count * learner_outputs(learner), NAN);
    return status;
}

static int add_foreign_runs(fk_learner *learner, Float64Matrix x, Float64Matrix y)
{
    int64_t *rows = (int64_t *)zeros((double)x.shape[0], sizeof(int64_t)), count = 0;
    if (!rows) return FK_NO_MEMORY;
    for (int64_t i = 0; i < x.shape[0]; ++i)
        if (are_usable(Float64Matrix_row(x, i).data, (size_t)x.shape[1])) rows[count++] = i;
    $add_runs(learner->state, x, y, Int64Vector_from(rows, count), $SHARED);
    free(rows);
    return FK_OK;
}

int fk_learner_add(fk_learner *learner, size_t count, const double *x, const double *y)
{
    fenv_t environment;
    int status = count && (!x || !y) ? FK_WRONG_SIZE : enter_learner(learner, &environment);
    if (status) return status;
    status = add_foreign_runs(learner, rows_of(x, count, learner_inputs(learner)), rows_of(y, count, learner_outputs(learner)));
    if (!status && !(are_usable(x, count * learner_inputs(learner)) && are_usable(y, count * learner_outputs(learner)))) status = FK_NOT_FINITE;
    return leave_learner(learner, &environment, status);
}

/* Sets *all to what every rank has in `mine`. The caller frees it. */
static int gather(int n_ranks, fk_allgather *allgather, void *context, size_t count, const double *mine, double **all)
{
    if (!mine || !(*all = (double *)zeros((double)count * n_ranks, sizeof(double)))) return FK_NO_MEMORY;
    return allgather(count, mine, *all, context) ? FK_CLOSURE_FAILED : FK_OK;
}

/* The ranks first tell each other how many runs they have, and then pad theirs to the most with NaN. */
static int share_runs(fk_learner *learner, int n_ranks, fk_allgather *allgather, void *context)
{
    const size_t d = learner_inputs(learner), width = d + learner_outputs(learner);
    const double own[2] = {(double)$copy_news(learner->state, rows_of(NULL, 0, width)), (double)width};
    double *sizes = NULL, *news = NULL, *all = NULL, most = 0.0;
    int status = gather(n_ranks, allgather, context, 2, own, &sizes);
    for (int rank = 0; rank < n_ranks && !status; ++rank) {
        most = larger(most, sizes[2 * rank]);
        if (sizes[2 * rank + 1] != own[1] || !(most <= MOST)) status = FK_WRONG_SIZE;
    }
    if (!status && most > 0.0) {
        if ((news = (double *)zeros(most * (double)width, sizeof(double))) != NULL) {
            fill(news, 0, (size_t)most * width, NAN);
            $copy_news(learner->state, rows_of(news, (size_t)most, width));
        }
        status = gather(n_ranks, allgather, context, (size_t)most * width, news, &all);
    }
    if (!status && all) {
        const Float64Matrix runs = rows_of(all, (size_t)most * (size_t)n_ranks, width);
        core_clear1(Float64Matrix_row(learner->state.marks, $IS_NEWS));
        status = add_foreign_runs(learner, Float64Matrix_slice(runs, 1, 0, (int64_t)d), Float64Matrix_slice(runs, 1, (int64_t)d, INT64_MAX));
    }
    free(sizes);
    free(news);
    free(all);
    return status;
}

int fk_learner_share(fk_learner *learner, int n_ranks, fk_allgather *allgather, void *context)
{
    fenv_t environment;
    const int status = n_ranks < 1 || !allgather ? FK_WRONG_SIZE : enter_learner(learner, &environment);
    return status ? status : leave_learner(learner, &environment, share_runs(learner, n_ranks, allgather, context));
}

int fk_learner_model(const fk_learner *learner, fk_model **model)
{
    fenv_t environment;
    double *runs;
    size_t n, d, m;
    int status = model ? enter_learner(learner, &environment) : FK_WRONG_SIZE;
    if (model) *model = NULL;
    if (status) return status;
    n = (size_t)learner->state.progress.data->size;
    d = learner_inputs(learner);
    m = learner_outputs(learner);
    if (!(runs = (double *)zeros((double)n * (double)(d + m), sizeof(double)))) return leave_learner(learner, &environment, FK_NO_MEMORY);
    for (size_t j = 0; j < n; ++j) {
        for (size_t c = 0; c < d; ++c) runs[j * d + c] = *Float64Matrix_at(learner->state.points, (int64_t)c, (int64_t)j);
        for (size_t o = 0; o < m; ++o) runs[n * d + j * m + o] = *Float64Matrix_at(learner->state.outputs, (int64_t)o, (int64_t)j);
    }
    status = fk_fit((int)d, (int)m, n, runs, runs + n * d, model);
    free(runs);
    return leave_learner(learner, &environment, status);
}

static int write_whole(const char *path, const double *numbers, size_t count)
{
    char *draft;
    FILE *file = open_draft(path, &draft);
    const int is_written = file && close_draft(file, draft, fwrite(numbers, sizeof(double), count, file) == count ? path : NULL);
    free(draft);
    return is_written ? FK_OK : FK_IO_ERROR;
}

int fk_learner_save(const fk_learner *learner, const char *path)
{
    fenv_t environment;
    int64_t length;
    double *numbers;
    int status = path ? enter_learner(learner, &environment) : FK_WRONG_SIZE;
    if (status) return status;
    length = $write_file(learner->state, Float64Vector_from(NULL, 0));
    if ((numbers = (double *)zeros((double)length, sizeof(double))) != NULL) $write_file(learner->state, Float64Vector_from(numbers, length));
    status = numbers ? write_whole(path, numbers, (size_t)length) : FK_NO_MEMORY;
    free(numbers);
    return leave_learner(learner, &environment, status);
}

static int read_learner(FILE *file, size_t size, fk_learner **learner)
{
    const Float64Vector numbers = Float64Vector_from((double *)zeros((double)(size / 8), sizeof(double)), (int64_t)(size / 8));
    const double *header = numbers.data;
    int status = !header ? FK_NO_MEMORY : fread(numbers.data, 1, size, file) != size ? FK_IO_ERROR : FK_OK;
    if (!status && (size % 8 || !$is_whole(numbers))) status = FK_BAD_FILE;
    if (!status) status = allocate_learner((int)header[$N_INPUTS], (int)header[$N_OUTPUTS], (int)header[$CAPACITY], learner);
    if (!status && !$read_file((*learner)->state, numbers)) {
        fk_learner_free(*learner);
        *learner = NULL;
        status = FK_BAD_FILE;
    }
    free(numbers.data);
    return status;
}

int fk_learner_load(const char *path, fk_learner **learner)
{
    fenv_t environment;
    FILE *file;
    long size;
    int status = FK_IO_ERROR;
    if (learner) *learner = NULL;
    if (!path || !learner) return FK_WRONG_SIZE;
    if (!(file = fopen(path, "rb"))) return FK_IO_ERROR;
    feholdexcept(&environment);
    if (!fseek(file, 0, SEEK_END) && (size = ftell(file)) >= 0 && !fseek(file, 0, SEEK_SET)) status = read_learner(file, (size_t)size, learner);
    fesetenv(&environment);
    fclose(file);
    return status;
}
