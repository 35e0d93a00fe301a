import pytest

import gpuicwf as gw

BOHR = 0.529177210


def test_observables_of_counted_particles_are_converted():
    system = gw.System({"e": gw.Particle(grid=(-6, 8, 32), count=2)}, "sum((e - 1)**2)/2")
    observe = {"one": "e1", "squares": "sum(e**2)", "shifted": "e2 - 1 Å", "ramp": "2 eV*e1/(1 Å)"}
    result = gw.eigenstates(system, observe=observe, method=gw.Exact()).to_units("Å", "eV")
    assert [result.units[name] for name in observe] == ["Å", "Å^2", "Å", "eV"]
    found = [result[name][0] for name in observe]
    assert found == pytest.approx([BOHR, 3 * BOHR**2, BOHR - 1, 2 * BOHR], abs=1e-6)
