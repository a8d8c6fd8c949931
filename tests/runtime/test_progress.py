import sys

import pytest

import fastkrig as fk
from fastkrig.runtime import progress
from tests import reference


@pytest.mark.parametrize(
    ("setting", "is_terminal", "patience", "is_shown"),
    [
        (None, True, -1, True),
        (None, True, 1e9, False),
        (None, False, -1, False),
        (False, True, -1, False),
        (True, False, 1e9, True),
    ],
)
def test_only_long_work_on_a_terminal_shows(
    capsys, monkeypatch, setting, is_terminal, patience, is_shown
):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    fk.Kriging(progress=setting).fit(*reference.runs(30, 2))
    output = capsys.readouterr()
    assert output.out == ""
    assert "Fitting" in output.err if is_shown else output.err == ""
