static void ${name}_profile(const double *restrict squared, double shape, double *restrict value, double *restrict slope)
{
    double decays[BLOCK];
    EACH(j) {
        double own[2];
        ${name}_factor_and_exponent(minimum(squared[j], FAR * FAR), shape, own);
        value[j] = own[0];
        decays[j] = own[1];
    }
    EACH(j) {
        double own[1];
        ${name}_exponential(decays[j], own);
        decays[j] = own[0];
        value[j] *= own[0];
    }
    if (slope) EACH(j) {
        double own[2];
        ${name}_slopes(minimum(squared[j], FAR * FAR), shape, decays[j], own);
        slope[j] = own[0];
    }
}

/* For observed gradients. */
/* Writes the profile and its first two derivatives by half of `squared`. */
INLINE void ${name}_curvatures(double squared, double shape, double *own)
{
    ${name}_derivatives(minimum(squared, FAR * FAR), shape, own);
}
