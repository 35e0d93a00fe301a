"""Small systems with known answers, shared by the tests of every method."""

import numpy as np
import pytest

import gpuicwf as gw

COUPLING = 0.3


def methods(*chosen):
    return pytest.mark.parametrize("method", chosen, ids=lambda m: m.kind + getattr(m, "route", ""))


def oscillators(count=2, coupling=COUPLING, points=32, field=None):
    """A chain of unit oscillators, of which the first has a charge of 1."""
    names = [f"x{i}" for i in range(count)]
    terms = [f"{x}**2/2" for x in names] + [f"{coupling}*x{i}*x{i + 1}" for i in range(count - 1)]
    particles = {x: gw.Particle(grid=(-7, 7, points), charge=float(x == "x0")) for x in names}
    return gw.System(particles, " + ".join(terms), field=field)


def normal_modes(count=2, coupling=COUPLING):
    """Frequencies, and modes as columns."""
    squares, modes = np.linalg.eigh(np.eye(count) + coupling * (np.eye(count, k=1) + np.eye(count, k=-1)))
    return np.sqrt(squares), modes


def oscillator_levels(frequencies, count):
    quanta = np.indices([count] * len(frequencies)).reshape(len(frequencies), -1)
    return np.sort((quanta.T + 0.5) @ np.asarray(frequencies))[:count]


def driven_position(times, field, count=2):
    """⟨x0⟩ from rest under a field, by the classical Green's function, which is exact here."""
    frequencies, modes = normal_modes(count)
    positions = []
    for time in times:
        earlier = np.linspace(0, time, 20001)
        green = np.sin(np.outer(time - earlier, frequencies)) @ (modes[0] ** 2 / frequencies)
        positions.append(np.trapezoid(green * field(earlier), earlier))
    return np.array(positions)


def random_system(seed):
    """Two or three particles of unequal mass in single or double wells, with soft pair forces."""
    random = np.random.default_rng(seed)
    names = ["a", "b", "c"][: random.integers(2, 4)]
    points = 48 if len(names) == 2 else 24
    particles = {n: gw.Particle(grid=(-5.5, 5.5, points), mass=random.uniform(1, 3), charge=1) for n in names}
    terms = [
        f"{random.uniform(0.05, 0.15)}*{n}**4 + {random.uniform(-0.6, 0.5)}*{n}**2"
        f" + {random.uniform(-0.2, 0.2)}*{n}"
        for n in names
    ]
    terms += [
        f"{random.uniform(-1.5, 2.5)}/sqrt(({n} - {m})**2 + {random.uniform(0.7, 2)})"
        for i, n in enumerate(names)
        for m in names[:i]
    ]
    if len(names) == 3:
        terms.append(f"{random.uniform(-0.2, 0.2)}*sin(a)*b*cos(c)")
    return gw.System(particles, " + ".join(terms))


def helium(points=61, extent=15):
    """The 1D soft-Coulomb atom, whose published energy is −2.2382578."""
    electron = gw.Particle(grid=(-extent, extent, points), charge=-1)
    potential = "-2/sqrt(a**2 + 1) - 2/sqrt(b**2 + 1) + 1/sqrt((a - b)**2 + 1)"
    return gw.System({"a": electron, "b": electron}, potential)
