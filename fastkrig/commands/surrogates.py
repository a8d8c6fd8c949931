"""The commands that fit a model and use it: fit, summary, validate, predict, sobol and the rest."""

import zipfile
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import fastkrig as fk
from fastkrig.commands import runs
from fastkrig.commands.sheets import Sheet, plain, read_sheet, to_level, write_sheet
from fastkrig.commands.specifications import parse_inputs
from fastkrig.errors import warn_each
from fastkrig.inputs.names import input_names
from fastkrig.storage import archive

MODELS = {"auto": "AutoKriging", "kriging": "Kriging", "vecchia": "VecchiaKriging"}
# The entry of a file's header that keeps the outputs' names.
OUTPUTS = "output_columns"


class Saved:
    """A saved model or table, with the names of its columns."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.model = fk.load(path)
        if not hasattr(self.model, "predict"):
            raise fk.InputError(f"{path} holds a study. Use a file from `fastkrig fit`.")
        self.has_names = hasattr(self.model, "feature_names_in_")
        names = tuple(self.model.feature_names_in_) if self.has_names else None
        self.inputs = input_names(names, self.model.n_features_in_)
        self.outputs: Sequence[str] = ()
        if zipfile.is_zipfile(path) and Path(path).suffix != ".fkm":
            with archive.opened(path) as file:
                if OUTPUTS in file.header:
                    self.outputs = file.texts(OUTPUTS)
                else:
                    self.outputs = file.header.get("output_names") or ()

    def require_model(self, task: str) -> None:
        if isinstance(self.model, fk.LookupTable):
            raise fk.InputError(f"{self.path} is a table. {task} the model that it came from.")

    def output_names(self, values: Any) -> Sequence[str]:
        """Return the outputs' names, given values with a row for each point."""
        if self.outputs or values.ndim == 1:
            return self.outputs or ["y"]
        return [f"y{j}" for j in range(values.shape[1])]

    def read(self, path: str, options: Namespace, outputs: Sequence[str] = ()) -> tuple[Sheet, Any]:
        """Return a sheet and its points. A model without names takes the columns in order."""
        if not (self.has_names or options.columns):
            options.columns = [*self.inputs, *outputs]
        sheet = read_sheet(path, [*self.inputs, *outputs], options)
        return sheet, runs.read_points(sheet, self.inputs, self.model.categories_)

    def domain(self, specifications: Sequence[str]) -> dict[str, Any]:
        """Return each input's range or levels in the runs, unless the user gives another."""
        domain = dict[str, Any](
            zip(self.inputs, map(tuple, self.model.bounds_.tolist()), strict=True)
        )
        for column, levels in self.model.categories_.items():
            domain[self.inputs[column]] = fk.Categorical(levels)
        spellings = {plain(name): name for name in self.inputs}
        for name, given in parse_inputs(specifications).items():
            if name not in domain and plain(name) not in spellings:
                raise fk.InputError(f"The model has no input {name}. It has {list(self.inputs)}.")
            domain[name if name in domain else spellings[plain(name)]] = given
        return domain


def _save(model: Any, path: str, outputs: Sequence[str]) -> None:
    header, arrays = model._to_plain()
    archive.write(path, header | {OUTPUTS: list(outputs)}, arrays)


def _require_folder(path: str | None) -> None:
    """Refuse, before the work, a result that could not be written."""
    if path and not Path(path).resolve().parent.is_dir():
        raise fk.InputError(f"The folder of {path} does not exist. Create it first.")


def save_plot(path: str | None, draw: Callable[[], Any]) -> None:
    if path:
        figure = np.ravel(draw())[0].figure
        with archive.replacing(path) as stream:
            figure.savefig(stream, format=Path(path).suffix[1:] or "png", dpi=150)


def _new_model(options: Namespace) -> Any:
    settings: dict[str, Any] = {}
    if options.nugget is not None:
        if options.model == "auto":
            raise fk.InputError("--model auto finds the noise itself. Use --model kriging too.")
        settings["nugget"] = to_level(options.nugget)
    if options.mpi:
        if options.runs == "-":
            raise fk.InputError("Only one rank gets standard input. With --mpi, name a file.")
        from mpi4py import MPI

        settings["comm"] = MPI.COMM_WORLD
    return getattr(fk, MODELS[options.model])(**settings)


