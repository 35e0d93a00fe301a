"""Mean-field dynamics by split steps, for rows of orbitals and any classical particles that go with them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.linalg.integrators import runge_kutta
from gpuicwf.linalg.low_rank import THRESHOLD
from gpuicwf.methods.mean_field.blocks import Orbitals, Permanent, brackets, normalised, outside, squared_norm
from gpuicwf.methods.mean_field.fock import Fock, Scales
from gpuicwf.methods.mean_field.nuclei import Nuclei
from gpuicwf.methods.mean_field.quantum import Quantum
from gpuicwf.methods.propagator import Propagator
from gpuicwf.methods.schedule import Schedule, bandwidth, response_times
from gpuicwf.methods.split_steps import DRIFTS, SplitSteps
from gpuicwf.methods.walled import diagonalised, needs_matrix
from gpuicwf.states.elements import couplings_of
from gpuicwf.system.operator import Operator

# A response needs three digits.
_RESPONSE_ACCURACY = 1e-3
_OVERTONES = 4
# Times the energy scale. Too long for most systems, as `SplitSteps` wants it.
_FIRST_DT = 1.0
_ROUNDING = 1e-13


class MeanFieldState(NamedTuple):
    """Each row's state, `amplitude` times that of its normalised orbitals, and its classical particles."""

    orbitals: Orbitals
    amplitude: Array
    positions: Array = None
    momenta: Array = None


class OneBodyTables(NamedTuple):
    """Sums O_k of one-body potentials: [k, point] for each block, and a `Nuclei.reader` for the rest."""

    blocks: list[Array]
    classical: Any


