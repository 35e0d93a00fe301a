"""A program or job that was written for a release still works. The interface may only grow."""

import pytest

import gpuicwf as gw
from gpuicwf import jobs
from gpuicwf.backend import environment
from gpuicwf.cli import main
from tests.release import surface
from tests.release.runs import ENSEMBLES, MORE, RELEASES, RUNS
from tests.tasks.resuming.runs import Counter

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")


def each(part):
    """Runs a test on every entry of one part of every release's record."""
    cases = {
        f"{release} {name}": (name, then)
        for release, record in RELEASES.items()
        for name, then in record[part].items()
    }
    return pytest.mark.parametrize(("name", "then"), cases.values(), ids=cases)


@pytest.mark.parametrize("release", RELEASES)
def test_every_export_and_example_remains(release):
    assert set(RELEASES[release]["exports"]) <= set(surface.exports())
    assert set(RELEASES[release]["examples"]) <= set(jobs.example_titles())


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(gw.InputError, ValueError)
    assert issubclass(gw.RunError, RuntimeError)
    assert issubclass(gw.AccuracyWarning, UserWarning)
    assert issubclass(gw.BackendWarning, UserWarning)


@each("signatures")
def test_every_call_means_what_it_meant(name, then):
    now = surface.signature(surface.callables()[name])
    positional = [entry for entry in then if entry[1] in POSITIONAL]
    assert now[: len(positional)] == positional
    assert [entry for entry in then if entry not in now] == []
    assert [entry for entry in now if entry not in then and entry[2] is None] == []


@each("attributes")
def test_every_attribute_remains(name, then):
    assert set(then) <= set(surface.attributes()[name])


@each("job keys")
def test_every_job_key_remains(name, then):
    assert set(then) <= set(surface.job_keys()[name])


def test_the_environment_keeps_its_lines():
    assert {"python", "platform", "gpuicwf", "numpy", "scipy", "cpu", "gpu", "default backend"} <= set(
        environment()
    )


@each("flags")
def test_every_flag_remains(name, then):
    assert then.items() <= surface.flags()[name].items()


@each("results")
def test_a_result_keeps_its_names_dimensions_and_units(name, then):
    now = surface.names_in((RUNS | MORE | ENSEMBLES)[name](backend="numpy"))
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
