"""A program or job that was written for a release still works. The interface may only grow."""

import json

import pytest

import gpuicwf as gw
from gpuicwf import jobs
from gpuicwf.backend import environment
from gpuicwf.cli import main
from tests.checkpoints.runs import Counter
from tests.release import surface
from tests.release.runs import DATA, ENSEMBLES, MORE, RUNS

RELEASED = json.loads((DATA / "release-1/surface.json").read_text(encoding="utf-8"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")


def test_every_export_and_example_remains():
    assert set(RELEASED["exports"]) <= set(surface.exports())
    assert set(RELEASED["examples"]) <= set(jobs.example_titles())


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(gw.InputError, ValueError)
    assert issubclass(gw.RunError, RuntimeError)
    assert issubclass(gw.AccuracyWarning, UserWarning)
    assert issubclass(gw.BackendWarning, UserWarning)


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_call_means_what_it_meant(name):
    then, now = RELEASED["signatures"][name], surface.signature(surface.callables()[name])
    positional = [entry for entry in then if entry[1] in POSITIONAL]
    assert now[: len(positional)] == positional
    assert [entry for entry in then if entry not in now] == []
    assert [entry for entry in now if entry not in then and entry[2] is None] == []


@pytest.mark.parametrize("part", ["attributes", "job keys"])
def test_every_attribute_and_job_key_remains(part):
    now = surface.attributes() if part == "attributes" else surface.job_keys()
    assert [
        (key, name) for key, names in RELEASED[part].items() for name in names if name not in now[key]
    ] == []


def test_the_environment_keeps_its_lines():
    assert {"python", "platform", "gpuicwf", "numpy", "scipy", "cpu", "gpu", "default backend"} <= set(
        environment()
    )


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_remains(command):
    assert RELEASED["flags"][command].items() <= surface.flags()[command].items()


@pytest.mark.parametrize("name", RELEASED["results"])
def test_a_result_keeps_its_names_dimensions_and_units(name):
    then, now = RELEASED["results"][name], surface.names_in((RUNS | MORE | ENSEMBLES)[name](backend="numpy"))
    assert {key: now["arrays"].get(key) for key in then["arrays"]} == then["arrays"]
    for part in ("meta", "job", "estimated"):
        assert set(then[part]) <= set(now[part])


def terminate():
    raise SystemExit(143)


@pytest.mark.parametrize(
    ("words", "stop", "status"),
    [
        ([], None, 0),
        (["--set", "method.tolerance=1e-9", "--set", "method.max_products=12"], None, 1),
        (["--set", "task.count=0"], None, 2),
        ([], Counter(3), 130),
        ([], Counter(3, terminate), 143),
    ],
)
def test_exit_statuses(words, stop, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = jobs.Job.run
    monkeypatch.setattr(jobs.Job, "run", lambda job, **how: run(job, **how | {"progress": stop}))
    assert main(["example", "coupled-oscillators"]) == 0
    assert main(["run", "coupled-oscillators.toml", "-q", *words]) == status
