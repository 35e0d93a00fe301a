"""Momenta, transitions, matrices and contacts, against closed forms, and the errors for their misuse."""

import numpy as np
import pytest
from scipy import optimize, special

import gpuicwf as gw
from gpuicwf.formula.expression import Node

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")

LINE, MODE = gw.Particle((-8, 8, 64)), gw.Particle({"kind": "oscillator", "count": 24})
SPIN = gw.Particle({"kind": "levels", "count": 2})
RING = gw.Particle({"kind": "periodic", "first": 0, "last": "2*pi", "count": 16}, charge=1)
PLANE = gw.Particle([(-6, 6, 28)] * 2)
BOTH = pytest.mark.parametrize("method", [gw.Exact(), gw.Static(tolerance=1e-7)], ids=["exact", "static"])
FLIP = "(transition(s, 0, 1) + transition(s, 1, 0))"
BOSONS = {"count": 2, "statistics": "bosons"}

SPECTRA = {
    "squeezing": ({"x": LINE}, "x**2/2 + 0.3*(x*momentum(x) + momentum(x)*x)", [0.4, 1.2, 2.0]),
    "a square of a sum": ({"x": LINE}, "(momentum(x) - x)**2/2 - kinetic(x) + x**2/2", [0.5, 1.5, 2.5]),
    "angular momentum": (
        {"r": PLANE},
        "(r.x**2 + r.y**2)/2 - 0.3*(r.x*momentum(r.y) - r.y*momentum(r.x))",
        [1, 1.7, 2.3],
    ),
    "Jaynes and Cummings": (
        {"s": SPIN, "q": MODE},
        "q**2/2 + s + 0.2/sqrt(2)*((q + 1j*momentum(q))*transition(s, 1, 0)"
        " + (q - 1j*momentum(q))*transition(s, 0, 1))",
        [0.5, 1.3, 1.7],
    ),
    "spin and orbit": ({"s": SPIN, "x": LINE}, f"x**2/2 + 0.6*momentum(x)*{FLIP}", [0.32, 0.32, 1.32]),
    "three particles": (
        {"s": SPIN, "x": MODE, "y": MODE},
        f"(x**2 + y**2)/2 + 0.28*x*y*{FLIP}",
        [(1.28**0.5 + 0.72**0.5) / 2] * 2,
    ),
    "mass polarisation": (
        {"x": gw.Particle((-7, 7, 36), **BOSONS)},
        "sum(x**2/2) + 0.28*sum_pairs(momentum(x)*momentum(x'))",
        (1.28**0.5 + 0.72**0.5) / 2 + np.array([0, 1.28**0.5, 2 * 0.72**0.5]),
    ),
    "a spectator level": (
        {"s": gw.Particle({"kind": "levels", "count": 3}), "x": LINE},
        f"where(s == 2, (x - 3)**2/2 - 0.1, x**2/2) + 0.05*{FLIP}",
        [0.4, 0.45, 0.55],
    ),
    "a conserved momentum": (
        {"a": RING, "x": LINE},
        "x**2/2 + 0.98*x*momentum(a)",
        0.5 + 0.0198 * np.array([0, 1, 1, 4, 4]),
    ),
    "a spin chain": (
        {"s": gw.Particle({"kind": "levels", "count": 2}, count=4)},
        "sum_neighbours(transition(s, 0, 1)*transition(s', 1, 0) + transition(s, 1, 0)*transition(s', 0, 1))",
        [-(5**0.5), -2 * np.cos(np.pi / 5), -2 * np.cos(np.pi / 5)],
    ),
}


@BOTH
@pytest.mark.parametrize("name", SPECTRA)
def test_the_levels_are_the_closed_forms(name, method):
    particles, potential, expected = SPECTRA[name]
    found = gw.eigenstates(gw.System(particles, potential), len(expected), method=method).energy
    assert found == pytest.approx(expected, abs=2e-6)


@BOTH
def test_a_mass_that_varies(method):
    # −(x²ψ′)′/2 between walls at 1 and e has ψ = sin(nπ ln x)/√x.
    box = gw.Particle({"kind": "box", "first": 1, "last": np.e, "count": 80})
    system = gw.System({"x": box}, "momentum(x)*(x**2 - 1)*momentum(x)/2")
    expected = (np.arange(1, 4) ** 2 * np.pi**2 + 0.25) / 2
    assert gw.eigenstates(system, 3, method=method).energy == pytest.approx(expected, rel=2e-5)


