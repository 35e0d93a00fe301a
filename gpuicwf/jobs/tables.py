"""The tables of a job, read into a system, a task with its arguments, a method and the output's settings."""

import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula.quantities import count, grid_of, quantity, resolve_parameters
from gpuicwf.formula.text import Sourced
from gpuicwf.jobs.overrides import with_overrides
from gpuicwf.jobs.reading import check_keys, chosen_kind, keys_of, leaves, table
from gpuicwf.methods import METHODS
from gpuicwf.methods.interface import IN_TIME
from gpuicwf.results.conversion import Units
from gpuicwf.results.units import ENERGY, UNSTATED, atomic_unit, scanned_unit, usual_dimension
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.particle import Particle, read_inertia, uses_index
from gpuicwf.system.system import System
from gpuicwf.tasks import VERBS
from gpuicwf.tasks.ensembles.combining import dimension_names
from gpuicwf.tasks.ensembles.ensemble import Options
from gpuicwf.tasks.ensembles.plan import Scanned

_DIMENSIONS = {"charge": None, "absorber": "length"}
_COUNTS = ("count", "unpaired")
# Keywords of the verbs that are no part of a task.
_ELSEWHERE = {
    "repeats": "Put it in [method].",
    "members": "Put it in [output].",
    "executor": "Use --workers or --scheduler.",
    "folder": "Use --folder.",
    "checkpoint": "Use --checkpoint.",
    "checkpoint_every": "Use --checkpoint-every.",
    "resume": "Use --resume.",
}
_NOT_TASK_KEYS = ("system", "observe", "method", *keys_of(Options)[0])
# The arrays that a task's keys may add, with their atomic units.
_ADDED = {
    "gaps": {"gap": ENERGY},
    "energy": {"energy": ENERGY, "field": UNSTATED},
    "harmonics": {"field": UNSTATED},
    "flux": {"kinetic_energy": ENERGY},
    "autocorrelation": {"frequency": ENERGY},
}
_FIXED_MOVING_KINDS = ("dynamic", "hermitian")
# The arrays of each task whose dimension is known beforehand.
_ARRAYS = {
    "eigenstates": ("energy",),
    "surfaces": ("position", "energy"),
    "spectrum": ("frequency", "absorption"),
    "evolve": ("time",),
}


def read_call(tables: Mapping[str, Any]) -> tuple[System, str, dict[str, Any], list[str]]:
    """The system, the kind of task, its verb's arguments, and notes on the job's unused parts."""
    for key in table(tables, "task").keys() & _ELSEWHERE.keys():
        raise InputError(f"The key {key!r} does not belong in [task]. {_ELSEWHERE[key]}")
    system = _read_system(tables)
    task, arguments, notes = _read_task(tables)
    if system.depends_on_time and task != "evolve":
        notes.append(f"The {task} task takes the potential at t = 0.")
    if "method" in tables:
        arguments["method"], method_notes = _read_method(table(tables, "method"), task, system.parameters)
        notes += method_notes
    return system, task, arguments, [*system.parameters.notes, *notes]


def _read_system(tables: Mapping[str, Any]) -> System:
    parameters = resolve_parameters(table(tables, "parameters"), tables)
    described = table(tables, "particles")
    if (
        not described
        or isinstance(grid := described.get("grid"), list)
        or (isinstance(grid, dict) and "kind" in grid)
    ):
        raise InputError("The job needs a table [particles.NAME] for each particle, with its grid.")
    particles = {
        name: _particle(table(described, name, f"particles.{name}"), f"particles.{name}", parameters)
        for name in described
    }
    hamiltonian = table(tables, "hamiltonian")
    known, _ = keys_of(System, without=("particles", "parameters"))
    check_keys(hamiltonian, "[hamiltonian]", known, ["potential"])
    return System(particles, parameters=parameters, **hamiltonian)


def _particle(given: dict[str, Any], where: str, parameters: Mapping[str, float]) -> Particle:
    check_keys(given, f"[{where}]", *keys_of(Particle))
    if "mass" in given and "frequency" in given:
        raise InputError(f"In [{where}]: A frequency takes the place of the mass. Give only one of them.")
    axes = grid_of(given["grid"], parameters, f"{where}.grid")
    with _within(where):
        resolved: dict[str, Any] = {"grid": Grid.of(axes)}
    for key in ("mass", "frequency"):
        if key in given and not uses_index(given[key]):
            resolved[key] = read_inertia(key, given[key], resolved["grid"], parameters, f"{where}.{key}")
    for key, dimension in _DIMENSIONS.items():
        if key in given:
            resolved[key] = quantity(given[key], parameters, f"{where}.{key}", dimension)
    resolved |= {key: count(given[key], parameters, f"{where}.{key}") for key in _COUNTS if key in given}
    with _within(where):
        return Particle(**given | resolved)


