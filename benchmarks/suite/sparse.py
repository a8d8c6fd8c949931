import numpy as np

import fastkrig as fk


class Sparse:
    def setup(self):
        self.X = np.random.default_rng(0).random((5000, 2))
        self.y = np.sin(40 * self.X).prod(axis=1)
        self.model = fk.Kriging(fk.Wendland(0.05, 1.0), solver="sparse").fit(self.X, self.y)

    def time_fit(self):
        self.model.fit(self.X, self.y)

    def time_predict(self):
        self.model.predict(self.X[:200] / 2, return_std=True)
