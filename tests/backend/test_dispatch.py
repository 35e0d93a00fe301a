import importlib
import multiprocessing
import subprocess
import sys
import warnings

import numpy as np
import pytest

from gpuicwf.backend import Backend, probe, select_backend
from gpuicwf.backend.dispatch import backend_for
from gpuicwf.errors import BackendWarning, InputError, RunError


def raising(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def break_import(monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('\\n=====\\nlibcudart.so is of another version')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy")


def replace(path, value, driver=True):
    def sabotage(monkeypatch, tmp_path):
        monkeypatch.setattr(probe, "driver_loads", lambda: driver)
        monkeypatch.setattr(path, value)

    return sabotage


COUNT = "cupy.cuda.runtime.getDeviceCount"
# What the message must say, and how to bring it about.
CAUSES = {
    "CuPy is not installed.*pip install": lambda monkeypatch, _: monkeypatch.setitem(
        sys.modules, "cupy", None
    ),
    "fails on import.*libcudart.*pip install": break_import,
    "13.6.0 is older.*pip install": replace("cupy.__version__", "13.6.0"),
    "No NVIDIA driver.*Install": replace(COUNT, raising(RuntimeError("InsufficientDriver")), driver=False),
    "InsufficientDriver.*Update the driver": replace(COUNT, raising(RuntimeError("InsufficientDriver"))),
    "No CUDA device.*CUDA_VISIBLE_DEVICES": replace(COUNT, raising(RuntimeError("cudaErrorNoDevice: none"))),
    "No CUDA device.*nvidia-smi": replace(COUNT, lambda: 0),
    "cannot be opened.*nvidia-smi": replace("cupy.empty", raising(MemoryError())),
    "NVRTC.*pip install": replace("cupy.eye", raising(RuntimeError("libnvrtc.so"))),
    "cuBLAS.*pip install": replace("cupy.matmul", raising(ImportError("libcublas.so"))),
    "cuSOLVER.*pip install": replace("cupy.linalg.cholesky", raising(ImportError("libcusolver.so"))),
}


@pytest.fixture(params=CAUSES)
def cause(request, standin, monkeypatch, tmp_path):
    CAUSES[request.param](monkeypatch, tmp_path)
    return request.param


def test_cupy_falls_back_with_one_warning_that_names_cause_and_fix(cause):
    with pytest.warns(BackendWarning, match=cause) as caught:
        assert select_backend("cupy").name == "numpy"
    assert len(caught) == 1


def test_strict_turns_the_fallback_into_an_error(cause):
    with pytest.raises(RunError, match=cause):
        select_backend("cupy", strict=True)


def test_auto_falls_back_quietly_even_when_strict(cause, monkeypatch, recwarn):
    monkeypatch.setattr(probe, "driver_loads", lambda: True)
    assert select_backend("auto", strict=True).name == "numpy"
    assert not recwarn


def test_a_working_gpu_is_taken_unless_numpy_is_asked_for(device):
    assert [select_backend(name).name for name in ("auto", "cupy", "numpy")] == ["cupy", "cupy", "numpy"]
    assert select_backend().xp is importlib.import_module("cupy")


def test_a_backend_is_returned_as_it_is():
    backend = Backend()
    assert select_backend(backend) is backend


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'cupy'"):
        select_backend("CuPy")


def test_the_environment_sets_strict_unless_the_call_does(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setenv("GPUICWF_STRICT", "1")
    with pytest.raises(RunError):
        select_backend("cupy")
    with pytest.warns(BackendWarning):
        select_backend("cupy", strict=False)
    monkeypatch.setenv("GPUICWF_STRICT", "0")
    with pytest.warns(BackendWarning):
        select_backend("cupy")
    monkeypatch.setenv("GPUICWF_STRICT", "perhaps")
    with pytest.raises(InputError, match="1 or 0"):
        select_backend("cupy")


def test_auto_without_a_driver_imports_neither_cupy_nor_scipy():
    script = """
import sys
from gpuicwf.backend import probe, select_backend
probe.driver_loads = lambda: False
print(select_backend().name, sorted({"cupy", "scipy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "numpy []"


def test_without_cufft_only_a_transform_warns_and_runs_on_the_host(standin, monkeypatch):
    monkeypatch.setattr("cupy.fft.fft", raising(ImportError("libcufft.so")))
    monkeypatch.setattr("cupy.fft.config.get_plan_cache", raising(ImportError("libcufft.so")))
    backend, strict = select_backend("cupy"), select_backend("cupy", strict=True)
    with pytest.warns(BackendWarning, match="on the host. cuFFT is missing.*pip install"):
        assert backend.fft.fft(backend.xp.ones(2), n=4).tolist() == [2, 1 - 1j, 0, 1 + 1j]
    backend.release_memory()
    with pytest.raises(RunError, match="cuFFT"):
        strict.fft.fft(strict.xp.ones(2))


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
@pytest.mark.parametrize("name", ["auto", "cupy"])
@pytest.mark.parametrize("by_us", [True, False])
def test_a_worker_forked_after_the_gpu_was_used_is_told_so(standin, monkeypatch, name, by_us):
    def work():
        with warnings.catch_warnings(record=True, action="always") as caught:
            results.put((backend_for(name, None, []).name, [str(warning.message) for warning in caught]))

    if by_us:
        assert backend_for(name, None, []).name == "cupy"
    else:
        monkeypatch.setattr(
            COUNT, raising(RuntimeError("cudaErrorInitializationError: initialization error"))
        )
    context = multiprocessing.get_context("fork")
    results, worker = context.Queue(), context.Process(target=work)
    worker.start()
    taken, (message,) = results.get(timeout=60)
    worker.join()
    assert taken == "numpy"
    assert "forked" in message
    assert "spawn" in message


@pytest.mark.parametrize("name", ["eigh", "eigvalsh", "svd", "pinv", "cholesky", "inv"])
def test_a_failed_factorisation_is_silent_in_cupy_and_raises_through_the_backend(standin, name):
    backend = select_backend("cupy", strict=True)
    bad = backend.xp.full((3, 3), 0.0 if name in ("cholesky", "inv") else np.nan)
    assert all(np.isfinite(part.get()).all() for part in getattr(backend.xp.linalg, name)(bad))
    with pytest.raises(np.linalg.LinAlgError):
        getattr(backend.linalg, name)(bad)
