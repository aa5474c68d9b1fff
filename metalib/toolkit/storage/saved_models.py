"""Metamodels to and from JSON. Nothing in a file is run: it only fills known dataclasses."""

import contextlib
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from metalib.core import (
    LINKS,
    Declaration,
    Inactive,
    Metamodel,
    NoiseSD,
    PointStats,
    Range,
    Region,
    Support,
    from_parts,
    link_named,
)
from metalib.errors import DataError, FitError, MetalibError
from metalib.families import (
    CurvedSurface,
    NamedCurve,
    NetworkSurface,
    OwnCurve,
    PolynomialSurface,
    Sigmoids,
)
from metalib.files import Location
from metalib.toolkit.gp import (
    CandidateGP,
    EmpiricalShape,
    LinearisedMean,
    Linked,
    ParametricCandidate,
    Posterior,
    Process,
    Smoothing,
)
from metalib.toolkit.verdict import Exceedance, Quantile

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
    "declared",
}
_MOST_BYTES = 500_000_000
_MOST_VERSIONS = 1000
# Largest power or layer size accepted; more would be too costly to evaluate.
_MOST_UNITS = 1000
# Relative and absolute tolerances for a curve's values, which vary between machines.
_SAME, _SAME_NEAR_ZERO = 1e-6, 1e-9
FORMAT, VERSION = "metalib model", 5

_Function = Callable[..., Any]  # of a user's own curve


class Kind(NamedTuple):
    """How a class is saved. Its kind's name and keys are the file format, and never change."""

    name: str
    keys: str  # separated by spaces; "key=field" where the field has another name
    build: Callable[..., object] | None = (
        None  # makes an object of its fields; by default the class
    )

    @property
    def fields(self) -> dict[str, str]:
        """Each key in the file, and the attribute that it holds."""
        pairs = (each.split("=") for each in self.keys.split())
        return {pair[0]: pair[-1] for pair in pairs}


def _shape(smoothing: Smoothing, **fields: Any) -> EmpiricalShape:
    return EmpiricalShape(**fields, given=smoothing)


_REGRESSION = "region theta root=cov_factor"
KINDS: dict[type, Kind] = {  # docs/formats.md describes them
    Metamodel: Kind(
        "metamodel",
        "name response weighting converged surface=coded.surface deviation=coded.noise_sd "
        "df=coded.df run_df=coded.run_df signature=coded.signature misfit=coded.between_variance "
        "shape=coded.shape support=coded.support posterior=coded.posterior runs=coded.runs "
        "run_shape=coded.run_shape shape_warning=coded.shape_warning statistic=coded.statistic",
        from_parts,
    ),
    Region: Kind(
        "region",
        (
            "inputs low high levels whole=is_integer shift log_spaced logs constraints inactive "
            "declared"
        ),
    ),
    Declaration: Kind("declaration", "domains fixed constraints"),
    Range: Kind("range", "low high step log"),
    Inactive: Kind("inactive", "input when values placeholder"),
    Support: Kind("support", "low high whole=is_integer touched=has_boundary_mass assumed"),
    **dict.fromkeys(LINKS.values(), Kind("scale", "name support", link_named)),
    PointStats: Kind("runs", "x n mean variance df dead=failed_x"),
    NoiseSD: Kind("deviation", "region x std"),
    PolynomialSurface: Kind("polynomial", f"{_REGRESSION} terms"),
    CurvedSurface: Kind("curved", f"{_REGRESSION} terms curved"),
    NamedCurve: Kind("named", f"{_REGRESSION} name names"),
    OwnCurve: Kind("own", f"{_REGRESSION} name names witness=fingerprint"),
    Linked: Kind("linked", f"{_REGRESSION} inner link"),
    NetworkSurface: Kind("network", "region sizes seed theta centre spread root=cov_factor exp"),
    Sigmoids: Kind(
        "sigmoids", "region sizes layers low high stop most_epochs epochs replications partner"
    ),
    Posterior: Kind(
        "posterior",
        "region support resolution x y hypotheses=candidates shared=crn_correlation deterministic "
        "noisy replication_errors by_link",
    ),
    CandidateGP: Kind(
        "hypothesis",
        "region link kernel trend z noise settings=hyperparameters chance=weight "
        "widening=inflation hidden=aliased",
    ),
    ParametricCandidate: Kind("parametric", "link surface weight inflation"),
    LinearisedMean: Kind("tangent", f"{_REGRESSION} curve link margin"),
    Process: Kind(
        "process", "region kernel rates=inverse_lengths amplitude x y noise widening=inflation"
    ),
    EmpiricalShape: Kind("shape", "region support x mean std point y smoothing", _shape),
    Smoothing: Kind("smoothing", "by_mean neighbours moved parametric"),
    Exceedance: Kind("exceedance", "response threshold"),
    Quantile: Kind("quantile", "response probability bounds"),
}
_CLASSES = {kind.name: cls for cls, kind in KINDS.items()}


