"""The example jobs of whole studies, against physics that is worked out here."""

import numpy as np
import pytest
from scipy.linalg import eigh

from gpuicwf.jobs import run_job, write_example

EV, NM = 1 / 27.211386, 18.897261


@pytest.fixture
def example(tmp_path):
    return lambda name, *settings: run_job(write_example(name, tmp_path / "job.toml"), settings)


def test_the_gap_of_the_double_dot_is_that_of_a_dense_matrix(example):
    result = example("double-dot", "scan.d=['60 nm']")
    mass, omega, d, x = 0.067, 3e-3 * EV, 60 * NM, np.linspace(-130, 130, 40) * NM
    waves = np.fft.fft(np.eye(40))
    kinetic = np.fft.ifft((2 * np.pi * np.fft.fftfreq(40, x[1] - x[0])) ** 2 / (2 * mass) * waves).real
    own = kinetic + np.diag(mass * omega**2 * (x**2 - d**2 / 4) ** 2 / (2 * d**2))
    repulsion = 1 / (12.9 * np.hypot(x[:, None] - x, 10 * NM))
    both = np.kron(own, np.eye(40)) + np.kron(np.eye(40), own) + np.diag(repulsion.ravel())
    singlet, triplet = eigh(both, eigvals_only=True, subset_by_index=(0, 1))
    assert result.gap[0, 1] == pytest.approx(1e3 * (triplet - singlet) / EV, rel=1e-3)
    assert result.spin_squared[0] == pytest.approx([0, 2], abs=1e-6)


def test_the_atoms_plateau_ends_at_the_classical_cutoff(example):
    result = example("atom-harmonics", "task.densities=[]", "task.flux=[]", "task.every=T")
    omega, field = 1239.842 / 800 * EV, (1e14 / 3.50945e16) ** 0.5
    # With Lewenstein's quantum correction to the binding energy's share.
    cutoff = (1.32 * 0.5 + 3.17 * field**2 / (4 * omega**2)) / omega

    def peak(first, last):
        return result.harmonics[(result.order > first) & (result.order < last)].max()

    assert peak(cutoff - 3, cutoff - 1) > 0.1 * peak(14, 18)
    assert peak(cutoff + 4, 45) < 0.01 * peak(14, 18)


def test_the_rubidium_cloud_breathes_between_the_ideal_and_the_mean_field_frequency(example):
    """In one dimension those are 2 and √3 times the trap's, and the period is at most 5.77 ms."""
    result = example("rubidium-quench", "task.until=6.4 ms")
    spread = result.density_x @ result.x**2 * (result.x[1] - result.x[0]) / 100
    assert spread[0] == pytest.approx(1.0546e-34 / (2 * 86.909 * 1.6605e-27 * 200 * np.pi) * 1e12, rel=1e-3)
    assert 5 < result.time[10:][spread[10:].argmin()] < 5.77
