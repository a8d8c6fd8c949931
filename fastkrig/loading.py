"""Opening a saved model of any kind."""

import os
from typing import Any

from fastkrig.embed.model_file import read_learned
from fastkrig.errors import FunctionError
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.compressed import CompressedKriging
from fastkrig.models.constrained.model import ConstrainedKriging
from fastkrig.models.kriging import Kriging
from fastkrig.models.multi_fidelity.model import MultiFidelityKriging
from fastkrig.models.multi_output.model import MultiOutputKriging
from fastkrig.models.nested.model import NestedKriging
from fastkrig.models.vecchia.model import VecchiaKriging
from fastkrig.runtime.blas_threads import serial_blas
from fastkrig.sequential.loop.multi_fidelity import MultiFidelityOptimizer
from fastkrig.sequential.loop.optimizer import Optimizer
from fastkrig.sequential.loop.study import Study
from fastkrig.storage import archive
from fastkrig.storage.functions import match_functions, using

MODELS: dict[str, Any] = {
    model._saved_name: model
    for model in (
        Kriging,
        AutoKriging,
        CompressedKriging,
        NestedKriging,
        VecchiaKriging,
        ConstrainedKriging,
        MultiFidelityKriging,
        MultiOutputKriging,
        Study,
        Optimizer,
        MultiFidelityOptimizer,
    )
}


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
    learned = read_learned(path)
    with archive.opened(learned.saved if learned else path) as file:
        kind = file.header["model"]
        file.require(kind in MODELS, f"it holds a {kind!r}, which may need a newer fastkrig")
        names = file.texts("functions") if "functions" in file.header else ()
        with using(match_functions(names, functions)):
            try:
                model = MODELS[kind]._from_file(file)
            except Exception as error:
                if not names or isinstance(error, FunctionError | MemoryError):
                    raise
                raise FunctionError(
                    f"The model could not be made again with these functions: {error} Pass "
                    f"{list(names)} as they were at saving, and check that the file is whole."
                ) from error
        return learned.applied_to(model) if learned else model
