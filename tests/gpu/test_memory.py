"""Running out of device memory leads to smaller tiles, or to a clear error."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import select_backend
from gpuicwf.primitives.conditional import conditional_slices
from gpuicwf.primitives.hamiltonian import Hamiltonian


@pytest.fixture
def backend(device):
    backend = select_backend("cupy", strict=True)
    backend.release_memory()
    # The stand-in follows arrays only under a limit.
    backend.xp.get_default_memory_pool().set_limit(size=2**40)
    yield backend
    backend.xp.get_default_memory_pool().set_limit(size=0)


def leave(backend, megabytes):
    backend.release_memory()
    pool = backend.xp.get_default_memory_pool()
    pool.set_limit(size=pool.total_bytes() + int(megabytes * 1e6))
    return pool


def test_a_run_that_loses_its_memory_midway_says_why_and_frees_what_it_held(backend):
    system, method = gw.models.oscillator_chain(4), gw.Static(samples=200, estimate=False)
    pool, held = backend.xp.get_default_memory_pool(), []
    before = pool.used_bytes()

    def crowd(stage, share):
        if stage == "matrix elements" and not held:
            held.append(leave(backend, 0.01).used_bytes() - before)

    with pytest.raises(gw.RunError, match=r"GPU ran out of memory.*fewer samples") as caught:
        gw.eigenstates(system, method=method, backend=backend, progress=crowd)
    assert isinstance(caught.value.__cause__, MemoryError)
    assert pool.used_bytes() - before < 0.05 * held[0]


def small_pair():
    particles = {name: gw.Particle((-6, 6, 24), charge=1) for name in "xy"}
    return gw.System(particles, "x**2/2 + y**2/2 + x*y/10")


@pytest.mark.parametrize(
    ("verb", "arguments"),
    [
        (gw.eigenstates, {}),
        (gw.surfaces, {"clamp": "y", "positions": (0, 1, 2)}),
        (gw.spectrum, {"kick": 1e-3, "until": 5, "frequencies": (0.5, 1.5, 3)}),
        (gw.evolve, {"until": 1, "every": 1}),
    ],
)
def test_every_verb_explains_a_lack_of_memory(backend, verb, arguments):
    def crowd(stage, share):
        leave(backend, 0.01)
        backend.xp.ones(2**20)

    with pytest.raises(gw.RunError, match="GPU ran out of memory"):
        verb(small_pair(), **arguments, backend=backend, progress=crowd)


PLACES = {"x": 0.3, "y": -0.2}
ANALYSES = {
    "expect": ["x*y"],
    "density": ["x", "y"],
    "amplitudes": [],
    "sample": [4],
    "at": [PLACES],
    "slices": ["x", PLACES],
    "velocities": [PLACES],
    "kinetic_potential": ["x", PLACES],
    "advective_potential": ["x", PLACES],
    "reassemble": ["x", PLACES, 1.0],
}


def test_analysis_explains_a_lack_of_memory_and_keeps_the_result(backend):
    method = gw.Static(samples=30, estimate=False)
    result = gw.eigenstates(small_pair(), method=method, backend=backend)
    state = result.wavefunction()
    assert {name for name in dir(state) if name[0] != "_"} == {*ANALYSES, "points"}
    calls = [(getattr(state, name), arguments) for name, arguments in ANALYSES.items()]
    for call, arguments in [*calls, (result.expect, ["x*y"])]:
        leave(backend, 0)
        with pytest.raises(gw.RunError, match="GPU ran out of memory"):
            call(*arguments)
    leave(backend, 1000)
    assert result.expect("x*y")[0] == pytest.approx((1.1**-0.5 - 0.9**-0.5) / 4, abs=1e-4)


@pytest.mark.parametrize("error", [MemoryError("host"), RuntimeError("other"), gw.InputError("bad")])
def test_other_errors_pass_unchanged_and_are_not_retried(backend, error):
    tries = []

    def work(elements):
        tries.append(elements)
        raise error

    with pytest.raises(type(error)) as caught, backend.memory_guard():
        backend.in_tiles(work, 64)
    assert (caught.value, tries) == (error, [64])


def test_tiles_shrink_until_they_fit(backend):
    leave(backend, 1)
    assert backend.in_tiles(lambda elements: backend.xp.ones(elements).size, 2**20) == 2**16


def test_tiles_that_never_fit_end_in_the_clear_error(backend):
    leave(backend, 1)
    with pytest.raises(gw.RunError, match="GPU ran out of memory"), backend.memory_guard():
        backend.in_tiles(lambda elements: backend.xp.ones(2**20), 2**20)


def test_a_contraction_is_split_when_its_intermediate_does_not_fit(backend):
    arrays = np.random.default_rng(0).standard_normal((3, 32, 2048))
    operands = [backend.to_device(array) for array in arrays]
    leave(backend, 6)  # the intermediate takes 17 MB
    found = backend.to_host(backend.contract("lx,px,qx->lpq", *operands))
    assert found == pytest.approx(np.einsum("lx,px,qx->lpq", *arrays), abs=1e-10)


def test_slices_are_solved_in_smaller_chunks_when_memory_is_short(backend):
    system = gw.System({"x": gw.Particle((-8, 8, 64))}, "x**2/2")
    own, x = Hamiltonian(backend, system, 1e-8).one_body["x"], np.linspace(-8, 8, 64)
    forces = np.linspace(-0.5, 0.5, 400)
    potentials = backend.to_device(forces[:, None] * x)

    def solve():
        basis, slices = conditional_slices(own, potentials, 6, backend.xp.zeros((0, 64)), 1e-6)
        return backend.to_host(slices) @ backend.to_host(basis)

    before = backend.pool_bytes()
    solve()
    leave(backend, 0.6 * (backend.pool_bytes() - before) / 1e6)
    centres = (solve() ** 2) @ x
    assert centres == pytest.approx(np.repeat(-forces[:, None], 6, axis=1), abs=1e-4)


def test_a_library_that_cannot_allocate_is_tried_again_on_an_emptied_pool(backend, monkeypatch):
    pool, eigh = backend.xp.get_default_memory_pool(), backend.xp.linalg.eigh

    def needy(matrix):
        if pool.free_bytes() > 2**22:
            raise RuntimeError("CUSOLVER_STATUS_ALLOC_FAILED")
        return eigh(matrix)

    monkeypatch.setattr(backend.xp.linalg, "eigh", needy)
    matrix = backend.to_device(np.array([[2.0, 1.0], [1.0, 2.0]]))
    backend.xp.ones(2**20)
    assert pool.free_bytes() > 2**22
    assert backend.to_host(backend.eigh(matrix)[0]) == pytest.approx([1, 3])
