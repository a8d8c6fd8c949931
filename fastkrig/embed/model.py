"""The embedded model: any model as a flat list of members, and the rule that combines them."""

import contextlib
import copy
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.compiler.jit import Array, Indices
from fastkrig.core.embedding import fields
from fastkrig.core.embedding.table import TABLE
from fastkrig.embed.members import (
    TABULATE,
    Member,
    Values,
    exact_member,
    learning_of,
    vecchia_member,
)
from fastkrig.errors import InputError, UnsupportedError, silenced, warn
from fastkrig.inputs.checks import input_names
from fastkrig.storage import archive

UNCORRECTED = (
    "The finer runs correct the coarsest level's errors, which {} cannot count for a mixture, a "
    "Vecchia model or an output transform. The means are the model's, but the variances leave that "
    "out. Use a plain fk.Kriging as coarse_model, or embed model.tabulate()."
)


@dataclass(frozen=True)
class Embedded:
    """`x` and `y` are the distinct runs, and `run_of` says which one each of the user's rows is."""

    members: Sequence[Member]
    bounds: Array
    names: Sequence[str]
    levels: dict[int, Sequence[Any]]
    x: Array
    y: Array
    run_of: Indices
    learning: int
    n_scores: int
    has_variance: bool = True
    # With no rows, the outputs are the first scores.
    components: Array = field(default_factory=lambda: np.empty(0))
    offsets: Array = field(default_factory=lambda: np.empty(0))
    truncation: Array = field(default_factory=lambda: np.empty(0))

    def values(self, saved: bytes = b"", has_factor: bool = True) -> Values:
        """Return the values of the fields that the members share."""
        n, d = self.x.shape
        labels = label_bytes(self.names, self.levels)
        return vars(self) | {
            "d": d,
            "m": self.y.shape[1],
            "n": n,
            "n_members": len(self.members),
            "has_factor": has_factor,
            "is_refitted": 0,
            "file_size": len(saved),
            "model_file": np.frombuffer(saved, np.uint8),
            "origins": np.arange(n),
            "n_levels": [len(self.levels.get(column, ())) for column in range(d)],
            "n_letters": len(labels),
            "labels": labels,
            "n_components": len(self.components),
        }


def label_bytes(names: Sequence[str], levels: dict[int, Sequence[Any]]) -> Any:
    labels = [*names, *(level for column in sorted(levels) for level in levels[column])]
    text = "".join(str(label).replace("\0", " ") + "\0" for label in labels)
    return np.frombuffer(text.encode(errors="replace"), np.uint8)


def extents_of(entry: fields.Field, values: Values) -> list[int]:
    return [int(evaluate(extent, values)) for extent in entry.extents]


def evaluate(expression: str, values: Values) -> Any:
    """Return the value of one of the expressions in the table of fields."""
    return eval(expression, {}, values)


def array_of(entry: fields.Field, values: Values) -> Any:
    """Return a field's value with the type and the shape that the table gives it."""
    return np.asarray(values[entry.name], entry.dtype).reshape(extents_of(entry, values))


def _process(member: Member) -> Embedded:
    model = member.model
    runs = model._fitted.runs
    rows = runs.rows
    # A run may observe derivatives alone.
    y = np.nan_to_num(rows.y[runs.leaders]).reshape(-1, rows.n_outputs)
    covered = model._covered_points()
    return Embedded(
        members=[member],
        bounds=np.column_stack([covered.min(axis=0), covered.max(axis=0)]),
        names=input_names(model._fitted.names, model.n_features_in_),
        levels=model.categories_,
        x=rows.X[runs.leaders],
        y=y,
        run_of=runs.site_of,
        learning=learning_of(model._fitted),
        n_scores=rows.n_outputs,
    )


def _joined(parts: Sequence[Embedded], members: Sequence[Member]) -> Embedded:
    """Return models of the same runs as one. Rows are removed only if all number them alike."""
    first = parts[0]
    learning = min(part.learning for part in parts)
    if not all(np.array_equal(part.run_of, first.run_of) for part in parts):
        learning = min(learning, fields.APPENDS)
    return replace(first, members=members, learning=learning)


