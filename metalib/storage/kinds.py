"""The keys of each stored kind. This table is the file format: see docs/formats.md."""

from collections.abc import Callable
from typing import Any, NamedTuple

from metalib.core.data import Summary
from metalib.core.linked import Linked
from metalib.core.metamodel import Metamodel, from_parts
from metalib.core.region import Region
from metalib.core.scales import Scale
from metalib.core.support import Support
from metalib.core.surface import Deviation
from metalib.families.curves.surfaces import NamedCurve, OwnCurve
from metalib.families.factorial import CurvedSurface
from metalib.families.kriging.hypothesis import Hypothesis, Tangent
from metalib.families.kriging.posterior import Posterior
from metalib.families.kriging.process import Process
from metalib.families.neural.backpropagation import Sigmoids
from metalib.families.neural.network import NetworkSurface
from metalib.families.polynomial import PolynomialSurface


class Kind(NamedTuple):
    cls: Any
    attributes: dict[str, str]  # each key in the file, and the attribute that it holds
    build: Callable[..., Any]  # takes the keys by name


def _kind(cls: Any, keys: str) -> Kind:
    """A kind whose keys hold the fields of the same names."""
    return Kind(cls, {key: key for key in keys.split()}, cls)


_METAMODEL = {
    "name": "name",
    "response": "response",
    "weighting": "weighting",
    "converged": "converged",
    "surface": "coded.surface",
    "deviation": "coded.deviation",
    "df": "coded.df",
    "run_df": "coded.run_df",
    "signature": "coded.signature",
    "misfit": "coded.misfit",
    "shape": "coded.shape",
    "support": "coded.support",
    "posterior": "coded.posterior",
    "runs": "coded.runs",
}


OPTIONAL = {"dead"}  # keys that a file may lack

KINDS = {
    "metamodel": Kind(Metamodel, _METAMODEL, from_parts),
    "region": _kind(Region, "inputs low high levels whole shift log_spaced logs"),
    "support": _kind(Support, "low high whole touched assumed"),
    "scale": _kind(Scale, "name support"),
    "runs": _kind(Summary, "x n mean variance df dead"),
    "deviation": _kind(Deviation, "region x std"),
    "polynomial": _kind(PolynomialSurface, "region theta root terms"),
    "curved": _kind(CurvedSurface, "region theta root terms curved"),
    "linked": _kind(Linked, "region theta root inner link"),
    "tangent": _kind(Tangent, "region theta root curve link margin"),
    "named": _kind(NamedCurve, "region theta root name names"),
    "own": _kind(OwnCurve, "region theta root name names witness"),
    "process": _kind(Process, "region kernel rates amplitude x y noise widening"),
    "network": _kind(NetworkSurface, "region sizes seed theta centre spread root exp"),
    "sigmoids": _kind(
        Sigmoids, "region sizes layers low high stop most_epochs epochs replications partner"
    ),
    "posterior": _kind(
        Posterior, "region support resolution x y hypotheses shared deterministic noisy"
    ),
    "hypothesis": _kind(
        Hypothesis, "region link kernel trend z noise settings chance widening hidden"
    ),
}
