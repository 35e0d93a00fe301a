"""A table's headings: a unit there is used with a note or refused, and never ignored."""

from pathlib import Path

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.cli import main
from gpuicwf.formula.quantities import resolve_parameters

# The atomic units in other ones, from CODATA.
ANGSTROM, NM, UM, METRE = 0.52917721, 0.052917721, 5.2917721e-5, 5.2917721e-11
EV, KCAL, KJ, KHZ, KELVIN, CM = (
    27.211386246,
    627.50947406,
    2625.4996395,
    6.5796839205e12,
    315775.02480,
    219474.63136,
)
ROWS = [(x, x**3) for x in (-1.5, -0.5, 0.0, 1.0, 2.5)]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(heading, separator=",", rows=ROWS, below="", **options):
    lines = [heading, *(separator.join(map(str, row)) for row in rows), below]
    Path("table.csv").write_text("\n".join(lines), encoding="utf-8")
    return resolve_parameters({"V": {"file": "table.csv", **options}})


def is_cube(parameters, length=1.0, energy=1.0):
    """Whether the table is read as V = x³ in units of which the atomic ones are `length` and `energy`."""
    x = np.array([-1.2, 0.3, 2.0])
    return np.allclose(parameters.functions["V"](x / length) * energy, x**3, rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    ("heading", "separator", "length", "energy"),
    [
        ("R (Å),E (kcal/mol)", ",", ANGSTROM, KCAL),
        ("R / Å,E / kJ mol-1", ",", ANGSTROM, KJ),
        ("x (µm),V (µeV)", ",", UM, EV * 1e6),
        ("x (\u03bcm),V (\u03bceV)", ",", UM, EV * 1e6),
        ("x (um),V (kHz)", ",", UM, KHZ),
        ("x [nm];V [meV]", ";", NM, EV * 1e3),
        ("x(m),V(K)", ",", METRE, KELVIN),
        ("R(A),E(cm-1)", ",", ANGSTROM, CM),
        ("R/Angstrom,E/cm⁻¹", ",", ANGSTROM, CM),
        ("r / (nm),E / (kJ·mol⁻¹)", ",", NM, KJ),
        ("x in nm,Energy in eV", ",", NM, EV),
        ("x (in nm),V (in eV)", ",", NM, EV),
        ("x_nm,E_eV", ",", NM, EV),
        ("r_angstrom,energy_kcal_per_mol", ",", ANGSTROM, KCAL),
        ("x_um,V_eff_kJ_mol", ",", UM, KJ),
        ("x, nm;E, eV", ";", NM, EV),
        ("x nm,E eV", ",", NM, EV),
        ("nm,eV", ",", NM, EV),
        ('"x (nm)","V(x) [eV]"', ",", NM, EV),
        ("x/nm,V(x)/eV", ",", NM, EV),
        ("x (um),V/h (kHz)", ",", UM, KHZ),
        ("x (bohr),E (Ry)", ",", 1, 2),
        ("x (a.u.),E (mEh)", ",", 1, 1e3),
        ("x,V\nnm,eV", ",", NM, EV),
        ("x,V\nm,K", ",", METRE, KELVIN),
        ("A scan\nposition,value\n(nm),(eV)", ",", NM, EV),
        ("# x V\n# [nm] [eV]\n# ------", " ", NM, EV),
        ("# R (Å) E (kcal/mol)", " ", ANGSTROM, KCAL),
        ("# R / Å E / kJ mol-1", " ", ANGSTROM, KJ),
        ("% x in nm, V in eV", "  ", NM, EV),
        ("# x V\n# units: m K", " ", METRE, KELVIN),
        ("# columns: x[nm] V[eV]", "\t", NM, EV),
        ("At 300 K, in steps of 1 Å\nBond length (nm)    Total energy (eV)", "  ", NM, EV),
    ],
)
def test_the_unit_in_a_heading_is_used_with_a_note(heading, separator, length, energy):
    parameters = table(heading, separator)
    assert is_cube(parameters, length, energy)
    assert "as its headings say" in parameters.notes[0]


@pytest.mark.parametrize(
    "heading",
    [
        "x,V(x)",
        "t,f(t)",
        "s,V(s)",
        "position,V (x)",
        "x,Re(psi)",
        "x,psi(x,0)",
        "x,dV/dx",
        "x (a.u.),V (a.u.)",
        "x [au],V",
        "R (bohr),E (Hartree)",
        "R/a0,E/Eh",
        "x,psi (arb. units)",
        "x,V\nbohr,hartree",
        "x1,E_0",
        "# created 12/03/2024",
        "# Potential energy\ntheta,f",
        "x,V\n# generated today",
        "# units: atomic units",
        "# Made by us at 5 pm as a test (run 3)\n# All in atomic units\nx,V",
        "Potential of H2 (singlet),\nx,V",
    ],
)
def test_a_heading_without_a_unit_or_with_an_atomic_one_changes_nothing(heading):
    parameters = table(heading)
    assert is_cube(parameters)
    assert not parameters.notes


