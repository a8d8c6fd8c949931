"""Lookup tables in the C library and as exported source, against Python."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastkrig as fk
from tests.embed.compiled import STRICT
from tests.lookup.tables import MODELS, points, table_named

pytestmark = pytest.mark.filterwarnings("ignore:Some points lie well outside")
DRIVER = """
#include <stdio.h>
#include "m.h"
int main(void) {
    double x[M_N_INPUTS], out[1 + M_N_OUTPUTS * (2 + M_N_INPUTS)], again[M_N_OUTPUTS];
    while (fread(x, sizeof x, 1, stdin)) {
        out[0] = m_evaluate(x, again, out + 1 + 2 * M_N_OUTPUTS);
        m_mean_many(1, x, out + 1);
        m_variance_many(1, x, out + 1 + M_N_OUTPUTS);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""
FORTRAN = """
program main
  use m_mod
  implicit none
  double precision :: x(5) = 0.5d0, mean(1), gradient(5, 1)
  if (m_evaluate(x, mean, gradient) /= m_ok) stop 1
  print *, m_mean(x), gradient
  if (m_evaluate(x + 1, mean) /= m_outside) stop 2
end program
"""
KERNEL = """
#include "m.h"
__global__ void solve(const double *x, double *mean, double *gradient, int *status) {
    const int i = threadIdx.x;
    status[i] = m_evaluate(x + i * M_N_INPUTS, mean + i, gradient + i * M_N_INPUTS);
    mean[i] += m_mean(x) + m_variance(x);
}
"""


def expected(table, Z):
    mean, std = table.predict(Z, return_std=True)
    return mean, std**2, table.predict_gradient(Z)


@pytest.mark.parametrize("loader", ["load", "map"])
@pytest.mark.parametrize("name", MODELS)
def test_the_library(name, loader, loaded):
    table = table_named(name)
    in_c = loaded(table, loader=loader)
    for Z, status in (points(table), "OK"), (points(table, beyond=0.5), "OUTSIDE"):
        for found, wanted in zip(in_c.predict(Z), expected(table, Z), strict=True):
            assert_allclose(found, wanted, rtol=1e-10, atol=1e-10)
        assert in_c.status == status
    Z[1, 0] = np.inf
    assert all(np.isnan(part[1]).all() and np.isfinite(part[2]).all() for part in in_c.predict(Z))
    assert in_c.status == "NOT_FINITE"
    assert in_c.append(Z[:1], np.zeros(in_c.m)) == ["READ_ONLY"]
    assert_array_equal(in_c.in_python().predict(Z[2:]), table.predict(Z[2:]))


def test_the_library_with_a_table_too_large_for_its_stack(loaded):
    X = np.random.default_rng(0).random((30, 70))
    table = fk.Kriging(fk.Gaussian(300.0, 1.0)).fit(X, X[:, 0]).tabulate(tolerance=0.01)
    assert_allclose(loaded(table).predict(X)[2], table.predict_gradient(X), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("plane", "gcc -std=c99 -O0 -fsanitize=address,undefined"),
        ("outputs", "gcc -std=c99 -O0 -fsanitize=address,undefined"),
        ("cube", "gcc -std=c99 -O0 -fno-builtin"),
        ("train", "gcc -std=c99 -O2 -march=native"),
        ("levels", "g++ -O1"),
        ("logarithm", "gcc -std=c99 -O1 -DFASTKRIG_NO_VECTORS"),
    ],
)
def test_exported_source(name, command, tmp_path, compiler):
    table = table_named(name)
    fk.export_c(table, tmp_path, "m")
    (tmp_path / "main.c").write_text(DRIVER)
    program, *flags = command.split()
    libraries = ["-lm"] if name == "logarithm" else []
    build = [compiler(program), *flags, *STRICT, "main.c", "m.c", *libraries]
    subprocess.run(build, cwd=tmp_path, check=True)
    Z = points(table, beyond=0.1)
    given = np.vstack([Z, np.full(Z.shape[1], np.nan)]).tobytes()
    output = subprocess.run([tmp_path / "a.out"], input=given, capture_output=True, check=True)
    *results, refused = np.frombuffer(output.stdout).reshape(len(Z) + 1, -1)
    statuses = np.where(table.contains(Z), fk.core.OK, fk.core.OUTSIDE)
    wanted = [part.reshape(len(Z), -1) for part in (statuses, *expected(table, Z))]
    assert_allclose(results, np.hstack(wanted), rtol=1e-10, atol=1e-10)
    assert refused[0] == fk.core.NOT_FINITE
    assert np.isnan(refused[1:]).all()


def test_exported_source_from_fortran(tmp_path, compiler):
    table = table_named("train")
    fk.export_c(table, tmp_path, "m")
    (tmp_path / "main.f90").write_text(FORTRAN)
    subprocess.run([compiler("gfortran"), "m.c", "m_mod.f90", "main.f90"], cwd=tmp_path, check=True)
    printed = np.array(subprocess.check_output([tmp_path / "a.out"]).split(), float)
    x = np.full(5, 0.5)
    assert_allclose(printed, [*table.predict(x), *table.predict_gradient(x)[0]], atol=1e-12)


@pytest.mark.slow
def test_exported_source_compiles_and_links_as_device_functions(tmp_path, compiler):
    if not shutil.which("nvcc"):  # the one tool that .ci/run does not install
        pytest.skip("needs NVIDIA's nvcc")
    fk.export_c(table_named("logarithm"), tmp_path, "m")
    (tmp_path / "solver.cu").write_text(KERNEL)
    flags = ["-Werror", "all-warnings", "-x", "cu", "-dc"]
    subprocess.run(["nvcc", *flags, "m.c", "solver.cu"], cwd=tmp_path, check=True)
    subprocess.run(["nvcc", "-dlink", "m.o", "solver.o"], cwd=tmp_path, check=True)
    assert (tmp_path / "a_dlink.o").stat().st_size > table_named("logarithm").nbytes
