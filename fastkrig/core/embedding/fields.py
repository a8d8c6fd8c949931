"""The table of fields that describes an embedded model.

A model is a flat list of members, each of one `Kind`, and a rule that combines them. Each member
predicts some consecutive *scores*:

- Members with the same first score are a mixture, whose weights add up to one.
- A member with a `source` takes that earlier member's score as its last input.
- The outputs are the first scores, or else `offsets` plus those scores times `components`.

Numba's states, the structs of the C code, the model file, its loader and the tables of `export_c`
all derive from the fields below. The file holds C's fields in this order.
"""

from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np

from fastkrig.core.embedding.interface import VERSION

# The types of fields. C holds a triangle as its transpose, and a factor in blocks of such rows.
INTEGER, LENGTH, NUMBER, BYTE, TRIANGLE, FACTOR, KERNEL = range(7)
# Which engines have a field.
NUMBA = ("numba",)
C = ("c",)
BOTH = NUMBA + C
# How far a model can learn.
FIXED, APPENDS, APPENDS_AND_REMOVES = range(3)


class Field(NamedTuple):
    """A number or an array. The texts are expressions in earlier integers, in Python and in C."""

    name: str
    type: int
    shape: str  # the extents, or nothing for a number; only Numba's may have a free one, as -1
    about: str
    engines: tuple[str, ...] = BOTH
    limits: str = "0, MOST"  # between which the loader requires integers to lie
    is_padded: bool = False  # whether loops read its rows in whole groups of lanes
    when: str = "1"  # whether the file has it
    since: int = 1  # the version of the file that first had it
    old_rows: int = 0  # how many of its rows earlier versions had

    @property
    def dtype(self) -> Any:
        return {INTEGER: np.int64, LENGTH: np.int64, BYTE: np.uint8}.get(self.type, np.float64)

    @property
    def extents(self) -> list[str]:
        return self.shape.split(", ") if self.shape else []


class Kind(NamedTuple):
    """A kind of member. Its C code is in NAME.c, and `scratch` is the length of `Scratch.local`."""

    name: str
    tag: int
    fields: tuple[Field, ...]
    scratch: str = "0"


def only(fields: tuple[Field, ...], **options: Any) -> tuple[Field, ...]:
    """Return the fields with some options set for them all."""
    return tuple(field._replace(**options) for field in fields)


