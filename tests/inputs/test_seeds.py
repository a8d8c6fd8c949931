"""Every kind of `rng=` is repeatable, and distinct streams give distinct results."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.random import PCG64, Generator, Philox, RandomState, SeedSequence, default_rng
from scipy.stats import qmc

import fastkrig as fk
from fastkrig.inputs.checks import check_rng, qmc_rng

STREAMS = [
    lambda: 3,
    lambda: [3, 1],
    lambda: SeedSequence(4),
    lambda: SeedSequence(4).spawn(2)[1],
    lambda: RandomState(1),
    lambda: RandomState(2),
    lambda: Philox(key=1),
    lambda: Generator(Philox(key=2)),
    lambda: PCG64(1),
    lambda: PCG64(1).jumped(),
    lambda: Generator(PCG64(1).advance(1000)),
    lambda: Generator(PCG64(1).advance(2000)),
]
USERS = {
    "plain": lambda rng: check_rng(rng).random(4),
    "qmc": lambda rng: qmc.Sobol(2, rng=qmc_rng(rng)).random(4),
    "sobol": lambda rng: fk.design.sobol(4, 2, rng=rng),
    "halton": lambda rng: fk.design.halton(4, 2, rng=rng),
    "faure": lambda rng: fk.design.faure(4, 2, rng=rng),
    "lhs": lambda rng: fk.design.lhs(4, 2, criterion=None, rng=rng),
    "pick-freeze": lambda rng: fk.sensitivity.sobol_sample([(0, 1)], n=64, rng=rng),
    "paths": lambda rng: fk.prior_paths(fk.Matern32(1.0, 1.0), [(0, 1)], rng=rng)([0.5]),
    "sample": lambda rng: (
        fk.Kriging(fk.Matern32(1.0, 1.0)).fit([0, 1], [0, 1]).sample([2], rng=rng)
    ),
    "study": lambda rng: fk.Optimizer([(0, 1)] * 2, rng=rng).ask(),
}


@pytest.mark.parametrize("name", USERS)
def test_repeatable_and_distinct(name):
    use = USERS[name]
    results = [use(make()) for make in STREAMS]
    for make, result in zip(STREAMS, results, strict=True):
        assert np.array_equal(use(make()), result)
    assert not any(np.array_equal(a, b) for a, b in itertools.combinations(results, 2))


@pytest.mark.parametrize("name", USERS)
def test_a_seed_stays_and_a_stream_moves_on(name):
    use = USERS[name]
    seed = SeedSequence(5)
    assert np.array_equal(use(seed), use(seed))
    assert np.array_equal(use(5), use(default_rng(5)))
    for stream in default_rng(5), RandomState(5), Philox(key=5):
        first = use(stream)
        restored = pickle.loads(pickle.dumps(stream))
        second = use(stream)
        assert not np.array_equal(first, second)
        assert np.array_equal(use(restored), second)


def test_an_integer_gives_what_it_gives_scipy():
    assert np.array_equal(USERS["qmc"](7), qmc.Sobol(2, rng=7).random(4))
    assert pickle.loads(pickle.dumps(check_rng(7))).random() == default_rng(7).random()


@pytest.mark.parametrize("rng", [-1, 0.5, "seed", np.random])
def test_anything_else_is_refused(rng):
    with pytest.raises(fk.InputError, match="rng is"):
        check_rng(rng)
