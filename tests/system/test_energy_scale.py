"""The energy scale follows the physics, and neither the units nor the grid."""

import pytest

from gpuicwf import Particle, System


def pair(potential, energy=1.0, length=1.0, points=61):
    particle = Particle(grid=(-9 * length, 9 * length, points), mass=1 / (energy * length**2))
    return System({"a": particle, "b": particle}, potential, parameters={"E": energy, "L": length})


ATOM = "E*(1/sqrt((a - b)**2/L**2 + 1) - 2/sqrt(a**2/L**2 + 1) - 2/sqrt(b**2/L**2 + 1))"


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_an_oscillator_has_its_zero_point_energy(axes):
    squares = "r**2" if axes == 1 else " + ".join(f"r.{k}**2" for k in "xyz"[:axes])
    system = System({"r": Particle(grid=[(-4, 4, 48)] * axes, mass=2)}, f"2*0.7**2*({squares})/2")
    assert system.energy_scale == pytest.approx(0.35, rel=0.2)


@pytest.mark.parametrize(("energy", "length"), [(1e-15, 1e4), (1e9, 1e-7), (3.0, 1e9)])
def test_it_scales_with_the_units(energy, length):
    assert pair(ATOM, energy, length).energy_scale / energy == pytest.approx(pair(ATOM).energy_scale, 1e-12)


@pytest.mark.parametrize(
    "added", ["1e7", "1e7*(a > -99)", "1e7*(a - b > -99)", "1e18*(abs(a) > 8) + 1e18*(abs(b) > 8)"]
)
def test_constants_and_walls_leave_it_alone(added):
    assert pair(f"{ATOM} + {added}").energy_scale == pytest.approx(pair(ATOM).energy_scale, 1e-12)


def test_it_hardly_depends_on_the_spacing_even_where_the_pair_is_not_stored():
    assert pair(ATOM, points=6000).energy_scale == pytest.approx(pair(ATOM, points=121).energy_scale, rel=0.3)


def test_free_particles_have_the_energy_of_their_box():
    assert pair("0").energy_scale == pytest.approx(3 / 18.3**2)


def test_a_pair_term_alone_binds_and_clamping_keeps_it():
    system = pair("4*(a - b)**2/2", points=201)
    assert system.energy_scale == pytest.approx(1.0, rel=0.2)
    assert system.clamped("b", (0.3,)).energy_scale == pytest.approx(1.0, rel=0.2)


def test_a_stiff_spectator_does_not_hide_a_slow_particle():
    particles = {"slow": Particle(grid=(-6, 6, 101)), "stiff": Particle(grid=(-6e-3, 6e-3, 101))}
    system = System(particles, "slow**2/2 + 1e12*stiff**2/2")
    assert system.energy_scale == pytest.approx(100 * 0.5, rel=0.2)
    assert system.clamped("stiff", (0.0,)).energy_scale == pytest.approx(0.5, rel=0.2)
