"""Renormalizer on the oscillator chain and on vibronic models, in harmonic levels for each mode."""

import logging
import math

import numpy as np
import renormalizer as reno  # type: ignore[import-not-found]
from threadpoolctl import threadpool_limits

from perf.ratios.timing import Values

logging.disable(logging.WARNING)
# Its NumPy and SciPy take turns on small matrices, which is several times slower on two threads than on one.
threadpool_limits(1)


def _chain(count: int, coupling: float, levels: int) -> reno.Model:
    terms = [reno.Op(symbol, k, 0.5) for k in range(count) for symbol in ("p^2", "x^2")]
    terms += [reno.Op("x x", [k, k + 1], coupling) for k in range(count - 1)]
    return reno.Model([reno.BasisSHO(k, 1.0, levels) for k in range(count)], terms)


def ground(count: int, coupling: float, levels: int, bond: int) -> Values:
    """Two-site DMRG from the uncoupled ground state."""
    model = _chain(count, coupling, levels)
    state = reno.Mps.hartree_product_state(model, {})
    state.optimize_config.procedure = [[bond, 0]] * 10
    state.optimize_config.e_rtol = 1e-5
    return {"energy": [min(reno.optimize_mps(state, reno.Mpo(model))[0])]}


def levels(
    modes: dict[str, tuple[float, int]],
    terms: list[tuple[float, dict[str, int]]],
    count: int,
    bond: int,
    sweeps: int,
    sites: int,
) -> Values:
    """State-averaged DMRG over so many `sites` at once. Each of the `terms` is a coefficient and powers.

    `modes` have a frequency and a count of levels, and are in the order of the chain.
    """
    np.random.seed(0)  # noqa: NPY002  (it draws its start from there)
    operators = [reno.Op("p^2", name, frequency / 2) for name, (frequency, _) in modes.items()]
    for coefficient, powers in terms:
        symbol = " ".join("x" if power == 1 else f"x^{power}" for power in powers.values())
        operators.append(reno.Op(symbol, list(powers), coefficient))
    model = reno.Model([reno.BasisSHO(name, 1.0, size) for name, (_, size) in modes.items()], operators)
    state = reno.Mps.random(model, 0, bond)
    config = state.optimize_config
    config.procedure, config.nroots, config.method = [[bond, 0]] * sweeps, count, f"{sites}site"
    return {"energy": np.sort(reno.optimize_mps(state, reno.Mpo(model))[0][-1])}


def quench(count: int, coupling: float, levels: int, bond: int, every: float, steps: int) -> Values:
    """One-site TDVP, after the first oscillator is displaced by 1."""
    model, configs = _chain(count, coupling, levels), reno.utils.configs
    coherent = np.array([1 / math.sqrt(2**n * math.factorial(n)) for n in range(levels)])
    state = reno.Mps.hartree_product_state(model, {0: list(coherent / np.linalg.norm(coherent))})
    state.compress_config = configs.CompressConfig(configs.CompressCriteria.fixed, max_bonddim=bond)
    state.evolve_config = configs.EvolveConfig(configs.EvolveMethod.tdvp_ps)
    hamiltonian = reno.Mpo(model)
    states = [state.expand_bond_dimension(hamiltonian, include_ex=False)]
    for _ in range(steps):
        states.append(states[-1].evolve(hamiltonian, every))
    observed = {"first": reno.Mpo(model, reno.Op("x", 0)), "bond": reno.Mpo(model, reno.Op("x x", [2, 3]))}
    return {name: np.real([s.expectation(operator) for s in states]) for name, operator in observed.items()}


def vibronic(
    modes: dict[str, tuple[float, int]],
    terms: list[tuple[float, str, list[str]]],
    order: list[str],
    every: float,
    steps: int,
    bond: int,
) -> Values:
    """One-site TDVP from the upper of two levels "s", with a step for each report.

    `modes` have a frequency and a count of levels. Each of the `terms` is a coefficient, the levels' matrix
    ("I", "sigma_z" or "sigma_x") and the modes that it multiplies.
    """
    operators = [reno.Op("p^2", name, frequency / 2) for name, (frequency, _) in modes.items()]
    for coefficient, matrix, names in terms:
        factors = ["x^2"] if len(set(names)) < len(names) else ["x"] * len(names)
        operators.append(reno.Op(" ".join([matrix, *factors]), ["s", *dict.fromkeys(names)], coefficient))
    bases = [reno.BasisHalfSpin(i) if i == "s" else reno.BasisSHO(i, 1.0, modes[i][1]) for i in order]
    model, configs = reno.Model(bases, operators), reno.utils.configs
    start = reno.Mps.hartree_product_state(model, {"s": 1})
    start.compress_config = configs.CompressConfig(configs.CompressCriteria.fixed, max_bonddim=bond)
    start.evolve_config = configs.EvolveConfig(configs.EvolveMethod.tdvp_ps)
    hamiltonian, levels = reno.Mpo(model), reno.Mpo(model, reno.Op("sigma_z", "s"))
    state, upper, overlaps = start.expand_bond_dimension(hamiltonian, include_ex=False), [1.0], [1.0]
    for _ in range(steps):
        state = state.evolve(hamiltonian, every)
        upper.append((1 - np.real(state.expectation(levels))) / 2)
        overlaps.append(start.conj().dot(state) * state.coeff)
    return {"upper": np.array(upper), "autocorrelation": np.array(overlaps)}
