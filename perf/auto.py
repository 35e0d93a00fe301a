"""The time of `auto` on each job, against every method that it could have chosen for the same tolerance."""

import signal
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.jobs import example_titles, load_job, write_example
from gpuicwf.methods import Method
from gpuicwf.methods.auto.candidates import CANDIDATES
from gpuicwf.methods.auto.forecasts import RATE
from gpuicwf.tasks import VERBS
from gpuicwf.tasks.dry_run import DryRun
from gpuicwf.tasks.ensembles.plan import Run

# A rival is stopped once it has taken so many times as long as auto, plus so many seconds.
_PATIENCE = 1.5, 0.3
# Shorter runs are repeated, and the least time counts.
_BRIEF = 0.5


def _own(
    particles: str, potential: str, task: str, observe: str = "", more: str = ""
) -> tuple[str, list[str]]:
    tables = {"particles": particles, "hamiltonian": f'potential="{potential}"{more}', "task": task}
    return "oscillator", [f"{name}={{{text}}}" for name, text in (tables | {"observe": observe}).items()]


def _levels(count: int) -> str:
    return f'kind="eigenstates", count={count}'


def _family(count: int, points: int, more: str = "") -> str:
    return f"x={{grid=[-6, 6, {points}], charge=-1, count={count}{more}}}"


_BOSONS = ', statistics="bosons"'
_REPELLING = "sum(x**2/2) + sum_pairs(exp(-(x - x')**2))"
_CHAIN = "sum(x**2/2) + 0.3*sum_neighbours(x*x')"
_QUENCH = 'kind="evolve", until=10, every=0.5, initial={x="exp(-(x - 0.5)**2)"}'
_DOT = 'grid=["-4463", "4463", 48], mass=0.067'
# Each job as an example and changes to it.
JOBS: dict[str, tuple[str, list[str]]] = {name: (name, []) for name in example_titles()} | {
    "berry": ("berry", ["task.until=40"]),
    "h2-laser": ("h2-laser", ["task.until=100"]),
    "h2-spectrum": ("h2-spectrum", ["task.until=200"]),
    "shin-metiu-laser": ("shin-metiu-laser", ["parameters.T=200", "task.until=200"]),
    "shin-metiu-packet": ("shin-metiu-packet", ["task.until=400"]),
    "scattering-slow": ("scattering-slow", ["task.until=20"]),
    "scattering-fast": ("scattering-fast", ["task.until=20"]),
    "chain-ground": ("chain-ground", ["method.tolerance=2e-3"]),
    "chain-quench": ("chain-quench", ["task.until=1"]),
    "150 levels": _own("x={grid=[-25, 25, 512]}", "x**2/2", _levels(150)),
    "3000 points": _own("x={grid=[-30, 30, 3000]}", "x**2/2", _levels(4)),
    "three bosons quenched": _own(_family(3, 28, _BOSONS), _REPELLING, _QUENCH, 'width="sum(x**2)"'),
    "barrier": _own(
        "x={grid=[-80, 80, 641]}",
        "2*(abs(x) < 1)",
        'kind="evolve", until=32, initial={x="exp(-(x + 25)**2/64 + 1.5j*x)"}',
        'through="x > 1"',
    ),
    "electron in a laser": _own(
        "x={grid=[-100, 100, 512], charge=-1, absorber=20}",
        "-1/sqrt(x**2 + 2)",
        'kind="evolve", until=440, every=2',
        'dipole="x"',
        ', field="0.05*sin(pi*t/440)**2*sin(0.057*t)"',
    ),
    "cold-atoms": _own(
        f'x={{grid=[-38668, 38668, 40], mass="86.909 amu", count=2{_BOSONS}}}',
        "sum(1.83e-21*x**2) + sum_pairs(3.04e-13*exp(-(x - x')**2/8.3e7))",
        _levels(3),
    ),
    "quantum-dot": _own(
        f"a={{{_DOT}}}, b={{{_DOT}}}",
        "4.524e-11*(a**2 + b**2) + 1/(12.9*sqrt((a - b)**2 + 567**2))",
        'kind="evolve", until="10 ps", initial={a="exp(-(a/637 - 2)**2/2)", b="exp(-(b/637 + 2)**2/2)"}',
        'mean="a"',
    ),
    "degenerate-spins": _own(_family(2, 48, ', statistics="electrons"'), "sum(x**2/2)", _levels(10)),
    # Near the size at which the full grid stops paying.
    "three oscillators": _own(_family(3, 64), _CHAIN, _levels(1)),
    "four oscillators": _own(_family(4, 24), _CHAIN, _levels(4)),
    "four bosons": _own(_family(4, 24, _BOSONS), _REPELLING, _levels(1)),
    "four oscillators quenched": _own(_family(4, 20), _CHAIN, _QUENCH, 'first="x1"'),
    "helium's spectrum": (
        "helium",
        ['task={kind="spectrum", kick=1e-4, until=100, frequencies=[0.3, 1.2, 200]}'],
    ),
}


