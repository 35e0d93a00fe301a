"""Every method, on every kind of grid, term and drive, agrees with a dense matrix or refuses.

The mean-field methods are exact for a particle on its own, and for means under harmonic forces. Each case
is of that kind, so one reference serves all: two oscillators, of which only the means are compared.
"""

import dataclasses
from functools import cache, cached_property

import numpy as np
import pytest
from numpy.polynomial import hermite
from scipy.integrate import solve_ivp

import gpuicwf as gw
from gpuicwf.methods import METHODS
from gpuicwf.system.drives import Drives, Field
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.operator import Coupling, Matrix, Operator

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")


@dataclasses.dataclass(frozen=True)
class HermiteAxis(Axis):
    """A whole new kind of grid: the Gauss-Hermite points of a unit oscillator."""

    count: int
    first = property(lambda self: self.points[0])
    last = property(lambda self: self.points[-1])

    @cached_property
    def points(self):
        return hermite.hermgauss(self.count)[0]

    @cached_property
    def weights(self):
        return hermite.hermgauss(self.count)[1] * np.exp(self.points**2)

    def _levels(self, x, count):
        norms = np.sqrt(np.cumprod([np.pi**0.5, *(2.0 * np.arange(1, count))]))
        return hermite.hermvander(x, count - 1) * np.exp(-(x**2) / 2)[:, None] / norms

    def _derivative(self):
        ladder = np.diag(np.sqrt(np.arange(1, self.count + 1) / 2), 1)
        return (ladder - ladder.T)[:, :-1] @ self._transform()

    def _transform(self):
        return self._levels(self.points, self.count).T * np.sqrt(self.weights)

    def kinetic(self, mass):
        return self._derivative().T @ self._derivative() / (2 * mass)

    def momentum(self):
        return -1j * self._transform().T @ self._derivative()[:-1]

    def interpolation(self, positions, derivative=False, xp=np):
        right = self._derivative() if derivative else self._transform()
        return self._levels(positions, len(right)) @ right

    def refined(self, count):
        return HermiteAxis(count)

    def describe(self):
        return ["hermite", self.count]


EVEN, UNEVEN = Grid.of((-5.5, 5.5, 23)), Grid((HermiteAxis(18),))
PULSE = Field("0.4*sin(2*t)", 1, {})


def momenta(grid, strength, *names):
    matrix = grid.axes[0].momentum()[None]
    return Coupling({name: Matrix(matrix * (strength if name == names[0] else 1)) for name in names})


def driving(**parts):
    return {"field": Drives(PULSE, [Operator(**parts)])}


X = EVEN.axes[0].points
# Each case: a grid, terms beside the two wells, and further arguments of the system.
CASES = {
    "even grid": (EVEN, [], {}),
    "uneven grid": (UNEVEN, [], {}),
    "product term": (EVEN, ["0.3*a*b"], {}),
    "pair table": (UNEVEN, ["0.2*(a - b)**2"], {}),
    "matrix on one particle": (EVEN, [momenta(EVEN, 0.5, "a")], {}),
    "matrices on two": (UNEVEN, [momenta(UNEVEN, 0.3, "a", "b")], {}),
    "vector potential": (EVEN, [], {"vector_potential": [0.5]}),
    "electric field": (EVEN, [], {"field": "0.4*sin(2*t)"}),
    "one-body drive": (EVEN, [], driving(one_body={"a": X**2 / 2, "b": X**2 + X})),
    "constant drive": (EVEN, [], driving(constant=1.0)),
    "pair drive": (EVEN, [], driving(pairs={("a", "b"): np.subtract.outer(X, X) ** 2 / 2})),
    "product drive": (EVEN, [], driving(products=[Coupling.of({"a": X[None], "b": X[None]})])),
    "matrix drive": (EVEN, [], driving(products=[momenta(EVEN, 1.0, "b")])),
    "absorber": (EVEN, [], {"absorber": 4.5}),
}
# Each method, and its bound on an error. The smallest effect of a dropped term is 0.1.
CHOSEN = {
    "auto": (gw.Auto(estimate=False), 1e-3),
    "exact": (gw.Exact(), 1e-5),
    "static": (gw.Static(tolerance=1e-5, estimate=False), 1e-3),
    "static by the paper's route": (gw.Static(samples=60, levels=7, route="paper", estimate=False), 1e-2),
    "relaxed": (gw.Relaxed(tolerance=1e-3, estimate=False), 2e-3),
    "dynamic": (gw.Dynamic(samples=24, accuracy=1e-3, estimate=False), 2e-2),
    "hermitian": (gw.Hermitian(samples=256, estimate=False), 3e-2),
    "hartree-fock": (gw.HartreeFock(), 1e-4),
    "cis": (gw.CIS(), 1e-6),
    "ehrenfest": (gw.Ehrenfest(classical=["b"], samples=256), 2e-2),
}
ABLE = {
    "uneven grid": "exact static relaxed hartree-fock cis",
    "matrix term": "static",
    "coupled drive": "exact static",
    "matrix drive": "static",
    "absorber": "exact relaxed dynamic hermitian hartree-fock ehrenfest",
}
NEEDS = {"uneven grid": "uneven grid", "pair table": "uneven grid", "absorber": "absorber"}
NEEDS |= dict.fromkeys(["matrix on one particle", "matrices on two"], "matrix term")
NEEDS |= dict.fromkeys(["constant drive", "pair drive", "product drive"], "coupled drive") | {
    "matrix drive": "matrix drive"
}
TIMES = np.array([0, 0.75, 1.5])


