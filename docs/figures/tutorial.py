"""The tutorial's pictures, from the tutorial's own code."""

import re
from pathlib import Path

import fastkrig as fk


def _first_model():
    page = (Path(__file__).parents[1] / "tutorial.md").read_text(encoding="utf-8")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]:
        exec(block, names)
    return fk.Kriging().fit(names["X"], names["y"], names=list(names["inputs"]))


def absorber_slices():
    fk.plot.slices(_first_model())


def absorber_validation():
    fk.plot.validation(_first_model())
