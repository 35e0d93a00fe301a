"""A wavelength stands for the frequency of its light where that is meant, and a length stays a length."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.formula.quantities import resolve_parameters
from gpuicwf.jobs import run_job
from tests.system.full_grid import potential_of

# 800 nm in bohr, and its photon's energy in hartree.
LENGTH, OMEGA = 800 / 0.052917721054, 1.5498024804 / 27.211386246
OSCILLATOR = "[particles.x]\ngrid = [-35, 35, 60]\ncharge = -1\n[method]\nkind = 'exact'\n"


@pytest.mark.parametrize(
    ("name", "uses"),
    [
        ("omega", {}),
        ("ω", {"potential": "ω*exp(-x**2)"}),
        ("omega", {"field": "0.05*sin(omega*t/16)**2*cos(omega*t + 1)"}),
        ("w", {"field": "sin(w*t)"}),
        ("pump", {"field": ["0", "sin(pump*t)"]}),
        ("w", {"field": "0.1*(t < period)"}),
        ("w", {"task": {"until": "10*period"}}),
        ("w0", {"potential": "w0**2*x**2/2 + 0.1*x**4"}),
        ("w", {"potential": "sum(M*w**2*(x - L)**2/2) + sum_pairs(exp(-(x - x')**2/L**2))"}),
        ("E0", {"potential": "E0*(abs(x) > L)"}),
    ],
)
def test_a_wavelength_is_a_frequency_by_its_name_or_its_use(name, uses):
    values = resolve_parameters({name: "800 nm", "period": f"2*pi/{name}", "L": "1 nm", "M": "2 amu"}, uses)
    assert [values[name], values["period"]] == pytest.approx([OMEGA, 2 * np.pi / OMEGA])
    assert values["L"] == pytest.approx(LENGTH / 800)
    assert values.notes == [f"{name} = 800 nm is read as a wavelength, so {name} is ħω = 1.5498 eV."]


@pytest.mark.parametrize(
    ("name", "uses"),
    [
        ("w", {"potential": "-exp(-x**2/w**2)"}),
        ("omega0", {"potential": "-exp(-2*x**2/omega0**2)"}),
        ("w", {"potential": "(x**2 - w**2)**2"}),
        ("w", {"potential": "x**4 - 2*w**2*x**2", "particles": {"x": {"grid": ["-3*w", "3*w", 9]}}}),
        ("w", {"potential": "where(abs(x) < w/2, 0, 0.1*w)"}),
        ("lam", {"potential": "cos(2*pi*x/lam)", "field": "sin(2*pi*c*t/lam)"}),
        ("lam", {"field": "sin(2*pi*137.036*t/lam)"}),
        ("a", {"potential": "x**4 - 2*a**2*x**2"}),
        ("sigma", {}),
    ],
)
def test_a_length_that_is_used_as_one_stays_one(name, uses):
    values = resolve_parameters({name: "800 nm"}, uses)
    assert values[name] == pytest.approx(LENGTH)
    assert not values.notes


@pytest.mark.parametrize(("name", "uses"), [("w", {}), ("depth", {"potential": "-depth*exp(-x**2)"})])
def test_a_doubtful_length_stays_one_with_a_note(name, uses):
    values = resolve_parameters({name: "800 nm"}, uses)
    assert values[name] == pytest.approx(LENGTH)
    assert f"2*pi*c/{name}" in values.notes[0]


def test_wavelengths_that_are_added_are_read_alike():
    values = resolve_parameters({"w1": "800 nm", "w2": "400 nm"}, {"field": "sin((w2 - w1)*t)"})
    assert values == pytest.approx({"w1": OMEGA, "w2": 2 * OMEGA})


@pytest.mark.parametrize(
    ("parameters", "keywords", "message"),
    [
        ({"w": "800 nm"}, {"potential": "cos(x/w)", "field": "sin(w*t)"}, "as a length in potential"),
        ({"L": "800 nm"}, {"field": "sin(L*t)"}, r"2\*pi\*c/L"),
        ({"omega": "0 nm"}, {}, "greater than zero"),
    ],
)
def test_a_doubtful_wavelength_is_refused(parameters, keywords, message):
    with pytest.raises(gw.InputError, match=message):
        gw.System({"x": gw.Particle((-1, 1, 4))}, parameters=parameters, **keywords)


def test_a_system_reads_its_potential_and_field_with_the_frequency():
    particle = gw.Particle((-1, 1, 3), charge=-1)
    system = gw.System({"x": particle}, "w**2*x**2", field="sin(w*t)", parameters={"w": "800 nm"})
    assert potential_of(system) == pytest.approx([OMEGA**2, 0, OMEGA**2])
    assert system.field(np.array([10.0]))[0] == pytest.approx([np.sin(10 * OMEGA)])


@pytest.mark.parametrize("ends", [("400 nm", "1600 nm"), ("1.6 um", "lam"), (OMEGA / 2, "400 nm")])
def test_a_spectrum_between_two_wavelengths_peaks_at_the_oscillator_s(ends):
    particle, parameters = gw.Particle((-35, 35, 40), charge=-1), {"omega": "800 nm", "lam": "400 nm"}
    system = gw.System({"x": particle}, "omega**2*x**2/2", parameters=parameters)
    result = gw.spectrum(system, 1e-4, 1500, (*ends, 7), method=gw.Static())
    assert result.frequency == pytest.approx(np.linspace(0.5, 2, 7) * OMEGA)
    assert result.to_units("frequency=nm").frequency[result.absorption.argmax()] == pytest.approx(800)
    assert "read as a wavelength" in result.meta["notes"][0]


def test_every_point_of_a_scan_between_two_wavelengths_is_one(tmp_path):
    (job := tmp_path / "job.toml").write_text(
        f"{OSCILLATOR}[parameters]\nw = '800 nm'\n[hamiltonian]\npotential = 'w**2*x**2/2'\n"
        "[task]\nkind = 'eigenstates'\n[scan]\nw = {first = '400 nm', last = '800 nm', count = 3}"
    )
    assert run_job(job).energy[:, 0] == pytest.approx(np.array([2, 4 / 3, 1]) * OMEGA / 2, rel=1e-5)
