"""An exact kriging model as plain arrays, with room for more runs."""

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.covariance.gradients import SCRATCH_WIDTH
from fastkrig.core.embedding.fields import EXACT, place_in_state, state_tuple
from fastkrig.core.embedding.interface import BLOCK, SIZE, implements, require_exact
from fastkrig.core.embedding.workspace import LINE
from fastkrig.core.exact.posterior import PosteriorArrays
from fastkrig.core.linalg.cholesky import least_jitter_for
from fastkrig.core.simd.lanes import WIDTH

REFITS = place_in_state(EXACT.fields, "refits")
VARIANCE = place_in_state(EXACT.fields, "variance")
NUGGET = place_in_state(EXACT.fields, "nugget")
NEW_NOISE = place_in_state(EXACT.fields, "new_noise")
JITTER = place_in_state(EXACT.fields, "jitter")
# The rows of `noise`.
KNOWN, SHARE = range(2)
# A model starts again with more jitter when new runs need it. A state would lose its variances to
# rounding before it could tell, so it gets enough for its whole capacity at once.
JITTER_MARGIN = 4.0


class State(state_tuple(EXACT.fields)):  # type: ignore[misc]
    """What `Kriging.to_state` returns. Its fields are private, and may change between versions.

    Examples
    --------
    >>> state = fk.Kriging().fit([0, 1, 2, 3], [0, 1, 4, 9]).to_state()
    >>> isinstance(state, fk.core.State)
    True
    """

    __slots__ = ()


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
