"""The energy, the harmonic spectrum, and the flux into absorbers with its spectrum."""

import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp

import gpuicwf as gw
from tests.problems import COUPLING, methods, oscillators

MOVING = gw.Exact(), gw.Static(tolerance=1e-7), gw.Tree(tolerance=1e-4), gw.Relaxed(samples=4, accuracy=1e-5)
PULSE = "0.2 * sin(pi*t/20)**2 * sin(1.3*t)"
LEAVING = "exp(-x**2/8 + 1.5j*x)"


def pulse(t):
    return 0.2 * np.sin(np.pi * t / 20) ** 2 * np.sin(1.3 * t)


def classical_pair(times):
    """The acceleration of the charged one of two driven oscillators, and the energy of their motion."""
    stiffness = np.array([[1, COUPLING], [COUPLING, 1]])

    def rates(t, y):
        return [*y[2:], *([pulse(t), 0] - stiffness @ y[:2])]

    x, v = np.split(solve_ivp(rates, (0, 20), [0] * 4, t_eval=times, rtol=1e-11, atol=1e-13).y, 2)
    energy = (v**2 + x * (stiffness @ x)).sum(axis=0) / 2 - pulse(times) * x[0]
    return pulse(times) - stiffness[0] @ x, energy


def windowed(times, values, frequencies):
    waves = np.exp(1j * np.outer(frequencies, times)) * np.sin(np.pi * times / times[-1]) ** 2
    return np.abs(np.trapezoid(waves * values, times)) ** 2


def leaving_in_energy(energies, centre=1.5):
    """dP/dE of the packet LEAVING to the left and to the right, once its mean momentum is `centre`."""
    momenta = np.sqrt(2 * energies)[:, None] * [-1, 1]
    return np.exp(-4 * (momenta - centre) ** 2) * math.sqrt(4 / math.pi) / np.abs(momenta)


def free(**more):
    return gw.Particle(grid=(-50, 50, 201), absorber=20, **more)


@methods(*MOVING, gw.HartreeFock())
def test_driven_oscillators_radiate_and_gain_energy_as_classical_ones(method):
    wanted = {"energy": True, "harmonics": {"frequency": 1.3, "highest": 3}}
    result = gw.evolve(oscillators(field=PULSE), until=20, every=2, **wanted, method=method)
    acceleration, energy = classical_pair(times := np.linspace(0, 20, 2001))
    assert result.field == pytest.approx(pulse(result.time), abs=1e-12)
    assert result.acceleration == pytest.approx(acceleration[::200], abs=5e-4)
    assert result.energy - result.energy[0] == pytest.approx(energy[::200], abs=5e-4)
    exact = windowed(times, acceleration, 1.3 * result.order)
    assert result.harmonics == pytest.approx(exact, abs=2e-3 * exact.max())
    assert result.order[-1] == 3
    assert result.units["energy"] == "hartree"
    if method.kind != "hartree-fock":
        assert {"energy", "harmonics", "acceleration"} <= {*result.meta["error_estimate"]}


def test_an_atom_emits_odd_harmonics_and_force_and_dipole_agree():
    atom = gw.System(
        {"x": gw.Particle(grid=(-60, 60, 301), charge=-1, absorber=20)},
        "-1/sqrt(x**2 + 2)",
        field="0.02 * sin(pi*t/800)**2 * sin(0.1*t)",
    )
    wanted = {"harmonics": {"frequency": 0.1, "highest": 6}, "observe": {"dipole": "-x"}}
    result = gw.evolve(atom, until=800, every=0.25, **wanted, method=gw.Exact())
    lines = np.interp([1, 2, 3], result.order, result.harmonics)
    from_dipole = windowed(result.time[1:-1] - 0.25, np.diff(result.dipole, 2) / 0.25**2, [0.1, 0.3])
    assert lines[::2] == pytest.approx(from_dipole, rel=0.01)
    assert lines[1] < 1e-3 * lines[2]
    assert (result["harmonics.error"] < 0.01 * result.harmonics.max()).all()


def test_in_a_box_the_walls_push_too():
    box = gw.Particle(grid={"kind": "box", "first": -2, "last": 2, "count": 40}, charge=1)
    wanted = {"harmonics": {"frequency": 1.3, "highest": 3}, "observe": {"dipole": "x"}}
    result = gw.evolve(
        gw.System({"x": box}, "0", field=PULSE), until=20, every=0.01, **wanted, method=gw.Exact()
    )
    exact = windowed(result.time, np.gradient(np.gradient(result.dipole, 0.01), 0.01), 1.3 * result.order)
    assert result.harmonics == pytest.approx(exact, abs=1e-3 * exact.max())


@methods(gw.Exact(), gw.Tree(tolerance=1e-4))
def test_the_centre_of_identical_charges_radiates_whatever_their_repulsion(method):
    group = gw.Particle(grid=(-7, 7, 32), charge=-1, count=2, statistics="electrons")
    potential = "sum(e**2/2) + sum_pairs(1/sqrt((e - e')**2 + 1))"
    result = gw.evolve(
        gw.System({"e": group}, potential, field="0.1*t"), until=3, every=1, harmonics=1, method=method
    )
    assert result.acceleration == pytest.approx(0.2 * np.sin(result.time), abs=2e-4)


