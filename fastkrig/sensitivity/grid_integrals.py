"""The variances of a grid's conditional expectations, in one pass over its nodes."""

import numpy as np

from fastkrig.core.compiler.jit import Array
from fastkrig.estimation.fit import ExactFit
from fastkrig.gp.trend import PolynomialBasis
from fastkrig.inputs.distributions import Laws
from fastkrig.sensitivity.integrals import MOST_PANELS
from fastkrig.solvers.kronecker_posterior import KroneckerPosterior
from fastkrig.solvers.tensors import along_axes

PANELS_A_LEVEL = 8


def is_tensor(fit: ExactFit) -> bool:
    """Tell whether a mean is a constant plus a tensor with one axis for each input."""
    posterior = fit.posterior
    basis = fit.prior.basis
    return (
        isinstance(posterior, KroneckerPosterior)
        and len(posterior.grid.axes) == posterior.grid.n_inputs
        and not posterior.factor.extras.size
        and isinstance(basis, PolynomialBasis)
        and len(basis.terms) <= 1
        and not len(getattr(fit.runs.transform, "_rotation", ()))
    )


def closed_variances(fit: ExactFit, laws: Laws, masks: Array) -> Array:
    """Return the variance of the mean's expectation given the inputs that each mask keeps."""
    posterior = fit.posterior
    assert isinstance(posterior, KroneckerPosterior)
    grid = posterior.grid
    transform = fit.runs.transform

    def in_orthonormal_basis(j: int, lines: Array) -> Array:
        """Return each line's mean under its input's law, and then its orthonormal coordinates."""
        nodes, weights = laws.each[j].quadrature(min(PANELS_A_LEVEL * grid.shape[j], MOST_PANELS))
        Z = np.zeros((len(nodes), grid.n_inputs))
        Z[:, j] = transform._along(j, nodes) if transform else nodes
        values = posterior.mean_vector(j, Z)
        means = weights @ values
        root = np.linalg.qr(np.sqrt(weights)[:, None] * (values - means), mode="r")
        sizes[j] = 1 + len(root)
        return lines @ np.vstack([means, root]).T

    sizes = list(grid.shape)
    squares = along_axes(posterior.mean_parts.tensors, grid.shape, in_orthonormal_basis) ** 2
    squares[0, 0] = 0.0
    by_axis = squares.reshape(sizes)
    return np.array(
        [by_axis[tuple(slice(None) if kept else 0 for kept in mask)].sum() for mask in masks]
    )
