"""Time against size, and each kernel beside its reference implementation. Projections are dashed."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from perf.gpu.roofline import CARDS
from perf.gpu.study import KernelRun, Run
from perf.gpu.tables import kernel_row, projection_row, run_row

_CURVES = {"CPU s": ("CPU, measured", "o-"), "GPU s": ("GPU, measured", "s-")}
_CURVES |= {f"projected {name} s": (f"{name}, projection", ".--") for name in CARDS}


def plot_scaling(sweeps: Mapping[tuple[str, str], Sequence[Run]], title: str, path: Path) -> None:
    methods, axes = (list(dict.fromkeys(names)) for names in zip(*sweeps, strict=True))
    figure = Figure(figsize=(1 + 3.6 * len(axes), 1 + 2.6 * len(methods)), layout="constrained")
    panels, legend = figure.subplots(len(methods), len(axes), squeeze=False, sharey="row"), {}
    for (method, axis), runs in sweeps.items():
        panel, column = panels[methods.index(method), axes.index(axis)], axis.replace("basis", "products")
        rows = [run_row(run) | (projection_row(run) if run.count else {}) for run in runs]
        for index, (name, (label, style)) in enumerate(_CURVES.items()):
            if known := [(row[column], row[name]) for row in rows if row.get(name)]:
                (legend[label],) = panel.loglog(*zip(*known, strict=True), style, color=f"C{index}")
        sizes = [row[column] for row in rows]
        panel.set_xticks(sizes, [str(size) for size in sizes])
        panel.xaxis.set_minor_locator(NullLocator())
        panel.set(xlabel=column, ylabel=f"{method}: seconds" if axis == axes[0] else "")
    figure.legend(list(legend.values()), list(legend), loc="outside lower center", ncols=len(axes))
    figure.suptitle(title)
    figure.savefig(path, dpi=110)


def plot_kernels(runs: Sequence[KernelRun], title: str, path: Path) -> None:
    rows, figure = [kernel_row(run) for run in runs], Figure(figsize=(8, 8), layout="constrained")
    panel = figure.subplots()
    for label, marker in (("CPU reference", "o"), ("GPU reference", "s"), ("GPU kernel", "D")):
        if any(seconds := [row[f"{label} s"] for row in rows]):
            panel.semilogx(np.array(seconds, dtype=float), range(len(rows)), marker, label=label)
    panel.set_yticks(range(len(rows)), [f"{run.name}, {run.dtype}" for run in runs])
    panel.set(xlabel="seconds for one call", title=title)
    panel.invert_yaxis()
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(path, dpi=110)
