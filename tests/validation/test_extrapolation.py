import numpy as np
import pytest

import fastkrig as fk
from fastkrig.validation.extrapolation import extrapolation_warnings

RNG = np.random.default_rng(0)
X = RNG.random((80, 3))
Z = RNG.random((500, 3))
WOBBLE = RNG.uniform(-0.01, 0.01, 80)


@pytest.mark.parametrize(
    "relation", [X[:, 0] + WOBBLE, X[:, 0], 1 - X[:, 0], (2 * X[:, 0] - 1) ** 2 + WOBBLE]
)
def test_points_off_a_thin_band_are_reported(relation):
    runs = np.column_stack([X[:, 0], relation, X[:, 2]]) * [1e6, 1, 1e-6]
    [message] = extrapolation_warnings(runs, Z * [1e6, 1, 1e-6], ("a", "b", "c"))
    assert "band of a, b, which" in message
    assert not extrapolation_warnings(runs[:60], runs[60:])


@pytest.mark.parametrize("law", ["random", "standard_normal", "lognormal"])
@pytest.mark.parametrize(("n", "d"), [(8, 1), (12, 2), (15, 10), (50, 5), (200, 20)])
def test_points_from_the_runs_own_law_are_not(law, n, d):
    draws = (getattr(np.random.default_rng(seed), law)(size=(n + 300, d)) for seed in range(10))
    assert sum(bool(extrapolation_warnings(own[:n], own[n:])) for own in draws) <= 2


def test_a_grid_covers_its_box():
    for levels in 2, 3:
        grid = np.array(np.meshgrid(*[np.linspace(0, 1, levels)] * 3)).reshape(3, -1).T
        assert not extrapolation_warnings(grid, Z)


def test_an_input_that_never_varied_is_reported():
    assert "x1 from 0 to 0" in extrapolation_warnings(X * [1, 0, 1], Z)[0]


@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging, fk.VecchiaKriging])
def test_validate_warns_and_predict_stays_quiet(kind):
    def f(X):
        return np.sin(3 * X[:, 0]) + X[:, 1]

    model = kind().fit(X, f(X))
    far = Z + np.array([0, 5, 0])
    model.predict(far, return_std=True)
    model.validate(Z, f(Z))
    with pytest.warns(fk.KrigingWarning, match="x1 from.*100% of the points.*extrapolated"):
        model.validate(far, f(far))
    mixed = np.vstack([Z, [9, 0, 0]])
    with pytest.warns(fk.KrigingWarning, match="1 of the points, which hold most of the error"):
        model.validate(mixed, f(mixed))
