import numpy as np

import fastkrig as fk

from . import problems


class Vecchia:
    params = [None, 30]
    param_names = ["n_neighbors"]
    timeout = 300  # the setup appends with 500 neighbours

    def setup(self, n_neighbors):
        self.runs = problems.runs(40_000)
        self.Z, self.values = problems.test_points(1000)
        self.model = fk.VecchiaKriging(n_neighbors=n_neighbors).fit(*self.runs)
        self.small = fk.VecchiaKriging(n_neighbors=n_neighbors).fit(*problems.runs(2000))
        self.time_append(n_neighbors)

    def time_fit(self, n_neighbors):
        fk.VecchiaKriging(n_neighbors=n_neighbors).fit(*self.runs)

    def time_predict(self, n_neighbors):
        self.model.predict(self.Z, return_std=True)

    def time_cross_validate(self, n_neighbors):
        self.small.cross_validate(4)

    def time_append(self, n_neighbors):
        state = self.model.to_state()
        fk.core.append(state, self.Z, self.values, fk.core.workspace(state))

    def track_rmse(self, n_neighbors):
        return np.sqrt(np.mean((self.model.predict(self.Z) - self.values) ** 2))


class Compression:
    def setup(self):
        self.model = fk.Kriging().fit(*problems.runs(1000))

    def time_compress(self):
        self.model.compress(200)
