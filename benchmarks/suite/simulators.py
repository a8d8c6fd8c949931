import fastkrig as fk

from . import transport


class Simulators:
    def setup(self):
        self.Xs = [
            fk.design.scale(U, transport.INPUTS)
            for U in fk.design.nested([100, 15], 5, effort=0.02, rng=0)
        ]
        self.ys = [transport.downstream(X, c) for X, c in zip(self.Xs, (20, 100), strict=True)]
        self.Y = transport.field(self.Xs[0], 40)
        self.time_fidelities()
        self.time_field()

    def time_fidelities(self):
        fk.MultiFidelityKriging().fit(self.Xs, self.ys)

    def time_field(self):
        fk.MultiOutputKriging(n_components="auto").fit(self.Xs[0], self.Y)
