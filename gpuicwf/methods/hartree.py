"""Rough self-consistent Hartree solutions: where to sample, and which configurations lie lowest."""

import dataclasses
import heapq
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import InputError
from gpuicwf.primitives.grid_hamiltonian import TOLERANCE
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.system.groups import Group, species_of

# The search for local minima keeps the deepest few, from many random starts.
_MINIMA = 4
_STARTS = 32
_DESCENT_SWEEPS = 30
_SWEEPS = 16
_SWEEPS_FROM_GUESSES = 3
_ROUGH = 1e-4
_MIXING = 0.7
_AVERAGED_LEVELS = 4
# Distances between densities, in the 1-norm.
_CONVERGED = 0.01
_SAME = 0.3
# On grids of up to so many points, the host has the levels before a GPU has made the launches for them.
_SMALL = 200

Densities = dict[str, Array]


@dataclass(frozen=True)
class MeanField:
    """A Hartree solution: each particle's `energies` (on the host) and `orbitals` [level, point].

    They were found in the field of the `densities` and `mixtures`. `scale` is the system's energy scale.
    """

    energy: float
    energies: dict[str, np.ndarray]
    orbitals: dict[str, Array]
    species: list[Group]
    densities: Densities
    mixtures: Densities
    scale: float

    @property
    def ground(self) -> tuple[int, ...]:
        """Each particle's level in the lowest configuration: fermions stack up."""
        levels = {name: k * (sign < 0) for names, sign in self.species for k, name in enumerate(names)}
        return tuple(levels[name] for name in self.energies)

    def on(self, backend: Backend) -> "MeanField":
        parts = self.orbitals, self.densities, self.mixtures
        orbitals, densities, mixtures = ({i: backend.to_device(a) for i, a in own.items()} for own in parts)
        return dataclasses.replace(self, orbitals=orbitals, densities=densities, mixtures=mixtures)

    def without(self, name: str) -> "MeanField":
        """The solution for the other particles. `name` must be in no group."""
        energies = {other: levels for other, levels in self.energies.items() if other != name}
        species = [group for group in self.species if name not in group.names]
        return dataclasses.replace(self, energies=energies, species=species)

    def lowest_configurations(self, count: int) -> np.ndarray:
        """The `count` products of least energy, as levels [product, particle]."""
        # Rounded, so that degenerate configurations are ranked alike on every backend.
        gaps = [np.round((levels - levels[0]) / self.scale, 9) for levels in self.energies.values()]
        queue, seen, found = [(0.0, self.ground)], {self.ground}, list[tuple[int, ...]]()
        while queue and len(found) < count:
            found.append(levels := heapq.heappop(queue)[1])
            for i, level in enumerate(levels):
                raised = self._allowed((*levels[:i], level + 1, *levels[i + 1 :]))
                if raised and raised not in seen:
                    seen.add(raised)
                    energy = round(sum(gap[n] for gap, n in zip(gaps, raised, strict=True)), 7)
                    heapq.heappush(queue, (energy, raised))
        return np.array(found)

    def single_excitations(self, levels: int) -> np.ndarray:
        """Levels [product, particle]: the ground product, then one particle raised by 1 to `levels` − 1."""
        ground = self.ground
        moves = [(i, level + n) for n in range(1, levels) for i, level in enumerate(ground)]
        raised = [self._allowed((*ground[:i], level, *ground[i + 1 :])) for i, level in moves]
        return np.array([ground, *dict.fromkeys(filter(None, raised))])

    def stacked(self, raised: np.ndarray) -> np.ndarray:
        """Levels […, particle] from each particle's excitation. Like fermions stay in different levels."""
        levels, columns = raised + self.ground, list(self.energies)
        for names, sign in self.species:
            own = [columns.index(name) for name in names]
            for k, column in enumerate(own if sign < 0 else ()):
                for _ in range(k):
                    levels[..., column] += (levels[..., own[:k]] == levels[..., column, None]).any(axis=-1)
        return levels

    def _allowed(self, levels: tuple[int, ...]) -> tuple[int, ...] | None:
        """The levels, sorted within each group. None if one is missing, or holds two like fermions."""
        named = dict(zip(self.energies, levels, strict=True))
        for names, sign in self.species:
            own = sorted(named[name] for name in names)
            if own[-1] >= len(self.energies[names[0]]) or (sign < 0 and len(set(own)) < len(own)):
                return None
            named |= dict(zip(names, own, strict=True))
        return tuple(named.values())


