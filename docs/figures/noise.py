"""The picture of the page on stochastic simulators."""

import matplotlib.pyplot as plt
import numpy as np

import fastkrig as fk


def varying_noise():
    x = np.linspace(0, 1, 25).repeat(8)
    y = np.sin(6 * x) + 0.03 * np.exp(3 * x) * np.random.default_rng(0).standard_normal(len(x))
    _, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 3.2))
    for ax, nugget in zip(axes, ("estimate", "varying"), strict=True):
        fk.plot.band(fk.Kriging(nugget=nugget).fit(x, y), include_noise=True, ax=ax)
        ax.set(title=f'nugget="{nugget}"')
