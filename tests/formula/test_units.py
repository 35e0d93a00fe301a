import math

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.errors import InputError
from gpuicwf.formula.quantities import dimension_of, from_atomic, quantity, resolve_parameters
from tests.system.full_grid import potential_of

FS = 41.341373335


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 fs", FS),
        ("1000 as", FS),
        ("1e-3 ps", FS),
        ("-2.5e1fs", -25 * FS),
        ("2*k fs", 6 * FS),
        ("(1 + k/2) fs", 2.5 * FS),
        ("27.211386246 eV", 1),
        ("27211.386246 meV", 1),
        ("0.52917721 angstrom", 1),
        ("0.052917721 nm", 1),
        ("1 amu", 1822.888486),
        ("1 + k", 4),
        ("1e2", 100),
    ],
)
def test_quantities_come_out_in_atomic_units(text, expected):
    assert quantity(text, {"k": 3.0}, "a test", "any") == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "dimension", "message"),
    [
        ("1 eV", "time", "takes a unit of time, and eV measures energy"),
        ("1 fs", None, "takes no unit"),
        ("1 fsec", "time", "Did you mean 'fs'"),
        ("k + 2 fs", "time", "last number or to the whole"),
        ("(k) - (2) fs", "time", "last number or to the whole"),
        ("2*pi/2.7 fs", "any", "last number or to the whole"),
        ("1/0", None, "finite real"),
        ("1j", None, "finite real"),
        (None, None, "finite real"),
    ],
)
def test_a_bad_quantity_says_what_is_wrong(text, dimension, message):
    with pytest.raises(InputError, match=message):
        quantity(text, {"k": 3.0}, "a test", dimension)


def test_parameters_use_each_other_in_any_order():
    values = resolve_parameters({"T": "n*fs", "n": "2*gamma", "gamma": 3, "fs": "1 fs"})
    assert values == pytest.approx({"T": 6 * FS, "n": 6, "gamma": 3, "fs": FS})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": "b", "b": "a"}, "circle"),
        ({"a": "omeg", "omega": 1}, "Did you mean 'omega'"),
        ({"2a": 1}, "letters, digits"),
        ({"a": [1]}, "finite real"),
        ([1], "must map names"),
    ],
)
def test_bad_parameters_say_what_is_wrong(parameters, message):
    with pytest.raises(InputError, match=message):
        resolve_parameters(parameters)


@pytest.mark.parametrize(
    ("units", "dimension", "atomic_unit"),
    [
        ("eV ev", "energy", 27.211386246),
        ("cm^-1 cm⁻¹ cm-1 1/cm cm**-1", "energy", 219474.63136),
        ("THz", "energy", 6579.6839205),
        ("kHz KHz khz", "energy", 6.5796839205e12),
        ("MHz", "energy", 6.5796839205e9),
        ("mHz", "energy", 6.5796839205e18),
        ("Hz", "energy", 6.5796839205e15),
        ("\u00b5eV \u03bceV ueV", "energy", 27.211386246e6),
        ("K kelvin \u212a", "energy", 315775.02480),
        ("nK", "energy", 315775.02480e9),
        ("J", "energy", 4.3597447222e-18),
        ("kcal/mol kcal·mol⁻¹", "energy", 627.50947406),
        ("kJ/mol KJ/mol", "energy", 2625.4996395),
        ("\u00b5m \u03bcm um micron", "length", 5.2917721e-5),
        ("m", "length", 5.2917721e-11),
        ("pm Pm PM", "length", 52.917721),
        ("ms", "time", 2.4188843266e-14),
        ("\u00b5s us", "time", 2.4188843266e-11),
        ("s", "time", 2.4188843266e-17),
        ("kg", "mass", 9.1093837e-31),
        ("g/mol", "mass", 5.48579909e-4),
        ("Å \u212b Angstrom", "length", 0.52917721),
        ("Å^2 Å²", "area", 0.28002852),
        ("Å/fs", "velocity", 21.8769126),
        ("m/s", "velocity", 2.18769126e6),
        ("amu*Å/fs", "momentum", 21.8769126 / 1822.888486),
        ("V/Å", "electric field", 51.4220675),
        ("MV/cm", "electric field", 5142.20675),
        ("W/cm² W/cm2 W/cm^2", "intensity", 3.5094455e16),
        ("T tesla", "magnetic field", 235051.757),
    ],
)
def test_units_go_in_and_out_with_their_codata_sizes(units, dimension, atomic_unit):
    for unit in units.split():
        assert dimension_of(unit) == dimension
        assert from_atomic(2.0, unit, dimension) == pytest.approx(2 * atomic_unit, rel=1e-7)
        assert quantity(f"{atomic_unit} {unit}", {}, "a test", dimension) == pytest.approx(1, rel=1e-7)
        with pytest.raises(InputError, match="unit of m"):
            from_atomic(1.0, unit, "momentum" if dimension == "mass" else "mass")


