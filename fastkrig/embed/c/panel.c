/* Solving with L for many right-hand sides, which are the columns of a panel. */

/* A tile of 4 rows and LANES columns stays in the vector registers. */
#if defined(__AVX512F__)
#define LANES 32
#elif defined(__AVX__)
#define LANES 12
#elif defined(__aarch64__)
#define LANES 8
#else
#define LANES 4
#endif
/* A panel has up to this many columns. Its rows are an odd number of cache lines apart. */
#define PANEL_WIDTH 192
#define PANEL_STRIDE (PANEL_WIDTH + 8)
/* Fewer right-hand sides than this are solved one at a time. */
#define FEWEST_FOR_PANEL 4

#ifdef FASTKRIG_BLAS
#ifndef FASTKRIG_DGEMM
#define FASTKRIG_DGEMM dgemm_
#endif
#ifndef FASTKRIG_BLAS_INT
#define FASTKRIG_BLAS_INT int
#endif
typedef FASTKRIG_BLAS_INT BlasInt;
#ifdef __cplusplus
extern "C"
#endif
void FASTKRIG_DGEMM(const char *, const char *, const BlasInt *, const BlasInt *, const BlasInt *,
                    const double *, const double *, const BlasInt *, const double *, const BlasInt *,
                    const double *, double *, const BlasInt *, size_t, size_t);
#endif

/* Subtracts from a tile the product of four rows of L, `stride` apart, with `depth` rows of the panel. */
static void update_tile(const double *rows, size_t stride, const double *solved, int depth, double *tile)
{
#if defined(__GNUC__) && !defined(__INTEL_COMPILER)
    enum { VECTORS = LANES == 12 ? 3 : LANES == 4 ? 2 : 4 };
    typedef double Vector __attribute__((vector_size(LANES / VECTORS * sizeof(double)), aligned(8), may_alias));
#else
    enum { VECTORS = LANES };
    typedef double Vector;
#endif
    Vector a[VECTORS], b[VECTORS], c[VECTORS], d[VECTORS];
    const Vector zero = {0.0};
    UNROLL for (int v = 0; v < VECTORS; ++v) a[v] = b[v] = c[v] = d[v] = zero;
    for (int k = 0; k < depth; ++k) {
        const Vector *known = (const Vector *)(solved + (size_t)k * PANEL_STRIDE);
        UNROLL for (int v = 0; v < VECTORS; ++v) {
            a[v] += known[v] * rows[k];
            b[v] += known[v] * rows[stride + k];
            c[v] += known[v] * rows[2 * stride + k];
            d[v] += known[v] * rows[3 * stride + k];
        }
    }
    UNROLL for (int v = 0; v < VECTORS; ++v) {
        ((Vector *)tile)[v] -= a[v];
        ((Vector *)(tile + PANEL_STRIDE))[v] -= b[v];
        ((Vector *)(tile + 2 * PANEL_STRIDE))[v] -= c[v];
        ((Vector *)(tile + 3 * PANEL_STRIDE))[v] -= d[v];
    }
}

/* Subtracts from some rows of the panel, from `top` on, what the solved rows above them explain. */
static void update_rows(const Member *member, int top, int height, double *panel, int width)
{
    const double *rows = factor_row(member, top);
    double *unsolved = panel + (size_t)top * PANEL_STRIDE;
#ifdef FASTKRIG_BLAS
    const BlasInt m = width, n = height, k = top, lda = PANEL_STRIDE, ldb = (BlasInt)factor_stride(top);
    const double minus_one = -1.0, one = 1.0;
    if (top) FASTKRIG_DGEMM("N", "N", &m, &n, &k, &minus_one, panel, &lda, rows, &ldb, &one, unsolved, &lda, 1, 1);
#else
    const size_t stride = factor_stride(top);
    for (int k = 0; k < top; k += ROWS)
        for (int j = 0; j < width; j += LANES)
            for (int i = 0; i < height; i += 4)
                update_tile(rows + i * stride + k, stride, panel + (size_t)k * PANEL_STRIDE + j, ROWS,
                            unsolved + i * PANEL_STRIDE + j);
#endif
}

/* Replaces `count` columns with inv(L) times them. The panel has room for a multiple of four rows. */
static void solve_panel(const Member *member, int n, double *panel, int count)
{
    const int width = (count + LANES - 1) / LANES * LANES;
    for (int i = 0; i < (n + 3) / 4 * 4; ++i)
        for (int j = i < n ? count : 0; j < width; ++j) panel[(size_t)i * PANEL_STRIDE + j] = 0.0;
    for (int top = 0; top < n; top += ROWS) {
        const int height = n - top < ROWS ? n - top : ROWS;
        const size_t stride = factor_stride(top);
        const double *corner = factor_row(member, top) + top;
        double *block = panel + (size_t)top * PANEL_STRIDE;
        update_rows(member, top, height, panel, width);
        for (int first = 0; first < height; first += 4) {
            for (int j = 0; j < width; j += LANES)
                update_tile(corner + first * stride, stride, block + j, first, block + first * PANEL_STRIDE + j);
            for (int i = first; i < first + 4 && i < height; ++i) {
                const double *row = corner + i * stride, inverse = 1.0 / row[i];
                double *restrict own = block + i * PANEL_STRIDE;
                for (int k = first; k < i; ++k) {
                    const double entry = row[k], *restrict known = block + k * PANEL_STRIDE;
                    for (int j = 0; j < width; ++j) own[j] -= entry * known[j];
                }
                for (int j = 0; j < width; ++j) own[j] *= inverse;
            }
        }
    }
}

static void to_column(const double *v, int n, double *column)
{
    for (int i = 0; i < n; ++i) column[(size_t)i * PANEL_STRIDE] = v[i];
}

/* Writes each column's product with a vector, or with itself if that is null. */
static void column_products(const double *panel, int n, int count, const double *vector, double *restrict out)
{
    for (int j = 0; j < count; ++j) out[j] = 0.0;
    for (int i = 0; i < n; ++i) {
        const double *row = panel + (size_t)i * PANEL_STRIDE;
        if (vector) for (int j = 0; j < count; ++j) out[j] += row[j] * vector[i];
        else for (int j = 0; j < count; ++j) out[j] += row[j] * row[j];
    }
}
