import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gpuicwf.backend import Backend, select_backend
from gpuicwf.errors import RunError
from gpuicwf.linalg.collocation import Collocation

SIGMA_X, SIGMA_Y = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])


def propagate(energies, dipoles, field, state, times, start=0.0, longest=np.inf):
    integrator = Collocation(Backend(), np.array(energies), dipoles, lambda t: -field(t))
    return np.concatenate(list(integrator.run(np.array(state), start, times, longest)), axis=1)


@pytest.mark.parametrize("longest", [np.inf, 0.7])
@pytest.mark.parametrize("omega", [1.0, 1.3])
def test_a_rotating_field_gives_rabi_oscillations(omega, longest):
    def field(t):
        return 0.1 * np.stack([np.cos(omega * t), np.sin(omega * t)], axis=1)

    times, rabi = np.linspace(0, 200, 77), np.hypot(0.2, omega - 1)
    states = propagate([0.5, -0.5], [SIGMA_X, SIGMA_Y], field, [0, 1.0], times, longest=longest)
    np.testing.assert_allclose(abs(states[0]) ** 2, (0.2 / rabi * np.sin(rabi * times / 2)) ** 2, atol=2e-7)


def test_a_driven_oscillator_follows_newton_along_the_field():
    position = np.diag(np.sqrt(np.arange(1, 40) / 2), 1)
    position += position.T
    times = np.linspace(0, 60, 50)
    states = propagate(
        np.arange(40.0), [position], lambda t: 0.3 * np.sin(0.7 * t)[:, None], np.eye(40)[0], times
    )
    mean = np.einsum("it,ij,jt->t", states.conj(), position, states).real
    np.testing.assert_allclose(mean, 0.3 * (np.sin(0.7 * times) - 0.7 * np.sin(times)) / 0.51, atol=1e-6)
    assert np.linalg.norm(states[:, -1]) == pytest.approx(1, abs=1e-8)


def test_amplitudes_and_phases_agree_with_a_general_integrator():
    rng = np.random.default_rng(0)
    energies, dipole = rng.uniform(-2, 5, 8), rng.standard_normal((8, 8))
    dipole += dipole.T
    state, times = np.exp(1j * np.arange(8)) / 8**0.5, np.array([3.0, 3.001, 5.5, 5.5001, 12.0])

    def slope(t, c):
        return -1j * (energies * c - np.cos(t * t / 4) * dipole @ c)

    expected = solve_ivp(slope, (3, 12), state, "DOP853", times, rtol=1e-11, atol=1e-12).y
    found = propagate(energies, [dipole], lambda t: np.cos(t * t / 4)[:, None], state, times, start=3.0)
    np.testing.assert_allclose(found, expected, atol=2e-7)


def test_a_very_high_level_does_not_shorten_the_windows():
    windows = []

    def field(t):
        windows.append(t)
        return 0.1 * np.sin(t)[:, None] ** 2

    ladder = np.eye(3, k=1) + np.eye(3, k=-1)
    states = propagate([0, 0, 1e6], [ladder], field, [1.0, 0, 0], np.array([50.0]))
    area = 0.1 * (25 - np.sin(100) / 4)
    np.testing.assert_allclose(states[:, 0], [np.cos(area), 1j * np.sin(area), 0], atol=5e-7)
    assert len(windows) < 40


def test_no_time_leaves_the_state_alone():
    states = propagate([0.0, 1], [SIGMA_X], lambda t: t[:, None], [0.6, 0.8], np.array([2.0]), start=2.0)
    np.testing.assert_array_equal(states, [[0.6], [0.8]])


def test_a_field_too_strong_to_follow_is_an_error():
    with pytest.raises(RunError, match="too strong"):
        propagate([0.0, 1], [SIGMA_X], lambda t: 1e30 + 0 * t[:, None], [1.0, 0], np.array([1.0]))


@pytest.mark.parametrize("until", [0.0, 7.0])
def test_a_constant_field_turns_the_state_on_a_gpu(until, device):
    backend = select_backend("cupy", strict=True)
    energies, dipole, state = map(backend.to_device, (np.zeros(2), SIGMA_X, np.array([1.0, 0])))
    integrator = Collocation(backend, energies, [-dipole], lambda t: np.ones((len(t), 1)))
    *_, last = integrator.run(state, 0.0, np.array([until]), np.inf)
    np.testing.assert_allclose(backend.to_host(last)[:, 0], [np.cos(until), 1j * np.sin(until)], atol=1e-8)
