"""Opening a saved model of any kind."""

import importlib
import os
from typing import Any

from fastkrig.errors import FunctionError
from fastkrig.models.base import MODULES, model_class
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.storage import archive
from fastkrig.storage.functions import match_functions, using

# Besides the models, a file may hold these. Only the module that is needed gets imported.
OTHER_MODULES = {
    "LookupTable": "fastkrig.lookup.table",
    "MultiFidelityOptimizer": "fastkrig.sequential",
    "Optimizer": "fastkrig",
    "Study": "fastkrig.sequential",
}


def _saved_class(name: str) -> Any:
    if name in MODULES:
        return model_class(name)
    return getattr(importlib.import_module(OTHER_MODULES[name]), name)


@serial_blas
def load(path: str | os.PathLike[str], *, functions: Any = None) -> Any:
    """Open a model or a study that `save` wrote. No code in the file is run.

    It also opens a file from `export_model`, with what the C library has since learned.

    Parameters
    ----------
    path : str or path
    functions : callable, list or dict, optional
        For a model with `Warped`, `CustomKernel` or a function as its trend: those functions again,
        alone, as a list, or by name. They are checked against values that the file holds.

    Returns
    -------
    A model or a study, of the kind that was saved.

    Raises
    ------
    ModelFileError
        If the file is cut, damaged, not a model, or from a newer version. Also if a function is
        missing, or gives other values than it did.

    Examples
    --------
    >>> x = np.geomspace(1, 100, 12)
    >>> fk.Kriging(fk.Warped(fk.Matern52(), np.log)).fit(x, np.sin(np.log(x))).save("model.npz")
    >>> fk.load("model.npz", functions=np.log).predict([np.e]).round(2)
    array([0.84])
    """
    with open(archive.check_path(path), "rb") as stream:
        is_archive = stream.read(2) == b"PK"
    learned = None
    if not is_archive:  # the embedding code takes a while to import
        from fastkrig.embed.model_file import read_learned

        learned = read_learned(path)
    if learned and learned.is_refitted and not learned.saved.getvalue():
        return _saved_class("Kriging")().fit(learned.x, learned.y)
    with archive.opened(learned.saved if learned else path) as file:
        kind = file.header["model"]
        is_known = kind in MODULES or kind in OTHER_MODULES
        file.require(is_known, f"it holds a {kind!r}, which may need a newer fastkrig")
        names = file.texts("functions") if "functions" in file.header else ()
        with using(match_functions(names, functions)):
            try:
                model = _saved_class(kind)._from_file(file)
            except Exception as error:
                if not names or isinstance(error, FunctionError | MemoryError):
                    raise
                raise FunctionError(
                    f"The model could not be made again with these functions: {error} Pass "
                    f"{list(names)} as they were at saving, and check that the file is whole."
                ) from error
    if learned is None:
        return model
    model = learned.applied_to(model)
    return model.refit() if learned.is_refitted else model
