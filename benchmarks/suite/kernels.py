import tempfile

import numpy as np

import fastkrig as fk

from . import problems


class Families:
    params = ["Matern52", "Gaussian", "PowerExponential", "Anova"]
    param_names = ["kernel"]

    def setup(self, name):
        self.kernel = getattr(fk, name)()
        self.X = problems.runs(1000)[0]
        self.kernel(self.X)

    def time_matrix(self, name):
        self.kernel(self.X)


class Categorical:
    def setup(self):
        self.X = problems.runs(60)[0]
        self.X[:, 0] = np.arange(60) % 6
        self.y = problems.borehole(self.X * [1 / 5, *[1] * 7])
        self.time_fit()

    def time_fit(self):
        fk.Kriging().fit(self.X, self.y, categorical=[0])


class Export:
    def setup(self):
        self.model = fk.Kriging(fk.Matern52(1.0, 1.0)).fit(*problems.runs(1000))

    def time_export_model(self):
        with tempfile.TemporaryDirectory() as folder:
            fk.export_model(self.model, f"{folder}/model.fkm")
