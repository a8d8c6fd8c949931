"""The pictures of designs.md."""

import matplotlib.pyplot as plt

import fastkrig as fk


def four_designs():
    axes = plt.subplots(1, 4, figsize=(8, 2.4))[1]
    for ax, name in zip(axes, ["lhs", "sobol", "maximin", "minimax"], strict=True):
        ax.scatter(*getattr(fk.design, name)(16, 2, rng=0).T, s=20, clip_on=False, zorder=3)
        ax.set(title=name, xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal")
        ax.spines[:].set(visible=True, color="0.7")


def radial_scan():
    fk.plot.radial_scan(fk.design.radial_scan(fk.design.sobol(80, 8, scramble=False)))
