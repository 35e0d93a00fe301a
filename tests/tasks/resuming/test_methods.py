"""Every verb and method continues to the unbroken run's result, to the last bit."""

from functools import partial

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.methods.static import fixed_basis
from gpuicwf.methods.static.routes import FastRoute
from tests.release.runs import RUNS, WHOLE, evolving
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning", "error:.*checkpoint")


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr("gpuicwf.methods.exact.planning.BATCH_ELEMENTS", 2000)
    monkeypatch.setattr(fixed_basis, "BATCH_ELEMENTS", 100)


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_continues_to_the_same_result(name, path):
    run, whole = partial(RUNS[name], backend="numpy"), Counter()
    wanted = run(progress=whole)
    for share in (0.35, 0.8):
        interrupt(run, int(share * whole.calls), checkpoint=path)
        rest = Counter()
        found = run(checkpoint=path, resume=True, progress=rest)
        assert_same(found, wanted)
        assert not list(path.parent.iterdir())
    assert "continued" in found.meta["notes"][0]
    # A fixed basis is propagated again, so it is spared less than the others.
    assert rest.calls < whole.calls
    if name.startswith("eigenstates"):
        assert found.expect("y**2") == pytest.approx(wanted.y2, abs=1e-13)
    if "autocorrelation" in wanted:
        for index in range(4):
            states = (result.wavefunction(index).amplitudes() for result in (found, wanted))
            np.testing.assert_array_equal(*states)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("eigenstates grown", "numpy", "cupy"),
        ("spectrum contracted", "numpy", "cupy"),
        ("spectrum exact", "cupy", "numpy"),
        ("evolve sampled", "numpy", "cupy"),
        ("evolve relaxed", "numpy", "cupy"),
        ("evolve relaxed", "cupy", "numpy"),
        ("evolve hermitian", "numpy", "cupy"),
        ("evolve ehrenfest", "numpy", "cupy"),
    ],
)
def test_a_run_continues_on_the_other_backend(name, first, second, path, device):
    run, whole = partial(RUNS[name], strict=True), Counter()
    wanted = run(backend="numpy", progress=whole)
    interrupt(run, whole.calls // 2, backend=first, checkpoint=path)
    found = run(backend=second, checkpoint=path, resume=True)
    assert "continued" in found.meta["notes"][0]
    assert found.backend == second
    assert_same(found, wanted, 1e-6)


def test_a_ground_state_of_the_other_sign_does_not_turn_the_autocorrelation(path, monkeypatch):
    run, whole = (
        partial(evolving(gw.Static(tolerance=1e-2, estimate=False), initial="ground", **WHOLE)),
        Counter(),
    )
    wanted = run(progress=whole)
    interrupt(run, whole.calls, checkpoint=path)
    start = FastRoute.start
    monkeypatch.setattr(FastRoute, "start", lambda route: -start(route))
    assert_same(run(checkpoint=path, resume=True), wanted, 1e-12)