@pytest.mark.parametrize("heading", ["x,V_eff", "x,V_s", "x,Potential energy", "Fitted at 4 mK\nx,V"])
def test_a_word_that_is_probably_no_unit_of_the_table_gets_a_note(heading):
    parameters = table(heading)
    assert is_cube(parameters)
    assert "atomic units" in parameters.notes[0]


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("x (furlong),V (eV)", "unknown unit `furlong`"),
        ("x,V [erg]", "unknown unit `erg`"),
        ("x,E / BTU", "unknown unit `BTU`"),
        ("x,E in therms", "unknown unit `therms`"),
        ("x,E (kcal)", "unknown unit `kcal`"),
        ("x,E_kcal", "mentions kcal"),
        ("x,V (kT)", "unknown unit `kT`"),
        ("x,E (mev)", "unknown unit `mev`"),
        ("x,E(H)", "unknown unit `H`"),
        ("x (nanometres),V", "Did you mean nm"),
        ("x_nanometers,V", "mentions nanometers"),
        ("theta (deg),V", "unknown unit `deg`"),
        ("x/L,V/V0", "unknown unit `L`"),
        ("x_m,E_J", "unknown unit `_m`"),
        ("x (nm),E (10^-3 eV)", "unknown unit"),
        ("x (nm),E*1000 (eV)", "a factor"),
        ("x,V\nfoot,erg", "unknown unit `foot`"),
        ("x,V (eV)\nnm,meV", "second unit"),
        ("R (Å),E", "no unit for `E`"),
        ("# Energies in kcal/mol\n# one\n# two\nx,V", "mentions kcal"),
        ("# Energies are in ergs\nx,V", "mentions ergs"),
        ("# units: foot, erg\nx,V", "mentions foot"),
        ("# Column 1: x (um)\n# Column 2: V (kHz)", "um"),
        ("# The file has x (foot) and V (erg), in that order, as always", "mentions foot"),
        ("In steps of 0.1 Å\nx,V", "mentions Å"),
    ],
)
def test_a_unit_that_is_unknown_or_tied_to_no_column_is_refused_until_units_are_given(heading, message):
    with pytest.raises(gw.InputError, match=message):
        table(heading)
    assert is_cube(table(heading, units=["nm", "eV"]), NM, EV)


def test_a_unit_below_the_numbers_is_not_ignored():
    with pytest.raises(gw.InputError, match="mentions eV"):
        table("x,V", below="# All energies in eV")


def test_stated_units_overrule_the_headings_with_a_note():
    parameters = table("x (nm),V (eV)", units=["au", "au"])
    assert is_cube(parameters)
    assert "overrules" in parameters.notes[0]
    assert not table("x (nm),V (eV)", units=["nm", "eV"]).notes


def test_only_the_columns_in_use_need_known_units():
    rows = [(x, 7, v) for x, v in ROWS]
    for columns in (["x", "V"], ["x (nm)", "V (eV)"], [1, 3]):
        assert is_cube(table("x (nm),angle (deg),V (eV)", rows=rows, columns=columns), NM, EV)


def test_values_alone_take_their_heading_s_unit():
    rows = [(x**3,) for x in np.linspace(-2, 2, 9)]
    assert is_cube(table("V (eV)", rows=rows, grid=[-2, 2, 9]), 1, EV)
    assert is_cube(table(",V (eV)", rows=[(k, *row) for k, row in enumerate(rows)], grid=[-2, 2, 9]), 1, EV)


def test_arguments_in_a_heading_may_hold_the_separator():
    rows = [(x, y, x * y) for x in range(3) for y in range(3)]
    assert table("x,y,psi(x,y)", rows=rows).functions["V"](0.5, 1.5) == pytest.approx(0.75)
    in_units = table("x (nm),y (nm),V(x,y) (eV)", rows=rows).functions["V"]
    assert in_units(0.5 / NM, 1.5 / NM) == pytest.approx(0.75 / EV)


def test_the_index_that_pandas_writes_is_left_out():
    pandas = pytest.importorskip("pandas")
    named = pandas.DataFrame(ROWS, columns=["x", "V"])
    texts = [
        named.to_csv(),
        named[::-1].to_csv(sep="\t"),
        named.to_string(),
        named.reset_index().to_csv(index=False),
    ]
    for text in (*texts, pandas.DataFrame(ROWS).to_csv()):
        parameters = table(text, rows=[])
        assert is_cube(parameters)
        assert "index of the rows" in parameters.notes[0]
    assert is_cube(table(named.set_axis(["x (nm)", "V (eV)"], axis=1).to_csv(), rows=[]), NM, EV)
    # An index of positions is the argument.
    assert is_cube(table(named.set_index("x").rename_axis(None).to_csv(), rows=[]))


def test_the_note_reaches_results_and_the_command(capsys):
    # A proton on a spring of 10 eV/Å² has ħω = 0.2037 eV.
    table("x (Å),V (eV)", rows=[(x, 5 * x**2) for x in np.linspace(-1, 1, 9)])
    system = gw.System(
        {"x": gw.Particle(("-1 Å", "1 Å", 40), 1836.15)}, "V(x)", parameters={"V": Path("table.csv")}
    )
    result = gw.eigenstates(system, method=gw.Exact())
    assert result.energy[0] == pytest.approx((10 / EV * ANGSTROM**2 / 1836.15) ** 0.5 / 2, rel=1e-6)
    assert "read in Å and eV" in result.meta["notes"][0]
    Path("job.toml").write_text(
        '[parameters]\nV = {file = "table.csv"}\n[particles.x]\ngrid = [-1.8, 1.8, 40]\nmass = 1836\n'
        '[hamiltonian]\npotential = "V(x)"\n[task]\nkind = "eigenstates"\n[method]\nkind = "exact"'
    )
    for command in ("check", "run"):
        assert main([command, "job.toml"]) == 0
        assert capsys.readouterr().err.count("note: In parameters.V: table.csv is read in") == 1
