"""The lines above and below a result's table: what was computed, and how far to trust it."""

from typing import Any

from gpuicwf.results import parts
from gpuicwf.results.dataset import Dataset
from gpuicwf.results.units import ENERGY, LENGTH, PURE, TIME, UNSTATED


def other_unit(result: Dataset, name: str, style: str = " {}") -> str:
    """An array's unit in this style, or nothing if it is atomic."""
    unit = result.units.get(name, PURE)
    return "" if unit.partition("^")[0] in (ENERGY, LENGTH, TIME, PURE, UNSTATED) else style.format(unit)


def title(result: Dataset) -> str:
    return parts.plain((result.meta.get("job") or {}).get("title") or "")


def subject(result: Dataset) -> list[str]:
    """The task, and the method if there was only one."""
    meta, job = result.meta, result.meta.get("job") or {}
    several = any(key in (job.get("scan") or ()) for key in ("method", "method.kind"))
    method = None if several else (job.get("method") or {}).get("kind")
    return [parts.plain(part) for part in (meta.get("task"), method and f"{method} method") if part]


def heading(result: Dataset) -> list[str]:
    converted = any(other_unit(result, name) for name in result if name != "seconds")
    what = [*subject(result), "atomic units" + " unless stated" * converted]
    return [line for line in (title(result), ", ".join(what)) if line]


def footing(result: Dataset) -> list[str]:
    meta = result.meta
    lines = _of_comparison(meta["reference"]) if "reference" in meta else _of_errors(result)
    if "reference" in meta and meta.get("repeats", 1) > 1:
        lines.append(
            f"A method that draws samples shows the mean of {meta['repeats']} repeats, and their total time."
        )
    if meta.get("missed_tolerance"):
        missed = sum(bool(member.get("missed_tolerance")) for member in meta.get("members", ()))
        lines.append(f"The tolerance was not reached{f' by {missed} member(s)' if missed else ''}.")
    accounts = {"lost_norm": "norm lost by the basis", "energy_drift": "energy drift"}
    checks = [f"{label} {meta[key]:.1e}" for key, label in accounts.items() if meta.get(key) is not None]
    if checks and "reference" not in meta:
        lines.append(f"Checks: {', '.join(checks)}")
    if facts := _facts(meta):
        lines.append(f"Run: {', '.join(facts)}")
    return [parts.plain(line) for line in lines]


def _of_comparison(reference: dict[str, str]) -> list[str]:
    line = f"Each error is the largest difference from {reference['label']}"
    return [
        line + ("." if reference["kind"] == "exact" else ", which is not exact and has errors of its own.")
    ]


def _of_errors(result: Dataset) -> list[str]:
    meta, lines = result.meta, []
    if meta.get("repeats", 1) > 1:
        lines.append(f"Mean ± standard deviation of {meta['repeats']} repeats.")
    if estimate := meta.get("error_estimate"):
        errors = (
            f"{name} {'unknown' if error is None else f'{error:.1e}' + other_unit(result, name)}"
            for name, error in estimate.items()
        )
        whose = " of the worst member" if len(meta.get("members", ())) > 1 else ""
        lines.append(f"Estimated error{whose}: {', '.join(errors)}")
    return lines


def _facts(meta: dict[str, Any]) -> list[str]:
    count = len(meta.get("members", ()))
    sizes = {} if "reference" in meta else {"basis_size": "basis size", "rank": "rank", "steps": "steps"}
    facts = [f"{count} members"] * (count > 1 and bool(sizes))
    facts += [
        f"{label} {'up to ' * (count > 1)}{meta[k]}" for k, label in sizes.items() if meta.get(k) is not None
    ]
    if meta.get("backend"):
        facts.append(f"backend {meta['backend']}")
    if seconds := meta.get("seconds"):
        facts.append(f"{seconds.get('total', sum(seconds.values())):.2f} s")
    if warnings := meta.get("warnings"):
        facts.append(f"{len(warnings)} warning(s) in meta")
    return facts
