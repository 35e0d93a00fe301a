"""What absorbers −iΓ remove: the rate 2⟨Γ⟩ at each end of a grid, and its distribution in kinetic energy."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.analysis.density_matrix import density_factors
from gpuicwf.analysis.driven import DrivenOperator
from gpuicwf.analysis.measurement import ArrayLayout, Coordinate, identical_sets
from gpuicwf.analysis.signals import PER_ENERGY, Signal, Timetable, highest_kinetic_energy
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.formula.units import DIMENSIONS, PURE
from gpuicwf.states.interface import States
from gpuicwf.system.system import System

END, KINETIC_ENERGY = "end", "kinetic_energy"
FLUX, ABSORBED, SPECTRUM = "flux_", "absorbed_", "flux_spectrum_"
# From the grid's middle to its absorber: where the mask rises, and a nearer one that estimates the error.
_RAMPS = ((0.2, 0.5), (0.4, 0.7))
# The drives are integrated on so many times for each sample.
_FINER = 8
# Two extrapolations of a potential's tail must agree to this share of it.
_SAME_TAIL = 0.05


class Flux(Signal):
    """Of the particles and families in `names`. The axis k has the lower end 2k and the upper 2k + 1."""

    def __init__(self, system: System, names: list[str]) -> None:
        super().__init__()
        firsts = {name: system.members_of(name)[0] for name in names}
        for name, first in firsts.items():
            if not system.particles[first].absorber:
                raise InputError(f"flux counts what an absorber removes, and {name} has none. Give it one.")
        count = max(2 * len(system.particles[first].grid.axes) for first in firsts.values())
        self.band = highest_kinetic_energy(system, firsts.values())
        self._parts: dict[str, list[tuple[str, np.ndarray]]] = {}
        for name in names:
            self.layouts[FLUX + name] = ArrayLayout(None, {END: count})
            self.layouts[ABSORBED + name] = ArrayLayout(PURE, {END: count})
            self._parts[name] = []
            for own in identical_sets(system, name):
                ends = system.particles[own[0]].damping_by_end()
                self._parts[name].append(
                    (own[0], 2 * len(own) * np.pad(ends, ((0, count - len(ends)), (0, 0))).T)
                )

    def prepare(self, context: Context, timetable: Timetable) -> None:
        super().prepare(context, timetable)
        self._rates = {
            name: [(first, context.backend.to_device(rates)) for first, rates in parts]
            for name, parts in self._parts.items()
        }

    def sample(self, states: States, start: States, at: slice) -> dict[str, Array]:
        return {
            FLUX + name: sum(states.probabilities(first) @ rates for first, rates in parts)
            for name, parts in self._rates.items()
        }

    def finish(self, context: Context, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        from scipy.interpolate import CubicSpline

        table, found = self.timetable, {}
        for name in self._parts:
            rates = samples[FLUX + name]
            total = CubicSpline(table.times[table.even], rates[table.even]).antiderivative()
            found[FLUX + name], found[ABSORBED + name] = (
                rates[table.reported],
                total(table.times[table.reported]),
            )
        return found


class _Layer(NamedTuple):
    """One absorber's `points`, and the free motion beyond it in the potential a(t) + b(t) x.

    A wave that ends with the momentum p has p + `shift` at each time, and the phase
    p²t/2m + p `drift` + `phase`. Its kinetic energy will still rise by `tail`.
    """

    end: int
    points: slice
    damping: np.ndarray
    shift: np.ndarray
    drift: np.ndarray
    phase: np.ndarray
    tail: float


class FluxSpectrum(Signal):
    """dP/dE as [energy, end], for a particle or a family on a line. The `end` is the way that it flies.

    A lone particle's amplitudes add up, A(p) = ∫ ⟨p, t|Γ|ψ(t)⟩ dt, with Volkov's waves ⟨p, t|.
    With other particles, whose later motion is unknown, probabilities do: P(p) = 2 Re ∫ ⟨p, t|Γ ρ M|p, t⟩ dt.
    The mask M keeps what is bound out of that, and its distance from the absorber limits the resolution.
    """

    needs_wavefunction = True

    def __init__(self, system: System, name: str, energies: np.ndarray) -> None:
        super().__init__()
        self._system, self._name, self._first = system, name, system.members_of(name)[0]
        self._particle, self._potential = (
            system.particles[self._first],
            DrivenOperator.potential(system, for_all=False),
        )
        self._is_alone, self._axis = len(system.particles) == 1, self._particle.grid.axes[0]
        highest = highest_kinetic_energy(system, [self._first])
        self._check(energies, highest)
        self.band = highest / 2 + 2 * float(energies.max())
        self._energies = energies
        axes: dict[str, Any] = {KINETIC_ENERGY: Coordinate(energies, DIMENSIONS["energy"]), END: 2}
        self.spectra[SPECTRUM + name] = ArrayLayout(PER_ENERGY, axes)
        self.summed = tuple(f"{SPECTRUM}{name} {end}" for end in range(2))

    def _check(self, energies: np.ndarray, highest: float) -> None:
        system, name, members = self._system, self._name, set(self._system.members_of(self._name))
        factors = (f for part in self._potential.parts for t in part.products for f in t.factors.items())
        problems = {
            "has several axes": len(self._particle.grid.axes) > 1,
            "feels a vector potential": system.vector_potential_on(self._first) is not None,
            "has an operator in the potential": any(i in members and not f.is_diagonal for i, f in factors),
            "has members that differ in mass": len({system.particles[i].mass for i in members}) > 1,
        }
        if problem := next((text for text, holds in problems.items() if holds), None):
            raise InputError(
                f"The spectrum of a flux needs free flight along a line, and {name} {problem}. "
                "Leave out energies."
            )
        if energies.min() < 0 or energies.max() > highest:
            raise InputError(
                f"The energies of flux are kinetic ones, and the grid of {name} holds 0 to {highest:.3g} "
                "hartree. Keep within that, or use more points."
            )

    def prepare(self, context: Context, timetable: Timetable) -> None:
        super().prepare(context, timetable)
        ends = enumerate(self._particle.damping_by_end())
        self._layers = [self._layer(end, damping) for end, damping in ends if damping.any()]
        self._weights, tails = timetable.weights, {own.end: own.tail for own in self._layers}
        on_entering = self._energies[:, None] - [tails.get(end, 0.0) for end in range(2)]
        self._momenta = np.sqrt(2 * self._particle.mass * on_entering.clip(0)) * [-1, 1]
        if self._is_alone:
            self._waves_in = [context.backend.to_device(self._waves(own.points)) for own in self._layers]

    def sample(self, states: States, start: States, at: slice) -> dict[str, Array]:
        to_device, x, found = states.backend.to_device, self._axis.points, {}
        rows = (
            states.on_grid()[:, None] if self._is_alone else density_factors(self._system, states, self._name)
        )
        for index, layer in enumerate(self._layers):
            turned = rows * to_device(np.exp(-1j * np.outer(layer.shift[at], x)))[:, None]
            removed = (
                turned[:, :, layer.points] * to_device(np.outer(self._weights[at], layer.damping))[:, None]
            )
            if self._is_alone:
                p, times = self._momenta.ravel(), self.timetable.times[at]
                phases = np.outer(times, p**2 / (2 * self._particle.mass)) + np.outer(layer.drift[at], p)
                phases = to_device(np.exp(1j * (phases + layer.phase[at, None])))
                found[self.summed[layer.end]] = ((removed[:, 0] @ self._waves_in[index]) * phases).sum(axis=0)
            else:
                outer = turned[:, :, self._half(layer.end)]
                removed, outer = (own.reshape(-1, own.shape[2]) for own in (removed, outer))
                found[self.summed[layer.end]] = removed.T @ outer.conj()
        return found

    def finish(self, context: Context, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {SPECTRUM + self._name: self._spectrum(samples, _RAMPS[0])}

    def box_errors(self, samples: Mapping[str, np.ndarray]) -> dict[tuple[str, str], float]:
        if self._is_alone:
            return {}
        first, second = (self._spectrum(samples, ramp) for ramp in _RAMPS)
        return {(SPECTRUM + self._name, self._first): float(np.abs(first - second).max())}

    def _spectrum(self, samples: Mapping[str, np.ndarray], ramp: tuple[float, float]) -> np.ndarray:
        sums = [samples[self.summed[layer.end]] for layer in self._layers]
        if self._is_alone:
            density: Any = np.abs(sum(sums)) ** 2
        else:
            density, axis = 0.0, self._axis
            middle, free = (
                (axis.first + axis.last) / 2,
                (axis.last - axis.first) / 2 - self._particle.absorber,
            )
            for layer, matrix in zip(self._layers, sums, strict=True):
                half = self._half(layer.end)
                shares = (np.abs(axis.points[half] - middle) / free - ramp[0]) / (ramp[1] - ramp[0])
                masked = matrix * np.sin(np.pi / 2 * shares.clip(0, 1)) ** 2
                density += 2 * (self._waves(layer.points) * (masked @ self._waves(half).conj())).real.sum(
                    axis=0
                )
        # Nothing without energy ever arrives.
        speeds = np.abs(self._momenta) / self._particle.mass
        return density.reshape(speeds.shape) / np.where(speeds > 0, speeds, np.inf)

    def _waves(self, points: slice) -> np.ndarray:
        """⟨p| as [point, momentum]."""
        x, weights = self._axis.points[points], self._axis.weights[points]
        return np.sqrt(weights / math.tau)[:, None] * np.exp(-1j * np.outer(x, self._momenta))

    def _half(self, end: int) -> slice:
        middle = int(np.searchsorted(self._axis.points, (self._axis.first + self._axis.last) / 2))
        return slice(middle, None) if end else slice(middle)

    def _layer(self, end: int, damping: np.ndarray) -> _Layer:
        from scipy.interpolate import CubicSpline

        table, x, inside = self.timetable, self._axis.points, np.flatnonzero(damping)
        points, edge = slice(inside[0], inside[-1] + 1), inside[0 if end else -1] + np.array([-1, 0, 1])
        times = np.linspace(table.drive_times[0], table.drive_times[-1], _FINER * len(table.even))
        each = (
            own.one_body.get(self._first, np.zeros(len(x))) + own.constant for own in self._potential.parts
        )
        parts, strengths = np.array(list(each)), self._potential.strengths(times)
        near = strengths @ parts[:, edge]
        # A force that lasts is taken to fade outside, as Coulomb's does. Only the field's reaches everywhere.
        slope = (near[:, 2] - near[:, 0]) / (x[edge[2]] - x[edge[0]])
        field = self._system.field(times[-1:])[0, 0] if self._system.field else 0.0
        slope -= slope[-1] + self._particle.charge * field

        def integral(values: np.ndarray) -> Any:
            return CubicSpline(times, values).antiderivative()

        impulse, mass = integral(slope), self._particle.mass
        shift = impulse(times[-1]) - impulse(times)
        phase = integral(shift**2 / (2 * mass) + near[:, 1] - slope * x[edge[1]])
        moved = impulse(times[-1]) - impulse(table.times), integral(shift / mass)(table.times)
        outwards = inside[:: 1 if end else -1]
        lasting = (strengths[-1] @ parts + self._particle.charge * field * x)[outwards]
        # With others, the tail depends on where they are.
        tail = _tail(x[outwards], lasting) if self._is_alone else 0.0
        return _Layer(end, points, damping[points], *moved, phase(table.times), tail)


def _tail(x: np.ndarray, values: np.ndarray) -> float:
    """The first of the values less their limit, if they near it as a/(x − b) does, or else 0."""
    at = np.linspace(0, len(x) - 1, 4).round().astype(int)
    x, values, limits = x[at], values[at] - values[0], []
    for k in range(2):
        gaps, rises = np.diff(x[k : k + 3]), np.diff(values[k : k + 3])
        if not (abs(rises[0] * gaps[1]) > abs(rises[1] * gaps[0]) * (1 + 1e-6) and rises.prod() > 0):
            return 0.0
        flattening = rises[1] * gaps[0] / (rises[0] * gaps[1])
        limits.append(values[k] + rises.sum() / (1 - flattening))
    return -limits[1] if abs(limits[0] - limits[1]) <= _SAME_TAIL * abs(limits[1]) else 0.0
