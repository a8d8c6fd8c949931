"""Opening a saved model of any kind."""

import os
from typing import Any

from fastkrig.blas_threads import serial_blas
from fastkrig.models import archive
from fastkrig.models.exact.model import Kriging
from fastkrig.models.nested.model import NestedKriging

MODELS: dict[str, Any] = {model._saved_name: model for model in (Kriging, NestedKriging)}


@serial_blas
def load(path: str | os.PathLike[str]) -> Any:
    """Open a model that `save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Kriging or NestedKriging

    Raises
    ------
    ModelFileError
        If the file is cut, damaged, not a model, or from a newer version.
    """
    with archive.opened(path) as file:
        kind = file.header["model"]
        file.require(kind in MODELS, f"it holds a {kind!r}, which may need a newer fastkrig")
        options = {name: archive.decode(value) for name, value in file.header["options"].items()}
        model = MODELS[kind](**options)
        model._restore(file)
    return model
