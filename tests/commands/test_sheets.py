"""A table reads the same however it was saved, or the message names the cause and the option."""

from argparse import Namespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastkrig as fk
from fastkrig.commands import runs
from fastkrig.commands.sheets import read_sheet, write_sheet

CLEAN = "température,load,y\n0.5,2000,-1.25\n1.75,3e-2,40\n"
VALUES = [[0.5, 2000, -1.25], [1.75, 0.03, 40]]
NAMES = ["température", "load", "y"]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN.encode(),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "decimal commas": GERMAN.encode(),
    "thousands": GERMAN.replace("2000", "2.000,0").encode(),
    "quoted decimal commas": 'température,load,y\n"0,5",2000,"-1,25"\n"1,75","3e-2",40'.encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "runs of spaces": CLEAN.replace(",", "    ").replace("\n", " \n  ").encode(),
    "Fortran": " température load y\n 5.0D-01 2.0D+03 -1.25d0\n 1.75 0.3-001 4.0E+01\n".encode(),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "a true minus sign": CLEAN.replace("-1", "−1").encode(),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
    "title": f"Runs of 12 March, with y in kN\nsep=,\n,,\n{CLEAN}".encode(),
    "comments": f"# température, load, y\n! made by hand\n{CLEAN}# end\n".encode(),
    "header as a comment": f"# {CLEAN}".replace(",", " ").encode(),
    "case and spacing": CLEAN.replace("température,load,y", " TEMPÉRATURE , Lo ad,Y ").encode(),
    "joined files": CLEAN.replace("\n1.75", "\ntempérature,load,y\n1.75").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("y",), **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        unset = dict.fromkeys(["delimiter", "decimal", "encoding", "columns"])
        return read_sheet(str(path), wanted, Namespace(**unset | options))

    return read


@pytest.mark.parametrize("name", VARIANTS)
def test_a_table_reads_the_same_however_it_was_saved(name, read):
    sheet = read(VARIANTS[name])
    assert len(sheet.cells) == 3
    assert runs.read_points(sheet, NAMES, ()).tolist() == VALUES


def test_a_row_of_units_is_skipped_with_a_warning(read):
    with pytest.warns(fk.KrigingWarning, match="Line 2 .* units"):
        sheet = read(CLEAN.replace("y\n", "y\nK,N,m\n"))
    assert runs.read_points(sheet, NAMES, ()).tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [("x;y\n1,250;3\n", 1.25, 1250), ("x;y\n1.250;3\n", 1250, 1.25)],
)
def test_a_mark_that_could_separate_thousands_needs_the_option(text, comma, point, read):
    with pytest.raises(fk.InputError, match="line 2.*--decimal"):
        read(text)
    assert read(text, decimal=",").numbers("x") == comma
    assert read(text, decimal=".").numbers("x") == point


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n0,5;1\n0.25;2\n", "both '0.25' on line 3 and '0,5' on line 2"),
        ("x,y\n0,5,1\n0.25,2\n", r"row 1 \(line 2\) has 3 cells"),
        ("x,y\n1,2\n\n3,1.2.3\n", r"row 2 \(line 4\) has '1.2.3'"),
        ("x,y\n1,2\n3,\n", r"row 2 \(line 3\) has '' for y"),
        ("x,y\n1,2\ny,x\n3,4\n5,6\n", r"row 2 \(line 3\) has 'x'"),
        ("1,2\n3,4\n", "no header.*--columns"),
        ("x,x,y\n1,2,3\n", "repeats a name"),
        ("x,y\n", "no rows"),
        (b"PK\x03\x04\x00\x00\x81\x8d", "not text"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, read):
    with pytest.raises(fk.InputError, match=message):
        read(text).numbers("y")


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A", "#DIV/0!", "failed", "-Infinity", "*****"])
def test_a_failed_run_is_named_by_its_row(mark, read):
    y, failures = runs.read_values(read(f"y,x\n2,1\n{mark},3\n6,5\n"), ["y"])
    assert np.isnan(y).tolist() == [False, True, False]
    assert "row 2 (line 3)" in failures


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from(["steel", 'a "b", c', "x;y"]),
)
def test_what_is_written_reads_back_with_every_digit(tmp_path_factory, values, level):
    path = str(tmp_path_factory.mktemp("sheet") / "out.csv")
    write_sheet({"y": np.array(values), "kind, or so": [level] * len(values)}, path)
    sheet = read_sheet(
        path, ["y"], Namespace(delimiter=None, decimal=None, encoding=None, columns=())
    )
    assert sheet.numbers("y").tolist() == values
    assert sheet.levels("kind, or so") == [level] * len(values)
