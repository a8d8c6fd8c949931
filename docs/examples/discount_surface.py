"""Discount factors over maturity and date: python discount_surface.py CURVES.csv [FIGURE.png].

The file has a date and then spot rates in per cent, for 3 and 6 months and 1 to 30 years. The
surface falls with maturity, and is free along the dates.
"""

import sys

import numpy as np

import fastkrig as fk

MATURITIES = np.array([0.25, 0.5, *range(1, 31)])
QUOTED = np.isin(MATURITIES, [1, 2, 5, 10, 15, 20, 30])


def main(path, figure="discount_surface.png"):
    text = np.loadtxt(path, delimiter=",", skiprows=1, dtype=str)
    days = (text[:, 0].astype("datetime64[D]") - np.datetime64(text[0, 0])).astype(float)
    factors = np.exp(-text[:, 1:].astype(float) / 100 * MATURITIES)
    dates = np.linspace(0, len(days) - 1, 20).round().astype(int)
    X = np.array([(maturity, day) for day in days[dates] for maturity in (0, *MATURITIES[QUOTED])])
    y = np.column_stack([np.ones(len(dates)), factors[dates][:, QUOTED]]).ravel()

    falling = fk.Monotone("years to maturity", increasing=False)
    # A curve that all dates share, plus their departures from it.
    kernel = fk.Matern52(dims=0) + fk.Matern52()
    model = fk.ConstrainedKriging(kernel, constraints=[falling], knots=[np.arange(31), days[dates]])
    model.fit(X, y, names=["years to maturity", "days"])
    print(model.summary())

    grid = np.array([(maturity, day) for day in days[dates] for maturity in MATURITIES])
    misses = (model.predict(grid).reshape(len(dates), -1) - factors[dates])[:, ~QUOTED]
    print(f"\nAt the maturities that were left out, the RMSE is {np.sqrt(np.mean(misses**2)):.1e}.")
    fine = np.array(
        [(m, day) for day in np.linspace(0, days[-1], 100) for m in np.linspace(0, 30, 100)]
    )
    surfaces = np.vstack([model.predict(fine), model.sample(fine, 20, rng=0)]).reshape(-1, 100, 100)
    fk.plot.maps(model)[0].figure.savefig(figure)
    return np.abs(model.predict(X) - y).max(), np.diff(surfaces).max()


if __name__ == "__main__":
    main(*sys.argv[1:])
