"""How honest the grid's error is: results against the continuum, on seeded random systems, smooth and not."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros, k0, k1

import gpuicwf as gw
from perf.continuum import Continuum

Random = np.random.Generator
Problem = tuple[gw.Result, dict[str, Any]]
_NUMPY = {name: getattr(np, name) for name in ("abs", "exp", "sqrt", "cos", "cosh")}


@dataclass
class Shape:
    """A potential in x, and the places at which it is sharp."""

    text: str
    joints: list[float]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return eval(self.text, _NUMPY | {"x": x}) + 0 * x.real


def _log(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _feature(random: Random, kind: str, sign: float, centre: float) -> Shape:
    """A well or a barrier."""
    if kind == "steps":
        half, height = random.uniform(0.3, 1.5), sign * _log(random, 0.5, 30 if sign < 0 else 3)
        return Shape(f"{height}*(abs(x - {centre}) < {half})", [centre - half, centre + half])
    if kind == "cusps":
        decay = _log(random, 0.3, 2)
        return Shape(f"{sign * _log(random, 0.5, 4)}*exp(-abs(x - {centre})/{decay})", [centre])
    if kind == "thin features":
        width, area = _log(random, 0.003, 0.15), sign * _log(random, 0.1, 2)
        joints = [centre + width * k for k in (-12, -4, -1, 1, 4, 12)]
        if random.random() < 0.5:
            return Shape(f"{area / (2 * width)}*(abs(x - {centre}) < {width})", joints)
        return Shape(f"{area / (2.5 * width)}*exp(-(x - {centre})**2/{2 * width**2})", joints)
    width, height = _log(random, 0.3, 1.5), sign * _log(random, 0.5, 4)
    forms = [f"exp(-((x - {centre})/{width})**2)", f"1/(((x - {centre})/{width})**2 + 1)"]
    return Shape(f"{height}*{forms[random.integers(2)]}", [centre - width, centre, centre + width])


def _on_a_line(random: Random, kind: str) -> Problem:
    """One particle's levels and mean square position, in an oscillator with a feature or walls."""
    mass, centre, count = _log(random, 0.5, 3), random.uniform(-1, 1), int(random.integers(1, 5))
    shape, ends = _feature(random, kind, random.choice([-1, 1]), centre), [-14.0, 14.0]
    reach = random.uniform(2.5, 5) if kind == "narrow grids" else random.uniform(7, 9)
    well = written = f"{_log(random, 0.3, 1)}*x**2 + {shape.text}"
    if kind == "walls":
        ends = [-random.uniform(1, 3), random.uniform(1, 3)]
        written, reach = f"{well} + inf*((x < {ends[0]}) + (x > {ends[1]}))", random.uniform(3, 4)
    joints = [*ends, *(x for x in shape.joints if ends[0] < x < ends[1])]
    truth = Continuum(Shape(well, []), joints, 0.7, mass)
    grid = (-reach, reach, int(_log(random, 24, 70 if kind in ("smooth", "narrow grids") else 300)))
    system = gw.System({"x": gw.Particle(grid=grid, mass=mass)}, written)
    result = gw.eigenstates(system, count, observe={"square": "x**2"}, backend="numpy")
    squares = truth.table(np.square) @ truth.states[:, :count] ** 2
    return result, {"energy": truth.energies[:count], "square": squares}


def _pair(random: Random, _: str) -> Problem:
    """Two particles in an oscillator, whose centre of mass separates from their interaction."""
    kind = ("smooth", "steps", "cusps", "thin features")[random.integers(4)]
    shape = _feature(random, kind, random.choice([-1, 1]), 0.0)
    relative = Continuum(lambda x: x**2 / 4 + shape(x), [-14, 14, *shape.joints], 0.7, mass=0.5)
    particle = gw.Particle(grid=(-5.5, 5.5, int(_log(random, 20, 70))))
    system = gw.System(
        {"a": particle, "b": particle}, "(a**2 + b**2)/2 + " + shape.text.replace("(x", "(a - b")
    )
    method = [gw.Exact(), gw.Static(tolerance=1e-4)][random.integers(2)]
    return gw.eigenstates(system, method=method, backend="numpy"), {"energy": 0.5 + relative.energies[:1]}


def _round(random: Random, kind: str) -> Problem:
    """A hydrogen-like atom, or a round well or billiard in the plane."""
    radius, depth, axes = random.uniform(0.8, 1.3), _log(random, 4, 60), 2
    x, y, z = random.uniform(-0.3, 0.3, 3)
    inside, reach, points = f"(r.x - {x})**2 + (r.y - {y})**2", 4.0, int(_log(random, 24, 70))
    if kind == "poles":
        potential, energy = f"-{radius}/sqrt({inside} + (r.z - {z})**2)", -(radius**2) / 2
        axes, reach, points = 3, 7.0, int(_log(random, 14, 28))
    elif random.random() < 0.4:
        potential, energy = f"inf*({inside} > {radius**2})", float(jn_zeros(0, 1)[0] / radius) ** 2 / 2
        reach, points = 1.7, points // 2
    else:

        def mismatch(k: float) -> float:
            u, w = k * radius, np.sqrt(2 * depth - k * k) * radius
            return u * j1(u) * k0(w) - w * k1(w) * j0(u)

        highest = min(2.4048 / radius, np.sqrt(2 * depth) - 1e-9)
        potential, energy = f"{depth}*({inside} > {radius**2})", brentq(mismatch, 1e-3, highest) ** 2 / 2
    system = gw.System({"r": gw.Particle(grid=[(-reach, reach, points)] * axes)}, potential)
    return gw.eigenstates(system, backend="numpy"), {"energy": [energy]}


