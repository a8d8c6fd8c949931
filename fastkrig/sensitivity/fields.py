"""Many outputs that are linear in a few components, so that only those need be evaluated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fastkrig.inputs.checks import Array
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.kriging import Kriging
from fastkrig.runtime.blas_threads import serial_blas

# An output counts as a combination of others if they give it to this share of its deviation.
TOLERANCE = 1e-5
# Beyond this, the products of every two components cost more than they save.
MOST_COMPONENTS = 64


class Field(NamedTuple):
    """The outputs `offset + components @ loadings`."""

    offset: Array
    loadings: Array

    def __call__(self, components: Array) -> Array:
        return self.offset + components @ self.loadings

    def covariances(
        self, of_components: Array, units: Array, outputs: slice = slice(None)
    ) -> Array:
        """Turn flattened matrices of components in some units, on the last axis, into outputs'."""
        loadings = self.loadings[:, outputs] * units[:, None]
        products = (loadings[:, None] * loadings).reshape(len(units) ** 2, -1)
        flat = of_components.reshape(-1, len(products))
        return (flat @ products).reshape(*of_components.shape[:-1], -1)

    def squared_norms(self, components: Array, units: Array) -> Array:
        """Return a column that is proportional to the squared length of each row's outputs."""
        loadings = self.loadings * units[:, None]
        loadings /= np.abs(loadings).max() or 1.0
        return np.sum(components @ (loadings @ loadings.T) * components, axis=1, keepdims=True)


def _through_few_outputs(y: Array) -> tuple[list[int], Field] | None:
    """Find a few columns that give all the others, by a pivoted Cholesky factorisation."""
    centred = y - y[0]
    centred -= centred.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    centred /= np.where(lengths > 0, lengths, 1.0)
    left = np.where(lengths > 0, 1.0, 0.0)
    chosen = list[int]()
    factor = np.empty((0, y.shape[1]))
    while left.max() > TOLERANCE**2:
        if len(chosen) >= min(MOST_COMPONENTS, y.shape[1] // 4):
            return None
        chosen.append(j := int(left.argmax()))
        row = (centred[:, j] @ centred - factor[:, j] @ factor) / np.sqrt(left[j])
        factor = np.vstack([factor, row])
        left = left - row**2
    if not chosen:
        return None
    loadings = solve_triangular(factor[:, chosen], factor) * lengths / lengths[chosen, None]
    return chosen, Field(y[0] - y[0, chosen] @ loadings, loadings)


@serial_blas
def members_of(model: Any, probes: Callable[[], Any]) -> tuple[list[Any], Field | None]:
    """Return the models that stand for one: of its components with their field, or of its outputs.

    `probes` gives a few points at which the outputs' relations must still hold.
    """
    if hasattr(model, "components_") and hasattr(model, "models_"):
        if model.components_ is None:
            return list(model.models_), None
        varies = np.ptp(model.y_, axis=0) > 0
        return list(model.models_), Field(model.mean_, model.components_ * varies)
    if isinstance(model, AutoKriging) and model.y_.ndim == 1:
        return list(model.members_), Field(np.zeros(1), np.reshape(model.weights_, (-1, 1)))
    if not isinstance(model, Kriging) or model.y_.ndim == 1:
        return [model], None
    # Outputs that share a kernel keep the linear relations that they have on the runs.
    if found := _through_few_outputs(model.y_):
        chosen, field = found
        predicted = model.predict(probes())
        errors = np.abs(field(predicted[:, chosen]) - predicted).max(axis=0)
        allowed = 100 * TOLERANCE * model.y_.std(axis=0) + 1e-12 * np.abs(predicted).max(axis=0)
        if np.all(errors <= allowed):
            return [model.output(j) for j in chosen], field
    return [model], None
