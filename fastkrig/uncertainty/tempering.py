"""Drawing from a posterior whose prior is standard normal, with many chains in step.

A population moves from the prior to the posterior as the likelihood's power rises from 0 to 1, so
separate modes are found and get their right weights (Del Moral, Doucet and Jasra, 2006). Every step
asks for the likelihood of all chains in one call, which is what a surrogate is fast at, and none
needs a gradient.
"""

from collections.abc import Callable

import numpy as np

from fastkrig.estimation.mcmc_diagnostics import split_rhat
from fastkrig.inputs.checks import Array, Indices
from fastkrig.runtime.progress import advance

CHAINS = 256
MOST_STEPS_A_STAGE = 10
# The chains keep every step at first, and ever fewer while they disagree.
THINNINGS = 1, 3, 9, 27
AGREEMENT = 1.05
# Proposals come from a mixture of Student's t, or else from differences between points.
FREEDOM = 8
MOST_CLUSTERS = 16
DIFFERENCE_SHARE = 0.2
# Modes are the connected parts of a graph of neighbours, without the least likely draws.
NEIGHBOURS = 12
MOST_NODES = 2048
VALLEY = 0.03

LogLikelihood = Callable[[Array], Array]


class _Proposal:
    """A mixture with a component for each cluster of some points, and one for them all."""

    def __init__(self, points: Array, rng: np.random.Generator) -> None:
        from scipy.cluster.vq import vq

        n, d = points.shape
        self.points = points
        root = _root(points)
        whitened = np.linalg.solve(root, (points - points[0]).T).T
        centres = whitened[rng.choice(n, np.clip(n // (8 * d * d), 2, MOST_CLUSTERS))]
        for _ in range(4):
            labels = vq(whitened, centres, check_finite=False)[0]
            members = np.unique(labels)[:, None] == labels
            centres = members @ whitened / members.sum(axis=1, keepdims=True)
        groups = [points, *(points[is_in] for is_in in members if is_in.sum() > 3 * d)]
        sizes = np.array([n / 4, *map(len, groups[1:])])
        self.shares = sizes / sizes.sum()
        self.means = np.array([group.mean(axis=0) for group in groups])
        self.roots = np.array([_root(group) for group in groups])
        self.inverses = np.linalg.inv(self.roots)
        self.offsets = np.log(self.shares) + np.linalg.slogdet(self.inverses)[1]

    def log_density(self, Z: Array) -> Array:
        scores = self.inverses @ (Z.T - self.means[..., None])
        logs = np.log1p(np.einsum("kdn,kdn->kn", scores, scores) / FREEDOM)
        logs = self.offsets[:, None] - (FREEDOM + Z.shape[1]) / 2 * logs
        peaks = logs.max(axis=0)
        return peaks + np.log(np.exp(logs - peaks).sum(axis=0))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.shares), n, p=self.shares)
        scores = rng.standard_normal((n, self.means.shape[1]))
        scores *= np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (n, 1)))
        return self.means[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], scores)

    def differences(self, n: int, rng: np.random.Generator) -> Array:
        """Return symmetric steps of many lengths (ter Braak, 2006)."""
        ends = self.points[rng.integers(len(self.points), size=(2, n))]
        return (ends[0] - ends[1]) * 10 ** rng.uniform(-1.5, 0, (n, 1))


def _root(points: Array) -> Array:
    covariance = np.array(np.cov(points.T), np.float64, ndmin=2)
    covariance += np.diag(1e-10 * covariance.diagonal() + 1e-24)
    return np.asarray(np.linalg.cholesky(covariance), np.float64)


