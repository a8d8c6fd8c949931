import numpy as np

import fastkrig as fk

from . import problems


class Fit:
    params = [30, 80, 200, 1000, 3000]
    param_names = ["n"]

    def setup(self, n):
        self.runs = problems.runs(n)
        self.model = fk.Kriging().fit(*self.runs)

    def time_fit(self, n):
        fk.Kriging().fit(*self.runs)

    def time_likelihood_and_gradient(self, n):
        self.model.log_likelihood(return_gradient=True)

    def time_fit_and_intervals(self, n):
        fk.Kriging().fit(*self.runs).predict_interval(self.runs[0])

    def track_coverage(self, n):
        return self.model.validate(*problems.test_points()).coverage()

    def track_rmse(self, n):
        Z, true = problems.test_points()
        return problems.rmse(self.model.predict(Z), true)


class Auto:
    params = [80, 1000]
    param_names = ["n"]

    def setup(self, n):
        self.runs = problems.runs(n)
        self.model = fk.AutoKriging().fit(*self.runs)

    def time_fit(self, n):
        fk.AutoKriging().fit(*self.runs)

    def track_rmse(self, n):
        return self.model.validate(*problems.test_points()).rmse


class HardResponses:
    params = ["jump", "front", "many inputs"]
    param_names = ["kind"]

    def setup(self, kind):
        self.X = np.random.default_rng(0).random((300, 100 if kind == "many inputs" else 3))
        across = self.X[:, 0] - 0.3 - 0.4 * self.X[:, 1] ** 2
        steepness = {"jump": 1e9, "front": 30, "many inputs": 2}[kind]
        self.y = np.tanh(steepness * across) + self.X[:, 2]

    def time_fit(self, kind):
        fk.AutoKriging().fit(self.X, self.y)


class VaryingNoise:
    def setup(self):
        self.X, y = problems.runs(200)
        self.y = y + 10 * self.X[:, 0] * np.random.default_rng(0).standard_normal(len(y))
        self.time_fit()

    def time_fit(self):
        fk.Kriging(nugget="varying").fit(self.X, self.y)


class SmallFits:
    def setup(self):
        self.Xs, self.ys = problems.small(1000)
        self.many = fk.fit_many(self.Xs, self.ys)
        self.state = fk.Kriging().fit(*problems.runs(200)).to_state()
        self.time_predict_many()
        self.time_refit()

    def time_fit(self):
        fk.Kriging().fit(self.Xs[0], self.ys[0])

    def time_fit_many(self):
        fk.fit_many(self.Xs, self.ys)

    def time_predict_many(self):
        self.many.predict(self.Xs, return_std=True)

    def time_refit(self):
        fk.core.refit(self.state, fk.core.workspace(self.state))


class Use:
    def setup(self):
        self.model = fk.Kriging(fk.Matern52(2.0)).fit(*problems.runs(1000))
        self.Z, self.true = problems.test_points()
        for name in dir(self):
            if name.startswith("time_"):
                getattr(self, name)()

    def time_mean(self):
        self.model.predict(self.Z)

    def time_mean_at_one_point(self):
        self.model.predict(self.Z[0])

    def time_deviation(self):
        self.model.predict(self.Z, return_std=True)

    def time_gradient(self):
        self.model.predict_gradient(self.Z)

    def time_loo(self):
        self.model.loo()

    def time_update_and_remove(self):
        self.model.update(self.Z[0], self.true[0]).remove(-1)
