import ctypes
import shutil
import subprocess

import pytest

from fastkrig.__main__ import main
from tests.embed.compiled import STRICT
from tests.embed.library import Model


@pytest.fixture(scope="session")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    main(["c-library", str(folder)])
    return folder


@pytest.fixture(scope="session")
def library(sources):
    if not shutil.which("gcc"):
        pytest.skip("needs gcc")
    command = ["gcc", "-std=c99", "-O1", *STRICT, "-shared", "-fPIC", "fastkrig.c", "-lm"]
    subprocess.run([*command, "-o", "fastkrig.so"], cwd=sources, check=True)
    return ctypes.CDLL(str(sources / "fastkrig.so"))


@pytest.fixture
def loaded(library, tmp_path):
    return lambda model=None, **options: Model(library, tmp_path / "m.fkm", model, **options)
