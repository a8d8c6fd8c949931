/* Writes the point as the kernel sees it and the slopes of that map. Returns 0 unless it is finite. */
static int take_point(const double *x, double *u, double *slopes)
{
    for (int c = 0; c < D; ++c) {
        if (!isfinite(x[c])) return 0;
        u[c] = x[c];
        slopes[c] = 1.0;
#if HAS_TRANSFORM
        int low = knot_edges[c], high = knot_edges[c + 1] - 1;
        while (high - low > 1 && knots[0][low] <= x[c] && x[c] < knots[0][high]) {
            const int middle = (low + high) / 2;
            if (x[c] < knots[0][middle]) high = middle; else low = middle;
        }
        slopes[c] = (knots[1][high] - knots[1][low]) / (knots[0][high] - knots[0][low]);
        u[c] = knots[1][low] + slopes[c] * (clamp(x[c], -1e200, 1e200) - knots[0][low]);
#endif
    }
    return 1;
}

static double scaled_input(const double *u, int c) { return c < 0 ? 1.0 : (u[c] - frame[0][c]) * frame[1][c]; }
static double monomial(const double *u, int t) { return scaled_input(u, terms[t][0]) * scaled_input(u, terms[t][1]); }

static Pairs pairs_at(const double *u, int start)
{
    const Pairs pairs = {u, (const double *)points + start, PADDED};
    return pairs;
}

static void fill_nan(double *out, int count)
{
    for (int i = 0; i < count; ++i) out[i] = NAN;
}

static void means_at(const double *x, double *out)
{
    double u[D], slopes[D], k[PADDED];
    if (!take_point(x, u, slopes)) { fill_nan(out, M); return; }
    for (int start = 0; start < PADDED; start += BLOCK) correlations(kernel, pairs_at(u, start), k + start);
    for (int o = 0; o < M; ++o) out[o] = dot(k, weights[o], PADDED);
    for (int t = 0; t < TERMS; ++t) {
        const double term = monomial(u, t);
        for (int o = 0; o < M; ++o) out[o] += coefficients[o][t] * term;
    }
}

static void gradients_at(const double *x, double *out)
{
    double u[D], slopes[D], dk[D][BLOCK], k[BLOCK], work[2 * LEAVES * BLOCK];
    if (!take_point(x, u, slopes)) { fill_nan(out, M * D); return; }
    memset(out, 0, sizeof(double) * M * D);
    for (int start = 0; start < PADDED; start += BLOCK) {
        memset(dk, 0, sizeof dk);
        correlations_and_slopes(kernel, pairs_at(u, start), k, dk[0], work);
        for (int o = 0; o < M; ++o)
            for (int c = 0; c < D; ++c) out[o * D + c] += dot(dk[c], weights[o] + start, BLOCK);
    }
    for (int o = 0; o < M; ++o) {
        for (int t = 0; t < TERMS; ++t)
            for (int side = 0; side < 2; ++side) {
                const int c = terms[t][side];
                if (c >= 0) out[o * D + c] += coefficients[o][t] * frame[1][c] * scaled_input(u, terms[t][1 - side]);
            }
        for (int c = 0; c < D; ++c) out[o * D + c] *= slopes[c];
    }
}

#if HAS_VARIANCE
/* The triangular factors are stored row after row. */
static void variances_at(const double *x, double *out)
{
    double u[D], slopes[D], k[PADDED], excess[FREE_TERMS + 1], left;
    const double *row = factor;
    if (!take_point(x, u, slopes)) { fill_nan(out, M); return; }
    for (int start = 0; start < PADDED; start += BLOCK) correlations(kernel, pairs_at(u, start), k + start);
    for (int i = 0; i < N; row += ++i) k[i] = (k[i] - dot(row, k, i)) / row[i];
    left = diagonal(kernel, u) - dot(k, k, N);
    for (int t = 0; t < FREE_TERMS; ++t) excess[t] = monomial(u, t);
    for (int t = 0, at = 0; t < FREE_TERMS; ++t) {
        for (int s = 0; s < t; ++s) excess[t] -= trend_factor[at++] * excess[s];
        excess[t] /= trend_factor[at++];
    }
    for (int t = 0; t < FREE_TERMS; ++t) {
        const double gap = excess[t] - dot(basis[t], k, N);
        left += gap * gap;
    }
    for (int o = 0; o < M; ++o) out[o] = variances[o] * (left > 0.0 ? left : 0.0);
}
#endif