MODEL = (
    Field("d", INTEGER, "", "the number of inputs", C, "1, MOST"),
    Field("m", INTEGER, "", "the number of outputs", C, "1, MOST"),
    Field("n", INTEGER, "", "the number of distinct runs", C),
    Field("n_members", INTEGER, "", "the number of members", C, "1, MOST"),
    Field("has_factor", INTEGER, "", "whether it gives variances", C, "0, 1"),
    Field("file_size", LENGTH, "", "that of model_file, which may exceed an int", C),
    Field("model_file", BYTE, "file_size", "the saved Python model, which is only passed on"),
    Field("origins", INTEGER, "n", "each run's place in that model, or -1", limits="-1, MOST"),
    Field("x", NUMBER, "n, d", "the runs' points, in the user's units"),
    Field("y", NUMBER, "n, m", "their values"),
    Field("is_refitted", INTEGER, "", "whether C has estimated its kernel", C, "0, 1", since=2),
    Field("learning", INTEGER, "", "whether runs may come, and go", limits="0, 2", since=2),
    Field("bounds", NUMBER, "d, 2", "the box of all the runs that it has had", since=2),
    Field("n_levels", INTEGER, "d", "how many levels each input has, if any", C, since=2),
    Field("n_letters", INTEGER, "", "the length of labels", C, since=2),
    Field("labels", BYTE, "n_letters", "each input's name and levels, ended by zeros", since=2),
)
RULE = only(
    (
        Field("n_scores", INTEGER, "", "how many scores the members predict", limits="1, MOST"),
        Field("n_components", INTEGER, "", "how many of them are mixed", C, "0, n_scores"),
        Field("components", NUMBER, "n_components, m", "orthonormal rows"),
        Field("offsets", NUMBER, "m * (n_components > 0)", "the outputs at zero scores"),
        Field("truncation", NUMBER, "m * (n_components > 0)", "the variances left out"),
    ),
    since=2,
)
MEMBER = (
    Field("weight", NUMBER, "", "its share in its mixture", C),
    Field("d", INTEGER, "", "the number of its inputs", C, "1, MOST", since=2),
    Field("m", INTEGER, "", "the number of its scores", C, "1, MOST", since=2),
    Field("n", INTEGER, "", "the number of its observations", C, since=2),
    Field("first_score", INTEGER, "", "where its scores begin", C, since=2),
    Field("source", INTEGER, "", "an earlier member, or -1", C, "-1, MOST", since=2),
    Field("rho", NUMBER, "", "the mean's slope by the source's score", C, since=2),
)
# Where the levels of fidelity are not nested, the finer ones' runs tell of a source's error.
FINER = only(
    (
        Field("n_finer", INTEGER, "", "how many runs the finer levels have", C),
        Field("finer_points", NUMBER, "d, n_finer", "those runs, transformed", is_padded=True),
        Field("finer_rows", NUMBER, "n_finer, n + n_terms + n_finer", "for each: k, f, k of those"),
    ),
    since=2,
)
_PROCESS = (
    Field("kernel", KERNEL, "", "the correlation", C),
    Field("code", INTEGER, "-1, 6", "with the next, the correlation as a program", NUMBA),
    Field("values", NUMBER, "-1, 2", "", NUMBA),
    Field("n_knots", INTEGER, "", "the number of knots of the inputs' maps", C),
    Field("has_warps", INTEGER, "", "whether the inputs are warped", C, "0, 1"),
    Field("has_rotation", INTEGER, "", "whether they are then rotated", C, "0, 1"),
    Field("has_output", INTEGER, "", "whether the output is transformed", C, "0, 1"),
    Field("knot_edges", INTEGER, "(d + 1) * (n_knots > 0)", "by input", limits="0, n_knots"),
    Field("knots", NUMBER, "2, n_knots", "the knots, and below them what they map to"),
    Field("warps", NUMBER, "has_warps * d, 5", "the numbers of each input's logarithm"),
    Field("rotation", NUMBER, "has_rotation * d, d", "what the mapped point is multiplied by"),
    Field("output", NUMBER, "has_output * 4", "the output's power, scale, base and slope"),
    Field("n_terms", INTEGER, "", "the number of the trend's terms", C),
    Field("n_free", INTEGER, "", "how many of them are estimated: the first", C, "0, n_terms"),
    Field("terms", INTEGER, "n_terms, 2", "two inputs each; -1 stands for 1", limits="-1, d - 1"),
    Field("frame", NUMBER, "2, d", "the inputs' centres, and their inverse scales"),
    Field("variances", NUMBER, "m", "of each score's process", C),
    Field("scales", NUMBER, "m", "those variances over their mean", NUMBA),
    Field("coefficients", NUMBER, "m, n_terms", "of the trend"),
)
_NOISE = (
    Field("variance", NUMBER, "", "the mean of the processes' variances"),
    Field("nugget", NUMBER, "", "the noise variance that the runs share"),
    Field("new_noise", NUMBER, "", "the known noise variance of an appended run"),
)
_WEIGHTS = Field("weights", NUMBER, "m, n", "inv(C) times the residuals", is_padded=True)
_TRIANGLE = Field("triangle", TRIANGLE, "n_free, n_free", "T, with inv(L) F = (T basis)'")
_FACTORS = (
    Field("basis", NUMBER, "n_free + m, n", "orthonormal terms, then residuals", is_padded=True),
    _TRIANGLE,
    Field("upper", FACTOR, "n, n", "the factor of the correlation C = L L'", is_padded=True),
)
_LEARNING = (
    *_NOISE,
    Field("jitter", NUMBER, "", "what C has on its diagonal besides"),
    Field("floors", NUMBER, "m", "the least variance of a score that was constant, or zero"),
    Field("prior_coefficients", NUMBER, "m, n_terms", "the trend before the data"),
    Field(
        "noise", NUMBER, "2, n", "known; share of the nugget", is_padded=True, since=2, old_rows=1
    ),
    Field(
        "design", NUMBER, "n_free + m, n", "F, then y less the prior trend", NUMBA, is_padded=True
    ),
    Field("whitened", NUMBER, "n_free + m, n", "inv(L) times those rows", is_padded=True),
    Field("refits", INTEGER, "", "how often the kernel has been estimated again", NUMBA),
    Field("n_theta", INTEGER, "", "the number of estimated parameters", C, since=2),
    Field("theta", NUMBER, "n_theta", "their values", since=2),
    Field("search", NUMBER, "-1", "what `refit` needs to know of them", NUMBA),
    Field("description_size", INTEGER, "", "the length of the next", C, since=2),
    Field("description", BYTE, "description_size", "the bytes of search", C, since=2),
)

