"""Lets a worker simulate a grid once for all the runs in a row that have the same one.

A grid with no inputs does the same whatever attacks its meters. In the later runs its federate
publishes the blocks of the first, so every number is as if it had been simulated again.
"""

import copy
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from cosim.federate import Federate, Role, state_of
from cosim.runtime.pacing import Pacer, Watcher
from cosim.scenario.plan import Plan
from cosim.streams import Block

_MOST_BYTES, _MOST_EXCHANGES = 128 * 2**20, 1000


class _Exchange(NamedTuple):
    blocks: Mapping[str, Block] | Block | None
    summary: dict[str, Any]
    notes: list[str]


# The last grid that this process has simulated to its end, under what decides it.
_kept: dict[str, list[_Exchange]] = {}


class SharedGrid(Watcher):
    def __init__(self, header: str) -> None:
        """Take a hash of the seed and of the other keys at the top of the scenario that matter."""
        self._header = header

    def prepare(self, plan: Plan, pacer: Pacer | None) -> None:
        grids = [one for one in plan.federates.values() if one.role == Role.GRID]
        # A user's own grid may depend on more than its settings and the seed.
        if pacer or len(grids) != 1 or not type(grids[0]).__module__.startswith("federates.grid."):
            return
        self._grid = grid = grids[0]
        if (
            any(plan.graph.nodes[grid.name].wires.values())
            or plan.header.exchanges > _MOST_EXCHANGES
        ):
            return
        settings = plan.scenario.resolved()["federates"][grid.name]
        self._made_of = [self._header, grid.name, settings]
        self._exchanges = plan.header.exchanges
        self._own_start, self._own_step = grid.start, grid.step
        vars(grid).update(start=self._start, step=self._step)

    def _start(self) -> None:
        self._key = json.dumps([self._made_of, sorted(state_of(self._grid).unread)])
        self._earlier = iter(_kept[self._key]) if self._key in _kept else None
        self._record: list[_Exchange] = []
        self._bytes = 0
        if self._earlier is None:
            # Emptied, since the run that made it may not have been collected yet.
            while _kept:
                _kept.popitem()[1].clear()
            self._own_start()

    def _step(self, **inputs: Any) -> Any:
        grid: Federate = self._grid
        if self._earlier is not None:
            exchange = next(self._earlier)
            grid.summary.update(copy.deepcopy(exchange.summary))
            grid.notes[:] = exchange.notes
            return exchange.blocks
        written = self._own_step(**inputs)
        blocks = written.values() if isinstance(written, Mapping) else filter(None, [written])
        self._bytes += sum(block.values.nbytes + block.quality.nbytes for block in blocks)
        if self._bytes > _MOST_BYTES or state_of(grid).collapse:
            self._record.clear()
            return written
        self._record.append(_Exchange(written, copy.deepcopy(grid.summary), list(grid.notes)))
        if len(self._record) == self._exchanges:
            _kept[self._key] = self._record
        return written