def test_letter_case_that_tells_units_apart_is_not_guessed():
    assert from_atomic(1, "meV") / from_atomic(1, "MeV") == pytest.approx(1e9)
    with pytest.raises(InputError, match="Unknown unit"):
        quantity("1 mev", {}, "a test", "any")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("mhz", "'mHz' or 'MHz'"),
        ("kilohertz", "'kHz'"),
        ("microns", "'micron'"),
        ("nanometres", "'nm'"),
        ("usec", "'us'"),
        ("hartee", "'hartree'"),
        ("k", "'K'"),
        *((name, None) for name in ("kG", "Hx", "kN", "EHz", "C", "foot")),
    ],
)
def test_a_suggested_unit_is_the_same_one_in_another_spelling(written, meant):
    with pytest.raises(InputError, match="Unknown unit") as raised:
        quantity(f"1 {written}", {}, "a test", "any")
    assert f"Did you mean {meant}?" in str(raised.value) if meant else "mean" not in str(raised.value)


def test_c_is_the_speed_of_light_and_says_so():
    values = resolve_parameters({"m": "0.51099895 MeV/c**2", "v": "c/137.036"})
    assert values == pytest.approx({"m": 1, "v": 1})
    assert "speed of light" in values.notes[0]
    with pytest.raises(InputError, match="Unknown name"):
        resolve_parameters({"a": "C"})


def test_a_user_s_name_wins_over_the_constant_and_the_units():
    own = {"c": 2, "K": 3, "J": 5, "g": 7, "ms": 11, "mol": 13}
    values = resolve_parameters(own | {"a": "c*K*J*g*ms", "b": "1 hartree*K/ms*g/mol", "d": "1 kelvin"})
    assert [values[name] for name in "abd"] == pytest.approx([2310, 21 / 143, 1 / 315775.0248])
    assert not values.notes
    for name in ("K", "J", "ms"):
        with pytest.raises(InputError, match="could be a unit or the name"):
            quantity(f"2 {name}", values, "a test", "any")
    particle = gw.Particle((-6, 6, 32))
    result = gw.eigenstates(gw.System({"c": particle}, "c**2/2"), observe={"K": "c**2"}, method=gw.Exact())
    assert result["K"] == pytest.approx([0.5])


def test_two_pi_before_hertz_is_pointed_out():
    assert "2π" in resolve_parameters({"w": "2*pi*1 kHz"}).notes[0]
    assert not resolve_parameters({"w": "1 kHz", "T": "2*pi/(1 kHz)"}).notes


def test_an_atom_in_a_trap_has_its_levels_in_the_laboratory_s_units():
    atom = gw.Particle(("-2.5 um", "2.5 µm", 48), mass="1.443e-25 kg")
    trap = gw.System({"x": atom}, "M*w**2*x**2/2", parameters={"M": "1.443e-25 kg", "w": "1 kHz"})
    levels = gw.eigenstates(trap, 2, observe={"width": "x**2"}, method=gw.Exact())
    converted = levels.to_units("kHz", "µm")
    assert converted.energy == pytest.approx([0.5, 1.5])
    assert converted["width"][0] == pytest.approx(1.054571817e-34 / (4e3 * math.pi * 1.443e-25) * 1e12)
    assert converted.to_units("nK").energy[0] == pytest.approx(23.9962154)
    assert levels.to_units("kJ mol-1").energy[0] == pytest.approx(500 * 3.990312712e-13)


def moving_packet(particle, potential, packet, field, until, **parameters):
    system = gw.System({"R": particle}, potential, field=field, parameters=parameters)
    return gw.evolve(system, {"R": packet}, until=until, observe={"mean": "R"}, method=gw.Exact())


