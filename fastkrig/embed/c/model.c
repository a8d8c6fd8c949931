/* A model is a list of members and a rule that combines them. The fields that come from the file are
 * written here from the table in fastkrig/core/embedding/fields.py, which describes that rule.
 *
 * The rows of a padded array are with_room(length) long, or `stride` if they have an entry for each
 * observation. Other arrays with such entries have `room` for that many. */

enum { $TAGS };
enum { FIXED, APPENDS, APPENDS_AND_REMOVES };

typedef struct {
    int kind, room;
    size_t stride;
$MEMBER_FIELDS
} Member;

typedef struct fk_model Model;

struct fk_model {
    Member *members;
    int room;
    int *users;          /* how many threads read the model, or -1 while one changes it */
    int is_read_only;    /* whether it came from fk_map or fk_map_bytes */
    int is_in_place;     /* whether the arrays lie in bytes that it does not own */
    void *mapping;       /* those bytes, if fk_map mapped them */
    size_t mapping_size;
$MODEL_FIELDS
};

/* Scratch space for a batch of queries. Only with a panel is `count` ever above one. */
typedef struct {
    double *means, *variances, *jacobians;  /* a member's m, m and m d results for each query */
    double *scores, *spreads, *score_slopes; /* the same of all the scores */
    double *inputs;                         /* the queries, each followed by a source's score */
    double *u, *slopes, *gradient;          /* 2 d, d and d numbers */
    double *k, *dk, *leaves;                /* a row, a block an input, and two blocks a leaf */
    double *terms, *overlaps;               /* n_terms for each query */
    double *shares, *squares;               /* one for each query */
    double *sum_weights;                    /* n_finer + n */
    double *local;                          /* as much as a kind of member asks for */
    double *panel;
    char *is_valid;                         /* a member clears it for a point that it refuses */
} Scratch;

INLINE void fill(double *out, size_t start, size_t count, double value)
{
    for (size_t i = 0; i < (out ? count : 0); ++i) out[start + i] = value;
}

/* The rows of L lie in blocks of ROWS, each as wide as its last row. So L grows without moving, and
 * a block is a matrix for BLAS. */
INLINE size_t factor_stride(int i) { return ((size_t)i / ROWS + 1) * ROWS; }

INLINE size_t with_room(int n) { return ((size_t)n + BLOCK - 1) / BLOCK * BLOCK; }

INLINE size_t factor_offset(int i)
{
    const size_t block = (size_t)i / ROWS;
    return block * (block + 1) / 2 * ROWS * ROWS + (size_t)i % ROWS * factor_stride(i);
}

INLINE double *factor_row(const Member *member, int i) { return member->upper + factor_offset(i); }

/* Replaces entries `start` to `stop` of v with those of inv(L) v. The earlier ones are done. */
INLINE void solve_vector(const Member *member, int start, int stop, double *v)
{
    for (int i = start; i < stop; ++i) {
        const double *row = factor_row(member, i);
        v[i] = (v[i] - dot(row, v, i)) / row[i];
    }
}

INLINE void subtract(double *restrict from, double factor, const double *restrict row, int count)
{
    for (int j = 0; j < count; ++j) from[j] -= factor * row[j];
}

/* Replaces `count` rows v, which are `stride` apart, with inv(L') v. */
INLINE void substitute_back(const Member *member, int count, double *rows)
{
    for (int i = member->n - 1; i >= 0; --i)
        for (int o = 0; o < count; ++o) {
            const double *row = factor_row(member, i);
            double *v = rows + o * member->stride;
            v[i] /= row[i];
            subtract(v, v[i], row, i);
        }
}
