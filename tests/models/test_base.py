"""What the base gives every model."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.models.base import MODULES, fit_quietly, model_class
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X, y = reference.runs(25, 2)


@pytest.mark.parametrize(
    "kind", [fk.Kriging, fk.NestedKriging, fk.VecchiaKriging, fk.ConstrainedKriging]
)
def test_every_model_has_the_common_methods_and_attributes(kind):
    model = kind(trend="linear", nugget=1e-6).fit(X, y)
    assert np.array_equal(model.X_, X)
    assert np.array_equal(model.y_, y)
    assert_allclose(model.bounds_.T, [X.min(axis=0), X.max(axis=0)])
    assert model.beta_.shape == (3,)
    assert model.variance_ == model.kernel_.variance
    assert model.nugget_ == 1e-6
    assert 0.8 < model.loo().q2 < model.validate(X, y).q2 == model.score(X, y)
    assert all(message.split(".")[0][:20] in model.summary() for message in model.warnings_)


def test_a_missing_method_gives_its_reason_and_is_no_attribute():
    model = fk.ConstrainedKriging().fit(X, y)
    assert not hasattr(model, "update")
    with pytest.raises(fk.InputError, match="does not support update.*fit again"):
        model.update(X, y)
    with pytest.raises(fk.InputError, match="does not support theta_"):
        _ = model.theta_


def test_constrained_leave_one_out_is_a_refit_without_the_run():
    x = np.linspace(0, 1, 8)
    values = np.array([0, 0.1, 0.1, 0.4, 0.8, 0.9, 1.0, 1.0])
    options = {"constraints": [fk.Monotone()], "domain": (0, 1), "knots": np.linspace(0, 1, 15)}
    model = fk.ConstrainedKriging(fk.Matern52(0.3, 1.0), **options)
    loo = model.fit(x, values).loo()
    for row in range(8):
        model.fit(np.delete(x, row), np.delete(values, row))
        assert_allclose(loo.mean[row], model.predict(x[[row]])[0], atol=1e-6)
        assert_allclose(loo.std[row], model.moments(x[[row]])[1][0], rtol=0.5, atol=1e-6)


def test_the_trend_of_a_model_without_constraints_is_that_of_kriging():
    x = np.linspace(0, 1, 6)
    kernel = fk.Matern32(0.3, 1.0)
    plain = fk.Kriging(kernel, trend="linear").fit(x, np.exp(x))
    model = fk.ConstrainedKriging(kernel, trend="linear").fit(x, np.exp(x))
    assert_allclose(model.beta_, plain.beta_, rtol=1e-4)


def test_a_quiet_fit_keeps_its_warnings(recwarn):
    model = fit_quietly(fk.Kriging(), [0, 1, 1, 2], [0, 1, 2, 3])
    assert "repeat a point" in model.warnings_[0]
    assert not recwarn.list
    assert model.progress is None


def test_only_models_touch_a_fitted_state():
    package = Path(fk.__file__).parent
    assert not [
        path.name
        for path in package.rglob("*.py")
        if path.relative_to(package).parts[0] not in ("models", "embed", "lookup")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in ("_fitted", "_state")
    ]


@pytest.mark.parametrize("kind", list(map(model_class, MODULES)))
def test_no_option_of_kriging_is_a_bare_type_error_elsewhere(kind):
    for name in (name for name in dir(fk.Kriging) if name[0] != "_"):
        theirs = getattr(fk.Kriging, name)
        own = getattr(kind, name)
        if callable(theirs) and callable(own):
            taken = inspect.signature(own).parameters
            wanted = set(inspect.signature(theirs).parameters) - {"own_rows", "groups", "rows"}
            assert "options" in taken or wanted <= set(taken)


def test_one_gradient_is_not_given_to_every_output():
    x = np.linspace(0, 3, 12)
    model = fk.MultiOutputKriging().fit(x, np.column_stack([x**2, np.sin(x)]))
    with pytest.raises(fk.InputError, match="does not support gradients"):
        model.update([3.1], [3.1**2, np.sin(3.1)], gradients=[6.2])