class _TooSlow(BaseException):
    pass


def _stop(*_: object) -> None:
    raise _TooSlow


def seconds_of(run: Run, method: Method, most: float = 0) -> tuple[float, gw.Result]:
    """The processor time of `run` by `method`, which is stopped after `most` seconds of it if given."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < _BRIEF:
        start = time.process_time()
        signal.signal(signal.SIGPROF, _stop)
        signal.setitimer(signal.ITIMER_PROF, most)
        try:
            with warnings.catch_warnings(action="ignore"):
                result = run.verb(run.system, **run.arguments, method=method, backend="numpy")
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        times.append(time.process_time() - start)
    return min(times), result


def run_of(example: str, changes: Sequence[str]) -> Run:
    """The job by `auto`, with its own tolerance if it has one."""
    with tempfile.TemporaryDirectory() as folder:
        job = load_job(write_example(example, Path(folder, "job.toml")), changes)
    method = job.tables.get("method", {})
    # In time, another method's tolerance means something else.
    is_alike = job.task == "eigenstates" or method.get("kind") in ("auto", "tree")
    tolerance = method.get("tolerance") if is_alike else None
    return Run.of(VERBS[job.task], job.system, job.arguments | {"method": gw.Auto(tolerance=tolerance)})


def _line(name: str) -> str:
    run = run_of(*JOBS[name])
    # A system keeps its tables, so whichever method came first would pay for all.
    _ = run.system.few.potential
    own, result = seconds_of(run, run.method)
    auto = gw.Auto(**run.method.settings())
    work, chosen = DryRun(run, Backend(), RATE, trial=False).work, result.meta["method"]
    most, best, cells = _PATIENCE[0] * own + _PATIENCE[1], own, []
    for candidate in CANDIDATES:
        kind = candidate.kind.kind
        # A rival gets the same trial of a small basis as it would from auto.
        method = auto if auto.trial(kind, work) else auto.configured(kind, work)
        if kind == "exact" != chosen and work.request.in_time:
            # No more accurate than the method that it is set against.
            method = gw.Exact(accuracy=auto.tolerance_for(run.verb.__name__, work.system))
        try:
            with patch("gpuicwf.methods.auto.method.CANDIDATES", [candidate]):
                again = kind != chosen or own < 5
                seconds, other = seconds_of(run, method, most * (kind != chosen)) if again else (own, result)
        except gw.InputError:
            cells.append("")
        except _TooSlow:
            cells.append(f"> {most:.2g}")
        else:
            missed = other.meta.get("missed_tolerance") and not result.meta["missed_tolerance"]
            best = best if missed else min(best, seconds)
            cells.append(f"{seconds:.2g}{', missed' * bool(missed)}")
    return f"| {name} | {chosen} | {own:.2g} | {' | '.join(cells)} | {own / best:.1f} |"


def report(words: Sequence[str] = ()) -> None:
    kinds = [candidate.kind.kind for candidate in CANDIDATES]
    print(
        f"| job | choice | auto, s | {' | '.join(kinds)} | auto / best |\n"
        + "| --- " * (4 + len(kinds))
        + "|"
    )
    for name in JOBS:
        if not words or any(word in name for word in words):
            print(_line(name), flush=True)
