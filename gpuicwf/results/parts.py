"""The roles of a result's arrays and dimensions, and their names as plain text."""

from typing import Any

import numpy as np

from gpuicwf.results.dataset import Dataset

STD, MEMBERS, ERROR = "_std", "_members", "_error"


def is_coordinate(result: Dataset, name: str) -> bool:
    """Also the points of a clamped particle's path, which are named like R.x."""
    return result.dimensions[name] == (name,) or "." in name


def scanned(result: Dataset) -> tuple[str, ...]:
    """The dimensions that a scan or a comparison puts before all others."""
    return tuple(result.meta.get("scan", ()))


def quantities(result: Dataset) -> list[str]:
    """What the runs computed, without the coordinates and what combining the runs added."""
    suffixes = [STD] * (result.meta.get("repeats", 1) > 1) + [ERROR] * ("reference" in result.meta)
    added = {name + suffix for name in result for suffix in suffixes}
    added |= {name + MEMBERS for name in result if "members" in result.meta}
    added |= {"seconds"} if "reference" in result.meta else set()
    return [name for name in result if name not in added and not is_coordinate(result, name)]


def spread(result: Dataset, name: str) -> np.ndarray | None:
    return result[name + STD] if result.meta.get("repeats", 1) > 1 and name + STD in result else None


def size(result: Dataset, dimension: str) -> int:
    name = next(name for name in result if dimension in result.dimensions[name])
    return result[name].shape[result.dimensions[name].index(dimension)]


def has_coordinate(result: Dataset, dimension: str) -> bool:
    return result.dimensions.get(dimension) == (dimension,)


def positions(result: Dataset, dimension: str) -> np.ndarray:
    return result[dimension] if has_coordinate(result, dimension) else np.arange(size(result, dimension))


def label(result: Dataset, dimension: str, index: int, digits: int = 8) -> str:
    if labels := result.meta.get("labels", {}).get(dimension):
        return plain(labels[index])
    return f"{positions(result, dimension)[index]:.{digits}g}"


def plain(text: Any) -> str:
    """One line without control characters, which could disturb a terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
