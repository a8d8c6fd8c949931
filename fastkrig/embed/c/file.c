/* The model file: eight-byte little-endian words, and a checksum. One description of the layout both
 * reads and writes it. A reader allocates nothing before it has seen that the file is that long.
 *
 * Since version 2, arrays lie in the file as they do in memory, so a reader can leave them there. */

#define MAGIC UINT64_C(0x6769726b74736166) /* "fastkrig" */
#define VERSION $VERSION
#define NAME_WORDS 8

/* After a failure, which `status` keeps, every transfer does nothing. */
typedef struct {
    FILE *file;
    const char *bytes; /* read in place of a file */
    int is_reading, is_in_place, version, status;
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
        if (words != s->bytes) memcpy(words, s->bytes, 8 * count);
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

static void transfer_length(Stream *s, int64_t *length)
{
    transfer_words(s, length, 1);
    require(s, *length >= 0, FK_BAD_FILE);
}

static void transfer_numbers(Stream *s, double *numbers, size_t count)
{
    transfer_words(s, numbers, count);
    if (s->is_reading && !s->status) require(s, are_finite(numbers, count), FK_BAD_FILE);
}

static void transfer_padding(Stream *s, size_t count)
{
    for (size_t i = 0; i < count && s->version >= 2; ++i) transfer_constant(s, 0, FK_BAD_FILE);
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

/* Does the same for an array of `count` words, which may stay in place. */
static int place_array(Stream *s, void *address, double words, double count)
{
    if (!s->is_in_place) return make_room(s, address, words, count, 8);
    if (has_words(s, count)) memcpy(address, &s->bytes, sizeof s->bytes);
    return !s->status;
}

/* In the next three, the file has the first `stored` of `count` entries or rows. The rest are zeros. */

static void transfer_array(Stream *s, double **array, double stored, double count)
{
    if (place_array(s, array, stored, count)) transfer_numbers(s, *array, (size_t)stored);
}

static void transfer_integers(Stream *s, int64_t **array, double stored, double count, int least, int most)
{
    if (place_array(s, array, stored, count)) transfer_words(s, *array, (size_t)stored);
    for (size_t i = 0; s->is_reading && !s->status && i < (size_t)stored; ++i)
        require(s, least <= (*array)[i] && (*array)[i] <= most, FK_BAD_FILE);
}

static void transfer_rows(Stream *s, double **rows, double stored, double count, int length, size_t stride)
{
    if (!place_array(s, rows, stored * length, count * (double)stride)) return;
    for (size_t i = 0; i < (size_t)stored && length && !s->status; ++i) {
        transfer_numbers(s, *rows + i * stride, (size_t)length);
        transfer_padding(s, with_room(length) - (size_t)length);
    }
}

static void transfer_bytes(Stream *s, char **bytes, double count)
{
    const double words = ceil(count / 8);
    if (place_array(s, bytes, words, words)) transfer_words(s, *bytes, (size_t)words);
}

static void transfer_factor(Stream *s, Member *member)
{
    const int n = member->n;
    place_array(s, &member->upper, n * (n + 1.0) / 2, (double)factor_size(n));
    for (int i = 0; i < n && !s->status; ++i) {
        transfer_numbers(s, factor_row(member, i), (size_t)i + 1);
        transfer_padding(s, factor_stride(i) - (size_t)i - 1);
        if (!s->status) require(s, factor_row(member, i)[i] > 0.0, FK_BAD_FILE);
    }
    transfer_padding(s, factor_size(n) - factor_offset(n));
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

$TRANSFER
/* Whether a member fits its place in the rule, and can learn as far as the model claims. */
static int fits_rule(const Model *model, const Member *member)
{
    const int learns = (member->kind == EXACT || member->kind == VECCHIA) && member->source < 0 && !member->n_finer;
    if (member->source >= member - model->members) return 0;
    if (member->source >= 0) {
        const int n_finer = model->members[member->source].n_finer;
        if (member->kind != EXACT || (n_finer && n_finer != member->n_finer + member->n)) return 0;
    }
    if (member->n_finer && member->kind != EXACT) return 0;
    if (member->kind == TABLE && (model->n_members > 1 || member->m != model->m)) return 0;
    if (model->learning >= APPENDS && !learns) return 0;
    if (model->learning == APPENDS_AND_REMOVES && member->n != model->n) return 0;
    return member->weight > 0.0 && member->d == model->d + (member->source >= 0) && member->first_score + member->m <= model->n_scores;
}

static void transfer_member(Stream *s, const Model *model, Member *member)
{
    if (s->is_reading) { /* as it is in version 1 */
        member->d = model->d;
        member->m = model->m;
        member->n = model->n;
        member->source = -1;
    }
    transfer_integer(s, &member->kind, 0, MOST);
    transfer_place(s, member);
    if (s->is_reading) {
        member->room = member->n;
        member->stride = with_room(member->n);
    }
    transfer_kind(s, model, member);
    transfer_finer(s, member);
    if (s->is_reading && !s->status) require(s, is_sound(member) && fits_rule(model, member), FK_BAD_FILE);
}

/* Works out the arrays that version 1 lacks. */
static void upgrade(Model *model)
{
    for (int c = 0; c < model->d; ++c) model->bounds[2 * c] = model->bounds[2 * c + 1] = model->x[c];
    for (size_t run = 0; run < (size_t)model->n; ++run) widen_bounds(model, model->x + run * model->d);
    EACH_MEMBER(member, model)
        if (member->kind == VECCHIA) plant_tree(member);
}

/* A writer changes nothing in the model. */
static int transfer_whole(Stream *s, Model *model)
{
    uint64_t sums[2];
    double n_scores = 0.0;
    transfer_constant(s, MAGIC, FK_BAD_FILE);
    transfer_integer(s, &s->version, 1, MOST);
    require(s, s->version <= VERSION, FK_NEWER_FILE);
    if (s->is_reading) model->is_in_place = s->is_in_place = s->is_in_place && s->version >= 2;
    transfer_model(s, model);
    if (s->version == 1) {
        model->n_scores = model->m;
        model->learning = APPENDS_AND_REMOVES;
        require(s, model->n > 0, FK_BAD_FILE);
    }
    make_room(s, &model->members, 8.0 * model->n_members, model->n_members, sizeof(Member));
    for (int i = 0; i < model->n_members && !s->status; ++i) {
        transfer_member(s, model, model->members + i);
        n_scores += model->members[i].m;
    }
    require(s, model->n_scores <= n_scores && (model->n_components || model->m <= model->n_scores), FK_BAD_FILE);
    if (!s->status && model->n_letters) require(s, model->labels[model->n_letters - 1] == 0, FK_BAD_FILE);
    memcpy(sums, s->sums, sizeof sums);
    transfer_constant(s, sums[0], FK_BAD_FILE);
    transfer_constant(s, sums[1], FK_BAD_FILE);
    require(s, !s->is_reading || s->words_left == 0, FK_BAD_FILE);
    return s->status;
}

static int read_model(FILE *file, const void *bytes, double size, int is_in_place, fk_model **out)
{
    Stream s = {file, (const char *)bytes, 1, is_in_place, VERSION, FK_OK, size / 8, {0, 0}};
    Model *model = (Model *)zeros(0, sizeof(Model));
    if (!require(&s, model != NULL, FK_NO_MEMORY) || !make_room(&s, &model->users, 0, 32, sizeof(int)) || transfer_whole(&s, model)) {
        fk_free(model);
        return s.status;
    }
    if (s.version == 1) upgrade(model);
    if (is_table(model) && !model->is_in_place) align_table(model->members);
    model->room = model->n;
    model->is_read_only = is_in_place;
    *out = model;
    return FK_OK;
}

int fk_load_bytes(const void *bytes, size_t size, fk_model **model)
{
    if (model) *model = NULL;
    return bytes && model ? read_model(NULL, bytes, (double)size, 0, model) : FK_WRONG_SIZE;
}

int fk_map_bytes(const void *bytes, size_t size, fk_model **model)
{
    if (model) *model = NULL;
    return bytes && model && (uintptr_t)bytes % 8 == 0 ? read_model(NULL, bytes, (double)size, 1, model) : FK_WRONG_SIZE;
}

int fk_map(const char *path, fk_model **model)
{
    size_t size = 0;
    void *bytes;
    int status;
    if (model) *model = NULL;
    if (!path || !model) return FK_WRONG_SIZE;
    if (!(bytes = map_file(path, &size))) return FK_IO_ERROR;
    if ((status = fk_map_bytes(bytes, size, model)) != FK_OK) {
        unmap_file(bytes, size);
        return status;
    }
    (*model)->mapping = bytes;
    (*model)->mapping_size = size;
    return FK_OK;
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
        status = read_model(file, NULL, (double)size, 0, model);
    fclose(file);
    return status;
}

int fk_save(const fk_model *model, const char *path)
{
    Stream s = {NULL, NULL, 0, 0, VERSION, FK_OK, 0, {0, 0}};
    char *draft;
    if (!model || !path) return FK_WRONG_SIZE;
    if (!start_using(model, 0)) return FK_BUSY;
    s.file = open_draft(path, &draft);
    if (require(&s, s.file != NULL, draft ? FK_IO_ERROR : FK_NO_MEMORY)) {
        transfer_whole(&s, (Model *)model);
        require(&s, close_draft(s.file, draft, s.status ? NULL : path), FK_IO_ERROR);
    }
    free(draft);
    stop_using(model, 0);
    return s.status;
}
