"""Copying a posterior into a state for jitted callers."""

from typing import Any

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.core.embedding.interface import STAMP
from fastkrig.core.embedding.state import JITTER_MARGIN, State, scratch_size
from fastkrig.core.linalg.cholesky import least_jitter
from fastkrig.core.simd.buffers import aligned, roomy
from fastkrig.errors import InputError
from fastkrig.gp.posterior import Posterior
from fastkrig.gp.runs import Runs
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.solvers.dense import Factor, Storage


def require_embeddable(posterior: Any, job: str) -> PolynomialBasis:
    """Refuse a model that needs Python to predict, and else return its basis."""
    basis = posterior.prior.basis
    correlation = posterior.prior.correlation
    if posterior.prior.noise_shape is not None:
        raise InputError(
            f'{job} cannot take a model with nugget="varying", as it would give appended runs the '
            "wrong noise. This model predicts the same, and can be embedded: "
            "fk.Kriging(model.kernel_).fit(model.X_, model.y_, model.predict_noise(model.X_)), "
            "with any trend that you gave."
        )
    obstacles = {
        "a Warped kernel": bool(correlation.warps),
        "a CustomKernel": not correlation.is_compiled,
        "a function as its trend": not isinstance(basis, PolynomialBasis),
        "observed gradients": posterior.sites.has_derivatives,
        "correlated noise": posterior.sites.noise_correlations is not None,
        'regularization="pinv"': posterior.prior.is_pseudo_inverse,
    }
    if found := [name for name, is_present in obstacles.items() if is_present]:
        raise InputError(
            f"{job} cannot take a model with {found[0]}. Fit one without it, if need be on this "
            "model's predictions at many points."
        )
    assert isinstance(basis, PolynomialBasis)
    return basis


def _with_room(rows: Array, width: int) -> Array:
    out = aligned(len(rows), width)
    out[:] = 0.0
    out[:, : rows.shape[1]] = rows
    return out


def _in_storage(posterior: Posterior, capacity: int) -> Posterior:
    """Return the posterior with a factor of its own, and enough jitter for the capacity."""
    prior = posterior.prior
    sites = posterior.sites
    points = posterior.points
    n = len(sites)
    noise = prior.noise_ratios(sites)
    storage = Storage(capacity)
    storage.upper[:] = 0.0
    jitter = JITTER_MARGIN * least_jitter(capacity)
    if capacity > n and max(posterior.jitter, noise.min()) < jitter:
        factor = Factor.of(posterior.correlation, points, noise, jitter, storage)
    else:
        for row in range(n):
            storage.upper[row, row:n] = posterior.factor.upper[row, row:n]
        factor = Factor(storage, n, posterior.jitter)
    return Posterior(prior, sites, points, factor, factor.solve(prior.basis.design(sites)))


def transform_fields(runs: Runs) -> dict[str, Any]:
    """Return the fields that hold the transforms, in a state of any kind."""
    transform = runs.transform
    knots = transform._knots if transform else []
    edges = np.cumsum([0, *(table.shape[1] for table in knots)])
    return {
        "knots": np.ascontiguousarray(np.hstack([np.empty((2, 0)), *knots])),
        "knot_edges": edges[: None if knots else 0],
        "warps": transform._logs.copy() if transform else np.empty((0, 0)),
        "rotation": transform._rotation.copy() if transform else np.empty((0, 0)),
        "output": runs.output.numbers if runs.output else np.empty(0),
    }


def state_of(
    posterior: Posterior,
    runs: Runs,
    capacity: int,
    theta: Array,
    search: Array,
    floors: Array,
    file: bytes,
) -> State:
    """Return an independent state. `file` is the saved model, for `Kriging.from_state`."""
    prior = posterior.prior
    sites = posterior.sites
    n, d = posterior.sites.X.shape
    basis = require_embeddable(posterior, "to_state")
    # Until the state changes, the means stay exactly the model's own.
    own = posterior.arrays
    copy = _in_storage(posterior, capacity)
    m = sites.n_outputs
    width = roomy(capacity)
    scratch = scratch_size(d, m, len(basis.terms), len(own.code), width)
    return State(
        sizes=np.array([n, d, m, scratch, 0, 0]),
        scalars=np.array([prior.variance, prior.nugget, copy.jitter, runs.rows.noise.mean()]),
        code=own.code.copy(),
        values=own.values.copy(),
        points=_with_room(sites.X.T, width),
        upper=copy.factor.upper,
        basis=_with_room(copy.fit.rows, width),
        triangle=copy.fit.upper,
        weights=_with_room(own.weights, width),
        coefficients=own.coefficients.copy(),
        prior_coefficients=np.array(basis.prior, ndmin=2),
        design=_with_room(basis.design(sites), width),
        whitened=_with_room(copy.whitened, width),
        noise=_with_room(np.array([sites.noise, sites.share]), capacity),
        scales=np.ones(1) if prior.scales is None else prior.scales.copy(),
        floors=floors,
        terms=basis.polynomial.terms.copy(),
        frame=basis.polynomial.frame.copy(),
        **transform_fields(runs),
        runs=np.zeros((capacity, d + m)),
        origins=np.pad(np.arange(n), (0, capacity - n)),
        theta=theta.copy(),
        search=search,
        model_file=np.frombuffer(file, np.uint8).copy(),
        stamp=np.zeros(1, STAMP),
    )
