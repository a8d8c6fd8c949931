/* The rule that combines the members' scores into the outputs.
 *
 * A member of kind NAME supplies predict_NAME, which writes s.means, and if asked s.variances and
 * s.jacobians, in the user's units. It also supplies is_sound_NAME, for the loader. */

$PREDICT
/* Means, and unless they are null variances and Jacobians: of the scores, or of the outputs. */
typedef struct {
    double *mean, *variance, *jacobian;
} Results;

INLINE void fill_results(Results results, size_t start, size_t count, size_t d, double value)
{
    fill(results.mean, start, count, value);
    fill(results.variance, start, count, value);
    fill(results.jacobian, start * d, count * d, value);
}

/* Returns the queries as a member takes them. */
INLINE const double *inputs_of(const Model *model, const Member *member, int count, const double *x, const double *scores, Scratch s)
{
    const size_t d = (size_t)model->d;
    if (member->source < 0) return x;
    for (size_t i = 0; i < (size_t)count; ++i) {
        memcpy(s.inputs + i * (d + 1), x + i * d, sizeof(double) * d);
        s.inputs[i * (d + 1) + d] = scores[i * model->n_scores + model->members[member->source].first_score];
    }
    return s.inputs;
}

/* Mixes a member's results for query i into the scores, whose earlier members weigh `seen`. By
 * West's update, their disagreement adds to the variance. */
INLINE void add_member(const Model *model, const Member *member, double seen, size_t i, Results scores, Scratch s)
{
    const size_t d = (size_t)model->d, row = i * model->n_scores;
    const size_t source = member->source < 0 ? 0 : row + model->members[member->source].first_score;
    const double share = member->weight / (seen + member->weight);
    for (size_t o = 0; o < (size_t)member->m; ++o) {
        const size_t from = i * member->m + o, to = row + member->first_score + o;
        const double change = s.means[from] - scores.mean[to], *slopes = s.jacobians + from * member->d;
        scores.mean[to] += share * change;
        if (scores.variance) {
            const double inherited = member->source < 0 ? 0.0 : member->rho * member->rho * scores.variance[source];
            scores.variance[to] += member->weight * (s.variances[from] + inherited) + seen * share * change * change;
        }
        for (size_t c = 0; scores.jacobian && c < d; ++c) {
            const double inherited = member->source < 0 ? 0.0 : slopes[d] * scores.jacobian[source * d + c];
            scores.jacobian[to * d + c] += member->weight * (slopes[c] + inherited);
        }
    }
}

/* With e a level's error, returns the variance of gain e(x) plus s.sum_weights times e at the finer
 * levels' runs. After those weights, it writes that sum's kriging weights with their signs reversed.
 * See fastkrig/core/embedding/fidelities.py. */
static double variance_of_sum(const Member *member, const double *x, double gain, Scratch s)
{
    const int n = member->n, n_terms = member->n_terms, count = member->n_finer;
    double *weights = s.sum_weights;
    Member finer = *member;
    finer.points = member->finer_points;
    finer.stride = with_room(count);
    transform_point(member, x, s.u, s.slopes);
    fill_row(&finer, s.u, 0, count, s.k);
    s.shares[0] = gain * (gain * diagonal(member->kernel, s.u) + 2 * dot(s.k, weights, count));
    fill_row(member, s.u, 0, n, s.k);
    fill_terms(member, s.u, s.terms);
    for (int j = 0; j < n; ++j) s.k[j] *= gain;
    for (int t = 0; t < n_terms; ++t) s.terms[t] *= gain;
    for (int i = 0; i < count; ++i) {
        const double *known = member->finer_rows + (size_t)i * (n + n_terms + count);
        subtract(s.k, -weights[i], known, n);
        subtract(s.terms, -weights[i], known + n, n_terms);
        s.shares[0] += weights[i] * dot(known + n + n_terms, weights, count);
    }
    s.panel = NULL;
    reduce_variances(member, 1, s);
    for (int j = 0; j < n; ++j) weights[count + j] = -s.k[j];
    for (int t = 0; t < member->n_free; ++t) subtract(weights + count, s.terms[t], member->basis + t * member->stride, n);
    substitute_back(member, 1, weights + count);
    return member->variances[0] * s.shares[0];
}

