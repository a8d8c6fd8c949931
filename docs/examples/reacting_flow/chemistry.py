"""The costly closure: what Cantera's chemistry does to one cell of hot air in one time step.

A cell is its temperature and the mass fractions of O2, O, N, NO and N2. The first five numbers
are the closure's inputs, since the fractions sum to one. The changes of all six are its outputs.
"""

import cantera
import numpy as np

SPECIES = "O2", "O", "N", "NO", "N2"
NAMES = "T", *SPECIES
PRESSURE = 1e6
TIME_STEP = 1e-5


def _five_species_air():
    air = cantera.Solution("air.yaml")
    reactions = [r for r in air.reactions() if {*r.reactants, *r.products} <= set(SPECIES)]
    for reaction in reactions:
        if body := reaction.third_body:
            body.efficiencies = {
                name: e for name, e in body.efficiencies.items() if name in SPECIES
            }
    species = [air.species(name) for name in SPECIES]
    return cantera.Solution(
        thermo="ideal-gas", kinetics="gas", species=species, reactions=reactions
    )


gas = _five_species_air()
reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
network = cantera.ReactorNet([reactor])


def react(inputs):
    """Return the changes, of shape (k, 6), for inputs of shape (k, 5)."""
    changes = np.empty((len(inputs), 6))
    for (temperature, *fractions), change in zip(inputs, changes, strict=True):
        before = np.array([temperature, *fractions, 1 - sum(fractions)])
        gas.set_unnormalized_mass_fractions(before[1:])
        gas.TP = temperature, PRESSURE
        reactor.syncState()
        network.initial_time = 0.0
        network.advance(TIME_STEP)
        change[:] = gas.T, *gas.Y
        change -= before
    return changes