class _Population:
    def __init__(self, log_likelihood: LogLikelihood, Z: Array, rng: np.random.Generator) -> None:
        self.log_likelihood = log_likelihood
        self.Z = Z
        self.logs = log_likelihood(Z)
        self.power = 0.0
        self.rng = rng

    def keep(self, rows: Indices) -> None:
        self.Z = self.Z[rows]
        self.logs = self.logs[rows]

    def cool(self) -> None:
        """Raise the power until the weights are worth half the points, and resample by them."""
        n = len(self.Z)
        gaps = self.logs - self.logs.max()
        rise = 1 - self.power
        weights = np.exp(rise * gaps)
        while weights.sum() ** 2 < n / 2 * (weights @ weights):
            rise *= 0.8
            weights = np.exp(rise * gaps)
        self.power = 1.0 if rise == 1 - self.power else self.power + rise
        marks = (np.arange(n) + self.rng.random()) / n * weights.sum()
        self.keep(np.searchsorted(weights.cumsum(), marks).clip(max=n - 1))

    def step(self, proposal: _Proposal) -> Array:
        """Make one move of Metropolis and Hastings, and tell which points were drawn afresh."""
        n = len(self.Z)
        rng = self.rng
        is_fresh = rng.random(n) > DIFFERENCE_SHARE
        trial = np.where(
            is_fresh[:, None], proposal.draw(n, rng), self.Z + proposal.differences(n, rng)
        )
        logs = self.log_likelihood(trial)
        gain = self.power * (logs - self.logs) + np.sum(self.Z**2 - trial**2, axis=1) / 2
        gain += np.where(is_fresh, proposal.log_density(self.Z) - proposal.log_density(trial), 0.0)
        is_taken = gain > -rng.exponential(size=n)
        self.Z = np.where(is_taken[:, None], trial, self.Z)
        self.logs = np.where(is_taken, logs, self.logs)
        advance(n)
        return is_taken & is_fresh


def temper(log_likelihood: LogLikelihood, Z: Array, rng: np.random.Generator) -> Array:
    """Move draws of the prior to the posterior."""
    population = _Population(log_likelihood, Z, rng)
    while population.power < 1:
        population.cool()
        proposal = _Proposal(population.Z, rng)
        is_renewed = np.zeros(len(Z), dtype=bool)
        for _ in range(MOST_STEPS_A_STAGE):
            is_renewed |= population.step(proposal)
            if is_renewed.mean() > 0.8:
                break
    return population.Z


def run_chains(
    log_likelihood: LogLikelihood, Z: Array, n_draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Continue from posterior draws. Return (chains, draws, d) more, and their log-likelihoods."""
    population = _Population(log_likelihood, rng.permutation(Z)[:CHAINS], rng)
    population.power = 1.0
    draws = np.empty((CHAINS, -(-n_draws // CHAINS), Z.shape[1]))
    logs = np.empty(draws.shape[:2])
    for thinning in THINNINGS:
        proposal = _Proposal(Z, rng)
        for place in range(draws.shape[1]):
            for _ in range(thinning):
                population.step(proposal)
            draws[:, place] = population.Z
            logs[:, place] = population.logs
        if split_rhat(draws).max() < AGREEMENT:
            break
        Z = rng.permutation(draws.reshape(-1, Z.shape[1]))[:4096]
    return draws, logs


def find_modes(Z: Array, log_densities: Array) -> tuple[Indices, Array]:
    """Return the likeliest row of each separate mode of some draws, and the modes' shares."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    points = (Z - Z.mean(axis=0)) / (Z.std(axis=0) + 1e-300)
    rows = np.unique(Z[:, 0], return_index=True)[1]
    rows = np.sort(rows)[:: -(-len(rows) // MOST_NODES)]
    rows = rows[log_densities[rows] >= np.quantile(log_densities, VALLEY)]
    tree = KDTree(points[rows])
    near = tree.query(points[rows], range(1, min(NEIGHBOURS, len(rows)) + 1))[1]
    starts = np.arange(len(rows)).repeat(near.shape[1])
    count, labels = connected_components(coo_array((np.ones(near.size), (starts, near.ravel()))))
    labels = labels[tree.query(points)[1]] if count > 1 else np.zeros(len(Z), dtype=np.int64)
    shares = np.bincount(labels) / len(labels)
    order = np.argsort(-shares, kind="stable")
    best = [np.where(labels == label, log_densities, -np.inf).argmax() for label in order]
    return np.array(best), shares[order]
