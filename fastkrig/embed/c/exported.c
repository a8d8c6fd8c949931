/* The model that is compiled in, with its scratch space on the stack. */

static void predict_point(const double *x, double *mean, double *variance, double *jacobian)
{
    double u[2 * D], slopes[D], gradient[D], k[STRIDE], dk[D * BLOCK], leaves[2 * MOST_LEAVES * BLOCK];
    double terms[MOST_TERMS + 1], overlaps[MOST_TERMS + 1], means[M], left, own[M * D], unwanted[M];
    char is_valid;
    const Scratch s = {u, slopes, gradient, k, dk, leaves, terms, overlaps, means, &left, NULL, own, &is_valid, NULL, NULL, NULL};
    predict_batch(&compiled_model, 1, x, mean ? mean : unwanted, variance, jacobian, s);
}

INLINE void means_at(const double *x, double *out) { predict_point(x, out, NULL, NULL); }
INLINE void variances_at(const double *x, double *out) { predict_point(x, NULL, out, NULL); }
INLINE void gradients_at(const double *x, double *out) { predict_point(x, NULL, NULL, out); }
