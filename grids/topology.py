"""The public import path of `Topology`."""

from grids.network.topology import Topology

__all__ = ["Topology"]
