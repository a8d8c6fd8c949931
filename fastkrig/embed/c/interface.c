/* The functions of fastkrig.h, other than those for files. */

const char *fk_message(int status)
{
    static const char *const messages[] = {
        "All is well.",
        "The model holds as many runs as it can. Remove one.",
        "The earlier runs fix this one to rounding, so it was left out.",
        "A number is NaN or infinite, or outside the domain of the model's transform.",
        "A pointer is null, a run does not exist, or an array has the wrong shape.",
        "Another thread is using the model. Append and remove runs outside parallel loops.",
        "The trend cannot be estimated without this run.",
        "There is not enough memory.",
        "The file cannot be opened, read or written.",
        "The file is cut or damaged, or fastkrig.export_model did not write it.",
        "The file needs another library. Write its sources with the fastkrig that wrote the model.",
        "The model was exported with variance=False, so it has no variances and cannot learn."};
    return status >= 0 && status <= FK_NO_VARIANCE ? messages[status] : "This is not a status of fastkrig.";
}

int fk_n_inputs(const fk_model *whole) { return whole ? whole->model.d : 0; }
int fk_n_outputs(const fk_model *whole) { return whole ? whole->model.m : 0; }
int fk_size(const fk_model *whole) { return whole ? whole->model.n : 0; }

/* Splits a number of points into equal batches, which fill whole tiles. */
static int batch_size(const Model *model, size_t count)
{
    const size_t batches = (count + PANEL_WIDTH - 1) / PANEL_WIDTH;
    return count < FEWEST_FOR_PANEL || is_vecchia(model) ? 1 : (int)((count + batches - 1) / batches + LANES - 1) / LANES * LANES;
}

static int predict_all(const Model *model, size_t count, const double *x, double *mean, double *variance, double *jacobian)
{
    const size_t d = (size_t)model->d, m = (size_t)model->m, batch = variance ? (size_t)batch_size(model, count) : 1;
    int status = FK_OK;
    Scratch s;
    void *memory = make_scratch(model, (int)batch, batch > 1, &s);
    if (!memory) return FK_NO_MEMORY;
    for (size_t i = 0; i < count; i += batch)
        if (!predict_batch(model, (int)(count - i < batch ? count - i : batch), x + i * d, mean + i * m,
                           variance ? variance + i * m : NULL, jacobian ? jacobian + i * m * d : NULL, s))
            status = FK_NOT_FINITE;
    free(memory);
    return status;
}

int fk_predict(const fk_model *whole, size_t count, const double *x, double *mean, double *variance, double *jacobian)
{
    const size_t size = count * (size_t)fk_n_outputs(whole);
    int status = FK_BUSY;
    if (!whole || (count && (!x || !mean))) {
        status = FK_WRONG_SIZE;
    } else if (variance && !whole->has_factor) {
        status = FK_NO_VARIANCE;
    } else if (start_using(whole, 0)) {
        status = predict_all(&whole->model, count, x, mean, variance, jacobian);
        stop_using(whole, 0);
    }
    if (status != FK_OK && status != FK_NOT_FINITE) {
        fill(mean, 0, size, NAN);
        fill(variance, 0, size, NAN);
        fill(jacobian, 0, size * (size_t)fk_n_inputs(whole), NAN);
    }
    return status;
}

static int start_changing(fk_model *whole)
{
    return !whole ? FK_WRONG_SIZE : !whole->has_factor ? FK_NO_VARIANCE : start_using(whole, 1) ? FK_OK : FK_BUSY;
}

static void condition_all(fk_model *whole, Scratch s)
{
    for (int k = 0; k < whole->model.n_members && !is_vecchia(&whole->model); ++k)
        condition(&whole->model, whole->model.members + k, whole->learning + k, s.overlaps);
}

static int append_all(fk_model *whole, size_t count, const double *x, const double *y, int *statuses, int *first_refusal)
{
    Model *model = &whole->model;
    const size_t batch = (size_t)batch_size(model, count);
    const int before = model->n;
    void *memory;
    Scratch s;
    if (count > (size_t)(MOST - before)) return FK_FULL;
    if (!reserve(whole, before + (int)count) || !(memory = make_scratch(model, 1, batch > 1, &s))) return FK_NO_MEMORY;
    for (size_t top = 0; top < count; top += batch) {
        const int size = (int)(count - top < batch ? count - top : batch);
        int own[PANEL_WIDTH];
        append_batch(whole, size, x + top * model->d, y + top * model->m, own, s);
        for (int i = 0; i < size && !*first_refusal; ++i) *first_refusal = own[i];
        if (statuses) memcpy(statuses + top, own, sizeof(int) * size);
    }
    if (model->n > before) condition_all(whole, s);
    free(memory);
    return FK_OK;
}

int fk_append(fk_model *whole, size_t count, const double *x, const double *y, int *statuses)
{
    int first_refusal = FK_OK, status = count && (!x || !y) ? FK_WRONG_SIZE : start_changing(whole);
    if (!status) {
        status = append_all(whole, count, x, y, statuses, &first_refusal);
        stop_using(whole, 1);
    }
    for (size_t i = 0; i < (status && statuses ? count : 0); ++i) statuses[i] = status;
    return status ? status : first_refusal;
}

static int remove_run(fk_model *whole, int run, Scratch s, double *sines)
{
    Model *model = &whole->model;
    for (int k = 0; k < model->n_members; ++k)
        if (model->n == 1 || model->n <= model->members[k].n_free || is_essential(model, model->members + k, run, s.k))
            return FK_ESSENTIAL;
    for (int k = 0; k < model->n_members; ++k) remove_from_member(model, model->members + k, whole->learning + k, run, s.k, sines);
    close_up(whole->origins, run, model->n, sizeof(int));
    close_up(whole->x, run, model->n, sizeof(double) * model->d);
    close_up(whole->y, run, model->n, sizeof(double) * model->m);
    --model->n;
    condition_all(whole, s);
    return FK_OK;
}

int fk_remove(fk_model *whole, int run)
{
    int status = start_changing(whole);
    if (status) return status;
    if (run < 0 || run >= whole->model.n) {
        status = FK_WRONG_SIZE;
    } else {
        Scratch s;
        void *memory = make_scratch(&whole->model, 1, 0, &s);
        double *sines = (double *)zeros(whole->model.n, sizeof(double));
        status = memory && sines ? remove_run(whole, run, s, sines) : FK_NO_MEMORY;
        free(memory);
        free(sines);
    }
    stop_using(whole, 1);
    return status;
}

int fk_get_run(const fk_model *whole, int run, double *x, double *y)
{
    const size_t d = (size_t)fk_n_inputs(whole), m = (size_t)fk_n_outputs(whole);
    int exists;
    if (!whole) return FK_WRONG_SIZE;
    if (!start_using(whole, 0)) return FK_BUSY;
    exists = run >= 0 && run < whole->model.n;
    if (exists && x) memcpy(x, whole->x + run * d, sizeof(double) * d);
    if (exists && y) memcpy(y, whole->y + run * m, sizeof(double) * m);
    stop_using(whole, 0);
    return exists ? FK_OK : FK_WRONG_SIZE;
}
