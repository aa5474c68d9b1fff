"""Metamodels as JSON."""

import hashlib
import json
import math
from operator import attrgetter
from typing import Any

import numpy as np

from metalib.core.metamodel import Metamodel, to_json
from metalib.core.registry import KINDS

FORMAT, VERSION = "metalib model", 4


def _encode(value: Any) -> Any:
    if kind := KINDS.get(type(value)):
        content = {"kind": kind.name}
        for key, attribute in kind.fields.items():
            content[key] = _encode(attrgetter(attribute)(value))
        return content
    if isinstance(value, np.ndarray):
        values = [_encode(each) for each in value.ravel().tolist()]
        name = {"i": "integers", "b": "flags"}.get(value.dtype.kind, "numbers")
        return {"kind": name, "shape": list(value.shape), "values": values}
    if isinstance(value, list):
        return [_encode(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "number", "value": str(value)}
    return value


def checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@to_json.register
def _document(model: Metamodel) -> str:
    content = _encode(model)
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(content), "model": content}
    return json.dumps(document, allow_nan=False) + "\n"
