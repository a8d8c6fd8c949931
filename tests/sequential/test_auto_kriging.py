"""Studies whose models are mixtures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastkrig as fk
from fastkrig import sequential
from tests import reference

SQUARE = [(0, 1)] * 2


def ridge(x):
    return np.sin(3 * (x[..., 0] + 2 * x[..., 1])) + 0.1 * x[..., 0]


def test_a_design_for_a_mixture_beats_the_default():
    f = fk.functions.borehole
    Z = fk.design.scale(fk.design.sobol(256, 8, rng=0), f.inputs)
    plain, mixture = (
        sequential.run(sequential.Study(f.inputs, sequential.MaximumVariance(), **own), f, 32)
        for own in ({"rng": 0}, {"rng": 0, "model": fk.AutoKriging()})
    )
    assert isinstance(mixture, fk.AutoKriging)
    assert np.std(mixture.predict(Z) - f(Z)) < np.std(plain.predict(Z) - f(Z))


@pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
def test_a_checkpoint_resumes_exactly(tmp_path):
    options = {"model": fk.AutoKriging(), "n_initial": 12, "rng": 0}
    path = tmp_path / "study.npz"
    whole = fk.minimize(ridge, SQUARE, budget=22, **options)
    fk.minimize(ridge, SQUARE, budget=15, checkpoint=path, **options)
    assert_array_equal(fk.minimize(ridge, SQUARE, budget=22, checkpoint=path, **options).X, whole.X)
    assert_allclose(whole.fun, -1, atol=0.02)
    with pytest.raises(fk.InputError, match="differs in its model"):
        fk.minimize(ridge, SQUARE, budget=23, checkpoint=path)


def test_mixed_inputs_keep_their_scales():
    inputs = [stats.loguniform(1e-8, 1), fk.Categorical(["steel", "brass"])]

    def cost(x):
        return (np.log10(x[0]) + 5) ** 2 + (x[1] == "steel")

    result = fk.minimize(cost, inputs, budget=16, model=fk.AutoKriging(), rng=0)
    assert result.fun < 1e-3
    assert_allclose(result.model.predict([result.x]), 0, atol=0.1)


@pytest.mark.parametrize(
    "criterion", [sequential.MaximumVariance(), sequential.IntegratedVariance()]
)
def test_gradients_pass_through_a_rotation(criterion):
    X = fk.design.lhs(25, 2, rng=0)
    Z = reference.points(4, 2)
    members = fk.AutoKriging().fit(X, ridge(X)).members_
    transform = next(m.input_transform_ for m in members if len(m.input_transform_._rotation))
    kernel = fk.Matern52([0.2, 0.5], 1.0)
    study = sequential.Study(SQUARE, criterion, kernel=kernel, input_transform=transform, rng=0)
    gradient = study.tell(X, ridge(X)).score(Z, return_gradient=True)[1]
    assert_allclose(gradient, reference.differences(study.score, Z), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": fk.VecchiaKriging()}, "Use None or fk.AutoKriging"),
        ({"model": fk.AutoKriging(), "trend": "linear"}, "chooses its own trend"),
    ],
)
def test_other_models_are_refused(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Optimizer(SQUARE, **options)


def test_a_law_that_no_file_holds_is_not_called_damage(tmp_path):
    fk.Optimizer([stats.exp(stats.Normal())]).save(tmp_path / "study.npz")
    with pytest.raises(fk.ModelFileError, match=r"^Input x0 .* Study.load\(path, inputs\)\.$"):
        fk.load(tmp_path / "study.npz")
