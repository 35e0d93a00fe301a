"""Evenly spaced numbers, written as (first, last, count)."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown

AXIS_NAMES = "xyz"
# The kinetic matrix of a longer axis would take tens of gigabytes.
_MOST_POINTS = 100_000
_LARGEST_GRID = 2**25

Span = tuple[float, float, int]


def read_span(given: Any, what: str, least: int = 2) -> Span:
    if not checks.is_list(given) or len(given) != 3:
        raise InputError(f"{what} must be (first, last, count), not {shown(given)}.")
    first = checks.real(given[0], f"{what}: the first point")
    last = checks.real(given[1], f"{what}: the last point")
    count = checks.whole(given[2], f"{what}: the count of points", least)
    if count > _MOST_POINTS:
        raise InputError(
            f"{what} has {count} points, too many to work with in memory. Use at most {_MOST_POINTS}."
        )
    if last < first:
        raise InputError(f"{what} is reversed: it runs from {first:g} down to {last:g}. Swap the ends.")
    if (last == first) != (count == 1):
        raise InputError(
            f"{what} has {count} point(s) from {first:g} to {last:g}. "
            "Give different ends for several points, and equal ends for one."
        )
    return first, last, count


def read_spans(given: Any) -> list[Span]:
    """The validated spans of a grid's axes, from one (first, last, count) or a list of them."""
    nested = checks.is_list(given) and len(given) > 0 and checks.is_list(given[0])
    spans = [read_span(axis, "The grid") for axis in (given if nested else [given])]
    check_shape([count for _, _, count in spans])
    return spans


def check_shape(counts: list[int]) -> None:
    if len(counts) > len(AXIS_NAMES):
        raise InputError(f"A grid has one to three axes, not {len(counts)}. Use more particles instead.")
    if (size := math.prod(counts)) > _LARGEST_GRID:
        raise InputError(
            f"The grid has {size} points, too many to work with in memory. Use at most {_LARGEST_GRID}."
        )


def even_points(first: float, last: float, count: int) -> np.ndarray:
    """Evenly spaced points, each rounded once from exact decimals, so that a pole at 0.3 is hit exactly."""
    start, stop, steps = Fraction(repr(first)), Fraction(repr(last)), max(1, count - 1)
    low, high = start.numerator * stop.denominator, stop.numerator * start.denominator
    denominator = start.denominator * stop.denominator * steps
    return np.array([(low * (steps - k) + high * k) / denominator for k in range(count)])
