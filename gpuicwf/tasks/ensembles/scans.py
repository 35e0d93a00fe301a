"""`scan` and `compare`: one verb at every combination of some settings, or by several methods."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.methods import METHODS, Auto, Method, Static
from gpuicwf.results.dataset import ERROR, quantities
from gpuicwf.results.result import Result
from gpuicwf.system.system import System
from gpuicwf.tasks.ensembles.ensemble import Ensemble, Options, check_observables, with_options
from gpuicwf.tasks.ensembles.plan import Plan, Run, Scanned


@with_options
def scan(
    verb: Callable[..., Result],
    system: System | Callable[..., System],
    over: Mapping[str, Sequence[Any]],
    **arguments: Any,
) -> Result:
    """Run `verb`, such as `eigenstates`, at every combination of the values in `over`.

    `system` is a System, or a function that builds one. `over` maps each key to a list of values. A key is a
    setting of the method, an argument of the verb, or an argument of that function; the prefix "method.",
    "task." or "parameters." says which. `arguments` are the verb's other keywords, including `repeats`,
    `members` and the options. Returns one Result with a leading dimension for each key. Without a `method`
    it is Auto(), or Static() if a key is a setting of the method.
    """
    options = Options.taken_from(arguments)
    if not isinstance(over, Mapping) or not over:
        raise InputError(
            f'over must map names to lists of values, as in {{"samples": [8, 16]}}, not {shown(over)}.'
        )
    plan, axes = _planned(verb, system, over, arguments)
    return Ensemble(plan, axes, options).run()


def _planned(
    verb: Callable[..., Result], system: Any, over: Mapping[str, Any], arguments: Mapping[str, Any]
) -> tuple[Plan, list[Scanned]]:
    """The plan and the axes of a scan. A point may also hold a whole method, under the key "method"."""
    taken = _arguments_of(verb)
    for name in arguments:
        if name not in [*taken, "method"]:
            raise unknown(f"argument of {verb.__name__}:", name, taken)
    # As in a job, settings without a method are the static method's.
    method: Any = Static() if arguments.get("method") is None else arguments["method"]
    settings = [f.name for f in dataclasses.fields(method)] if dataclasses.is_dataclass(method) else []
    known = {"parameters": _parameters(system, over), "method": settings, "task": list(taken)}
    axes = [Scanned.of(_full_key(key, known, system), values) for key, values in over.items()]
    keys = [axis.key for axis in axes]
    if len(set(keys)) < len(keys):
        raise InputError(f"Two keys of the scan mean the same setting: {', '.join(over)}. Give it once.")
    if arguments.get("method") is None and not any(key.startswith("method.") for key in keys):
        method = Auto()
    needed = [name for name, parameter in taken.items() if parameter.default is parameter.empty]
    if missing := [name for name in needed if name not in arguments and f"task.{name}" not in keys]:
        raise InputError(f"{verb.__name__} needs {', '.join(missing)}. Give each as a keyword.")

    def plan(point: Mapping[str, Any]) -> Run:
        def part(table: str) -> dict[str, Any]:
            return {k.removeprefix(table): value for k, value in point.items() if k.startswith(table)}

        chosen, changes = point.get("method", method), part("method.")
        chosen = dataclasses.replace(chosen, **changes) if changes else chosen
        built = system(**part("parameters.")) if callable(system) else system
        return Run.of(verb, built, {**arguments, **part("task."), "method": chosen})

    return plan, axes


def _arguments_of(verb: Any) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(verb).parameters if inspect.isfunction(verb) else {}
    if "repeats" not in parameters:
        raise InputError(f"The first argument must be a verb such as gpuicwf.eigenstates, not {shown(verb)}.")
    common = ["system", "method", *(field.name for field in dataclasses.fields(Options))]
    return {name: parameter for name, parameter in parameters.items() if name not in common}


def _parameters(system: Any, over: Mapping[str, Any]) -> list[str]:
    if not callable(system):
        return []
    parameters = inspect.signature(system).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    scanned = [str(key).removeprefix("parameters.") for key in over]
    required = [p.name for p in parameters if p.name in names and p.default is p.empty]
    if unset := [name for name in required if name not in scanned]:
        raise InputError(
            f"The function that builds the system needs {', '.join(unset)}. Scan it, or give a default."
        )
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters)
    return names + [name for name in scanned if open_ended and name not in names and "." not in name]


def _full_key(key: Any, known: Mapping[str, Sequence[str]], system: Any) -> str:
    every = [f"{table}.{name}" for table, names in known.items() for name in names]
    fitting = [full for full in every if key in (full, full.partition(".")[2])]
    if len(fitting) > 1:
        raise InputError(f"The scan's key {key!r} is ambiguous. Write {' or '.join(fitting)}.")
    if fitting:
        return fitting[0]
    name = str(key).removeprefix("parameters.")
    if isinstance(system, System) and name in system.parameters:
        # Other parameters, masses and grids may have been computed from it.
        raise InputError(
            f"A System has its value of {name} built in. To scan it, pass a function that builds the system, "
            f"as in `lambda {name}: System(..., parameters={{{name!r}: {name}}})`."
        )
    raise unknown("key to scan:", key, every if "." in str(key) else [k.partition(".")[2] for k in every])


@with_options
def compare(
    verb: Callable[..., Result],
    system: System,
    methods: Sequence[Method | str] | Mapping[str, Method | str],
    *,
    reference: str | None = None,
    **arguments: Any,
) -> Result:
    """Run `verb`, such as `eigenstates`, on `system` by each of `methods`.

    `methods` lists methods or their kinds, or maps labels to them. `arguments` are the verb's other keywords,
    including `repeats`, `members` and the options. Returns one Result with the leading dimension "method",
    the wall times `seconds[method]`, and `NAME_error[method]`: the largest difference from the method
    labelled `reference`, by default the exact one if it is listed and otherwise the first.
    """
    options = Options.taken_from(arguments)
    if "method" in arguments:
        raise InputError("compare takes its methods from `methods`. Leave out `method`.")
    plan, _ = _planned(verb, system, {}, arguments)
    labels, chosen = _labelled(methods)
    return compared(plan, Scanned("method", chosen, labels), [m.kind for m in chosen], [], reference, options)


def compared(
    plan: Plan,
    methods: Scanned,
    kinds: Sequence[str],
    axes: Sequence[Scanned],
    reference: str | None,
    options: Options,
) -> Result:
    """The result of a scan whose first axis is `methods`, with each method's errors and wall time added."""
    labels = list(methods.labels)
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise InputError(f"A comparison needs two or more different methods, not: {', '.join(labels)}.")
    if reference is None:
        reference = labels[kinds.index("exact") if "exact" in kinds else 0]
    elif reference not in labels:
        raise unknown("reference", reference, labels)

    def checked(point: Mapping[str, Any]) -> Run:
        check_observables(run := plan(point), (ERROR,), "seconds")
        return run

    result = Ensemble(checked, [methods, *axes], options).run()
    row, outer = labels.index(reference), tuple(result.meta["scan"])
    # Two methods have no trajectories in common.
    shared = [name for name in quantities(result) if "sample" not in result.dimensions[name]]
    seconds = dict.fromkeys((tuple(member["point"].values()) for member in result.meta["members"]), 0.0)
    for member in result.meta["members"]:
        seconds[tuple(member["point"].values())] += member["seconds"]
    added = {name + ERROR: _distance(result[name], row, len(outer)) for name in shared}
    added["seconds"] = np.reshape([*seconds.values()], [len(axis.values) for axis in (methods, *axes)])
    units = {name + ERROR: result.units[name] for name in shared} | {"seconds": "s"}
    result._extend(added, dict.fromkeys(added, outer), units)
    result.meta["reference"] = {"label": reference, "kind": kinds[row]}
    return result


def _distance(values: np.ndarray, row: int, outer: int) -> np.ndarray:
    """The largest |values − values[row]| over all but the `outer` axes; NaN if either lacks the array."""
    return np.fmax.reduce(np.abs(values - values[row]).reshape(*values.shape[:outer], -1), axis=-1)


def _labelled(given: Any) -> tuple[list[str], list[Method]]:
    if not isinstance(given, Mapping) and not checks.is_list(given):
        raise InputError(
            f'methods must be a list such as [Static(), "exact"], or a dict, not {shown(given)}.'
        )
    methods = [
        entry if isinstance(entry, Method) else METHODS[checks.choice(entry, "method", list(METHODS))]()
        for entry in (given.values() if isinstance(given, Mapping) else given)
    ]
    if isinstance(given, Mapping):
        return [str(label) for label in given], methods
    labels = []
    for method in methods:
        # Methods of one kind are told apart by the settings in which they differ.
        same = [other.settings() for other in methods if other.kind == method.kind]
        own = [f"{k}={value}" for k, value in method.settings().items() if any(s[k] != value for s in same)]
        labels.append(":".join([method.kind, *own]))
    return labels, methods
