"""The subcommand `check`: what `check_job` found, as a few aligned lines."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gpuicwf.cli.invocation import load_with_units
from gpuicwf.cli.messages import say
from gpuicwf.jobs.checking import Checked, check_job
from gpuicwf.methods.interface import Part, Range, Split
from gpuicwf.results import plain

_LISTED = 6


def check(path: Path, overrides: Sequence[str], units: str | None, backend: str, strict: bool | None) -> None:
    checked = check_job(load_with_units(path, overrides, units), backend=backend, strict=strict)
    for note in checked.notes:
        say("note", note)
    for warning in checked.warnings:
        say("warning", warning)
    print(plain(f"{path} is valid: {checked.task} by {checked.method}, on {checked.backend}."))
    choice = [("method", checked.reason)] if checked.reason else []
    for label, text in (*choice, *_scan(checked), *_potential(checked.split), *_forecast(checked)):
        print(f"{label:10}{plain(text)}")


def _scan(checked: Checked) -> Iterator[tuple[str, str]]:
    if checked.points > 1:
        some = "all" if checked.checked == checked.points else f"all read, and {checked.checked} fully"
        point = ", ".join(f"{key} = {value}" for key, value in checked.point.items())
        yield "scan", f"{checked.points} points, {some} checked; the largest has {point}"


def _potential(split: Split) -> Iterator[tuple[str, str]]:
    yield "constant", f"{split.constant:.10g}"
    yield "one-body", _listed(split.one_body) or "none"
    for names, rank in _by_rank(split.pairs):
        yield "pairs", f"{names}: " + ("whole" if rank is None else f"rank {rank} at {split.threshold:.3g}")
    ranks = Counter[tuple[str, ...]]()
    for particles, terms in split.products:
        ranks[particles] += terms or 0
    for names, rank in _by_rank([Part(*entry) for entry in ranks.items()]):
        yield "products", f"{names}: {rank} term{'s' * (rank != 1)}"


def _forecast(checked: Checked) -> Iterator[tuple[str, str]]:
    if checked.size is not None:
        yield "basis", _ranged(checked.size, lambda size: f"{size:.0f}") + " independent products"
    where = "" if checked.backend == "numpy" else " on the GPU"
    yield "memory", f"{_ranged(checked.memory, _bytes)}{where}, of {_bytes(checked.available)} available"
    runs = f" for {checked.runs} runs in turn" * (checked.runs > 1)
    yield "time", f"roughly {_ranged(checked.seconds, _duration)}{runs}, at {checked.rate / 1e9:.0f} Gflop/s"
    yield "grounds", checked.grounds


def _by_rank(parts: Sequence[Part]) -> list[tuple[str, int | None]]:
    alike: dict[int | None, list[str]] = defaultdict(list)
    for names, rank in parts:
        alike[rank].append(f"({', '.join(names)})")
    return [(_listed(names), rank) for rank, names in alike.items()]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def _ranged(values: Range, written: Callable[[float], str]) -> str:
    low, likely, high = map(written, values)
    return likely if low == high else f"{likely} ({low} to {high})"


def _bytes(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("h", 3600), ("min", 60))
    unit, length = next((entry for entry in units if seconds >= 2 * entry[1]), ("s", 1))
    return f"{float(f'{max(seconds / length, 0.1):.2g}'):g} {unit}"
