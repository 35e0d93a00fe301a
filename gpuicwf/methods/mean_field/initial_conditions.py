"""Where a mean-field run begins."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.methods.hartree import solve_mean_fields
from gpuicwf.methods.mean_field import wigner
from gpuicwf.methods.mean_field.blocks import LARGEST_PERMANENT, Block
from gpuicwf.methods.mean_field.motion import MeanFieldState
from gpuicwf.methods.mean_field.nuclei import Nuclei
from gpuicwf.methods.mean_field.quantum import Quantum
from gpuicwf.methods.mean_field.wigner import Gaussian, Surface, settle
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import species_of
from gpuicwf.system.system import System

_NOTICEABLE = 1e-3
# Signed weights that cancel to less than this share leave mostly noise.
_LEAST_BALANCE = 0.1


def blocks_of(system: System, names: Sequence[str], start: ProductStates | None) -> list[Block]:
    """Bosons that start in different states keep one orbital each."""
    blocks = [Block.of(group) for group in species_of(names, system.groups)]
    for index, block in enumerate(blocks):
        if start is None or block.occupancy == 1:
            continue
        xp = start.products.backend.xp
        rows = xp.concatenate([start.products.slices[name] for name in block.names])
        if float(xp.abs(rows @ rows[0].conj()).min()) < 1 - 1e-12:
            blocks[index] = block._replace(form="permanent")
            if len(block.names) > LARGEST_PERMANENT:
                raise InputError(
                    f"A mean field follows at most {LARGEST_PERMANENT} bosons in different orbitals, not "
                    f'{len(block.names)}. Start them all alike, or use the method "static" or "relaxed".'
                )
    return blocks


def nearest_state(
    context: Context, quantum: Quantum, slices: Mapping[str, Array], weights: Array
) -> MeanFieldState:
    xp = context.backend.xp
    orbitals, overlaps = quantum.nearest(slices, weights)
    if (lost := 1 - float((xp.abs(overlaps) ** 2).mean())) > _NOTICEABLE:
        context.warn(
            f"The initial state is not a single product, and the nearest one misses {lost:.2g} of its norm. "
            "The run starts from that product."
        )
    return MeanFieldState(
        [part.astype(complex) for part in orbitals], (overlaps / xp.abs(overlaps)).astype(complex)
    )


def from_ground(
    hamiltonian: Hamiltonian,
    system: System,
    quantum: Quantum,
    equivalents: Sequence[int],
    nuclei: Nuclei,
    numbers: np.ndarray,
) -> tuple[MeanFieldState, Array]:
    """EhrenfestSolver and their weights, each with the quantum ground state at its own positions."""
    backend = hamiltonian.backend
    # Identical classical particles must be free to sit in different places.
    unexchanged = copy.copy(hamiltonian)
    unexchanged.groups = quantum.system.groups
    rough = solve_mean_fields(unexchanged, 1, {name: system.guess(name) for name in system.particles})[0]
    densities = {name: np.abs(backend.to_host(rough.orbitals[name][0])) ** 2 for name in nuclei.particles}
    gaussian = Gaussian.around(nuclei, densities)
    surface = Surface(quantum.fock, equivalents, nuclei, gaussian.centre)
    positions, momenta, weights = map(backend.to_device, settle(surface, gaussian).draw(numbers))
    orbitals = [part.astype(complex) for part in surface.states(positions)]
    return MeanFieldState(orbitals, weights.astype(complex), positions, momenta), weights / len(weights)


def from_products(
    context: Context, start: ProductStates, quantum: Quantum, nuclei: Nuclei, numbers: np.ndarray
) -> tuple[MeanFieldState, Array]:
    """EhrenfestSolver and their weights, each with the slice of the start through its own positions."""
    backend, xp, slices = context.backend, context.backend.xp, start.products.on_grids()
    functions = {name: _mixture(start, name, quantum) for name in nuclei.particles}
    drawn, means = [], []
    for name, particle in nuclei.particles.items():
        column = 2 * nuclei.columns[name].start
        drawn.append(wigner.draw(particle.grid, functions[name], numbers[:, column : column + 2]))
        means.append(wigner.exact_means(particle.grid, functions[name]))
    weights = np.prod([part.weights for part in drawn], axis=0)
    if not weights.sum() > _LEAST_BALANCE * np.abs(weights).sum():
        raise InputError(
            f"The negative parts of the Wigner function of {', '.join(nuclei.particles)} cancel these "
            'samples. Raise samples, start from packets without nodes, or use "dynamic" or "relaxed".'
        )
    weights /= weights.sum()
    # A common shift gives the samples exactly the start's mean positions and momenta.
    positions, canonical = (
        backend.to_device(
            np.hstack([d[k] - weights @ d[k] + m[k] for d, m in zip(drawn, means, strict=True)])
        )
        for k in range(2)
    )

    def through(points: Array) -> Array:
        rows = {
            i: p.grid.interpolation(points[:, nuclei.columns[i]], xp) for i, p in nuclei.particles.items()
        }
        return start.weights * math.prod(start.products.contracted(name, own) for name, own in rows.items())

    # On a node of the packet the slice vanishes, and is taken from beside it.
    here, beside = through(positions), through(positions + 0.01 * nuclei.spacings)
    sizes = [xp.linalg.norm(rows, axis=1, keepdims=True) for rows in (here, beside)]
    state = nearest_state(context, quantum, slices, xp.where(sizes[0] > 0.1 * sizes[1], here, beside))
    momenta = nuclei.kinetic_momenta(positions, canonical)
    return state._replace(positions=positions, momenta=momenta), backend.to_device(weights)


def _mixture(start: ProductStates, name: str, quantum: Quantum) -> np.ndarray:
    """Few f_k with a classical particle's density matrix Σ f_k f_k*. It is exchanged with no other."""
    unexchanged = ProductStates(replace(start.products, groups=quantum.system.groups), start.coefficients)
    _, sizes, rows = np.linalg.svd(start.backend.to_host(unexchanged.reduced_density(name)[0]), False)
    return (sizes[:, None] * rows)[sizes > 1e-5 * sizes[0]] / np.linalg.norm(sizes)