def test_a_driven_packet_stated_in_units_moves_as_in_atomic_units_and_as_newton_says():
    stated = moving_packet(
        gw.Particle(("-0.2 Å", "0.22 nm", 96), "1 amu", 1),
        "5 eV/Å² * (R - 1 Å)²/2",
        "exp(-((R - 1 Å)/(0.17 Å))**2 + 1j*M*v*R)",
        "sqrt(I)",
        "4 fs",
        M="1 amu",
        v="0.02 Å/fs",
        I="1e12 W/cm²",
    )
    length, mass = 1 / 0.529177210544, 1822.888486
    k, v, field = 5 / 27.211386246 / length**2, 0.02 * length / FS, math.sqrt(1e12 / 3.5094455e16)
    atomic = moving_packet(
        gw.Particle((-0.2 * length, 2.2 * length, 96), mass, 1),
        f"{k}*(R - {length})**2/2",
        f"exp(-((R - {length})/{0.17 * length})**2 + 1j*{mass * v}*R)",
        field,
        4 * FS,
    )
    omega = math.sqrt(k / mass)
    newton = length + v / omega * math.sin(omega * 4 * FS) + field / k * (1 - math.cos(omega * 4 * FS))
    assert stated.mean == pytest.approx(atomic.mean, abs=1e-8)
    assert stated.mean[-1] == pytest.approx(newton, abs=1e-5)


STATED = {"E": "2 eV", "T": "20 fs", "I": "1e14 W/cm2", "half": "I/2", "L": "1 nm", "B": "3 tesla", "m": 2}


def with_units(**keywords):
    return gw.System({"x": gw.Particle((-1, 1, 4), charge=1)}, parameters=STATED, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"potential": "2 fs * exp(-x**2)"}, "takes a unit of energy"),
        ({"potential": "0.5 * 3 eV/Å * x**2"}, "takes a unit of energy"),
        ({"potential": "E*exp(-(x - 1 eV)**2)"}, "cannot be added"),
        ({"potential": "E*cos(x - T)"}, "cannot be added"),
        ({"potential": "E*exp(-x**2/(1 Å))"}, "a pure number is needed"),
        ({"potential": "x/2 nm"}, "last number or to the whole"),
        ({"potential": "0.5*x**2 + 0.1*x**4 eV"}, "last number or to the whole"),
        ({"potential": "x/nm"}, r"as in \(1 nm\)"),
        ({"potential": "x**2/(2 m)"}, "operator such as"),
        ({"field": "E*sin(t/T)"}, "takes a unit of electric field"),
        ({"field": "0.1*sin(L*t)"}, "a pure number is needed"),
        ({"field": "0.1*(t < 2 nm)"}, "cannot be added or compared"),
        ({"field": "0.5*half*sin(t)"}, r"Write sqrt\(I\)"),
        ({"field": "1e14 W/cm^2 * sin(t)"}, r"Write sqrt\(I\)"),
        ({"field": "sin(t/(2 T))"}, "could be a unit or the name"),
        ({"vector_potential": "3 tesla"}, "takes a unit of momentum"),
    ],
)
def test_a_unit_of_the_wrong_dimension_in_a_formula_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        with_units(**keywords)


def test_atomic_numbers_mix_with_units():
    system = with_units(
        potential="E**2*x**2/2 + 0.01*(x - 1 Å)**2 - 1 eV",
        field="sqrt(half)*sin(pi*t/T)**2*cos(E*t)*(t < 10 fs)",
        vector_potential="B*x/2",
    )
    x, electronvolt = np.linspace(-1, 1, 4), 1 / 27.211386246
    expected = (2 * electronvolt * x) ** 2 / 2 + 0.01 * (x - 1 / 0.52917721) ** 2 - electronvolt
    np.testing.assert_allclose(potential_of(system), expected, rtol=1e-7)
    np.testing.assert_allclose(system.vector_potential_on("x"), [1.5 * x / 235051.757], rtol=1e-8)


def test_a_parameter_keeps_its_dimension():
    with pytest.raises(InputError, match="takes a unit of time, and E measures energy"):
        quantity("E", resolve_parameters(STATED), "until", "time")
