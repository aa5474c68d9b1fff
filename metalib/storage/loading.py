"""Loading saved metamodels. Nothing in the file is run: it only fills known dataclasses."""

import contextlib
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from metalib.core.metamodel import Metamodel
from metalib.core.registry import KINDS
from metalib.errors import DataError, FitError, MetalibError
from metalib.families.curves.surfaces import OwnCurve
from metalib.files import Location
from metalib.storage.migrations import from_format_1
from metalib.storage.writing import FORMAT, VERSION, checksum

_ARRAYS = {"numbers": float, "integers": np.int64, "flags": bool}
# Keys that a file may lack.
_OPTIONAL = {
    "dead",
    "constraints",
    "inactive",
    "run_shape",
    "shape_warning",
    "statistic",
    "replication_errors",
    "by_link",
}
_MOST_BYTES = 500_000_000
_MOST_VERSIONS = 1000
# Largest power or layer size accepted; more would be too costly to evaluate.
_MOST_UNITS = 1000
# Relative and absolute tolerances for a curve's values, which vary between machines.
_SAME, _SAME_NEAR_ZERO = 1e-6, 1e-9


def load(path: Location, *functions: Callable[..., Any]) -> Metamodel:
    """Read a model that `save` wrote, in this release or any earlier one. No code in it is run.

    Args:
        path: The file.
        *functions: The Python functions of any curves of your own in the model, since a file
            stores only their names and parameters.

    Returns:
        The metamodel.

    Raises:
        DataError: The file is damaged or of a later release, or a curve is missing or has changed.

    Example:
        >>> import metalib as ml
        >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
        >>> line.save("line.json")
        >>> ml.load("line.json")
        Metamodel(polynomial of degree 1 for y by x)
    """
    file = Path(path).expanduser()
    try:
        if file.stat().st_size > _MOST_BYTES:
            raise DataError(f"{path} is larger than {_MOST_BYTES:,} bytes, which no model is")
        document = json.loads(file.read_bytes())
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is damaged or is not a saved model: {error}") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved metalib model")
    version = document.get("version")
    if isinstance(version, int) and VERSION < version < _MOST_VERSIONS:
        raise DataError(
            f"{path} has format version {version}, from a later metalib; "
            f"this one reads up to {VERSION}, so upgrade it"
        )
    try:
        content = document.get("model")
        if version not in range(1, VERSION + 1) or document.get("sha256") != checksum(content):
            raise MetalibError("it is damaged or was edited: its version or checksum is wrong")
        model = _decode(from_format_1(content) if version == 1 else content, functions)
        _try_out(model)
    except MetalibError as error:
        raise DataError(f"{path}: {error}") from error
    except Exception as error:  # whatever the parts of a damaged model may raise
        raise DataError(f"{path} is damaged: {type(error).__name__}: {error!s:.200}") from error
    return model


def _try_out(model: Metamodel) -> None:
    """Evaluate the model once, so that a damaged file fails on loading and not later."""
    region = model.coded.region
    if not (np.isfinite([region.low, region.high]).all() and (region.low <= region.high).all()):
        raise ValueError("the region is not a finite box")
    middle = region.decode(np.tile(region.middle(), (2, 1)))
    with np.errstate(all="ignore"):
        shapes = [
            np.shape(model.predict(middle)),
            np.shape(model.coded.std(region.encode(middle))),
            (2,),
        ]
        with contextlib.suppress(FitError):  # as when the noise is unknown
            model.interval(middle)
    if len(set(shapes)) > 1 or not model.region or not repr(model):
        raise ValueError("its parts have inconsistent sizes")


def _decode(value: Any, functions: tuple[Callable[..., Any], ...]) -> Any:
    if isinstance(value, list):
        return [_decode(each, functions) for each in value]
    if not isinstance(value, dict):
        return value
    if value["kind"] == "number":
        return float(value["value"])
    if dtype := _ARRAYS.get(value["kind"]):
        return np.array(_decode(value["values"], functions), dtype).reshape(value["shape"])
    kind = {each.name: each for each in KINDS.values()}[value["kind"]]
    fields = {
        attribute.rpartition(".")[2]: _decode(value[key], functions)
        for key, attribute in kind.fields.items()
        if key in value or key not in _OPTIONAL
    }
    for name in ("terms", "sizes"):
        if np.abs(fields.get(name, 0)).max(initial=0) > _MOST_UNITS:
            raise ValueError("a power or a layer is too large")
    return _own_curve(fields, functions) if kind.build is OwnCurve else kind.build(**fields)


def _own_curve(fields: dict[str, Any], functions: tuple[Callable[..., Any], ...]) -> OwnCurve:
    """Rebuild a user's curve with the given function that has its name and its stored values."""
    name = fields["name"]
    wanted = f"{name}(x, {', '.join(fields['names'])})"
    for function in functions:
        if getattr(function, "__name__", type(function).__name__) == name:
            curve = OwnCurve(**fields, function=function)
            if _fits(function, curve):
                return curve
    problem = "none of the given functions is that curve" if functions else "pass it to load"
    raise MetalibError(f"the model holds your own curve {wanted}; {problem}")


def _fits(function: Callable[..., Any], curve: OwnCurve) -> bool:
    """Whether the function gives the values that it gave when the model was fitted."""
    try:
        inspect.signature(function).bind(0, *curve.theta)
    except TypeError:
        return False
    scale = np.abs(np.nan_to_num(curve.fingerprint)).max()
    slack = _SAME_NEAR_ZERO * scale
    return np.allclose(curve.probe(), curve.fingerprint, _SAME, slack, equal_nan=True)