class MeanFieldMotion:
    """A `Splitting`: drifts hold the kinetic energy and the mean field of `start`, and kicks the rest."""

    def __init__(self, quantum: Quantum, nuclei: Nuclei | None, start: MeanFieldState) -> None:
        self.quantum, self.fock, self.nuclei = quantum, quantum.fock, nuclei
        self.backend, self.xp, system = quantum.backend, quantum.backend.xp, quantum.system
        local = self.fock.local(start.orbitals, nuclei.read(start.positions).scales if nuclei else None)
        self._propagators = [
            diagonalised(h)
            if len(h.shape) == 1 or needs_matrix(h)
            else Propagator.of(h, h.separable_part().potentials)
            for h in local
        ]
        parts = zip(self._propagators, self.fock.own, local, strict=True)
        self._remainders = [p.remainder + own.potential - h.potential for p, own, h in parts]
        self._drives = self.one_body(system.drives.operators) if system.drives else None
        # The drives' couplings, by their k, and what holds them after those of H₀.
        operators, threshold = (
            system.drives.operators if system.drives else (),
            THRESHOLD * system.energy_scale,
        )
        self._driven = [
            (k, c) for k, o in enumerate(operators) for c in couplings_of(self.backend, o, threshold)
        ]
        self._driven_fock, self._driven_nuclei = self.fock, nuclei
        if more := [coupling for _, coupling in self._driven]:
            factors = [quantum.own_factors(coupling.factors) for coupling in more]
            self._driven_fock = replace(self.fock, couplings=[*self.fock.couplings, *factors])
            self._driven_nuclei = nuclei and Nuclei(quantum.hamiltonian, system, list(nuclei.particles), more)
        self._dampings = [table if bool(table.any()) else None for table in quantum.tables(system.absorbers)]
        dampings = [float(table.max()) for table in self._dampings if table is not None]
        dampings += [float(p.damping().max()) for p in nuclei.particles.values()] if nuclei else []
        self.strongest_damping = max(dampings, default=0.0)

    def one_body(self, operators: Sequence[Operator]) -> OneBodyTables:
        tables = [self.xp.stack(parts) for parts in zip(*map(self.quantum.tables, operators), strict=True)]
        return OneBodyTables(tables, self.nuclei and self.nuclei.reader(operators))

    def drift(self, state: MeanFieldState, dt: float, stage: int) -> MeanFieldState:
        dt *= DRIFTS[stage]
        pairs = zip(self._propagators, state.orbitals, strict=True)
        orbitals = [p.separable(part.reshape(-1, part.shape[2]), dt).reshape(part.shape) for p, part in pairs]
        moved = self.nuclei.fly(state.positions, state.momenta, dt) if self.nuclei else ()
        return MeanFieldState(orbitals, state.amplitude, *moved)

    def kick(self, state: MeanFieldState, dt: float, amplitudes: list[float]) -> MeanFieldState:
        xp, state, potentials = self.xp, self._damped(state, dt / 2), self._remainders
        fock, nuclei = (self._driven_fock, self._driven_nuclei) if amplitudes else (self.fock, self.nuclei)
        classical = nuclei.read(state.positions) if nuclei else None
        scales = list(classical.scales if classical else [None] * len(fock.couplings))
        driven = {
            len(self.fock.couplings) + j: amplitudes[k] for j, (k, _) in enumerate(self._driven) if amplitudes
        }
        for (j, strength), (_, coupling) in zip(driven.items(), self._driven, strict=False):
            scales[j] = strength * (
                xp.ones((len(state.amplitude), coupling.rank)) if (own := scales[j]) is None else own
            )
        drive_gradient = 0.0
        if amplitudes and self._drives:
            strengths = self.backend.to_device(np.array(amplitudes))
            potentials = [v + strengths @ o for v, o in zip(potentials, self._drives.blocks, strict=True)]
            drive_gradient = self._drives.classical(state.positions)[1] @ strengths if nuclei else 0.0
        if not fock.is_diagonal:
            # A matrix does not commute with the potentials.
            orbitals, energy, means = self._exchange(fock, state.orbitals, scales, dt, potentials)
            potentials = [0.0] * len(potentials)
        elif all(block.form == "shared" for block in fock.blocks):
            # No density changes during the kick, so neither does any field.
            found, orbitals = fock.interaction(state.orbitals, scales), state.orbitals
            potentials = [v + mean[:, 0].real for v, mean in zip(potentials, found.fields, strict=True)]
            counted = zip(fock.couplings, found.energies, strict=True)
            energy, means = sum((1 - len(factors)) * part for factors, part in counted), found.means
        else:
            orbitals, energy, means = self._exchange(fock, state.orbitals, scales, dt)
        orbitals = [part * xp.exp(-1j * dt * v) for part, v in zip(orbitals, potentials, strict=True)]
        state = state._replace(orbitals=orbitals, amplitude=state.amplitude * xp.exp(-1j * dt * energy))
        if nuclei and classical:
            means = [mean * driven[j] if j in driven else mean for j, mean in enumerate(means)]
            force = nuclei.force(classical, means) - drive_gradient
            amplitude = state.amplitude * xp.exp(-dt * classical.damping)
            state = state._replace(momenta=state.momenta + dt * force, amplitude=amplitude)
        return self._damped(state, dt / 2)

    def kicked(self, state: MeanFieldState, dipole: OneBodyTables, kick: float) -> MeanFieldState:
        """The state after exp(i·kick·dipole), which pushes classical particles along its gradient."""
        phases = [self.xp.exp(1j * kick * tables[0]) for tables in dipole.blocks]
        state = state._replace(orbitals=[a * b for a, b in zip(state.orbitals, phases, strict=True)])
        if not self.nuclei:
            return state
        return state._replace(momenta=state.momenta + kick * dipole.classical(state.positions)[1][:, :, 0])

    def mean(self, state: MeanFieldState, dipole: OneBodyTables) -> Array:
        """⟨dipole⟩ of each row, for orbitals that are orthonormal."""
        total = dipole.classical(state.positions)[0][:, 0] if self.nuclei else 0.0
        for block, part, tables in zip(self.fock.blocks, state.orbitals, dipole.blocks, strict=True):
            total = total + block.occupancy * (part.real**2 + part.imag**2).sum(axis=1) @ tables[0]
        return total * self.xp.abs(state.amplitude) ** 2

    def energy(self, state: MeanFieldState) -> Array:
        """Each row's energy, without the drives and the constant."""
        if not self.nuclei:
            return self.fock.apply(state.orbitals)[0]
        classical = self.nuclei.read(state.positions)
        kinetic = (state.momenta**2 / self.nuclei.masses).sum(axis=1) / 2
        return self.fock.apply(state.orbitals, classical.scales)[0] + classical.energy + kinetic

    def difference(self, first: MeanFieldState, second: MeanFieldState) -> Array:
        """A vector for each row, whose norm is about that of the change in its state."""
        rows, size = len(first.amplitude), self.xp.abs(first.amplitude)[:, None]
        pairs = zip(first.orbitals, second.orbitals, strict=True)
        parts = [size * (a - b).reshape(rows, -1) for a, b in pairs]
        parts.append((first.amplitude - second.amplitude)[:, None])
        if self.nuclei:
            parts.append(size * (first.positions - second.positions) / self.nuclei.spacings)
            parts.append(size * (first.momenta - second.momenta) * self.nuclei.spacings)
        return self.xp.concatenate(parts, axis=1)

    def _exchange(
        self, fock: Fock, orbitals: Orbitals, scales: Scales, dt: float, potentials: Sequence[Array] = ()
    ) -> tuple[Orbitals, Array, list[Array]]:
        """A Runge-Kutta step under the couplings and any `potentials`, with the former's energy and means."""
        backend, blocks, count = self.backend, fock.blocks, len(orbitals)

        def rate(variables: list[Array], _: int) -> list[Array]:
            found = fock.interaction(moved := variables[:count], scales)
            images = found.images(moved)
            rates = [
                Permanent(backend, part).rates(image) if block.form == "permanent" else outside(part, image)
                for block, part, image in zip(blocks, moved, images, strict=True)
            ]
            if potentials:
                rates = [own + v * part for own, v, part in zip(rates, potentials, moved, strict=True)]
            return [*(-1j * rate for rate in rates), sum(found.energies), *found.means]

        ends = runge_kutta(rate, [*orbitals, *[0.0] * (1 + len(fock.couplings))], dt)
        energy, *means = (integral / dt for integral in ends[count:])
        return [normalised(backend, b, part) for b, part in zip(blocks, ends, strict=False)], energy, means

    def _damped(self, state: MeanFieldState, dt: float) -> MeanFieldState:
        backend, orbitals, amplitude = self.backend, list(state.orbitals), state.amplitude
        for k, (block, damping) in enumerate(zip(self.fock.blocks, self._dampings, strict=True)):
            if damping is not None:
                damped = orbitals[k] * self.xp.exp(-dt * damping)
                kept = squared_norm(backend, block, damped) / squared_norm(backend, block, orbitals[k])
                orbitals[k], amplitude = normalised(backend, block, damped), amplitude * kept**0.5
        return state._replace(orbitals=orbitals, amplitude=amplitude)


