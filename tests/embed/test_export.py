import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.__main__ import main
from tests import reference
from tests.embed.compiled import STRICT, check_exported
from tests.kernels import zoo

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X, y = reference.runs(70, 3, noise=0.01)


def test_every_built_in_kernel_in_short_lines(tmp_path, compiler):
    parts = [zoo.fixed(free, X[:30], y[:30])[0] for free in zoo.BUILT_IN]
    model = fk.Kriging(fk.Sum(*parts, fk.Matern(0.5, 1.0, nu=0.3)), nugget=0.01).fit(X, y)
    check_exported(model, tmp_path, [compiler("gcc"), "-std=c99", "-O0"], far=90)
    assert max(map(len, (tmp_path / "m.c").read_text().splitlines())) < 200


@pytest.mark.parametrize("flag", ["-Ofast", "-ffast-math", "-ffinite-math-only"])
def test_flags_that_lose_nan_stop_the_compiler(flag, tmp_path, compiler):
    source = fk.export_c(fk.Kriging().fit(X, y), tmp_path, variance=False)[0]
    result = subprocess.run([compiler("gcc"), flag, "-E", source], capture_output=True, text=True)
    assert result.returncode
    assert "without -Ofast" in result.stderr


@pytest.mark.parametrize(
    "command",
    [["gcc", "-std=c99", "-O3", "-march=native"], ["g++", "-x", "c++"]],
    ids=["gcc", "g++"],
)
@pytest.mark.parametrize(
    ("options", "values", "far"),
    [
        (
            {"trend": "quadratic", "input_transform": "uniform"},
            np.column_stack([y, 3 * np.cos(y)]),
            1e8,
        ),
        ({"input_transform": "learned", "output_transform": "box-cox"}, y, 3.0),
        ({"trend": "zero"}, y, 1.7e308),
        ({"kernel": fk.PowerExponential(), "trend": 2.0}, y, 1.7e308),
        ({"kernel": fk.Constant(1.0)}, y, 1e8),
    ],
)
@pytest.mark.slow
def test_trends_outputs_and_compilers(command, options, values, far, tmp_path, compiler):
    compiler(command[0])
    check_exported(fk.Kriging(nugget="estimate", **options).fit(X, values), tmp_path, command, far)


def test_the_fortran_example(tmp_path, compiler):
    flood = fk.functions.flood
    X = fk.design.scale(fk.design.sobol(64, 8, rng=0), flood.inputs)
    model = fk.Kriging().fit(X, flood(X))
    model.save(tmp_path / "model.npz")
    main(["export", str(tmp_path / "model.npz"), str(tmp_path), "--name", "flood"])
    program = Path(__file__).parents[2] / "docs/examples/flood.f90"
    subprocess.run([compiler("gcc"), "-O3", "-c", "flood.c"], cwd=tmp_path, check=True)
    flags = [*STRICT, "-std=f2008", "-ffpe-trap=invalid,zero,overflow"]
    subprocess.run(
        [compiler("gfortran"), *flags, "flood_mod.f90", program, "flood.o", "-o", "main.exe"],
        cwd=tmp_path,
        check=True,
    )
    table = np.loadtxt(
        subprocess.check_output([tmp_path / "main.exe"], text=True).splitlines(), comments="!"
    )
    Z = [[2000, 25, 50, 55, height, 55.5, 5000, 300] for height in table[:, 0]]
    assert_allclose(
        table.T[1:],
        [*model.predict(Z, return_std=True), model.predict_gradient(Z)[:, 4]],
        rtol=1e-6,
    )


def test_column_names_stay_inert_and_the_variance_can_go(tmp_path, compiler):
    frame = pd.DataFrame(X, columns=["*/ broken /*", "two\nlines ??/", "é" * 200 + "\\"])
    model = fk.Kriging(nugget="estimate").fit(frame, np.column_stack([y, -y]))
    sizes = [
        fk.export_c(model, tmp_path, "a" * 40, variance=v)[0].stat().st_size for v in (True, False)
    ]
    assert sizes[1] < sizes[0] / 2
    subprocess.run([compiler("gcc"), *STRICT, "-c", "a" * 40 + ".c"], cwd=tmp_path, check=True)
    subprocess.run(
        [compiler("gfortran"), *STRICT, "-c", "a" * 40 + "_mod.f90"], cwd=tmp_path, check=True
    )


def test_refusals(tmp_path):
    for name in (
        "2fast",
        "a-b",
        "a;b",
        "",
        "double",
        "math",
        "errno",
        "assert",
        "Limits",
        "a\n",
        None,
    ):
        with pytest.raises(fk.InputError, match="identifier"):
            fk.export_c(fk.Kriging().fit(X, y), tmp_path, name)
    for kernel, name in (zoo.WARPED[0], "Warped"), (zoo.CUSTOM[0], "CustomKernel"):
        with pytest.raises(fk.InputError, match=name):
            fk.export_c(fk.Kriging(kernel).fit(X, y), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_prior_of_the_users_does_not_prevent_the_export(tmp_path):
    x = np.linspace(0, 6, 12)
    model = fk.Kriging(method="map", prior={"lengthscale": stats.lognorm(1)}).fit(x, np.sin(x))
    fk.export_model(model, tmp_path / "model.fkm")
    assert_allclose(fk.load(tmp_path / "model.fkm").predict([1.0]), model.predict([1.0]))
