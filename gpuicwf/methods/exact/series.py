"""The route of polynomials in H, whose cost does not depend on how rough the potential or the state is.

A series needs terms in proportion to the range of H, so high walls are taken out of that range. Inside them
the state only follows its surroundings. The equation i M dΨ/dt = (H − E) Ψ, with M = 1 outside the walls and
M ∝ V inside, has a narrow spectrum and exactly the same stationary state at the energy E. At other energies
it errs by (M − 1) |Ψ|² in the walls, which is measured.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.backend.tensors import outer
from gpuicwf.linalg.integrators import Spectrum, chebyshev_series, faber_series
from gpuicwf.methods.exact.kinetic import Sweep
from gpuicwf.methods.exact.route import GAUSS_NODES, TO_LEGENDRE, Inadequate, Problem, Route, axes_of
from gpuicwf.methods.exact.traits import axis_potentials
from gpuicwf.states.grid import GridTerm

# A wall is a potential above `memory["wall"]` times the highest kinetic energy. That begins here, and rises
# where the accuracy needs it, up to the `memory["highest wall"]` that the run can afford.
LOWEST_WALL = 2.0
# The share of the accuracy for the series' tails. Each further digit costs only a few terms.
TAILS = 0.02
MOST_STATES = 32
# So many leaps in a row may be mirrored. An error grows by less than the cube of that number.
_MIRRORED = 16
_RELAXATIONS = 16
_SHORT_AXIS = 500


class Series(Route):
    """Leaps by one series. A driven step is the Magnus step exp(−iδO) exp(−i H̄ dt) exp(iδO).

    H̄ is the mean over the step, and δ = ḟ dt²/12. What a start has inside a flat wall stays there, as a
    second part with a series of its own.
    """

    nodes, most_states = GAUSS_NODES, MOST_STATES

    def __init__(self, problem: Problem, memory: dict[str, Any]) -> None:
        super().__init__(problem, memory)
        self._sweep = Sweep(problem)
        self._potential = problem.hamiltonian.potential
        self._height = memory.setdefault("wall", LOWEST_WALL) * problem.fastest
        self._highest = memory["highest wall"] * problem.fastest
        self._walls = self._potential > self._height
        self._has_walls = bool(self._walls.any())
        self._operators = self.xp.stack([0 * self._potential, *problem.operators])[1:]
        self._ranges = np.reshape(list(map(_range, problem.operators, problem.matrices)), (-1, 2))
        self._bottom, self._top = self._bounds()
        self._prepare()

    def parts(self, state: Array) -> tuple[Array, float]:
        self.memory |= {"energy": 0.0, "plateau": None, "behind": None}
        parts, error = self._separated(state) if self._has_walls else (state, 0.0)
        self._prepare()
        return parts, error

    def leap(self, rows: Array, times: tuple[float, ...]) -> tuple[Array, float]:
        problem, behind = self.problem, self.memory.get("behind") or {"mirrored": _MIRRORED}
        if self._has_walls or problem.damping is not None or problem.hamiltonian.dtype.kind == "c":
            return self._series(rows, self._diagonal, self._spectrum, times), 0.0
        allowed, count = TAILS * problem.allowed(times[-1]) / _MIRRORED**3, len(times)
        lags = np.array(behind["lags"][:count] if behind["mirrored"] < _MIRRORED else [])
        if mirrors := len(lags) == count and np.abs(lags - times).max() * self._spectrum.high < allowed:
            # For a real H, Ψ(t + τ) = 2 exp(−iHτ) Re Ψ(t) − Ψ*(t − τ): a real series, at half the work.
            found = self._real_series(2 * rows.real, times, allowed)
            for state, earlier in zip(found, behind["states"], strict=False):
                state -= earlier.conj()
        elif not rows.imag.any():
            found = self._real_series(rows.real, times, allowed)
        else:
            apply = partial(self._apply, diagonal=self._diagonal)
            found = faber_series(self.backend, apply, self._spectrum, rows, times, allowed)[0]
        self.memory["behind"] = {
            "lags": [times[-1] - time for time in (0.0, *times[:-1])[::-1]],
            "states": [*found[:-1][::-1], rows],
            "mirrored": behind["mirrored"] + 1 if mirrors else 0,
        }
        return found, 0.0

    def _real_series(self, rows: Array, times: tuple[float, ...], allowed: float) -> Array:
        apply = partial(self._real_sweep, diagonal=self.xp.ascontiguousarray(self._diagonal.real))
        return faber_series(self.backend, apply, self._spectrum, rows, times, allowed, real_terms=True)[0]

    @cached_property
    def _real_sweep(self) -> Sweep:
        return Sweep(self.problem, real_rows=True)

    def step(self, rows: Array, dt: float, amplitudes: np.ndarray) -> Array:
        self.memory["behind"] = None
        mean, slope, _ = TO_LEGENDRE @ amplitudes[0]
        low, high, damping = self._spectrum
        # Bounds in whole units, so that many steps share their coefficients.
        unit, (least, most) = (high - low) / 16, self._range(mean)
        spectrum = Spectrum(
            low + unit * math.floor(least / unit), high + unit * math.ceil(most / unit), damping
        )
        kick, diagonal = self._kick(slope), self._diagonal + self._drives(mean)
        rows, pieces = kick(rows, -dt / 6), max(1, math.ceil(dt / spectrum.reach))
        for _ in range(pieces):
            rows = self._series(rows, diagonal, spectrum, (dt / pieces,), mean)[0]
        return kick(rows, dt / 6)

    def review(self, parts: Array, duration: float, amplitudes: np.ndarray) -> float:
        problem, norm = self.problem, self.problem.norm
        error = TAILS * problem.allowed(duration)
        if not self._has_walls:
            return error
        # Cauchy and Schwarz bound ⟨Φ| M − 1 |dΨ/dt⟩, where Φ is this state or a typical one.
        image = self._apply(parts, self._diagonal + self._drives(amplitudes), amplitudes)
        change = norm(self._excess * self._slowness[0] * image[0])
        rate, leak = max(self._typical, norm(self._excess * parts[0])) * change, 0.0
        if (level := self.memory["plateau"]) is not None:
            # Second-order perturbation theory for the coupling out of the plateau.
            leak = 3 * norm(image[1] * ~self._plateau) ** 2 / (level * norm(parts[1]) + 1e-300)
        curable = rate + (leak if leak and level < self._highest else 0.0)
        if curable * duration > 0.4 * problem.allowed(max(duration, problem.schedule.until / 16)):
            self._raise_walls()
        return error + (rate + leak) * duration

    def _prepare(self) -> None:
        """Each part's energy E, diagonal V − iΓ − E and inverse mass, and the spectrum of them all."""
        xp, problem, potential = self.xp, self.problem, self._potential
        energy, damping = (
            self.memory.get("energy", 0.0),
            xp.zeros(1) if problem.damping is None else problem.damping,
        )
        high = float((potential * ~self._walls).max()) + problem.fastest - energy
        masses = xp.maximum((potential + problem.fastest - energy) / high, 1.0)
        high = high if self._has_walls else min(high, self._top - energy)
        energies, slowness = [energy], [1 / masses]
        if (level := self.memory.get("plateau")) is not None:
            self._plateau = self._flat(level)
            floor = float(potential[self._plateau].min())
            high = max(high, float(potential[self._plateau].max()) - floor + problem.fastest - energy)
            energies, slowness = [energy, floor + energy], [1 / masses, 1.0 * self._plateau]
        self._energies = self.backend.to_device(np.array(energies))[:, None]
        self._slowness, self._diagonal = xp.stack(slowness), potential - self._energies - 1j * damping
        self._spectrum = Spectrum(self._bottom - energy, high, float(damping.max()))
        self.reach = self._spectrum.reach
        if self._has_walls:
            self._excess = xp.sqrt(masses - 1)
            signs = self.backend.to_device(np.random.default_rng(0).choice([-1.0, 1.0], (1, len(masses))))
            outside = signs * ~self._walls + 0j
            tails = self._apply(outside, 0.0) / (potential + problem.fastest)
            self._typical = problem.norm(self._excess * tails) / problem.norm(outside)

    def _separated(self, state: Array) -> tuple[Array, float]:
        """The state outside the walls with its tails in them, and what else it has on their plateau."""
        xp, problem, potential, norm = self.xp, self.problem, self._potential, self.problem.norm
        low = state * ~self._walls
        energy = float(xp.vdot(low, self._apply(low, potential)).real) / (norm(low) ** 2 + 1e-300)
        self.memory["energy"] = energy = min(energy, self._height / 2)
        relax = self._walls / (xp.maximum(potential, self._height) - energy + problem.fastest / 2)
        for _ in range(_RELAXATIONS):
            low = low - relax * self._apply(low, potential - energy)
        rest, negligible = state - low, problem.accuracy / 10
        if norm(rest) <= negligible:
            return low, norm(rest)
        levels = [float(potential.max()), float(potential[int((abs(rest[0]) * self._walls).argmax())])]
        self.memory["plateau"] = level = max(levels, key=lambda level: norm(rest * self._flat(level)))
        # What lies on no plateau is held still. Its phase is lost, and so it counts twice.
        errors = rest * xp.where(self._flat(level), problem.fastest / level, 2.0)
        if norm(errors * (potential < self._highest)) > max(negligible, norm(errors) / 2):
            self._raise_walls()
        return xp.concatenate([low, rest]), norm(errors)

    def _flat(self, level: float) -> Array:
        return self._walls & (abs(self._potential - level) <= LOWEST_WALL * self.problem.fastest / 2)

    def _raise_walls(self) -> None:
        """Treat the lower walls as any other potential, if the run can afford that."""
        if (lowest := float(self._potential[self._walls].min())) < self._highest:
            wall = max(2 * self._height, 1.01 * lowest) / self.problem.fastest
            # The plateau may be no wall any more.
            self.memory |= {"wall": wall, "plateau": None}
            raise Inadequate

    def _bounds(self) -> tuple[float, float]:
        """Of H₀. On a basis of levels, T + v is far narrower than T and v one after the other."""
        xp, problem, hamiltonian = self.xp, self.problem, self.problem.hamiltonian
        (low, high), axes = hamiltonian.envelope(), [axis for axis, _ in axes_of(problem.system)]
        if all(axis.even for axis in axes) or max(hamiltonian.shape) > _SHORT_AXIS:
            return min(float(low.min()), 0.0), math.inf
        own = [self.backend.to_device(v) for v in axis_potentials(problem.system)]
        top = sum(
            self.backend.linalg.eigvalsh(t + xp.diag(v))[-1]
            for t, v in zip(hamiltonian.kinetic, own, strict=True)
        )
        top = float(top + (high - outer(xp.add, own)).max())
        return min(float(low.min()), 0.0), max(top, problem.hamiltonian.scale)

    def _range(self, amplitudes: np.ndarray) -> tuple[float, float]:
        """Bounds on Σ f_k O_k, with 0 between them."""
        ends = amplitudes[:, None] * self._ranges
        return float(ends.min(axis=1, initial=0).sum()), float(ends.max(axis=1, initial=0).sum())

    def _kick(self, amplitudes: np.ndarray) -> Callable[[Array, float], Array]:
        """Takes rows and a time to exp(−i time Σ f_k O_k) rows."""
        diagonal, (least, most) = self._drives(amplitudes), self._range(amplitudes)
        if not any(self.problem.matrices) or least == most:
            return lambda rows, time: rows * self.xp.exp(-1j * time * diagonal)
        radius = 2.0 ** math.ceil(math.log2(max(-least, most)))

        def kick(rows: Array, time: float) -> Array:
            def apply(rows: Array) -> Array:
                return self._with_matrices(rows * diagonal, rows, amplitudes)

            allowed = TAILS * self.problem.allowed(abs(time))
            return chebyshev_series(self.backend, apply, (-radius, radius), rows, time, allowed)[0]

        return kick

    def _drives(self, amplitudes: np.ndarray) -> Array:
        return self.backend.to_device(amplitudes) @ self._operators if len(amplitudes) else 0.0

    def _with_matrices(self, image: Array, rows: Array, amplitudes: Sequence[float] | np.ndarray) -> Array:
        """`image`, with what the drives' matrices make of the rows added to it."""
        for amplitude, terms in zip(amplitudes, self.problem.matrices, strict=False):
            for term in terms:
                image += float(amplitude) * term.apply(rows)
        return image

    def _apply(self, rows: Array, diagonal: Array, amplitudes: Sequence[float] | np.ndarray = ()) -> Array:
        if len(rows) > 1:
            rows = rows * (self._slowness > 0)
        return self._with_matrices(self._sweep(rows, diagonal), rows, amplitudes)

    def _series(
        self, rows: Array, diagonal: Array, spectrum: Spectrum, times: tuple[float, ...], amplitudes: Any = ()
    ) -> Array:
        def apply(rows: Array) -> Array:
            image = self._apply(rows, diagonal, amplitudes)
            if self._has_walls:
                image *= self._slowness
            return image

        allowed = TAILS * self.problem.allowed(times[-1])
        found = faber_series(self.backend, apply, spectrum, rows, times, allowed)[0]
        if self._has_walls:
            found *= self.xp.exp(
                -1j * self.backend.to_device(np.array(times))[:, None, None] * self._energies
            )
        return found


def _range(table: Array, matrices: Sequence[GridTerm]) -> tuple[float, float]:
    envelopes = [(table, table), *(term.envelope() for term in matrices)]
    return sum(float(low.min()) for low, _ in envelopes), sum(float(high.max()) for _, high in envelopes)
