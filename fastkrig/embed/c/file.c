/* The model file: eight-byte little-endian words, and a checksum. One description of the layout both
 * reads and writes it. A reader allocates nothing before it has seen that the file is that long. */

#define MAGIC UINT64_C(0x6769726b74736166) /* "fastkrig" */
#define VERSION 1
#define NAME_WORDS 8

enum { EXACT_MEMBER, VECCHIA_MEMBER };

/* After a failure, which `status` keeps, every transfer does nothing. */
typedef struct {
    FILE *file;
    const char *bytes; /* read in place of a file */
    int is_reading, status;
    double words_left;
    uint64_t sums[2];  /* Fletcher's, modulo 2^64 */
} Stream;

static int require(Stream *s, int condition, int status)
{
    if (!s->status && !condition) s->status = status;
    return !s->status;
}

static int has_words(Stream *s, double count) { return require(s, !s->is_reading || count <= s->words_left, FK_BAD_FILE); }

static void transfer_words(Stream *s, void *words, size_t count)
{
    if (!has_words(s, (double)count) || !count) return;
    s->words_left -= (double)count;
    if (s->bytes) {
        memcpy(words, s->bytes, 8 * count);
        s->bytes += 8 * count;
    } else if (!require(s, (s->is_reading ? fread(words, 8, count, s->file) : fwrite(words, 8, count, s->file)) == count, FK_IO_ERROR)) {
        return;
    }
    for (size_t i = 0; i < count; ++i) {
        uint64_t word;
        memcpy(&word, (const char *)words + 8 * i, 8);
        s->sums[1] += s->sums[0] += word;
    }
}

/* A word that can have one value only. */
static void transfer_constant(Stream *s, uint64_t value, int status)
{
    uint64_t word = value;
    transfer_words(s, &word, 1);
    require(s, word == value, status);
}

static void transfer_integer(Stream *s, int *value, int least, int most)
{
    int64_t word = *value;
    transfer_words(s, &word, 1);
    if (s->is_reading && require(s, least <= word && word <= most, FK_BAD_FILE)) *value = (int)word;
}

static void transfer_numbers(Stream *s, double *numbers, size_t count)
{
    int are_finite = 1;
    transfer_words(s, numbers, count);
    for (size_t i = 0; i < (s->is_reading && !s->status ? count : 0); ++i) are_finite &= (to_bits(numbers[i]) >> 52 & 0x7FF) != 0x7FF;
    require(s, are_finite, FK_BAD_FILE);
}

/* Gives a reader room for `count` entries, if the file has `words` more. Returns whether to go on. */
static int make_room(Stream *s, void *address, double words, double count, size_t size)
{
    if (has_words(s, words) && s->is_reading) {
        void *array = zeros(count, size);
        memcpy(address, &array, sizeof array);
        require(s, array != NULL, FK_NO_MEMORY);
    }
    return !s->status;
}

/* A matrix whose rows are `stride` apart in memory, and follow each other in the file. */
static void transfer_rows(Stream *s, double **rows, int count, int length, size_t stride)
{
    if (make_room(s, rows, (double)count * length, (double)count * (double)stride, sizeof(double)))
        for (size_t i = 0; i < (size_t)count; ++i) transfer_numbers(s, *rows + i * stride, (size_t)length);
}

static void transfer_matrix(Stream *s, double **rows, int count, int length) { transfer_rows(s, rows, count, length, (size_t)length); }

static void transfer_integers(Stream *s, int **values, int count, size_t room, int least, int most)
{
    if (make_room(s, values, count, (double)room, sizeof(int)))
        for (int i = 0; i < count; ++i) transfer_integer(s, *values + i, least, most);
}

static void transfer_family(Stream *s, const Family **family)
{
    char name[8 * NAME_WORDS + 1] = {0};
    if (*family) strncpy(name, (*family)->name, 8 * NAME_WORDS);
    transfer_words(s, name, NAME_WORDS);
    for (size_t i = 0; s->is_reading && i < sizeof families / sizeof *families; ++i)
        if (!strcmp(name, families[i]->name)) *family = families[i];
    require(s, *family != NULL, FK_NEWER_FILE);
}

