"""Copying a posterior into a state for jitted callers."""

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding.state import STAMP, State
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.errors import InputError
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.transform import Transform
from fastkrig.gp.trend import PolynomialBasis

# A model starts again with more jitter when new runs need it. A state cannot, and would lose its
# variances to rounding, so it gets enough for its whole capacity at once.
JITTER_MARGIN = 4.0


def require_embeddable(posterior: Posterior, job: str) -> PolynomialBasis:
    """Refuse a model that needs Python to predict, and else return its basis."""
    basis, correlation = posterior.prior.basis, posterior.prior.correlation
    obstacles = {
        "a Warped kernel": bool(correlation.warps),
        "a CustomKernel": not correlation.is_compiled,
        "a function as its trend": not isinstance(basis, PolynomialBasis),
        "observed gradients": posterior.sites.has_derivatives,
        'regularization="pinv"': posterior.prior.is_pseudo_inverse,
    }
    if found := [name for name, is_present in obstacles.items() if is_present]:
        raise InputError(
            f"{job} cannot take a model with {found[0]}. Fit one without it, if need be on this "
            "model's predictions at many points."
        )
    assert isinstance(basis, PolynomialBasis)
    return basis


def _with_room(rows: Array, height: int, width: int) -> Array:
    out = aligned(height, width)
    out[:] = 0.0
    out[: len(rows), : rows.shape[1]] = rows
    return out


def state_of(
    posterior: Posterior, capacity: int, transform: Transform | None, new_noise: float, file: bytes
) -> State:
    """Return an independent state. `file` is the saved model, for `Kriging.from_state`."""
    prior, sites, (n, d) = posterior.prior, posterior.sites, posterior.sites.X.shape
    basis, own = require_embeddable(posterior, "to_state"), posterior.arrays
    jitter = JITTER_MARGIN * least_jitter(capacity)
    if capacity > n and posterior.jitter + prior.noise_ratios(sites).min() < jitter:
        # Until a run is appended, the means stay exactly the model's own.
        posterior = Posterior.of(prior, sites, jitter)
    m, count, width = sites.n_outputs, len(posterior.whitened), roomy(capacity)
    knots = transform._knots if transform else []
    return State(
        sizes=np.array([n, n]),
        scalars=np.array([prior.variance, prior.nugget, posterior.jitter, new_noise]),
        code=own.code.copy(),
        values=own.values.copy(),
        points=_with_room(sites.X.T, d, width),
        upper=_with_room(np.triu(posterior.factor.upper[:n, :n]), capacity, width),
        basis=_with_room(posterior.fit.rows, count, width),
        triangle=posterior.fit.upper.copy(),
        weights=_with_room(own.weights, m, width),
        coefficients=own.coefficients.copy(),
        prior_coefficients=np.array(basis.prior, ndmin=2),
        whitened=_with_room(posterior.whitened, count, width),
        terms=basis.polynomial.terms.copy(),
        frame=basis.polynomial.frame.copy(),
        knots=np.ascontiguousarray(np.hstack([np.empty((2, 0)), *knots])),
        knot_edges=np.cumsum([0, *(table.shape[1] for table in knots)])[: None if knots else 0],
        X=np.zeros((capacity, d)),
        y=_with_room(sites.y.reshape(n, m), capacity, m),
        noise=np.pad(sites.noise + sites.share * prior.nugget, (0, capacity - n)),
        model_file=np.frombuffer(file, np.uint8).copy(),
        stamp=np.zeros(1, STAMP),
    )
