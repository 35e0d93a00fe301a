import numpy as np

from gpuicwf.results.result import Result


def text_of(meta=(), **arrays):
    data = {name: values for name, (_, values) in arrays.items()}
    return str(Result(data, {name: axes.split() for name, (axes, _) in arrays.items()}, dict(meta)))


def test_eigenstates_show_energies_observables_and_how_they_were_found():
    meta = {
        "task": "eigenstates",
        "job": {"title": "H2", "method": {"kind": "static"}},
        "error_estimate": {"energy": 2.3e-5},
        "basis_size": 1536,
        "rank": 1400,
        "backend": "numpy",
        "seconds": {"basis": 1.0, "solve": 0.25},
    }
    text = text_of(meta, energy=("state", [-1.484309123, -0.5]), tiny=("state", [1.5e-9, -0.0]))
    assert text.splitlines() == [
        "H2",
        "eigenstates, static method, atomic units",
        "",
        "state       energy         tiny",
        "    0  -1.48430912  1.50000e-09",
        "    1  -0.50000000  0.00000e+00",
        "",
        "Estimated error: energy 2.3e-05",
        "Run: basis size 1536, rank 1400, backend numpy, 1.25 s",
    ]


def test_a_long_run_is_thinned_to_both_ends_and_names_its_densities():
    time = np.arange(1501.0)
    lines = text_of(
        time=("time", time), x=("x", np.arange(3.0)), a=("time", time), density=("time x", np.ones((1501, 3)))
    ).splitlines()
    assert [line.split()[0] for line in lines[3:-2]] == [str(t) for t in range(0, 1501, 150)]
    assert lines[-2:] == ["(11 of 1501 rows)", "Not shown in full: density[time, x]"]


def test_a_thinned_spectrum_keeps_its_lines():
    frequency = np.linspace(0, 1, 1001)
    line = 7 * np.exp(-(((frequency - 0.437) / 0.002) ** 2))
    assert "0.437    7.000000" in text_of(frequency=("frequency", frequency), absorption=("frequency", line))


def test_many_surfaces_fit_the_width_and_the_rest_is_mentioned():
    text = text_of(position=("position", [1.0]), energy=("position state", np.ones((1, 40))))
    assert max(map(len, text.splitlines())) <= 110
    assert "energy[5]" in text
    assert "Not shown in full: energy" in text


def test_warnings_and_values_that_are_not_finite_are_visible():
    text = text_of({"missed_tolerance": True, "warnings": ["edge"]}, a=("n", [np.nan, 1.0]), b=("", 2j))
    assert all(part in text for part in ("nan", "b = 0.000000+2.000000j", "was not reached", "1 warning"))


def test_a_moving_run_shows_its_steps_and_accounts():
    meta = {"steps": 40, "lost_norm": 2e-5, "energy_drift": 3e-7, "missed_tolerance": True}
    assert text_of(meta, norm=("time", [1.0])).splitlines()[-3:] == [
        "The tolerance was not reached.",
        "Checks: norm lost by the basis 2.0e-05, energy drift 3.0e-07",
        "Run: steps 40",
    ]
