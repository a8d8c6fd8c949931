"""An exact kriging model as plain arrays, with room for more runs."""

from typing import Any, NamedTuple

from fastkrig.core.compiler.jit import Array, Indices, inline, inner
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH
from fastkrig.core.embedding.interface import BLOCK, SIZE, VERSION, implements, require_exact
from fastkrig.core.embedding.workspace import LINE
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.linalg.cholesky import least_jitter_for
from fastkrig.core.simd.lanes import WIDTH

# The entries of `sizes` that follow the common ones, the entries of `scalars`, the rows of `noise`.
REFITS = VERSION + 1
VARIANCE, NUGGET, JITTER, NEW_NOISE = range(4)
KNOWN, SHARE = range(2)
# A model starts again with more jitter when new runs need it. A state would lose its variances to
# rounding before it could tell, so it gets enough for its whole capacity at once.
JITTER_MARGIN = 4.0


class State(NamedTuple):
    """What `Kriging.to_state` returns. Its fields are private, and may change between versions.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> isinstance(state, fk.core.State)
    True
    """

    sizes: Indices
    scalars: Array
    code: Indices  # from here to `coefficients` as in `PosteriorArrays`, with room for more runs
    values: Array
    points: Array
    upper: Array
    basis: Array  # followed by each output's whitened residuals
    triangle: Array
    weights: Array
    coefficients: Array
    prior_coefficients: Array
    design: Array  # the trend's estimated terms, and then each output less its prior trend
    whitened: Array  # L⁻¹ times the rows of `design`
    noise: Array  # a point's noise variance is its known one plus its share of the nugget
    scales: Array  # each output's variance over their mean
    floors: Array  # positive for an output that was constant, whose variance follows the runs
    terms: Indices  # with `frame`, the trend's polynomial
    frame: Array
    knots: Array  # with the next three, the input transform
    knot_edges: Indices
    warps: Array
    rotation: Array
    output: Array  # the output transform, or empty
    runs: Array  # an appended run's inputs and outputs as they were given
    origins: Indices  # each point's number in the model, or -1 if it was appended
    theta: Array
    search: Array  # what `refit` needs to know of the parameters
    model_file: Any
    stamp: Any


@implements(require_exact, State)
@inline
def _is_exact(state: State) -> None:
    pass


def scratch_size(d: int, m: int, n_terms: int, program_rows: int, width: int) -> int:
    """Return enough doubles for any operation on a state whose rows have that width."""
    by_run = (BLOCK + WIDTH + d + 4) * width
    by_query = (BLOCK + WIDTH) * (2 * d + n_terms + m + 2)
    return by_run + by_query + program_rows * SCRATCH_WIDTH + 16 * LINE


scratch_size_for = inner(scratch_size)


@inline
def posterior_of(state: State) -> PosteriorArrays:
    """Return views that count no references, so a function that allocates must not call this."""
    return PosteriorArrays(
        state.sizes[SIZE],
        state.code,
        state.values,
        state.points,
        state.upper,
        state.basis,
        state.triangle,
        state.weights,
        state.coefficients,
    )


@inline
def noise_ratio(noise: Array, scalars: Array, row: int) -> float:
    """Return a point's noise variance over the process's variance."""
    return (noise[KNOWN, row] + noise[SHARE, row] * scalars[NUGGET]) / scalars[VARIANCE]


@inner
def jitter_needed(noise: Array, scalars: Array, n: int, capacity: int) -> float:
    """Return the jitter that n points need if more may come, or zero if their noise is enough."""
    jitter = JITTER_MARGIN * least_jitter_for(capacity)
    least = noise_ratio(noise, scalars, 0)
    for row in range(n):
        least = min(least, noise_ratio(noise, scalars, row))
    return jitter if least < jitter else 0.0