def solve_mean_fields(
    hamiltonian: Hamiltonian, levels: int, guesses: Mapping[str, np.ndarray | None]
) -> list[MeanField]:
    """The different solutions reached from several starts, lowest first.

    One start is not enough: a heavy particle stays in whichever well the others first make for it.
    """
    backend, is_small = hamiltonian.backend, all(own.size <= _SMALL for own in hamiltonian.one_body.values())
    if backend.xp is not np and is_small and (on_host := hamiltonian.on_host()):
        return [field.on(backend) for field in solve_mean_fields(on_host, levels, guesses)]
    found: list[MeanField] = []
    known: list[Densities] = []
    sweeps = _SWEEPS if any(guess is None for guess in guesses.values()) else _SWEEPS_FROM_GUESSES
    for start in _starts(hamiltonian, guesses):
        if (settled := _iterate(hamiltonian, start, known, sweeps)) is not None:
            known.append(settled[0])
            found.append(solution(hamiltonian, *settled, levels))
    return sorted(found, key=lambda field: round(field.energy / field.scale, 7))


def _starts(hamiltonian: Hamiltonian, guesses: Mapping[str, np.ndarray | None]) -> list[Densities]:
    """First densities: the guesses, with the other particles spread out or in a deep local minimum."""
    sizes = {name: own.size for name, own in hamiltonian.one_body.items()}
    starts = [{name: np.full(size, 1 / size) for name, size in sizes.items()}]
    given: Densities = {name: guess for name, guess in guesses.items() if guess is not None}
    if hamiltonian.potentials and len(given) < len(sizes):
        for minimum in local_minima(hamiltonian, _MINIMA):
            starts.append({name: 1.0 * (np.arange(size) == minimum[name]) for name, size in sizes.items()})
    # Identical particles share the mean of their densities.
    alike = {name: names for names, _ in species_of(sizes, hamiltonian.groups) for name in names}
    to_device, starts = hamiltonian.backend.to_device, [start | given for start in starts]
    return [{i: to_device(np.mean([start[j] for j in alike[i]], axis=0)) for i in alike} for start in starts]


def _iterate(
    hamiltonian: Hamiltonian, densities: Densities, known: list[Densities], sweeps: int
) -> tuple[Densities, Densities] | None:
    """Self-consistent densities and mixtures, or None near `known` ones. Joint updates keep symmetries."""
    xp, mixtures = hamiltonian.backend.xp, {name: own[None] ** 0.5 for name, own in densities.items()}

    def distance(first: Densities, second: Densities) -> float:
        return max(float(xp.abs(first[name] - second[name]).sum()) for name in first)

    for sweep in range(sweeps if hamiltonian.couplings else 0):
        previous, densities = densities, {}
        solutions = _solve(hamiltonian, previous, mixtures, _AVERAGED_LEVELS, _ROUGH)
        for group, (energies, orbitals) in solutions.items():
            occupations = _occupations(xp, energies / hamiltonian.scale, _filled(group))
            density = occupations @ xp.abs(orbitals) ** 2
            mixtures |= dict.fromkeys(group.names, orbitals * xp.abs(occupations[:, None]) ** 0.5)
            before = previous[group.names[0]]
            densities |= dict.fromkeys(group.names, before + (_MIXING if sweep else 1.0) * (density - before))
        if any(distance(densities, other) < _SAME for other in known):
            return None
        if distance(densities, previous) < _CONVERGED:
            break
    return densities, mixtures


