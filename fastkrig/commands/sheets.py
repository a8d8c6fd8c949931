"""Reading tables of text as people, spreadsheets and Fortran save them, and writing CSV."""

import csv
import io
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import charset_normalizer
import numpy as np

from fastkrig.errors import InputError, warn
from fastkrig.inputs.checks import Array
from fastkrig.storage import archive

# The last stands for any run of white space.
DELIMITERS = "\t", ";", ",", "|", " "
ENCODINGS = ["utf_8", "utf_16", "cp1252"]
# The header is sought among so many lines, and judged by so many that follow it.
MOST_LINES_ABOVE = 200
LINES_JUDGED = 50

COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/?[AV]\b)|!|%|//)+")  # not a spreadsheet's #DIV/0!
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'\s]*([eEdD][-+−]?\d+|(?<=\d)[-+]\d{3})?")
THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,]\d{3})+")
FAILURE = re.compile(r"[-+]?(nan\w*|inf\w*|n/?a|null|none|fail\w*|error|#.*|\*+|\?|)", re.I)


class Reading(Protocol):
    """The options that settle what a file leaves ambiguous."""

    delimiter: str | None
    decimal: str | None
    encoding: str | None
    columns: Sequence[str]


def plain(name: str) -> str:
    """Return a column's name without its case and spacing."""
    return re.sub(r"[\s_]+", "", name).casefold()


