"""The shared input layer: everything a user passes is checked before jitted code sees it.

The checks are defined in the modules beside this one, by job, and are imported from here.
"""

from fastkrig.inputs.arrays import (
    LARGEST,
    Array,
    Indices,
    as_real,
    check_finite,
    check_gradients,
    check_labels,
    check_noise,
    check_outputs,
    check_rows,
    check_table,
    check_unit_table,
    check_values,
    check_weights,
)
from fastkrig.inputs.dataframes import Names, RowLabels, align_rows, match_rows, row_labels
from fastkrig.inputs.names import check_names, column_of, input_names
from fastkrig.inputs.options import (
    check_choice,
    check_count,
    check_design_size,
    check_flag,
    check_positive,
    check_progress,
    check_share,
    check_size,
    is_number,
)
from fastkrig.inputs.queries import Queries
from fastkrig.inputs.runs import CheckedRuns, Columns, check_runs
from fastkrig.inputs.seeds import Seed, check_rng, qmc_rng

__all__ = [
    "LARGEST",
    "Array",
    "CheckedRuns",
    "Columns",
    "Indices",
    "Names",
    "Queries",
    "RowLabels",
    "Seed",
    "align_rows",
    "as_real",
    "check_choice",
    "check_count",
    "check_design_size",
    "check_finite",
    "check_flag",
    "check_gradients",
    "check_labels",
    "check_names",
    "check_noise",
    "check_outputs",
    "check_positive",
    "check_progress",
    "check_rng",
    "check_rows",
    "check_runs",
    "check_share",
    "check_size",
    "check_table",
    "check_unit_table",
    "check_values",
    "check_weights",
    "column_of",
    "input_names",
    "is_number",
    "match_rows",
    "qmc_rng",
    "row_labels",
]