def _mixture(model: Any, job: str) -> Embedded:
    mixture = model._fitted
    if not hasattr(mixture, "weights"):
        return _outputs(model, job)
    if any(member._saved_name not in BUILDERS for member in mixture.members):
        raise UnsupportedError(
            f"{job} cannot take the features that this AutoKriging has learned. {TABULATE} "
            "Or fit it with learn_features=False."
        )
    parts = [embed(member, job) for member in mixture.members]
    pairs = zip(parts, mixture.weights.tolist(), strict=True)
    return _joined(parts, [replace(part.members[0], weight=weight) for part, weight in pairs])


def _outputs(model: Any, job: str) -> Embedded:
    """Each model's own score stands in its turn, and those of its coarser levels come after all."""
    outputs = model._fitted
    parts = [embed(member, job) for member in outputs.models]
    members: list[Member] = []
    n_scores = len(parts)
    for output, part in enumerate(parts):
        earlier = len(members)
        for member in part.members:
            score = n_scores + member.first_score - 1 if member.first_score else output
            source = earlier + member.source if member.source >= 0 else -1
            members.append(replace(member, first_score=score, source=source))
        n_scores += part.n_scores - 1
    leaders = np.unique(parts[0].run_of, return_index=True)[1]
    y = np.nan_to_num(outputs.tables[-1][outputs._rows_of(0)[leaders]])
    whole = replace(_joined(parts, members), y=y, bounds=model.bounds_, n_scores=n_scores)
    if outputs.is_known is not None:
        whole = replace(whole, learning=min(whole.learning, fields.APPENDS))
    components = outputs.components
    if components is None:
        return whole
    return replace(
        whole,
        components=components.vectors,
        offsets=components.mean,
        truncation=outputs.truncation,
        learning=whole.learning if components.are_whole else fields.FIXED,
    )


def _fidelities(model: Any, job: str) -> Embedded:
    """The finest level has the score zero, its source the score one, and so on."""
    levels = model._fitted
    chain = list(levels.chain(len(levels.models) - 1))
    parts = [embed(levels.models[level], job) for level in chain]
    is_nested = levels._is_nested(chain[0])
    finer = np.empty((0, model.n_features_in_))
    members: list[Member] = []
    for score, (level, part) in enumerate(zip(chain, parts, strict=True)):
        below = sum(len(coarser.members) for coarser in parts[score + 1 :])
        placed = [replace(member, first_score=score, source=below - 1) for member in part.members]
        first = placed[0] = replace(placed[0], rho=levels.rho(level))
        if score and not is_nested:
            if len(placed) > 1 or first.kind is not fields.EXACT or first.model._fitted.runs.output:
                warn(UNCORRECTED.format(job))
            else:
                placed[0] = replace(first, finer=levels.inputs(levels.sources[level], finer))
        members = placed + members
        finer = np.vstack([finer, part.x[:, : finer.shape[1]]])
    return replace(
        parts[0],
        members=members,
        bounds=model.bounds_,
        names=parts[-1].names,
        x=parts[0].x[:, : finer.shape[1]],
        learning=fields.FIXED,
        n_scores=len(chain),
    )


def _lookup_table(table: Any, job: str) -> Embedded:
    arrays = table._splines.table
    d = table.n_features_in_
    n_output_rows, m = arrays.outputs.shape
    values = arrays._asdict() | {
        "d": d,
        "m": m,
        "n": 0,
        "scratch": table._splines.scratch_size,
        "has_variance": table._has_variance,
        "n_cells": len(arrays.cells),
        "n_pieces": len(arrays.pieces),
        "n_blocks": len(arrays.cores),
        "block_size": arrays.cores.shape[1],
        "n_output_rows": n_output_rows,
    }
    return Embedded(
        members=[Member(TABLE, lambda _: values, table)],
        bounds=table.bounds_,
        names=input_names(table._names, d),
        levels=table.categories_,
        x=np.empty((0, d)),
        y=np.empty((0, m)),
        run_of=np.empty(0, np.int64),
        learning=fields.FIXED,
        n_scores=m,
        has_variance=table._has_variance,
    )


