"""The recipe in docs/adding-a-kernel.md gives a family that passes every check."""

import doctest
import pickle
import re
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import fastkrig as fk
from fastkrig.core.covariance.formulas import exp, u
from fastkrig.kernels.base import KERNELS
from tests import reference
from tests.embed.compiled import check_exported
from tests.kernels import conformance, zoo

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
PAGE = (Path(__file__).parents[2] / "docs/adding-a-kernel.md").read_text("utf-8")
FILE = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.fixture
def add_family(monkeypatch):
    def add(text):
        module = types.ModuleType("fastkrig.kernels.families.matern72")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(text, vars(module))
        monkeypatch.setitem(KERNELS, "Matern72", module.Matern72)  # in place of an earlier test's
        monkeypatch.setattr(fk, "Matern72", module.Matern72, raising=False)
        return module.Matern72

    monkeypatch.setitem(
        reference.PROFILES, "Matern72", lambda u, p: reference.PROFILES["Matern"](u, 3.5)
    )
    return add


@pytest.mark.parametrize("form", ["tensor", "radial"])
def test_the_documented_family_conforms(form, add_family, tmp_path, compiler):
    free = add_family(FILE)(form=form)
    conformance.check_kriging(free, tmp_path)
    conformance.check_spectrum(free)
    conformance.check_observed_gradients(free)
    conformance.check_pick_freeze(free)
    X = conformance.X
    y = conformance.y
    model = fk.Kriging(zoo.fixed(free, X, y)[0], nugget=0.01).fit(X, y)
    check_exported(model, tmp_path, [compiler("gcc"), "-std=c99", "-O1"])
    example = doctest.DocTestParser().get_doctest(free.__doc__, {"fk": fk}, "", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 1)
    assert "lengthscale : float" in free.__doc__


def test_an_edit_is_compiled_anew_and_a_mistake_is_caught(add_family, tmp_path):
    with pytest.raises(AssertionError):
        conformance.check_kriging(add_family(FILE.replace("sqrt(7)", "sqrt(6)"))(), tmp_path)
    with pytest.raises(ValueError, match="The derivative of the kernel family Matern72"):
        add_family(FILE.replace("(3 + u *", "(2 + u *"))()([0.0])
    with pytest.raises(AssertionError):
        conformance.check_spectrum(add_family(FILE.replace("lengths(3.5", "lengths(2.5"))())


def test_equal_factors_cancel():
    assert -u * (1 + u) * exp(-u) / u / exp(-u) == -(1 + u)


@pytest.mark.slow
def test_an_unpickled_state_finds_its_family_and_compiles_no_other(tmp_path):
    model = fk.Kriging(fk.Matern32(0.5, 1.0)).fit([0.0, 1.0], [1.0, 3.0])
    (tmp_path / "state").write_bytes(pickle.dumps(model.to_state()))
    code = """
import pickle, numpy as np, fastkrig as fk
from fastkrig.core.covariance import family
state = pickle.load(open("state", "rb"))
print(fk.core.predict_mean(state, np.array([0.2]), fk.core.workspace(state)))
print(*{family.family_of(key % 2**32) for key in family._PLACES})
"""
    mean, name = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).split()
    assert (float(mean), name) == (
        pytest.approx(model.predict(np.array([0.2]))),
        b"Matern32_tensor",
    )
