"""A crowd's terms in time are those of a few members, and are written out only on demand."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.context import Context
from gpuicwf.methods.schedule import Schedule
from gpuicwf.methods.tree.model import sites_of
from gpuicwf.states.tree.building import network_of
from gpuicwf.states.tree.shape import Shape
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system import members
from gpuicwf.tasks.initial import initial_state, misfits_of

LINE, TIMES = (-6, 6, 24), np.array([0.0, 0.4, 1.7])


def crowd(count, potential, **more):
    particles = {"x": gw.Particle(LINE, count=count, statistics="bosons", charge=1), "q": gw.Particle(LINE)}
    return gw.System(particles, f"sum(x**2/2) + q**2/2 + {potential}", **more)


def packet(system, given="exp(-(x - 0.7)**2/2 + 0.3j*x)"):
    start = initial_state(Context(Backend()), system, {"x": given, "q": "exp(-(q + 0.4)**2)"})
    return TreeStates(network_of(Backend(), start, Shape(sites_of(system), ((0, 1),)), 0.0), system.particles)


def energies(state, system, weight=lambda names: 1.0):
    parts = [state.expect(own.weighted(weight))[0] for own in (system.potential, *system.drives.operators)]
    return parts[0] + system.drives.amplitudes(TIMES) @ parts[1:]


@pytest.mark.parametrize(
    "potential",
    [
        "cos(t)*sum(x + 2) + 3*sin(2*t)",
        "sum(exp(-(x - t)**2))",
        "sum(x*cos(t) + x**4)",
        "(1 + t)*sum_pairs(exp(-(x - x')**2) + x*x') + sin(t)*q*sum(momentum(x))",
        "(1 + sin(t))*sum_pairs(delta(x - x'))",
        "sum(x - t)**2",
    ],
)
def test_the_drives_of_a_few_stand_for_those_of_the_written_sums(potential, monkeypatch):
    run = crowd(13, potential, field="0.1*t").during(2.0, None)
    assert len(run.few.particles) == 4
    state = packet(run)
    found = [energies(state, run.few, run.multiplicity), energies(state, run)]
    monkeypatch.setattr(members, "_LARGE", 100)
    wanted = energies(state, crowd(13, potential, field="0.1*t").during(2.0, None))
    np.testing.assert_allclose(found, [wanted] * 2, rtol=1e-9)


@pytest.mark.parametrize("count", [4, 1000])
def test_the_contacts_of_like_pairs_are_one_drive(count):
    run = crowd(count, "0.01*(1 + t)*sum_pairs(delta(x - x'))").during(2.0, None)
    assert len(Schedule.of(TIMES, run.drives).operators) == 1


def test_a_thousand_bosons_start_and_are_driven_where_their_pairs_could_not_be_written():
    run = crowd(1000, "t*sum_pairs(x*x')").during(2.0, None)
    with pytest.raises(gw.InputError, match="Written out"):
        run.drives.operators[0]
    found = energies(packet(run), run.few, run.multiplicity)
    assert found - found[0] == pytest.approx(TIMES * 0.7**2 * 1000 * 999 / 2)
    assert packet(run, {"level": 1}).expect(run.operator("sum(x**2)", "it"))[0] == pytest.approx(1500)
    misfits = misfits_of(run, {"x": "exp(-20*x**2)", "q": {"level": 0}})
    assert len({value for (_, name), value in misfits.items() if value > 0.01}) == 1
    assert {name for _, name in misfits} == set(run.members_of("x"))
