import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastkrig as fk
from fastkrig.inputs.distributions import Law, Laws
from fastkrig.inputs.saved_distributions import inputs_from_plain, inputs_match, inputs_to_plain

NORMAL = stats.Normal()
TABLE = stats.rv_discrete(values=([0.5, 1.25, 7.1], [0.2, 0.5, 0.3]))
TWO_RANGES = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)])
TWO_NORMALS = stats.Mixture([NORMAL, stats.Normal(mu=9, sigma=0.5)], weights=[0.3, 0.7])

# Each of SciPy's newer laws, beside a classic one that equals it.
EQUALS = {
    "truncate": (stats.truncate(NORMAL, -1, 2), stats.truncnorm(-1, 2)),
    "exp": (stats.exp(NORMAL), stats.lognorm(1)),
    "log": (-stats.log(stats.Uniform(a=0, b=1)), stats.expon()),
    "abs": (stats.abs(NORMAL), stats.halfnorm()),
    "affine": (1 - 2 * NORMAL, stats.norm(1, 2)),
    "order": (stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=5), stats.beta(2, 4)),
    "made": (stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
    "mixture": (stats.Mixture([NORMAL, NORMAL]), stats.norm()),
    "unused": (
        stats.Mixture([stats.Uniform(a=0, b=1), NORMAL], weights=[1.0, 0.0]),
        stats.uniform(),
    ),
}
if hasattr(stats, "Binomial"):
    EQUALS["binomial"] = stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)
    EQUALS["poisson"] = stats.make_distribution(stats.poisson)(mu=3), stats.poisson(3)

DISCRETE = [
    stats.randint(0, 5, loc=0.3),
    stats.randint(0, 50, 0.1),
    stats.poisson(mu=3, loc=-1e6 - 0.7),
    stats.skellam(3, 2),
    stats.poisson_binom([0.1, 0.5, 0.7]),
    stats.poisson_binom(p=np.array([0.1, 0.5, 0.7]), loc=0.1),
    stats.poisson_binom([0.1, 0.5, 0.7], 0.1),
    TABLE,
    TABLE(loc=0.1),
]


def moments(law):
    nodes, weights = law.quadrature(64)
    mean = weights @ nodes
    return mean, weights @ (nodes - mean) ** 2


@pytest.mark.parametrize("name", EQUALS)
def test_newer_laws_act_as_the_classic_ones(name):
    new, classic = (Law(given, "x") for given in EQUALS[name])
    u = np.array([0, 0.01, 0.3, 0.5, 0.9, 1])
    assert new.is_discrete == classic.is_discrete == (name in ("binomial", "poisson"))
    x = new.quantiles(u)
    assert_allclose(x, classic.quantiles(u), atol=1e-9)
    assert_allclose(new.probabilities(x + 0.4), classic.distribution.cdf(x + 0.4))
    assert_allclose(moments(new), classic.distribution.stats(), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("given", DISCRETE)
def test_discrete_laws_keep_their_atoms(given):
    law = Law(given, "x")
    assert law.is_discrete
    assert_allclose(moments(law), (given.mean(), given.var()), rtol=1e-9)
    atoms, masses = law.quadrature(8)
    assert_allclose(law.probabilities(atoms), masses.cumsum(), atol=1e-12)
    assert np.isin(law.quantiles(np.linspace(0, 1, 33)), atoms).all()


def test_a_discrete_law_with_very_many_atoms():
    given = stats.randint(0, 10**6, loc=0.3)
    assert_allclose(moments(Law(given, "x")), given.stats(), rtol=1e-5)


@pytest.mark.parametrize("given", [TWO_RANGES, TWO_NORMALS])
def test_mixtures_have_their_moments_and_no_false_values(given):
    law = Law(given, "x")
    assert_allclose(moments(law), (given.mean(), given.variance()), rtol=1e-5)
    assert given.pdf(law.quantiles(np.linspace(0, 1, 11))).min() > 0
    assert np.all(np.abs(law.quantiles(np.array([0, 0.1, 0.9, 1])) - 4) < 7)


def test_indices_under_shifted_and_transformed_laws():
    inputs = [DISCRETE[0], TABLE, EQUALS["truncate"][0], TWO_RANGES]
    variances = np.array([2, TABLE.var(), stats.truncnorm(-1, 2).var(), 13 / 12])
    X = fk.design.scale(fk.design.sobol(64, 4, rng=0), inputs)
    indices = fk.sensitivity.chaos_indices(X, X.sum(axis=1), inputs, degree=1)
    assert_allclose(indices.first, variances / variances.sum(), rtol=1e-6)


@pytest.mark.parametrize("given", [(0, 2), stats.truncnorm(0, np.inf, scale=2), *DISCRETE])
def test_laws_survive_json(given):
    laws = Laws({"a": given})
    U = np.linspace(0, 1, 20)[:, None]
    plain = json.loads(json.dumps(inputs_to_plain(laws)))
    again = Laws(inputs_from_plain(plain, ["a"]))
    assert np.array_equal(again.quantiles(U), laws.quantiles(U))
    assert again.names == ("a",)
    assert inputs_match(again, plain)
    assert not inputs_match(Laws([stats.norm()]), plain)


def test_a_law_that_no_file_holds_is_named_and_recognised():
    plain = inputs_to_plain(Laws([(0, 1), TWO_NORMALS]))
    with pytest.raises(fk.InputError, match="Input load has .* Pass the inputs again"):
        inputs_from_plain(plain, ["size", "load"])
    assert inputs_match(Laws([(0, 1), TWO_NORMALS]), plain)
    assert not inputs_match(Laws([(0, 1), TWO_RANGES]), plain)


@pytest.mark.parametrize(
    "given",
    [
        stats.Normal(mu=[0, 1]),
        stats.Normal,
        stats.poisson(3, loc=[0, 1]),
        stats.poisson(-1),
        stats.multivariate_normal([0, 0]),
        [(0, 1), 2],
        np.array(1.0),
    ],
)
def test_what_is_no_law_of_one_variable_is_refused(given):
    with pytest.raises(fk.InputError, match="Input x0 is"):
        Laws([given])
