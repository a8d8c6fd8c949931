import fastkrig as fk

from . import problems

CUBE = [(0, 1)] * 8


class FieldIndices:
    def setup(self):
        self.model = fk.MultiOutputKriging(n_components=10).fit(*problems.plume())
        self.time_pick_freeze()

    def time_pick_freeze(self):
        fk.sensitivity.sobol_indices(self.model, CUBE[:5], rng=0)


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


class Answers:
    def setup(self):
        self.model = fk.Kriging().fit(*problems.runs(100))
        self.time_propagate()
        self.time_shapley_effects()
        self.time_calibrate()

    def time_propagate(self):
        fk.propagate(self.model, CUBE, quantiles=[0.99], rng=0)

    def time_shapley_effects(self):
        fk.sensitivity.shapley_effects(self.model, CUBE, n=2**14, rng=0)

    def time_calibrate(self):
        settings = self.model.X_[:5, :6]
        fk.calibrate(self.model, self.model.y_[:5], CUBE[:2], noise=100.0, settings=settings, rng=0)


class Sequential:
    def setup(self):
        self.time_minimize()
        self.time_pareto()
        self.time_equality()
        self.time_invert()

    def time_minimize(self):
        fk.minimize(fk.functions.branin, [(0, 1)] * 2, budget=40, rng=0)

    def time_pareto(self):
        fk.pareto(lambda x: [x @ x, (x - 1) @ (x - 1)], CUBE[:3], budget=30, rng=0)

    def time_equality(self):
        fk.minimize(lambda x: [x.sum(), x @ x - 0.5], CUBE[:2], budget=20, n_equalities=1, rng=0)

    def time_invert(self):
        fk.invert(lambda x: 2.5 - x @ x, CUBE[:3], threshold=0, budget=25, rng=0)


class Constrained:
    def setup(self):
        x = [i / 19 for i in range(20)]
        model = fk.ConstrainedKriging(constraints=[fk.Monotone()], n_knots=100)
        self.model = model.fit(x, [min(max(3 * value - 1, 0), 1) for value in x])
        self.time_sample()

    def time_sample(self):
        self.model.sample([0.5], 1000, rng=0)
