"""The pictures of the page on sensitivity analysis."""

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk


def sobol_indices():
    left, right = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=[2, 3])[1]
    f = fk.functions.ishigami
    fk.plot.sobol_indices(fk.sensitivity.sobol_indices(f, f.inputs, rng=0), ax=left)
    left.set(title="Ishigami's function", ylim=(None, 0.72))
    times = np.linspace(0.05, 6, 120)

    def spring(X):
        amplitude, damping, frequency = X.T[..., None]
        return amplitude * np.exp(-damping * times) * np.cos(frequency * times)

    inputs = {"amplitude": (0.8, 1.2), "damping": (0.1, 0.6), "frequency": (1.9, 2.1)}
    indices = fk.sensitivity.sobol_indices(spring, inputs, n=1024, rng=0)
    fk.plot.sobol_indices(indices, x=times, ax=right)
    right.set(title="A damped spring", xlabel="time")
