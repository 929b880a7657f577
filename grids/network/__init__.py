"""Buses and branches as plain data, their topology, and what can happen to them."""

from grids.network.elements import (
    Array,
    Branch,
    Bus,
    Generator,
    Load,
    Network,
    branch_names,
    bus_name,
    word,
)

__all__ = [
    "Array",
    "Branch",
    "Bus",
    "Generator",
    "Load",
    "Network",
    "branch_names",
    "bus_name",
    "word",
]
