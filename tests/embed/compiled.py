"""Compiling an exported model of three inputs, and comparing it with Python."""

import subprocess

import numpy as np
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
DRIVER = """
#include <fenv.h>
#include <stdio.h>
#include "m.h"
int main(void) {
    double x[M_N_INPUTS], out[M_N_OUTPUTS * (2 + M_N_INPUTS)];
    FILE *points = fopen("points", "rb"), *results = fopen("results", "wb");
    while (fread(x, sizeof x, 1, points)) {
        feclearexcept(FE_ALL_EXCEPT);
        m_mean_many(1, x, out);
        m_variance_many(1, x, out + M_N_OUTPUTS);
        m_gradient(x, out + 2 * M_N_OUTPUTS);
        if (fetestexcept(FE_INVALID | FE_OVERFLOW | FE_DIVBYZERO)) return 1;
        fwrite(out, sizeof out, 1, results);
    }
    return fclose(results);
}
"""


def check_exported(model, folder, command, far=1e8):
    fk.export_c(model, folder, name="m")
    (folder / "main.c").write_text(DRIVER)
    subprocess.run(
        [*command, *STRICT, "main.c", "m.c", "-lm", "-o", "main.exe"], cwd=folder, check=True
    )
    Z = np.vstack([3 * reference.points(20, 3) - 1, model.X_[:3], np.zeros(3), [far, 0.5, -far]])
    np.vstack([Z, [np.nan, 0, 0], [0, np.inf, 0]]).tofile(folder / "points")
    subprocess.run([folder / "main.exe"], cwd=folder, check=True)
    results = np.fromfile(folder / "results").reshape(len(Z) + 2, -1)
    mean, std = model.predict(Z, return_std=True)
    expected = np.column_stack([mean, std**2, model.predict_gradient(Z).reshape(len(Z), -1)])
    assert_allclose(results[:-3], expected[:-1], rtol=1e-8, atol=1e-8)
    assert_allclose(results[-3], expected[-1], rtol=1e-5, atol=1e-5)
    assert np.isnan(results[-2:]).all()
