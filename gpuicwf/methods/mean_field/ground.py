"""The Hartree-Fock ground state: the lowest minimum reached from each rough Hartree solution."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.linalg.low_rank import THRESHOLD
from gpuicwf.methods.hartree import solve_mean_fields
from gpuicwf.methods.mean_field.blocks import Block, Orbitals
from gpuicwf.methods.mean_field.descent import VECTORS_HELD, Descent, preconditioners, smooth_noise
from gpuicwf.methods.mean_field.fock import Fock
from gpuicwf.methods.method import Method
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.system.system import Feature, System

_TOLERANCE = 1e-8
# A symmetric start would stay symmetric, even on a saddle.
_NOISE = 0.05
_COMPARED_POINTS = 2048
_AGREEMENT = 1e-9


def ground_orbitals(
    hamiltonian: Hamiltonian, system: System, fock: Fock, equivalents: Sequence[int]
) -> tuple[Array, Orbitals]:
    """The energy, of shape (1,) and without the constant, and one row of orbitals."""
    found = []
    for field in solve_mean_fields(hamiltonian, 1, {name: system.guess(name) for name in system.particles}):
        rough = [field.orbitals[block.names[0]][None, : block.orbitals] for block in fock.blocks]
        noise = smooth_noise(fock, preconditioners(fock, rough), 1)
        start = [rough[k] + _NOISE * noise[k] for k in equivalents]
        found.append(Descent(fock, equivalents=equivalents).run(start, _TOLERANCE))
    lowest = min(float(energy[0]) for energy, _ in found)
    # The first of equals, so that rounding does not choose between mirror images.
    return next(pair for pair in found if float(pair[0][0]) <= lowest + 1e-9 * (1 + abs(lowest)))


def equivalent_blocks(
    hamiltonian: Hamiltonian, system: System, blocks: Sequence[Block], threshold: float
) -> list[int]:
    """For each block, the first one that differs from it in nothing but name, as up and down spins do."""
    random = np.random.default_rng(0)
    count = max(_COMPARED_POINTS, *(own.size for own in hamiltonian.one_body.values()))
    points = {name: random.permutation(count) % own.size for name, own in hamiltonian.one_body.items()}
    before = _potential(hamiltonian, points)
    slack = 10 * threshold * len(hamiltonian.couplings) + _AGREEMENT * (1 + np.abs(before))

    def traits(block: Block) -> tuple[object, ...]:
        particle = system.particles[block.names[0]]
        return block.form, len(block.names), particle.grid, particle.mass, particle.charge

    def alike(first: Block, second: Block) -> bool:
        if traits(first) != traits(second):
            return False
        swapped = zip(first.names + second.names, second.names + first.names, strict=True)
        after = _potential(hamiltonian, points | {name: points[other] for name, other in swapped})
        return bool((np.abs(after - before) <= slack).all())

    equivalents: list[int] = []
    for index, block in enumerate(blocks):
        equivalents.append(next((k for k in dict.fromkeys(equivalents) if alike(blocks[k], block)), index))
    return equivalents


def _potential(hamiltonian: Hamiltonian, points: Mapping[str, np.ndarray]) -> np.ndarray:
    backend = hamiltonian.backend
    at = {name: backend.to_device(indices) for name, indices in points.items()}
    total = sum(own.potential[at[name]] for name, own in hamiltonian.one_body.items())
    for coupling in hamiltonian.couplings:
        values = backend.xp.stack([factor[:, at[name]] for name, factor in coupling.tables.items()])
        total = total + values.prod(axis=0).sum(axis=0)
    return backend.to_host(total)


@dataclass(frozen=True, kw_only=True)
class MeanFieldMethod(Method):
    restricted: bool = True
    threshold: float = THRESHOLD

    def __post_init__(self) -> None:
        self._set(
            restricted=checks.flag(self.restricted, "restricted"),
            threshold=checks.fraction(self.threshold, "threshold", least=1e-14),
        )

    def supports(self, verb: str) -> Collection[Feature]:
        return "absorber", "vector potential", "uneven grid"

    def _tables(self, context: Context, system: System) -> Hamiltonian:
        squares = sum(count**2 for particle in system.particles.values() for count in particle.grid.shape)
        context.require_memory(48.0 * squares, "The kinetic energy", "Use fewer points on the longest axis.")
        with context.stage("tables"):
            return Hamiltonian(context.backend, system, self.threshold)

    def _equivalents(
        self, hamiltonian: Hamiltonian, system: System, blocks: Sequence[Block]
    ) -> Sequence[int]:
        return (
            equivalent_blocks(hamiltonian, system, blocks, self.threshold)
            if self.restricted
            else range(len(blocks))
        )


def bytes_per_row(system: System, blocks: Sequence[Block]) -> float:
    """For the vectors of an iteration, and the fields between all pairs of orbitals."""
    sizes = [(block.orbitals, system.particles[block.names[0]].grid.size) for block in blocks]
    return 16.0 * sum((VECTORS_HELD + 5 * orbitals) * orbitals * points for orbitals, points in sizes)
