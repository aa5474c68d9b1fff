"""The systems that the five papers study, as models that `simulate` takes and as networks."""

from metalib.systems.analytic import circuit, steep_exponential
from metalib.systems.queues import (
    inspection_centre,
    inspection_network,
    message_network,
    message_routing,
    paint_network,
    paint_shop,
)
from metalib.systems.warehouse import inventory

__all__ = [
    "circuit",
    "inspection_centre",
    "inspection_network",
    "inventory",
    "message_network",
    "message_routing",
    "paint_network",
    "paint_shop",
    "steep_exponential",
]
