/* The cases of BLAS and LAPACK that the core asks for, and its innermost blocks. As in the core, the
 * arguments come in Fortran's order, and Fortran's columns are the rows of our matrices. */

/* The sums of so many rows fill about half of the vector registers. */
#define TILE_ROWS (PART_WIDTH == 8 ? 8 : PART_WIDTH == 4 ? 2 : 1)
#define BLOCK_ROWS 8
#define TILE_DEPTH 256

CORE_INLINE double *any_entry(Float64Matrix a, int64_t i, int64_t j) { return a.data + i * a.steps[0] + j * a.steps[1]; }

/* Adds factor left right to rows `top` to `bottom` of `out`, in the group of lanes at j. The sum runs
 * from `first` to `stop`. */
CORE_STATIC void add_tiles(Float64Matrix out, double factor, Float64Matrix left, Float64Matrix right, int64_t top,
                           int64_t bottom, int64_t j, int64_t first, int64_t stop)
{
    for (; top < bottom; top += TILE_ROWS) {
        Lanes sums[TILE_ROWS];
        const double *rows[TILE_ROWS];
        CORE_UNROLL for (int r = 0; r < TILE_ROWS; ++r) {
            sums[r] = lanes_splat(0.0);
            rows[r] = any_entry(left, least_integer(top + r, bottom - 1), 0);
        }
        for (int64_t k = first; k < stop; ++k) {
            const Lanes known = lanes_load2(right, k, j);
            CORE_UNROLL for (int r = 0; r < TILE_ROWS; ++r) sums[r] = lanes_add_multiple(sums[r], rows[r][k * left.steps[1]], known);
        }
        CORE_UNROLL for (int r = 0; r < TILE_ROWS; ++r)
            if (top + r < bottom) lanes_store2(out, top + r, j, lanes_add_multiple(lanes_load2(out, top + r, j), factor, sums[r]));
    }
}

CORE_INLINE void core_subtract_block(Float64Matrix out, Float64Matrix left, Float64Matrix right, int64_t i, int64_t j, int64_t count)
{
    add_tiles(out, -1.0, left, right, i, least_integer(i + BLOCK_ROWS, out.shape[0]), j, 0, count);
}

CORE_STATIC void core_solve_block(Float64Matrix out, Float64Matrix left, Float64Matrix right, int64_t i, int64_t j, int64_t count)
{
    core_subtract_block(out, left, right, i, j, count);
    for (int64_t row = i; row < least_integer(i + BLOCK_ROWS, out.shape[0]); ++row) {
        Lanes sum = lanes_load2(out, row, j);
        for (int64_t k = i; k < row; ++k) sum = lanes_add_multiple(sum, -*any_entry(left, row, k), lanes_load2(out, k, j));
        lanes_store2(out, row, j, lanes_multiply(sum, lanes_splat(1.0 / *any_entry(left, row, row))));
    }
}

CORE_STATIC double blas_dot(const double *a, const double *b, int64_t n)
{
    Lanes sums = lanes_splat(0.0);
    double rest = 0.0;
    int64_t j = 0;
    for (; j + 16 <= n; j += 16) sums = lanes_fused(lanes_read(a + j), lanes_read(b + j), sums);
    for (; j < n; ++j) rest += a[j] * b[j];
    return n < 16 ? rest : lanes_total(sums) + rest;
}

CORE_STATIC void blas_add(double *to, double factor, const double *from, int64_t n)
{
    int64_t j = 0;
    for (; j + 16 <= n; j += 16) lanes_write(to + j, lanes_add_multiple(lanes_read(to + j), factor, lanes_read(from + j)));
    for (; j < n; ++j) to[j] += factor * from[j];
}

/* Beta is zero or one. If a is transposed, b is not. */
CORE_STATIC int64_t core_dgemm(int64_t flag_a, int64_t flag_b, int64_t m, int64_t n, int64_t depth, double alpha,
                               Float64Matrix a, Float64Matrix b, double beta, Float64Matrix c)
{
    const int64_t whole = flag_a == 'T' ? 0 : m - m % 16;
    if (flag_b == 'T') b = Float64Matrix_transposed(b);
    for (int64_t i = 0; i < n; ++i) {
        double *row = any_entry(c, i, 0);
        if (beta == 0.0) memset(row, 0, 8 * (size_t)m);
        if (flag_a == 'T')
            for (int64_t j = 0; j < m; ++j) row[j] += alpha * blas_dot(any_entry(a, j, 0), any_entry(b, i, 0), depth);
        else if (whole < m)
            for (int64_t k = 0; k < depth; ++k) blas_add(row + whole, alpha * *any_entry(b, i, k), any_entry(a, k, whole), m - whole);
    }
    for (int64_t k = 0; k < depth; k += TILE_DEPTH)
        for (int64_t j = 0; j < whole; j += 16) add_tiles(c, alpha, b, a, 0, n, j, k, least_integer(k + TILE_DEPTH, depth));
    return 0;
}

CORE_STATIC int64_t core_dgemv(int64_t flag, int64_t m, int64_t n, double alpha, Float64Matrix a, Float64Vector x, double beta, Float64Vector y)
{
    if (beta == 0.0) memset(y.data, 0, 8 * (size_t)(flag == 'T' ? n : m));
    for (int64_t i = 0; i < n; ++i)
        if (flag == 'T') y.data[i] += alpha * blas_dot(any_entry(a, i, 0), x.data, m);
        else blas_add(y.data, alpha * x.data[i], any_entry(a, i, 0), m);
    return 0;
}

/* The triangle is Fortran's lower one, with a diagonal of its own. */
CORE_STATIC int64_t core_dtrsv(int64_t lower, int64_t flag, int64_t not_unit, int64_t n, Float64Matrix a, Float64Vector x)
{
    (void)lower; (void)not_unit;
    for (int64_t step = 0; step < n; ++step) {
        const int64_t i = flag == 'T' ? n - 1 - step : step;
        const double *row = any_entry(a, i, i);
        if (flag == 'T') x.data[i] -= blas_dot(row + 1, x.data + i + 1, n - 1 - i);
        x.data[i] /= row[0];
        if (flag != 'T') blas_add(x.data + i + 1, -x.data[i], row + 1, n - 1 - i);
    }
    return 0;
}

/* The triangle stands on the left, and alpha is one. */
CORE_STATIC int64_t core_dtrsm(int64_t left, int64_t lower, int64_t flag, int64_t not_unit, int64_t m, int64_t n, double alpha,
                               Float64Matrix a, Float64Matrix b)
{
    (void)left; (void)alpha;
    for (int64_t i = 0; i < n; ++i) core_dtrsv(lower, flag, not_unit, m, a, Float64Matrix_row(b, i));
    return 0;
}

CORE_STATIC int64_t core_dpotrf(int64_t lower, int64_t n, Float64Matrix a)
{
    (void)lower;
    for (int64_t i = 0; i < n; ++i) {
        double *row = any_entry(a, i, i), pivot;
        for (int64_t k = 0; k < i; ++k) blas_add(row, -*any_entry(a, k, i), any_entry(a, k, i), n - i);
        if (!(row[0] > 0.0)) return i + 1;
        pivot = sqrt(row[0]);
        for (int64_t j = 0; j < n - i; ++j) row[j] /= pivot;
    }
    return 0;
}
