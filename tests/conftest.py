import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import fastkrig as fk

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")

DATA = Path(os.environ.get("FASTKRIG_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


@pytest.fixture
def data():
    """Read a file of real data, or skip the test."""

    def read(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not distributed with fastkrig; set FASTKRIG_DATA to its folder")
        import pandas as pd

        return pd.read_csv(DATA / name)

    return read


@pytest.fixture(autouse=True)
def clean_slate():
    yield
    fk.set_num_threads(None)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def compiler():
    """Find a compiler, or skip the test."""

    def find(name):
        if not shutil.which(name) and not os.environ.get("FASTKRIG_TEST_ALL"):
            pytest.skip(f"{name} is not installed")
        return name

    return find
