"""A tree's sweeps continue to the unbroken run's result, to the last bit."""

from functools import partial

import pytest

import gpuicwf as gw
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

pytestmark = pytest.mark.filterwarnings("error:.*checkpoint")

LINE = (-6, 6, 26)
SYSTEM = gw.System(
    {"x": gw.Particle(LINE, count=20, statistics="bosons"), "q": gw.Particle(LINE, count=3)},
    "sum(x**2/2) + 0.02*sum_pairs((x - x')**2) + sum(q**2/2) + 0.3*sum_neighbours(q*q') + 0.05*q2*sum(x)",
)
ASKED = {"count": 2, "observe": {"spread": "sum(x**2)"}, "method": gw.Tree(tolerance=1e-4)}
RUNS = {
    "eigenstates": partial(gw.eigenstates, SYSTEM, occupations=["x"], **ASKED),
    "surfaces": partial(gw.surfaces, SYSTEM, "q1", (0, 1, 2), **ASKED),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("share", [0.4, 0.9, 1])
def test_an_interrupted_tree_continues_to_the_same_result(name, share, path):
    run, whole, rest = partial(RUNS[name], backend="numpy"), Counter(), Counter()
    wanted = run(progress=whole)
    interrupt(run, int(share * whole.calls), checkpoint=path, checkpoint_every=0)
    found = run(checkpoint=path, resume=True, progress=rest)
    assert_same(found, wanted)
    assert rest.calls < (1.4 - share) * whole.calls
    if name == "eigenstates":
        assert found.expect("sum(x**2)") == pytest.approx(wanted.spread, abs=1e-12)


def test_a_tree_continues_on_the_other_backend(path, device):
    run, whole = partial(RUNS["eigenstates"], strict=True), Counter()
    wanted = run(backend="numpy", progress=whole)
    interrupt(run, int(0.8 * whole.calls), backend="numpy", checkpoint=path, checkpoint_every=0)
    found = run(backend="cupy", checkpoint=path, resume=True)
    assert "continued" in found.meta["notes"][0]
    assert found.energy == pytest.approx(wanted.energy, abs=3e-5)