EXACT = Kind(
    "exact",
    0,
    (
        *_PROCESS,
        Field("points", NUMBER, "d, n", "the runs, transformed", is_padded=True),
        _WEIGHTS,
        *only(_LEARNING + _FACTORS, when="has_factor"),
    ),
)
VECCHIA = Kind(
    "vecchia",
    1,
    (
        *_PROCESS,
        Field("n_neighbours", INTEGER, "", "how many runs a query consults", limits="1, MOST"),
        Field("n_centres", INTEGER, "", "the size of the global part", C),
        Field("centres", NUMBER, "d, n_centres", "its points", is_padded=True),
        Field("weights", NUMBER, "m, n_centres", "its weights", is_padded=True),
        Field("root", NUMBER, "n_centres, n_centres", "its variance is k(u, u) - |root k|^2"),
        *_NOISE,
        Field("calibrated", NUMBER, "", "the variance as validation corrected it", NUMBA),
        _TRIANGLE._replace(engines=C),
        Field("whitener", NUMBER, "n_free, n_free", "inv(T)", NUMBA),
        Field("metric", NUMBER, "2, d", "the centres and scales in which distances count"),
        Field("points", NUMBER, "n, d", "the runs, transformed", NUMBA),
        Field("noise", NUMBER, "n", "their noise over the process's variance", NUMBA),
        Field("table", NUMBER, "n, n_free + m", "their whitened terms and residuals", NUMBA),
        Field("records", NUMBER, "n, d + 1 + n_free + m", "point, noise, terms, residuals", C),
        Field(
            "rows", INTEGER, "(n + 31) // 32 * 32", "the tree's runs", limits="0, n - 1", since=2
        ),
        Field("leaves", NUMBER, "(n + 31) // 32, d, 32", "their coordinates", since=2),
        Field("boxes", NUMBER, "(n + 31) // 32 * 2, 2, d", "its nodes' corners", since=2),
        Field("keys", NUMBER, "n", "scratch space for the one thread that appends", NUMBA),
    ),
    "vecchia_scratch(member)",
)
DERIVATIVES = Kind(
    "derivatives",
    3,
    (
        *_PROCESS,
        _NOISE[0]._replace(engines=NUMBA),
        Field("observations", NUMBER, "n, d + 2", "a point, 0 or 1 + an input, and a factor"),
        Field("starts", INTEGER, "-1", "where each point's observations begin", NUMBA),
        _WEIGHTS,
        *only(_FACTORS, when="has_factor"),
    ),
    "(3.0 * d + 5) * (d + 1)",
)


def arrays_in_state(fields: tuple[Field, ...]) -> list[Field]:
    return [field for field in fields if "numba" in field.engines and field.shape]


def numbers_in_state(fields: tuple[Field, ...], type: int) -> list[str]:
    """Return the names in a state's `scalars`, or in its `sizes` after the common ones."""
    numbers = (field for field in MODEL + fields if "numba" in field.engines and not field.shape)
    return [field.name for field in numbers if field.type == type]


def place_in_state(fields: tuple[Field, ...], name: str) -> int:
    """Return where a state keeps a number: in `sizes` if it is an integer, or else in `scalars`."""
    integers = numbers_in_state(fields, INTEGER)
    if name in integers:
        return VERSION + 1 + integers.index(name)
    return numbers_in_state(fields, NUMBER).index(name)


def state_tuple(fields: tuple[Field, ...], *extra: str) -> Any:
    """Return the base of a class of states. It is flat, as Numba's parallel loops require."""
    names = [field.name for field in arrays_in_state(MODEL + fields)]
    return namedtuple("StateTuple", ["sizes", "scalars", *names, *extra, "stamp"])


LEARNING = place_in_state((), "learning")
