"""A study's file, and going on from one under the options of a new call."""

import os
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Mask
from fastkrig.errors import InputError, ModelFileError
from fastkrig.inputs import checks
from fastkrig.inputs.saved_distributions import inputs_from_plain, inputs_match, inputs_to_plain
from fastkrig.models.auto.model import AutoKriging
from fastkrig.models.serialization import decode, encode
from fastkrig.sequential.criteria import CRITERIA
from fastkrig.sequential.criteria.base import Criterion
from fastkrig.sequential.loop.history import History
from fastkrig.sequential.loop.proposals import Models
from fastkrig.sequential.modelling.model_options import ModelOptions
from fastkrig.sequential.modelling.surrogate import Surrogate
from fastkrig.sequential.search.domain import Domain
from fastkrig.storage import archive


class Settings(NamedTuple):
    """The arguments that make a study. `options` has the keywords that a file's header holds."""

    domain: Domain
    criterion: Criterion
    options: dict[str, Any]

    def to_plain(self) -> dict[str, Any]:
        domain = self.domain
        criterion = self.criterion
        return {
            "inputs": inputs_to_plain(domain.laws),
            "names": domain.names and list(domain.names),
            "criterion": {"name": type(criterion).__name__, **vars(criterion)},
            **{name: encode(name, value) for name, value in self.options.items()},
        }

    def require_resumable(self, saved: "Settings", path: str | os.PathLike[str]) -> None:
        """Refuse by name what cannot change, which is all but `n_initial` and the candidates."""
        before = saved.to_plain()
        names = [name for name, value in self.to_plain().items() if value != before.get(name)]
        names += [n for n in ("costs", "model") if n in before and n not in self.options]
        names = [name for name in names if name not in ("n_initial", "inputs")]
        if self.domain.candidates is None and saved.domain.candidates is not None:
            names.append("candidates")
        if names:
            raise InputError(
                f"The study in {path} differs in its {' and '.join(names)}. Match it, or choose "
                "another file and pass the runs of fk.load(path) as X0 and y0."
            )


def write(
    path: str | os.PathLike[str],
    kind: str,
    settings: Settings,
    seed: int,
    history: History,
    models: Models,
) -> None:
    header = {
        "model": kind,
        "options": settings.to_plain(),
        "seed": seed,
        "models": [model.to_plain() for model in models],
    }
    arrays = history.to_arrays()
    candidates = settings.domain.candidates
    archive.write(path, header, arrays | ({} if candidates is None else {"candidates": candidates}))


def read_arguments(file: archive.Contents, inputs: Any) -> tuple[Any, Criterion, dict[str, Any]]:
    """Return the inputs, the criterion and the keywords that make the saved study again."""
    options = dict(file.header["options"])
    plain, names, criterion = (options.pop(name) for name in ("inputs", "names", "criterion"))
    inputs = inputs_from_plain(plain, names) if inputs is None else inputs
    laws = Domain(inputs).laws
    if not inputs_match(laws, plain):
        raise ModelFileError(
            f"The saved study has the inputs {plain}, not {inputs_to_plain(laws)}. "
            "Match them, or choose another file."
        )
    if names and laws.names != tuple(names):
        if laws.names:
            raise ModelFileError(
                f"The saved study's inputs have the names {names}, not {list(laws.names)}. "
                "Match them, or choose another file."
            )
        inputs = laws.joined(dict(zip(names, laws.marginals, strict=True)))
    options = {name: decode(value) for name, value in options.items() if name != "checkpoint"}
    if options.get("model") == "AutoKriging":
        options["model"] = AutoKriging()
    if file.has("candidates"):
        options["candidates"] = laws.decode(file.array("candidates", (None, len(plain))))
    criterion = dict(criterion)
    return inputs, CRITERIA[criterion.pop("name")](**criterion), options


def read_seed(file: archive.Contents) -> int:
    return checks.check_count("seed", file.header["seed"], 0)


def read_models(file: archive.Contents, options: ModelOptions, history: History) -> Models:
    """Return the saved models. Format 1 has no estimates, so its models are fitted when needed."""
    plains = file.header["models"]
    if not any("thetas" in plain for plain in plains):
        return ()
    file.require(len(plains) <= history.outputs.width + 1, "it has too many models")
    return tuple(Surrogate.from_plain(options, history, *pair) for pair in enumerate(plains))


def unseen_rows(history: History, X: checks.Array, values: checks.Array) -> Mask:
    """Tell which runs a study does not hold yet. Replicates count as often as they occur."""
    held = [row.tobytes() for row in np.hstack([history.X, history.values])[~history.is_pending]]
    is_new = np.ones(len(X), dtype=bool)
    for i, row in enumerate(np.hstack([X, values])):
        if row.tobytes() in held:
            held.remove(row.tobytes())
            is_new[i] = False
    return is_new