@dataclass(frozen=True)
class Propagation:
    """A run in time from the rows of `start`, which count by their `weights`."""

    context: Context
    motion: MeanFieldMotion
    start: MeanFieldState
    weights: Array
    accuracy: float

    def evolve(self, schedule: Schedule) -> Iterator[MeanFieldState]:
        """The state at each of the schedule's times."""
        context, motion = self.context, self.motion

        def distance(first: MeanFieldState, second: MeanFieldState) -> float:
            return self._size(motion.difference(first, second))

        steps = SplitSteps(motion, schedule, self.start, self._first_dt, self.accuracy, distance, _ROUNDING)
        leg_began = {"state": self.start}
        with context.stage("propagating"), context.journal.following("steps", leg_began, steps):
            if not schedule.done:
                yield self.start
            while steps.ahead:
                leg = steps.ahead[0].leg
                yield from self._advance(steps)
                if steps.time == leg.stops[-1]:
                    if not leg.driven and not motion.strongest_damping:
                        drift = motion.energy(steps.state) - motion.energy(leg_began["state"])
                        context.record(energy_drift=self._size(drift[:, None]))
                    leg_began["state"] = steps.state
        context.record(steps=steps.steps)

    def respond(
        self, dipole: Operator, kick: float, until: float, highest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the dipole of the kicked rows, less that of the same rows left alone."""
        context, xp, motion, rows = self.context, self.motion.xp, self.motion, len(self.weights)
        kicked = motion.kicked(self.start, tables := motion.one_body([dipole]), kick)
        signal = self._size(motion.difference(kicked, self.start))
        journal = context.journal
        times = journal.once("times", lambda: response_times(until, highest, self._band(kicked)), True)

        def distance(first: MeanFieldState, second: MeanFieldState) -> float:
            difference = motion.difference(first, second)
            return self._size(difference[:rows]) + self._size(difference[rows:] - difference[:rows]) / signal

        def change(state: MeanFieldState) -> Array:
            each = motion.mean(state, tables)
            return (self.weights @ (each[rows:] - each[:rows]))[None]

        orbitals = [xp.concatenate(pair) for pair in zip(self.start.orbitals, kicked.orbitals, strict=True)]
        pairs = zip(self.start[1:], kicked[1:], strict=True)
        both = MeanFieldState(orbitals, *(xp.concatenate([a, b]) for a, b in pairs if a is not None))
        accuracy, found = max(self.accuracy, _RESPONSE_ACCURACY), {"changes": [change(both)]}
        floor = _ROUNDING * (1 + 1 / signal)  # errors relative to the signal magnify rounding
        steps = SplitSteps(motion, Schedule.of(times), both, self._first_dt, accuracy, distance, floor)
        with context.stage("propagating"), journal.following("steps", found, steps):
            while steps.ahead:
                found["changes"] += map(change, self._advance(steps))
        context.record(steps=steps.steps)
        return times, context.backend.to_host(xp.concatenate(found["changes"]))

    @property
    def _first_dt(self) -> float:
        return _FIRST_DT / self.motion.quantum.hamiltonian.scale

    def _advance(self, steps: SplitSteps) -> list[MeanFieldState]:
        self.context.journal.safe_point()
        reported = steps.advance()
        self.context.advance(steps.time / steps.schedule.until)
        return reported

    def _size(self, rows: Array) -> float:
        """The root mean square of the rows' norms."""
        weights = abs(self.weights)
        return math.sqrt(float(weights @ (abs(rows) ** 2).sum(axis=1) / weights.sum()))

    def _band(self, kicked: MeanFieldState) -> float:
        """An excitation energy above nearly all that the kick reaches, judged in the frozen mean field."""
        fock, nuclei, orbitals = self.motion.fock, self.motion.nuclei, self.start.orbitals
        scales = nuclei.read(self.start.positions).scales if nuclei else None
        found, images = fock.interaction(orbitals, scales), fock.apply(orbitals, scales)[1]

        def excitation(k: int) -> Callable[[Array], Array]:
            levels = brackets(orbitals[k], images[k]).transpose(0, 2, 1)
            return lambda v: fock.apply_own(k, v) + found.image(k, v) - levels @ v

        bands = [_OVERTONES * nuclei.fastest(self.start.positions, found.means) if nuclei else 0.0]
        for k, (before, after) in enumerate(zip(orbitals, kicked.orbitals, strict=True)):
            if float(self.motion.xp.abs(after - before).max()):
                size = math.sqrt(before.shape[0] * before.shape[1])
                bands.append(bandwidth(fock.backend, excitation(k), before / size, after / size))
        return max(bands)
