"""The Sobol' indices of a kriging mean, without sampling."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.estimation.fit import ExactFit
from fastkrig.inputs.checks import Array
from fastkrig.inputs.distributions import Laws
from fastkrig.models.grids import with_triangle
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.progress import Progress
from fastkrig.sensitivity.factors import Factors
from fastkrig.sensitivity.fields import Field, members_of
from fastkrig.sensitivity.grid_integrals import closed_variances, is_tensor
from fastkrig.sensitivity.indices import SobolIndices, finish, from_closed_variances
from fastkrig.sensitivity.integrals import Expansion, closed_covariances
from fastkrig.sensitivity.subject import Subject, probes, require_independent


def _by_output(fits: list[ExactFit], field: Field | None, laws: Laws, masks: Array) -> Array:
    if field is None and all(map(is_tensor, fits)):
        return np.column_stack([closed_variances(fit, laws, masks) for fit in fits])
    dense = (with_triangle(fit, "exact_sobol_indices") for fit in fits)
    parts = [Expansion(fit.posterior, fit.runs.transform) for fit in dense]
    if field is None:
        return np.hstack([closed_covariances([part], laws, masks)[:, 0] for part in parts])
    covariances = closed_covariances(parts, laws, masks).reshape(len(masks), -1)
    return field.covariances(covariances, np.ones(len(parts)))


def _fits(subject: Subject) -> tuple[list[ExactFit], Field | None]:
    model = subject.f
    laws = subject.laws
    members, field = members_of(model, lambda: laws.decode(probes(laws)))
    if isinstance(model, Kriging) and model.y_.ndim == 2:
        m = model.y_.shape[1]
        if field is None or m <= len(members) ** 2 or model.solver_ == "kronecker":
            members = [model.output(j) for j in range(m)]
            field = None
    fits = [fit_of(member, "exact_sobol_indices") for member in members]
    if laws.coding.levels or any(fit.runs.output or fit.rows.coding for fit in fits):
        raise InputError(
            "Exact indices need numeric inputs and no output transform, under which the mean is no "
            "sum of products. For this model, use sobol_indices."
        )
    return fits, field


def exact_sobol_indices(
    model: Any, inputs: Any, *, second_order: bool = False, groups: Any = None, subsets: Any = None
) -> SobolIndices:
    """Return the Sobol' indices of a model's mean from one-input quadratures, in O(n²d).

    Parameters
    ----------
    model : Kriging or MultiOutputKriging
        Fitted, with kernels in tensor form and polynomial trends. For a field, the cost grows with
        the square of the number of components, and `sobol_indices` is often faster.
    inputs, second_order, groups, subsets
        As for `sobol_indices`.

    Returns
    -------
    SobolIndices
        Without intervals. For the surrogate's own uncertainty, see `n_paths` in `sobol_indices`.

    References
    ----------
    Oakley and O'Hagan (2004); Chen, Jin and Sudjianto (2005).

    Examples
    --------
    >>> X = fk.design.sobol(16, 2, rng=0)
    >>> model = fk.Kriging().fit(X, X @ [1, 2])
    >>> fk.sensitivity.exact_sobol_indices(model, [(0, 1)] * 2).first.round(2)
    array([0.2, 0.8])
    """
    if not (isinstance(model, Kriging) or hasattr(model, "components_")):
        raise InputError(
            "exact_sobol_indices needs the exact posterior of a fitted fk.Kriging, and model is "
            f"of type {type(model).__name__}. Use sobol_indices, which takes any model or function."
        )
    require_independent(inputs)
    subject = Subject(model, inputs)
    laws = subject.laws
    fits, field = _fits(subject)
    factors = Factors.of(laws.names, len(laws), groups, second_order, subsets)
    with serial_blas, Progress(model.progress, "Integrating"):
        indices = from_closed_variances(
            factors,
            lambda masks: _by_output(fits, field, laws, masks),
            np.abs(model.y_).max(axis=0),
            "exact for the model's mean",
        )
    return finish(*indices, [], subject.warnings)