def fit(options: Namespace) -> None:
    _require_folder(options.out)
    model = _new_model(options)
    sheet = read_sheet(options.runs, options.output, options)
    noise_columns = [options.noise] if options.noise else []
    names = options.inputs or runs.choose_inputs(
        sheet, [*options.output, *options.ignore, *noise_columns]
    )
    declared = {sheet.find(name) for name in options.categorical}
    categorical = [
        column
        for column, name in enumerate(names)
        if sheet.find(name) in declared or sheet.is_text(name)
    ]
    X = runs.read_points(sheet, names, categorical)
    y, failures = runs.read_values(sheet, options.output)
    kept = runs.finished_rows(y, failures, options.skip_failed)
    noise = sheet.numbers(options.noise, may_fail=True)[kept] if options.noise else None
    model.fit(X[kept], y[kept], noise, names=names, categorical=categorical or None)
    if not options.mpi or model.comm.rank == 0:
        _save(model, options.out, options.output)


def summary(options: Namespace) -> None:
    saved = fk.load(options.file)
    describe = getattr(saved, "summary", None) or getattr(saved, "result", lambda: saved)
    print(describe())


def validate(options: Namespace) -> None:
    saved = Saved(options.model)
    saved.require_model("Validate")
    names = saved.output_names(saved.model.y_)
    if options.runs is None:
        scores = saved.model.loo()
    else:
        sheet, X = saved.read(options.runs, options, options.output or names)
        y, failures = runs.read_values(sheet, options.output or names)
        kept = runs.finished_rows(y, failures, options.skip_failed)
        scores = saved.model.validate(X[kept], y[kept])
    warn_each(saved.model.warnings_)
    results = {"q2": scores.q2, "rmse": scores.rmse, "coverage": scores.coverage()}
    columns = {name: np.atleast_1d(result) for name, result in results.items()}
    write_sheet({"output": names, **columns}, options.out)
    save_plot(options.plot, lambda: fk.plot.validation(scores))


def predict(options: Namespace) -> None:
    saved = Saved(options.model)
    if options.interval is not None:
        saved.require_model("Use --std, or take --interval from")
    sheet, Z = saved.read(options.points, options)
    columns = {name: sheet.cells[sheet.find(name)] for name in options.keep}
    columns |= runs.by_name(saved.inputs, Z)
    result = saved.model.predict(Z, return_std=True) if options.std else [saved.model.predict(Z)]
    names = saved.output_names(result[0])
    for array, suffix in zip(result, ("", "_std"), strict=False):
        columns |= runs.by_name(names, array, suffix)
    if options.interval is not None:
        low, high = saved.model.predict_interval(Z, options.interval)
        columns |= runs.by_name(names, low, "_low") | runs.by_name(names, high, "_high")
    write_sheet(columns, options.out)


def sobol(options: Namespace) -> None:
    saved = Saved(options.model)
    domain = saved.domain(options.inputs)
    indices = fk.sensitivity.sobol_indices(saved.model, domain, n=options.n, rng=options.seed)
    outputs = saved.output_names(indices.first.T)
    columns = {"output": np.repeat(outputs, len(domain)), "input": list(domain) * len(outputs)}
    for kind in "first", "total":
        ends = getattr(indices, f"{kind}_interval").reshape(-1, 2)
        columns[kind] = getattr(indices, kind).ravel()
        columns |= runs.by_name([f"{kind}_low", f"{kind}_high"], ends)
    write_sheet(columns, options.out)
    save_plot(options.plot, lambda: fk.plot.sobol_indices(indices))


def tabulate(options: Namespace) -> None:
    _require_folder(options.out)
    saved = Saved(options.model)
    saved.require_model("Tabulate")
    bounds = saved.domain(options.inputs) if options.inputs else None
    table = saved.model.tabulate(bounds=bounds, tolerance=options.tolerance)
    _save(table, options.out, saved.outputs)
    print(table)


def export(options: Namespace) -> None:
    model = Saved(options.model).model
    if (options.folder is None) == (options.out is None):
        raise fk.InputError("Name one target: a folder for source, or a .fkm file.")
    target = options.folder or options.out
    if Path(target).suffix == ".fkm":
        fk.export_model(model, target, variance=options.variance)
        print(target)
    else:
        print(*fk.export_c(model, target, options.name, variance=options.variance), sep="\n")


def c_library(options: Namespace) -> None:
    print(*fk.export_library(options.folder), sep="\n")
