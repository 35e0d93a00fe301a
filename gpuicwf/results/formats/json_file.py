"""Results as one flat JSON object, and the strict JSON, without NaN or infinity, that all formats use."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuicwf.results.formats.layout import Arrays, Check, Record

_NOT_FINITE = "$float"


def write(arrays: Arrays, record: Record, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write("{\n")
        for name, values in arrays.items():
            file.write(f"{dumps(name)}: {dumps_array(values)},\n")
        file.write(f'"meta": {dumps(record)}\n}}\n')


def read(path: Path, check: Check) -> tuple[Arrays, Record]:
    content = loads(path.read_text(encoding="utf-8-sig"))
    record = content.get("meta") if isinstance(content, dict) else None
    return content, check(record)


def dumps(record: Any) -> str:
    """A record as JSON, with each number that is not finite written as in {"$float": "nan"}."""
    return json.dumps(_serialisable(record), allow_nan=False)


def loads(text: str) -> Any:
    return json.loads(text, object_hook=_restored)


def dumps_array(values: np.ndarray) -> str:
    """Nested lists of real numbers, with "nan", "inf" and "-inf" as text, which NumPy converts back."""
    finite = np.isfinite(values)
    if not finite.all():
        values = np.where(finite, values.astype(object), values.astype(str))
    return json.dumps(values.tolist(), allow_nan=False)


def _serialisable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _serialisable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_serialisable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_NOT_FINITE: repr(value)}
    # Other types become text, so that they cannot keep a finished run from being saved.
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _restored(entries: dict[str, Any]) -> Any:
    return float(entries[_NOT_FINITE]) if entries.keys() == {_NOT_FINITE} else entries
