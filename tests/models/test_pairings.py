"""The tables in docs/troubleshooting.md: each pairing works, or is refused with a reason."""

import functools
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference
from tests.kernels import zoo

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X, y = reference.runs(30, 3)
Z = reference.points(4, 3)
CUBE = [(0, 1)] * 3
G = reference.differences(reference.response, X)
y = y - y.min() + 1
# The last input has two values, so that it can be taken as categorical.
X2, Z2 = (np.column_stack([A[:, :2], np.arange(len(A)) % 2]) for A in (X, Z))

GAPS = np.column_stack([y, np.where(X[:, 0] > 0.2, y**2, np.nan)])
DRIVER = """
#include <stdio.h>
#include "m.h"
int main(void) {
    double x[M_N_INPUTS], mean[M_N_OUTPUTS];
    while (fread(x, sizeof x, 1, stdin)) {
        m_mean_many(1, x, mean);
        fwrite(mean, sizeof mean, 1, stdout);
    }
    return 0;
}
"""


def plane(X):
    return np.column_stack([np.ones(len(X)), X[:, 0]])


# By the label of each row: the class, its options, and what else its fit takes.
CASES = {
    "Tensor kernels": (fk.Kriging, {"kernel": fk.Anova() + fk.Periodic(3.0, dims=0)}, {}),
    "Rough tensor kernels": (fk.Kriging, {"kernel": fk.PowerExponential()}, {}),
    "Radial kernels, Linear": (
        fk.Kriging,
        {"kernel": fk.Matern52(form="radial") + fk.Linear()},
        {},
    ),
    'form="lonlat"': (
        fk.Kriging,
        {"kernel": fk.Matern52(form="lonlat", dims=[0, 1]) * fk.Matern52(dims=2)},
        {},
    ),
    "Warped": (fk.Kriging, {"kernel": zoo.WARPED[0]}, {}),
    "CustomKernel": (fk.Kriging, {"kernel": zoo.CUSTOM[0]}, {}),
    "A function as the trend": (fk.Kriging, {"trend": fk.Trend(plane)}, {}),
    'input_transform="uniform"': (fk.Kriging, {"input_transform": "uniform"}, {}),
    'input_transform="learned"': (fk.Kriging, {"input_transform": "learned"}, {}),
    "output_transform": (fk.Kriging, {"output_transform": "log"}, {}),
    'nugget="varying"': (fk.Kriging, {"nugget": "varying"}, {}),
    'regularization="pinv"': (fk.Kriging, {"regularization": "pinv"}, {}),
    "A noise matrix": (fk.Kriging, {}, {"noise": 1e-3 * (np.eye(len(X)) + 0.5)}),
    "Gradients": (fk.Kriging, {}, {"gradients": G}),
    "Several outputs": (fk.Kriging, {}, {"y": np.column_stack([y, y**2])}),
    "Categorical inputs": (fk.Kriging, {}, {"X": X2, "categorical": [2]}),
    "AutoKriging": (fk.AutoKriging, {}, {}),
    "VecchiaKriging": (fk.VecchiaKriging, {}, {}),
    "NestedKriging": (fk.NestedKriging, {"kernel": zoo.SMOOTH[-2]}, {}),
    "NestedKriging(n_nearest=)": (fk.NestedKriging, {"n_groups": 3, "n_nearest": 2}, {}),
    "ConstrainedKriging": (fk.ConstrainedKriging, {"domain": CUBE}, {}),
    "MultiOutputKriging": (fk.MultiOutputKriging, {}, {}),
    "MultiOutputKriging(n_components=)": (fk.MultiOutputKriging, {"n_components": 2}, {}),
    "MultiFidelityKriging": (fk.MultiFidelityKriging, {}, {}),
    "The result of compress": (fk.Kriging, {}, {}),
}


@functools.cache
def documented():
    """Return the cells of the documented tables, by the labels of their rows and columns."""
    text = (Path(__file__).parents[2] / "docs/troubleshooting.md").read_text(encoding="utf-8")
    cells = {}
    for table in text.partition("## What goes with what")[2].replace("`", "").split("\n\n"):
        if table.startswith("|"):
            header, _, *rows = ([*map(str.strip, r.split("|")[1:-1])] for r in table.splitlines())
            for label, *row in rows:
                cells.setdefault(label, {}).update(zip(header[1:], row, strict=True))
    return cells


