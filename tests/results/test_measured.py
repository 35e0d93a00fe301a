"""The arrays that task keys add, through files, units, pictures, ensembles, checkpoints and other scales."""

from functools import partial

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.jobs import run_job

PAIR = gw.Particle(grid=(-6, 6, 20), charge=-1, count=2, statistics="electrons")
OF_STATES = dict.fromkeys(["momenta", "density_matrices", "occupations", "entropies", "orbitals"], ("e",))
OF_STATES["densities"] = ["e", ["e", "e"]]
BETWEEN = {"observe": {"d": "sum(e)"}, "matrix_elements": ["d"], "gaps": True, "oscillator_strengths": True}
WELLS = "sum((e - 0.3*{0})**2/2) + sum_pairs(1/sqrt((e - e')**2 + 2))"


def levels(method=None):
    return gw.eigenstates(gw.System({"e": PAIR}, WELLS.format(0)), 3, **OF_STATES, **BETWEEN, method=method)


def curves(**more):
    system = gw.System({"e": PAIR, "R": gw.Particle(grid=(-2, 2, 9), mass=50)}, WELLS.format("R"))
    return gw.surfaces(system, "R", (-1, 1, 5), 3, **BETWEEN, couplings=True, **more)


def ionised(energy=1.0, length=1.0, **more):
    """The same run in any units of energy and length."""
    atom = gw.Particle((-20 * length, 20 * length, 121), 1 / (energy * length**2), -1, absorber=10 * length)
    field = f"{0.1 * energy / length}*sin({energy}*t)"
    system = gw.System({"e": atom}, f"-{energy}/cosh(e/{length})**2", field=field)
    wanted = {"energy": True, "harmonics": {"frequency": energy, "highest": 4}, "densities": ["e"]}
    wanted |= {"flux": {"of": "e", "energies": (0.2 * energy, 2 * energy, 10)}, "momenta": ["e"]}
    wanted |= {"autocorrelation": {"frequencies": (-energy, energy, 21)}, "method": gw.Exact()}
    return gw.evolve(system, **({"until": 30 / energy, "every": 6 / energy} | wanted | more))


@pytest.fixture(scope="module", params=[levels, curves, ionised])
def result(request):
    return request.param()


@pytest.mark.parametrize("suffix", [".nc", ".json", ".csv"])
def test_files_keep_everything(result, suffix, tmp_path):
    result.save(path := tmp_path / f"result{suffix}")
    loaded = gw.load(path)
    assert (loaded.dimensions, loaded.units) == (result.dimensions, result.units)
    for name in result:
        assert np.array_equal(loaded[name], result[name])


def test_every_measured_array_has_both_estimates(result):
    axes = {axis for own in result.dimensions.values() for axis in own}
    measured = {name for name in result if name not in axes and not name.endswith(".error")} - {"field"}
    assert measured <= result.meta["error_estimate"].keys() & result.meta["grid_error"].keys()


def test_every_array_can_be_drawn_in_other_units(result, tmp_path):
    converted = result.to_units("eV", "fs", "nm")
    for name in result.meta["error_estimate"].keys() & result.keys():
        figure = converted.plot(tmp_path / "panel.svg", only=[name])
        labels = [text for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel())]
        assert any(name in label for label in labels)
        assert not any("bohr" in label or "hartree" in label for label in labels)


def test_converted_distributions_keep_their_integrals():
    result = levels().to_units("nm")
    dx, dp = result.e[1] - result.e[0], result.p_e[1] - result.p_e[0]
    assert result.momentum_density_e.sum(axis=1) * dp == pytest.approx([2] * 3)
    assert result.density_e_e.sum(axis=(1, 2)) * dx**2 == pytest.approx([2] * 3)
    assert np.trace(result.density_matrix_e[0]) * dx == pytest.approx(2)
    assert (result.orbital_e[0] ** 2).sum(axis=1) * dx == pytest.approx([1] * 4)


