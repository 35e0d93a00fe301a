"""The energy by which a grid's spacing and its extent move a state, along each axis."""

import math
from typing import NamedTuple

import numpy as np

from gpuicwf.analysis.grid_error.marginals import Direction, Marginals, along
from gpuicwf.system.ends import BEYOND_THE_END, misplaced_ends
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.unseen.along import Wall

# The last three bands of this width, as a share of the waves, show how fast the state's spectrum falls.
_BAND = 0.15
# The fall from one band to the next of a kink's spectrum, the slowest that a finite energy allows.
_SLOWEST = 0.85
# However slowly a spectrum falls and however aliasing cancels its end, the rest is less than so many times
# its last half band.
_CANCELLED = 1000
# In spacings: how far a step's short waves reach.
_NEAR_A_WALL = 6
# The share of its short waves' energy that a well-placed wall keeps as an error, if it is oblique.
_OBLIQUE = 0.1
_CONTACT = 0.3


class Defects(NamedTuple):
    """One direction's defects as [state], for all its identical particles together.

    `tail` is the energy of the waves that are too short for the grid, and `beyond` their probability.
    `unseen` is the energy that the potential's table misses. `squeezed` is the energy that the grid's ends
    add, `outside` the probability that they cut off, and `reflected` that which they turn back in unit time.
    `cusped` is the probability of the short waves that a contact's renormalisation has stood in for.
    """

    direction: Direction
    tail: np.ndarray
    beyond: np.ndarray
    unseen: np.ndarray
    squeezed: np.ndarray
    outside: np.ndarray
    reflected: np.ndarray
    kinetic: np.ndarray
    # One particle's 2mσ², the inverse of the gap to the states that a perturbation mixes in.
    softness: np.ndarray
    cusped: np.ndarray


def defects(marginals: Marginals, absorbing: bool = False) -> list[Defects]:
    """With `absorbing`, a particle that has an absorber may reach its ends."""
    system, probabilities = marginals.system, marginals.probabilities()
    each, found = [marginals.unseen(system.tabulator, terms) for terms in system.terms_in_time()], []
    touching = system.touching()
    for direction in (own for own in marginals.directions() if marginals.has_waves(own)):
        particle, key = system.particles[direction.name], (direction.name, direction.k)
        density = along(probabilities[direction.name], particle.grid.shape, direction.k)
        ends = (0.0, 0.0) if absorbing and particle.absorber else misplaced_ends(system, *key)
        own = defects_of(direction, density, marginals.get(f"waves of {direction.label}"), ends)
        missed = max(each, key=lambda unseen: np.mean(unseen.changes.get(key, 0.0)))
        own = own._replace(unseen=own.unseen + missed.changes.get(key, 0.0))
        if direction.name in touching:
            own = _with_a_contact(own)
        if walls := next((unseen.walls[key] for unseen in each if unseen.walls[key]), None):
            own = _with_walls(own, walls, marginals.get(f"short waves of {direction.label}"))
        found.append(own)
    return found


def defects_of(
    direction: Direction, density: np.ndarray, waves: np.ndarray, ends: tuple[float, float]
) -> Defects:
    """From the probabilities of the axis's points and of its standing waves, both [state, index].

    `ends` are as from `misplaced_ends`.
    """
    energies, norms = direction.wave_energies(), density.sum(axis=1) + 1e-300
    tail, kinetic = _tail(waves * energies), waves @ energies
    momentum = np.sqrt(kinetic / norms / (unit := direction.unit)) + 1e-300
    x = direction.axis.points - direction.axis.points.mean()
    variance = np.abs(density @ x**2 / norms - (density @ x / norms) ** 2) + direction.axis.spacing**2 / 12
    misplaced, squeezed, outside, reflected = np.zeros((4, len(density)))
    for inwards, distance in zip((density, _from_the_last_end(direction.axis, density)), ends, strict=True):
        force, depth = _pressure(inwards)
        if distance < math.inf:
            misplaced += unit * force * distance
            continue
        depth = np.minimum(depth, 1.5 * variance**0.5 / direction.axis.widest)
        squeezed += unit * force * depth
        outside += np.minimum(8 * force * depth**3, norms)
        reflected += unit * force * np.minimum(depth, 1 / (2 * momentum))
    parts = tail, tail / energies[-1], misplaced, squeezed, outside, reflected, kinetic
    return Defects._make(
        [direction, *(direction.members * own for own in parts), 2 * direction.mass * variance, 0 * tail]
    )


