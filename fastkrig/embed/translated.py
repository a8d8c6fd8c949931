"""The parts of the C library that are translated from the core: the search and the learner."""

from typing import Any

import numpy as np

from fastkrig.core.embedding import kernel_search
from fastkrig.core.embedding import state as exact_state
from fastkrig.core.estimation.default_kernel import write_code
from fastkrig.core.learner import file, query, risk, runs, state
from fastkrig.core.simd.buffers import take
from fastkrig.embed.learner import FAMILY
from fastkrig.embed.model_file import SPARE_RUNS
from fastkrig.embed.translation.kinds import (
    FLOAT,
    INT,
    MATRIX,
    VECTOR,
    ArrayKind,
    Kind,
    Known,
    TupleKind,
)
from fastkrig.embed.translation.unit import Unit

ROWS = ArrayKind(np.dtype(np.int64), 1)
CODE = ArrayKind(np.dtype(np.int64), 2)
TALLY = ArrayKind(query.TALLY, 1)
QUERY = TupleKind((MATRIX, MATRIX, MATRIX, ROWS, TALLY), query.Query)
FITTED = TupleKind((INT, VECTOR, CODE, *[MATRIX] * 5, *[VECTOR] * 3), kernel_search.Fitted)


def add_search_and_learner(unit: Unit) -> dict[str, Any]:
    """Translate what c/fit.c and c/learner.c call, and return what their names with $ stand for."""
    lay_out = unit.add(state.lay_out, Known(take), VECTOR, INT, INT, INT, INT)
    learner = lay_out.kind
    signatures: dict[Any, list[Kind]] = {
        kernel_search.is_described: [FITTED],
        kernel_search.kernel_search_size: [FITTED],
        kernel_search.estimate_kernel_again: [FITTED, VECTOR],
        kernel_search.estimate_new_kernel: [FITTED, VECTOR],
        kernel_search.factor_fitted: [FITTED, INT, VECTOR],
        kernel_search.description_size: [INT, INT],
        kernel_search.describe_runs: [MATRIX, MATRIX, VECTOR, VECTOR, VECTOR],
        write_code: [CODE, INT],
        state.are_sizes_valid: [FLOAT, FLOAT, FLOAT],
        state.start: [learner, MATRIX, VECTOR, INT],
        risk.scratch_size: [INT, INT, INT],
        risk.assess_rows: [learner, MATRIX, ROWS, MATRIX, MATRIX, VECTOR],
        runs.memory_size: [INT, INT, INT],
        runs.add_runs: [learner, MATRIX, MATRIX, ROWS, INT],
        runs.copy_news: [learner, MATRIX],
        query.begin: [learner, QUERY],
        query.choose: [learner, QUERY],
        query.advance: [learner, QUERY],
        query.tell: [learner, QUERY],
        file.write_file: [learner, VECTOR],
        file.is_whole: [VECTOR],
        file.read_file: [learner, VECTOR],
    }
    names: dict[str, Any] = {}
    for module in exact_state, state, risk, runs, query, file:
        names |= {name: value for name, value in vars(module).items() if isinstance(value, int)}
    for function, kinds in signatures.items():
        names[function.__name__] = unit.add(function, *kinds).text
    codes = (f"\n    {{{family.number}, {family.is_stationary:d}}}" for family in unit.families)
    return names | {
        "lay_out": lay_out.text,
        "LearnerState": unit.types.name(learner),
        "Query": unit.types.name(QUERY),
        "Tally": unit.types.name(TALLY),
        "Fitted": unit.types.name(FITTED),
        "FAMILY_CODES": ",".join(codes),
        "DEFAULT_FAMILY": FAMILY.name,
        "DEFAULT_NUMBER": FAMILY.number,
        "N_SCALARS": max(exact_state.VARIANCE, exact_state.NUGGET, exact_state.JITTER) + 1,
        "SPARE_RUNS": SPARE_RUNS,
    }
