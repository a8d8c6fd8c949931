/* The memory of a model that is loaded at run time. */

/* No count may be larger, so that products of two fit in a size_t, and a block an input in an int. */
#define MOST (sizeof(size_t) >= 8 ? 1 << 24 : 1 << 14)

/* What a member needs only to learn. */
typedef struct {
    double variance, nugget, new_noise, jitter;
    double *floors;   /* the variance of an output that was constant, or else zero */
    double *prior;    /* the trend's coefficients before the data, one output a row */
    double *whitened; /* inv(L) times the free terms, and then times each output less its prior trend */
    double *noise;    /* each run's variance */
} Learning;

struct fk_model {
    Model model;
    Learning *learning;  /* one a member */
    int has_factor;
    int *origins;        /* each run's place in the Python model, or -1 if it was appended */
    double *x, *y;       /* the runs, in the user's units */
    size_t python_size;
    char *python;        /* the saved Python model, which this library only passes on */
    int *users;          /* how many threads read the model, or -1 while one changes it */
};

/* The members of a model are all of one kind. */
INLINE int is_vecchia(const Model *model) { return model->members[0].vecchia != NULL; }

/* Returns zeros, or null. The count is a double so that callers' products cannot wrap around. */
static void *zeros(double count, size_t size)
{
    return count * (double)size < (double)(SIZE_MAX / 2) ? calloc((size_t)count + 1, size) : NULL;
}

static int start_using(const fk_model *whole, int is_writer)
{
#ifdef __GNUC__
    int users = __atomic_load_n(whole->users, __ATOMIC_RELAXED);
    do
        if (is_writer ? users != 0 : users < 0) return 0;
    while (!__atomic_compare_exchange_n(whole->users, &users, is_writer ? -1 : users + 1, 1, __ATOMIC_ACQUIRE, __ATOMIC_RELAXED));
#endif
    (void)whole; (void)is_writer;
    return 1;
}

static void stop_using(const fk_model *whole, int is_writer)
{
#ifdef __GNUC__
    __atomic_fetch_add(whole->users, is_writer ? 1 : -1, __ATOMIC_RELEASE);
#endif
    (void)whole; (void)is_writer;
}

/* Makes an array `count` entries long, and keeps those that it had. */
static int lengthen(void *address, double count, size_t size)
{
    void *array;
    memcpy(&array, address, sizeof array);
    array = count * (double)size < (double)(SIZE_MAX / 2) ? realloc(array, ((size_t)count + 1) * size) : NULL;
    if (array) memcpy(address, &array, sizeof array);
    return array != NULL;
}

/* The first pass, which may fail, makes room. The second spreads the rows out, and cannot. */
static int widen(double **rows, int count, size_t from, size_t to, int pass)
{
    if (pass == 0) return lengthen(rows, (double)count * (double)to, sizeof(double));
    for (size_t i = (size_t)count; i-- > 0;) {
        memmove(*rows + i * to, *rows + i * from, from * sizeof(double));
        memset(*rows + i * to + from, 0, (to - from) * sizeof(double));
    }
    return 1;
}

/* Makes room for n runs, or returns 0 and leaves the model as it was. */
static int reserve(fk_model *whole, int n)
{
    Model *model = &whole->model;
    const size_t from = model->stride, to = with_room(is_vecchia(model) ? n + n / 2 : n);
    int ok = 1;
    if ((size_t)n <= from) return 1;
    ok = lengthen(&whole->origins, (double)to, sizeof(int)) && lengthen(&whole->x, (double)to * model->d, sizeof(double))
         && lengthen(&whole->y, (double)to * model->m, sizeof(double));
    for (int i = 0; i < model->n_members && ok && is_vecchia(model); ++i) {
        Vecchia *own = model->members[i].vecchia;
        ok = lengthen(&own->table, (double)to * (double)table_width(model, model->members + i), sizeof(double))
             && lengthen(&own->forest.entries, (double)to * (model->d + 1), sizeof(double))
             && lengthen(&own->forest.axes, (double)to, sizeof(int));
    }
    for (int pass = 0; pass < 2 && ok && !is_vecchia(model); ++pass)
        for (int i = 0; i < model->n_members && ok; ++i) {
            Member *member = model->members + i;
            Learning *learning = whole->learning + i;
            const int rows = member->n_free + model->m;
            ok = widen(&member->points, model->d, from, to, pass) && widen(&member->weights, model->m, from, to, pass)
                 && widen(&member->basis, rows, from, to, pass) && widen(&learning->whitened, rows, from, to, pass)
                 && widen(&learning->noise, 1, from, to, pass)
                 && widen(&member->factor, 1, factor_offset((int)from), factor_offset((int)to), pass);
        }
    if (ok) model->stride = to;
    return ok;
}

