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
        "The model was exported with variance=False, so it has no variances and cannot learn.",
        "A point lies outside the model's bounds. Check its units, and the order of its inputs.",
        "This model only predicts: it is mapped, or of a kind that cannot change so. Change it in Python.",
        "The callback reported a failure. The learner keeps all that it had learned.",
        "C cannot estimate this model's kernel: it is no exact model fitted by REML or ML, or its file is older. Refit it in Python.",
        "A tolerance is not positive, or a lower bound is not below its upper one."};
    return status >= 0 && status < (int)(sizeof messages / sizeof *messages) ? messages[status] : "This is not a status of fastkrig.";
}

const char *fk_version(void) { return FK_VERSION; }

int fk_n_inputs(const fk_model *model) { return model ? model->d : 0; }
int fk_n_outputs(const fk_model *model) { return model ? model->m : 0; }
int fk_size(const fk_model *model) { return model ? model->n : 0; }

/* Returns one of the strings in the labels, or null. */
static const char *label_at(const Model *model, int64_t place)
{
    int at = 0;
    for (; place > 0 && at < model->n_letters; --place) at += (int)strlen(model->labels + at) + 1;
    return at < model->n_letters ? model->labels + at : NULL;
}

const char *fk_input_name(const fk_model *model, int input)
{
    return input >= 0 && input < fk_n_inputs(model) ? label_at(model, input) : NULL;
}

const char *fk_level_name(const fk_model *model, int input, int level)
{
    int64_t place = (int64_t)fk_n_inputs(model) + level;
    if (input < 0 || input >= fk_n_inputs(model) || level < 0 || level >= model->n_levels[input]) return NULL;
    for (int c = 0; c < input; ++c) place += model->n_levels[c];
    return label_at(model, place);
}

int fk_bounds(const fk_model *model, double *bounds)
{
    if (!model || !bounds) return FK_WRONG_SIZE;
    if (!start_using(model, 0)) return FK_BUSY;
    memcpy(bounds, model->bounds, 2 * sizeof(double) * model->d);
    stop_using(model, 0);
    return FK_OK;
}

int fk_check_bounds(const fk_model *model, size_t count, const double *x)
{
    int status = FK_OK;
    if (!model || (count && !x)) return FK_WRONG_SIZE;
    if (!start_using(model, 0)) return FK_BUSY;
    for (size_t i = 0; i < count; ++i)
        for (int c = 0; c < model->d; ++c, ++x)
            if (!isfinite(*x) || *x < model->bounds[2 * c] || *x > model->bounds[2 * c + 1]) status = FK_OUTSIDE;
    stop_using(model, 0);
    return status;
}

/* Splits a number of points into equal batches, which fill whole tiles. */
static int batch_size(const Model *model, size_t count)
{
    const size_t batches = (count + PANEL_WIDTH - 1) / PANEL_WIDTH;
    EACH_MEMBER(member, model)
        if (member->kind == VECCHIA) return 1;
    return count < FEWEST_FOR_PANEL ? 1 : (int)((count + batches - 1) / batches + LANES - 1) / LANES * LANES;
}

static int predict_all(const Model *model, size_t count, const double *x, double *mean, double *variance, double *jacobian)
{
    const size_t d = (size_t)model->d, m = (size_t)model->m, batch = variance ? (size_t)batch_size(model, count) : 1;
    int status = FK_OK;
    Scratch s;
    void *memory = make_scratch(model, (int)batch, 0, batch > 1, &s);
    if (!memory) return FK_NO_MEMORY;
    for (size_t i = 0; i < count; i += batch)
        if (!predict_batch(model, (int)(count - i < batch ? count - i : batch), x + i * d, mean + i * m,
                           variance ? variance + i * m : NULL, jacobian ? jacobian + i * m * d : NULL, s))
            status = FK_NOT_FINITE;
    free(memory);
    return status;
}

