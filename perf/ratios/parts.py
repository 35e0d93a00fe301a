"""The parts of the report, in order."""

import os
import platform
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from perf.ratios import levels, limits, peers, recipe, vibronic
from perf.ratios.cache import NotMeasured
from perf.ratios.rows import HEADING, line
from perf.ratios.timing import blas, threads


class Part(NamedTuple):
    lines: Callable[[int], Iterator[object]]
    quick: bool = False
    heading: str = HEADING


PARTS = {
    "recipe-h2": Part(recipe.h2_ground, quick=True),
    "recipe-dynamic": Part(recipe.dynamic_scattering, quick=True),
    "recipe-best": Part(recipe.best_scattering, quick=True),
    "idea": Part(peers.atoms),
    "packet-wavepacket": Part(peers.packet_by_series),
    "packet-exact": Part(peers.packet_on_grid),
    "chain-ground": Part(peers.chain_ground),
    "levels-oscillators": Part(levels.oscillators),
    "levels-acetonitrile": Part(levels.acetonitrile),
    "levels-hydrogen": Part(levels.hydrogen),
    "chain-quench": Part(peers.chain_quench),
    "pyrazine-4": Part(vibronic.four_modes),
    "pyrazine-24": Part(vibronic.all_modes),
    "gemm": Part(limits.gemm, heading=limits.HEADING),
    "start": Part(limits.start_up, heading=limits.HEADING),
    "growth-grid": Part(limits.grid_points, heading=limits.GROWTH_HEADING),
    "growth-samples": Part(limits.samples, heading=limits.GROWTH_HEADING),
}


def print_parts(words: Sequence[str], quick: bool, repeats: int) -> None:
    offered = [name for name, part in PARTS.items() if part.quick or not quick]
    for word in words:
        if not any(word in name for name in offered):
            raise SystemExit(f"No part's name holds {word!r}. Choose from {', '.join(offered)}.")
    if repeats < 1:
        raise SystemExit(f"--repeats must be at least 1, not {repeats}.")
    print(
        f"Measured on {os.cpu_count()} cores ({platform.machine()}) with NumPy {np.__version__} ({blas()}).\n"
        f"Times are medians of {'process' if threads() == 1 else 'wall'} time, with their range. Only the "
        "commands' include imports and our error estimate.\nAn asterisk marks an extrapolation. Memory is "
        "the process's peak. A ratio is theirs over ours."
    )
    heading = ""
    for name in offered:
        if words and not any(word in name for word in words):
            continue
        if PARTS[name].heading != heading:
            heading = PARTS[name].heading
            print(f"\n{heading}")
        try:
            for text in PARTS[name].lines(repeats):
                print(text, flush=True)
        except NotMeasured as reason:
            empty = [""] * (heading.count("---") - 2)
            print(line(name, f"not measured: {reason}", *empty), flush=True)
