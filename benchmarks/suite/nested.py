import fastkrig as fk

from . import problems


class Nested:
    params = [None, 4]
    param_names = ["n_nearest"]

    def setup(self, n_nearest):
        self.runs = problems.runs(10_000)
        self.Z = problems.test_points(100)[0]
        self.model = fk.NestedKriging(n_nearest=n_nearest).fit(*self.runs)
        self.model.predict(self.Z)

    def time_fit(self, n_nearest):
        fk.NestedKriging(n_nearest=n_nearest).fit(*self.runs)

    def time_predict(self, n_nearest):
        self.model.predict(self.Z, return_std=True)