int fk_predict(const fk_model *model, size_t count, const double *x, double *mean, double *variance, double *jacobian)
{
    const size_t size = count * (size_t)fk_n_outputs(model);
    int status = FK_BUSY;
    if (!model || (count && (!x || !mean))) {
        status = FK_WRONG_SIZE;
    } else if (variance && !model->has_factor) {
        status = FK_NO_VARIANCE;
    } else if (is_table(model)) {
        status = predict_table(model->members, count, x, mean, variance, jacobian);
    } else if (start_using(model, 0)) {
        status = predict_all(model, count, x, mean, variance, jacobian);
        stop_using(model, 0);
    }
    if (status != FK_OK && status != FK_NOT_FINITE && status != FK_OUTSIDE) {
        fill(mean, 0, size, NAN);
        fill(variance, 0, size, NAN);
        fill(jacobian, 0, size * (size_t)fk_n_inputs(model), NAN);
    }
    return status;
}

static int start_changing(fk_model *model, int learning)
{
    if (!model) return FK_WRONG_SIZE;
    if (!model->has_factor) return FK_NO_VARIANCE;
    if (model->is_read_only || model->learning < learning) return FK_READ_ONLY;
    return start_using(model, 1) ? FK_OK : FK_BUSY;
}

static void condition_all(fk_model *model, Scratch s)
{
    EACH_MEMBER(member, model)
        if (member->kind == EXACT) condition(member, s.overlaps);
}

static int append_all(fk_model *model, size_t count, const double *x, const double *y, int *statuses, int *first_refusal)
{
    const size_t batch = (size_t)batch_size(model, count);
    const int before = model->n;
    void *memory;
    Scratch s;
    if (count > (size_t)(MOST - before)) return FK_FULL;
    if (!reserve(model, (int)count) || !(memory = make_scratch(model, 1, (int)count, batch > 1, &s))) return FK_NO_MEMORY;
    for (size_t top = 0; top < count; top += batch) {
        const int size = (int)(count - top < batch ? count - top : batch);
        int found[PANEL_WIDTH];
        append_batch(model, size, x + top * model->d, y + top * model->m, found, s);
        for (int i = 0; i < size && !*first_refusal; ++i) *first_refusal = found[i];
        if (statuses) memcpy(statuses + top, found, sizeof(int) * size);
    }
    if (model->n > before) condition_all(model, s);
    free(memory);
    return FK_OK;
}

int fk_append(fk_model *model, size_t count, const double *x, const double *y, int *statuses)
{
    int first_refusal = FK_OK, status = count && (!x || !y) ? FK_WRONG_SIZE : start_changing(model, APPENDS);
    if (!status) {
        status = append_all(model, count, x, y, statuses, &first_refusal);
        stop_using(model, 1);
    }
    for (size_t i = 0; i < (status && statuses ? count : 0); ++i) statuses[i] = status;
    return status ? status : first_refusal;
}

static int remove_run(fk_model *model, int run, Scratch s, double *sines)
{
    EACH_MEMBER(member, model)
        if (is_essential(member, run, s.k)) return FK_ESSENTIAL;
    EACH_MEMBER(member, model) remove_from_member(member, run, s.k, sines);
    close_up(model->origins, run, model->n, sizeof(int64_t));
    close_up(model->x, run, model->n, sizeof(double) * model->d);
    close_up(model->y, run, model->n, sizeof(double) * model->m);
    --model->n;
    condition_all(model, s);
    return FK_OK;
}

int fk_remove(fk_model *model, int run)
{
    int status = start_changing(model, APPENDS_AND_REMOVES);
    if (status) return status;
    if (run < 0 || run >= model->n) {
        status = FK_WRONG_SIZE;
    } else {
        Scratch s;
        void *memory = make_scratch(model, 1, 0, 0, &s);
        double *sines = (double *)zeros(model->n, sizeof(double));
        status = memory && sines ? remove_run(model, run, s, sines) : FK_NO_MEMORY;
        free(memory);
        free(sines);
    }
    stop_using(model, 1);
    return status;
}

int fk_get_run(const fk_model *model, int run, double *x, double *y)
{
    const size_t d = (size_t)fk_n_inputs(model), m = (size_t)fk_n_outputs(model);
    int exists;
    if (!model) return FK_WRONG_SIZE;
    if (!start_using(model, 0)) return FK_BUSY;
    exists = run >= 0 && run < model->n;
    if (exists && x) memcpy(x, model->x + run * d, sizeof(double) * d);
    if (exists && y) memcpy(y, model->y + run * m, sizeof(double) * m);
    stop_using(model, 0);
    return exists ? FK_OK : FK_WRONG_SIZE;
}
