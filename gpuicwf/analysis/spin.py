"""⟨S²⟩ of electrons that are split into an up and a down group."""

import itertools

from gpuicwf.backend import Array
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import States
from gpuicwf.states.products import species_of
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import System

_STRIP = 256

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
        total = total - _exchange(states, *pair)
    return total.clip(0, None)


def _exchange(states: States, first: str, second: str) -> Array:
    if isinstance(states, GridStates):
        axes = [1 + list(states.sizes).index(name) for name in (first, second)]
        swapped = states.amplitudes.reshape(len(states), *states.sizes.values()).swapaxes(*axes)
        return (swapped.reshape(len(states), -1).conj() * states.amplitudes).real.sum(axis=1)
    assert isinstance(states, ProductStates)
    products, coefficients = states.products, states.coefficients
    bases, slices = products.bases, products.slices
    moved = {i: slices[j] @ (bases[j] @ bases[i].conj().T) for i, j in ((first, second), (second, first))}
    bras, total = products.with_slices(slices | moved), 0.0
    for start in range(0, len(products), _STRIP):
        rows = slice(start, start + _STRIP)
        total = total + (coefficients[rows].conj() * (bras[rows].overlap(products) @ coefficients)).real.sum(
            axis=0
        )
    return total
