"""The commands that choose runs: design, and ask and tell on a study's file."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from filelock import FileLock

import fastkrig as fk
from fastkrig.commands import runs
from fastkrig.commands.sheets import read_sheet, write_sheet
from fastkrig.commands.specifications import parse_inputs
from fastkrig.commands.surrogates import save_plot
from fastkrig.errors import warn
from fastkrig.inputs.names import input_names


def design(options: Namespace) -> None:
    inputs = parse_inputs(options.inputs)
    if options.method == "lhs":
        X = fk.design.balanced(options.n, inputs, rng=options.seed)
    else:
        sequence = getattr(fk.design, options.method)
        X = fk.design.scale(sequence(options.n, len(inputs), rng=options.seed), inputs)
    write_sheet(_as_columns(inputs, X), options.out)
    save_plot(options.plot, lambda: fk.plot.design(X, names=list(inputs)))


def _as_columns(inputs: dict[str, Any], X: Any) -> dict[str, Any]:
    """Return the points by name, with whole numbers written as a simulator expects them."""
    columns = runs.by_name(list(inputs), X)
    for name, kind in inputs.items():
        if isinstance(kind, fk.Integer):
            columns[name] = columns[name].astype(int)
        elif isinstance(kind, fk.Categorical):
            columns[name] = [kind.levels[kind.levels.index(level)] for level in columns[name]]
    return columns


def _turn(path: str) -> FileLock:
    """Return the lock under which one job at a time reads, changes and replaces a study."""
    return FileLock(f"{Path(path).resolve()}.lock")


def _inputs_of(study: Any) -> dict[str, Any]:
    domain = study._domain
    kinds = domain.laws.coding.kinds if domain.laws.coding else [None] * domain.d
    return dict(zip(input_names(domain.names, domain.d), kinds, strict=True))


def _open_study(options: Namespace) -> Any:
    """Load the study, or begin it. Many jobs may describe it, as long as they agree."""
    saved = fk.sequential.Study.load(options.study) if Path(options.study).exists() else None
    if saved is not None and not options.inputs:
        return saved
    if not options.inputs:
        raise fk.InputError(f"{options.study} does not exist. To begin it, name its inputs too.")
    described = fk.Optimizer(
        parse_inputs(options.inputs),
        n_objectives=options.objectives,
        n_constraints=options.constraints,
        nugget="estimate" if options.noisy else 0.0,
        rng=options.seed,
    )
    if saved is not None and saved._settings().to_plain() != described._settings().to_plain():
        raise fk.InputError(
            f"{options.study} was begun with other inputs or options. "
            "Leave them out to go on with it, or choose another file."
        )
    return described if saved is None else saved


def ask(options: Namespace) -> None:
    with _turn(options.study):
        study = _open_study(options)
        X = study.ask(options.n)
        study.save(options.study)
    write_sheet(_as_columns(_inputs_of(study), X), options.out)


def tell(options: Namespace) -> None:
    # The sheet is read outside the lock: it may come down a pipe from a job that is still running.
    inputs = _inputs_of(_wait_for_input(options))
    sheet = read_sheet(options.runs, list(inputs), options)
    taken = {sheet.find(name) for name in inputs}
    outputs = options.output or [name for name in sheet.cells if name and name not in taken]
    categorical = [j for j, kind in enumerate(inputs.values()) if isinstance(kind, fk.Categorical)]
    X = runs.read_points(sheet, list(inputs), categorical)
    with _turn(options.study):
        study = fk.sequential.Study.load(options.study)
        count = study.y.shape[1] if study.y.ndim > 1 else 1
        if len(outputs) != count:
            raise fk.InputError(
                f"The study takes {count} values a run, and {sheet.source} offers {outputs}. "
                "Name them with --output: the objectives, and then the constraints."
            )
        y, failures = runs.read_values(sheet, outputs)
        study.tell(X, y).save(options.study)
    if failures:
        warn(f"{failures} The study records that, and steers away from there.")


def _wait_for_input(options: Namespace) -> Any:
    """Return the study once the runs begin to arrive, as `ask` may create it in the same pipe."""
    if options.runs == "-":
        sys.stdin.buffer.peek()  # type: ignore[union-attr]
    return fk.sequential.Study.load(options.study)
