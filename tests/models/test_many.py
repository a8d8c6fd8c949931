import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk

pytestmark = pytest.mark.filterwarnings("ignore::fastkrig.KrigingWarning")


def problems(count=6, d=2, noise=0.0, scale=True):
    rng = np.random.default_rng(0)
    Xs = []
    ys = []
    Zs = []
    for k in range(count):
        U = rng.random((17 + 9 * k + 5, d))
        y = (
            np.abs(U[:, 0] - 0.4) ** 1.5
            + np.sin(4 * U[:, -1])
            + noise * rng.standard_normal(len(U))
        )
        X = (U + 100 * k) * 10.0 ** rng.integers(-4, 5, d) if scale else U
        Xs.append(X[5:])
        ys.append(y[5:] * 10.0 ** (scale * (k - 3)) + k)
        Zs.append(X[:5])
    return Xs, ys, Zs


def check_against_single_fits(Xs, ys, Zs, **options):
    many = fk.fit_many(Xs, ys, **options)
    means, deviations = many.predict(Zs, return_std=True)
    for k, (X, y, Z) in enumerate(zip(Xs, ys, Zs, strict=True)):
        alone = fk.Kriging(**options).fit(X, y)
        size = np.std(y)
        assert many[k].log_likelihood() == pytest.approx(alone.log_likelihood(), abs=len(X) / 400)
        assert_allclose(means[k], alone.predict(Z), 1e-12, 1e-3 * size)
        mean, std = many[k].predict(Z, return_std=True)
        assert_allclose(means[k], mean, 1e-12, 1e-4 * size)
        assert_allclose(deviations[k], std, 1e-4, 1e-4 * size)
        assert (k in many.doubtful) == bool(alone.warnings_)
    return many


@pytest.mark.parametrize(
    ("options", "is_together"),
    [
        ({}, True),
        ({"kernel": fk.Matern32(form="radial"), "trend": "quadratic", "method": "ml"}, True),
        ({"kernel": fk.PowerExponential(), "nugget": "estimate"}, True),
        ({"kernel": fk.Exponential(variance=2.0), "trend": "zero"}, True),
        ({"kernel": fk.Matern32(dims=[0]) + fk.Matern52(), "nugget": 1e-9}, True),
        ({"kernel": fk.Matern32(isotropic=True)}, False),
        ({"kernel": fk.Matern32(fk.Estimate(bounds=(0.1, 0.3)))}, False),
        ({"kernel": fk.Matern32() + fk.Linear()}, False),
        ({"trend": 1.5}, False),
        ({"trend": fk.Trend(lambda X: np.ones(len(X)))}, False),
    ],
    ids=str,
)
def test_each_model_is_that_of_a_single_fit(options, is_together):
    many = check_against_single_fits(*problems(4, noise=0.02, scale=is_together), **options)
    assert (not many._models) == is_together


def test_awkward_problems_get_the_care_of_a_single_fit():
    Xs, ys, Zs = problems(9, scale=False)
    Xs[0][3] = Xs[0][4]
    Xs[1][:, 1] = 2.0
    ys[2][:] = 5.0
    Xs[3] = Xs[3][:2]
    ys[3] = ys[3][:2]
    Xs[4] = Xs[4][:, 0]
    Zs[4] = Zs[4][:, 0]
    ys[5] = np.column_stack([ys[5], -ys[5]])
    Xs[6] = Xs[6].tolist()
    ys[6] = ys[6].astype(np.float32)
    Xs[7][5] = Xs[7][6] + 1e-10
    ys[7][5] = ys[7][6]
    many = check_against_single_fits(Xs, ys, Zs)
    assert sorted(many._models) == [0, 1, 2, 3, 4, 5, 7]


def test_tables_keep_their_names():
    pd = pytest.importorskip("pandas")
    Xs, ys, Zs = problems(2)
    many = fk.fit_many([pd.DataFrame(X, columns=["a", "b"]) for X in Xs], ys)
    swapped = [pd.DataFrame(Z[:, ::-1], columns=["b", "a"]) for Z in Zs]
    assert_allclose(many.predict(swapped), many.predict(Zs))


def test_arrays_give_arrays_whatever_the_threads_and_later_changes():
    rng = np.random.default_rng(0)
    Xs = rng.random((40, 20))
    Zs = rng.random((40, 70))
    results = []
    for count in 1, 2:
        fk.set_num_threads(count)
        try:
            own = Xs.copy()
            many = fk.fit_many(own, np.sin(5 * own))
        finally:
            fk.set_num_threads(None)
        own[:] = 0
        many[0].update([2.0], [9.0])
        results.append(pickle.loads(pickle.dumps(many)).predict(Zs, return_std=True))
    assert np.array_equal(*results)
    assert results[0][0].shape == (40, 70)
    assert np.median(np.abs(results[0][0] - np.sin(5 * Zs))) < 1e-4
    assert [len(model.X_) for model in (many[0], many[-1], *many[2:4])] == [20] * 4
    assert len(list(many)) == 40


def test_one_warning_names_the_doubtful_problems():
    Xs, ys, _ = problems(scale=False)
    rng = np.random.default_rng(1)
    ys[2] = rng.standard_normal(len(ys[2]))
    # Each run has a twin, which hides the noise from leave-one-out.
    Xs[4] = np.vstack([Xs[4][:12], Xs[4][:12] + 1e-3])
    ys[4] = np.tile(rng.standard_normal(12), 2) + 1e-4 * rng.standard_normal(24)
    with warnings.catch_warnings(record=True, action="always") as caught:
        many = fk.fit_many(Xs, ys)
    assert many.doubtful.tolist() == [2, 4]
    assert [(w.category, w.filename) for w in caught] == [(fk.KrigingWarning, __file__)]
    assert "problems [2, 4] are doubtful" in str(caught[0].message)


def test_errors_name_the_problem():
    Xs, ys, Zs = problems(3)
    many = fk.fit_many(Xs, ys)
    with pytest.raises(fk.InputError, match="Zs has 2 entries, but there are 3"):
        many.predict(Zs[:2])
    with pytest.raises(fk.InputError, match="Problem 1: "):
        many.predict([Zs[0], np.ones((4, 3)), Zs[2]])
    Zs[2][1, 0] = ys[1][4] = np.nan
    with pytest.raises(fk.InputError, match=r"Problem 2: .*row 1"):
        many.predict(Zs)
    with pytest.raises(fk.InputError, match=r"Problem 1: .*row 4"):
        fk.fit_many(Xs, ys)
    for bad, match in ((Xs, ys[:2]), "3 entries"), (([], []), "at least one"), ((1.0, 2), "float"):
        with pytest.raises(fk.InputError, match=match):
            fk.fit_many(*bad)
