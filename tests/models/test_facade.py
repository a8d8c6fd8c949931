"""What every model gets from the two facades."""

import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.runtime import threads
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")
X, y = reference.runs(60, 2)
Z = reference.points(9, 2)
KERNEL = fk.Matern52(0.5, 1.0)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fk.Kriging(KERNEL).fit(X[:20], y[:20]),
        lambda: fk.VecchiaKriging(KERNEL, n_neighbors=5).fit(X[:20], y[:20]),
        lambda: fk.NestedKriging(KERNEL).fit(X[:20], y[:20]),
        lambda: fk.AutoKriging().fit(X[:20], y[:20]),
        lambda: fk.MultiOutputKriging().fit(X[:20], y[:20]),
        lambda: fk.MultiFidelityKriging().fit([X[:20], X[:20]], [y[:20] / 2, y[:20]]),
    ],
)
def test_concurrent_updates_keep_every_run(fit):
    model = fit()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(model.update, X[20:], y[20:]))
    finally:
        sys.setswitchinterval(interval)
    assert sorted(model.y_) == sorted(y)
    assert len(pickle.loads(pickle.dumps(model)).y_) == len(y)


@pytest.mark.filterwarnings("error")
def test_an_interruption_reaches_the_jobs_inside_a_member():
    """Ctrl-C, like any error in the caller, must not wait for a member's whole fit."""
    steps = []
    has_begun = threading.Event()

    def member(number):
        if number:
            has_begun.wait(10)
            raise KeyboardInterrupt
        for step in range(5000):
            has_begun.set()
            steps.append(step)
            threads.run(lambda tickets: threading.Event().wait(0.002), (), 1, 0.0)

    fk.set_num_threads(2)
    try:
        with pytest.raises(KeyboardInterrupt):
            threads.parallel_map(member, range(2), 2 * threads.LONG_JOB)
    finally:
        fk.set_num_threads(None)
    assert 0 < len(steps) < 5000


@pytest.mark.parametrize(
    "model",
    [
        fk.VecchiaKriging(KERNEL, nugget=0.01, output_transform="log"),
        fk.NestedKriging(KERNEL, nugget=0.01, n_groups=1),
    ],
    ids=repr,
)
def test_folds_and_noise_are_those_of_exact_kriging_where_nothing_is_approximated(model):
    transform = getattr(model, "output_transform", None)
    values = y - y.min() + 1
    noise = np.linspace(0, 0.02, len(y))
    folds = model.fit(X, values, noise).cross_validate(4)
    exact = fk.Kriging(KERNEL, nugget=0.01, output_transform=transform)
    for fold in range(4):
        is_out = np.arange(len(y)) % 4 == fold
        exact.fit(X[~is_out], values[~is_out], noise[~is_out])
        expected = exact.predict(X[is_out], return_std=True)
        assert_allclose([folds.mean[is_out], folds.std[is_out]], expected, rtol=1e-6)
    assert_allclose(model.predict_noise(Z), exact.fit(X, values, noise).predict_noise(Z))


def test_a_nested_model_without_some_runs_is_one_fitted_to_the_others():
    groups = np.arange(len(y)) // 15
    kept = np.arange(17, len(y))
    model = fk.NestedKriging(KERNEL).fit(X, y, groups=groups).remove(np.arange(17))
    expected = fk.NestedKriging(KERNEL).fit(X[kept], y[kept], groups=groups[kept])
    assert_allclose(model.predict(Z, return_std=True), expected.predict(Z, return_std=True))


def test_exact_leave_one_out_takes_rows():
    model = fk.Kriging(KERNEL).fit(X, y)
    expected = fk.Kriging(KERNEL).fit(X[1:], y[1:]).predict(X[0])
    assert_allclose(model.loo([7, 0]).mean[1:], expected)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fk.MultiFidelityKriging(ignore_useless=False).fit(
            [X, X[:25], X[:12]], [np.sin(y), 2 * y[:25], y[:12] + X[:12, 0]]
        ),
        lambda: fk.ConstrainedKriging(domain=[(0, 1), (-1, 3)], nugget=1e-4).fit(X, y),
        lambda: fk.ConstrainedKriging(constraints=[fk.Convex()], domain=(0, 1)).fit(
            X[:8, 0], np.exp(X[:8, 0])
        ),
    ],
)
def test_gradients_match_differences(fit):
    model = fit()
    points = 0.01 + 0.97 * Z[:, : model.n_features_in_]
    expected = reference.differences(model.predict, points)
    assert_allclose(model.predict_gradient(points), expected, rtol=1e-3, atol=1e-4)


def test_a_constrained_model_is_flat_outside_its_domain():
    model = fk.ConstrainedKriging(outside="nearest", nugget=1e-4).fit(X, y)
    gradient = model.predict_gradient([2.0, 0.5])[0]
    assert gradient[0] == 0 != gradient[1]


def test_a_finer_level_with_an_extra_input_is_refused():
    coarse = pd.DataFrame({"angle": X[:, 0]})
    fine = pd.DataFrame(X[:20], columns=["angle", "mach"])
    with pytest.raises(fk.InputError, match=r"Level 1.*mach"):
        fk.MultiFidelityKriging().fit([coarse, fine], [y, y[:20]])
    with pytest.raises(fk.InputError, match=r"Level 1.*mach"):
        fk.MultiFidelityKriging().fit([fine, coarse], [y[:20], y])


def test_nested_parameters_replace_the_option_and_leave_the_given_one():
    member = fk.Kriging(KERNEL)
    model = fk.MultiOutputKriging(member).set_params(model__kernel__lengthscale=0.3)
    assert_allclose(model.fit(X, y).models_[0].kernel_.lengthscale, 0.3)
    assert member.kernel is KERNEL
    with pytest.raises(fk.InputError, match=r"whole.*kernel="):
        fk.Kriging().set_params(kernel__lengthscale=0.3)


def test_an_unchanged_request_stays():
    routing = pytest.importorskip("sklearn.utils.metadata_routing")
    model = fk.Kriging().set_fit_request(noise=True).set_fit_request(noise=routing.UNCHANGED)
    assert model.get_metadata_routing().fit.requests["noise"] is True


def test_loading_lists_the_file_once(tmp_path, monkeypatch):
    fk.MultiOutputKriging().fit(X[:9], X[:9] @ np.arange(10).reshape(2, 5)).save(tmp_path / "m")
    calls = []
    names = "zipfile.ZipFile.namelist"
    monkeypatch.setattr(names, lambda file: calls.append(1) or list(file.NameToInfo))
    assert len(fk.load(tmp_path / "m").models_) == 5
    assert len(calls) == 1


def test_a_model_needs_no_other_import_to_compress_or_load(tmp_path):
    fk.MultiOutputKriging(fk.NestedKriging()).fit(X, y).save(tmp_path / "m")
    code = "import sys, fastkrig; fastkrig.load(sys.argv[1]).compress(5)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "m"], check=True)
