"""Adiabatic (Born-Oppenheimer) states: one particle's eigenstates with the others clamped (Eq. 19)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.primitives.conditional import conditional_slices, eigenstates_with_operators
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import own_hamiltonian
from gpuicwf.system.operator import LocalOperator, block_of
from gpuicwf.system.system import System

# Residuals, as shares of the level spread. They lie at high energies, so the states are closer than this.
_RESIDUAL = 1e-5
_RESIDUAL_WHEN_LARGE = 1e-3
_LARGE = 10**6
# Up to this many operations, every problem of a 1D particle is diagonalised in full.
_DIRECT_WORK = 5e9
# Levels closer than this share of the kinetic energy count as one.
_DEGENERATE = 1e-5


@dataclass(frozen=True)
class AdiabaticStates:
    """State n at point s is coefficients[s, n] @ basis: of arbitrary sign, or phase if it is complex.

    `tied[s, n]`, on the host, says whether level n is degenerate there with level n + 1.
    """

    basis: Array
    coefficients: Array
    tied: np.ndarray

    def degenerate(self, level: int) -> np.ndarray:
        """Whether `level` is degenerate with a neighbour, at each point."""
        return self.tied[:, level] | self.tied[:, max(0, level - 1)]


def partners_of(system: System, name: str) -> list[str]:
    """The particles that share a term of the potential with `name`."""
    potential = system.potential
    terms = [names for names in (*potential.pairs, *(t.factors for t in potential.products)) if name in names]
    return [other for other in system.particles if other != name and any(other in names for names in terms)]


def require_room(context: Context, system: System, name: str, levels: int, points: float, fix: str) -> None:
    """Refuse adiabatic states at so many joint `points` if they would not fit in memory."""
    itemsize = 8.0 if system.gauge_phases(name) is None else 16.0
    what = f"Finding the adiabatic states of {name} at {points:.3g} joint positions of the other particles"
    context.require_memory(itemsize * points * (levels + 4) * system.particles[name].grid.size, what, fix)


def adiabatic_states(
    backend: Backend, system: System, name: str, levels: int, points: Mapping[str, np.ndarray]
) -> AdiabaticStates:
    """The lowest `levels` states at each joint position, given as every partner's flat grid index.

    Without `points` they are the states of the particle's own terms.
    """
    xp, own = backend.xp, own_hamiltonian(backend, system, name)
    potentials = backend.to_device(_coupling_potentials(system, name, points))
    solved, operators = min(levels + 1, own.size), _coupling_operators(backend, system, name, points)
    if operators or own.matrices or own.still:
        energies, states = eigenstates_with_operators(own, potentials, operators, solved)
        basis = xp.eye(own.size) if own.size <= states.size // own.size else _span(backend, states)
        tied = np.zeros((len(potentials), levels), dtype=bool)
        if (gaps := np.diff(backend.to_host(energies))).size:
            rounding = 1e-13 * float(abs(energies).max())
            tied[:, : solved - 1] = gaps <= _DEGENERATE * np.median(gaps) + rounding
        return AdiabaticStates(basis, states[:, :levels] @ basis.conj().T, tied)
    if len(potentials) == 1 or (len(own.shape) == 1 and len(potentials) * own.size**3 <= _DIRECT_WORK):
        states = xp.stack([own.plus(potential).lowest(solved)[1] for potential in potentials])
        basis = _span(backend, states)
        coefficients = states @ basis.conj().T
    else:
        residual = _RESIDUAL_WHEN_LARGE if potentials.size > _LARGE else _RESIDUAL
        basis, coefficients = conditional_slices(own, potentials, solved, xp.zeros((0, own.size)), residual)
    tied = np.zeros((len(potentials), levels), dtype=bool)
    tied[:, : solved - 1] = _ties(own, potentials, basis, coefficients)
    return AdiabaticStates(basis, coefficients[:, :levels], tied)


def _span(backend: Backend, states: Array) -> Array:
    _, weights, basis = backend.linalg.svd(states.reshape(-1, states.shape[-1]), full_matrices=False)
    return basis[: int((weights > 1e-11).sum())]


def _coupling_operators(
    backend: Backend, system: System, name: str, points: Mapping[str, np.ndarray]
) -> list[tuple[LocalOperator, Array]]:
    """The couplings that are matrices on `name`, each with its strengths [position, l]."""
    found = []
    for term in (term for term in system.potential.split()[1] if name in term.factors and points):
        others = {other: factor for other, factor in term.factors.items() if other != name}
        if moved := next((other for other, factor in others.items() if not factor.is_diagonal), None):
            raise InputError(
                f"{name} has no adiabatic states, since a term couples it to an operator on {moved}, which "
                "therefore cannot be held still. Use its own levels, or observables such as (s == 1)."
            )
        if others:
            strengths = math.prod(factor.values[:, points[other]].T for other, factor in others.items())
            found.append((term.factors[name].on(backend), backend.to_device(strengths)))
    return found


def _coupling_potentials(system: System, name: str, points: Mapping[str, np.ndarray]) -> np.ndarray:
    """The couplings that act on `name`, as [position, point], from their unfactorised tables."""
    count = max(map(len, points.values()), default=1)
    own = np.arange(system.particles[name].grid.size)
    total = np.zeros((count, len(own)))
    if not points:
        return total
    for (first, second), table in system.centred_potential.pairs.items():
        if name == first:
            total += block_of(table, own, points[second]).T
        elif name == second:
            total += block_of(table, points[first], own)
    for term in system.potential.products:
        if name in term.factors and term.is_diagonal:
            others = (table[:, points[i]] for i, table in term.tables.items() if i != name)
            total += math.prod(others, start=np.ones(1)).T @ term.tables[name]
    return total


def _ties(own: GridHamiltonian, potentials: Array, basis: Array, coefficients: Array) -> np.ndarray:
    """Whether each level is degenerate with the next, as [position, level]."""
    motion = own.plus(-own.potential).apply(basis) @ basis.conj().T
    kinetic = ((coefficients @ motion) * coefficients.conj()).real.sum(axis=2)
    energies = kinetic.copy()
    for level in range(coefficients.shape[1]):
        density = own.backend.xp.abs(coefficients[:, level] @ basis) ** 2
        energies[:, level] += density @ own.potential + own.backend.xp.einsum("sx,sx->s", density, potentials)
    return own.backend.to_host(energies[:, 1:] - energies[:, :-1] < _DEGENERATE * kinetic[:, 1:])
