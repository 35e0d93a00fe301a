"""Densities, density matrices, natural orbitals and entropies, against Gaussian states and determinants."""

import math

import numpy as np
import pytest
from scipy.special import eval_hermite

import gpuicwf as gw
from tests.analysis.gaussians import LINE, PLANE
from tests.problems import methods

EVERYTHING = dict.fromkeys(
    ["densities", "momenta", "density_matrices", "occupations", "entropies", "orbitals"], ("r",)
)
PACKETS = {"r": "exp(-(r - 1)**2/2 + 0.5j*r)", "R": "exp(-R**2/2)"}


def gaussian(x, variance, centre=0.0):
    return np.exp(-((x - centre) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def level(n, x, frequency=1.0):
    scaled = math.sqrt(frequency) * x
    norm = (frequency / math.pi) ** 0.25 / math.sqrt(2**n * math.factorial(n))
    return norm * eval_hermite(n, scaled) * np.exp(-(scaled**2) / 2)


class Thermal:
    """A coordinate of a Gaussian state, whose density matrix is that of a warm oscillator."""

    def __init__(self, xx, pp, xp=0.0):
        self.xx, self.pp, self.xp = xx, pp, xp
        self.quanta = math.sqrt(xx * pp - xp**2) - 0.5
        self.frequency = (self.quanta + 0.5) / xx

    @classmethod
    def of(cls, form):
        xx = np.linalg.inv(form.real) / 2
        return cls(xx[0, 0], (form.conj() @ xx @ form).real[0, 0], -(xx @ form.imag)[0, 0])

    def occupations(self, count):
        return (self.quanta / (1 + self.quanta)) ** np.arange(count) / (1 + self.quanta)

    def entropy(self):
        return (1 + self.quanta) * math.log1p(self.quanta) - self.quanta * math.log(max(self.quanta, 1e-300))

    def matrix(self, x, centre=0.0, momentum=0.0):
        middle, apart = (x[:, None] + x) / 2 - centre, x[:, None] - x
        phase = apart * (momentum + self.xp / self.xx * middle)
        return gaussian(middle, self.xx) * np.exp(
            1j * phase - apart**2 * (self.quanta + 0.5) ** 2 / (2 * self.xx)
        )


def trap(count, statistics, interaction="", grid=(-7, 7, 40)):
    particle = gw.Particle(grid=grid, count=count, statistics=statistics)
    return gw.System({"r": particle}, f"sum(r**2/2){interaction}")


@methods(gw.Exact(), gw.Static(tolerance=1e-10), gw.Tree(tolerance=1e-10))
def test_a_ground_state_of_coupled_oscillators_is_thermal_for_each(method):
    result, exact = gw.eigenstates(LINE.system, **EVERYTHING, method=method), Thermal.of(LINE.ground_form())
    assert result.density_r[0] == pytest.approx(gaussian(result.r, exact.xx), abs=1e-5)
    assert result.momentum_density_r[0] == pytest.approx(gaussian(result.p_r, exact.pp), abs=1e-5)
    assert result.density_matrix_r[0] == pytest.approx(exact.matrix(result.r), abs=1e-5)
    assert result.occupation_r[0, :4] == pytest.approx(exact.occupations(4), abs=1e-6)
    assert result.entropy_r[0] == pytest.approx(exact.entropy(), abs=1e-6)
    for n in range(2):
        assert result.orbital_r[0, n] == pytest.approx(
            (-1) ** n * level(n, result.r, exact.frequency), abs=1e-4
        )
    assert result.dimensions["density_matrix_r"] == ("state", "r", "r'")
    assert {"density_r", "momentum_density_r", "density_matrix_r", "entropy_r"} <= {
        *result.meta["error_estimate"]
    }


@methods(
    gw.Exact(),
    gw.Tree(tolerance=1e-4),
    gw.Relaxed(samples=8, accuracy=1e-5),
    gw.Static(tolerance=1e-6),
)
def test_a_moving_packet_entangles_as_its_covariance_says(method):
    result = gw.evolve(LINE.system, PACKETS, until=1.5, every=0.75, **EVERYTHING, method=method)
    for k, time in enumerate(result.time):
        centre, momentum, form = LINE.packet([1, 0], [0.5, 0], time)
        exact = Thermal.of(form)
        errors = {
            "density_matrix_r": result.density_matrix_r[k] - exact.matrix(result.r, centre[0], momentum[0]),
            "momentum_density_r": result.momentum_density_r[k] - gaussian(result.p_r, exact.pp, momentum[0]),
            "entropy_r": result.entropy_r[k] - exact.entropy(),
        }
        for name, error in errors.items():
            assert np.abs(error).max() < 1e-3
            assert np.abs(error).max() < 10 * result.meta["error_estimate"][name] + 1e-6
    assert result.entropy_r[-1] > 0.05


def test_the_momenta_of_a_particle_in_a_plane():
    result = gw.eigenstates(PLANE.system, momenta=["R"], method=gw.Exact())
    variances = PLANE.ground_form()[1:, 1:] / 2
    p = np.stack(
        np.meshgrid(*(result[a] for a in result.dimensions["momentum_density_R"][1:]), indexing="ij"), -1
    )
    exact = np.exp(-np.einsum("...i,ij,...j", p, np.linalg.inv(variances), p) / 2)
    assert result.momentum_density_R[0] == pytest.approx(
        exact / math.tau / np.linalg.det(variances) ** 0.5, abs=1e-5
    )


def test_momenta_on_an_oscillators_grid_and_on_a_ring():
    well = trap(1, None, grid={"kind": "oscillator", "count": 24})
    result = gw.eigenstates(well, 2, momenta=["r"], method=gw.Exact())
    assert result.momentum_density_r[1] == pytest.approx(level(1, result.p_r) ** 2, abs=1e-4)
    ring = gw.System({"r": gw.Particle(grid={"kind": "periodic", "first": 0, "last": 4, "count": 16})}, "0")
    wave = gw.evolve(ring, {"r": "exp(1.5j*pi*r)"}, until=1, momenta=["r"], method=gw.Exact())
    assert wave.momentum_density_r[-1] * math.tau / 4 == pytest.approx(
        1.0 * np.isclose(wave.p_r, 1.5 * np.pi)
    )


@methods(gw.Exact(), gw.Static(tolerance=1e-8), gw.Tree(tolerance=1e-8), gw.HartreeFock())
@pytest.mark.parametrize(
    ("statistics", "filled"), [("fermions", [1, 1, 1]), ("electrons", [2, 1]), ("bosons", [3])]
)
def test_free_identical_particles_fill_their_levels(statistics, filled, method):
    wanted = EVERYTHING | {"densities": ["r", ["r", "r"]]}
    result = gw.eigenstates(trap(3, statistics, grid=(-6, 6, 28)), **wanted, method=method)
    levels = np.array([level(n, result.r) for n in range(len(filled))])
    density = filled @ levels**2
    spins = {"fermions": [3], "electrons": [2, 1], "bosons": []}[statistics]
    exchange = (
        sum((levels[:n].T @ levels[:n]) ** 2 for n in spins) if spins else np.outer(density, density) / 3
    )
    assert result.density_r[0] == pytest.approx(density, abs=1e-4)
    assert result.density_r_r[0] == pytest.approx(np.outer(density, density) - exchange, abs=1e-4)
    assert result.density_matrix_r[0] == pytest.approx(levels.T * filled @ levels, abs=1e-4)
    momenta = sum(own * level(n, result.p_r) ** 2 for n, own in enumerate(filled))
    assert result.momentum_density_r[0] == pytest.approx(momenta, abs=1e-4)
    assert result.occupation_r[0, :4] == pytest.approx(np.pad(filled, (0, 4 - len(filled))), abs=1e-6)
    shares = np.array(filled) / 3
    assert result.entropy_r[0] == pytest.approx(-shares @ np.log(shares), abs=1e-5)
    assert result.wavefunction().density("r") == pytest.approx(density, abs=1e-4)


def test_the_first_excitation_of_free_fermions_lifts_the_last_one():
    result = gw.eigenstates(trap(2, "fermions"), 2, densities=["r"], entropies=["r"], method=gw.CIS())
    assert result.density_r[1] == pytest.approx(level(0, result.r) ** 2 + level(2, result.r) ** 2, abs=1e-6)
    assert result.entropy_r == pytest.approx([math.log(2)] * 2)


def test_a_crowd_of_bosons_has_the_depletion_of_the_harmonic_model():
    count, inner = 50, 2.0
    system = trap(count, "bosons", f" + {(inner**2 - 1) / (2 * count)} * sum_pairs((r - r')**2)", (-5, 5, 30))
    wanted = EVERYTHING | {"densities": ["r", ["r", "r"]]}
    result = gw.eigenstates(system, **wanted, method=gw.Tree(tolerance=1e-8))
    exact = Thermal((1 + (count - 1) / inner) / (2 * count), (1 + (count - 1) * inner) / (2 * count))
    assert result.density_r[0] / count == pytest.approx(gaussian(result.r, exact.xx), abs=1e-5)
    assert result.momentum_density_r[0] / count == pytest.approx(gaussian(result.p_r, exact.pp), abs=1e-5)
    assert result.occupation_r[0, :2] / count == pytest.approx(exact.occupations(2), rel=1e-3)
    assert result.entropy_r[0] == pytest.approx(exact.entropy(), rel=1e-3)
    cell = (result.r[1] - result.r[0]) ** 2
    assert result.density_r_r[0].sum() * cell == pytest.approx(count * (count - 1))
    together = result.r @ result.density_r_r[0] @ result.r * cell
    assert together == pytest.approx((count - 1) * (1 - 1 / inner) / 2, rel=1e-3)


def test_an_ensemble_of_slices_gives_densities_and_refuses_the_rest():
    method = gw.Hermitian(samples=400, estimate=False)
    start = gw.evolve(trap(2, "bosons"), until=0.01, densities=["r"], method=method)
    assert start.density_r[0] == pytest.approx(2 * level(0, start.r) ** 2, abs=1e-3)
    for key in EVERYTHING.keys() - {"densities"}:
        with pytest.raises(gw.InputError, match=f"which {key} needs"):
            gw.evolve(LINE.system, until=1, **{key: ["r"]}, method=method)


@methods(gw.Exact(), gw.Static(tolerance=1e-8), gw.Tree(tolerance=1e-8), gw.HartreeFock())
def test_the_device_agrees_with_the_host(device, method):
    system, wanted = (
        trap(2, "bosons", " + 0.3*sum_pairs((r - r')**2)", (-6, 6, 26)),
        EVERYTHING | {"orbitals": ()},
    )
    wanted |= {"densities": ["r", ["r", "r"]], "orbitals": {"of": "r", "count": 1}, "method": method}
    host, gpu = (gw.eigenstates(system, **wanted, backend=name, strict=True) for name in ("numpy", "cupy"))
    for name in host:
        assert gpu[name] == pytest.approx(host[name], abs=1e-4)


REFUSED = {
    "Unknown particle in momenta": (LINE.system, {"momenta": ["q"]}),
    "entropies must be a list of particles": (LINE.system, {"entropies": True}),
    "Did you mean 'count'": (LINE.system, {"orbitals": {"of": "r", "counts": 2}}),
    "count of orbitals": (LINE.system, {"orbitals": {"of": "r", "count": 0}}),
    "holds more than 48": (LINE.system, {"orbitals": {"of": "r", "count": 49}}),
    "one particle or two": (LINE.system, {"densities": [["r", "R", "r"]]}),
    "is taken": (LINE.system, {"entropies": ["r"], "observe": {"entropy_r": "r"}}),
    "no plane waves": (trap(1, None, grid={"kind": "radial", "last": 6, "count": 20}), {"momenta": ["r"]}),
    "depends on the gauge": (
        gw.System({"r": gw.Particle(grid=[(-5, 5, 9)] * 2, charge=1)}, "r.x**2", vector_potential=["y", "0"]),
        {"momenta": ["r"]},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_requests_are_refused(message):
    system, wanted = REFUSED[message]
    with pytest.raises(gw.InputError, match=message):
        gw.eigenstates(system, **wanted)


def test_a_matrix_that_cannot_be_held_is_refused_before_the_work():
    system = gw.System({"r": gw.Particle(grid=[(-5, 5, 600)] * 2)}, "r.x**2 + r.y**2")
    with pytest.raises(gw.InputError, match="Reporting density_matrices"):
        gw.eigenstates(system, density_matrices=["r"])