static void transfer_kernel(Stream *s, Kernel *kernel, int d)
{
    const Leaf *last = s->is_reading ? NULL : kernel->leaves + kernel->n_leaves - 1;
    int n_columns = last ? last->first + last->count : 0, used = 0;
    transfer_integer(s, &kernel->n_leaves, 1, MOST);
    transfer_integer(s, &n_columns, 0, MOST);
    make_room(s, &kernel->leaves, (NAME_WORDS + 4.0) * kernel->n_leaves, kernel->n_leaves, sizeof(Leaf));
    for (int i = 0; i < kernel->n_leaves && !s->status; ++i) {
        Leaf *leaf = (Leaf *)kernel->leaves + i;
        transfer_family(s, &leaf->family);
        transfer_integer(s, &leaf->count, 0, n_columns - used);
        transfer_integer(s, &leaf->ends_term, i == kernel->n_leaves - 1, 1);
        transfer_numbers(s, &leaf->weight, 1);
        transfer_numbers(s, &leaf->offset, 1);
        if (!s->status) {
            const int wanted = leaf->family->n_columns;
            require(s, wanted > 0 ? leaf->count == wanted : leaf->count >= -wanted, FK_BAD_FILE);
        }
        if (s->is_reading) leaf->first = used;
        used += leaf->count;
    }
    require(s, used == n_columns, FK_BAD_FILE);
    make_room(s, &kernel->columns, 3.0 * n_columns, n_columns, sizeof(Column));
    for (int i = 0; i < n_columns && !s->status; ++i) {
        Column *column = (Column *)kernel->columns + i;
        transfer_integer(s, &column->input, 0, d - 1);
        transfer_numbers(s, &column->scale, 1);
        transfer_numbers(s, &column->shape, 1);
        if (s->is_reading && !s->status && require(s, column->scale >= 0.0 && column->shape > 0.0, FK_BAD_FILE))
            column->reach = REACH(column->scale);
    }
}

static void transfer_transforms(Stream *s, Member *member, int d)
{
    transfer_integer(s, &member->n_knots, 0, MOST);
    transfer_integer(s, &member->has_logs, 0, 1);
    transfer_integer(s, &member->has_rotation, 0, 1);
    transfer_integer(s, &member->has_output, 0, 1);
    transfer_integers(s, &member->knot_edges, member->n_knots ? d + 1 : 0, member->n_knots ? (size_t)d + 1 : 0, 0, member->n_knots);
    for (int c = 0; c < d && member->n_knots && !s->status; ++c)
        require(s, member->knot_edges[c + 1] >= member->knot_edges[c] + 2, FK_BAD_FILE);
    transfer_matrix(s, &member->knots, 2, member->n_knots);
    transfer_matrix(s, &member->logs, member->has_logs * d, 5);
    transfer_matrix(s, &member->rotation, member->has_rotation * d, d);
    transfer_matrix(s, &member->output, member->has_output, 4);
}

static void transfer_noise(Stream *s, Learning *learning)
{
    transfer_numbers(s, &learning->variance, 1);
    transfer_numbers(s, &learning->nugget, 1);
    transfer_numbers(s, &learning->new_noise, 1);
}

/* What the variances and the learning of an exact member need. */
static void transfer_factor(Stream *s, const Model *model, Member *member, Learning *learning)
{
    const int n = model->n, p = member->n_free;
    transfer_noise(s, learning);
    transfer_numbers(s, &learning->jitter, 1);
    transfer_matrix(s, &learning->floors, 1, model->m);
    transfer_matrix(s, &learning->prior, model->m, member->n_terms);
    transfer_rows(s, &learning->noise, 1, n, model->stride);
    transfer_rows(s, &learning->whitened, p + model->m, n, model->stride);
    transfer_rows(s, &member->basis, p + model->m, n, model->stride);
    transfer_matrix(s, &member->triangle, p, p);
    make_room(s, &member->factor, n * (n + 1.0) / 2, (double)factor_offset((int)model->stride), sizeof(double));
    for (int i = 0; i < n && !s->status; ++i) {
        transfer_numbers(s, factor_row(member, i), (size_t)i + 1);
        if (!s->status) require(s, factor_row(member, i)[i] > 0.0, FK_BAD_FILE);
    }
}

