import numpy as np
import pytest

from gpuicwf.backend import modules, select_backend
from gpuicwf.backend.cases import CASES, Draw, map_arrays
from gpuicwf.backend.launch import STATIC_SHARED_BYTES, Kernels
from gpuicwf.errors import BackendWarning, RunError
from tests.gpu.emulator import OPT_IN_SHARED_BYTES


def edit_kernel(monkeypatch, old, new):
    source = modules.kernel_source("downdate_diagonal")
    assert old in source
    monkeypatch.setattr(modules, "kernel_source", lambda name: source.replace(old, new))


def downdated(backend, entry):
    diagonal = backend.xp.zeros(2)
    backend.fused.downdate_diagonal(diagonal, panel=backend.to_device(np.full((2, 3), entry)))
    return diagonal.tolist()


FAULTS = {
    "differs from its reference implementation": ("-= sum", "-= (1 + 1e-8) * sum"),
    "differs from its reference implementation by inf": ("-= sum", "-= not_a_number()"),
    "could not be compiled": ("-= sum", "-= undeclared"),
}


def test_a_kernel_is_checked_once_for_each_dtype(standin):
    backend = select_backend("cupy", strict=True)
    launches = []
    for entry in (2.0, 2.0, 2j, 2j):
        assert downdated(backend, entry) == [-12, -12]
        launches.append(standin.launches["downdate_diagonal"])
    assert launches == [2, 3, 5, 6]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_kernel_warns_once_and_its_reference_gives_the_result(device, monkeypatch, fault):
    edit_kernel(monkeypatch, *FAULTS[fault])
    backend = select_backend("cupy")
    with pytest.warns(BackendWarning, match=f"float64 CUDA kernel downdate_diagonal {fault}") as caught:
        assert downdated(backend, 2.0) == downdated(backend, 2.0) == [-12, -12]
    assert len(caught) == 1


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_kernel_is_an_error_when_strict(device, monkeypatch, fault):
    edit_kernel(monkeypatch, *FAULTS[fault])
    with pytest.raises(RunError, match=fault):
        downdated(select_backend("auto", strict=True), 2.0)


def test_a_fault_in_the_complex_kernel_spares_the_real_one(standin, monkeypatch):
    edit_kernel(monkeypatch, "a.re * a.re + a.im * a.im", "a.re * a.re")
    backend = select_backend("cupy")
    with pytest.warns(BackendWarning, match="complex128"):
        assert downdated(backend, 2j) == [-12, -12]
    standin.reset()
    assert downdated(backend, 2.0) == [-12, -12]
    assert standin.launches["downdate_diagonal"] == 2


def test_running_out_of_memory_is_not_blamed_on_the_kernel(standin, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(Kernels, "downdate_diagonal", exhausted)
    with pytest.raises(MemoryError):
        downdated(select_backend("cupy"), 2.0)


@pytest.mark.parametrize(
    ("name", "old", "new", "size"),
    [
        ("coupling_tile", "* value : value)", "* value : 2.0 * value)", (3, 2, 1, (2,), False)),
        ("whiten", "? row : threadIdx.x]", "? row : 0]", (3, "C")),
        ("lowest_eigenpairs", "item += gridDim.x", "item += 2 * gridDim.x", (5, 66, 1)),
        ("lowest_eigenpairs", "T* far =", "if (resident == 0) return; T* far =", (1, 90, 1)),
    ],
    ids=["unweighted", "other order", "matrices in turn", "nothing in shared memory"],
)
def test_a_fault_on_a_side_path_is_found(standin, monkeypatch, name, old, new, size):
    source = modules.kernel_source(name)
    assert old in source
    monkeypatch.setattr(modules, "kernel_source", lambda _: source.replace(old, new))
    backend = select_backend("cupy", strict=True)
    with pytest.raises(RunError, match=f"{name} differs"):
        getattr(backend.fused, name)(
            *map_arrays(backend.to_device, CASES[name].arguments(Draw(float), *size))
        )


def test_no_launch_lowers_the_limit_on_shared_memory(standin):
    kernels, limits = Kernels(select_backend("cupy").xp), set()
    for size in (3, 60, 40):
        kernels.lowest_eigenpairs(kernels.xp.eye(size)[None], 1)
        limits |= {f.max_dynamic_shared_size_bytes for f in kernels._launch.__self__._functions.values()}
    assert limits == {OPT_IN_SHARED_BYTES - STATIC_SHARED_BYTES}