@contextmanager
def _within(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In [{where}]: {error}") from None


def _read_task(tables: Mapping[str, Any]) -> tuple[str, dict[str, Any], list[str]]:
    """The kind of task, its verb's arguments, and notes on the parts of the job that it does not use."""
    arguments = dict(table(tables, "task"))
    kind = chosen_kind(arguments.pop("kind", None), "task", VERBS)
    known, required = keys_of(VERBS[kind], without=_NOT_TASK_KEYS)
    for key in arguments:
        owners = [other for other, verb in VERBS.items() if key in keys_of(verb, _NOT_TASK_KEYS)[0]]
        if owners and kind not in owners:
            raise InputError(
                f"The key {key!r} in [task] belongs to {' and '.join(owners)}. "
                f"The {kind} task takes: {', '.join(known)}."
            )
    check_keys(arguments, f"[task] ({kind})", ["kind", *known], required)

    notes = _encoding_notes(tables)
    if observe := table(tables, "observe"):
        if "observe" in keys_of(VERBS[kind])[0]:
            arguments["observe"] = observe
        else:
            notes.append(f"The {kind} task does not use [observe].")
    if "field" in table(tables, "hamiltonian") and kind != "evolve":
        notes.append(f"The {kind} task does not use the field.")
    return kind, arguments, notes


def _encoding_notes(tables: Mapping[str, Any]) -> list[str]:
    """A note if the job's encoding had to be guessed and some text depends on the guess."""
    texts = [text for _, text in leaves(dict(tables)) if isinstance(text, str)]
    assumed = next((text.source.assumed_encoding for text in texts if isinstance(text, Sourced)), None)
    if assumed and not all(text.isascii() for text in texts):
        return [f"The job is not UTF-8, and was read as {assumed}."]
    return []


def _read_method(
    given: Mapping[str, Any], task: str, parameters: Mapping[str, float]
) -> tuple[Any, list[str]]:
    """The method, and a note if keys of other kinds were left out."""
    settings = dict(given)
    kind = chosen_kind(settings.pop("kind", "static"), "method", METHODS)
    own, required = keys_of(METHODS[kind])
    # Looking at the other kinds imports them.
    kinds = METHODS.values() if set(settings) - {*own, "repeats"} else ()
    others = [key for method in kinds for key in keys_of(method)[0]]
    check_keys(settings, "[method]", dict.fromkeys(["kind", *own, *others, "tolerance", "repeats"]), required)
    if "seed" in own or read_repeats(settings, parameters) == 1:
        settings.pop("repeats", None)

    ignored = [key for key in settings if key not in own]
    if "tolerance" in ignored and kind in _FIXED_MOVING_KINDS:
        raise InputError(
            f"The {kind} method keeps its number of products, so it cannot meet method.tolerance. "
            'Set kind = "relaxed", or remove the key.'
        )
    types = typing.get_type_hints(METHODS[kind])
    # In time, these two measure their error in the state's norm or against the signal.
    relative = kind == "relaxed" or (kind == "auto" and task in IN_TIME)
    energies = ["threshold"] if relative else ["threshold", "tolerance"]
    resolved = {
        key: _resolved(key, settings[key], types[key], parameters, key in energies)
        for key in own
        if key in settings
    }
    with _within("method"):
        method = METHODS[kind](**resolved)
    return method, [f"The {kind} method does not use {', '.join(ignored)}."] if ignored else []


def read_repeats(given: Mapping[str, Any], parameters: Mapping[str, float]) -> int:
    return checks.whole(count(given.get("repeats", 1), parameters, "method.repeats"), "method.repeats")


def with_method(tables: dict[str, Any], entry: str) -> tuple[dict[str, Any], list[str]]:
    """The job with a comparison's entry such as "relaxed:samples=8" in [method], and notes on that."""
    kind, *settings = (part.strip() for part in entry.split(":"))
    kind = chosen_kind(kind.lower(), "method", METHODS)
    if any(setting.partition("=")[0].strip().lower() in ("kind", "repeats") for setting in settings):
        raise InputError("An entry of a comparison sets neither kind nor repeats. Put repeats in [method].")
    given, notes = table(tables, "method") | {"kind": kind}, []
    # A comparison reports each method's error, so an unmet tolerance cannot go unseen.
    if "tolerance" not in keys_of(METHODS[kind])[0] and given.pop("tolerance", None) is not None:
        notes.append(f"The {kind} method does not use tolerance.")
    return with_overrides(tables | {"method": given}, [f"method.{setting}" for setting in settings]), notes


def _resolved(key: str, value: Any, annotation: Any, parameters: Mapping[str, float], is_energy: bool) -> Any:
    allowed = typing.get_args(annotation) or (annotation,)
    if not isinstance(value, str) or (str in allowed and float not in allowed):
        return value
    if float in allowed:
        return quantity(value, parameters, f"method.{key}", "energy" if is_energy else None)
    return count(value, parameters, f"method.{key}") if int in allowed else value


class Output(NamedTuple):
    units: Units | None
    members: bool
    # What a picture of the result shows, which it reads from the result's record.
    only: Any = None
    log: Any = None


def read_output(
    tables: Mapping[str, Any], task: str, observe: Sequence[str], axes: Sequence[Scanned]
) -> Output:
    given = table(tables, "output")
    check_keys(given, "[output]", Output._fields)
    entries = given.get("units", [])
    units = Units(entries if isinstance(entries, list) else [entries]) if entries else None
    if units is not None:
        # An unusable unit is refused now, and not at the end of the run.
        present = {name: atomic_unit(usual_dimension(name)) for name in _ARRAYS.get(task, ())}
        for key in _ADDED.keys() & table(tables, "task").keys():
            present |= _ADDED[key]
        present |= dict.fromkeys(observe, UNSTATED)
        for name, axis in zip(dimension_names(axes, set(present)), axes, strict=True):
            if axis.coordinate() is not None:
                present[name] = scanned_unit(axis.key, axis.values)
        units.chosen(present, observe)
    for key, names in ((key, given[key]) for key in ("only", "log") if key in given):
        is_flag = key == "log" and isinstance(names, bool)
        if not is_flag and not all(
            isinstance(i, str) for i in (names if isinstance(names, list) else [names])
        ):
            raise InputError(
                f'output.{key} lists arrays of the result, as in ["energy"], not {shown(names)}.'
            )
    members = checks.flag(given.get("members", False), "output.members")
    return Output(units, members, given.get("only"), given.get("log"))
