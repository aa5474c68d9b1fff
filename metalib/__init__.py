"""Replace a slow, noisy simulation by a small fitted function shown to be good enough.

`simulate` or `read` gives an `Experiment`. `fit` makes a `Metamodel` of it, and `assess` judges it.
Then `optimize`, `solve` and `report` take it to a decision, or a `Block` into a larger simulation.
`decide` goes from a simulation to a confirmed setting in one call.

The public names are those below, and those in `__all__` of `claims`, `designs`, `plots`,
`sklearn`, `systems`, `times` and `validation`. Import them from there; other paths may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from metalib import designs, systems, times, validation
from metalib.core import Experiment, Metamodel, Range, replay, simulate
from metalib.errors import (
    DataError,
    FitError,
    MetalibError,
    MetalibWarning,
    RegionError,
    SimulationError,
)
from metalib.families import Curve, Distribution, Neural, Polynomial
from metalib.fitting import fit
from metalib.queues.block import Block, ObservedInterarrival
from metalib.queues.network import Network, NetworkRun, Station
from metalib.validation.adequacy import lack_of_fit
from metalib.validation.warmup import Warmup, warmup

if TYPE_CHECKING:
    from metalib import claims as claims
    from metalib import plots as plots
    from metalib.toolkit.decisions import (
        Decision,
        Optimum,
        Refinement,
        Solution,
        decide,
        optimize,
        refine,
        sensitivity,
        solve,
        tradeoff,
    )
    from metalib.toolkit.gp import Kriging
    from metalib.toolkit.reading import read
    from metalib.toolkit.reporting import report
    from metalib.toolkit.storage import load
    from metalib.toolkit.verdict import Verdict, above, assess, compare, quantile, suggest
    from metalib.toolkit.workers import command

__version__ = "0.4.0"

__all__ = [
    "Block",
    "Curve",
    "DataError",
    "Decision",
    "Distribution",
    "Experiment",
    "FitError",
    "Kriging",
    "MetalibError",
    "MetalibWarning",
    "Metamodel",
    "Network",
    "NetworkRun",
    "Neural",
    "ObservedInterarrival",
    "Optimum",
    "Polynomial",
    "Range",
    "Refinement",
    "RegionError",
    "SimulationError",
    "Solution",
    "Station",
    "Verdict",
    "Warmup",
    "above",
    "assess",
    "command",
    "compare",
    "decide",
    "designs",
    "fit",
    "lack_of_fit",
    "load",
    "optimize",
    "quantile",
    "read",
    "refine",
    "replay",
    "report",
    "sensitivity",
    "simulate",
    "solve",
    "suggest",
    "systems",
    "times",
    "tradeoff",
    "validation",
    "warmup",
]


_MODULES = "claims", "plots"  # loaded on first use, since matplotlib is slow to import

if not TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return import_module(f"metalib.{name}")
        if name in __all__:
            from metalib.toolkit import public

            return public(name)
        raise AttributeError(f"module 'metalib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals().keys() | {*__all__, *_MODULES}]
