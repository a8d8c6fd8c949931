import fastkrig as fk

from . import problems


class LookupTable:
    def setup(self):
        self.model = fk.Kriging().fit(*problems.runs(300))
        self.table = self.model.tabulate([(0, 1)] * 8)
        self.Z = problems.test_points()[0]
        self.time_jacobians()

    def time_building(self):
        self.model.tabulate()

    def time_means(self):
        self.table.predict(self.Z)

    def time_jacobians(self):
        self.table.predict_gradient(self.Z)