def _from_the_last_end(axis: Axis, density: np.ndarray) -> np.ndarray:
    """Probabilities [state, point] from the last end inwards, on even points where that end is open."""
    if axis.even or not axis.open_ends[1]:
        return density[:, ::-1]
    x = axis.last - axis.widest * (np.arange(axis.count // 2) + BEYOND_THE_END)
    return (
        axis.widest
        * np.array([np.interp(x, axis.points, np.sqrt(own / axis.weights)) for own in density]) ** 2
    )


def _tail(spectrum: np.ndarray) -> np.ndarray:
    """The sum of an energy spectrum [state, wave] beyond its end, if it goes on falling as it does."""
    # A band has two waves at least, so that states of either parity are seen.
    count = spectrum.shape[1]
    width = max(2, 2 * round(_BAND * count / 2))
    last, middle, first = (
        spectrum[:, max(0, count - (k + 1) * width) : count - k * width].sum(axis=1) for k in range(3)
    )
    # Aliasing can cancel the very last waves.
    fall = np.maximum(last / (middle + 1e-300), np.minimum(middle / (first + 1e-300), 1) ** 2).clip(
        0, _SLOWEST
    )
    beyond = np.maximum(last, middle * fall) * (fall**0.5 / (1 - fall))
    # A fast packet peaks in these bands, and yet has died away before their end.
    return np.minimum(beyond, _CANCELLED * spectrum[:, -max(2, width // 2) :].sum(axis=1))


def _pressure(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The force on the wall before a density [state, point], and how deep the state would go without it.

    Next to a wall ψ grows as sinh κd. The force is ψ′²/2m, and falls off as exp(−2κd) if the wall retreats.
    Both are in the grid's units.
    """
    distances = np.arange(density.shape[1]) + BEYOND_THE_END
    slopes = density / distances**2
    growth = np.sqrt(slopes / (slopes[:, :1] + 1e-300))
    grown = growth > 1.3
    at = grown.argmax(axis=1)
    # sinh(z)/z = growth.
    z = np.log(2 * np.take_along_axis(growth, at[:, None], axis=1)[:, 0].clip(1.3))
    depth = np.where(grown.any(axis=1), distances[at] / (2 * (z + np.log(z + 0.5))), math.inf)
    return slopes[:, 0], depth


def _with_a_contact(own: Defects) -> Defects:
    """The cusp's short waves are allowed for, but for a share that grows as (kΔ)²."""
    share = (_CONTACT * own.kinetic / (own.direction.members * own.direction.unit)).clip(0, 1)
    return own._replace(tail=share * own.tail, beyond=own.beyond * share**0.5, cusped=own.beyond)


def _with_walls(own: Defects, walls: list[Wall], short: np.ndarray) -> Defects:
    """A high step's placing allows for its short waves, and has an error of its own."""
    turn, left = own.kinetic / (own.direction.members * own.direction.unit), np.ones(short.shape)
    for wall in walls:
        distances = np.abs(np.arange(short.shape[1])[:, None] - np.unique(wall.places.round()))
        left[:, (distances <= _NEAR_A_WALL).any(axis=1)] = (0.1 * turn + _OBLIQUE * (not wall.aligned)).clip(
            0, 1
        )[:, None]
    share = (left * short).sum(axis=1) / (short.sum(axis=1) + 1e-300)
    misplaced = sum(wall.weight * (wall.fixed + wall.per_turn * turn) for wall in walls)
    return own._replace(tail=share * own.tail, beyond=share * own.beyond, unseen=own.unseen + misplaced)
