"""A solver's Newton loop, with a lookup table in place of Cantera: python newton_table.py

A compressible flow solver carries each cell's density and internal energy, and needs its
temperature. Hot air dissociates, so the energy at a temperature comes from a chemical equilibrium.
"""

import time

import cantera
import numba
import numpy as np

import fastkrig as fk

# The temperature in K, and the decimal logarithm of the density in kg/m³.
BOX = [(1000.0, 6000.0), (-3.0, 1.0)]
air = cantera.Solution("air.yaml")


def energy(points):
    """Return the internal energy of air in equilibrium, in J/kg."""
    out = np.empty(len(points))
    for i, (temperature, log_density) in enumerate(points):
        air.TDX = temperature, 10**log_density, "O2:0.21, N2:0.78, AR:0.01"
        air.equilibrate("TV")
        out[i] = air.int_energy_mass
    return out


@numba.njit
def update_temperatures(state, cells, energies):
    """Replace each cell's last temperature with the one at its new energy. Count the failures."""
    work = fk.core.workspace(state)
    value = np.empty(1)
    gradient = np.empty(2)
    failures = 0
    for cell, target in zip(cells, energies):  # noqa: B905
        for _ in range(20):
            status = fk.core.predict_jacobian(state, cell, value, gradient, work)
            if abs(value[0] - target) <= 1e-12 * abs(target):
                break
            cell[0] -= (value[0] - target) / gradient[0]
        else:
            status = fk.core.NOT_FINITE
        if status != fk.core.OK:  # OUTSIDE, if the flow has left the table's box
            failures += 1
    return failures


def main(n_runs=600, n_cells=10_000):
    X = fk.design.scale(fk.design.lhs(n_runs, 2, rng=0), BOX)
    table = fk.Kriging().fit(X, energy(X), names=["T", "log_density"]).tabulate(BOX)
    print(table.summary())
    state = table.to_state()

    # The true states, and the temperatures of the time step before, which are 2% off.
    true = np.random.default_rng(0).uniform((1100, -2.9), (5800, 0.9), (n_cells, 2))
    cells = true * [1.02, 1.0]
    started = time.perf_counter()
    energies = energy(true)
    by_cantera = (time.perf_counter() - started) / n_cells

    update_temperatures(state, cells[:1].copy(), energies[:1])  # compiles it
    started = time.perf_counter()
    failures = update_temperatures(state, cells, energies)
    by_table = (time.perf_counter() - started) / n_cells
    worst = np.abs(cells[:, 0] - true[:, 0]).max()
    print(f"{failures} of {n_cells:,} cells failed, and the worst is {worst:.2g} K off.")
    print(f"A whole Newton solve takes {1e9 * by_table:.0f} ns a cell.")
    print(f"One evaluation by Cantera takes {1e9 * by_cantera:,.0f} ns.")
    return failures, worst


if __name__ == "__main__":
    main()
