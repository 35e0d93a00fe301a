"""The GEMM rate, and the rate at which a Hamiltonian matrix is assembled, in the same moments."""

import functools
import math

import numpy as np

from gpuicwf.backend import Backend
from gpuicwf.context import Context
from gpuicwf.methods.interface import Request
from gpuicwf.methods.static.routes import FastRoute
from gpuicwf.states.elements import ReducedOperator
from gpuicwf.states.products import Products
from perf.ratios.contestants.ours import example_job
from perf.ratios.timing import Values, clock

_GEMM_SIZE = 2000


def useful_flops(operator: ReducedOperator, products: Products) -> float:
    """For real, distinguishable particles: one triangle, each term in its cheaper form, each image once.

    Only multiplications of matrices count. Elementwise work, and whatever tiles repeat, does not.
    """
    each_element, each_ket = sum(part.shape[1] for part in products.slices.values()), 0
    for term in operator.terms:
        rank, sizes = len(next(iter(term.values()))), [factor.shape[1] for factor in term.values()]
        each_ket += rank * sum(size**2 for size in sizes)
        if len(sizes) == 2 and math.prod(sizes) < rank * sum(sizes):
            each_element += math.prod(sizes)
            each_ket += rank * math.prod(sizes)
        else:
            each_element += rank * sum(sizes)
    return len(products) * ((len(products) + 1) * each_element + 2 * each_ket)


@functools.cache
def _basis() -> tuple[ReducedOperator, Products]:
    job = example_job("h2-ground")
    solver = job.arguments["method"].solver(Context(Backend()), job.system, Request())
    assert isinstance(solver, FastRoute)
    return solver.hamiltonian.reduced(solver.products), solver.products


def assembly(copies: int) -> Values:
    """The products of `h2-ground`, repeated to make a larger matrix."""
    operator, products = _basis()
    products = products[np.tile(np.arange(len(products)), copies)]
    square, out = np.random.default_rng(0).random((2, _GEMM_SIZE, _GEMM_SIZE))
    began = clock()
    np.matmul(square, square, out=out)
    between = clock()
    operator.matrix(products)
    seconds = clock() - between
    return {
        "seconds": seconds,
        "products": len(products),
        "gemm": 2 * _GEMM_SIZE**3 / (between - began),
        "rate": useful_flops(operator, products) / seconds,
    }
