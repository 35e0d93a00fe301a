"""Derived observables: adiabatic populations and decoherence, and absorption spectra."""

import math
from collections.abc import Iterable

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.formula.units import SPEED_OF_LIGHT, Dimension
from gpuicwf.primitives.adiabatic import adiabatic_states, partners_of, require_room
from gpuicwf.states.interface import States, Surfaces
from gpuicwf.system.system import System

# The population that may lie where a surface is not well defined.
_NOTICEABLE = 1e-3
_CHUNK_ELEMENTS = 2**22


class Populations:
    """P_n = ∫|χ_n|² dR (Eq. 57) and D_nm = ∫|χ_n|²|χ_m|² dR (Eq. 58), with χ_n(R) = ⟨Φ_n(R)|Ψ⟩.

    Φ_n are the lowest `count` adiabatic states of the particle `name`, and R stands for all the others.
    """

    def __init__(self, context: Context, system: System, name: str, count: int) -> None:
        self.backend, self.name = context.backend, name
        grids = {other: particle.grid for other, particle in system.particles.items() if other != name}
        sizes = {other: grid.size for other, grid in grids.items()}
        joint = math.prod(map(float, sizes.values()))
        require_room(context, system, name, count, joint, "Use fewer points, or leave out populations.")
        partners = partners_of(system, name)
        shape = [size if other in partners else 1 for other, size in sizes.items()]
        points = {i: at.ravel() for i, at in zip(grids, np.indices(shape), strict=True) if i in partners}
        with context.stage("adiabatic states"):
            states = adiabatic_states(self.backend, system, name, count, points)
        rows = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), [*sizes.values()]).flatten()
        coefficients = states.coefficients.conj()[self.backend.to_device(rows)]
        self._surfaces = Surfaces(name, sizes, states.basis.conj(), coefficients)
        self._volumes = self.backend.to_device(system.volumes(grids)[:, None])
        tied = np.stack([states.degenerate(level)[rows] for level in range(count)], axis=1)
        self._tied = self.backend.to_device(1.0 * tied)

    def measure(self, context: Context, states: States) -> tuple[Array, Array]:
        """P as [state, n] and D as [state, n, m]. Warns if populated surfaces are degenerate."""
        xp = self.backend.xp
        found = [self._of_one(states[k : k + 1]) for k in range(len(states))]
        populations, coherences, ambiguous = (xp.stack(list(column)) for column in zip(*found, strict=True))
        if float(ambiguous.max()) > _NOTICEABLE:
            context.warn(
                f"Some populated surfaces of {self.name} are degenerate, so only the sum of their "
                "populations has a meaning."
            )
        return populations, coherences

    def _of_one(self, state: States) -> tuple[Array, Array, Array]:
        points, shares, squares = state.surface_shares(self._surfaces)
        coherences = shares.T @ (squares / self._volumes[points])
        return shares.sum(axis=0), coherences, (shares * self._tied[points]).sum()


def coherence_dimension(system: System, name: str) -> Dimension:
    """The physical dimension of D_nm: a density in all coordinates but those of the particle `name`."""
    return density_dimension(system, [other for other in system.particles if other != name])


def density_dimension(system: System, names: Iterable[str]) -> Dimension:
    return 0, -sum(length for name in names for _, length in system.particles[name].dimensions)


def absorption(times: np.ndarray, change: np.ndarray, kick: float, frequencies: np.ndarray) -> np.ndarray:
    """The cross section 4πω/(cκ) Im ∫ exp(iωt) M(t) Δd(t) dt (Eq. 22), as [frequency].

    `change` is the dipole's Δd at evenly spaced `times`. With the mask M, the integrand is zero at both ends.
    """
    integral = _projected(np.sin, times, change * fading(times) * times[1], frequencies)
    return 4 * np.pi * frequencies / (SPEED_OF_LIGHT * kick) * integral


def fading(times: np.ndarray) -> np.ndarray:
    """The mask M = 1 − 3s² + 2s³, at the share s of a run."""
    share = times / times[-1]
    return 1 - 3 * share**2 + 2 * share**3


def fourier(times: np.ndarray, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Σ_t exp(iωt) values[t] as [frequency, …], for any times and frequencies."""
    return _projected(np.cos, times, values, frequencies) + 1j * _projected(
        np.sin, times, values, frequencies
    )


def _projected(wave: np.ufunc, times: np.ndarray, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    chunks = np.array_split(frequencies, 1 + len(frequencies) * len(times) // _CHUNK_ELEMENTS)
    return np.concatenate([wave(np.outer(chunk, times)) @ values for chunk in chunks])