def _split(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each row's last line and its cells, but for rows that are empty."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [" ".join(cell.split()) for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _fitted(cells: list[str], width: int) -> list[str]:
    """Drop the empty cells beyond a table's width, which spreadsheets write."""
    return cells if any(cells[width:]) else cells[:width]


def _has_number(cells: Iterable[str]) -> bool:
    return any(NUMBER.fullmatch(cell) for cell in cells)


def _is_data(cells: list[str], names: Sequence[str]) -> bool:
    return len(_fitted(cells, len(names))) == len(names) and _has_number(cells)


class Layout(NamedTuple):
    """A way to read a file. `agreement` is the share of its first rows that suit the header."""

    agreement: float
    delimiter: str
    names: list[str]
    last_line_above: int


def _layouts(lines: Sequence[str], wanted: Sequence[str], reading: Reading) -> Iterator[Layout]:
    """Yield a layout for each delimiter and each row that could be the header."""
    head = lines[: MOST_LINES_ABOVE + LINES_JUDGED]
    # NumPy and gnuplot write the header as a comment.
    uncommented = [line[mark.end() :] if (mark := COMMENT.match(line)) else line for line in head]
    delimiters = [reading.delimiter] if reading.delimiter else DELIMITERS
    wanted_plainly = set(map(plain, wanted))
    for delimiter in delimiters:
        rows = list(_split(_without_comments(head), delimiter))
        headers = [row for row in _split(uncommented, delimiter) if not _has_number(row[1][:1])]
        if reading.columns:
            first = next((line for line, cells in rows if _has_number(cells)), 1)
            headers = [(first - 1, list(reading.columns))]
        first_data = math.inf
        for line, names in headers:
            if line < first_data and wanted_plainly <= set(map(plain, names)):
                while not names[-1]:
                    names.pop()
                below = [cells for after, cells in rows if after > line and cells != names]
                suit = [_is_data(cells, names) for cells in below[:LINES_JUDGED]]
                # A header further down, as in joined files, must not hide the rows above it.
                later = (after for after, cells in rows if after > line and _is_data(cells, names))
                first_data = next(later, math.inf)
                yield Layout(sum(suit) / max(len(suit), 1), delimiter, names, line)


def _without_comments(lines: Sequence[str]) -> list[str]:
    return ["" if COMMENT.match(line) else line for line in lines]


@dataclass(frozen=True)
class Sheet:
    """The cells of a file as text, by column, with the line on which each row stands."""

    source: str
    cells: dict[str, list[str]]
    lines: list[int]
    decimal: str

    def find(self, name: str) -> str:
        """Return the file's own spelling of a column's name."""
        found = [name] if name in self.cells else [c for c in self.cells if plain(c) == plain(name)]
        if len(found) != 1:
            raise InputError(
                f"{self.source} needs one column named {name!r}. It has {list(self.cells)}."
            )
        return found[0]

    def place(self, row: int) -> str:
        return f"row {row + 1} (line {self.lines[row]})"

    def is_text(self, name: str) -> bool:
        cells = self.cells[self.find(name)]
        return not _has_number(cells) and not all(map(FAILURE.fullmatch, cells))

    def numbers(self, name: str, may_fail: bool = False) -> Array:
        """Return a column of numbers. With `may_fail`, a missing or failed one is NaN."""
        cells = self.cells[self.find(name)]
        values = np.array([to_number(cell, self.decimal) for cell in cells])
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if not (may_fail and FAILURE.fullmatch(cells[row])):
                raise InputError(
                    f"In {self.source}, {self.place(row)} has {cells[row]!r} for "
                    f"{name}, which is not a number. Mend or remove that row."
                )
        return values

    def levels(self, name: str) -> list[Any]:
        """Return a categorical column. A level that is a number equals its other spellings."""
        cells = self.cells[self.find(name)]
        if "" in cells:
            raise InputError(
                f"In {self.source}, {self.place(cells.index(''))} has nothing for {name}. "
                "Give it a level, or remove that row."
            )
        spellings = sorted(set(cells))
        if len({plain(cell) for cell in spellings}) < len(spellings):
            warn(f"In {self.source}, levels of {name} differ only in case or spacing: {spellings}.")
        return cells if self.is_text(name) else [to_level(cell, self.decimal) for cell in cells]


def to_number(cell: str, decimal: str = ".") -> float:
    """Return a cell's value, or NaN if it is no number."""
    if not NUMBER.fullmatch(cell):
        return math.nan
    if grouped := re.match(rf"[-+−]?\d{{1,3}}([^\d{decimal}eEdD+-]\d{{3}})+(?!\d)", cell):
        cell = re.sub(r"[.,'\s]", "", grouped[0]) + cell[grouped.end() :]
    elif ("," if decimal == "." else ".") in cell:
        return math.nan
    cell = cell.lower().translate(str.maketrans({decimal: ".", "d": "e", "−": "-"}))
    try:
        return float(re.sub(r"(?<=\d)(?=[-+])", "e", cell))  # Fortran writes 1.0-100
    except ValueError:
        return math.nan


def to_level(cell: str, decimal: str = ".") -> Any:
    number = to_number(cell, decimal)
    if math.isnan(number):
        return cell
    return int(number) if number.is_integer() else number


def _decimal_mark(source: str, rows: Sequence[tuple[int, list[str]]], delimiter: str) -> str:
    """Return the mark that the numbers show, or refuse those that could be read two ways."""
    certain = dict[str, str]()
    doubtful = dict[str, str]()
    for line, cells in rows:
        for cell in cells:
            if (marks := re.findall("[.,]", cell)) and NUMBER.fullmatch(cell):
                is_doubtful = len(set(marks)) == 1 and THOUSANDS.fullmatch(cell)
                found = doubtful if is_doubtful else certain
                found.setdefault(marks[-1], f"{cell!r} on line {line}")
    seen = doubtful | certain
    if len(seen) > 1:
        cause = f"both {seen['.']} and {seen[',']}"
    elif not certain and ("," in seen or (seen and delimiter == ";")):
        cause = f"{next(iter(seen.values()))}, whose mark could separate decimals or thousands"
    else:
        return next(iter(seen), ".")
    raise InputError(f"{source} has {cause}. Say which is the decimal mark, with --decimal.")


def read_sheet(path: str, wanted: Sequence[str], reading: Reading) -> Sheet:
    """Read a file, or standard input for "-". Its header is the row that has the wanted names."""
    source = "standard input" if path == "-" else path
    data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    encodings = [reading.encoding] if reading.encoding else ENCODINGS
    texts = charset_normalizer.from_bytes(data, cp_isolation=encodings, threshold=1.0)
    text = min(texts, key=lambda text: text.encoding == "cp1252", default=None)  # it fits anything
    if text is None or "\0" in str(text):
        raise InputError(f"{source} is not text in {encodings}. Save it as CSV, or use --encoding.")
    lines = io.StringIO(str(text).lstrip("\ufeff"), newline=None).readlines()
    layout = max(_layouts(lines, wanted, reading), key=lambda way: way.agreement, default=None)
    if layout is None:
        raise InputError(
            f"{source} has no header with the columns {list(wanted)}. It begins with "
            f"{''.join(lines[:2])[:200]!r}. For a file without a header, name its --columns."
        )
    rows = _rows_below(source, lines, layout)
    cells = {name: [row[j] for _, row in rows] for j, name in enumerate(layout.names)}
    if len(cells) < len(layout.names):
        raise InputError(f"{source} repeats a name among {layout.names}. Make them distinct.")
    decimal = reading.decimal or _decimal_mark(source, rows, layout.delimiter)
    return Sheet(source, cells, [line for line, _ in rows], decimal)


def _rows_below(source: str, lines: Sequence[str], layout: Layout) -> list[tuple[int, list[str]]]:
    width = len(layout.names)
    above = layout.last_line_above
    rows: list[tuple[int, list[str]]] = []
    for line, cells in _split([""] * above + _without_comments(lines[above:]), layout.delimiter):
        cells = _fitted(cells, width)
        if cells == layout.names:  # as when the files of several jobs are joined
            continue
        if not rows and line == above + 1 and layout.agreement and not _has_number(cells):
            warn(f"Line {line} of {source} has no number, so it is taken for units and skipped.")
        elif len(cells) == width:
            rows.append((line, cells))
        else:
            raise InputError(
                f"In {source}, row {len(rows) + 1} (line {line}) has {len(cells)} cells, and the "
                f"header has {width}: {layout.names}. Mend that row, or give the --delimiter."
            )
    if not rows:
        raise InputError(f"{source} has no rows below its header. Add some.")
    return rows


def write_sheet(columns: Mapping[str, Any], path: str | None = None) -> None:
    """Write CSV, with every digit, to a file that is replaced whole or to standard output."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(np.asarray(c, object).tolist() for c in columns.values()), strict=True))
    if path is None or path == "-":
        sys.stdout.buffer.write(text.getvalue().encode())
        sys.stdout.flush()
    else:
        with archive.replacing(path) as stream:
            stream.write(text.getvalue().encode())
