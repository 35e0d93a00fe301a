"""JSON that any parser accepts, and that loses nothing although it has no NaN or infinity."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_NOT_FINITE = "$float"


def dumps(record: Any) -> str:
    return json.dumps(_plain(record), allow_nan=False)


def loads(text: str) -> Any:
    return json.loads(text, object_hook=_restored)


def dumps_array(values: np.ndarray) -> str:
    """Nested lists of real numbers, with "nan", "inf" and "-inf" as text, which NumPy converts back."""
    finite = np.isfinite(values)
    if not finite.all():
        values = np.where(finite, values.astype(object), values.astype(str))
    return json.dumps(values.tolist(), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_NOT_FINITE: repr(value)}
    # A finished run is not lost over something in its record that JSON has no type for.
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _restored(entries: dict[str, Any]) -> Any:
    return float(entries[_NOT_FINITE]) if entries.keys() == {_NOT_FINITE} else entries
