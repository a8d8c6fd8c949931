/* The model that is compiled in, with its scratch space on the stack. */

static void predict_point(const double *x, double *mean, double *variance, double *jacobian)
{
    double means[MOST_SCORES], variances[MOST_SCORES], jacobians[MOST_SCORES * (D + 1)];
    double scores[SCORES], spreads[SCORES], score_slopes[SCORES * D], inputs[D + 1];
    double u[2 * (D + 1)], slopes[D + 1], gradient[D + 1];
    double k[MOST_RUNS], dk[(D + 1) * BLOCK], leaves[2 * MOST_LEAVES * BLOCK + 1];
    double terms[MOST_TERMS + 1], overlaps[MOST_TERMS + 1], share, sum_weights[MOST_IN_SUM + 1], local[MOST_LOCAL + 1];
    double unwanted[M];
    char is_valid;
    const Scratch s = {means, variances, jacobians, scores, spreads, score_slopes, inputs, u, slopes, gradient,
                       k, dk, leaves, terms, overlaps, &share, NULL, sum_weights, local, NULL, &is_valid};
    predict_batch(&compiled_model, 1, x, mean ? mean : unwanted, variance, jacobian, s);
}

INLINE void means_at(const double *x, double *out) { predict_point(x, out, NULL, NULL); }
INLINE void variances_at(const double *x, double *out) { predict_point(x, NULL, out, NULL); }
INLINE void gradients_at(const double *x, double *out) { predict_point(x, NULL, NULL, out); }
