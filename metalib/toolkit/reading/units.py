"""Numbers with units, and durations."""

import datetime
import re
import sys
from typing import Any

import numpy as np

from metalib.toolkit.reading.cells import text


def _kind(sizes: dict[str, float]) -> dict[str, float]:
    return {name: size for names, size in sizes.items() for name in names.split()}


_SECONDS = _kind(
    {"ps": 1e-12, "ns": 1e-9, "us µs μs": 1e-6, "ms msec": 1e-3, "s sec secs second seconds": 1}
    | {"min mins minute minutes": 60, "h hr hrs hour hours": 3600, "d day days": 86_400}
    | {"w week weeks": 604_800}
)
_PREFIXES = {
    "": 1,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "G": 1e9,
    "T": 1e12,
    "Ki": 2**10,
    "Mi": 2**20,
    "Gi": 2**30,
}
_KINDS = [  # each unit's size, in those of its kind that convert into each other
    _SECONDS,
    _kind({"mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3}),
    _kind({"mg": 1e-3, "g": 1, "kg": 1e3}),
    {f"{prefix}B": size for prefix, size in _PREFIXES.items()},
    *({prefix + unit: size for prefix, size in _PREFIXES.items()} for unit in ("bps", "Hz", "W")),
]
_MEASURED = re.compile(
    r"([+\-\u2212]?[\d.,]*\d(?:[eE][+-]?\d+)?) ?(?:\[(.+)\]|((?:[^\W\d_]|°)+(?:/\w+)?))"
)
_PART = r"(\d+(?:[.,]\d+)?)"
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_SPELLED = re.compile(  # PT1H30M or 1h 30min, but not 30m alone, which may be metres
    rf"(?i)(?:P|(?=.*\d.*[a-z] ?\d))(?:{_PART} ?d)?[ T]?(?:{_PART} ?h)? ?"
    rf"(?:{_PART} ?m(?:in)?)? ?(?:{_PART} ?s)?"
)
_DURATION_PARTS = [_SECONDS[unit] for unit in ("d", "h", "min", "s")]
DURATION = "seconds"


def split(cell: Any, known_only: bool = False) -> tuple[Any, str]:
    """A cell as a number, perhaps still as text, and its unit; "" if it has none.

    With `known_only`, 2D and 5G are labels and have no unit.
    """
    if isinstance(cell, datetime.time):
        cell = cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds(), DURATION
    if not isinstance(cell, str) or (cell[-1:].isdigit() and ":" not in cell):
        return cell, ""
    duration = _CLOCK.fullmatch(text(cell)) or _SPELLED.fullmatch(text(cell))
    if duration and any(duration.groups()):
        parts = [float((part or "0").replace(",", ".")) for part in duration.groups()]
        return float(np.dot(parts, _DURATION_PARTS)), DURATION
    match = _MEASURED.fullmatch(text(cell))
    if match and (match[2] or not known_only or any(match[3] in kind for kind in _KINDS)):
        return match[1], sys.intern(match[2] or match[3])
    return cell, ""


def factors(unit: str) -> dict[str, float]:
    """For each unit of its kind, the factor that turns a value into this one."""
    kind = next((kind for kind in _KINDS if unit in kind), {unit: 1})
    return {name: size / kind[unit] for name, size in kind.items()}