def test_what_spans_decades_is_drawn_on_a_logarithmic_scale(tmp_path):
    result = ionised()

    def scales(name, **more):
        return [axes.get_yscale() for axes in result.plot(tmp_path / "a.png", only=[name], **more).axes]

    assert scales("harmonics") == scales("flux_spectrum_e") == scales("absorbed", log=["absorbed"]) == ["log"]
    assert scales("density_e") == ["linear", "log", "log"]
    assert scales("density_e", log=False) == ["linear"] * 3
    assert scales("absorbed") == ["linear"]


def test_empty_momenta_and_orbitals_take_no_room(tmp_path):
    well = gw.System({"x": gw.Particle(grid=(-8, 8, 160))}, "x**2/2")
    result = gw.eigenstates(well, momenta=["x"], occupations=["x"], method=gw.Exact())
    for axes in result.plot(tmp_path / "a.png", only=["momentum_density_x", "occupation_x"]).axes:
        assert axes.get_xlim()[1] < 5


@pytest.mark.parametrize(("energy", "length"), [(1e-12, 1e4), (1e5, 1e-5)])
def test_nothing_depends_on_the_scale(energy, length):
    plain, scaled = ionised(), ionised(energy, length)
    factors = {"energy": energy, "harmonics": (energy * length) ** 2, "flux_e": energy, "absorbed_e": 1}
    factors |= {
        "flux_spectrum_e": 1 / energy,
        "autocorrelation_spectrum": 1 / energy,
        "momentum_density_e": length,
    }
    for name, factor in factors.items():
        assert scaled[name] / factor == pytest.approx(plain[name], abs=1e-5 * np.abs(plain[name]).max())


@pytest.mark.parametrize("run", [curves, partial(ionised, until=6)], ids=["curves", "ionised"])
@pytest.mark.parametrize("method", [gw.Exact(), gw.Tree(tolerance=0.01)], ids=lambda method: method.kind)
@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_an_interrupted_run_continues_to_the_same_numbers(run, method, tmp_path):
    calls = []
    whole = run(method=method, progress=lambda *_: calls.append(0))
    left = [2 * len(calls) // 3]

    def interrupt(*_):
        left[0] -= 1
        if not left[0]:
            raise KeyboardInterrupt

    saved = {"method": method, "checkpoint": tmp_path / "run.checkpoint", "checkpoint_every": 0}
    with pytest.raises(KeyboardInterrupt):
        run(**saved, progress=interrupt)
    resumed = run(**saved, resume=True)
    assert any("continued" in note for note in resumed.meta["notes"])
    for name in whole:
        assert resumed[name] == pytest.approx(whole[name], abs=1e-9)


def test_methods_agree_on_phases_and_so_can_be_compared_and_averaged(tmp_path):
    system, methods = gw.System({"e": PAIR}, WELLS.format(1)), ["exact", "tree", "static"]
    compared = gw.compare(gw.eigenstates, system, methods, count=3, **BETWEEN, **OF_STATES)
    assert compared.d_matrix_error.max() < 1e-2
    assert compared.density_matrix_e_error.max() < 1e-2
    averaged = curves(method=gw.Static(tolerance=1e-5), repeats=3)
    assert np.abs(averaged.coupling[:, 0, 2]) == pytest.approx([0.3] * 5, abs=2e-3)
    for own in (compared, averaged):
        assert own.plot(tmp_path / "all.png").axes


def test_a_job_scans_spectra_and_chooses_its_panels(tmp_path):
    (path := tmp_path / "job.toml").write_text("""
        parameters = { E = 0.1 }
        particles.x = { grid = [-7, 7, 32], charge = 1 }
        hamiltonian = { potential = "x**2/2", field = "E*sin(t/2)" }
        task = { kind = "evolve", until = 20, harmonics = { frequency = 0.5, highest = 3 } }
        scan = { E = [0.1, 0.2] }
        output = { only = ["harmonics", "field"], log = false }
    """)
    result = run_job(path)
    assert result.harmonics[1] == pytest.approx(4 * result.harmonics[0], abs=1e-5)
    assert result.field[1] == pytest.approx(2 * result.field[0])
    assert [axes.get_yscale() for axes in result.plot(tmp_path / "a.png").axes] == ["linear"] * 2