@cache
def system_of(case):
    grid, terms, more = CASES[case]
    more = dict(more)
    particles = {"a": gw.Particle(grid, charge=1, absorber=more.pop("absorber", 0)), "b": gw.Particle(grid)}
    return gw.System(particles, ["(a**2 + b**2)/2 + 0.25", *terms], **more)


def dense(operator, size):
    eye = np.eye(size)
    total = operator.constant * np.eye(size**2, dtype=complex)
    rows = [{name: np.diag(table)} for name, table in operator.one_body.items()]
    for term in operator.products:
        stacks = {i: [np.diag(v) if v.ndim == 1 else v for v in f.values] for i, f in term.factors.items()}
        rows += [{i: stack[k] for i, stack in stacks.items()} for k in range(term.rank)]
    total += sum(np.kron(row.get("a", eye), row.get("b", eye)) for row in rows)
    return total + sum(np.diag(table.ravel()) for table in operator.pairs.values())


@cache
def reference(case):
    """The lowest energy, and ⟨a⟩, ⟨b⟩, the norm and the autocorrelation at each time."""
    system, ((axis,), (_, _, more)) = system_of(case), (CASES[case][0].axes, CASES[case])
    x, eye, kinetic = axis.points, np.eye(axis.count), axis.kinetic(1)
    gauge = np.exp(0.5j * x * ("vector_potential" in more))
    hamiltonian = np.kron(gauge[:, None] * kinetic * gauge.conj(), eye) + np.kron(eye, kinetic)
    hamiltonian += dense(system.potential, len(x))
    drive = dense(system.drives.operators[0], len(x)) if system.drives else 0 * hamiltonian
    whole = hamiltonian - 1j * np.kron(np.diag(system.particles["a"].damping()), eye)
    start = np.kron(*(np.exp(-((x - centre) ** 2) / 2) * np.sqrt(axis.weights) for centre in (1, -0.5)))
    start = start / np.linalg.norm(start) + 0j

    def rate(time, state):
        return -1j * (whole @ state + 0.4 * np.sin(2 * time) * (drive @ state))

    states = solve_ivp(rate, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-9, atol=1e-11).y
    joint = (np.abs(states) ** 2).reshape(len(x), len(x), -1)
    means = {"a": x @ joint.sum(axis=1), "b": x @ joint.sum(axis=0), "norm": joint.sum(axis=(0, 1))}
    return np.linalg.eigvalsh(hamiltonian)[0], means | {"autocorrelation": start.conj() @ states}


def test_every_method_is_tried():
    assert {method.kind for method, _ in CHOSEN.values()} == set(METHODS)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", [name for name, (method, _) in CHOSEN.items() if "evolve" in method.verbs])
def test_motion_is_that_of_the_dense_matrix_or_is_refused(name, case):
    (method, bound), coupled = CHOSEN[name], case in ("product term", "pair table")
    phases = method.has_wavefunction and not (coupled and name == "hartree-fock")

    def run():
        start = {"a": "exp(-(a - 1)**2/2)", "b": "exp(-(b + 0.5)**2/2)"}
        asked = {"observe": {"a": "a", "b": "b"}, "autocorrelation": phases}
        return gw.evolve(system_of(case), start, until=1.5, every=0.75, method=method, **asked)

    if case in NEEDS and method.kind not in ["auto", *ABLE[NEEDS[case]].split()]:
        with pytest.raises(gw.InputError, match=f"These can: .*{ABLE[NEEDS[case]].split()[0]}"):
            run()
        return
    result = run()
    for key in result.keys() - {"time", "absorbed"}:
        assert result[key] == pytest.approx(reference(case)[1][key], abs=bound), key


@pytest.mark.parametrize("case", list(CASES)[:7])
@pytest.mark.parametrize("name", ["exact", "static", "hartree-fock", "cis"])
def test_the_lowest_level_is_that_of_the_dense_matrix_or_is_refused(name, case):
    if NEEDS.get(case) == "matrix term" and name in ("hartree-fock", "cis"):
        with pytest.raises(gw.InputError, match=r"a term that is a matrix\. These can: static, exact\."):
            gw.eigenstates(system_of(case), method=CHOSEN[name][0])
        return
    # The best single product of two coupled oscillators feels only the diagonal of their force constants.
    products = (
        {"product term": 1.25, "pair table": 1.4**0.5 + 0.25} if name in ("hartree-fock", "cis") else {}
    )
    found = gw.eigenstates(system_of(case), method=CHOSEN[name][0]).energy
    assert found == pytest.approx([products.get(case, reference(case)[0])], abs=2e-5)


@pytest.mark.parametrize("name", ["exact", "static", "relaxed", "hartree-fock"])
def test_an_uneven_grid_gives_densities_values_and_samples_per_unit_length(name, tmp_path):
    system, start = system_of("uneven grid"), {"a": "exp(-(a - 1)**2/2)", "b": {"level": 0}}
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
    system, method = system_of("even grid"), CHOSEN[name][0]
    start = {"a": "exp(-(a - 1)**2/2)", "b": "exp(-b**2/2)"}
    result = gw.evolve(system, start, until=1, observe={"p": [momenta(EVEN, 1.0, "a")]}, method=method)
    assert result.p == pytest.approx([0, -np.sin(1)], abs=2e-3)
    assert result.meta["warnings"] == []
    fast = gw.evolve(system, start | {"a": "exp(-a**2/2 + 5j*a)"}, until=0.1, method=method)
    assert any("too coarse for the momenta of a " in text for text in fast.meta["warnings"])