def uses_of(case, folder, compiler):
    """Return a function for each column of the tables, which gives numbers if the pairing works."""
    kind, options, more = CASES[case]

    def fit(**extra):
        data = {"X": X, "y": y} | more | extra
        points = data.pop("X")
        values = data.pop("y")
        if kind is fk.MultiFidelityKriging:
            points = [points, points[:15]]
            values = [values / 2, values[:15]]
        if kind is fk.MultiOutputKriging and values.ndim == 1:
            values = np.column_stack([values, np.sin(values), X[:, 0] * values])
        model = kind(**options).fit(points, values, **data)
        return model.compress(12) if "compress" in case else model

    def reload(write):
        write(folder / "model")
        given = options.get("kernel") or options.get("trend")
        functions = getattr(given, "function", None) or getattr(given, "basis", None)
        return same(fk.load(folder / "model", functions=functions))

    def same(twin):
        assert_allclose(twin.predict(Z2), model.predict(Z2), rtol=1e-5)
        return 0

    def from_state():
        state = model.to_state()
        expected = model.predict(Z2).reshape(len(Z2), -1)
        mean = np.empty(expected.shape)
        fk.core.predict_many(state, Z2, mean, mean[:0], fk.core.workspace(state))
        assert_allclose(mean, expected, rtol=1e-5)
        return mean

    def from_source():
        fk.export_c(model, folder, name="m", variance=False)
        (folder / "main.c").write_text(DRIVER)
        subprocess.run(
            [compiler("gcc"), "main.c", "m.c", "-lm", "-o", "main"], cwd=folder, check=True
        )
        mean = np.frombuffer(subprocess.check_output([folder / "main"], input=Z2.tobytes()))
        assert_allclose(mean, model.predict(Z2).ravel(), rtol=1e-5)
        return mean

    def gradient():
        slopes = model.predict_gradient(Z2)[..., 0]
        step = [1e-6, 0, 0]
        expected = (model.predict(Z2 + step) - model.predict(Z2 - step)) / 2e-6
        assert_allclose(slopes, expected, atol=0.02 * np.abs(expected).max())
        return slopes

    def covariance():
        variances = model.predict(Z2, return_cov=True)[1][np.diag_indices(len(Z2))]
        assert_allclose(variances, model.predict(Z2, return_std=True)[1] ** 2, rtol=1e-3)
        return variances

    model = fit()
    new_noise = 1e-3 if "noise" in more else None
    indices = fk.sensitivity
    inputs = [*CUBE[:2], fk.Categorical([0, 1])] if "categorical" in more else CUBE
    return {
        "Known noise": lambda: fit(noise=1e-3).predict(Z2, return_std=True),
        "Gradients": lambda: fit(gradients=G).predict(Z2, return_std=True),
        "Several outputs": lambda: fit(y=np.column_stack([y, y**2])).predict(Z2),
        "Text inputs": lambda: fit(X=labelled(X2)).predict(labelled(Z2)),
        "Missing values": lambda: fit(y=GAPS).predict(Z2),
        "update": lambda: fit().update(Z2, model.predict(Z2), new_noise).predict(X2),
        "remove": lambda: fit().remove([0]).predict(Z2),
        "loo": lambda: model.loo().mean,
        "cross_validate": lambda: model.cross_validate(3).mean,
        "predict_gradient": gradient,
        "return_cov": covariance,
        "sample": lambda: model.sample(Z2, 2, rng=0),
        "predict_noise": lambda: model.predict_noise(Z2),
        "predict_interval": lambda: model.predict_interval(Z2),
        "save": lambda: reload(model.save),
        "Pick-freeze": lambda: indices.sobol_indices(model, inputs, n=64).total,
        "n_paths": lambda: indices.sobol_indices(model, inputs, n=64, n_paths=10).total_interval,
        "Exact indices": lambda: indices.exact_sobol_indices(model, inputs).total,
        "compress": lambda: model.compress(8).predict(Z2),
        "to_state": from_state,
        "export_model": lambda: reload(lambda path: fk.export_model(model, path)),
        "export_c": from_source,
    }


def labelled(points):
    return [[a, b, "on" if c else "off"] for a, b, c in points]


def test_every_documented_row_is_tested():
    assert set(documented()) == set(CASES)


@pytest.mark.parametrize("case", CASES)
def test_pairings(case, tmp_path, compiler):
    uses = uses_of(case, tmp_path, compiler)
    cells = documented()[case]
    assert set(uses) == set(cells)
    for name, use in uses.items():
        if cells[name] not in ("not yet", "does not apply"):
            assert np.isfinite(use()).all(), name
            continue
        with pytest.raises(fk.InputError, match=r"\. [A-Z]"):  # a reason and a remedy
            use()


STUDY_OPTIONS = {"kernel", "trend", "input_transform", "output_transform"}


@pytest.mark.parametrize(
    "case",
    [c for c, (kind, own, _) in CASES.items() if kind is fk.Kriging and set(own) & STUDY_OPTIONS],
)
def test_studies_take_the_options(case):
    assert fk.Optimizer(CUBE, **CASES[case][1]).tell(X, y).ask(2).shape == (2, 3)