def _filled(group: Group) -> int:
    return len(group.names) if group.sign < 0 else 1


def _occupations(xp: ModuleType, energies: Array, filled: int) -> Array:
    """Each level's share. Degenerate highest filled ones share equally, or rounding would pick one."""
    gaps = (energies - energies[filled - 1]) / (1e-3 * (energies[-1] - energies[0]) + 1e-9)
    below = 1.0 * (gaps < -1)
    shared = (1 - below) * xp.exp(-xp.maximum(gaps, 0.0))
    return (below + shared * (filled - below.sum()) / shared.sum()) / filled


def _solve(
    hamiltonian: Hamiltonian, densities: Densities, mixtures: Densities, count: int, tolerance: float
) -> dict[Group, tuple[Array, Array]]:
    """Each species' energies and orbitals: the filled levels, and `count` − 1 above them."""
    solutions = {}
    for group in species_of(hamiltonian.one_body, hamiltonian.groups):
        own = hamiltonian.in_mean_field(group.names[0], densities, mixtures)
        if _filled(group) > own.size:
            raise InputError(
                f"The fermions {', '.join(group.names)} outnumber their grid's points. Use more points."
            )
        solutions[group] = own.lowest(min(count + _filled(group) - 1, own.size), tolerance=tolerance)
    return solutions


def solution(hamiltonian: Hamiltonian, densities: Densities, mixtures: Densities, levels: int) -> MeanField:
    """So many `levels` of each particle, in the field of these densities and mixtures."""
    solutions = _solve(hamiltonian, densities, mixtures, levels, TOLERANCE)
    home = {name: group for group in solutions for name in group.names}
    orbitals = {name: solutions[home[name]][1] for name in hamiltonian.one_body}
    energies = {name: hamiltonian.backend.to_host(solutions[home[name]][0]) for name in orbitals}
    field = MeanField(0.0, energies, orbitals, list(solutions), densities, mixtures, hamiltonian.scale)
    filled = {name: orbitals[name][level] for name, level in zip(orbitals, field.ground, strict=True)}
    return dataclasses.replace(field, energy=hamiltonian.product_energy(filled))


def local_minima(hamiltonian: Hamiltonian, count: int) -> list[dict[str, int]]:
    """Each particle's grid index in up to `count` minima, the deepest first, no two of them neighbours."""
    to_host, random = hamiltonian.backend.to_host, np.random.default_rng(0)
    own = {name: to_host(part.potential) for name, part in hamiltonian.one_body.items()}
    points = {name: random.integers(len(table), size=_STARTS) for name, table in own.items()}
    for _ in range(_DESCENT_SWEEPS):
        before = dict(points)
        for name, table in own.items():
            felt = table + to_host(hamiltonian.conditional_potentials(name, points, _STARTS))
            # Rounded, so that mirror images are ranked alike on every backend.
            points[name] = (felt / hamiltonian.scale).round(9).argmin(axis=1)
        if all((points[name] == before[name]).all() for name in own):
            break
    depths = sum(table[points[name]] for name, table in own.items())
    for tables in hamiltonian.potentials:
        depths += np.prod([to_host(f)[:, points[name]] for name, f in tables.items()], 0).sum(0)
    shapes = {name: part.shape for name, part in hamiltonian.one_body.items()}
    places = np.array([axis for name in own for axis in np.unravel_index(points[name], shapes[name])]).T
    near = np.array([max(1, size // 20) for shape in shapes.values() for size in shape])
    chosen: list[int] = []
    for start in np.argsort(np.round(depths / hamiltonian.scale, 9), kind="stable"):
        if len(chosen) < count and (np.abs(places[chosen] - places[start]) > near).any(axis=1).all():
            chosen.append(start)
    return [{name: int(indices[start]) for name, indices in points.items()} for start in chosen]
