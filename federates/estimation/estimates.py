"""What every estimator returns: values, how it came by them, and how far off they may be."""

from dataclasses import dataclass, field
from enum import IntEnum

from cosim.streams import Array
from grids.network.topology import Topology


class Status(IntEnum):
    MEASURED = 0  # its own measurement was used
    SUBSTITUTED = 1  # a surrogate from its cluster stood in for that
    INFERRED = 2  # it follows from the other measurements and the model
    UNKNOWN = 3  # its bus is dead, or nothing trusted bears on it; there is no value


@dataclass(frozen=True)
class Change:
    """The topology and the clusters from one row on."""

    row: int
    topology: Topology
    clusters: Array  # the number of each state's cluster, or -1


@dataclass
class Estimate:
    """A row per sample and a column per state. What is unknown is NaN."""

    values: Array
    uncertainty: Array  # the root of the expected squared error
    status: Array
    changes: list[Change] = field(default_factory=list)
