import re

import numpy as np
import pytest
import xarray

import gpuicwf as gw
from tests.tasks.ensembles.systems import ROUGH, pair, well

# CODATA 2018, which later adjustments leave alone to these digits.
EV, WAVENUMBER, ANGSTROM, FEMTOSECOND, DEBYE = 27.211386, 219474.63, 0.52917721, 0.024188843, 2.5417465


@pytest.fixture(scope="module")
def swing():
    options = {"densities": ["x", ["x", "y"]], "populations": {"of": "y", "count": 2}, "method": gw.Exact()}
    start = {"x": "exp(-(x - 1)**2/2)", "y": {"level": 0}}
    return gw.evolve(pair(0.0), start, until=1, every=0.5, observe={"mean": "x", "dipole": "-x"}, **options)


def test_energies_come_with_their_deviations_and_estimates():
    method = gw.Static(samples=16, levels=2)
    atomic = gw.eigenstates(pair(), method=method, repeats=2, members=True)
    result = atomic.to_units("eV")
    for name in ("energy", "energy_std", "energy_members"):
        assert (result[name], result.units[name]) == (pytest.approx(EV * atomic[name], rel=1e-7), "eV")
    estimate = atomic.meta["error_estimate"]["energy"]
    assert result.meta["error_estimate"]["energy"] == pytest.approx(EV * estimate, rel=1e-7)
    assert result.to_units("cm⁻¹").energy == pytest.approx(WAVENUMBER * atomic.energy)
    assert "energy (eV)" in str(result)
    assert atomic.units["energy"] == "hartree"


@pytest.mark.parametrize(("unit", "size"), [("Å", ANGSTROM), ("cm", 1e-8 * ANGSTROM)])
def test_densities_still_integrate_to_one_and_give_the_mean(swing, unit, size):
    result = swing.to_units("nm").to_units("fs", unit).to_units(unit)
    assert result.time == pytest.approx(FEMTOSECOND * swing.time)
    assert result.mean == pytest.approx(size * np.cos(swing.time), rel=1e-4, abs=0)
    assert np.trapezoid(result.x * result.density_x, result.x) == pytest.approx(result.mean, rel=1e-6, abs=0)
    assert np.trapezoid(np.trapezoid(result.density_x_y, result.y), result.x) == pytest.approx(1)
    # With one surface populated, D_00 = ∫ρ².
    assert result.coherence[:, 0, 0] == pytest.approx(np.trapezoid(result.density_x**2, result.x))


def test_a_named_unit_wins_and_stays(swing):
    result = swing.to_units("nm", dipole="debye").to_units("Å")
    assert result.dipole == pytest.approx(-DEBYE * np.cos(swing.time), rel=1e-4)


def test_an_observable_has_a_unit_only_if_its_formula_tells():
    units = {
        "2*abs(x)": "bohr",
        "1/sqrt(x**4 + x**4 + 0*x**4)**-1": "bohr^2",
        "(x > 1)*pi": "1",
        "x + 1": "a.u.",
        "k*x**2": "a.u.",
        "exp(x)": "a.u.",
    }
    observe = {f"o{k}": formula for k, formula in enumerate(units)}
    result = gw.eigenstates(well(), observe=observe | {"f": lambda x: x}, method=gw.Exact())
    assert [result.units[name] for name in [*observe, "f"]] == [*units.values(), "a.u."]
    assert result.to_units("eV", "nm").o4 == result.o4
    assert result.to_units(o4="eV").o4 == pytest.approx(EV / 2)


def test_like_particles_count_one_by_one():
    system = gw.System({"e": gw.Particle((-6, 6, 20), count=2)}, "e1**2/2 + e2**2/2")
    result = gw.eigenstates(system, observe={"gap": "(e1 - e2)**2"}, method=gw.Exact())
    assert result.to_units("Å").gap == pytest.approx(ANGSTROM**2 * result.gap)


def test_a_spectrum_has_a_wavelength_and_a_cross_section():
    atomic = gw.spectrum(well(), 1e-4, 20, (0.5, 1, 2), method=gw.Exact())
    result = atomic.to_units("cm^2", frequency="nm")
    assert result.frequency == pytest.approx(1e7 / (WAVENUMBER * atomic.frequency))
    assert result.absorption / atomic.absorption == pytest.approx((1e-8 * ANGSTROM) ** 2, rel=1e-7, abs=0)
    assert result.to_units("Å", "eV").frequency == pytest.approx(EV * atomic.frequency)


@pytest.mark.parametrize("suffix", [".nc", ".json", ".csv"])
def test_files_keep_the_units(swing, suffix, tmp_path):
    swing.to_units("fs", "Å").save(path := tmp_path / f"a{suffix}")
    assert gw.load(path).to_units("bohr").density_x == pytest.approx(swing.density_x)
    if suffix == ".nc":
        with xarray.open_dataset(path) as dataset:
            assert (dataset.time.units, dataset.density_x_y.units, dataset.norm.units) == ("fs", "Å^-2", "1")
            assert dataset.time.dtype == float


@pytest.mark.parametrize(
    ("units", "message"),
    [
        (["evv"], "Unknown unit"),
        (["eV", "meV"], "Both eV and meV"),
        (["tesla"], "Say which array"),
        (["debye"], "Say which array"),
        (["energy=nm"], "energy measures energy, and nm measures length"),
        (["enrgy=eV"], "Did you mean 'energy'?"),
        ([3], "A unit is text"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(units, message):
    with pytest.raises(gw.InputError, match=re.escape(message)):
        gw.eigenstates(well(), method=ROUGH).to_units(*units)
