"""Physics has no unit and no zero of energy: every method and verb gives the same answer in any of them.

Each problem is written with an energy E and a length L, so that masses are multiples of 1/EL².
"""

from functools import cache

import numpy as np
import pytest

import gpuicwf as gw

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")

# Energy and length. With them the mass, too, runs from 1e-15 to 1e9.
EXTREMES = [(1e-15, 1e3), (1e9, 1e3), (1e-15, 1e9), (1e9, 1e-15)]
SOFT = "1/sqrt(({})**2/L**2 + 1)"
# Where a constant C can stand. `(a > -99*L)` is 1 on the whole grid.
CONSTANTS = {"alone": "C", "one-body": "C*((a > -99*L) + (b > -99*L))/2", "pair": "C*(a - b > -99*L)"}


def particle(E, L, reach, points, mass=1.0, absorber=0.0):
    return gw.Particle((-reach * L, reach * L, points), mass / (E * L**2), charge=-1, absorber=absorber * L)


def build(particles, potential, E, L, added, **more):
    parameters = {"E": E, "L": L, "C": 1e9 * E}
    return gw.System(particles, f"E*({potential}) + {added}", parameters=parameters, **more)


def pair(E, L, added="0", absorber=0.0, **more):
    """Two particles in a lopsided trap, under a pulse with a removable singularity."""
    particles = dict.fromkeys("ab", particle(E, L, 5, 20, absorber=absorber))
    trap = f"(a**2 + b**2)/L**2/2 + 0.1*sin(a/L) + 0.1*sin(b/L) + {SOFT.format('a - b')}"
    return build(particles, trap, E, L, added, field="0.1*E/L*sin(2*E*t)**2/(E*t)", **more)


def bosons(E, L, added="0"):
    return pair(E, L, added, symmetric=[["a", "b"]])


def fermions(E, L, added="0"):
    return pair(E, L, added, antisymmetric=[["a", "b"]])


def absorbed(E, L, added="0"):
    return pair(E, L, added, absorber=2.5)


def molecule(E, L, added="0"):
    particles = {"a": particle(E, L, 5, 18), "b": particle(E, L, 1, 20, mass=200)}
    potential = f"a**2/L**2/2 + b**2/L**2 + 0.1*sin(a/L) - {SOFT.format('a - b')}"
    return build(particles, potential, E, L, added, field="0.1*E/L*sin(E*t)")


def magnetic(E, L, added="0"):
    """Large enough for the iterative eigensolver."""
    plane = gw.Particle([(-4 * L, 4 * L, 12), (-4 * L, 4 * L, 11)], 1 / (E * L**2), charge=-1)
    particles = {"r": plane, "a": particle(E, L, 4, 11)}
    potential = f"(r.x**2 + 1.3*r.y**2 + a**2)/L**2/2 + 0.1*sin(a/L) + {SOFT.format('r.x - a')}"
    return build(particles, potential, E, L, added, vector_potential=["-0.2*y/L**2", "0.2*x/L**2"])


# Each verb gives its arrays in units of E and L. One observable is a pair's table with the size of L.
OBSERVE = {"mean": "a/L", "apart": "sqrt((a - b)**2 + L**2)"}


def lowest(system, method, E, L):
    count, observe = 1 if method.kind == "hartree-fock" else 2, OBSERVE if "b" in system.particles else {}
    result = gw.eigenstates(system, count, observe=observe, method=method)
    return result, {"energy": E, "mean": 1, "apart": L} if observe else {"energy": E}


def surface(system, method, E, L):
    count = 1 if method.kind == "hartree-fock" else 2
    return gw.surfaces(system, "b", (0, 0.7 * L, 2), count, method=method), {"energy": E}


def absorption(system, method, E, L):
    result = gw.spectrum(system, 1e-3 / L, 2 / E, (0.5 * E, 2 * E, 4), method=method)
    return result, {"absorption": L**2}


def driven(system, method, E, L, initial="ground"):
    populations = {"of": "a", "count": 2} if not system.groups and "b" in system.particles else None
    observe = OBSERVE if "b" in system.particles else {"mean": "a/L"}
    task = {"until": 1 / E, "every": 0.5 / E, "densities": ["a"], "populations": populations}
    result = gw.evolve(system, initial, observe=observe, method=method, **task)
    units = {"mean": 1, "apart": L, "norm": 1, "density_a": 1 / L, "population": 1}
    return result, {name: unit for name, unit in units.items() if name in result}


def released(system, method, E, L):
    start = {"a": "exp(-(a/L - 1)**2/2 + 0.5j*a/L)", "b": "exp(-(b/L + 0.1)**2*4)"}
    return driven(system, method, E, L, start)


