"""The public interface as plain data: exports, signatures, job keys and flags."""

import argparse
import dataclasses
import inspect
import re
import tempfile
from pathlib import Path

import gpuicwf as gw
from gpuicwf import backend, jobs, models, primitives
from gpuicwf.cli.arguments import parser
from tests.release.runs import DATA

# These serve the solvers, and the manual has never offered them.
INTERNAL = {"solver", "coarser", "finer", "settings", "supports", "cost", "check"}
INTERNAL |= {"choose", "tolerance_for", "configured", "stops_early"}
SYSTEM = {"__init__", "with_field"}
PARTICLE = {"__init__"}
TABLES = ("", "particles.x.", "hamiltonian.", "task.", "method.", "output.")


def exports():
    found = {f"gpuicwf.{name}": getattr(gw, name) for name in gw.__all__}
    for module in (models, jobs, primitives):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return found | {"gpuicwf.backend.environment": backend.environment}


def callables():
    """Each function, and each class with its public methods, by its dotted name."""
    found = {}
    for name, value in exports().items():
        if inspect.isfunction(value):
            found[name] = value
        elif inspect.isclass(value) and not issubclass(value, Exception):
            found[name] = value
            only = {gw.System: SYSTEM, gw.Particle: PARTICLE}.get(value)
            for key, member in inspect.getmembers(value, inspect.isfunction):
                if not key.startswith("_") and key not in INTERNAL and (only is None or key in only):
                    found[f"{name}.{key}"] = member
    return found


def signature(function):
    """Each parameter's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def attributes():
    checked = jobs.check_job(job := jobs.load_job(DATA / "swing.toml"), backend="numpy", trial=False)
    found = {"Checked": checked, "Checked.split": checked.split, "Job": job}
    names = {key: [field.name for field in dataclasses.fields(value)] for key, value in found.items()}
    return names | {
        "Checked.memory": list(checked.memory._fields),
        "environment": ["gpuicwf", "numpy", "gpu"],
    }


def job_keys():
    """For each table, the keys that are offered in place of an unknown one."""
    found = {table: _offered(DATA / "swing.toml", table) for table in TABLES}
    with tempfile.TemporaryDirectory() as folder:
        for example in ("h2-ground", "h2-surfaces", "h2-spectrum"):
            found[f"task of {example}"] = _offered(
                jobs.write_example(example, Path(folder, example)), "task."
            )
    return found


def _offered(path, table):
    try:
        jobs.load_job(path, [f"{table}qqq=1"])
    except gw.InputError as error:
        return re.search(r"Choose from: (.*)\.", str(error))[1].split(", ")
    raise AssertionError(f"{table}qqq was accepted.")


def flags():
    """For each subcommand: every flag, and the count of values that it takes."""
    (commands,) = (a.choices for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {flag: str(a.nargs) for a in command._actions for flag in a.option_strings or [a.metavar]}
        for name, command in {"": parser(), **commands}.items()
    }


def names_in(result):
    arrays = {name: [list(result.dimensions[name]), result.units[name]] for name in result}
    estimated = sorted(result.meta["error_estimate"] or ())
    return {
        "arrays": arrays,
        "meta": sorted(result.meta),
        "job": sorted(result.meta["job"]),
        "estimated": estimated,
    }
