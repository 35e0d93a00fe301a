"""Runs that may crash, and so have a process of their own: python -m tests.gpu.trials TRIAL KERNEL..."""

import multiprocessing
import os
import re
import sys

from gpuicwf.backend import modules
from gpuicwf.backend.cases import CASES, TOLERANCE, Draw, discrepancy
from gpuicwf.backend.launch import Kernels
from gpuicwf.backend.modules import kernel_source
from tests.gpu import emulator, far_offsets, standin

CUPY = standin.modules()["cupy"]


def equals_reference(name, dtypes, orders):
    case = CASES[name]
    for size in case.sizes:
        for dtype in dtypes:
            for emulator.SETTINGS.reverse_threads in orders:
                if not discrepancy(Kernels(CUPY), name, case.arguments(Draw(dtype), *size)) < TOLERANCE:
                    return False
    return True


def sanitized(name):
    """Print whether the kernel passes all its cases under the sanitizers, which abort on a fault."""
    emulator.SETTINGS.sanitize = True
    print(name, equals_reference(name, (float, complex), (False,)))


def overrun(name):
    """Tell a kernel of one row more than its panel has."""
    emulator.SETTINGS.sanitize = True
    Kernels(CUPY)._launch(name, CUPY.dtype(float), 1, (32, 8), CUPY.ones(4), CUPY.ones((3, 40)), 4, 40)


def barrier_lines(name):
    lines = enumerate(kernel_source(name).splitlines(), start=1)
    return [number for number, line in lines if re.search(r"__syncthreads\w*\(", line)]


def mutated(name):
    """Print each line whose barrier can go without a case failing. Line 0 is the control."""
    discrepancy(Kernels(CUPY), name, CASES[name].arguments(Draw(float), *CASES[name].sizes[0]))  # compiles

    def without(line):
        emulator.SETTINGS.removed_barrier = line
        return equals_reference(name, (float,), (False, True))

    print(name, [line for line in [0, *barrier_lines(name)] if survives(without, line)])


def far(name):
    """Print whether the kernel works at the far end of huge arrays."""
    print(name, survives(lambda _: far_offsets.equals_reference(CUPY, name), None))


def narrowed(name):
    """The same, with offsets of 32 bits."""
    source = kernel_source(name).replace("using Offset = long long", "using Offset = int")
    modules.kernel_source = lambda _: source
    far(name)


def survives(check, argument):
    """Whether check(argument) is true, in a process that may crash."""

    def run():
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
        sys.exit(not check(argument))

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    process.join()
    return process.exitcode == 0


if __name__ == "__main__":
    for kernel in sys.argv[2:]:
        {f.__name__: f for f in (sanitized, overrun, mutated, far, narrowed)}[sys.argv[1]](kernel)
