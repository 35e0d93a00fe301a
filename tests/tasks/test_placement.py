"""`backend="auto"` beside a working GPU."""

import pytest

import gpuicwf as gw
from gpuicwf.jobs import check_job, load_job, write_example

pytestmark = pytest.mark.usefixtures("standin")


class OnGpu(Exception):
    pass


def example(name, tmp_path):
    return load_job(write_example(name, tmp_path / f"{name}.toml"))


def says_so(notes):
    return any("too small to gain from a GPU" in note for note in notes)


@pytest.mark.parametrize("method", [gw.Auto(), gw.Static(samples=8), gw.Tree(tolerance=1e-2)], ids=type)
def test_a_small_job_stays_on_the_cpu_and_says_so(method):
    system = gw.System({"x": gw.Particle((-6, 6, 24), count=2)}, "sum(x**2/2) + 0.1*x1*x2")
    start = {"x1": "exp(-(x1 - 0.2)**2/2)", "x2": {"level": 0}}
    for result in (gw.eigenstates(system, method=method), gw.evolve(system, start, until=0.1, method=method)):
        assert (result.backend, says_so(result.meta["notes"])) == ("numpy", True)
    insisted = gw.eigenstates(system, method=gw.Exact(), backend="cupy")
    assert (insisted.backend, says_so(insisted.meta["notes"])) == ("cupy", False)


@pytest.mark.parametrize("name", ["berry", "h2-spectrum", "pyrazine-24"])
def test_a_large_job_goes_to_the_gpu(name, tmp_path, standin, monkeypatch):
    def note(call, arguments, result):
        if call == "upload":
            raise OnGpu

    monkeypatch.setattr(standin, "observer", note)
    with pytest.raises(OnGpu):
        example(name, tmp_path).run()


def test_check_forecasts_for_the_backend_that_would_run(tmp_path):
    small, large = (check_job(example(name, tmp_path), trial=False) for name in ("helium", "h2-spectrum"))
    assert (small.backend, says_so(small.notes)) == ("numpy", True)
    assert (large.backend, says_so(large.notes)) == ("cupy", False)
