/* The memory of a model that is loaded at run time. */

/* No count may be larger, so that products of two fit in a size_t, and a block an input in an int. */
#define MOST (sizeof(size_t) >= 8 ? 1 << 24 : 1 << 14)

#define EACH_MEMBER(member, model) for (Member *member = (model)->members; member < (model)->members + (model)->n_members; ++member)

/* A lookup table is a model's only member. See table.c. */
INLINE int is_table(const Model *model) { return model->members->kind == TABLE; }
static int is_sound_table(const Member *member);
static void align_table(Member *member);
static int predict_table(const Member *member, size_t count, const double *x, double *mean, double *variance, double *jacobian);

/* A panel reads the rows of a factor four at a time. */
INLINE size_t factor_size(int n) { return factor_offset((n + 3) / 4 * 4); }

INLINE double larger(double a, double b) { return a > b ? a : b; }

INLINE double *on_cache_line(double *memory) { return memory + (0 - (uintptr_t)memory) % 64 / sizeof(double); }

INLINE int are_finite(const double *numbers, size_t count)
{
    int all = 1;
    for (size_t i = 0; i < count; ++i) all &= (to_bits(numbers[i]) >> 52 & 0x7FF) != 0x7FF;
    return all;
}

static void widen_bounds(Model *model, const double *x)
{
    for (int c = 0; c < model->d; ++c) {
        model->bounds[2 * c] = fmin(model->bounds[2 * c], x[c]);
        model->bounds[2 * c + 1] = fmax(model->bounds[2 * c + 1], x[c]);
    }
}

/* Returns zeros, or null. The count is a double so that callers' products cannot wrap around. */
static void *zeros(double count, size_t size)
{
    return count * (double)size < (double)(SIZE_MAX / 2) ? calloc((size_t)count + 1, size) : NULL;
}

static int start_using(const Model *model, int is_writer)
{
#ifdef __GNUC__
    int users = __atomic_load_n(model->users, __ATOMIC_RELAXED);
    do
        if (is_writer ? users != 0 : users < 0) return 0;
    while (!__atomic_compare_exchange_n(model->users, &users, is_writer ? -1 : users + 1, 1, __ATOMIC_ACQUIRE, __ATOMIC_RELAXED));
#endif
    (void)model; (void)is_writer;
    return 1;
}

static void stop_using(const Model *model, int is_writer)
{
#ifdef __GNUC__
    __atomic_fetch_add(model->users, is_writer ? 1 : -1, __ATOMIC_RELEASE);
#endif
    (void)model; (void)is_writer;
}

/* Arrays grow in two passes. The first, which may fail, makes room. The second fills it, and cannot. */

/* Makes an array `count` entries long, and keeps those that it had. */
static int lengthen(void *address, double count, size_t size, int pass)
{
    void *array;
    if (pass) return 1;
    memcpy(&array, address, sizeof array);
    array = count * (double)size < (double)(SIZE_MAX / 2) ? realloc(array, ((size_t)count + 1) * size) : NULL;
    if (array) memcpy(address, &array, sizeof array);
    return array != NULL;
}

/* Spreads rows out from one length to another. */
static int widen(double **rows, int count, size_t from, size_t to, int pass)
{
    if (pass == 0) return lengthen(rows, (double)count * (double)to, sizeof(double), pass);
    for (size_t i = (size_t)count; i-- > 0;) {
        memmove(*rows + i * to, *rows + i * from, from * sizeof(double));
        memset(*rows + i * to + from, 0, (to - from) * sizeof(double));
    }
    return 1;
}

$RESIZE
/* Makes room for more runs, or returns 0. Either way, the model predicts as before. */
static int reserve(Model *model, int count)
{
    if (model->n + count > model->room) {
        const int room = (int)with_room(model->n + count + model->n / 2);
        if (!resize_model(model, room, 0)) return 0;
        model->room = room;
    }
    EACH_MEMBER(member, model) {
        const int room = (int)with_room(member->n + count + (member->kind == VECCHIA ? member->n / 2 : 0));
        if (member->n + count <= member->room) continue;
        if (!resize_member(member, room, 0)) return 0;
        resize_member(member, room, 1);
        member->room = room;
        member->stride = (size_t)room;
    }
    return 1;
}

$LOCAL_SIZE
/* Lays out scratch space for `count` queries, which lasts for `more_runs`. Returns its one allocation. */
static void *make_scratch(const Model *model, int count, int more_runs, int with_panel, Scratch *s)
{
    double d = 0.0, m = 0.0, row = 0.0, terms = 0.0, leaves = 0.0, sum = 0.0, local = 0.0;
    double total = 8.0, *memory, *next, *flags = NULL;
    EACH_MEMBER(member, model) {
        const int longest = member->kind == VECCHIA ? neighbourhood_size(member) + member->n_centres : member->n + member->n_finer;
        d = larger(d, member->d);
        m = larger(m, member->m);
        row = larger(row, (double)with_room(longest + more_runs));
        terms = larger(terms, member->n_terms);
        leaves = larger(leaves, member->kernel.n_leaves);
        sum = larger(sum, member->source >= 0 || member->n_finer ? longest : 0);
        local = larger(local, local_size(member));
    }
    {
        const double scores = (double)count * model->n_scores;
        const struct { double **part, size; } parts[] = {
            {&s->panel, with_panel ? row * PANEL_STRIDE : 0.0}, {&s->k, row}, {&s->dk, d * BLOCK},
            {&s->leaves, 2 * leaves * BLOCK}, {&s->local, local}, {&s->sum_weights, sum},
            {&s->means, m * count}, {&s->variances, m * count}, {&s->jacobians, m * d * count},
            {&s->scores, scores}, {&s->spreads, scores}, {&s->score_slopes, scores * model->d}, {&s->inputs, d * count},
            {&s->u, 2 * d}, {&s->slopes, d}, {&s->gradient, d}, {&s->terms, terms * count}, {&s->overlaps, terms * count},
            {&s->shares, (double)count}, {&s->squares, (double)count}, {&flags, (double)count}};
        const size_t n_parts = sizeof parts / sizeof *parts;
        for (size_t i = 0; i < n_parts; ++i) total += parts[i].size;
        memory = total < (double)(SIZE_MAX / 16) ? (double *)malloc((size_t)total * sizeof(double)) : NULL;
        if (!memory) return NULL;
        next = on_cache_line(memory);
        for (size_t i = 0; i < n_parts; next += (size_t)parts[i++].size) *parts[i].part = next;
        s->is_valid = (char *)flags;
    }
    if (!with_panel) s->panel = NULL;
    return memory;
}

$FREE
void fk_free(fk_model *model)
{
    if (!model) return;
    for (int i = 0; model->members && i < model->n_members; ++i) {
        free((void *)model->members[i].kernel.leaves);
        free((void *)model->members[i].kernel.columns);
        if (!model->is_in_place) free_member(model->members + i);
    }
    if (!model->is_in_place) free_model(model);
    if (model->mapping) unmap_file(model->mapping, model->mapping_size);
    free(model->members);
    free(model->users);
    free(model);
}