def _packet(random: Random, kind: str) -> Problem:
    """A packet meets a barrier or a well. A fast one may outrun the grid's momenta, or reach its end."""
    feature = ("smooth", "steps", "cusps", "thin features")[random.integers(4) * (kind == "scattering")]
    shape, fast = (
        _feature(random, feature, random.choice([-1, 1]), random.uniform(-1, 1)),
        kind != "scattering",
    )
    momentum = random.uniform(3, 6) if fast else random.uniform(1.2, 2.5)
    start, until = Shape(f"exp(-(x + 10)**2/8 + {momentum}j*x)", []), 18 / momentum
    reach, points = (random.uniform(13, 22), _log(random, 50, 140)) if fast else (36, _log(random, 150, 700))
    system = gw.System({"x": gw.Particle(grid=(-reach, reach, int(points)))}, shape.text)
    observe = {"mean": "x", "through": "x > 3"}
    result = gw.evolve(
        system, {"x": start.text}, until=until, every=until / 4, observe=observe, backend="numpy"
    )
    truth = Continuum(shape, [-45, 45, 3, *shape.joints], 0.9)
    shares = truth.evolved(start, result["time"])
    return result, {name: shares @ truth.table(Shape(text, [])) for name, text in observe.items()}


def _spectrum(random: Random, _: str) -> Problem:
    """A bound charge's absorption, from the lines of the continuum."""
    shape = _feature(random, ("smooth", "steps", "cusps")[random.integers(3)], -1, random.uniform(-1, 1))
    well, reach, until = Shape(f"0.1*x**2 + {shape.text}", []), random.uniform(4, 9), _log(random, 20, 100)
    system = gw.System(
        {"x": gw.Particle(grid=(-reach, reach, int(_log(random, 24, 120))), charge=-1)}, well.text
    )
    truth = Continuum(well, [-16, 16, *shape.joints], 0.8)
    gaps, times = truth.energies[1:60] - truth.energies[0], np.linspace(0, until, 4000)
    omegas = np.linspace(0, 2 * gaps[0], 60)
    result = gw.spectrum(system, 1e-4, until, omegas, backend="numpy")
    dipoles = (truth.states[:, 0] * truth.table(lambda x: x)) @ truth.states[:, 1:60]
    mask = 1 - 3 * (times / until) ** 2 + 2 * (times / until) ** 3
    signal = np.sin(np.outer(times, gaps)) @ (2 * dipoles**2) * mask * times[1]
    return result, {
        "absorption": 4 * np.pi * omegas / 137.035999 * (np.sin(np.outer(omegas, times)) @ signal)
    }


KINDS: dict[str, Callable[[Random, str], Problem]] = {
    **dict.fromkeys(["smooth", "narrow grids", "steps", "cusps", "thin features", "walls"], _on_a_line),
    "pairs": _pair,
    **dict.fromkeys(["round edges", "poles"], _round),
    **dict.fromkeys(["scattering", "fast packets"], _packet),
    "spectra": _spectrum,
}


class Row(NamedTuple):
    """An array's true error and the two estimates' sum, as shares of its size."""

    error: float
    claim: float
    warned: bool

    @property
    def ratio(self) -> float:
        # The reference itself has some nine digits.
        return self.error / (self.claim + 1e-8)


def rows(seed: int) -> dict[str, Row]:
    kind = list(KINDS)[seed % len(KINDS)]
    with warnings.catch_warnings(action="ignore", category=gw.AccuracyWarning):
        result, truth = KINDS[kind](np.random.default_rng(seed), kind)
    found = {}
    for name, want in truth.items():
        claim = sum((result.meta[key] or {}).get(name, 0.0) for key in ("error_estimate", "grid_error"))
        size = np.abs(want).max()
        found[name] = Row(
            np.abs(result[name] - want).max() / size, claim / size, bool(result.meta["warnings"])
        )
    return found


def report(systems: int = 600, first: int = 1200) -> None:
    """A system counts by its worst array. The estimate's constants were fitted on seeds below the `first`."""
    found = {seed: list(rows(seed).values()) for seed in range(first, first + systems)}
    print("| kind | systems | within 3 estimates | error/estimate, median | worst | off by 0.3 %, unwarned |")
    print("| --- " * 6 + "|")
    for k, kind in enumerate([*KINDS, "all"]):
        own = [arrays for seed, arrays in found.items() if kind == "all" or seed % len(KINDS) == k]
        ratios = np.array([max(row.ratio for row in arrays) for arrays in own])
        silent = sum(any(row.error > 3e-3 and not row.warned for row in arrays) for arrays in own)
        print(
            f"| {kind} | {len(own)} | {(ratios <= 3).sum()} | {np.median(ratios):.2g} | {ratios.max():.2g} "
            f"| {silent} |"
        )
