import fastkrig as fk

from . import problems

CUBE = [(0, 1)] * 8


class Studies:
    def setup(self):
        self.model = fk.Kriging().fit(*problems.runs(500))
        self.time_maximin()
        self.time_pick_freeze()
        self.time_exact_indices()

    def time_maximin(self):
        fk.design.lhs(100, 8, effort=0.1, rng=0)

    def time_pick_freeze(self):
        fk.sensitivity.sobol_indices(self.model, CUBE, n=2**14, rng=0)

    def time_exact_indices(self):
        fk.sensitivity.exact_sobol_indices(self.model, CUBE)
