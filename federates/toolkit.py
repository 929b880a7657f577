"""What a detector, an estimator or an attack needs to know about a grid."""

from federates.attack.base import Attack, Injection, Site
from federates.measurement.phasors import Phasors
from federates.names import find_bus, network_of
from grids.network import Branch, Bus, Generator, Load, Network
from grids.topology import Topology

__all__ = [
    "Attack",
    "Branch",
    "Bus",
    "Generator",
    "Injection",
    "Load",
    "Network",
    "Phasors",
    "Site",
    "Topology",
    "find_bus",
    "network_of",
]
