"""Properties that hold for any data."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastkrig as fk
from tests import reference

SEEDS = st.integers(0, 10**6)
KERNELS = st.sampled_from(
    [
        fk.Matern32(0.4, 2.0),
        fk.Linear(0.5),
        fk.Periodic(0.7, 1.5, lengthscale=0.8, dims=0),
        fk.Anova(fk.Exponential(0.6), 0.3, 1.0),
    ]
)


@given(KERNELS, KERNELS, KERNELS, SEEDS)
def test_kernels_form_an_algebra(a, b, c, seed):
    X = reference.points(19, 2, seed)
    assert_allclose(((a + 2 * b) * c + 1)(X), (a(X) + 2 * b(X)) * c(X) + 1, rtol=1e-12)


@given(SEEDS, st.floats(-50, 50), st.floats(1e-3, 1e3))
def test_a_monotone_mode_mirrors_with_its_data(seed, shift, factor):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 1, 7)
    z = np.linspace(0, 1, 50)
    y = np.cumsum(rng.random(7) * rng.integers(2, size=7))
    rising = fk.ConstrainedKriging(fk.Matern52(0.3, 1.0), constraints=fk.Monotone()).fit(x, y)
    falling = fk.ConstrainedKriging(
        fk.Matern52(0.3, factor**2), constraints=fk.Monotone(increasing=False)
    )
    assert_allclose(
        (shift - falling.fit(x, shift - factor * y).predict(z)) / factor,
        rising.predict(z),
        atol=1e-5,
    )


@given(SEEDS)
def test_results_may_be_told_in_any_order(seed):
    studies = [fk.Optimizer([(0, 1)] * 2, rng=seed) for _ in range(2)]
    for study, order in zip(
        studies, [range(10), np.random.default_rng(seed).permutation(10)], strict=True
    ):
        X = study.ask(10)
        for row in order:
            study.tell(X[row], fk.functions.branin(X[row]))
    assert np.array_equal(*(study.ask() for study in studies))
