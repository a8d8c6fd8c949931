"""A closure and cells for the learner's tests."""

import numpy as np

BOX = np.array([(0.0, 1.0)] * 3)


def burning(X):
    """The progress of a one-step reaction over a time step."""
    temperature = 600 + 1900 * X[:, 0]
    return X[:, 1] * -np.expm1(-3e4 * np.exp(-15000 / temperature) * (0.5 + X[:, 2]))


def cells(first):
    """Return the cells of 18 steps, whose greatest temperature rises from a share of its range."""
    rng = np.random.default_rng(7)
    return [rng.random((500, 3)) * [hottest, 1, 1] for hottest in np.linspace(first, 1, 18)]


def wrong_share(learner, batches, tolerance=1e-3):
    errors = np.concatenate([learner(Z) - burning(Z) for Z in batches])
    return np.mean(~(np.abs(errors) <= 3 * tolerance))


class Counted:
    def __init__(self, closure, fails_beyond=np.inf):
        self.closure = closure
        self.fails_beyond = fails_beyond
        self.count = 0

    def __call__(self, X):
        self.count += len(X)
        if self.count > self.fails_beyond:
            raise ZeroDivisionError
        return self.closure(X)
