"""The pictures of the pages on propagation and calibration."""

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk


def flood_quantile():
    axes = plt.subplots(1, 2, figsize=(9, 3.2), sharex=True, sharey=True)[1]
    f = fk.functions.flood
    X = fk.design.scale(fk.design.lhs(80, 8, rng=0), f.inputs)
    model = fk.Kriging().fit(X, f(X))
    true = fk.propagate(f, f.inputs, quantiles=[0.99], rng=0).quantiles[0]
    for ax in axes:
        result = fk.propagate(model, f.inputs, quantiles=[0.99], rng=0)
        ax.axvline(true, color="black", linestyle=":", label="the true quantile")
        fk.plot.propagation(result, ax=ax)
        ax.set(title=f"{len(model.y_)} runs", xlabel="yearly cost", yscale="log", xlim=(0.62, 0.92))
        more = result.next_runs(15)
        model.update(more, f(more)).refit()


def spring_posterior():
    times = np.linspace(0.2, 3, 30)

    def spring(X):
        amplitude, damping = X.T[..., None]
        return amplitude * np.exp(-damping * times) * np.cos(2 * times)

    prior = {"amplitude": (0.5, 2), "damping": (0.2, 1.5)}
    X = fk.design.scale(fk.design.lhs(30, 2, rng=0), prior)
    observed = spring(np.array([[1.2, 0.6]]))[0] + np.random.default_rng(0).normal(0, 0.02, 30)
    model = fk.Kriging().fit(X, spring(X))
    fk.plot.posterior(fk.calibrate(model, observed, prior, noise=0.02**2, rng=0))
