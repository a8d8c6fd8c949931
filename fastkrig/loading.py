"""Opening a saved model of any kind."""

import os
from typing import Any

from fastkrig.models.constrained.model import ConstrainedKriging
from fastkrig.models.kriging import Kriging
from fastkrig.models.nested.model import NestedKriging
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sequential.optimizer import Optimizer
from fastkrig.sequential.study import Study
from fastkrig.storage import archive

MODELS: dict[str, Any] = {
    model._saved_name: model
    for model in (Kriging, NestedKriging, ConstrainedKriging, Study, Optimizer)
}


@serial_blas
def load(path: str | os.PathLike[str]) -> Any:
    """Open a model or a study that `save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    A model or a study, of the kind that was saved.

    Raises
    ------
    ModelFileError
        If the file is cut, damaged, not a model, or from a newer version.
    """
    with archive.opened(path) as file:
        kind = file.header["model"]
        file.require(kind in MODELS, f"it holds a {kind!r}, which may need a newer fastkrig")
        return MODELS[kind]._from_file(file)
