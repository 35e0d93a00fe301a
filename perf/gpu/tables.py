"""The study as tables. Measured and projected times never share a column, and a missing one is None."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from perf.gpu.counting import Tally
from perf.gpu.roofline import CARDS, projected
from perf.gpu.study import KernelRun, Run
from perf.gpu.timing import Timing

Row = dict[str, Any]


def run_row(run: Run) -> Row:
    return {
        **_labels(run),
        "rank": run.rank,
        **_seconds("CPU", run.cpu),
        **_seconds("GPU", run.gpu),
        "CPU / GPU": run.gpu and run.cpu.seconds / run.gpu.seconds,
        "GPU pool MB": run.gpu and run.gpu.pool_bytes / 1e6,
        "difference": run.difference,
    }


def stage_rows(run: Run) -> list[Row]:
    return [
        {**_labels(run), "stage": stage, "CPU s": seconds, "GPU s": run.gpu and run.gpu.stages.get(stage)}
        | (_projection(run.count.stages[stage]) if run.count else {})
        for stage, seconds in run.cpu.stages.items()
    ]


def projection_row(run: Run) -> Row:
    assert run.count is not None
    return {**_labels(run), "array MB": run.count.peak_bytes / 1e6, **_projection(run.count.whole())}


def kernel_row(run: KernelRun) -> Row:
    return {
        "kernel": run.name,
        "type": run.dtype,
        "sizes": str(run.sizes),
        **_seconds("CPU reference", run.cpu),
        **_seconds("GPU reference", run.reference),
        **_seconds("GPU kernel", run.kernel),
        "reference / kernel": run.reference and run.kernel and run.reference.seconds / run.kernel.seconds,
        "difference": run.difference,
    }


def markdown(rows: Sequence[Row]) -> str:
    """Columns with no value at all are left out."""
    names = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    lines = [names, ["---"] * len(names), *([_cell(row[name]) for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_csv(rows: Sequence[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def _labels(run: Run) -> Row:
    point = run.point
    return {
        "method": point.method,
        "products": point.products,
        "grid": point.grid,
        "particles": point.particles,
    }


def _seconds(label: str, timing: Timing | None) -> Row:
    return {
        f"{label} s": timing and timing.seconds,
        f"{label} spread": timing and timing.spread,
    }


def _projection(tally: Tally) -> Row:
    row: Row = tally.totals()
    for name, card in CARDS.items():
        seconds = projected(tally, card)
        row[f"projected {name} s"] = sum(seconds.values())
        row[f"{name} limited by"] = max(seconds, key=seconds.__getitem__)
    return row


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)