def test_a_quench_of_a_crowd_keeps_the_energy_that_it_put_in():
    bosons = gw.Particle(grid=(-6, 6, 30), count=40, statistics="bosons")
    system = gw.System({"x": bosons}, "sum(x**2/2) + (t > 0) * 0.25/39 * sum_pairs((x - x')**2)")
    result = gw.evolve(system, until=1, every=0.5, energy=True, method=gw.Tree())
    assert result.energy == pytest.approx([25] * 3, rel=1e-4)


def test_a_field_in_a_plane_has_a_component_for_each_axis():
    particle = gw.Particle(grid=[(-6, 6, 26)] * 2, charge=1)
    system = gw.System({"r": particle}, "(r.x**2 + 4*r.y**2)/2", field=["0.1*t", "-0.2*t"])
    result = gw.evolve(system, until=2, every=1, harmonics=1, method=gw.Exact())
    assert result.field == pytest.approx(np.outer(result.time, [0.1, -0.2]))
    exact = np.sin(np.outer(result.time, [1, 2])) * [0.1, -0.1]
    assert result.acceleration == pytest.approx(exact, abs=1e-4)


@methods(gw.Exact(), gw.Tree(), gw.Relaxed(samples=1, accuracy=1e-3), gw.HartreeFock())
def test_a_free_packet_leaves_with_its_own_momenta(method):
    wanted = {"of": ["x"], "energies": (0.3, 3, 55)}
    start = {"x": f"2*{LEAVING} + exp(-x**2/8 - 1.5j*x)"}
    result = gw.evolve(gw.System({"x": free()}, "0"), start, until=120, every=30, flux=wanted, method=method)
    exact = 0.8 * leaving_in_energy(result.kinetic_energy) + 0.2 * leaving_in_energy(
        result.kinetic_energy, -1.5
    )
    assert result.flux_spectrum_x == pytest.approx(exact, abs=0.01 * exact.max())
    assert result.absorbed_x[-1] == pytest.approx([0.2, 0.8], abs=2e-3)
    assert result.absorbed_x.sum(axis=1) == pytest.approx(result.absorbed, abs=1e-4)


@methods(gw.Relaxed(samples=1), gw.Dynamic(samples=2))
def test_the_estimate_sees_steps_that_are_as_long_as_the_samples_allow(method):
    system, wanted = gw.System({"x": free()}, "0"), {"until": 60, "flux": {"of": "x", "energies": (1, 3, 21)}}
    result, exact = (gw.evolve(system, {"x": LEAVING}, **wanted, method=own) for own in (method, gw.Exact()))
    error = np.abs(result.flux_spectrum_x - exact.flux_spectrum_x).max()
    assert 1e-3 < error < 2 * result.meta["error_estimate"]["flux_spectrum_x"]


def test_the_flux_is_the_rate_of_absorption():
    system = gw.System({"x": free()}, "0")
    result = gw.evolve(system, {"x": LEAVING}, until=40, every=0.1, flux=["x"], method=gw.Exact())
    assert cumulative_trapezoid(result.flux_x[:, 1], result.time) == pytest.approx(
        result.absorbed[1:], abs=1e-4
    )
    assert result.absorbed[-1] > 0.5


def test_a_field_that_outlasts_the_flight_still_shifts_the_spectrum():
    """Its impulse is 0.2, and half the packet has been absorbed before half of that is given."""
    system = gw.System({"x": free(charge=1)}, "0", field="0.2/30 * sin(pi*t/60)**2 * (t < 60)")
    wanted = {"of": "x", "energies": (0.3, 3, 55)}
    result = gw.evolve(system, {"x": LEAVING}, until=120, flux=wanted, method=gw.Exact())
    exact = leaving_in_energy(result.kinetic_energy, 1.7)
    assert result.flux_spectrum_x == pytest.approx(exact, abs=0.01 * exact.max())


@methods(gw.Exact(), gw.Tree(tolerance=0.02))
def test_a_fragment_that_is_entangled_with_what_stays_has_the_sum_of_its_channels(method):
    """The level s = 1 gives the packet a step of 0.5 to climb."""
    particles = {
        "x": gw.Particle(grid=(-90, 90, 361), absorber=20),
        "s": gw.Particle(grid={"kind": "levels", "count": 2}),
    }
    system = gw.System(particles, "0.5 * (s == 1) * (1 + tanh((x - 10)/2))/2")
    wanted = {"of": "x", "energies": (0.3, 3, 55)}
    with pytest.warns(gw.AccuracyWarning, match="short flight"):
        result = gw.evolve(system, {"x": LEAVING, "s": "1"}, until=160, flux=wanted, method=method)
    exact = (leaving_in_energy(result.kinetic_energy) + leaving_in_energy(result.kinetic_energy + 0.5))[
        :, 1
    ] / 2
    error = np.abs(result.flux_spectrum_x[:, 1] - exact).max()
    assert error < 0.05 * exact.max()
    assert error < 3 * result.meta["grid_error"]["flux_spectrum_x"]


