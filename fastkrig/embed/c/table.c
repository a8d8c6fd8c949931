/* A lookup table in the library. Its evaluator is translated from fastkrig/core/lookup/, and
 * needs neither a lock nor, unless it is very large, an allocation. */

#define TABLE_STACK 2048

INLINE CoreTable table_of(const Member *member)
{
    const int d = member->d;
    double *cores = member->aligned ? on_cache_line(member->aligned) : member->cores;
    return make_CoreTable(Int64Vector_from(member->counts, $N_COUNTS), Int64Matrix_from(member->axes, d, $AXIS_SIZE),
                          Float64Matrix_from(member->frames, d, $FRAME_SIZE), Int64Vector_from(member->cells, member->n_cells),
                          Float64Matrix_from(member->pieces, member->n_pieces, $PIECE_SIZE),
                          Float64Matrix_from(cores, member->n_blocks, member->block_size),
                          Float64Matrix_from(member->outputs, member->n_output_rows, member->m));
}

static int is_sound_table(const Member *member) { return (int)core_is_sound_table(table_of(member)); }

/* Loads that cross cache lines are slow. Without the memory for a copy, the table still works. */
static void align_table(Member *member)
{
    const double count = (double)member->n_blocks * member->block_size;
    member->aligned = (double *)zeros(count + 8, sizeof(double));
    if (member->aligned) memcpy(on_cache_line(member->aligned), member->cores, (size_t)count * sizeof(double));
}

static int predict_table(const Member *member, size_t count, const double *x, double *mean, double *variance, double *jacobian)
{
    const CoreTable table = table_of(member);
    const int d = member->d, m = member->m;
    const int64_t size = core_table_scratch_size(table.counts);
    double stack[TABLE_STACK + 8], *heap = size > TABLE_STACK ? (double *)zeros(size + 8.0, sizeof(double)) : NULL;
    const Float64Vector scratch = Float64Vector_from(on_cache_line(heap ? heap : stack), size);
    int status = FK_OK;
    if (size > TABLE_STACK && !heap) return FK_NO_MEMORY;
    for (size_t i = 0; i < count; ++i) {
        const Float64Vector point = Float64Vector_from((double *)x + i * d, d), means = Float64Vector_from(mean + i * m, m);
        const int64_t found = jacobian ? core_differentiate_table(table, point, means, Float64Matrix_from(jacobian + i * m * d, m, d), scratch)
                                       : core_evaluate_table(table, point, means, scratch);
        if (variance) core_estimate_table_variances(table, point, means, Float64Vector_from(variance + i * m, m));
        if (found != FK_OK && status != FK_NOT_FINITE) status = (int)found;
    }
    if (heap) free(heap);
    return status;
}
