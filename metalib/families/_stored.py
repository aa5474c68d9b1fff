"""Models as JSON. The fields of the stored dataclasses are the format: see docs/formats.md."""

import dataclasses
import hashlib
import json
import math
from typing import Any

import numpy as np

FORMAT, VERSION = "metalib model", 1


def kind(cls: type) -> str:
    return cls.__name__.strip("_").lower()


def stored_fields(cls: Any) -> dict[str, str]:
    """The key in the file of each field that is stored."""
    kept = [f.name for f in dataclasses.fields(cls) if f.metadata.get("stored", True)]
    return {name.strip("_"): name for name in kept}


def _encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {key: _encode(getattr(value, name)) for key, name in stored_fields(value).items()}
        return {"kind": kind(type(value)), **fields}
    if isinstance(value, np.ndarray):
        values = [_encode(each) for each in value.ravel().tolist()]
        name = "integers" if value.dtype.kind == "i" else "numbers"
        return {"kind": name, "shape": list(value.shape), "values": values}
    if isinstance(value, list):
        return [_encode(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "number", "value": str(value)}
    return value


def checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def dumps(model: Any) -> str:
    content = _encode(model)
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(content), "model": content}
    return json.dumps(document, allow_nan=False) + "\n"
