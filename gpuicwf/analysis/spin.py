"""⟨S²⟩ of electrons that are split into an up and a down group."""

import itertools

from gpuicwf.backend import Array
from gpuicwf.states.interface import States
from gpuicwf.system.groups import species_of
from gpuicwf.system.system import System

Spins = tuple[tuple[str, ...], tuple[str, ...]]


def spin_groups(system: System) -> Spins | None:
    """The up and down electrons, if the particles of charge −1 are alike and form at most two groups."""
    electrons = {name: particle for name, particle in system.particles.items() if particle.charge == -1}
    species = species_of(electrons, system.groups)
    alike = len({(particle.mass, particle.grid.axes) for particle in electrons.values()}) == 1
    if (
        len(electrons) < 2
        or len(species) > 2
        or not alike
        or any(len(names) > 1 and sign > 0 for names, sign in species)
    ):
        return None
    return species[0].names, species[1].names if len(species) == 2 else ()


def spin_squared(states: States, spins: Spins) -> Array:
    """Sz² + N/2 − Σ ⟨P_ij⟩, where P_ij exchanges the positions of an up and a down electron."""
    up, down = spins
    total = ((len(up) - len(down)) ** 2 / 4 + (len(up) + len(down)) / 2) * states.norm()
    for pair in itertools.product(up, down):
        total = total - states.exchange(*pair)
    return total.clip(0, None)
