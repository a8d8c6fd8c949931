#define D $D
#define M $M

/* The table that is compiled in. Its shapes are constants, and its scratch space is on the stack. */

CORE_INLINE CoreTable compiled_table(void)
{
$ARRAYS
    return make_CoreTable($VIEWS);
}

#define SCRATCH CORE_ALIGNED double memory[$SCRATCH_SIZE]; const Float64Vector scratch = Float64Vector_from(memory, $SCRATCH_SIZE)
#define POINT Float64Vector_from((double *)x, D)

CORE_STATIC int write_means(const double *x, double *mean)
{
    SCRATCH;
    return (int)core_evaluate_table(compiled_table(), POINT, Float64Vector_from(mean, M), scratch);
}

CORE_STATIC int write_jacobian(const double *x, double *mean, double *jacobian)
{
    SCRATCH;
    return (int)core_differentiate_table(compiled_table(), POINT, Float64Vector_from(mean, M), Float64Matrix_from(jacobian, M, D), scratch);
}

CORE_INLINE void means_at(const double *x, double *out) { write_means(x, out); }

CORE_INLINE void gradients_at(const double *x, double *out)
{
    double mean[M];
    write_jacobian(x, mean, out);
}

CORE_INLINE void variances_at(const double *x, double *out)
{
    double mean[M] = {0.0};
    if ($HAS_LOGARITHMS) write_means(x, mean);
    core_estimate_table_variances(compiled_table(), POINT, Float64Vector_from(mean, M), Float64Vector_from(out, M));
}

$EVALUATE
{
    return gradient ? write_jacobian(x, mean, gradient) : write_means(x, mean);
}
