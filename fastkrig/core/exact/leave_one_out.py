"""Leave-one-out predictions in closed form (Dubrule, 1983).

With Q the inverse correlation once the trend is projected out, observation i has the error
weights[i] / Q[i, i], whose variance is 1 / Q[i, i].
"""

import math

from fastkrig.core.compiler.jit import Array, inner
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.linalg.triangular import solve_vector

# If the trend leaves less than this share of a run's precision, it depends on that run.
LEAST_SPARE_SHARE = 1e-11


@inner
def leave_one_out(
    posterior: PosteriorArrays,
    inverse: Array,
    noise: Array,
    means: Array,
    variances: Array,
    scratch: Array,
) -> None:
    """Replace the observed values in `means` with their predictions, and write the variances.

    `inverse` is the diagonal of C⁻¹, and `noise` what C has on its diagonal beyond the kernel. The
    results are NaN for an observation without which the trend cannot be estimated. `means` may have
    no rows. Without a triangle, the posterior's basis must already be multiplied by Wᵀ.
    """
    n = posterior.n
    for i in range(n):
        variances[i] = 0.0
    for term in range(len(posterior.triangle)):
        for i in range(n):
            scratch[i] = posterior.basis[term, i]
        if len(posterior.upper):
            solve_vector(posterior.upper, n, scratch, True)
        for i in range(n):
            variances[i] += scratch[i] * scratch[i]
    for i in range(n):
        precision = inverse[i] - variances[i]
        precision = precision if precision > LEAST_SPARE_SHARE * inverse[i] else math.nan
        for output in range(len(posterior.weights) if len(means) else 0):
            means[i, output] -= posterior.weights[output, i] / precision
        left = 1 / precision - noise[i]
        variances[i] = 0.0 if left < 0 else left
