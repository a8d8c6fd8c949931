"""A discount curve from par swap rates: python discount_curve.py RATES.csv [FIGURE.png].

The file has the columns tenor (in years), unit and rate. With one curve and an annual fixed leg, a
swap of rate S and tenor T gives S·(P(1) + ... + P(T)) + P(T) = 1, and P(0) = 1.
"""

import sys

import numpy as np

import fastkrig as fk


def main(path, figure="discount_curve.png"):
    tenors, rates = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 2), unpack=True)
    years = np.arange(tenors.max() + 1)
    swaps = rates[:, None] * ((years > 0) & (years <= tenors[:, None])) + (years == tenors[:, None])
    A = np.vstack([years == 0, swaps])

    model = fk.ConstrainedKriging(
        constraints=[fk.Monotone(increasing=False), fk.Bounded(0, 1)], n_knots=61
    )
    model.fit(years, np.ones(len(A)), operator=A, names=["years to maturity"])
    print(model.summary())

    fine = np.linspace(0, years[-1], 10_000)
    curves = np.vstack(
        [model.predict(np.append(years, fine)), model.sample(np.append(years, fine), 100, rng=0)]
    )
    error = np.abs(curves[:, : len(years)] @ A.T - 1).max()
    rise = np.diff(curves[:, len(years) :]).max()
    print(
        f"\nThe mode and 100 paths reprice every quote to {error:.0e}; "
        f"their largest step is {rise:.0e}."
    )

    ax = fk.plot.band(model, n_paths=100, rng=0)
    ax.set_ylabel("discount factor")
    # The band is too thin to see at that scale.
    ax.legend(loc="lower left")
    inset = ax.inset_axes((0.55, 0.56, 0.42, 0.36))
    paths = 1e4 * (curves[1:] - curves[0])[:, len(years) :: 20]
    inset.plot(fine[::20], paths.T, color="0.3", lw=0.3, alpha=0.3)
    inset.fill_between(
        fine, *1e4 * (model.quantiles(fine) - model.predict(fine)), alpha=0.4, zorder=3
    )
    inset.set_title("less the mode, in basis points", fontsize="small")
    ax.figure.savefig(figure)
    return error, rise


if __name__ == "__main__":
    main(*sys.argv[1:])
