"""The state that `evolve` starts from: a product, a packet on a surface, or a saved state."""

import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuicwf.analysis.grid_error.start import misfits
from gpuicwf.analysis.wavefunction import Wavefunction
from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula.text import Sourced
from gpuicwf.primitives.adiabatic import adiabatic_states, partners_of
from gpuicwf.results.formats import state_file
from gpuicwf.results.result import Result
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.resuming.fingerprint import fingerprint
from gpuicwf.tasks.surface_start import on_surface

_KEYS = ("level", "surface")
# Below this squared norm, rounding would decide what is left of an (anti)symmetrised state.
_VANISHING = 1e-10
_SAVED_KEYS = ("file", "state")
# The share of its norm that a state may lose in being written as products.
_NOTICEABLE = 1e-4


def initial_state(context: Context, system: System, given: Any) -> ProductStates | None:
    """None for "ground"; else a saved state or the entries' product, (anti)symmetrised and normalised."""
    if isinstance(given, str) and given == "ground":
        return None
    for part in given.values() if isinstance(given, Mapping) else [given]:
        if isinstance(part, Result | Wavefunction):
            raise InputError(
                f"initial cannot hold a {type(part).__name__}. To start from a result's state, give "
                "initial=result.wavefunction()."
            )
    if is_saved(system, given):
        return _saved_state(context, system, given)
    if not isinstance(given, Mapping):
        raise InputError(
            'initial must be "ground", a table with an entry for each particle, a wavefunction, or a saved '
            f'state as in {{file = "ground.npz"}}, not {shown(given)}.'
        )
    given = system.by_member(given)
    for name in given:
        system.particle_name(name, "initial")
    if missing := [name for name in system.particles if name not in given]:
        raise InputError(f"initial has no entry for {', '.join(missing)}. Give a formula or {{level = 0}}.")
    weights, slices = _product(context, system, given)
    backend, amplitudes = context.backend, {i: context.backend.to_device(slices[i]) for i in system.particles}
    column = backend.to_device(weights[:, None])
    state = ProductStates(Products.of(backend, amplitudes, system.groups), column)
    # One product of bosons never vanishes.
    for group in (group for group in system.groups if group.sign < 0 or state.has_norm):
        if float(ProductStates(Products.of(backend, amplitudes, (group,)), column).norm()[0]) < _VANISHING:
            raise InputError(
                f"The initial state vanishes when it is made {'anti' * (group.sign < 0)}symmetric in "
                f"{', '.join(group.names)}. Give these particles linearly independent states, "
                "such as different levels."
            )
    return _normalised(state) if state.has_norm else _Unconverted(backend, state, lambda: _normalised(state))


