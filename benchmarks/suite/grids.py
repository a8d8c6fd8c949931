import numpy as np

import fastkrig as fk


class Grid:
    def setup(self):
        self.axes = [np.linspace(0, 1, n) for n in (50, 50, 40)]
        x, y, z = np.ix_(*self.axes)
        self.values = np.tanh(12 * (x + 0.4 * y - 0.3 * z - 0.5))
        self.Z = np.random.default_rng(0).random((10_000, 3))
        self.model = fk.AutoKriging().fit_grid(self.axes, self.values)

    def time_fit(self):
        fk.AutoKriging().fit_grid(self.axes, self.values)

    def time_predict(self):
        self.model.predict(self.Z, return_std=True)
