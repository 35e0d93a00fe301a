"""Files that a release wrote still open, whole, and its unfinished runs are continued."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import gpuicwf as gw
from gpuicwf.cli import main
from gpuicwf.jobs import run_job
from tests import problems
from tests.release import runs, surface
from tests.release.runs import DATA, ENSEMBLES, MORE, RELEASES, RUNS
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

CHECKPOINTS = sorted(f"{path.parent.name}/{path.stem}" for path in DATA.glob("release-*/*.checkpoint"))
# Another machine rounds otherwise, and a later release may choose other steps within the run's accuracy.
AGREEMENT = {"spectrum exact": 1e-4, "spectrum hartree-fock": 1e-4, "comparison": 1e-4}
USUAL_AGREEMENT = 2e-6

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning", "error:.*checkpoint")


@pytest.fixture(params=RELEASES)
def stored(request):
    return DATA / request.param


@pytest.mark.parametrize("suffix", [".nc", ".json", ".csv"])
@pytest.mark.parametrize("name", ["job scan", "evolve exact"])
def test_a_result_opens_whole(name, suffix, stored):
    stem = stored / name.replace(" ", "-")
    result, written = gw.load(stem.with_suffix(suffix)), json.loads(stem.with_suffix(".json").read_text())
    assert surface.names_in(result) == RELEASES[stored.name]["results"][name]
    assert result.meta == {key: value for key, value in written["meta"].items() if key != "layout"}
    for key in result:
        np.testing.assert_array_equal(result[key].ravel().view(float), np.ravel(written[key]))
    if name == "job scan":
        assert result.mean == pytest.approx(np.outer(result.shift, np.cos(result.time)), abs=1e-5)


@pytest.mark.parametrize("state", [0, 1])
@pytest.mark.parametrize("name", ["static", "exact", "fermions"])
def test_a_saved_eigenstate_turns_with_its_energy(name, state, stored):
    system = runs.trio() if name == "fermions" else problems.oscillators(points=24)
    energy = gw.eigenstates(system, 2, method=gw.Exact()).energy[state]
    start = {"file": stored / f"{name}.npz", "state": state}
    result = gw.evolve(system, start, until=1, autocorrelation=True, method=gw.Exact())
    assert result.autocorrelation[-1] == pytest.approx(np.exp(-1j * energy), abs=1e-3)


def test_every_method_has_a_checkpoint(stored):
    wanted = {name.replace(" ", "-") for name in RELEASES[stored.name]["results"].keys() - ENSEMBLES.keys()}
    assert {path.stem[:-3] for path in stored.glob("*.checkpoint")} == wanted


def run_of(stem):
    (name,) = (name for name in RUNS | MORE if name.replace(" ", "-") == stem[:-3].rpartition("/")[2])
    return name, partial((RUNS | MORE)[name], backend="numpy")


@pytest.mark.parametrize("stem", CHECKPOINTS)
def test_a_checkpoint_is_continued(stem, tmp_path):
    (name, run), whole, rest = run_of(stem), Counter(), Counter()
    kernels = {pool.get("architecture") for pool in threadpool_info()}
    if stem.startswith("release-1/evolve-assorted") and "Haswell" not in kernels:
        pytest.skip("Release 0.1.0 digested derived numbers, whose last bits depend on the BLAS kernel.")
    path = shutil.copy(DATA / f"{stem}.checkpoint", tmp_path)
    found = run(checkpoint=path, resume=True, progress=rest)
    assert_same(found, wanted := run(progress=whole), AGREEMENT.get(name, USUAL_AGREEMENT))
    assert found.units == wanted.units
    assert "continued" in found.meta["notes"][0]
    if stem.startswith("release-1/"):
        assert "from its stored state" in found.meta["notes"][1]
    assert rest.calls < whole.calls
    if "autocorrelation" in wanted:
        for index in range(4):
            states = [result.wavefunction(index).amplitudes() for result in (found, wanted)]
            assert abs(np.vdot(*states) / np.vdot(states[1], states[1])) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("stem", ["eigenstates-grown-35", "evolve-exact-35", "evolve-relaxed-35"])
def test_a_continued_run_can_be_cut_off_again(stem, stored, tmp_path):
    _, run = run_of(stem)
    path = shutil.copy(stored / f"{stem}.checkpoint", tmp_path)
    interrupt(run, 12, checkpoint=path, resume=True, checkpoint_every=0)
    assert_same(run(checkpoint=path, resume=True), run(), USUAL_AGREEMENT)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("hamiltonian.potential=1.01*V(x)", "the system"),
        ("particles.x.mass=2", "the system"),
        ("parameters.shift=1.1", "the system"),
        ("task.until=3", "until"),
        ("observe.mean=2*x", "the observables"),
        ("method.accuracy=1e-5", "the method"),
    ],
)
def test_the_command_continues_only_the_job_that_was_cut_off(change, named, stored, tmp_path, capsys):
    output = tmp_path / "out.json"
    shutil.copy(stored / "job-35.checkpoint", f"{output}.checkpoint")
    command = ["run", str(DATA / "swing.toml"), "-q", "-o", str(output), "--resume"]
    assert main([*command, "--set", change]) == 2
    assert f"What has changed: {named}." in capsys.readouterr().err
    assert main(command) == 0
    result = gw.load(output)
    assert "continued" in result.meta["notes"][0]
    assert result.mean == pytest.approx(np.cos(result.time), abs=1e-5)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_an_ensemble_keeps_its_finished_members_and_the_one_under_way(name, stored, tmp_path):
    members, run = stored / f"{name.replace(' ', '-')}.members", partial(ENSEMBLES[name], backend="numpy")
    folder = shutil.copytree(members, tmp_path / "members")
    found, wanted = run(folder=folder), run()
    finished = len(list(members.glob("*.json")))
    assert [member["reused"] for member in found.meta["members"]] == [True] * finished + [False]
    assert any("continued" in note for note in found.meta["notes"])
    for key in wanted.keys() - {"seconds"}:
        assert found[key] == pytest.approx(wanted[key], abs=AGREEMENT.get(name, USUAL_AGREEMENT))
    assert all(member["reused"] for member in run(folder=folder).meta["members"])


def test_the_members_of_another_job_are_refused(stored, tmp_path):
    folder = shutil.copytree(stored / "job-scan.members", tmp_path / "members")
    with pytest.raises(gw.InputError, match="different job"):
        run_job(DATA / "swing.toml", ["scan.shift=[0.5, 1, 1.5]", "task.until=3"], folder=folder)
