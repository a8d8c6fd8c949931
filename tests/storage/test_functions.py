"""Files of models that use functions of the user's own."""

import numpy as np
import pytest

import fastkrig as fk
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
(X, y), Z = reference.runs(25, 2), 0.25 + reference.points(4, 2) / 2


def warp(X):
    return np.sqrt(X + 1)


def plane(X):
    return np.column_stack([np.ones(len(X)), X[:, 0]])


def bell(X, Z, width):
    return np.exp(-np.abs(X[:, None] - Z).sum(axis=2) / width)


@pytest.mark.parametrize("kind", [fk.Kriging, fk.NestedKriging, fk.ConstrainedKriging])
def test_a_model_opens_with_its_functions_and_with_no_others(kind, tmp_path):
    model, path = kind(fk.Warped(fk.Matern32(), warp), trend=fk.Trend(plane)), tmp_path / "model"
    model.fit(X, y).save(path)
    for functions in [warp, plane], (plane, warp), {"warp": lambda X: warp(X), "plane": plane}:
        twin = fk.load(path, functions=functions)
        assert np.array_equal(twin.predict(Z), model.predict(Z))
    assert np.array_equal(twin.fit(X, y).predict(Z), model.predict(Z))
    for functions in None, warp, {"warp": warp, "plane": 3}:
        with pytest.raises(fk.InputError, match="'plane', 'warp'.*Pass them again"):
            fk.load(path, functions=functions)
    for name, other in ("warp", lambda X: warp(X + 1e-6)), ("plane", lambda X: plane(X[:, ::-1])):
        with pytest.raises(fk.ModelFileError, match="function gives other values"):
            fk.load(path, functions={"warp": warp, "plane": plane, name: other})
    with pytest.raises(fk.ModelFileError, match="with these functions: division by zero"):
        fk.load(path, functions={"warp": lambda X: 1 / 0, "plane": plane})


def test_custom_kernels_and_functions_without_names(tmp_path):
    first, second = (lambda X: X[:, :1] ** 2), (lambda X: X[:, 1:] ** 3)
    custom = fk.CustomKernel(bell, {"width": fk.Estimate(start=2.0)})
    kernel = custom + fk.Warped(fk.Gaussian(1.0), first) + fk.Warped(fk.Gaussian(1.0), second)
    model, path = fk.Kriging(kernel).fit(X, y), tmp_path / "model"
    model.save(path)
    twin = fk.load(path, functions=[bell, first, second])
    assert twin.kernel == kernel
    assert np.array_equal(twin.predict(Z), model.predict(Z))
    with pytest.raises(fk.ModelFileError, match="other values"):
        fk.load(path, functions=[bell, second, first])
    with pytest.raises(fk.ModelFileError, match="other values"):
        fk.load(path, functions=[lambda X, Z, width: bell(X, Z, 2 * width), first, second])
