"""Level 3: NVRTC compiles every kernel as CuPy would, for each supported architecture."""

import re
import sys

import pytest

from gpuicwf.backend import select_backend
from gpuicwf.backend.cases import CASES, map_arrays
from gpuicwf.backend.launch import STATIC_SHARED_BYTES
from gpuicwf.backend.modules import SCALAR_TYPES, kernel_source
from gpuicwf.backend.pointwise import PREAMBLE
from gpuicwf.backend.reference import Reference
from gpuicwf.cli.selftest import _runs
from tests.backend.test_pointwise import OPERANDS, everything
from tests.gpu import formulas, standin
from tests.gpu.real_cupy import INSTALL, real_cupy

# What cupy.cuda.compiler adds to the options of every RawModule.
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


def compilation_log(source, expressions, architecture):
    cupy = real_cupy()
    nvrtc = cupy.cuda.nvrtc
    try:
        options = cupy._core.core.assemble_cupy_compiler_options(())
        program = nvrtc.createProgram(source, "kernel.cu", (), ())
    except Exception as error:
        pytest.fail(f"This test needs NVRTC and the CUDA headers ({error}). {INSTALL}", pytrace=False)
    try:
        for expression in expressions:
            nvrtc.addNameExpression(program, expression)
        # A cached compilation would skip ptxas, and with it the report.
        verbose = ("--ptxas-options=-v", "--no-cache")
        nvrtc.compileProgram(program, (*options, *ADDED_BY_CUPY, f"-arch=sm_{architecture}", *verbose))
        return nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program), pytrace=False)
    finally:
        nvrtc.destroyProgram(program)


def numbers_before(words, log):
    return [int(number) for number in re.findall(rf"(\d+) {words}", log)]


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize("name", CASES)
def test_kernel_compiles_for_both_types_without_spills_or_warnings(name, architecture):
    source = kernel_source(name)
    log = compilation_log(source, [f"{name}<{scalar}>" for scalar in SCALAR_TYPES.values()], architecture)
    assert log.count("Compiling entry function") == len(SCALAR_TYPES), log
    # A stack frame means an array that was meant for registers lies in local memory.
    assert set(numbers_before("bytes (?:spill|stack frame)", log)) == {0}, log
    assert "warning" not in log, log
    if source.count("dynamic_shared") > 1:
        assert max(numbers_before("bytes smem", log), default=0) <= STATIC_SHARED_BYTES


def test_a_spill_is_noticed():
    source = """
    template <typename T> __global__ void __launch_bounds__(1024) crowded(volatile T* data) {
        T held[80];
        _Pragma("unroll") for (int i = 0; i < 80; ++i) held[i] = data[i];
        _Pragma("unroll") for (int i = 0; i < 80; ++i) data[i] = held[79 - i];
    }"""
    assert max(numbers_before("bytes spill", compilation_log(source, ["crowded<double>"], 80))) > 0


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_the_formulas_of_every_method_compile(monkeypatch):
    with monkeypatch.context() as patch:
        for name, module in standin.modules().items():
            patch.setitem(sys.modules, name, module)
        backend = select_backend("cupy", strict=True)
        # The raw kernels are slow to emulate, and beside the point.
        backend.fused = Reference(backend.xp)
        backend.pointwise(everything, *map_arrays(backend.to_device, OPERANDS))
        for run, _ in _runs().values():
            run(backend=backend)
    kernels = [
        f"__global__ void formula{k}({given}, {out.replace(' ', '* ')}) {{ *out0 = {expression}; }}"
        for k, (given, out, expression) in enumerate(formulas.SEEN)
    ]
    assert len(kernels) > 30
    types = "typedef double float64; typedef complex<double> complex128;"
    assert "warning" not in compilation_log("\n".join([PREAMBLE, types, *kernels]), [], 80)
