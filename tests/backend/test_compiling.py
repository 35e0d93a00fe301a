"""A first run on a GPU: compiling takes no time off the clock, and shows in the progress."""

import sys
import threading
from types import SimpleNamespace

import pytest

import gpuicwf as gw
from gpuicwf import clock
from gpuicwf.backend import probe, select_backend
from gpuicwf.jobs import check_job, load_job, write_example
from tests.gpu import emulator
from tests.gpu.real_cupy import real_cupy

DAY = 86400.0


@pytest.fixture
def wait(monkeypatch):
    """Lets a day pass."""
    real, passed = clock.time.perf_counter, []
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: real() + sum(passed)))
    yield lambda: passed.append(DAY)
    clock._OWN.stood = 0.0


@pytest.fixture
def helium(standin, wait, monkeypatch, tmp_path):
    """A job on a device where each kernel takes a day to compile."""
    compiled = emulator.RawModule.get_function
    monkeypatch.setattr(emulator.RawModule, "get_function", lambda *given: wait() or compiled(*given))
    method = 'method={kind="static", tolerance=1e-2, max_seconds=1000}'
    return load_job(write_example("helium", tmp_path / "job.toml"), [method])


def test_a_run_keeps_its_time_and_says_that_it_compiles(helium):
    stages = set()
    result = helium.run(backend="cupy", progress=lambda text, share: stages.add(text))
    assert not result.meta.get("missed_tolerance")
    assert sum(result.meta["seconds"].values()) < DAY
    assert f"grid error: {clock.COMPILING}" in stages


def test_forecasts_and_comparisons_leave_compiling_out(helium):
    assert check_job(helium, backend="cupy").seconds.likely < DAY
    compared = gw.compare(
        gw.eigenstates, helium.system, [gw.Static(samples=4), gw.Static(samples=2)], backend="cupy"
    )
    assert compared["seconds"].max() < DAY


def test_cupys_own_compiler_stops_the_clock(standin, wait):
    cuda = sys.modules["cupy"].cuda
    cuda.compiler = SimpleNamespace(_compile_module_with_cache=lambda source: wait() or source)
    select_backend("cupy", strict=True)
    start = clock.now()
    assert cuda.compiler._compile_module_with_cache("code") == "code"
    assert clock.now() - start < DAY
    wait()
    assert clock.now() - start > DAY


def test_the_installed_cupy_compiles_through_that_function(monkeypatch):
    class Reached(Exception):
        pass

    def compiler(*arguments, **keywords):
        raise Reached

    cupy, told = real_cupy(), []
    monkeypatch.setattr(cupy.cuda.compiler, "_compile_module_with_cache", compiler)
    probe._stop_clock_for_compiler(cupy)
    with clock.watching(lambda: told.append(1)), pytest.raises(Reached):
        cupy._core.core.compile_with_cache("")
    assert told == [1]


def test_one_threads_compiling_leaves_anothers_clock_running(wait):
    def compile_for_a_day():
        with clock.compiling():
            wait()

    start, other = clock.now(), threading.Thread(target=compile_for_a_day)
    other.start()
    other.join()
    assert clock.now() - start > DAY
