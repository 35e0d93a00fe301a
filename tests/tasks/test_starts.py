import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import select_backend
from gpuicwf.context import Context
from gpuicwf.tasks.initial import initial_state

LINE = gw.Particle(grid=(-7, 7, 41))


def start_of(system, given):
    """On the full grid, with the warnings raised."""
    context = Context(select_backend("numpy", None))
    state = initial_state(context, system, given)
    return state.on_grid().reshape([p.grid.size for p in system.particles.values()]), context.warnings


def assert_same_ray(found, expected, error):
    expected = expected.reshape(found.shape) / np.linalg.norm(expected)
    overlap = np.vdot(expected, found)
    assert np.linalg.norm(found - expected * overlap / abs(overlap)) < error


def mesh(system):
    return np.meshgrid(*(a.points for p in system.particles.values() for a in p.grid.axes), indexing="ij")


@pytest.mark.parametrize("packet", ["exp(-(R - 0.4)**2)", "R*exp(-R**2)", "exp(-R**2 + 2j*R)"])
def test_a_packet_on_a_surface_follows_the_moving_well(packet):
    system = gw.System({"r": LINE, "R": gw.Particle(grid=(-4, 4, 41), mass=9)}, "(r - R/2)**2/2")
    found, warnings = start_of(system, {"r": {"surface": 1}, "R": packet})
    r, nucleus = mesh(system)
    envelope = system.one_body_table(packet, "R", "the packet")
    assert_same_ray(found, (r - nucleus / 2) * np.exp(-((r - nucleus / 2) ** 2) / 2) * envelope, 1e-6)
    assert np.iscomplexobj(found) == ("j" in packet)
    assert not warnings


def test_a_surface_may_depend_on_two_partners_and_leave_a_third_alone():
    small = gw.Particle(grid=(-4, 4, 14))
    system = gw.System({"a": small, "r": LINE, "b": small, "c": small}, "r**2/2 - 0.3*r*a + 0.2*r*c")
    found, _ = start_of(system, {"r": {"surface": 1}, **{i: f"exp(-({i} - 0.2)**2)" for i in "abc"}})
    a, r, b, c = mesh(system)
    d = r - 0.3 * a + 0.2 * c
    assert_same_ray(found, d * np.exp(-(d**2) / 2 - sum((x - 0.2) ** 2 for x in (a, b, c))), 1e-6)


def test_around_a_conical_intersection_the_sign_jumps_only_behind_it():
    # The soft axis of the well, along which state 1 has its lobes, turns by half the angle of R.
    particles = {"r": gw.Particle(grid=[(-5, 5, 19)] * 2), "R": gw.Particle(grid=[(-1.5, 1.5, 12)] * 2)}
    system = gw.System(particles, "(r.x**2 + r.y**2)/2 - 0.05*R.x*(r.x**2 - r.y**2) - 0.1*R.y*r.x*r.y")
    found, warnings = start_of(system, {"r": {"surface": 1}, "R": "exp(-2*((R.x - 0.7)**2 + R.y**2))"})
    x, y, u, v = mesh(system)
    half, soft, stiff = np.arctan2(v, u) / 2, *(np.sqrt(1 + s * np.hypot(u, v)) for s in (-0.1, 0.1))
    along, across = x * np.cos(half) + y * np.sin(half), y * np.cos(half) - x * np.sin(half)
    lobes = soft**0.75 * stiff**0.25 * along * np.exp(-(soft * along**2 + stiff * across**2) / 2)
    assert_same_ray(found, lobes * np.exp(-2 * ((u - 0.7) ** 2 + v**2)), 1e-3)
    assert not warnings


@pytest.mark.parametrize("key", ["level", "surface"])
@pytest.mark.parametrize(("number", "degenerate"), [(0, False), (1, True), (2, True)])
def test_a_degenerate_start_is_warned_of(key, number, degenerate):
    particles = {"r": gw.Particle(grid=[(-5, 5, 14)] * 2), "R": gw.Particle(grid=(-2, 2, 6))}
    system = gw.System(particles, "(r.x**2 + r.y**2)/2 + 0.02*R*(r.x**2 + r.y**2)")
    _, warnings = start_of(system, {"r": {key: number}, "R": "exp(-R**2)"})
    assert ["degenerate" in warning for warning in warnings] == [True] * degenerate


@pytest.mark.parametrize(("key", "sign"), [("symmetric", 1), ("antisymmetric", -1)])
def test_identical_particles_start_from_a_permanent_or_a_determinant(key, sign):
    system = gw.System(dict.fromkeys("abc", LINE), "(a**2 + b**2 + c**2)/2", **{key: [["a", "b", "c"]]})
    found, _ = start_of(system, {"a": {"level": 0}, "b": "exp(-(b - 1)**2)", "c": "exp(-c**2 + 1j*c)"})
    x = LINE.grid.coordinates[0]
    product = np.einsum("a,b,c", np.exp(-(x**2) / 2), np.exp(-((x - 1) ** 2)), np.exp(-(x**2) + 1j * x))
    even = product + product.transpose(1, 2, 0) + product.transpose(2, 0, 1)
    assert_same_ray(found, even + sign * even.transpose(1, 0, 2), 1e-7)


def test_starts_that_cannot_be_made_are_refused():
    fermions = gw.System({"a": LINE, "b": LINE}, "a**2 + b**2 + a*b", antisymmetric=[["a", "b"]])
    names = [f"x{k}" for k in range(12)]
    star = gw.System(dict.fromkeys(["r", *names], LINE), " + ".join(f"r*{name}" for name in names))
    crowd = gw.System(dict.fromkeys(names, LINE), symmetric=[names])
    wide = {name: f"exp(-{name}**2)" for name in names}
    for message, system, given in [
        ("vanishes", fermions, {"a": {"level": 1}, "b": {"level": 1}}),
        ("Only one particle", fermions, {"a": {"surface": 0}, "b": {"surface": 1}}),
        ("either a level or a surface", fermions, {"a": {"surface": 0, "level": 0}, "b": "1"}),
        ("Surfaces count from 0", fermions, {"a": {"surface": 41}, "b": "1"}),
        ("joint positions .* memory", star, {"r": {"surface": 0}, **wide}),
    ]:
        with pytest.raises(gw.InputError, match=message):
            gw.evolve(system, given, until=1)
    with pytest.raises(gw.InputError, match="permanent of 12 bosons"):
        gw.evolve(crowd, wide, until=1, method=gw.Relaxed())
