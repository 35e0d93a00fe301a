"""How honest the tree is in time, on seeded random systems: against the exact grid and normal modes."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import gpuicwf as gw
from perf.motion import breathing
from perf.tree_honesty import force, well

TOLERANCES = (2e-2, 5e-3, 1e-3)
# An estimate below this share of what the tolerance allows is not held to its own size.
_NEGLIGIBLE = 0.01


class Problem(NamedTuple):
    """A `verb` and its `arguments`. Without `exact` arrays, the full grid is to give them."""

    system: gw.System
    arguments: dict[str, Any]
    verb: Callable[..., gw.Result] = gw.evolve
    exact: Mapping[str, np.ndarray] | None = None


def _packet(random: np.random.Generator, x: str) -> str:
    width, centre, momentum = random.uniform(0.4, 0.9), random.uniform(-1, 1), random.uniform(-0.7, 0.7)
    return f"exp(-{width}*({x} - {centre})**2 + {momentum}j*{x})"


def _pulse(random: np.random.Generator, until: float) -> str:
    strength, frequency = 10 ** random.uniform(-2, -0.5), random.uniform(0.4, 2)
    return f"{strength}*sin(pi*t/{until})**2*sin({frequency}*t)"


def _times(random: np.random.Generator) -> dict[str, Any]:
    until = float(random.choice([4, 6, 10]))
    return {"until": until, "every": until / int(random.choice([4, 10, 40]))}


def packets(random: np.random.Generator) -> Problem:
    names = list("abcd"[: random.integers(2, 5)])
    grid = (-4.5, 4.5, {2: 40, 3: 20, 4: 12}[len(names)])
    terms = [well(random, name, random.random() < 0.3) for name in names]
    terms += [f"0.5*{force(random, *pair)}" for pair in itertools.combinations(names, 2)]
    particles = {name: gw.Particle(grid=grid, mass=10 ** random.uniform(0, 0.5)) for name in names}
    arguments: dict[str, Any] = {
        "initial": {name: _packet(random, name) for name in names},
        "densities": ["a"],
    }
    arguments |= {"observe": {"place": "a", "bond": "a*b"}, "autocorrelation": True}
    return Problem(gw.System(particles, " + ".join(terms)), arguments | _times(random))


def _group(statistics: str) -> Callable[[np.random.Generator], Problem]:
    def draw(random: np.random.Generator) -> Problem:
        """From the ground state: a quench of the trap or the force, or a pulse, also with an absorber."""
        count, form, times = int(random.integers(2, 4)), random.integers(4), _times(random)
        like = {"count": count, "statistics": statistics, "charge": -1, "absorber": 2.5 * (form == 3)}
        pairs = force(random, "x", "x'")
        potential = f"sum({well(random, 'x')})*(1 - {0.4 * (form == 0)}*(t > 0))"
        potential += f" + (1 - {0.8 * (form == 1)}*(t > 0))*sum_pairs({pairs})"
        field = _pulse(random, times["until"]) if form > 1 else None
        system = gw.System(
            {"x": gw.Particle(grid=(-5, 5, 36 if count == 2 else 22), **like)}, potential, field=field
        )
        return Problem(system, {"observe": {"dipole": "sum(x)", "spread": "sum(x**2)"}} | times)

    return draw


def mixtures(random: np.random.Generator) -> Problem:
    """A driven pair, and a heavier particle."""
    kind, times = str(random.choice(["bosons", "fermions"])), _times(random)
    particles = {
        "x": gw.Particle(grid=(-4.5, 4.5, 18), count=2, statistics=kind, charge=-1),
        "y": gw.Particle(grid=(-3, 3, 28), mass=10 ** random.uniform(0.5, 1.5)),
    }
    terms = [f"sum({well(random, 'x')})", f"sum_pairs({force(random, 'x', 'x' + chr(39))})"]
    terms += [well(random, "y"), f"0.5*sum({force(random, 'x', 'y')})"]
    system = gw.System(particles, " + ".join(terms), field=_pulse(random, times["until"]))
    return Problem(system, {"observe": {"dipole": "sum(x)", "place": "y"}} | times)


def vibronic(random: np.random.Generator) -> Problem:
    """A packet on the upper of two levels, which one mode couples and the others tune."""
    modes = [f"q{k}" for k in range(random.integers(2, 5))]
    particles, terms = (
        {"s": gw.Particle(grid={"kind": "levels", "count": 2})},
        [f"{random.uniform(0, 2)}*(s == 1)"],
    )
    for name, frequency in zip(modes, random.uniform(0.4, 1.5, len(modes)), strict=True):
        particles[name] = gw.Particle(grid={"kind": "oscillator", "count": 10}, frequency=frequency)
        terms += [f"{frequency}*{name}**2/2", f"{frequency * random.uniform(-1, 1)}*(s == 1)*{name}"]
    terms.append(f"{10 ** random.uniform(-1.5, 0)}*q0*(transition(s, 0, 1) + transition(s, 1, 0))")
    arguments: dict[str, Any] = {"initial": {"s": "s == 1"} | {name: f"exp(-{name}**2/2)" for name in modes}}
    arguments |= {"observe": {"upper": "s == 1"}, "autocorrelation": True}
    return Problem(gw.System(particles, " + ".join(terms)), arguments | _times(random))


def oscillators(random: np.random.Generator) -> Problem:
    """A chain or a star, whose couplings are switched on."""
    size, times = int(random.integers(6, 15)), _times(random)
    links = (
        [(k - 1, k) for k in range(1, size)] if random.random() < 0.5 else [(0, k) for k in range(1, size)]
    )
    frequencies, couplings = random.uniform(0.7, 1.5, size), np.zeros((size, size))
    couplings[tuple(np.transpose(links))] = random.uniform(0.5, 1, len(links))
    couplings += couplings.T
    couplings *= random.uniform(0.1, 0.3) / np.linalg.norm(couplings, 2)
    grid = {"kind": "oscillator", "count": 16}
    particles = {f"q{k}": gw.Particle(grid=grid, frequency=own) for k, own in enumerate(frequencies)}
    terms = [f"{own}*q{k}**2/2" for k, own in enumerate(frequencies)]
    terms += [f"{couplings[j, k]}*q{j}*q{k}" for j, k in links]
    # Heisenberg's equations are linear, and every position and momentum begins with the variance 1/2.
    roots = np.sqrt(frequencies)
    squares, shapes = np.linalg.eigh(np.outer(roots, roots) * (np.diag(frequencies) + couplings))
    phases = np.outer(np.arange(0, times["until"] * (1 + 1e-9), times["every"]), squares**0.5)
    places = roots[0] * (shapes[0] * np.cos(phases)) @ shapes.T / roots
    momenta = roots[0] * (shapes[0] * np.sin(phases) / squares**0.5) @ shapes.T * roots
    exact = {"place": places[:, 0], "square": places[:, 0] ** 2 + (places**2 + momenta**2).sum(axis=1) / 2}
    initial = {name: f"exp(-({name} - {int(name == 'q0')})**2/2)" for name in particles}
    arguments = {"initial": initial, "observe": {"place": "q0", "square": "q0**2"}} | times
    return Problem(gw.System(particles, " + ".join(terms)), arguments, exact=exact)


def condensates(random: np.random.Generator) -> Problem:
    """Bosons whose springs are switched on, so that all but their centre of mass breathe."""
    size, spring, times = round(10 ** random.uniform(1, 3)), random.uniform(-0.2, 0.6), _times(random)
    like = gw.Particle(grid={"kind": "oscillator", "count": 24}, count=size, statistics="bosons")
    system = gw.System({"x": like}, f"sum(x**2/2) + (t > 0)*{spring / size}*sum_pairs((x - x')**2)")
    reported = np.arange(0, times["until"] * (1 + 1e-9), times["every"])
    spread = breathing(size, 1, (1, 1), (1, (1 + 2 * spring) ** 0.5))(reported)
    return Problem(system, {"observe": {"spread": f"sum(x**2)/{size}"}} | times, exact={"spread": spread})


def spectra(random: np.random.Generator) -> Problem:
    statistics = random.choice(["bosons", "fermions", "electrons"])
    like = gw.Particle(grid=(-5, 5, 28), count=2, statistics=str(statistics), charge=-1)
    system = gw.System(
        {"x": like}, f"sum({well(random, 'x')}) + sum_pairs({force(random, 'x', 'x' + chr(39))})"
    )
    return Problem(system, {"kick": 1e-4, "until": 20, "frequencies": (0.1, 4, 80)}, gw.spectrum)


KINDS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "packets": packets,
    **{statistics: _group(statistics) for statistics in ("bosons", "fermions", "electrons")},
    "mixtures": mixtures,
    "levels and modes": vibronic,
    "6 to 14 oscillators": oscillators,
    "10 to 1000 bosons": condensates,
    "spectra": spectra,
}


def judged(seed: int) -> tuple[float, float]:
    """The worst array's error over what the tolerance allows, and the worst over its estimate."""
    random = np.random.default_rng(seed)
    system, arguments, verb, exact = list(KINDS.values())[seed % len(KINDS)](random)
    tolerance = float(random.choice(TOLERANCES))
    with warnings.catch_warnings():
        # Both methods solve the same grid, whatever its edges.
        warnings.simplefilter("ignore", gw.AccuracyWarning)
        found = verb(system, **arguments, method=gw.Tree(tolerance=tolerance), backend="numpy")
        truth: Any = exact or verb(system, **arguments, method=gw.Exact(estimate=False), backend="numpy")
    ratios = []
    for name, estimate in found.meta["error_estimate"].items():
        if name in truth:
            errors, values = np.abs(found[name] - truth[name]), truth[name]
            if name == "absorption" or name.startswith("density"):
                relative = errors.sum(axis=-1).max() / np.abs(values).sum(axis=-1).max()
            else:
                is_mean = name in arguments.get("observe", ())
                # A mean that does not move is measured against its own size.
                relative = errors.max() / (np.ptp(values) if is_mean and np.ptp(values) > 3 * estimate else 1)
            share = relative / tolerance
            ratios.append((share, min(errors.max() / (estimate + 1e-300), share / _NEGLIGIBLE)))
    of_tolerance, of_estimate = np.max(ratios, axis=0)
    return float(of_tolerance), float(of_estimate)


def report(systems: int = 180) -> None:
    found = np.array([judged(seed) for seed in range(systems)])
    print("| kind | systems | within the tolerance | error/tolerance, worst | within 3 estimates ", end="")
    print("| error/estimate, median | worst |\n" + "| --- " * 7 + "|")
    for kind, rows in [*((kind, found[k :: len(KINDS)]) for k, kind in enumerate(KINDS)), ("all", found)]:
        print(
            f"| {kind} | {len(rows)} | {(rows[:, 0] <= 1).sum()} | {rows[:, 0].max():.2g} "
            f"| {(rows[:, 1] <= 3).sum()} | {np.median(rows[:, 1]):.2g} | {rows[:, 1].max():.2g} |"
        )
