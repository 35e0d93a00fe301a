"""Every method, on every kind of grid, term and drive, agrees with a dense matrix or refuses.

The mean-field methods are exact for a particle on its own, for means under harmonic forces, and for a level
that is conserved. Each case is of that kind, so one reference serves all. It has a particle a in a basis of
closed forms, which shares nothing with the grids, and an oscillator b.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpuicwf as gw
from gpuicwf.methods import METHODS
from tests.bases import BOX, LEVELS, OSCILLATOR, POLAR, RADIAL, RING

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")

LINE, HERMITE = (-5.5, 5.5, 23), {"kind": "oscillator", "count": 18}
X, P, ONE, kron = OSCILLATOR.matrix("a"), OSCILLATOR.momentum, OSCILLATOR.matrix("1"), np.kron
FLIP, TURN = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
PULSE = "0.4*sin(2*t)"


def pulse(time):
    return 0.4 * np.sin(2 * time)


def alone(matrix):
    return kron(matrix, ONE)


class Case(NamedTuple):
    """`terms` and the same as a `matrix` at each time. The methods in `refused` must refuse it."""

    terms: str = "0"
    matrix: object = lambda t: 0
    refused: str = ""
    grid: object = LINE
    basis: object = OSCILLATOR
    well: str = "a**2/2"
    start: str = "exp(-(a - 1)**2/2)"
    observed: str = "a"
    more: tuple = ()


MOVING = "dynamic hermitian"
ON_A_RING = {"grid": {"kind": "periodic", "first": 0, "last": "2*pi", "count": 22}, "basis": RING}
ON_A_RING |= {"well": "cos(a)", "start": "exp(sin(a) + 1j*a)", "observed": "cos(a)"}
ON_LEVELS = {"grid": {"kind": "levels", "count": 2}, "basis": LEVELS, "well": "0*a", "refused": MOVING}
SX, SY = "(transition(a, 0, 1) + transition(a, 1, 0))", "1j*(transition(a, 1, 0) - transition(a, 0, 1))"
CASES = {
    "line": Case(),
    "oscillator": Case(grid=HERMITE),
    "box": Case(
        grid={"kind": "box", "first": -2, "last": 2, "count": 40}, basis=BOX, start="cos(pi*a/4)**5*exp(a)"
    ),
    "ring": Case(**ON_A_RING),
    "flux": Case(
        "0",
        lambda t: alone(-0.3 * RING.momentum + 0.045 * RING.matrix("1")),
        MOVING,
        more=(("vector_potential", [0.3]),),
        **ON_A_RING,
    ),
    "radial": Case(
        refused=MOVING, grid={"kind": "radial", "last": 7, "count": 26}, basis=RADIAL, start="a*exp(-a**2)"
    ),
    "polar": Case(
        refused=MOVING,
        grid={"kind": "polar", "count": 12},
        basis=POLAR,
        well="cos(a)",
        start="exp(cos(a))",
        observed="cos(a)",
    ),
    "levels": Case(f"0.5*{SX} + 0.3*{SY}", lambda t: alone(0.5 * FLIP + 0.3 * TURN), start="a", **ON_LEVELS),
    "levels and a mode": Case(
        f"0.4*{SY}*b", lambda t: 0.4 * kron(TURN, X), start="(a == 0) + 1j*a", **ON_LEVELS
    ),
    "product term": Case("0.3*a*b", lambda t: 0.3 * kron(X, X)),
    "pair table": Case(
        "0.2*abs(a - b)**2", lambda t: 0.2 * (alone(X @ X) + kron(ONE, X @ X) - 2 * kron(X, X)), grid=HERMITE
    ),
    "momentum": Case("0.5*momentum(a)", lambda t: alone(0.5 * P), MOVING),
    "kinetic": Case("0.5*kinetic(a)", lambda t: alone(0.5 * OSCILLATOR.kinetic), MOVING),
    "varying mass": Case(
        "0.3*momentum(a)*exp(-a**2/8)*momentum(a)",
        lambda t: alone(0.3 * OSCILLATOR.sandwich("exp(-a**2/8)")),
        MOVING,
    ),
    "momentum and position": Case("0.3*momentum(a)*b", lambda t: 0.3 * kron(P, X), MOVING),
    "two momenta": Case(
        "0.3*momentum(a)*momentum(b)", lambda t: 0.3 * kron(P, P), f"{MOVING} ehrenfest", grid=HERMITE
    ),
    "vector potential": Case(matrix=lambda t: alone(-0.5 * P + ONE / 8), more=(("vector_potential", [0.5]),)),
    "electric field": Case(matrix=lambda t: -pulse(t) * alone(X), more=(("field", PULSE),)),
    "one-body drive": Case(f"{PULSE}*(a**2/2 + b)", lambda t: pulse(t) * (alone(X @ X / 2) + kron(ONE, X))),
    "constant drive": Case(PULSE, lambda t: pulse(t) * alone(ONE)),
    "moving well": Case("-exp(-(a - t)**2/8)", lambda t: -alone(OSCILLATOR.matrix(f"exp(-(a - {t})**2/8)"))),
    "pair drive": Case(
        f"{PULSE}*abs(a - b)**2/2", lambda t: pulse(t) * ((alone(X @ X) + kron(ONE, X @ X)) / 2 - kron(X, X))
    ),
    "product quench": Case("0.4*(t > 0)*a*b", lambda t: 0.4 * (t > 0) * kron(X, X)),
    "matrix drive": Case(f"{PULSE}*momentum(a)", lambda t: pulse(t) * alone(P), MOVING),
    "rotating drive": Case(
        "0.5*(exp(1j*t)*transition(a, 0, 1) + exp(-1j*t)*transition(a, 1, 0))",
        lambda t: alone(0.5 * (np.cos(t) * FLIP - np.sin(t) * TURN)),
        start="a",
        **ON_LEVELS,
    ),
    "coupled matrix drive": Case(f"{PULSE}*momentum(a)*b", lambda t: pulse(t) * kron(P, X), MOVING),
}
# Each method, and its bound on an error. The smallest effect of a dropped term is 0.1.
CHOSEN = {
    "auto": (gw.Auto(estimate=False), 1e-3),
    "exact": (gw.Exact(), 1e-4),
    "static": (gw.Static(tolerance=1e-5, estimate=False), 1e-3),
    "static by the paper's route": (gw.Static(samples=100, levels=9, route="paper", estimate=False), 1e-2),
    "tree": (gw.Tree(tolerance=1e-5), 1e-4),
    "relaxed": (gw.Relaxed(tolerance=1e-3, estimate=False), 2e-3),
    "dynamic": (gw.Dynamic(samples=24, accuracy=1e-3, estimate=False), 2e-2),
    "hermitian": (gw.Hermitian(samples=256, estimate=False), 3e-2),
    "hartree-fock": (gw.HartreeFock(), 1e-4),
    "cis": (gw.CIS(), 1e-6),
    "ehrenfest": (gw.Ehrenfest(classical=["b"], samples=256), 2e-2),
}
IN_TIME = [name for name, (method, _) in CHOSEN.items() if "evolve" in method.verbs]
CORRELATED = ("product term", "pair table", "momentum and position", "two momenta", "pair drive")
CORRELATED += ("product quench", "coupled matrix drive")
TIMES = np.array([0, 0.75, 1.5])
SECOND = "exp(-(b + 0.5)**2/2)"


@cache
def system_of(name, absorber=0):
    case = CASES[name]
    first = gw.Particle(case.grid, charge=int(bool(case.more)), absorber=absorber)
    particles = {"a": first, "b": gw.Particle(HERMITE if case.grid is HERMITE else LINE)}
    return gw.System(particles, [case.well, "b**2/2 + 0.25", case.terms], **dict(case.more))


def hamiltonian(case, time):
    own = case.basis.kinetic + case.basis.matrix(f"{case.well} + 0.25")
    return alone(own) + kron(case.basis.matrix("1"), OSCILLATOR.kinetic + X @ X / 2) + case.matrix(time)


def solved(rate, start, operators):
    start = start / np.linalg.norm(start) + 0j
    states = solve_ivp(rate, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-7, atol=1e-9).y
    means = {key: (states.conj() * (matrix @ states)).sum(axis=0).real for key, matrix in operators.items()}
    return means | {"norm": (abs(states) ** 2).sum(axis=0), "autocorrelation": start.conj() @ states}


@cache
def reference(name):
    """The means of a and b, the norm and the autocorrelation at each time."""
    case = CASES[name]
    still = hamiltonian(case._replace(matrix=lambda t: 0), 0)
    start = kron(case.basis.state(case.start), OSCILLATOR.state(SECOND.replace("b", "a")))
    operators = {"a": alone(case.basis.matrix(case.observed)), "b": kron(case.basis.matrix("1"), X)}
    return solved(lambda t, state: -1j * (still @ state + np.dot(case.matrix(t), state)), start, operators)


def evolved(system, case, method, phases):
    asked = {"observe": {"a": case.observed, "b": "b"}, "autocorrelation": phases and method.has_wavefunction}
    return gw.evolve(system, {"a": case.start, "b": SECOND}, until=1.5, every=0.75, method=method, **asked)


def test_every_method_is_tried():
    assert {method.kind for method, _ in CHOSEN.values()} == set(METHODS)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", IN_TIME)
def test_motion_is_that_of_the_dense_matrix_or_is_refused(name, case):
    (method, bound), phases = CHOSEN[name], not (case in CORRELATED and name == "hartree-fock")
    if method.kind in CASES[case].refused.split():
        with pytest.raises(gw.InputError, match=r"These can: .*exact"):
            evolved(system_of(case), CASES[case], method, phases)
        return
    result = evolved(system_of(case), CASES[case], method, phases)
    for key in result.keys() - {"time"}:
        assert result[key] == pytest.approx(reference(case)[key], abs=bound), key


@pytest.mark.parametrize("case", ["line", "oscillator", "momentum"])
@pytest.mark.parametrize("name", IN_TIME)
def test_an_absorber_takes_what_the_dense_matrix_says_or_is_refused(name, case):
    (method, bound), system = CHOSEN[name], system_of(case, absorber=4.5)
    if method.kind in ("static", *MOVING.split() * (case != "line")):
        with pytest.raises(gw.InputError, match=r"These can: .*exact"):
            evolved(system, CASES[case], method, True)
        return
    (axis,), particle = system.particles["a"].grid.axes, system.particles["a"]
    x, own = axis.points, axis.kinetic(1) + 0.5 * axis.momentum() * (case == "momentum")
    whole = own + np.diag(x**2 / 2 - 1j * particle.damping())
    start = np.exp(-((x - 1) ** 2) / 2) * axis.weights**0.5
    expected, result = (
        solved(lambda t, state: -1j * whole @ state, start, {"a": np.diag(x)}),
        evolved(system, CASES[case], method, False),
    )
    assert expected["norm"][-1] < 0.96
    for key in ("a", "norm"):
        assert result[key] == pytest.approx(expected[key], abs=bound), key


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["auto", "exact", "static", "tree", "hartree-fock", "cis"])
def test_the_lowest_level_is_that_of_the_dense_matrix(name, case):
    expected = np.linalg.eigvalsh(hamiltonian(CASES[case], 0))[0]
    if name in ("hartree-fock", "cis") and case in CORRELATED:
        # The best single product of two coupled oscillators feels only the diagonal of their force constants.
        expected = 1.4**0.5 + 0.25 if case == "pair table" else 1.25
    method = gw.Auto(tolerance=1e-5) if name == "auto" else CHOSEN[name][0]
    assert gw.eigenstates(system_of(case), method=method).energy == pytest.approx([expected], abs=2e-5)


@pytest.mark.parametrize("name", ["exact", "static", "relaxed", "hartree-fock"])
def test_an_uneven_grid_gives_densities_values_and_samples_per_unit_length(name, tmp_path):
    system, start = system_of("oscillator"), {"a": "exp(-(a - 1)**2/2)", "b": {"level": 0}}
    asked = {"densities": ["a"], "populations": {"of": "a", "count": 2}, "method": CHOSEN[name][0]}
    result = gw.evolve(system, start, until=1, **asked)
    centre, state, x = np.cos(1), result.wavefunction(), np.array([-0.3, 0.7])
    assert result.density_a[-1] == pytest.approx(np.exp(-((result.a - centre) ** 2)) / np.pi**0.5, abs=1e-3)
    assert result.coherence[-1, 0, 1] == pytest.approx(np.exp(-1) / 2 / (2 * np.pi) ** 0.5, abs=1e-3)
    assert abs(state.at({"a": x, "b": 0})) == pytest.approx(
        np.exp(-((x - centre) ** 2) / 2) / np.pi**0.5, abs=1e-3
    )
    assert state.velocities({"a": x, "b": 0})["a"] == pytest.approx(-np.sin(1), abs=5e-3)
    assert state.sample(4000)["a"].mean() == pytest.approx(centre, abs=0.02)
    result.save_states(tmp_path / "state.npz")
    later = gw.evolve(
        system, {"file": tmp_path / "state.npz"}, until=1, observe={"mean": "a"}, method=gw.Exact()
    )
    assert later.mean[-1] == pytest.approx(np.cos(2), abs=1e-3)


@pytest.mark.parametrize("name", ["exact", "static", "relaxed", "hermitian", "hartree-fock", "ehrenfest"])
def test_every_form_of_state_measures_a_matrix_and_notices_momenta_beyond_its_grid(name):
    system, method = system_of("line"), CHOSEN[name][0]
    start = {"a": "exp(-(a - 1)**2/2)", "b": "exp(-b**2/2)"}
    result = gw.evolve(system, start, until=1, observe={"p": "momentum(a)"}, method=method)
    assert result.p == pytest.approx([0, -np.sin(1)], abs=2e-3)
    assert result.meta["warnings"] == []
    fast = gw.evolve(system, start | {"a": "exp(-a**2/2 + 5j*a)"}, until=0.1, method=method)
    assert any("too coarse for the momenta of a " in text for text in fast.meta["warnings"])