/* The forest is not in the file, so that none of its indices has to be trusted. */
static void transfer_vecchia(Stream *s, const Model *model, Member *member, Learning *learning)
{
    const int d = model->d, p = member->n_free;
    const double width = (double)table_width(model, member), room = (double)model->stride;
    Vecchia *own;
    if (!make_room(s, &member->vecchia, 0, 0, sizeof(Vecchia))) return;
    own = member->vecchia;
    transfer_integer(s, &own->n_neighbours, 1, MOST);
    transfer_integer(s, &own->n_centres, 0, MOST);
    transfer_rows(s, &member->points, d, own->n_centres, with_room(own->n_centres));
    transfer_rows(s, &member->weights, model->m, own->n_centres, with_room(own->n_centres));
    transfer_matrix(s, &own->root, own->n_centres, own->n_centres);
    transfer_noise(s, learning);
    transfer_matrix(s, &member->triangle, p, p);
    transfer_matrix(s, &own->metric, 2, d);
    if (make_room(s, &own->table, model->n * width, room * width, sizeof(double)))
        transfer_numbers(s, own->table, model->n * (size_t)width);
    make_room(s, &own->forest.entries, 0, room * (d + 1), sizeof(double));
    if (make_room(s, &own->forest.axes, 0, room, sizeof(int)) && s->is_reading) {
        own->forest.d = d;
        index_runs(model, member, 0, model->n);
    }
}

static void transfer_member(Stream *s, const fk_model *whole, int i)
{
    const Model *model = &whole->model;
    Member *member = model->members + i;
    int kind = member->vecchia ? VECCHIA_MEMBER : EXACT_MEMBER;
    transfer_integer(s, &kind, 0, MOST);
    require(s, kind <= VECCHIA_MEMBER, FK_NEWER_FILE);
    require(s, i == 0 || (kind == VECCHIA_MEMBER) == is_vecchia(model), FK_BAD_FILE);
    transfer_numbers(s, &member->weight, 1);
    if (!s->status) require(s, member->weight > 0.0, FK_BAD_FILE);
    transfer_kernel(s, &member->kernel, model->d);
    transfer_transforms(s, member, model->d);
    transfer_integer(s, &member->n_terms, 0, MOST);
    transfer_integer(s, &member->n_free, 0, member->n_terms < model->n ? member->n_terms : model->n);
    transfer_integers(s, &member->terms, 2 * member->n_terms, 2 * (size_t)member->n_terms, -1, model->d - 1);
    transfer_matrix(s, &member->frame, 2, model->d);
    transfer_matrix(s, &member->variances, 1, model->m);
    transfer_matrix(s, &member->coefficients, model->m, member->n_terms);
    if (kind == VECCHIA_MEMBER) {
        transfer_vecchia(s, model, member, whole->learning + i);
        return;
    }
    transfer_rows(s, &member->points, model->d, model->n, model->stride);
    transfer_rows(s, &member->weights, model->m, model->n, model->stride);
    if (whole->has_factor) transfer_factor(s, model, member, whole->learning + i);
}

