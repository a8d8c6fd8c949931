"""A lookup table, for jitted callers. It predicts, and has no runs."""

from fastkrig.core.compiler.jit import Array, inline, inner
from fastkrig.core.embedding.arguments import fill_with_nan
from fastkrig.core.embedding.fields import (
    INTEGER,
    NUMBA,
    NUMBER,
    C,
    Field,
    Kind,
    place_in_state,
    state_tuple,
)
from fastkrig.core.embedding.interface import box_status, differentiate, implements, predict_point
from fastkrig.core.embedding.prediction import check_bounds
from fastkrig.core.lookup import layout
from fastkrig.core.lookup.evaluation import (
    differentiate_table,
    estimate_table_variances,
    evaluate_table,
)
from fastkrig.core.lookup.layout import Table

# The arrays are those of `layout.Table`.
TABLE = Kind(
    "table",
    2,
    (
        Field("has_variance", INTEGER, "", "whether its model gave variances", NUMBA),
        Field("n_cells", INTEGER, "", "the length of cells", C),
        Field("n_pieces", INTEGER, "", "the number of pieces", C),
        Field("n_blocks", INTEGER, "", "one for a train; a full table has one a component", C),
        Field("block_size", INTEGER, "", "the coefficients in each", C),
        Field("n_output_rows", INTEGER, "", "the rows of outputs", C),
        Field("counts", INTEGER, f"{layout.N_COUNTS}", "the table's sizes"),
        Field("axes", INTEGER, f"d, {layout.AXIS_SIZE}", "where each input's parts lie"),
        Field("frames", NUMBER, f"d, {layout.FRAME_SIZE}", "each input's ends and scale"),
        Field("cells", INTEGER, "n_cells", "the piece at each whole position"),
        Field("pieces", NUMBER, f"n_pieces, {layout.PIECE_SIZE}", "the B-splines as polynomials"),
        Field("cores", NUMBER, "n_blocks, block_size", "their coefficients"),
        Field("outputs", NUMBER, "n_output_rows, m", "how the outputs follow from the components"),
        Field("aligned", NUMBER, "0", "null, or room for a copy of cores", C, when="0"),
    ),
)
HAS_VARIANCE = place_in_state(TABLE.fields, "has_variance")


class TableState(state_tuple(TABLE.fields)):  # type: ignore[misc]
    """The state of a `LookupTable`. Its fields are private."""

    __slots__ = ()


@inline
def _table(state: TableState) -> Table:
    return Table(
        state.counts,
        state.axes,
        state.frames,
        state.cells,
        state.pieces,
        state.cores,
        state.outputs,
    )


@implements(predict_point, TableState)
@inline
def _predict_point(
    state: TableState, x: Array, mean: Array, variance: Array, scratch: Array
) -> None:
    evaluate_table(_table(state), x, mean, scratch)
    if len(variance):
        estimate_table_variances(_table(state), x, mean, variance)
        if not state.sizes[HAS_VARIANCE]:
            fill_with_nan(variance)


@implements(differentiate, TableState)
@inline
def _differentiate(
    state: TableState, x: Array, mean: Array, jacobian: Array, scratch: Array
) -> None:
    differentiate_table(_table(state), x, mean, jacobian, scratch)


@implements(box_status, TableState)
@inner
def _box_status(state: TableState, Z: Array) -> int:
    return check_bounds(state, Z)