def test_a_matrix_is_an_operator_in_the_potential_and_in_observables():
    turn = np.array([[0, -1j], [1j, 0]])
    system = gw.System(
        {"s": SPIN, "x": MODE}, ["x**2/2 + 0.5*Y(s)*x", {"s": 0.2 * turn}], parameters={"Y": turn}
    )
    found = gw.eigenstates(system, 2, observe={"y": {"s": turn}, "both": "Y(s)*x"})
    assert found.energy == pytest.approx([0.175, 0.575])
    assert found.y == pytest.approx([-1, 1])
    assert found.both == pytest.approx([-0.5, -0.5])


def busch(g):
    """Two bosons in a trap (Busch, Englert, Rzążewski and Wilkens, Found. Phys. 28, 549)."""

    def mismatch(e):
        return g / 2**1.5 * special.rgamma(0.75 - e / 2) + special.rgamma(0.25 - e / 2)

    return 0.5 + optimize.brentq(mismatch, *((0.5, 1.5) if g > 0 else (-9, 0.5)))


@BOTH
@pytest.mark.parametrize("g", [-1, 0.5, 20])
@pytest.mark.parametrize(
    "grid", [(-6, 6, 48), {"kind": "box", "first": -6, "last": 6, "count": 48}], ids=["line", "box"]
)
def test_a_contact_between_two_bosons(grid, g, method):
    system = gw.System({"x": gw.Particle(grid, **BOSONS)}, f"sum(x**2/2) + {g}*sum_pairs(delta(x - x'))")
    found = gw.eigenstates(system, observe={"contact": "delta(x1 - x2)"}, method=method)
    assert abs(found.energy[0] - busch(g)) < min(1e-3, 3 * found.meta["grid_error"]["energy"])
    assert found.contact == pytest.approx([(busch(g + 1e-4) - busch(g - 1e-4)) / 2e-4], rel=5e-3)


def test_a_contact_on_a_ring_is_that_of_lieb_and_liniger():
    ring = gw.Particle({"kind": "periodic", "first": 0, "last": 3, "count": 32}, **BOSONS)
    k = optimize.brentq(lambda k: k * np.tan(1.5 * k) - 1, 0, np.pi / 3 - 1e-9)
    assert gw.eigenstates(gw.System({"x": ring}, "2*delta(x1 - x2)")).energy == pytest.approx(
        [k**2], abs=5e-5
    )


@pytest.mark.parametrize("place", [0, 0.037, 0.1])
def test_a_contact_binds_on_and_between_the_points(place):
    system = gw.System({"x": gw.Particle((-10, 10, 101), mass=2)}, f"-0.5*delta(x - {place})")
    found = gw.eigenstates(system)
    assert abs(found.energy[0] + 0.25) < min(3e-4, 3 * found.meta["grid_error"]["energy"])


def test_fermions_do_not_feel_a_contact():
    pair = gw.Particle((-6, 6, 32), count=2, statistics="fermions")
    assert gw.eigenstates(gw.System({"x": pair}, "sum(x**2/2) + 9*delta(x1 - x2)")).energy == pytest.approx(
        [2]
    )


@pytest.mark.parametrize(("length", "mass"), [(1e4, 1e5), (1e-5, 1e3)])
def test_operators_have_no_scale_of_their_own(length, mass):
    unit, grid = 1 / (mass * length**2), (-6 * length, 6 * length, 48)
    pair = gw.System(
        {"x": gw.Particle(grid, mass=mass, **BOSONS)},
        "u*(sum((x/a)**2/2 + 0.3*a*momentum(x)) + a*delta(x1 - x2))",
        parameters={"u": unit, "a": length},
    )
    assert gw.eigenstates(pair).energy / unit == pytest.approx([busch(1) - 0.09], abs=1e-3)
    with pytest.raises(gw.InputError, match="Hermitian"):
        gw.eigenstates(gw.System({"x": gw.Particle(grid, mass=mass)}, f"{unit * 1e-3}*x*momentum(x)"))


