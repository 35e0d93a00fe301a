"""The two halves of a split step, for rows of orbitals and any classical particles that go with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.checkpoints import storable
from gpuicwf.methods.mean_field.averages import Permanent
from gpuicwf.methods.mean_field.blocks import Orbitals, normalised, outside, squared_norm
from gpuicwf.methods.mean_field.fock import Fock, Scales, felt
from gpuicwf.methods.mean_field.nuclei import Nuclei
from gpuicwf.methods.mean_field.one_body import Flight


@storable
class MeanFieldState(NamedTuple):
    """Each row is `amplitude` times the normalised state of its orbitals."""

    orbitals: Orbitals
    amplitude: Array
    positions: Array = None
    momenta: Array = None


class Tables(NamedTuple):
    """For one block: q x along each direction, (directions, points), and the absorber's Γ if it has one."""

    dipoles: Array
    damping: Array | None


class MeanFieldMotion:
    """The drift holds the kinetic energy and the mean field of the `start`. The kick holds all the rest."""

    def __init__(
        self, fock: Fock, tables: Sequence[Tables], nuclei: Nuclei | None, start: MeanFieldState
    ) -> None:
        self.fock, self.tables, self.nuclei = fock, tables, nuclei
        self.backend, self.xp = fock.backend, fock.backend.xp
        local = fock.local(start.orbitals, nuclei.read(start.positions).scales if nuclei else None)
        self._flights = [Flight(part) for part in local]
        self._remainders = [
            flight.remainder + own.potential - part.potential
            for flight, own, part in zip(self._flights, fock.own, local, strict=True)
        ]
        dampings = [float(table.damping.max()) for table in tables if table.damping is not None]
        dampings += [float(p.damping().max()) for p in nuclei.particles.values()] if nuclei else []
        self.strongest_damping = max(dampings, default=0.0)

    def drift(self, state: MeanFieldState, dt: float) -> MeanFieldState:
        orbitals = [flight(part, dt) for flight, part in zip(self._flights, state.orbitals, strict=True)]
        moved = self.nuclei.fly(state.positions, state.momenta, dt) if self.nuclei else ()
        return MeanFieldState(orbitals, state.amplitude, *moved)

    def kick(self, state: MeanFieldState, dt: float, field: Sequence[float] | None) -> MeanFieldState:
        xp, nuclei, state = self.xp, self.nuclei, self._damped(state, dt / 2)
        reading = nuclei.read(state.positions) if nuclei else None
        scales, potentials = reading.scales if reading else None, self._remainders
        if field is not None:
            potentials = [v - d for v, d in zip(potentials, self._dipoles(field), strict=True)]
        if all(block.form == "shared" for block in self.fock.blocks):
            # No density changes during the kick, so neither does any field.
            found, orbitals = self.fock.interaction(state.orbitals, scales), state.orbitals
            potentials = [v + mean[:, 0].real for v, mean in zip(potentials, found.fields, strict=True)]
            counted = zip(self.fock.couplings, found.energies, strict=True)
            energy, means = sum((1 - len(factors)) * part for factors, part in counted), found.means
        else:
            orbitals, energy, means = self._exchange(state.orbitals, scales, dt)
        orbitals = [part * xp.exp(-1j * dt * v) for part, v in zip(orbitals, potentials, strict=True)]
        state = state._replace(orbitals=orbitals, amplitude=state.amplitude * xp.exp(-1j * dt * energy))
        if nuclei and reading:
            force = nuclei.force(reading, means) + (0.0 if field is None else nuclei.pull(field))
            amplitude = state.amplitude * xp.exp(-dt * reading.damping)
            state = state._replace(momenta=state.momenta + dt * force, amplitude=amplitude)
        return self._damped(state, dt / 2)

    def struck(self, state: MeanFieldState, impulse: Sequence[float]) -> MeanFieldState:
        """After the field impulse·δ(t)."""
        phases = [self.xp.exp(1j * dipole) for dipole in self._dipoles(impulse)]
        state = state._replace(orbitals=[a * b for a, b in zip(state.orbitals, phases, strict=True)])
        return state._replace(momenta=state.momenta + self.nuclei.pull(impulse)) if self.nuclei else state

    def dipole(self, state: MeanFieldState, direction: Sequence[float]) -> Array:
        """⟨Σ q x⟩ of each row along a direction, for orbitals that are orthonormal."""
        total = state.positions @ self.nuclei.pull(direction) if self.nuclei else 0.0
        for block, part, table in zip(
            self.fock.blocks, state.orbitals, self._dipoles(direction), strict=True
        ):
            total = total + block.occupancy * (part.real**2 + part.imag**2).sum(axis=1) @ table
        return total * self.xp.abs(state.amplitude) ** 2

    def energy(self, state: MeanFieldState) -> Array:
        """Of each row, without the field and the constant."""
        if not self.nuclei:
            return self.fock.apply(state.orbitals)[0]
        reading = self.nuclei.read(state.positions)
        kinetic = (state.momenta**2 / self.nuclei.masses).sum(axis=1) / 2
        return self.fock.apply(state.orbitals, reading.scales)[0] + reading.energy + kinetic

    def difference(self, first: MeanFieldState, second: MeanFieldState) -> Array:
        """A vector for each row, whose norm is about that of the change in its state."""
        rows, size = len(first.amplitude), self.xp.abs(first.amplitude)[:, None]
        parts = [
            size * (a - b).reshape(rows, -1) for a, b in zip(first.orbitals, second.orbitals, strict=True)
        ]
        parts.append((first.amplitude - second.amplitude)[:, None])
        if self.nuclei:
            parts.append(size * (first.positions - second.positions) / self.nuclei.spacings)
            parts.append(size * (first.momenta - second.momenta) * self.nuclei.spacings)
        return self.xp.concatenate(parts, axis=1)

    def _dipoles(self, direction: Sequence[float]) -> list[Array]:
        vector = self.backend.to_device(np.asarray(direction, dtype=float))
        return [vector @ table.dipoles for table in self.tables]

    def _exchange(self, orbitals: Orbitals, scales: Scales, dt: float) -> tuple[Orbitals, Array, list[Array]]:
        """A Runge-Kutta step under the couplings alone, with their energy and means averaged over it."""
        blocks, moved, ends = self.fock.blocks, orbitals, orbitals
        energy, means = 0.0, [0.0] * len(self.fock.couplings)
        for weight, ahead in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
            found = self.fock.interaction(moved, scales)
            rates = [
                Permanent(self.backend, part).rates(image)
                if block.form == "permanent"
                else outside(part, image)
                for block, part, image in zip(blocks, moved, map(felt, found.fields, moved), strict=True)
            ]
            moved = [part - 1j * ahead * dt * rate for part, rate in zip(orbitals, rates, strict=True)]
            ends = [part - 1j * weight * dt * rate for part, rate in zip(ends, rates, strict=True)]
            energy = energy + weight * sum(found.energies)
            means = [total + weight * mean for total, mean in zip(means, found.means, strict=True)]
        return (
            [normalised(self.backend, b, part) for b, part in zip(blocks, ends, strict=True)],
            energy,
            means,
        )

    def _damped(self, state: MeanFieldState, dt: float) -> MeanFieldState:
        backend, orbitals, amplitude = self.backend, list(state.orbitals), state.amplitude
        for k, (block, table) in enumerate(zip(self.fock.blocks, self.tables, strict=True)):
            if table.damping is not None:
                damped = orbitals[k] * self.xp.exp(-dt * table.damping)
                kept = squared_norm(backend, block, damped) / squared_norm(backend, block, orbitals[k])
                orbitals[k], amplitude = normalised(backend, block, damped), amplitude * kept**0.5
        return state._replace(orbitals=orbitals, amplitude=amplitude)
