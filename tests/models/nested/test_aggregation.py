import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

KERNEL = fk.Matern32([0.3, 0.5], 2.0)
Z = reference.points(11, 2)
TRENDS = "zero", "constant", "linear", "quadratic"


def both(model, Z=Z):
    mean, std = model.predict(Z, return_std=True)
    return np.array([mean, std**2])


def dense(trend, X, y, noise, labels, per_branch=1, chosen=None):
    """Equations 7 to 9 of the paper, query by query, with the trend's sums as more observables."""
    K = reference.covariance(KERNEL, X, X) + np.eye(len(X)) * noise
    F = reference.basis(trend, X)
    within = np.linalg.inv(K * (labels[:, None] == labels))
    results = []
    for i, (k, f) in enumerate(
        zip(reference.covariance(KERNEL, Z, X), reference.basis(trend, Z), strict=True)
    ):
        A = (within @ k) * (labels == np.unique(labels)[:, None])
        A = A if chosen is None else A[chosen[i]]
        if per_branch > 1:
            A = np.array(
                [np.linalg.solve(B @ K @ B.T, B @ k) @ B for B in np.split(A, len(A) // per_branch)]
            )
        A = np.vstack([A / np.linalg.norm(A, axis=1, keepdims=True), F.T @ within])
        w = reference.weights(A @ K @ A.T, A @ F, A @ k[:, None], f[None])[0][:, 0] @ A
        results.append([w @ y, KERNEL.variance - 2 * w @ k + w @ K @ w])
    return np.transpose(results)


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize(
    ("n", "n_groups", "noise"),
    [(90, 7, 0.0), (90, (3, 4), 0.1), (900, 3, 0.01), (700, (2, 9), 0.01)],
)
def test_the_aggregation_follows_the_formulas(trend, n, n_groups, noise):
    X, y = reference.runs(n, 2)
    noise = noise * np.linspace(0.5, 2, n)
    model = fk.NestedKriging(KERNEL, trend=trend, n_groups=n_groups).fit(X, y, noise)
    per_branch = n_groups[1] if isinstance(n_groups, tuple) else 1
    assert_allclose(both(model), dense(trend, X, y, noise, model.groups_, per_branch), atol=1e-7)


def test_every_width_of_a_batch_gives_the_same_answers():
    model = fk.NestedKriging(KERNEL, n_groups=7).fit(*reference.runs(90, 2))
    queries = reference.points(32, 2)
    expected = both(model, queries)
    for count in range(1, 32):
        assert_allclose(both(model, queries[:count]), expected[:, :count], atol=1e-10)


@pytest.mark.parametrize("trend", [*TRENDS, 1.5, fk.Trend(np.cos)])
@pytest.mark.parametrize("n_groups", [1, 40, (40, 1)])
@pytest.mark.parametrize("kernel", [KERNEL, fk.Spherical(0.3, 1.0)], ids=["Matern", "spherical"])
def test_one_group_or_one_run_a_group_is_exact(trend, n_groups, kernel):
    X, y = reference.runs(40, 2)
    options = {"kernel": kernel, "trend": trend, "nugget": 0.01}
    model = fk.NestedKriging(**options, n_groups=n_groups).fit(X, y)
    assert_allclose(both(model), both(fk.Kriging(**options).fit(X, y)), atol=1e-8)


@pytest.mark.parametrize("n", [100, 2000])
def test_the_nearest_groups_are_aggregated(n):
    X, y = reference.runs(n, 2)
    model = fk.NestedKriging(KERNEL, trend="zero", nugget=0.01, n_groups=6, n_nearest=3).fit(X, y)
    gaps = np.linalg.norm((Z[:, None] - X) / KERNEL.lengthscale, axis=2)
    chosen = np.argsort([gaps[:, model.groups_ == g].min(axis=1) for g in range(6)], axis=0)[:3].T
    assert_allclose(both(model), dense("zero", X, y, 0.01, model.groups_, 1, chosen), atol=1e-8)


@pytest.mark.parametrize("aggregation", ["poe", "gpoe", "bcm", "rbcm", "spv"])
def test_the_experts_rules(aggregation):
    X, y = reference.runs(60, 2)
    labels = np.arange(60) % 4
    experts = [
        reference.predict(KERNEL, "zero", X[labels == g], y[labels == g], 0, Z) for g in range(4)
    ]
    means, variances = np.array([[mean, np.diag(cov)] for mean, cov in experts]).swapaxes(0, 1)
    powers = {
        "gpoe": 1 / 4,
        "rbcm": np.log(2 / variances) / 2,
        "spv": variances == variances.min(0),
    }
    powers = powers.get(aggregation, 1.0) * np.ones((4, 1))
    precision = (powers / variances).sum(0) + ("bcm" in aggregation) * (1 - powers.sum(0)) / 2
    model = fk.NestedKriging(KERNEL, trend="zero", aggregation=aggregation).fit(X, y, groups=labels)
    assert_allclose(both(model), [(powers * means / variances).sum(0) / precision, 1 / precision])


def test_a_single_expert_is_universal_kriging():
    X, y = reference.runs(30, 2)
    model = fk.NestedKriging(KERNEL, trend="linear", n_groups=1, aggregation="poe").fit(X, y)
    assert_allclose(both(model), both(fk.Kriging(KERNEL, trend="linear").fit(X, y)))


WAYS = [
    {},
    {"n_groups": (3, 4)},
    {"n_nearest": 3},
    {"aggregation": "rbcm"},
    {"partition": "random"},
]


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("lengthscale", [1e-3, 0.1, 1.0])
def test_singular_systems_give_right_answers(way, lengthscale):
    X, y = reference.runs(400, 2)
    model = fk.NestedKriging(fk.Gaussian(lengthscale, 1.0), trend=2.0, **way).fit(X, y)
    assert_allclose(both(model, X), [y, np.zeros(400)], atol=1e-4)
    assert_allclose(both(model, Z + 1e6)[0], 2.0)
    assert_allclose(both(model, Z + 1e6)[1], 1.0)
    mean, variance = both(model)
    assert np.all(np.abs(mean - reference.response(Z)) <= 5 * np.sqrt(variance) + 1e-4)


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_answers_do_not_depend_on_batches_or_threads(way):
    model = fk.NestedKriging(KERNEL, trend="linear", **way).fit(*reference.runs(1500, 2))
    many = reference.points(600, 2)
    expected = both(model, many)
    fk.set_num_threads(1)
    assert np.array_equal(both(model, many), expected)
    assert_allclose(both(model, many[77]), expected[:, 77:78], atol=1e-8)
    assert_allclose(both(model.set_params(memory=1e6), many), expected, atol=1e-8)


@pytest.mark.parametrize("way", [{}, {"n_nearest": 2}, {"aggregation": "bcm"}], ids=str)
@pytest.mark.parametrize("trend", ["zero", "linear"])
@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("kernel", [KERNEL, fk.Gaussian(0.02, 1.0)], ids=["long", "short"])
def test_leave_one_out_equals_a_refit(way, trend, noise, kernel):
    X, y = reference.runs(60, 2)
    rows = [5, 0, 33]
    model = fk.NestedKriging(kernel, trend=trend, nugget=noise, **way)
    loo = model.fit(X, y).loo(rows)
    labels = model.groups_
    for row, mean, std in zip(rows, loo.mean, loo.std, strict=True):
        kept = np.arange(60) != row
        model.fit(X[kept], y[kept], groups=labels[kept])
        assert_allclose([mean, std**2], both(model, X[row])[:, 0], atol=1e-8)
    assert np.array_equal(loo.y, y[rows])


def test_leave_one_out_with_one_run_a_group_is_exact():
    X, y = reference.runs(30, 2)
    nested = fk.NestedKriging(KERNEL, trend="linear", n_groups=30).fit(X, y).loo()
    exact = fk.Kriging(KERNEL, trend="linear").fit(X, y).loo()
    assert_allclose([nested.mean, nested.std], [exact.mean, exact.std], atol=1e-8)


def test_leave_one_out_in_a_tree_ignores_the_run():
    X, y = reference.runs(120, 2)
    model = fk.NestedKriging(KERNEL, trend="linear", n_groups=(3, 4))
    before = model.fit(X, y).loo([7]).mean
    y[7] += 100
    assert_allclose(model.fit(X, y).loo([7]).mean, before)


@given(st.integers(0, 1000), st.integers(2, 20))
def test_the_variance_lies_between_the_exact_and_the_best_submodel(seed, n_groups):
    X, y = reference.runs(40, 2, seed)
    model = fk.NestedKriging(KERNEL, trend="zero", n_groups=n_groups, partition="random", rng=seed)
    variance = both(model.fit(X, y))[1]
    assert np.all(both(fk.Kriging(KERNEL, trend="zero").fit(X, y))[1] <= variance + 1e-10)
    assert np.all(variance <= both(model.set_params(aggregation="spv"))[1] + 1e-10)
