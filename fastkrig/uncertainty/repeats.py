"""Repeated points as samples of a distribution, whose mean and spread are both interpolated."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastkrig.errors import InputError
from fastkrig.inputs.checks import Array


def predict_distribution_wise(model: Any, X: ArrayLike) -> tuple[Array, Array]:
    """Predict so that a repeated point gives back the mean and the spread of its runs.

    Unlike that of a model with noise, the standard deviation at such a point does not shrink as
    the repeats grow in number.

    Parameters
    ----------
    model : Kriging
        Fitted to all the runs of one output, with no noise and no output transform. Its warning
        that it has averaged the repeats can then be ignored.
    X : array or DataFrame of shape (q, d), or (d,) for one point

    Returns
    -------
    mean, std : arrays of shape (q,)

    References
    ----------
    Le Riche, Mohammadi, Durrande, Touboul and Bay (2017).

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     model = fk.Kriging(fk.Matern52(1.0, 1.0)).fit([0, 1, 1, 2], [0, 1, 3, 0])
    >>> np.round(fk.predict_distribution_wise(model, [1.0]), 3).ravel()
    array([2., 1.])
    """
    from scipy.sparse import coo_array

    is_plain = hasattr(model, "kriging_weights") and model.y_.ndim == 1
    if not is_plain or model.nugget_ > 0 or model.output_power_ is not None:
        raise InputError(
            "The distribution-wise prediction needs a Kriging model of one output, with no nugget "
            "and no output transform. For a model with noise, use predict(include_noise=True)."
        )
    y = model.y_
    points = np.unique(model.X_.astype(str), axis=0, return_inverse=True)[1]
    counts = np.bincount(points)
    centred = y - (np.bincount(points, y) / counts)[points]
    variances = np.bincount(points, centred**2) / counts
    members = coo_array((np.ones(len(y)), (np.arange(len(y)), points)))
    weights = model.kriging_weights(X) @ members
    mean, std = model.predict(X, return_std=True)
    return mean, np.sqrt(std**2 + weights**2 @ variances)
