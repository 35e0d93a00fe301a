"""How honest the estimates are, on seeded random systems: a grown basis's, the tree's and the grid's."""

import itertools

import numpy as np

import gpuicwf as gw
from perf import grid_honesty, motion_honesty, tree_honesty
from perf.levels import TOLERANCES, Errors, compared, tabulate

KINDS = (
    "double wells",
    "unequal masses",
    "strong repulsion",
    "near degeneracy",
    "excited states",
    "identical",
)


def random_problem(seed: int) -> tuple[str, gw.System, int, float]:
    """Its kind, the system, the number of states and the tolerance."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    names = ["a", "b", "c"][: random.integers(2, 4)]
    grid = (-6, 6, 56 if len(names) == 2 else 30)
    masses = 10 ** random.uniform(0, 1.7 if kind == "unequal masses" else 0.3, len(names))
    barriers = (
        random.uniform(-1, -0.3, 3)
        if kind in ("double wells", "near degeneracy")
        else random.uniform(-0.3, 0.5, 3)
    )
    wells = [
        f"{random.uniform(0.04, 0.1)}*X**4 + {b}*X**2 + {random.uniform(-0.15, 0.15)}*X" for b in barriers
    ]
    strengths = random.uniform(4, 12, 3) if kind == "strong repulsion" else random.uniform(-1.5, 2.5, 3)
    forces = [f"{strength}/sqrt((X - Y)**2 + {random.uniform(0.7, 2)})" for strength in strengths]
    if kind in ("near degeneracy", "identical"):
        masses, wells, forces = np.full(len(names), masses[0]), wells[:1] * 3, forces[:1] * 3
    terms = [well.replace("X", name) for well, name in zip(wells, names, strict=False)]
    terms += [
        f.replace("X", x).replace("Y", y)
        for f, (x, y) in zip(forces, itertools.combinations(names, 2), strict=False)
    ]
    if kind == "near degeneracy":
        terms.append(f"{10 ** random.uniform(-5, -3)}*a")
    group = [names[: random.integers(2, len(names) + 1)]] if kind == "identical" else []
    bosons = random.random() < 0.5
    system = gw.System(
        {name: gw.Particle(grid=grid, mass=mass) for name, mass in zip(names, masses, strict=True)},
        " + ".join(terms),
        symmetric=group if bosons else (),
        antisymmetric=() if bosons else group,
    )
    count = int(random.integers(6, 11) if kind == "excited states" else random.integers(1, 5))
    return kind, system, count, float(random.choice(TOLERANCES))


def errors(seed: int) -> Errors:
    _, system, count, tolerance = random_problem(seed)
    return compared(system, count, gw.Static(tolerance=tolerance))


def report(systems: int = 60) -> None:
    tabulate(KINDS, [errors(seed) for seed in range(systems)])
    for study in (tree_honesty, motion_honesty, grid_honesty):
        print()
        study.report()
