"""The pictures of the README."""

import fastkrig as fk


def flood_slices():
    f = fk.functions.flood
    X = fk.design.scale(fk.design.lhs(80, 8, rng=0), f.inputs)
    fk.plot.slices(fk.Kriging().fit(X, f(X), names=f.names))
