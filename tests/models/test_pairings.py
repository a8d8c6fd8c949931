"""The table in docs/troubleshooting.md: each pairing works, or is refused with a reason."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference
from tests.kernels import zoo

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
(X, y), Z, CUBE = reference.runs(30, 3), reference.points(4, 3), [(0, 1)] * 3
G = reference.differences(reference.response, X)


def plane(X):
    return np.column_stack([np.ones(len(X)), X[:, 0]])


# How to make each model, what else its fit takes, and the uses that it refuses.
CASES = {
    "tensor": (fk.Kriging, {"kernel": fk.Anova() + fk.Periodic(3.0, dims=0)}, {}, ""),
    "rough": (fk.Kriging, {"kernel": fk.PowerExponential()}, {}, "gradients"),
    "radial": (fk.Kriging, {"kernel": fk.Matern52(form="radial") + fk.Linear()}, {}, "exact"),
    "warped": (fk.Kriging, {"kernel": zoo.WARPED[0]}, {}, "gradients exact export state"),
    "custom": (fk.Kriging, {"kernel": zoo.CUSTOM[0]}, {}, "gradients exact export state"),
    "trend": (fk.Kriging, {"trend": fk.Trend(plane)}, {}, "exact export state"),
    "transform": (fk.Kriging, {"input_transform": "uniform"}, {}, ""),
    "pinv": (fk.Kriging, {"regularization": "pinv"}, {}, "paths export state"),
    "gradients": (fk.Kriging, {}, {"gradients": G}, "outputs exact export state"),
    "nested": (
        fk.NestedKriging,
        {"kernel": zoo.SMOOTH[-2]},
        {},
        "gradients paths exact export state",
    ),
    "vecchia": (fk.VecchiaKriging, {}, {}, "gradients paths exact export state"),
    "constrained": (
        fk.ConstrainedKriging,
        {"domain": CUBE},
        {},
        "gradients outputs update paths exact export state",
    ),
    "members": (fk.MultiOutputKriging, {}, {}, "gradients paths export state"),
    "components": (fk.MultiOutputKriging, {"n_components": 2}, {}, "gradients paths export state"),
    "fidelities": (fk.MultiFidelityKriging, {}, {}, "gradients outputs paths exact export state"),
}


@pytest.mark.parametrize("case", CASES)
def test_pairings(case, tmp_path):
    kind, options, more, refused = CASES[case]

    def fit(values=y, **extra):
        if kind is fk.MultiFidelityKriging:
            return kind().fit([X, X[:15]], [values / 2, values[:15]], **extra)
        if kind is fk.MultiOutputKriging and values.ndim == 1:
            values = np.column_stack([values, np.sin(values), X[:, 0] * values])
        return kind(**options).fit(X, values, **more | extra)

    model = fit()
    given = options.get("kernel") or options.get("trend")
    functions = getattr(given, "function", None) or getattr(given, "basis", None)
    uses = {
        "noise": lambda: fit(noise=1e-3).predict(Z, return_std=True),
        "gradients": lambda: fit(gradients=G).predict(Z, return_std=True),
        "outputs": lambda: fit(np.column_stack([y, y**2])).loo().mean,
        "update": lambda: fit().update(Z, model.predict(Z)).predict(X),
        "save": lambda: (
            model.save(tmp_path / "model")
            or fk.load(tmp_path / "model", functions=functions).predict(Z)
        ),
        "pick-freeze": lambda: fk.sensitivity.sobol_indices(model, CUBE, n=64).total,
        "paths": lambda: fk.sensitivity.sobol_indices(model, CUBE, n=64, n_paths=10).total_interval,
        "exact": lambda: fk.sensitivity.exact_sobol_indices(model, CUBE).total,
        "export": lambda: len(fk.export_c(model, tmp_path)),
        "state": lambda: fk.Kriging.from_state(model.to_state()).predict(Z),
    }
    for name, use in uses.items():
        if name not in refused.split():
            assert np.isfinite(use()).all(), name
            continue
        with pytest.raises(fk.InputError, match=r"\. [A-Z]"):  # a reason and a remedy
            use()
    if "save" not in refused:
        assert_allclose(uses["save"](), model.predict(Z))
    if kind is fk.Kriging and set(options) <= {"kernel", "trend"}:
        assert fk.Optimizer(CUBE, **options).tell(X, y).ask(2).shape == (2, 3)
