"""The stand-in's RawModule: CUDA source compiled by g++ against emulator.h, and launched with checks."""

import ctypes
import functools
import math
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from tests.gpu.device_array import COUNTERS, ndarray

# Those of sm_75, the tightest among the supported devices.
DEFAULT_SHARED_BYTES, OPT_IN_SHARED_BYTES = 48 * 1024, 64 * 1024
_MOST_BLOCKS, _MOST_THREADS = (2**31 - 1, 65535, 65535), (1024, 1024, 64)

_HEADER = Path(__file__).with_name("emulator.h")
_FLAGS = "-std=c++17 -shared -fPIC -fvisibility=hidden -fno-gnu-unique -fcf-protection=none -U_FORTIFY_SOURCE"
_FLAGS += " -fno-strict-aliasing -fno-extern-tls-init -fno-math-errno"
# The sanitizer cannot follow the fibers' stacks; `bounds` covers the arrays on them and in shared memory.
_SANITIZER_FLAGS = (
    "-O1 -g -fsanitize=address,bounds-strict,alignment -fno-sanitize-recover --param=asan-stack=0"
)
_BUILD = tempfile.TemporaryDirectory(prefix="gpuicwf-emulator-")


@dataclass
class Settings:
    reverse_threads: bool = False
    removed_barrier: int = 0  # a line of the source
    sanitize: bool = False
    watch_blocks: bool = False  # whether two blocks may not write one element
    last_blocks: int = 0  # how many of the grid's blocks to run, if not all


SETTINGS = Settings()


class LaunchError(RuntimeError):
    """What a device would refuse, or would silently get wrong."""


def compiler():
    if shutil.which("g++") is None:
        pytest.fail(
            "g++ is needed to run the CUDA kernels on the CPU. Install it, as with `apt install g++`."
        )
    return "g++"


@functools.cache
def build(code, name_expressions, sanitize):
    exports = "".join(f"EXPORT_KERNEL({number}, {name})\n" for number, name in enumerate(name_expressions))
    library = Path(tempfile.mkdtemp(dir=_BUILD.name)) / "kernel.so"
    flags = f"{_FLAGS} {_SANITIZER_FLAGS if sanitize else '-O2'}".split()
    command = [compiler(), *flags, "-include", _HEADER, "-x", "c++", "-", "-o", library]
    compiled = subprocess.run(
        command, input=f"{code}\n{exports}", capture_output=True, text=True, timeout=300
    )
    if compiled.returncode:
        raise LaunchError(f"g++ rejects the kernel: {compiled.stderr}")
    return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, code, *, name_expressions):
        self._code, self._names = code, tuple(name_expressions)

    def get_function(self, name):
        return RawKernel(build(self._code, self._names, SETTINGS.sanitize), self._names.index(name), name)


class RawKernel:
    __slots__ = ("_launch", "_name", "_parameters", "max_dynamic_shared_size_bytes")

    def __init__(self, library, number, name):
        self._launch, signature = library[f"launch_{number}"], library[f"signature_{number}"]
        self._launch.restype = signature.restype = ctypes.c_char_p
        self._name, self._parameters = name, signature().decode().split()
        self.max_dynamic_shared_size_bytes = DEFAULT_SHARED_BYTES

    def __call__(self, grid, block, args, *, shared_mem=0):
        grid, block = self._extent(grid, _MOST_BLOCKS), self._extent(block, _MOST_THREADS)
        if math.prod(block) > _MOST_THREADS[0]:
            raise LaunchError(f"{self._name}: a block of {block} has too many threads")
        if not 0 <= shared_mem <= self.max_dynamic_shared_size_bytes <= OPT_IN_SHARED_BYTES:
            raise LaunchError(f"{self._name}: {shared_mem} bytes of shared memory are not available")
        given = [_parameter_type(argument) for argument in args]
        if given != self._parameters:
            raise LaunchError(f"{self._name} takes {self._parameters}, and was given {given}")

        cells = [np.array(np.uintp(a._host.ctypes.data) if isinstance(a, ndarray) else a) for a in args]
        addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        COUNTERS.launches[self._name.split("<")[0]] += 1
        COUNTERS.blocks = total = math.prod(grid)

        def run(first, count):
            settings = SETTINGS.reverse_threads, SETTINGS.removed_barrier
            launch = (ctypes.c_int * 11)(*grid, *block, shared_mem, *settings, first, count)
            if fault := self._launch(launch, addresses):
                raise LaunchError(f"{self._name}: {fault.decode()}")

        if SETTINGS.watch_blocks:
            self._watch(run, total, {k: a._host for k, a in enumerate(args) if isinstance(a, ndarray)})
        else:
            run(total - (count := SETTINGS.last_blocks or total), count)

    def _watch(self, run, blocks, arrays):
        """On a device blocks run at once, so each must keep to its own elements.

        One that only reads another's gives a different result when their order is reversed.
        """
        bits = {k: array.reshape(-1).view(np.int32) for k, array in arrays.items()}
        writers = {k: np.full(len(own), -1) for k, own in bits.items()}
        for block in range(blocks)[:: -1 if SETTINGS.reverse_threads else 1]:
            before = {k: own.copy() for k, own in bits.items()}
            run(block, 1)
            for k, own in bits.items():
                changed = np.flatnonzero(own != before[k])
                if (other := writers[k][changed].max(initial=-1)) >= 0:
                    raise LaunchError(f"{self._name}: blocks {other} and {block} race on argument {k}")
                writers[k][changed] = block

    def _extent(self, extent, limits):
        padded = (*extent, 1, 1)[:3]
        if not all(1 <= size <= limit for size, limit in zip(padded, limits, strict=True)):
            raise LaunchError(f"{self._name}: the extent {extent} is empty or exceeds {limits}")
        return padded


def _parameter_type(argument):
    if isinstance(argument, ndarray):
        return f"{argument.dtype}*" if argument.flags.c_contiguous else "a strided array"
    return (
        str(argument.dtype) if isinstance(argument, np.generic) else f"an untyped {type(argument).__name__}"
    )
