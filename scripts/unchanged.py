"""Whether a regenerated file differs from the stored one by more than another processor causes."""

import base64
import io
import re
from pathlib import Path
from typing import Any

import nbformat
import numpy as np
from matplotlib.image import imread

_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
_LAST_DIGITS = 2e-4  # a relative difference, in numbers that are stored with five or six digits
_VISIBLE = 0.25  # a difference in a pixel's colour, where 1 is from black to white


def same_text(old: str, new: str) -> bool:
    """Whether the texts differ at most in the last digits of their numbers."""
    first, second = _NUMBER.split(old), _NUMBER.split(new)
    if first[::2] != second[::2]:
        return False
    before, after = (np.array(each[1::2], float) for each in (first, second))
    return np.allclose(before, after, rtol=_LAST_DIGITS, atol=0)


def same_picture(old: bytes, new: bytes) -> bool:
    first, second = (imread(io.BytesIO(each)) for each in (old, new))
    return first.shape == second.shape and bool(np.abs(first - second).max() < _VISIBLE)


def same_file(old: Path, new: Path) -> bool:
    if not old.exists():
        return False
    if old.suffix == ".png":
        return same_picture(old.read_bytes(), new.read_bytes())
    return old.suffix == ".csv" and same_text(old.read_text("utf-8"), new.read_text("utf-8"))


def keep_pictures(stored: Path, notebook: Any) -> None:
    """Put the stored notebook's pictures into `notebook`, wherever they look the same."""
    for old, new in zip(_pictures(nbformat.read(stored, 4)), _pictures(notebook), strict=False):
        if same_picture(*(base64.b64decode(each["image/png"]) for each in (old, new))):
            new["image/png"] = old["image/png"]


def _pictures(notebook: Any) -> list[dict[str, str]]:
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return [output.data for output in outputs if "image/png" in output.get("data", {})]
