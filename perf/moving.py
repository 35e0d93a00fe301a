"""Scaling studies of the moving bases. Times are the process's, so set OPENBLAS_NUM_THREADS=1."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import gpuicwf as gw
from gpuicwf.backend import select_backend
from gpuicwf.context import Context
from gpuicwf.methods.exact.route import Problem
from gpuicwf.methods.exact.split import SplitOperator
from gpuicwf.methods.interface import Request
from gpuicwf.methods.moving.fitting import Table, coupled, overlaps
from gpuicwf.methods.moving.solver import MovingSolver
from gpuicwf.methods.schedule import Schedule
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.tasks.initial import initial_state

_BERRY_UNTIL = 360.0
_TRIED = 0.5


def _seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _begin(system: gw.System, initial: Any) -> tuple[Context, Request]:
    context = Context(select_backend("numpy"))
    return context, Request(in_time=True, start=initial_state(context, system, initial))


def _step_cost(solver: MovingSolver, until: float, count: int) -> tuple[float, float]:
    """The seconds and the length of a step, over `count` of them after the first, which prepares tables."""
    schedule = Schedule.of(np.array([0, until]))
    steps = solver.stepper(schedule).run(0, until, schedule.legs[0])
    times = [next(steps)]
    seconds = _seconds(lambda: times.extend(next(steps) for _ in range(count)))
    return seconds / count, (times[-1] - times[0]) / count


def _growth(system: gw.System, initial: Any, until: float, sizes: Sequence[int], count: int) -> None:
    context, request = _begin(system, initial)
    costs = []
    for samples in sizes:
        cost, length = _step_cost(gw.Dynamic(samples=samples).solver(context, system, request), until, count)
        costs.append(cost)
        total = cost * until / length
        print(
            f"{samples:5} samples: {cost:7.3f} s a step of {length:.3g}, {total:.0f} s extrapolated",
            flush=True,
        )
    print(f"power {np.polyfit(np.log(sizes), np.log(costs), 1)[0]:.2f}")


def samples() -> None:
    """How a dynamic step grows with the samples, on the Shin-Metiu packet. The paper found the power 1.59."""
    _growth(gw.models.shin_metiu(), gw.models.shin_metiu_start(), 1240, (32, 64, 128, 256, 512), 4)


def berry_samples() -> None:
    """The same on the model on which the paper measured it."""
    _growth(gw.models.berry(), gw.models.berry_start(), _BERRY_UNTIL, (32, 64, 128, 256), 1)


def svd() -> None:
    """⟨product|W|Ψ⟩ on the Berry model, factorised and on the pair's grid. The paper gained 3.6 to 4.3."""
    system, backend, random = gw.models.berry(), select_backend("numpy"), np.random.default_rng(0)
    table = np.asarray(system.potential.pairs["r", "R"])
    couplings = {limit: Hamiltonian(backend, system, limit).couplings[0] for limit in (1e-4, 1e-1)}
    for count in (8, 16, 64):
        shapes = {name: (count, 2 * particle.grid.size) for name, particle in system.particles.items()}
        slices = {name: random.standard_normal(shape).view(complex) for name, shape in shapes.items()}
        state = ProductStates.of(backend, slices, np.ones(count))

        def on_grid(state: ProductStates = state) -> None:
            overlaps(
                state.backend,
                Table("r", "R", table * (state.slices["r"].T @ state.slices["R"])),
                state.slices,
            )

        whole = min(_seconds(on_grid) for _ in range(2))
        for limit, coupling in couplings.items():

            def factorised(state: ProductStates = state, factors: Any = coupling.tables) -> None:
                overlaps(state.backend, coupled(state, factors), state.slices)

            gain = whole / min(_seconds(factorised) for _ in range(2))
            print(f"{count:3} products, threshold {limit:g}, rank {coupling.rank}: {gain:.1f} times faster")


def exact() -> None:
    """Each method on the Berry model, at the same accuracy. The exact total is extrapolated."""
    system, relaxed = gw.models.berry(), gw.Relaxed()
    context, request = _begin(system, gw.models.berry_start())
    schedule = Schedule.of(np.array([0, _BERRY_UNTIL]))
    totals = [_seconds(lambda: list(relaxed.solver(context, system, request).evolve(schedule)))]
    print(f"relaxed: {totals[0]:.0f} s", flush=True)

    assert request.start is not None
    solver: Any = gw.Exact().solver(context, system, request)
    stepper = SplitOperator(Problem(context, system, solver.hamiltonian, schedule, relaxed.accuracy), {})
    states, undriven = [request.start.on_grid().astype(complex)], np.zeros((1, len(stepper.nodes), 0))
    # One step against two of half its length tells which length the accuracy allows. The search for that
    # length, and the step doubling with which the exact method checks itself, are not charged to it.
    whole = stepper.step(states[0], _TRIED, undriven)
    halfway = stepper.step(states[0], _TRIED / 2, undriven)
    cost = _seconds(lambda: states.append(stepper.step(halfway, _TRIED / 2, undriven)))
    error = np.linalg.norm(whole - states[-1]) * _BERRY_UNTIL / _TRIED
    length = _TRIED * (relaxed.accuracy / error) ** 0.25
    totals.append(cost * _BERRY_UNTIL / length)
    print(f"exact: {cost:.3g} s a step of {length:.3g}, {totals[1]:.0f} s extrapolated")
    print(f"relaxed is {totals[1] / totals[0]:.0f} times faster")


STUDIES = {"samples": samples, "berry-samples": berry_samples, "svd": svd, "exact": exact}