/* Lays scratch space out in one allocation, which it returns. */
static void *make_scratch(const Model *model, int count, int with_panel, Scratch *s)
{
    double terms = 0.0, leaves = 0.0, total = 8.0, *memory, *next;
    double stride = is_vecchia(model) ? 0.0 : (double)model->stride, local = 0.0;
    for (int i = 0; i < model->n_members; ++i) {
        const Vecchia *own = model->members[i].vecchia;
        if (own) {
            stride = fmax(stride, (double)(with_room(neighbourhood_size(model, own)) + with_room(own->n_centres)));
            local = fmax(local, local_size(model, model->members + i));
        }
        if (model->members[i].n_terms > terms) terms = model->members[i].n_terms;
        if (model->members[i].kernel.n_leaves > leaves) leaves = model->members[i].kernel.n_leaves;
    }
    {
        const double d = model->d, m = model->m;
        double *flags = NULL;
        const struct { double **part, size; } parts[] = {
            {&s->panel, with_panel * stride * PANEL_STRIDE}, {&s->local, local}, {&s->k, stride},
            {&s->neighbours, is_vecchia(model) * stride * 2}, {&s->dk, d * BLOCK},
            {&s->leaves, 2 * leaves * BLOCK}, {&s->u, 2 * d}, {&s->slopes, d}, {&s->gradient, d},
            {&s->terms, terms * count}, {&s->overlaps, terms * count}, {&s->means, m * count},
            {&s->variances, (double)count}, {&s->squares, (double)count}, {&s->jacobian, m * d}, {&flags, (double)count}};
        const size_t n_parts = sizeof parts / sizeof *parts;
        for (size_t i = 0; i < n_parts; ++i) total += parts[i].size;
        memory = total < (double)(SIZE_MAX / 16) ? (double *)malloc((size_t)total * sizeof(double)) : NULL;
        if (!memory) return NULL;
        next = memory + (0 - (uintptr_t)memory) % 64 / sizeof(double); /* the start of a cache line */
        for (size_t i = 0; i < n_parts; next += (size_t)parts[i++].size) *parts[i].part = next;
        s->is_valid = (char *)flags;
    }
    if (!with_panel) s->panel = NULL;
    return memory;
}

void fk_free(fk_model *whole)
{
    if (!whole) return;
    for (int i = 0; i < (whole->model.members && whole->learning ? whole->model.n_members : 0); ++i) {
        const Member a = whole->model.members[i];
        const Learning b = whole->learning[i];
        void *const arrays[] = {(void *)a.kernel.leaves, (void *)a.kernel.columns, a.terms, a.knot_edges, a.knots,
                                a.logs, a.rotation, a.output, a.frame, a.variances, a.coefficients, a.points,
                                a.weights, a.basis, a.triangle, a.factor, b.floors, b.prior, b.whitened, b.noise};
        for (size_t j = 0; j < sizeof arrays / sizeof *arrays; ++j) free(arrays[j]);
        if (!a.vecchia) continue;
        free(a.vecchia->metric);
        free(a.vecchia->table);
        free(a.vecchia->root);
        free(a.vecchia->forest.entries);
        free(a.vecchia->forest.axes);
        free(a.vecchia);
    }
    free(whole->model.members);
    free(whole->learning);
    free(whole->origins);
    free(whole->x);
    free(whole->y);
    free(whole->python);
    free(whole->users);
    free(whole);
}
