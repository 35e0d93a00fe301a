"""The exponential integrators, against dense exponentials."""

import numpy as np
import pytest
from scipy.linalg import expm

from gpuicwf.backend import Backend
from gpuicwf.linalg.exponentials import krogstad, lanczos


def problem(size):
    random = np.random.default_rng(size)
    matrix = random.standard_normal((size, 2 * size)).view(complex) / size**0.5
    return matrix + matrix.conj().T, random.standard_normal(2 * size).view(complex)


@pytest.mark.parametrize(("size", "time"), [(1, 1.0), (3, -2.0), (60, 0.1), (200, 40.0), (60, -0.5j)])
@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_lanczos_meets_its_accuracy_at_any_time_and_in_any_unit(size, time, unit):
    matrix, start = problem(size)
    found, _ = lanczos(Backend(), lambda v: unit * matrix @ v, start, time / unit, 1e-8, 2)
    exact = expm(-1j * time * matrix) @ start
    assert np.linalg.norm(found - exact) < 3e-8 * np.linalg.norm(exact)


def test_lanczos_is_not_misled_by_a_faint_part_of_very_high_energy():
    energies = np.concatenate([[0, 1], np.linspace(500, 3000, 50)])
    start = np.concatenate([[1, 0.5], np.full(50, 1e-3)]).astype(complex)
    found, _ = lanczos(Backend(), lambda v: energies * v, start, 0.03, 1e-4, 2)
    assert np.linalg.norm(found - np.exp(-0.03j * energies) * start) < 3e-4


def test_krogstad_takes_the_stiff_part_exactly_and_meets_its_accuracy():
    (matrix, start), frequencies, calls = problem(40), np.linspace(0, 3, 40) ** 6, []
    coupling = matrix / np.sqrt(np.outer(1 + frequencies, 1 + frequencies))

    def remainder(y):
        calls.append(1)
        return -1j * coupling @ y

    start = start / (1 + frequencies) ** 2
    found, _ = krogstad(
        Backend(), frequencies, remainder, start, 2.0, lambda e: np.linalg.norm(e) / 1e-4, 0, remainder(start)
    )
    assert np.linalg.norm(found - expm(-2j * (np.diag(frequencies) + coupling)) @ start) < 1e-3
    assert len(calls) < frequencies.max()
