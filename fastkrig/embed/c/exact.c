/* An exact member: the posterior given all its runs. */

INLINE void correlate_runs(const Member *member, double *jacobian, Scratch s)
{
    const int d = member->d;
    if (!jacobian) fill_row(member, s.u, 0, member->n, s.k);
    for (int start = 0; jacobian && start < member->n; start += BLOCK) {
        const int count = member->n - start < BLOCK ? member->n - start : BLOCK;
        const Pairs pairs = {s.u, member->points + start, member->stride};
        memset(s.dk, 0, sizeof(double) * d * BLOCK);
        correlations_and_slopes(member->kernel, &pairs, s.k + start, s.dk, s.leaves);
        for (int o = 0; o < member->m; ++o)
            for (int c = 0; c < d; ++c)
                jacobian[(size_t)o * d + c] += dot(s.dk + c * BLOCK, member->weights + o * member->stride + start, count);
    }
}

INLINE void predict_exact(const Member *member, int count, const double *x, int with_variance, int with_jacobian, Scratch s)
{
    predict_process(member, correlate_runs, count, x, with_variance, with_jacobian, s);
    to_user_units(member, count, with_variance, s);
}

INLINE int is_sound_exact(const Member *member) { return is_sound_process(member); }