def test_photoelectrons_have_the_photons_energy_less_the_binding():
    """The Pöschl-Teller well binds by 1/2."""
    system = gw.System(
        {"x": gw.Particle(grid=(-50, 50, 321), absorber=20, charge=-1)},
        "-1/cosh(x)**2",
        field="0.02 * sin(pi*t/100)**2 * sin(1.2*t) * (t < 100)",
    )
    wanted = {"of": "x", "energies": (0.3, 2.3, 201)}
    result = gw.evolve(system, until=180, flux=wanted, method=gw.Exact())
    energies, spectrum = result.kinetic_energy, result.flux_spectrum_x.sum(axis=1)
    assert energies[spectrum.argmax()] == pytest.approx(0.7, abs=0.011)
    assert energies[120:][spectrum[120:].argmax()] == pytest.approx(1.9, abs=0.011)
    assert np.trapezoid(spectrum, energies) == pytest.approx(result.absorbed[-1], rel=0.01)


@pytest.mark.parametrize(("tail", "escape"), [("-2/sqrt(x**2 + 25)", -0.38), ("0.5*exp(-x**2/50)", 0.48)])
def test_the_energy_is_that_far_beyond_a_coulomb_tail(tail, escape):
    """The mean kinetic energy at the end is the packet's whole energy. The tail holds 0.067 of that."""
    wanted = {"flux": {"of": "x", "energies": (0.02, 6, 300)}, "energy": True, "method": gw.Exact()}
    result = gw.evolve(gw.System({"x": free()}, tail), {"x": "exp(-x**2/8 + 2j*x)"}, until=200, **wanted)
    spectrum = result.flux_spectrum_x.sum(axis=1)
    assert result.energy[0] == pytest.approx(2.0625 + escape, abs=0.01)
    assert result.kinetic_energy @ spectrum / spectrum.sum() == pytest.approx(result.energy[0], abs=0.01)


@pytest.mark.parametrize(("until", "every", "noted"), [(1, 0.3, True), (0.9, 0.3, False), (1, None, False)])
def test_a_short_last_interval_is_noted(until, every, noted):
    result = gw.evolve(oscillators(1), until=until, every=every, method=gw.Exact())
    assert any("last interval is 0.333" in note for note in result.meta["notes"]) == noted


@methods(gw.Exact(), gw.Tree(), gw.Relaxed(samples=2, estimate=False))
@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("alone", [True, False])
def test_the_device_agrees_with_the_host(device, method, alone):
    particles = {"x": gw.Particle(grid=(-14, 14, 57), absorber=7, charge=1)}
    particles |= {} if alone else {"y": gw.Particle(grid=(-5, 5, 18))}
    system = gw.System(particles, "-1/cosh(x)**2" + " + y**2/2" * (not alone), field="0.2*sin(t)")
    start = {"x": "exp(-x**2/2 + 2j*x)"} | ({} if alone else {"y": {"level": 0}})
    wanted = {
        "energy": True,
        "harmonics": {"frequency": 1, "highest": 3},
        "flux": {"of": "x", "energies": (1, 3, 5)},
    }
    wanted |= {"autocorrelation": {"frequencies": (0, 4, 9)}, "until": 1, "method": method, "strict": True}
    host, gpu = (gw.evolve(system, start, **wanted, backend=name) for name in ("numpy", "cupy"))
    for name in host:
        assert gpu[name] == pytest.approx(host[name], abs=1e-4)


REFUSED = {
    "no particle has a charge": (gw.System({"x": free()}, "x**2"), {"harmonics": 1}),
    "frequency of harmonics": (oscillators(), {"harmonics": -1}),
    "must lie between 1 and": (oscillators(), {"harmonics": {"frequency": 1, "highest": 0.5}}),
    "Did you mean 'highest'": (oscillators(), {"harmonics": {"frequency": 1, "higest": 5}}),
    "x0 has none": (oscillators(), {"flux": ["x0"]}),
    "Keep within that": (gw.System({"x": free()}, "x**2"), {"flux": {"of": "x", "energies": (0, 99, 5)}}),
    "has several axes": (
        gw.System({"x": gw.Particle(grid=[(-9, 9, 19)] * 2, absorber=3)}, "x.x**2 + x.y**2"),
        {"flux": {"of": "x", "energies": (0, 1, 5)}},
    ),
    "energy must be true or false": (oscillators(), {"energy": 1.5}),
    "which energy needs": (oscillators(), {"energy": True, "method": gw.Hermitian()}),
    "is taken": (oscillators(), {"energy": True, "observe": {"energy": "x0"}}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_requests_are_refused(message):
    system, wanted = REFUSED[message]
    with pytest.raises(gw.InputError, match=message):
        gw.evolve(system, until=1, **wanted)
