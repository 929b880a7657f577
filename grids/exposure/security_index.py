"""The fewest substations that can falsify a flow without limit, as a minimum cut.

An honest substation ties together the angles of the buses that its readings depend on, and a PMU
ties them to the clock as well. If the held ones leave no chain of ties between a branch's two
ends, one side can be turned by any angle, and no honest reading changes.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from grids.exposure.linear_model import Held, LinearModel
from grids.network.elements import Array

_UNCUT = 1 << 20


class Cut(NamedTuple):
    """The substations to hold, and a mask of the buses that they can then turn."""

    held: Held
    turned: Array


class Ties:
    """A flow network, in which each substation is an arc with a capacity of one."""

    def __init__(self, model: LinearModel, buses: int, protected: Collection[int] = ()) -> None:
        angles = model.jacobian[:, :buses]
        timed = np.abs(angles.sum(axis=1)) > 1e-9 * abs(angles).sum(axis=1)
        self._buses, self._stations = buses, np.array(list(model.rows))
        self._entries = buses + 1 + 2 * np.arange(len(model.rows))
        arcs: list[tuple[Any, Any, int]] = []
        for entry, (station, rows) in zip(self._entries, model.rows.items(), strict=True):
            own = angles[rows]
            tied = [*np.unique(own.indices[own.data != 0]), *[buses] * bool(timed[rows].any())]
            arcs += [(entry, entry + 1, _UNCUT if station in protected else 1)]
            arcs += [
                arc for bus in tied for arc in ((bus, entry, _UNCUT), (entry + 1, bus, _UNCUT))
            ]
        start, end, capacity = np.array(arcs, dtype=np.int32).T
        self._graph = sparse.csr_array((capacity, (start, end)), (self._entries[-1] + 2,) * 2)

    def cut(self, one: int, other: int) -> Cut | None:
        """Return a smallest cut between two buses, or None if protected substations join them."""
        if one == other:
            return None
        found = maximum_flow(self._graph, one, other)
        if found.flow_value >= _UNCUT:
            return None
        left = self._graph - found.flow
        left.eliminate_zeros()
        near = np.zeros(left.shape[0], dtype=bool)
        near[breadth_first_order(left, one, return_predecessors=False)] = True
        held = self._stations[near[self._entries] & ~near[self._entries + 1]]
        # The side that the clock is tied to stays as it is.
        return Cut(tuple(held.tolist()), near[: self._buses] ^ near[self._buses])
