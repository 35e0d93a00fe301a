import numpy as np
import pytest

from gpuicwf import InputError
from gpuicwf.jobs import example_titles, load_job, run_job, write_example
from tests.bases import BOX, OSCILLATOR, POLAR


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", example_titles())
def test_every_example_loads_and_uses_all_its_keys(name):
    job = load_job(write_example(name))
    assert job.tables["title"]
    assert [note for note in job.notes if "read as a wavelength" not in note] == []


def test_the_oscillator_has_the_energies_in_its_title():
    assert run_job(write_example("oscillator")).energy == pytest.approx([0.5, 1.5, 2.5, 3.5], abs=1e-6)


def test_the_coupled_oscillators_have_the_energies_of_their_normal_modes():
    slow, fast = 0.7**0.5, 1.3**0.5
    energies = [(slow + fast) / 2 + quantum for quantum in (0, slow, fast)]
    assert run_job(write_example("coupled-oscillators")).energy == pytest.approx(energies, abs=1e-4)


def test_the_chain_has_its_zero_point_energy_at_any_length():
    result = run_job(write_example("chain-ground"), ["parameters.N=3", "method.tolerance=1e-6"])
    assert result.energy == pytest.approx(
        [sum((1 + 0.3 * c) ** 0.5 for c in (-(2**0.5), 0, 2**0.5)) / 2], abs=3e-6
    )


def test_the_well_in_a_magnetic_field_has_the_fock_darwin_levels():
    changes = ["particles.r.grid=[[-12, 12, 27], [-12, 12, 27]]", "parameters.B=4701.035 T", "task.count=3"]
    omega = (0.25**2 + 0.01**2) ** 0.5
    expected = [omega, 2 * omega - 0.01, 2 * omega + 0.01]
    assert run_job(write_example("fock-darwin"), changes).energy == pytest.approx(expected, abs=1e-7)


def test_an_example_may_be_written_twice_but_never_replaces_an_edit():
    path = write_example("oscillator")
    assert write_example("oscillator.toml") == path
    path.write_text("mine")
    with pytest.raises(InputError, match="differs"):
        write_example("oscillator")
    assert path.read_text() == "mine"


def test_a_misspelt_example_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'h2-ground'"):
        write_example("h2_ground")


def test_an_example_needs_an_existing_folder():
    with pytest.raises(InputError, match="Cannot write"):
        write_example("oscillator", "missing/job.toml")


LEVELS = {
    # Mathieu's characteristic values.
    "pendulum": [-3.914173759, -1.811382907, 0.144285361],
    "hydrogen-radial": [-1 / 2, -1 / 8, -1 / 18],
    "rotor": np.linalg.eigvalsh(2 * POLAR.kinetic - 10 * POLAR.matrix("cos(a)"))[:3],
    "tilted-box": 1 + np.linalg.eigvalsh(BOX.kinetic + BOX.matrix("a/2"))[:3],
    "rabi": np.linalg.eigvalsh(
        np.diag(np.add.outer([0.5, 1.3], np.arange(16)).ravel())
        + 0.7 * np.kron([[0, 1], [1, 0]], OSCILLATOR.matrix("a"))
    )[:3],
    # Busch, Englert, Rzążewski and Wilkens, Found. Phys. 28, 549 (1998).
    "contact-pair": [1.487402354],
}


@pytest.mark.parametrize("method", ["exact", "static", "auto"])
@pytest.mark.parametrize("name", LEVELS)
def test_the_small_models_have_their_levels_on_the_device(name, method, device):
    found = run_job(write_example(name), [f"method.kind={method}"], backend="cupy", strict=True).energy
    assert found[:3] == pytest.approx(LEVELS[name], abs=1e-5)


@pytest.mark.parametrize("method", ['{kind="exact"}', '{kind="relaxed", tolerance=1e-3}'])
@pytest.mark.parametrize(("name", "until"), [("tully-dual", 700), ("breathing-pair", 3), ("tweezer", 3)])
def test_the_small_models_move_on_the_device_as_on_the_host(name, until, method, device):
    job, shorter = write_example(name), [f"task.until={until}", "method.estimate=false"]
    found = run_job(job, [f"method={method}", *shorter], backend="cupy", strict=True)
    expected = run_job(job, ["method.kind=exact", *shorter], backend="numpy")
    for key in expected.keys() - {"coherence"}:
        assert found[key] == pytest.approx(expected[key], abs=5e-3), key
