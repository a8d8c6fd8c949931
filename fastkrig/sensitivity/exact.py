"""The Sobol' indices of a kriging mean, without sampling."""

from typing import Any

import numpy as np

from fastkrig.errors import InputError
from fastkrig.inputs import checks
from fastkrig.models.kriging import Kriging, fit_of
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.runtime.progress import Progress
from fastkrig.sensitivity.indices import Factors, SobolIndices, from_closed_variances
from fastkrig.sensitivity.integrals import closed_variances
from fastkrig.sensitivity.subject import Subject


def exact_sobol_indices(
    model: Kriging, inputs: Any, *, second_order: bool = False, groups: Any = None
) -> SobolIndices:
    """Return the Sobol' indices of a model's mean from one-input quadratures, in O(n²d).

    Parameters
    ----------
    model : Kriging
        Fitted, with a kernel in tensor form and a polynomial trend.
    inputs, second_order, groups
        As for `sobol_indices`.

    Returns
    -------
    SobolIndices
        Without intervals. For the surrogate's own uncertainty, see `n_paths` in `sobol_indices`.
    """
    fit, laws = fit_of(model, "exact_sobol_indices"), Subject(model, inputs).laws
    if fit.runs.output:
        raise InputError(
            "Under an output transform the mean is no sum of products, so it has no exact indices. "
            "Use sobol_indices."
        )
    factors = Factors.of(groups, laws.names, len(laws))
    with serial_blas, Progress(checks.check_progress(model.progress), "Integrating"):
        return from_closed_variances(
            factors,
            checks.check_flag("second_order", second_order),
            lambda masks: closed_variances(fit.posterior, fit.runs.transform, laws, masks),
            float(np.abs(model.y_).max()),
            "exact for the model's mean",
        )