# The last entry bounds the change. A grown basis is chosen at random, and rounding may alter the choice.
CASES = {
    "static grown": (lowest, pair, gw.Static(), 3e-4),
    "static fermions": (lowest, fermions, gw.Static(), 3e-4),
    "static magnetic": (lowest, magnetic, gw.Static(samples=24), 1e-5),
    "static sampled": (lowest, bosons, gw.Static(samples=12), 1e-5),
    "static paper": (lowest, pair, gw.Static(samples=6, route="paper", products="paper"), 1e-5),
    "static surfaces": (surface, molecule, gw.Static(), 1e-5),
    "static spectrum": (absorption, pair, gw.Static(), 1e-4),
    "static contracted": (driven, molecule, gw.Static(), 1e-4),
    "static driven": (driven, bosons, gw.Static(), 3e-4),
    "static runge-kutta": (released, pair, gw.Static(samples=6, route="paper", estimate=False), 1e-5),
    "exact levels": (lowest, fermions, gw.Exact(), 1e-5),
    "exact magnetic": (lowest, magnetic, gw.Exact(), 1e-5),
    "exact surfaces": (surface, molecule, gw.Exact(), 1e-5),
    "exact spectrum": (absorption, pair, gw.Exact(), 1e-5),
    "exact absorbed": (released, absorbed, gw.Exact(), 1e-5),
    "auto levels": (lowest, bosons, gw.Auto(), 3e-4),
    "auto surfaces": (surface, molecule, gw.Auto(), 1e-5),
    "auto spectrum": (absorption, molecule, gw.Auto(), 1e-4),
    "auto absorbed": (released, absorbed, gw.Auto(), 1e-4),
    "relaxed": (driven, fermions, gw.Relaxed(samples=8), 1e-3),
    "relaxed absorbed": (released, absorbed, gw.Relaxed(tolerance=3e-3), 1e-4),
    "relaxed magnetic": (driven, magnetic, gw.Relaxed(samples=4, estimate=False), 1e-3),
    "dynamic": (released, pair, gw.Dynamic(samples=6), 1e-4),
    "dynamic runge-kutta": (released, pair, gw.Dynamic(samples=1, route="paper", estimate=False), 1e-4),
    "hermitian": (released, absorbed, gw.Hermitian(samples=6), 1e-4),
    "hartree-fock levels": (lowest, fermions, gw.HartreeFock(), 1e-5),
    "hartree-fock magnetic": (lowest, magnetic, gw.HartreeFock(), 1e-5),
    "hartree-fock surfaces": (surface, molecule, gw.HartreeFock(), 1e-5),
    "hartree-fock spectrum": (absorption, bosons, gw.HartreeFock(), 1e-5),
    "hartree-fock absorbed": (released, absorbed, gw.HartreeFock(), 1e-5),
    "cis levels": (lowest, pair, gw.CIS(), 1e-5),
    "cis surfaces": (surface, molecule, gw.CIS(), 1e-5),
    "ehrenfest": (driven, molecule, gw.Ehrenfest(samples=4), 1e-5),
    "ehrenfest spectrum": (absorption, molecule, gw.Ehrenfest(samples=2, quantum="hartree-fock"), 1e-5),
}


@cache
def solved(case, E=1.0, L=1.0, added="0"):
    verb, system, method, _ = CASES[case]
    result, units = verb(system(E, L, added), method, E, L)
    return {name: result[name] / unit for name, unit in units.items()}, result.meta


def assert_unchanged(case, found, shift=0.0):
    (arrays, meta), (wanted, usual) = found, solved(case)
    for name, values in wanted.items():
        moved = arrays[name] - shift * (name == "energy")
        assert moved == pytest.approx(values, abs=CASES[case][3] * max(0.1, np.abs(values).max())), name
    assert len(meta["warnings"]) == len(usual["warnings"]), (meta["warnings"], usual["warnings"])


@pytest.mark.parametrize("case", CASES)
def test_the_answer_does_not_depend_on_the_units(case):
    index = list(CASES).index(case)
    drawn = 10 ** np.random.default_rng(index).uniform(-15, 9, 2)
    for E, L in (EXTREMES[0], EXTREMES[1 + index % 3], drawn.tolist()):
        assert_unchanged(case, solved(case, E, L))


@pytest.mark.parametrize("case", CASES)
def test_the_answer_does_not_depend_on_the_zero_of_energy(case):
    one_body = ["C*(a > -99*L)", "C*(r.x - a > -99*L)"]
    for added in one_body if CASES[case][1] is magnetic else CONSTANTS.values():
        assert_unchanged(case, solved(case, 1e-6, 30.0, added), shift=1e9)