# By the name that a class has in saved files, as the classes themselves call this module.
BUILDERS: dict[str, Callable[[Any, str], Embedded]] = {
    "Kriging": lambda model, job: _process(exact_member(model, job)),
    "CompressedKriging": lambda model, job: _process(exact_member(model, job)),
    "VecchiaKriging": lambda model, job: _process(vecchia_member(model, job)),
    "AutoKriging": _mixture,
    "MultiOutputKriging": _outputs,
    "MultiFidelityKriging": _fidelities,
    "LookupTable": _lookup_table,
}


def _without_features(model: Any) -> Any:
    state = getattr(model, "_state", None)
    name = getattr(model, "_saved_name", "")
    if state is None or name not in ("AutoKriging", "MultiOutputKriging"):
        return model
    if not hasattr(state, "weights"):
        models = tuple(map(_without_features, state.models))
        return model if models == state.models else model._with_state(replace(state, models=models))
    if all(member._saved_name in BUILDERS for member in state.members):
        return model
    with silenced():
        return copy.copy(model).set_params(learn_features=False).refit()


def embeddable(model: Any, job: str) -> Any:
    """Return the model, or if it has learned features, a fit of the same runs without them."""
    plain = _without_features(model)
    if plain is not model:
        warn(
            f"{job} cannot hold the features that AutoKriging learned for a jump or a front, so it "
            "takes a less accurate fit without them. To keep that accuracy, embed "
            "model.tabulate(). Fitting with learn_features=False avoids this warning."
        )
    return plain


def embed(model: Any, job: str) -> Embedded:
    """Return a model as the engines hold it, or say why they cannot."""
    builder = BUILDERS.get(getattr(model, "_saved_name", ""))
    if builder is not None:
        return builder(model, job)
    if not hasattr(model, "compress"):
        raise InputError(f"{job} cannot take a {type(model).__name__}. Pass a fitted model.")
    raise UnsupportedError(
        f"{job} cannot take a {type(model).__name__}. {TABULATE} Or embed model.compress()."
    )


def saved_bytes(model: Any) -> bytes:
    """Return the model's file, for a state or an exported model to carry."""
    plain = copy.copy(model)
    # No file can hold a prior of the user's, and it bears on later fits alone.
    if not isinstance(getattr(model, "prior", ""), str):
        plain.prior = model._defaults()["prior"]
    stream = io.BytesIO()
    archive.write_to(stream, *plain._to_plain())
    return stream.getvalue()


def _new_noise(whole: Embedded, count: int) -> Any:
    """Return the known noise that the engines give appended runs, as `update` takes it."""
    by_score = {m.first_score: m.model._fitted.rows.noise.mean() for m in whole.members}
    noises = np.array(list(by_score.values()))
    if np.ptp(noises) and len(whole.components) == 0:
        return np.tile(noises, (count, 1))
    return noises.mean() or None


class Learned(NamedTuple):
    """The Python model as it was embedded, and the runs that an engine holds now."""

    saved: io.BytesIO
    origins: Indices
    x: Array
    y: Array
    is_refitted: bool = False  # by the C library, whose own fit has no Python model

    def applied_to(self, model: Any) -> Any:
        """Return that model, with the same runs removed and appended."""
        if len(self.origins) == 0:
            return model
        with silenced():
            whole = embed(model, "load")
        is_new = self.origins < 0
        rows = model._fitted.rows
        removed = np.flatnonzero(~np.isin(whole.run_of, self.origins)).tolist()
        if removed:
            # Removal comes first, as a new run may replace an old one, if the rest can stand alone.
            with contextlib.suppress(InputError):
                model = model.remove(removed)
                removed = []
        if is_new.any():
            y = self.y[is_new] if rows.y.ndim > 1 else self.y[is_new, 0]
            model.update(rows.decoded(self.x[is_new]), y, _new_noise(whole, len(y)))
        return model.remove(removed) if removed else model