/* Adds up the levels' parts of one query's variance, from the finest down. */
static double chain_variance(const Model *model, const Member *member, const double *x, const double *scores,
                             const double *spreads, Scratch s)
{
    double gain = 1.0, total = 0.0;
    for (;;) {
        const Member *source;
        total += variance_of_sum(member, inputs_of(model, member, 1, x, scores, s), gain, s);
        if (member->source < 0) return total;
        source = model->members + member->source;
        gain *= member->rho;
        if (!source->n_finer) return total + gain * gain * spreads[source->first_score];
        for (int j = 0; j < source->n_finer; ++j) s.sum_weights[j] *= member->rho;
        member = source;
    }
}

/* Writes query i's outputs from its scores. */
static void to_outputs(const Model *model, size_t i, Results scores, Results outputs)
{
    const size_t d = (size_t)model->d, m = (size_t)model->m, mixed = (size_t)model->n_components;
    for (size_t o = 0, to = i * m; o < m; ++o, ++to) {
        outputs.mean[to] = mixed ? model->offsets[o] : 0.0;
        fill(outputs.variance, to, 1, mixed ? model->truncation[o] : 0.0);
        fill(outputs.jacobian, to * d, d, 0.0);
        for (size_t k = mixed ? 0 : o; k < (mixed ? mixed : o + 1); ++k) {
            const size_t from = i * model->n_scores + k;
            const double factor = mixed ? model->components[k * m + o] : 1.0;
            outputs.mean[to] += factor * scores.mean[from];
            if (outputs.variance) outputs.variance[to] += factor * factor * scores.variance[from];
            if (outputs.jacobian) subtract(outputs.jacobian + to * d, -factor, scores.jacobian + from * d, model->d);
        }
    }
}

/* Writes the means, and whichever of the others is not null. Returns whether all the points were
 * valid. The results of the others are NaN. */
INLINE int predict_batch(const Model *model, int count, const double *x, double *mean, double *variance,
                         double *jacobian, Scratch s)
{
    const size_t d = (size_t)model->d, m = (size_t)model->m, width = (size_t)model->n_scores;
    const int is_direct = width == m && !model->n_components;
    const Results outputs = {mean, variance, jacobian};
    const Results apart = {s.scores, variance ? s.spreads : NULL, jacobian ? s.score_slopes : NULL};
    const Results scores = is_direct ? outputs : apart;
    double seen = 0.0;
    int are_valid = 1;
    memset(s.is_valid, 1, (size_t)count);
    fill_results(scores, 0, count * width, d, 0.0);
    for (const Member *member = model->members; member < model->members + model->n_members; ++member) {
        const int is_corrected = variance && member->source >= 0 && !member->n_finer && model->members[member->source].n_finer;
        if (member > model->members && member->first_score != member[-1].first_score) seen = 0.0;
        predict_member(member, count, inputs_of(model, member, count, x, scores.mean, s), variance != NULL, jacobian != NULL, s);
        for (size_t i = 0; i < (size_t)count; ++i)
            if (s.is_valid[i]) add_member(model, member, seen, i, scores, s);
        for (size_t i = 0; is_corrected && i < (size_t)count; ++i) {
            double *spreads = scores.variance + i * width;
            if (s.is_valid[i]) spreads[member->first_score] = chain_variance(model, member, x + i * d, scores.mean + i * width, spreads, s);
        }
        seen += member->weight;
    }
    for (size_t i = 0; i < (size_t)count; ++i) {
        if (!s.is_valid[i]) fill_results(outputs, i * m, m, d, NAN);
        else if (!is_direct) to_outputs(model, i, scores, outputs);
        are_valid &= s.is_valid[i];
    }
    return are_valid;
}
