"""Level 2: whatever the stand-in allows exists in the real CuPy."""

import ast
import inspect
import operator
import re
from pathlib import Path

import pytest

from gpuicwf.backend.probe import is_exhaustion
from tests.gpu import allowed, emulator, pool, standin
from tests.gpu.device_array import ndarray
from tests.gpu.real_cupy import real_cupy


def parameters(function):
    """Parameter names. Compiled functions and ufuncs may state theirs only in the docstring's first line."""
    try:
        names = set(inspect.signature(function).parameters) - {"args", "kwargs"}
    except (TypeError, ValueError):
        names = set()
    if "kwargs" in getattr(getattr(function, "__code__", None), "co_varnames", ()):
        # What hides behind **kwargs is listed under "Args:", as "name (type".
        names |= set(re.findall(r"^\s+(\w+) \(", function.__doc__ or "", re.MULTILINE))
    stated = re.match(r"[\w.]+\((.*)\)", (function.__doc__ or "").strip())
    return names | (set(re.findall(r"(\w+)\s*(?:=[^,]*)?(?:,|$)", stated[1])) if stated else set())


def faults(entries):
    cupy = real_cupy()
    for name, _, keywords in entries:
        try:
            function = operator.attrgetter(f"ndarray{name}" if name.startswith(".") else name)(cupy)
        except AttributeError:
            yield name
        else:
            yield from (f"{name}({keyword}=)" for keyword in keywords if keyword not in parameters(function))


def test_every_allowed_function_and_keyword_exists_in_cupy():
    assert list(faults(allowed.entries())) == []


def test_functions_and_keywords_of_numpy_alone_are_noticed():
    entries = [
        ("einsum_path", [], []),
        ("add", [], ["where"]),
        ("linalg.svd", [], ["hermitian"]),
        (".sum", [], ["initial"]),
    ]
    assert list(faults(entries)) == ["einsum_path", "add(where=)", "linalg.svd(hermitian=)", ".sum(initial=)"]


def test_no_name_is_allowed_twice():
    names = [name for name, _, _ in allowed.entries()]
    assert len(names) == len(set(names))


def test_every_constant_and_array_attribute_exists_in_cupy():
    cupy = real_cupy()
    assert len(operator.attrgetter(*allowed.CONSTANTS.split())(cupy)) == len(allowed.CONSTANTS.split())
    assert set(dir(ndarray)) - set(dir(cupy.ndarray)) == {"_host"}


@pytest.mark.parametrize("path", standin.written_out())
def test_written_out_functions_take_only_parameters_that_cupy_has(path):
    cupy = real_cupy()
    package, name = path.split(".", 1)
    # These modules cannot be imported without cuBLAS.
    files = {"scipy.linalg.solve_triangular": "scipy/linalg/_solve_triangular.py", "lapack.posv": "lapack.py"}
    if name in files:
        source = Path(cupy.__file__).parents[1] / "cupyx" / files[name]
        definitions = (
            node for node in ast.parse(source.read_text()).body if isinstance(node, ast.FunctionDef)
        )
        real = {argument.arg for node in definitions if node.name in path for argument in node.args.args}
    else:
        real = parameters(operator.attrgetter(name)(__import__(package)))
    assert set(inspect.signature(standin.written_out()[path]).parameters) <= real


def test_the_kernel_and_memory_interfaces_exist_in_cupy():
    cupy = real_cupy()
    assert parameters(emulator.RawModule.get_function) <= parameters(cupy.RawModule.get_function)
    assert "__call__(self, grid, block, args, \\*, shared_mem=0)" in cupy.RawKernel.__call__.__doc__
    assert hasattr(cupy.RawKernel, "max_dynamic_shared_size_bytes")
    pretended = standin.modules()["cupy"]
    for ours, theirs in [(pool.Pool, cupy.cuda.MemoryPool), (standin.Event, cupy.cuda.Event)]:
        assert {name for name in vars(ours) if not name.startswith("_")} <= set(dir(theirs))
    assert hasattr(cupy.fft._cache.PlanCache, "clear")
    assert set(vars(pretended.cuda.Device())) <= set(dir(cupy.cuda.Device))
    for attribute in pretended.cuda.Device().attributes:
        assert hasattr(cupy.cuda.runtime, f"cudaDevAttr{attribute}")


def test_cupys_own_errors_for_lack_of_memory_are_recognised():
    cuda = real_cupy().cuda
    error = cuda.memory.OutOfMemoryError(1000, 2000, 2500)
    assert str(error) == str(pool.OutOfMemoryError(1000, 2000, 2500))
    assert is_exhaustion(error)
    assert is_exhaustion(cuda.runtime.CUDARuntimeError(2))
    assert not is_exhaustion(cuda.runtime.CUDARuntimeError(1))