def _product(
    context: Context, system: System, given: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Weights, and each particle's unit slices on the host."""
    numbers = {i: _number(system, i, entry) for i, entry in given.items() if isinstance(entry, Mapping)}
    riders = [name for name in numbers if "surface" in given[name]]
    if len(riders) > 1:
        raise InputError(
            f"Only one particle can start on a surface, not {' and '.join(riders)}: each would depend on "
            "where the other is. Give the rest a formula or a level."
        )
    like = _like(system, given)
    packets = {i: _packet(system, i, given[i]) for i in given if i not in numbers and i not in like}
    partners = partners_of(system, riders[0]) if riders else []
    for name, level in numbers.items():
        if not (partners and name in riders) and name not in like:
            packets[name] = _own_level(context, system, name, level)
    packets |= {name: packets[other] for name, other in like.items()}
    weights, slices = np.ones(1), dict[str, np.ndarray]()
    if partners:
        (name,) = riders
        with context.stage("initial state"):
            weights, slices = on_surface(
                context, system, name, numbers[name], {i: packets[i] for i in partners}
            )
    return weights, {i: np.tile(packet, (len(weights), 1)) for i, packet in packets.items()} | slices


def _like(system: System, given: Mapping[str, Any]) -> dict[str, str]:
    """The members of a crowd whose entry means the same as an earlier member's, and that member."""
    found: dict[str, str] = {}
    for names, _ in system.groups:
        for earlier, name in itertools.pairwise(names):
            first, entry = given.get(earlier), given.get(name)
            if isinstance(entry, Mapping):
                is_same = isinstance(first, Mapping) and "level" in entry and repr(first) == repr(entry)
            else:
                is_same = entry is first and isinstance(entry, str) and "index" not in entry
            if is_same and name not in system.few.particles:
                found[name] = found.get(earlier, earlier)
    return found


def _number(system: System, name: str, given: Mapping[str, Any]) -> int:
    what = f"the initial state of {name}"
    for key in given:
        if key not in _KEYS:
            raise unknown(f"key in {what}:", key, _KEYS)
    if len(given) != 1:
        raise InputError(f"Give either a level or a surface in {what}, as in {{level = 0}}.")
    ((key, value),) = given.items()
    number = arguments.whole(system, value, f"The {key} in {what}", 0)
    if number >= system.particles[name].grid.size:
        raise InputError(
            f"The {key} {number} in {what} is beyond its grid's states. {key.title()}s count from 0."
        )
    return number


def _packet(system: System, name: str, given: Any) -> np.ndarray:
    what = f"the initial state of {name}"
    table = system.one_body_table(given, name, what) * np.sqrt(system.volumes([name]))
    if not (largest := np.abs(table).max()) > 1e-280:
        raise InputError(f"The amplitude in {what} is zero on the whole grid. Move it onto the grid.")
    return table / largest / np.linalg.norm(table / largest)


def _own_level(context: Context, system: System, name: str, level: int) -> np.ndarray:
    shown = name if name in system.few.particles else next(g for g, _ in system.groups if name in g)[0]
    states = adiabatic_states(context.backend, system.few, shown, level + 1, {})
    if states.degenerate(level)[0]:
        context.warn(
            f"Level {level} of {name} is degenerate with another, so the start is an arbitrary mixture of "
            "them. Give the amplitude as a formula, or lift the degeneracy."
        )
    return context.backend.to_host(states.coefficients[0, level] @ states.basis)


def misfits_of(system: System, initial: Any) -> dict[tuple[str, str], float]:
    """By cause and coordinate, the norm of what the grids do not hold of the amplitudes that are given."""
    if not isinstance(initial, Mapping) or is_saved(system, initial):
        return {}
    entries = {name: own for name, own in system.by_member(initial).items() if not isinstance(own, Mapping)}
    like = _like(system, entries)
    each = {
        name: misfits(system, name, system.one_body_terms(given, name, f"the initial state of {name}"))
        for name, given in entries.items()
        if name not in like
    }
    return {
        (cause, name + label.removeprefix(like.get(name, name))): misfit
        for name in entries
        for (cause, label), misfit in each[like.get(name, name)].items()
    }


def portable(initial: Any) -> Any:
    """With a wavefunction as plain arrays, which can be digested and sent to another process."""
    return (
        state_file.capture(initial._system, initial._state) if isinstance(initial, Wavefunction) else initial
    )


def is_saved(system: System, initial: Any) -> bool:
    """Whether it is an earlier run's state, in a file or `portable`."""
    is_file = isinstance(initial, Mapping) and "file" in initial and "file" not in system.particles
    return is_file or isinstance(initial, state_file.Captured)


def saved_shapes(initial: Any) -> dict[str, list[int]]:
    return state_file.shapes(_source(initial))


def _source(initial: Any) -> Path | state_file.Captured:
    return initial if isinstance(initial, state_file.Captured) else _path(initial["file"])


def identified(system: System, initial: Any) -> Any:
    """With the digest of a saved state, by which a record or a checkpoint knows it."""
    if not is_saved(system, initial):
        return initial
    if isinstance(initial, state_file.Captured):
        return {"wavefunction": fingerprint(initial)}
    try:
        with _path(initial["file"]).open("rb") as file:
            return {**initial, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    except OSError as error:
        raise InputError(f"Cannot read the state file {initial['file']}: {error.strerror}.") from None


def _saved_state(context: Context, system: System, given: Any) -> ProductStates:
    keys = given if isinstance(given, Mapping) else {}
    for key in keys:
        if key not in _SAVED_KEYS:
            raise unknown("key beside file in initial:", key, _SAVED_KEYS)
    index = arguments.whole(system, keys["state"], "The state in initial", 0) if "state" in keys else None
    state = state_file.read(_source(given), system, index)
    if not 0 < float(state.norm()[0]) < np.inf:
        raise InputError("The saved state is zero or not finite. Save another.")
    if state.is_in_products:
        return _as_products(context, system, state)
    return _Unconverted(context.backend, state, functools.partial(_as_products, context, system, state))


class _Unconverted(ProductStates):
    """A state whose normalised products are made only for a method that needs them."""

    def __init__(self, backend: Backend, state: States, convert: Callable[[], ProductStates]) -> None:
        self._backend, self._state, self._converted = backend, state, functools.cache(convert)

    backend = property(lambda self: self._backend)
    products = property(lambda self: self._converted().products)
    coefficients = property(lambda self: self._converted().coefficients)
    original = property(lambda self: self._state)

    def __len__(self) -> int:
        return 1

    def norm(self) -> Array:
        return self._backend.xp.ones(1)

    def as_tree(self) -> Any:
        return self._state.as_tree()

    def on_grid(self) -> Array:
        amplitudes = self._backend.to_device(self._state.on_grid())
        return amplitudes / self._backend.xp.linalg.norm(amplitudes)


def _as_products(context: Context, system: System, state: States) -> ProductStates:
    """Normalised, and with the system's groups."""
    saved, backend = state.as_products(), context.backend
    bases, slices = (
        {i: backend.to_device(a) for i, a in parts.items()}
        for parts in (saved.products.bases, saved.products.slices)
    )
    if not bases:
        what = f"The saved state, as {len(saved.products)} products,"
        context.require_memory(
            48.0 * len(saved.products) ** 2, what, 'Compute it by the method "static", which needs fewer.'
        )
    products = Products(backend, bases, slices, saved.products.groups)
    if not bases or products.groups != system.groups:
        products = Products.of(backend, products.on_grids(), system.groups)
    converted = ProductStates(products, backend.to_device(saved.coefficients))
    if (lost := 1 - float(converted.norm()[0]) / float(state.norm()[0])) > _NOTICEABLE:
        context.warn(
            f"The saved state's {len(products)} heaviest products leave out {lost:.1e} of its norm, so the "
            'start is that far off. Compute it by the method "static", or evolve it by "exact".'
        )
    return _normalised(converted)


def _normalised(state: ProductStates) -> ProductStates:
    return ProductStates(state.products, state.coefficients / state.norm() ** 0.5, state.backend.xp.ones(1))


def _path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or not str(given).isprintable():
        raise InputError(
            f'initial needs the path of a file, as in {{file = "ground.npz"}}, not {shown(given)}.'
        )
    path = (given.source.path.parent if isinstance(given, Sourced) else Path()) / os.path.expanduser(given)
    if not os.path.isfile(path):
        raise InputError(f"There is no state file {path}. Write one with --states or save_states.")
    return path
