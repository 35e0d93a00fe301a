import re
import subprocess
import sys

import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.cli import main
from gpuicwf.context import Context
from gpuicwf.jobs import load_job, write_example
from gpuicwf.jobs.checking import check_job
from gpuicwf.methods import METHODS
from gpuicwf.methods.interface import Request
from gpuicwf.methods.static import forecast
from gpuicwf.methods.static.forecast import Footprint
from tests import problems
from tests.memory import with_peak

PAIR = """\
[particles.a]
grid = [-7, 7, 32]
charge = -1
[particles.b]
grid = [-2, 2, 40]
mass = 100
[hamiltonian]
potential = "3 + a**2/2 + 20*b**2 + 0.1*cos(a - b) + 0.1*a*b"
[task]
"""
STATES, MOTION = 'kind = "eigenstates"\n', 'kind = "evolve"\nuntil = 1\n'
SURFACES = 'kind = "surfaces"\nclamp = "b"\npositions = [0, 1, 3]\n'


@pytest.fixture
def job(tmp_path):
    def written(task, *overrides):
        (tmp_path / "job.toml").write_text(PAIR + task)
        return load_job(tmp_path / "job.toml", overrides)

    return written


@pytest.mark.parametrize(
    ("task", "overrides"),
    [
        (STATES, ["task.count=0"]),
        (STATES, ["observe.size=z**2"]),
        (STATES, ["task.count=9", "method.samples=2"]),
        (STATES, ["task.count=2", "method.kind=hartree-fock"]),
        (STATES, ["task.count=500", "method.kind=cis"]),
        (STATES, ["method.kind=dynamic"]),
        (STATES, ["hamiltonian.potential=1/(a - 7)"]),
        (MOTION, ["task.initial.a=exp(-a**2)"]),
        (MOTION, ["task.initial.a=exp(-a**2)", "task.initial.b=0"]),
        (MOTION, ["method.kind=dynamic", 'method.mirror=["c"]']),
        (MOTION, ["method.kind=hermitian", "task.keep=true"]),
        (MOTION, ["method.kind=ehrenfest", "task.keep=true", "method.samples=2"]),
        (MOTION, ["method.kind=ehrenfest", "particles.b.mass=1"]),
        (SURFACES, ["hamiltonian.potential=a**2 + 1/(b - 1)"]),
    ],
)
def test_check_refuses_in_the_words_of_run(job, task, overrides):
    with pytest.raises(gw.InputError) as ran:
        job(task, *overrides).run(backend="numpy")
    with pytest.raises(gw.InputError, match=re.escape(str(ran.value))):
        check_job(job(task, *overrides), backend="numpy")


def test_a_bad_point_inside_a_scan_is_named(job):
    scanned = job(STATES + '[scan]\n"task.count" = [1, 2, 0, 3]\n')
    with pytest.raises(gw.InputError, match=r"With task\.count = 0"):
        check_job(scanned, backend="numpy")


def test_a_scan_is_forecast_at_its_largest_point(job):
    scanned = job(STATES + '[method]\nrepeats = 2\n[scan]\n"method.samples" = [4, 64, 8]\n')
    checked = check_job(scanned, backend="numpy")
    assert (checked.point, checked.checked, checked.runs) == ({"method.samples": 64}, 3, 6)


@pytest.mark.parametrize("kind", METHODS)
def test_every_method_has_a_forecast(job, kind, device):
    task = STATES if "eigenstates" in METHODS[kind].verbs else MOTION
    checked = check_job(job(task, f"method.kind={kind}", "method.samples=4"), backend="cupy")
    assert checked.method == ("exact" if kind == "auto" else kind)
    for low, likely, high in (checked.memory, checked.seconds):
        assert 0 < low <= likely <= high < float("inf")


def test_a_long_run_is_not_carried_out(job):
    checked = check_job(
        job(MOTION, "method.kind=exact", "task.until=1e7", "particles.a.grid=[-7, 7, 500]"),
        backend="numpy",
        trial=False,
    )
    assert checked.seconds.low > 60


def test_the_command_shows_the_split(job, tmp_path, capsys):
    job(STATES + '[method]\nkind = "static"\n')
    assert main(["check", str(tmp_path / "job.toml"), "--backend", "numpy"]) == 0
    lines = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines()[1:])
    assert (lines["constant"], lines["one-body"], lines["products"]) == ("3", "a, b", "(a, b): 1 term")
    # cos(a − b) = cos a cos b + sin a sin b
    assert lines["pairs"].startswith("(a, b): rank 2 ")
    assert re.match(r"\d+ MB", lines["memory"])
    assert lines["time"].startswith("roughly")


def test_an_extrapolated_rank_is_near_the_true_one(job, monkeypatch):
    monkeypatch.setattr(forecast, "_PROBED_PRODUCTS", 192)
    sampled = job(STATES, "method.samples=256", "method.estimate=false")
    checked = check_job(sampled, backend="numpy")
    assert "extrapolated" in checked.grounds
    assert checked.size.likely == pytest.approx(sampled.run(backend="numpy").meta["rank"], rel=0.3)


def test_the_footprint_is_near_what_a_static_basis_allocates():
    system, method = problems.oscillators(6), gw.Static(samples=400, estimate=False)
    gw.eigenstates(problems.oscillators(), backend="numpy")
    meta, peak = with_peak(lambda: gw.eigenstates(system, method=method, backend="numpy").meta)
    forecast = Footprint(system, Request()).sampled(400, meta["basis_size"], meta["rank"])
    assert forecast == pytest.approx(peak, rel=0.3)


def test_exact_steps_of_many_lengths_stay_within_the_memory_they_asked_for(monkeypatch):
    particles = {"a": gw.Particle(grid=(-9, 9, 300), mass=4), "b": gw.Particle(grid=(-6, 6, 20))}
    system = gw.System(particles, "a**2/2 + b**2/2")
    start, asked = {"a": "exp(-(a - 1)**2)", "b": "exp(-b**2/2)"}, []
    monkeypatch.setattr(Context, "require_memory", lambda _, needed, *words: asked.append(needed))
    _, peak = with_peak(
        lambda: gw.evolve(system, start, until=3, every=0.7, method=gw.Exact(accuracy=1e-2), backend="numpy")
    )
    assert peak < max(asked)


def test_a_rank_that_does_not_fit_is_refused_once_it_is_known(monkeypatch):
    monkeypatch.setattr(Backend, "free_bytes", lambda _: 8_000_000)
    with pytest.raises(gw.InputError, match=r"A basis of rank \d+ needs"):
        gw.eigenstates(problems.oscillators(6), method=gw.Static(samples=200), backend="numpy")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The peak is read as Linux reports it.")
def test_the_forecast_is_within_30_percent_of_a_process_peak(tmp_path):
    script = """if True:
        import sys
        from gpuicwf.jobs import checking, load_job
        job = load_job(sys.argv[1])
        if sys.argv[2] == "run":
            job.run(backend="numpy")
            print(checking.peak_bytes())
        else:
            print(checking.check_job(job, backend="numpy").memory.likely)
    """
    command = [sys.executable, "-c", script, write_example("h2-ground", tmp_path / "job.toml")]
    forecast, peak = (float(subprocess.check_output([*command, verb])) for verb in ("check", "run"))
    assert forecast == pytest.approx(peak, rel=0.3)
