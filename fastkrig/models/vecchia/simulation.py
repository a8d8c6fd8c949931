"""The joint law of queries, by sequential simulation.

The queries are ordered from coarse to fine. Each one's error is kriged from those of some earlier
queries, beside its nearest runs, where the error is zero or noise (Katzfuss and others, 2020).
"""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve_triangular

from fastkrig.core.compiler.jit import Array
from fastkrig.estimation.vecchia import coarse_to_fine, conditioning_sets
from fastkrig.models.vecchia.posterior import LocalPosterior, krige_locally
from fastkrig.runtime.memory import require_memory

EARLIER_QUERIES = 60


def _blocks(posterior: LocalPosterior, q: int) -> list[slice]:
    return [slice(top, top + posterior.block_size) for top in range(0, q, posterior.block_size)]


class JointErrors:
    """The errors of simple kriging at some queries, as a sparse triangular system."""

    def __init__(self, posterior: LocalPosterior, Z: Array) -> None:
        correlation = posterior.prior.correlation
        scales = posterior.index.scales
        features = correlation.features(Z)
        q = len(Z)
        n = len(posterior.sites)
        self.order = coarse_to_fine(features, scales)
        features = features[self.order]
        count = min(EARLIER_QUERIES, q)
        earlier = conditioning_sets(features, scales, np.arange(q), count)[:, :-1]
        points = np.vstack([posterior.points, features])
        noise = np.append(posterior.noise, np.zeros(q))
        no_values = np.empty((n + q, 0))
        variances = np.empty(q)
        weights = np.empty(earlier.shape)
        for part in _blocks(posterior, q):
            runs = posterior.index.nearest(features[part], posterior.size)
            sets = np.hstack([runs, np.where(earlier[part] >= 0, earlier[part] + n, -1)])
            _, variances[part], own = krige_locally(
                correlation, points, noise, no_values, features[part], sets, keeps_weights=True
            )
            weights[part] = own[:, posterior.size :]
        rows, places = np.nonzero(earlier >= 0)
        entries = (
            weights[rows, places],
            (rows.astype(np.int32), earlier[rows, places].astype(np.int32)),
        )
        self.system = eye_array(q, format="csr") - csr_array(entries, shape=(q, q))
        self.deviations = np.sqrt(variances)

    def __call__(self, normals: Array) -> Array:
        """Return the errors that columns of independent standard normals give."""
        errors = np.empty(normals.shape)
        errors[self.order] = spsolve_triangular(self.system, normals * self.deviations[:, None])
        return errors


def _marginals(posterior: LocalPosterior, Z: Array) -> tuple[Array, ...]:
    parts = [posterior.predict(Z[part]) for part in _blocks(posterior, len(Z))]
    return tuple(np.concatenate(each) for each in zip(*parts, strict=True))


def sample(posterior: LocalPosterior, Z: Array, count: int, rng: np.random.Generator) -> Array:
    """Return joint draws around the predicted means, with a last axis for several outputs."""
    mean, _, excess, shrinkage = _marginals(posterior, Z)
    width = count * posterior.sites.n_outputs
    errors = JointErrors(posterior, Z)(rng.standard_normal((len(Z), width)))
    errors += excess @ rng.standard_normal((excess.shape[1], width))
    errors *= np.sqrt(shrinkage)[:, None]
    paths = np.moveaxis(errors.reshape(len(Z), count, *mean.shape[1:]), 0, 1)
    return mean + paths * np.sqrt(posterior.prior.by_output(posterior.variance))


def covariance(posterior: LocalPosterior, Z: Array) -> tuple[Array, Array]:
    """Return the means and a covariance with the draws' correlation and the predicted variances."""
    require_memory(
        (4 + posterior.sites.n_outputs) * len(Z) ** 2,
        f"The full covariance of {len(Z):,} points",
        "Use fewer points, predict(X, return_std=True), or sample.",
    )
    mean, variance, excess, _ = _marginals(posterior, Z)
    root = np.hstack([JointErrors(posterior, Z)(np.eye(len(Z))), excess])
    squares = np.sum(root**2, axis=1)
    root *= np.sqrt(variance / np.where(squares > 0, squares, np.inf))[:, None]
    return mean, root @ root.T