@pytest.mark.parametrize(
    ("particles", "potential", "words"),
    [
        (
            {"s": SPIN, "x": LINE},
            "x**2 + x*transition(s, 0, 1)",
            r"transition\(s, 0, 1\).*(Hermitian|partner)",
        ),
        ({"s": SPIN, "x": LINE}, "x*transition(s, 0, 1) + 2*x*transition(s, 1, 0)", "Hermitian"),
        ({"x": LINE}, "x*momentum(x)", "Hermitian"),
        ({"x": LINE}, "1j*kinetic(x)", "Hermitian"),
        ({"s": SPIN}, {"s": np.array([[0, 1], [2, 0]])}, "Hermitian"),
        ({"x": RING}, "x", "periodic"),
        ({"x": RING}, "cos(x/2)", "periodic"),
        ({"x": RING, "y": RING}, "(x - y)**2", "periodic"),
        ({"s": SPIN}, "transition(s, 0, 2) + transition(s, 2, 0)", "0 to 1"),
        ({"s": SPIN}, "(s == 2)", "0 to 1"),
        ({"s": SPIN}, "transition(s, 0.5, 0)", "level"),
        ({"s": SPIN}, "momentum(s)", "levels"),
        ({"s": SPIN}, "kinetic(s)", "levels"),
        ({"x": LINE}, "transition(x, 0, 0)", "levels"),
        ({"r": PLANE}, "delta(r.x)", "one dimension"),
        ({"r": PLANE, "q": PLANE}, "delta(r - q)", "r.x|one dimension"),
        ({"r": PLANE}, "momentum(r)", "r.x"),
        ({"x": LINE}, "delta(x**2 - 1)", "delta"),
        ({"x": LINE}, "delta(x)**2", "delta"),
        ({"x": LINE}, "delta(x - 20)", "off the grid"),
        ({"x": LINE}, "exp(momentum(x))", "operator"),
        ({"x": LINE}, "1/momentum(x)", "operator"),
        ({"x": LINE}, "momentum(2*x)", "momentum"),
    ],
)
def test_a_misused_operator_says_what_is_wrong(particles, potential, words):
    with pytest.raises(gw.InputError, match=words):
        gw.eigenstates(gw.System(particles, potential))


def test_an_observable_must_be_hermitian_and_have_no_time():
    system = gw.System({"x": MODE}, "x**2/2")
    for formula, words in (("x*momentum(x)", "Hermitian"), ("t*x", r"\bt\b")):
        with pytest.raises(gw.InputError, match=words):
            gw.eigenstates(system, observe={"it": formula})


def test_a_field_along_a_ring_is_refused():
    with pytest.raises(gw.InputError, match="not periodic"):
        gw.System({"x": RING}, field="sin(t)")


@pytest.mark.parametrize("name", ["t", "delta", "momentum", "kinetic", "transition"])
def test_a_name_of_the_users_own_wins(name):
    systems = [
        gw.System({name: LINE}, f"2*{name}**2"),
        gw.System({"x": LINE}, f"{name}*x**2", parameters={name: 2}),
        gw.System({"x": LINE}, f"{name}(x)", parameters={name: lambda x: 2 * x**2}),
    ]
    assert [gw.eigenstates(system).energy[0] for system in systems] == pytest.approx([1, 1, 1])


def test_a_crowd_is_read_with_as_few_nodes_as_a_handful(monkeypatch):
    made, original = [], Node.__init__
    monkeypatch.setattr(Node, "__init__", lambda *a, **k: made.append(original(*a, **k)))

    def nodes(count):
        made.clear()
        crowd = gw.Particle((-6, 6, 32), count=count, statistics="bosons")
        gw.System({"x": crowd}, "sum(x**2/2) + sum_pairs((x - x')**2 + delta(x - x'))")
        return len(made)

    # A crowd's three members and three pairs each get a mark, and a product that holds it.
    marks = 2 * (3 + 3)
    assert 0 < nodes(100_000) == nodes(1000) <= 1.1 * nodes(7)
    assert nodes(1000) - marks <= nodes(3)
    with pytest.raises(gw.InputError, match="exchanging"):
        gw.System({"x": gw.Particle((-6, 6, 32), count=1000, statistics="bosons")}, "sum(x**2) + x700")
