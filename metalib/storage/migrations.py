"""Earlier formats of saved models, rewritten as the present one."""

from typing import Any


def from_format_1(value: Any) -> Any:
    """Add the keys that format 1 lacks: bounds, posterior, runs, and integer and log inputs."""
    if not isinstance(value, dict):
        return value
    value = {key: from_format_1(each) for key, each in value.items()}
    if value["kind"] == "metamodel":
        unbounded = {"kind": "support", "low": _number("-inf"), "high": _number("inf")}
        support = unbounded | {"whole": False, "touched": False, "assumed": False}
        return value | {"support": support, "posterior": None, "runs": None}
    if value["kind"] == "sigmoids":
        return value | {"most_epochs": 750}  # fixed at this value in format 1
    if value["kind"] == "region":
        size = len(value["inputs"])
        no = {"kind": "flags", "shape": [size], "values": [False] * size}
        shift = {"kind": "numbers", "shape": [size], "values": [_number("nan")] * size}
        return value | {"whole": no, "shift": shift, "log_spaced": no, "logs": no}
    return value


def _number(text: str) -> dict[str, str]:
    return {"kind": "number", "value": text}
