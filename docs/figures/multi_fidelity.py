"""The picture of multi-fidelity.md."""

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk


def _fine(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def two_fidelities():
    coarse = np.linspace(0, 1, 11)
    fine = np.array([0, 0.4, 0.6, 1])
    z = np.linspace(0, 1, 200)
    values = [_fine(coarse) / 2 + 10 * (coarse - 0.5) - 5, _fine(fine)]
    ax = plt.subplots()[1]
    ax.plot(z, _fine(z), "k:", label="the fine code", zorder=4)
    fk.plot.fidelities(fk.MultiFidelityKriging().fit([coarse, fine], values), ax=ax)
