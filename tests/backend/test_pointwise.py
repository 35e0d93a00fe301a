"""Formulas of arrays as single launches."""

import numpy as np
import pytest

from gpuicwf.backend import select_backend
from gpuicwf.backend.cases import Draw, map_arrays
from gpuicwf.backend.pointwise import sum_of_products


def everything(z, x, pair, dt):
    inner = np.maximum(np.floor(3 * x), pair[0]) - np.minimum(np.sin(x), 0.5) ** 3 / np.sqrt(abs(z) + 1)
    return (
        -z.conj() * np.exp(-1j * dt * inner)
        + (z.real - 2 * z.imag + x.imag) / (2 - pair[1])
        + np.exp(x.conj())
    )


OPERANDS = Draw(complex)(3, 5), Draw(float)(5), [Draw(float)(3, 1), 0.3j], 2


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_a_formula_has_numpys_values(device, axis):
    backend, expected = select_backend("cupy", strict=True), everything(*OPERANDS)
    operands = map_arrays(backend.to_device, OPERANDS)
    assert backend.to_host(backend.pointwise(everything, *operands)) == pytest.approx(expected, abs=1e-13)
    total = backend.to_host(backend.summed(everything, *operands, axis=axis))
    assert total == pytest.approx(expected.sum(axis=axis), abs=1e-13)


def test_a_formula_is_traced_again_for_other_types_and_counts(device):
    backend = select_backend("cupy", strict=True)
    x = backend.xp.full(1, 2.0)
    found = [backend.pointwise(sum_of_products, terms) for terms in ([[x, x]], [[x, 1j]], [[x], [x, 3]])]
    assert [(own.item(), own.dtype) for own in found] == [(4, float), (2j, complex), (8, float)]


def test_bounds_keep_a_nan(device):
    backend = select_backend("cupy", strict=True)
    found = backend.pointwise(lambda x: np.minimum(np.maximum(x, 0), 1), backend.to_device([np.nan, 2, -1]))
    np.testing.assert_array_equal(backend.to_host(found), [np.nan, 1, 0])


def test_what_a_trace_would_get_wrong_is_refused(standin):
    backend, changing = select_backend("cupy", strict=True), 2.0
    z = backend.xp.ones(2, dtype=complex)
    with pytest.raises(TypeError, match="among its operands"):
        backend.pointwise(lambda x: changing * x, z)
    for formula in (lambda x: np.maximum(x, 0), lambda x: x**0.5, lambda x: x if x > 0 else -x):
        with pytest.raises(TypeError, match="cannot use"):
            backend.pointwise(formula, z)