def load(path: Location, *functions: _Function) -> Metamodel:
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
        model = _decode(_from_format_1(content) if version == 1 else content, functions)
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
        mean, std = model.predict(middle), model.coded.std(region.encode(middle))
        with contextlib.suppress(FitError):  # as when the noise is unknown
            model.interval(middle)
    if not np.shape(mean) == np.shape(std) == (2,) or not model.region or not repr(model):
        raise ValueError("its parts have inconsistent sizes")


def _decode(value: Any, functions: Sequence[_Function]) -> Any:
    if isinstance(value, list):
        return [_decode(each, functions) for each in value]
    if not isinstance(value, dict):
        return value
    if value["kind"] == "number":
        return float(value["value"])
    if value["kind"] == "mapping":
        return dict(zip(value["keys"], _decode(value["values"], functions), strict=True))
    if dtype := _ARRAYS.get(value["kind"]):
        return np.array(_decode(value["values"], functions), dtype).reshape(value["shape"])
    cls = _CLASSES[value["kind"]]
    kind = KINDS[cls]
    fields = {
        attribute.rpartition(".")[2]: _decode(value[key], functions)
        for key, attribute in kind.fields.items()
        if key in value or key not in _OPTIONAL
    }
    for name in ("terms", "sizes"):
        if np.abs(fields.get(name, 0)).max(initial=0) > _MOST_UNITS:
            raise ValueError("a power or a layer is too large")
    return _own_curve(fields, functions) if cls is OwnCurve else (kind.build or cls)(**fields)


def _own_curve(fields: dict[str, Any], functions: Sequence[_Function]) -> OwnCurve:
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


def _fits(function: _Function, curve: OwnCurve) -> bool:
    """Whether the function gives the values that it gave when the model was fitted."""
    try:
        inspect.signature(function).bind(0, *curve.theta)
    except TypeError:
        return False
    scale = np.abs(np.nan_to_num(curve.fingerprint)).max()
    slack = _SAME_NEAR_ZERO * scale
    return np.allclose(curve.probe(), curve.fingerprint, _SAME, slack, equal_nan=True)


def _encode(value: Any) -> Any:
    if kind := KINDS.get(type(value)):
        content = {key: _encode(attrgetter(name)(value)) for key, name in kind.fields.items()}
        return {"kind": kind.name} | content
    if isinstance(value, np.ndarray):
        values = _encode(value.ravel().tolist())
        name = {"i": "integers", "b": "flags"}.get(value.dtype.kind, "numbers")
        return {"kind": name, "shape": list(value.shape), "values": values}
    if isinstance(value, dict):
        return {"kind": "mapping", "keys": list(value), "values": _encode(list(value.values()))}
    if isinstance(value, list):
        return list(map(_encode, value))
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "number", "value": str(value)}
    return value


def checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def to_json(model: Metamodel) -> str:
    content = _encode(model)
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(content), "model": content}
    return json.dumps(document, allow_nan=False) + "\n"


def _from_format_1(value: Any) -> Any:
    """Add the keys that format 1 lacks: bounds, posterior, runs, and integer and log inputs."""
    if not isinstance(value, dict):
        return value
    value = {key: _from_format_1(each) for key, each in value.items()}
    if value["kind"] == "metamodel":
        return value | {"support": _encode(Support()), "posterior": None, "runs": None}
    if value["kind"] == "sigmoids":
        return value | {"most_epochs": 750}  # fixed at this value in format 1
    if value["kind"] == "region":
        size = len(value["inputs"])
        no = _encode(np.zeros(size, bool))
        shift = _encode(np.full(size, np.nan))
        return value | {"whole": no, "shift": shift, "log_spaced": no, "logs": no}
    return value