/* A writer changes nothing in the model. */
static int transfer_model(Stream *s, fk_model *whole)
{
    Model *model = &whole->model;
    uint64_t size = whole->python_size, words, sums[2];
    transfer_constant(s, MAGIC, FK_BAD_FILE);
    transfer_constant(s, VERSION, FK_NEWER_FILE);
    transfer_integer(s, &model->d, 1, MOST);
    transfer_integer(s, &model->m, 1, MOST);
    transfer_integer(s, &model->n, 1, MOST);
    transfer_integer(s, &model->n_members, 1, MOST);
    transfer_integer(s, &whole->has_factor, 0, 1);
    transfer_words(s, &size, 1);
    words = size / 8 + (size % 8 != 0);
    if (make_room(s, &whole->python, (double)words, (double)words, 8)) transfer_words(s, whole->python, (size_t)words);
    if (s->is_reading) {
        whole->python_size = (size_t)size;
        model->stride = with_room(model->n);
    }
    transfer_integers(s, &whole->origins, model->n, model->stride, -1, MOST);
    if (make_room(s, &whole->x, (double)model->n * model->d, (double)model->stride * model->d, sizeof(double)))
        transfer_numbers(s, whole->x, (size_t)model->n * model->d);
    if (make_room(s, &whole->y, (double)model->n * model->m, (double)model->stride * model->m, sizeof(double)))
        transfer_numbers(s, whole->y, (size_t)model->n * model->m);
    make_room(s, &model->members, 20.0 * model->n_members, model->n_members, sizeof(Member));
    make_room(s, &whole->learning, 0, model->n_members, sizeof(Learning));
    for (int i = 0; i < model->n_members && !s->status; ++i) transfer_member(s, whole, i);
    memcpy(sums, s->sums, sizeof sums);
    transfer_constant(s, sums[0], FK_BAD_FILE);
    transfer_constant(s, sums[1], FK_BAD_FILE);
    require(s, !s->is_reading || s->words_left == 0, FK_BAD_FILE);
    return s->status;
}

static int read_model(FILE *file, const void *bytes, double size, fk_model **out)
{
    Stream s = {file, (const char *)bytes, 1, FK_OK, size / 8, {0, 0}};
    fk_model *whole = (fk_model *)zeros(0, sizeof(fk_model));
    if (require(&s, whole != NULL, FK_NO_MEMORY) && make_room(&s, &whole->users, 0, 32, sizeof(int)) && !transfer_model(&s, whole))
        *out = whole;
    else
        fk_free(whole);
    return s.status;
}

int fk_load_bytes(const void *bytes, size_t size, fk_model **model)
{
    if (model) *model = NULL;
    return bytes && model ? read_model(NULL, bytes, (double)size, model) : FK_WRONG_SIZE;
}

int fk_load(const char *path, fk_model **model)
{
    FILE *file;
    long size;
    int status = FK_IO_ERROR;
    if (model) *model = NULL;
    if (!path || !model) return FK_WRONG_SIZE;
    if (!(file = fopen(path, "rb"))) return FK_IO_ERROR;
    if (!fseek(file, 0, SEEK_END) && (size = ftell(file)) >= 0 && !fseek(file, 0, SEEK_SET))
        status = read_model(file, NULL, (double)size, model);
    fclose(file);
    return status;
}

int fk_save(const fk_model *whole, const char *path)
{
    Stream s = {NULL, NULL, 0, FK_OK, 0, {0, 0}};
    char *draft;
    if (!whole || !path) return FK_WRONG_SIZE;
    if (!start_using(whole, 0)) return FK_BUSY;
    draft = (char *)zeros((double)strlen(path) + 5, 1);
    if (require(&s, draft != NULL, FK_NO_MEMORY) && require(&s, (s.file = fopen(strcat(strcpy(draft, path), ".tmp"), "wb")) != NULL, FK_IO_ERROR)) {
        transfer_model(&s, (fk_model *)whole);
        require(&s, !fclose(s.file), FK_IO_ERROR);
#ifdef _WIN32
        if (!s.status) remove(path); /* there, rename replaces nothing */
#endif
        if (s.status || !require(&s, !rename(draft, path), FK_IO_ERROR)) remove(draft);
    }
    free(draft);
    stop_using(whole, 0);
    return s.status;
}
