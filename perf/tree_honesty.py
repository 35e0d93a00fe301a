"""How honest the tree is, on seeded random systems: against the exact grid, and against normal modes."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpuicwf as gw
from perf.levels import TOLERANCES, Errors, compared, tabulate


class Problem(NamedTuple):
    """`exact` has one level more than is asked for, or is None if the full grid is to give them."""

    system: gw.System
    levels: int
    tree: Any = None
    exact: np.ndarray | None = None


def well(random: np.random.Generator, x: str, double: bool = False) -> str:
    curvature = random.uniform(-0.9, -0.3) if double else random.uniform(-0.2, 0.5)
    return f"{random.uniform(0.04, 0.1)}*{x}**4 + {curvature}*{x}**2 + {random.uniform(-0.1, 0.1)}*{x}"


def force(random: np.random.Generator, x: str, y: str) -> str:
    strength, width = random.uniform(-1.0, 3.0), random.uniform(0.7, 2)
    forms = (f"/sqrt(({x} - {y})**2 + {width})", f"*exp(-({x} - {y})**2/{width})", f"*0.1*({x} - {y})**2")
    return f"{strength}{forms[random.integers(3)]}"


def _nested(random: np.random.Generator, names: list[str]) -> list[Any]:
    parts: list[Any] = [names[k] for k in random.permutation(len(names))]
    while len(parts) > 2:
        k = int(random.integers(len(parts) - 1))
        parts[k : k + 2] = [parts[k : k + 2]]
    return parts


def random_trees(random: np.random.Generator) -> Problem:
    names = list("abcde"[: random.integers(3, 6)])
    grid, double = (-4.5, 4.5, {3: 28, 4: 15, 5: 9}[len(names)]), random.random() < 0.4
    terms = [well(random, name, double) for name in names]
    terms += [force(random, *pair) for pair in itertools.combinations(names, 2) if random.random() < 0.7]
    terms.append(f"{random.uniform(-0.05, 0.05)}*" + "*".join(random.permutation(names)[:3]))
    particles = {name: gw.Particle(grid=grid, mass=10 ** random.uniform(0, 1)) for name in names}
    return Problem(
        gw.System(particles, " + ".join(terms)), int(random.integers(1, 8)), _nested(random, names)
    )


def _group(statistics: str) -> Callable[[np.random.Generator], Problem]:
    def draw(random: np.random.Generator) -> Problem:
        count = int(random.integers(2, 5))
        grid = (-5, 5, {2: 48, 3: 28, 4: 16}[count])
        particle = gw.Particle(
            grid=grid, count=count, statistics=statistics, charge=-(statistics == "electrons")
        )
        pairs = (
            force(random, "x", "x'") if random.random() < 0.8 else f"{random.uniform(0.2, 2)}*delta(x - x')"
        )
        potential = f"sum({well(random, 'x', random.random() < 0.4)}) + sum_pairs({pairs})"
        return Problem(gw.System({"x": particle}, potential), int(random.integers(1, 7)))

    return draw


def mixtures(random: np.random.Generator) -> Problem:
    """Two groups, or a group and a heavier particle."""
    kinds, grid = random.choice(["bosons", "fermions", "electrons"], 2).tolist(), (-4.5, 4.5, 16)
    particles = {"x": gw.Particle(grid=grid, count=2, statistics=kinds[0])}
    terms = [f"sum({well(random, 'x')})", f"sum_pairs({force(random, 'x', 'x' + chr(39))})"]
    if random.random() < 0.5:
        particles["y"] = gw.Particle(grid=grid, count=2, statistics=kinds[1], mass=random.uniform(1, 3))
        terms += [f"sum({well(random, 'y')})", f"sum({force(random, 'x', 'y')})"]
    else:
        particles["y"] = gw.Particle(grid=(-4, 4, 48), mass=10 ** random.uniform(0.5, 2))
        terms += [well(random, "y", random.random() < 0.5), f"sum({force(random, 'x', 'y')})"]
    return Problem(gw.System(particles, " + ".join(terms)), int(random.integers(1, 6)))


def vibronic(random: np.random.Generator) -> Problem:
    """Levels that shift some modes. Half of the time nothing mixes the levels, so each is conserved."""
    levels, modes = int(random.integers(2, 5)), int(random.integers(2, 5))
    particles, terms = {"s": gw.Particle(grid={"kind": "levels", "count": levels})}, []
    for k, frequency in enumerate(random.uniform(0.3, 1.5, modes)):
        particles[f"q{k}"] = gw.Particle(grid={"kind": "oscillator", "count": 14}, frequency=frequency)
        terms.append(f"{frequency}*q{k}**2/2")
        terms += [f"{frequency * random.uniform(-1.5, 1.5)}*(s == {s})*q{k}" for s in range(levels)]
    terms += [f"{random.uniform(0, 2)}*(s == {s})" for s in range(levels)]
    for s in range(1, levels) if random.random() < 0.5 else ():
        terms.append(
            f"{random.uniform(0, 0.3)}*q0*(transition(s, {s - 1}, {s}) + transition(s, {s}, {s - 1}))"
        )
    return Problem(gw.System(particles, " + ".join(terms)), int(random.integers(1, 7)))


def lowest_sums(modes: np.ndarray, count: int) -> np.ndarray:
    """The lowest levels of independent oscillators."""
    levels = np.array([modes.sum() / 2])
    for mode in np.sort(modes)[:count]:
        levels = np.sort(np.add.outer(levels, mode * np.arange(count)).ravel())[:count]
    return levels


def oscillators(random: np.random.Generator) -> Problem:
    """A chain, a star, a ladder or a random graph, whose particles are declared in no order."""
    size, form = int(random.integers(12, 49)), random.integers(4)
    frequencies = np.ones(size) if random.random() < 0.3 else random.uniform(0.6, 2, size)
    links = [
        [(k - 1, k) for k in range(1, size)],
        [(0, k) for k in range(1, size)],
        [(k - 2, k) for k in range(2, size)] + [(k - 1, k) for k in range(1, size, 2)],
        [(int(random.integers(k)), k) for k in range(1, size)],
    ][form]
    couplings = np.zeros((size, size))
    couplings[tuple(np.transpose(links))] = random.uniform(0.5, 1, len(links)) if random.random() < 0.7 else 1
    couplings += couplings.T
    # The softest mode keeps a share of its stiffness.
    relative = couplings / np.sqrt(np.outer(frequencies, frequencies))
    couplings *= random.uniform(0.2, 0.7) / -np.linalg.eigvalsh(relative)[0]
    grid = {"kind": "oscillator", "count": 20}
    particles = {f"q{k}": gw.Particle(grid=grid, frequency=frequencies[k]) for k in random.permutation(size)}
    terms = [f"{frequency}*q{k}**2/2" for k, frequency in enumerate(frequencies)]
    terms += [f"{couplings[j, k]}*q{j}*q{k}" for j, k in links]
    stiffness = np.sqrt(np.outer(frequencies, frequencies)) * (np.diag(frequencies) + couplings)
    count = int(random.integers(1, 5))
    exact = lowest_sums(np.sqrt(np.linalg.eigvalsh(stiffness)), count + 1)
    return Problem(gw.System(particles, " + ".join(terms)), count, None, exact)


def condensates(random: np.random.Generator) -> Problem:
    """Bosons on springs, whose centre of mass is coupled to a cavity mode."""
    size, spring, coupling = (
        round(10 ** random.uniform(1, 3.3)),
        random.uniform(-0.3, 1.5),
        random.uniform(0, 0.5),
    )
    cavity, count = random.uniform(0.7, 1.5), int(random.integers(1, 4))
    grid = {"kind": "oscillator", "count": 24}
    particles = {
        "x": gw.Particle(grid=grid, count=size, statistics="bosons"),
        "q": gw.Particle(grid=grid, frequency=cavity),
    }
    potential = f"sum(x**2/2) + {spring / size}*sum_pairs((x - x')**2)"
    potential += f" + {cavity}*q**2/2 + {coupling / size**0.5}*q*sum(x)"
    inner, mixed = (1 + 2 * spring) ** 0.5, coupling * cavity**0.5
    modes = np.sqrt(np.linalg.eigvalsh([[1, mixed], [mixed, cavity**2]]))
    # The symmetric excitations of the relative motion have 2, 3, … quanta each.
    relative = inner * np.arange(2, 6)
    exact = lowest_sums(np.concatenate([modes, relative]), count + 1) - relative.sum() / 2
    return Problem(gw.System(particles, potential), count, None, exact + (size - 1) * inner / 2)


KINDS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "random trees": random_trees,
    **{statistics: _group(statistics) for statistics in ("bosons", "fermions", "electrons")},
    "mixtures": mixtures,
    "levels and modes": vibronic,
    "12 to 48 oscillators": oscillators,
    "10 to 2000 bosons in a cavity": condensates,
}


def drawn(seed: int) -> tuple[Problem, float]:
    """And its tolerance."""
    random = np.random.default_rng(seed)
    return list(KINDS.values())[seed % len(KINDS)](random), float(random.choice(TOLERANCES))


def judged(seed: int) -> Errors:
    (system, count, tree, exact), tolerance = drawn(seed)
    # An estimate far below the tolerance is not held to its own size.
    return compared(system, count, gw.Tree(tolerance=tolerance, tree=tree), exact, tolerance / 100)


def report(systems: int = 240) -> None:
    tabulate(KINDS, [judged(seed) for seed in range(systems)])
