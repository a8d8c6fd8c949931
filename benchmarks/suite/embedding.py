import numpy as np

import fastkrig as fk

from . import problems


class State:
    params = [1, 6]
    param_names = ["outputs"]

    def setup(self, m):
        X, y = problems.runs(1100)
        self.X = X[1000:]
        self.y = (y[:, None] ** np.linspace(1, 0.5, m))[1000:]
        model = fk.Kriging(fk.Matern52(2.0)).fit(X[:1000], y[:1000, None] ** np.linspace(1, 0.5, m))
        self.state = model.to_state(1100)
        self.work = fk.core.workspace(self.state)
        self.Z = problems.test_points(1000)[0]
        self.mean, self.variance = np.empty((2, 1000, m))
        for name in dir(self):
            if name.startswith("time_"):
                getattr(self, name)(m)

    def time_means(self, m):
        fk.core.predict_many(self.state, self.Z, self.mean, self.variance[:0], self.work)

    def time_variances(self, m):
        fk.core.predict_many(self.state, self.Z, self.mean, self.variance, self.work)

    def time_append_and_remove(self, m):
        fk.core.append(self.state, self.X, self.y, self.work)
        for row in range(1099, 999, -1):
            fk.core.remove(self.state, row, self.work)


class Field:
    """A state of several members, which components combine."""

    def setup(self):
        X, y = problems.runs(200)
        Y = y[:, None] ** np.linspace(0.2, 1, 50)
        self.state = fk.MultiOutputKriging(fk.Kriging(fk.Matern52(2.0)), 4).fit(X, Y).to_state()
        self.work = fk.core.workspace(self.state)
        self.Z = problems.test_points(1000)[0]
        self.mean, self.variance = np.empty((2, 1000, 50))
        self.time_variances()

    def time_variances(self):
        fk.core.predict_many(self.state, self.Z, self.mean, self.variance, self.work)


class Learner:
    def setup(self):
        self.cells = np.random.default_rng(0).random((20_000, 3))
        self.time_from_no_runs()

    def time_from_no_runs(self):
        fk.Learner(lambda X: np.tanh(5 * X[:, 0] * X[:, 1]) + X[:, 2], [(0, 1)] * 3, rng=0)(
            self.cells
        )
