"""What the control room has heard of its breakers, and which of that it has reason to doubt."""

from collections.abc import Sequence

import numpy as np

from cosim import Block, Federate, Hold, Stream
from cosim.streams import TIME_TOLERANCE, Array
from federates.estimation.trust import Trust
from federates.measurement.breakers import ReportedBreakers
from grids.network import Network
from grids.network.topology import breaker_names

LONGEST_GAP = 2.0  # s for which the last value of a measurement stands in for it
_SUSPECT = 10.0  # s; a breaker that moved this shortly before it was blamed may not have


class Reports:
    """Joins the breaker states in the measurements with those of a second stream.

    A PMU's report comes with the currents that it explains, so it goes before the other's. A report
    is blamed with the bus that makes it, and a breaker is doubted when all its reports are blamed.
    """

    def __init__(
        self,
        estimator: Federate,
        streams: tuple[Stream, Stream],
        network: Network,
        alarms: Sequence[Stream],
        hold: float,
    ) -> None:
        self._columns = [stream.find("closed") for stream in streams]
        self._streams = [s.take(c) for s, c in zip(streams, self._columns, strict=True)]
        self._rules = [ReportedBreakers(s, breaker_names(network)) for s in self._streams]
        self.any = any(map(len, self._columns))
        self._count, self._hold = len(breaker_names(network)), Hold(streams[1])
        other = self._streams[1]
        self._trust = Trust(estimator, other, network, [], alarms, hold, quiet=True)
        shared = [name for name in other.names if name in streams[0]]
        self._shared = other.index(shared), streams[0].index(shared)
        # The last value of each report in the measurements, and when it came.
        self._last = np.full((2, len(self._columns[0])), np.nan)

    def read(
        self, measurements: Block, untrusted: Array, breakers: Block, alarms: Sequence[Block]
    ) -> tuple[Array, Array]:
        """Return each breaker's trusted report at each sample or NaN, and a mask of the doubted."""
        now, own = measurements.delivered, measurements.usable[:, self._columns[0]]
        for time, row in zip(now, own, strict=True):
            heard = np.isfinite(row)
            self._last[0, heard], self._last[1, heard] = row[heard], time
            row[:] = np.where(time - self._last[1] < LONGEST_GAP, self._last[0], np.nan)
        held = self._hold.at(breakers, now).usable[:, self._columns[1]]
        other = self._streams[1].block(measurements.time, held, delivered=now)
        blamed = [untrusted[:, self._columns[0]], self._trust.untrusted(other, alarms)]
        blamed[1][:, self._shared[0]] |= untrusted[:, self._shared[1]]
        closed = np.full((len(now), self._count), np.nan)
        accused = np.zeros(closed.shape, dtype=bool)
        for stream, rule, values, mask in zip(
            self._streams, self._rules, (own, held), blamed, strict=True
        ):
            if len(stream):
                states = rule.closed(stream.block(now, np.where(mask, np.nan, values)))
                by_blamed = np.asarray(mask[:, rule.columns].any(axis=1))
                states[:, rule.unreported], by_blamed[:, rule.unreported] = np.nan, False
                closed, accused = np.where(np.isnan(closed), states, closed), accused | by_blamed
        return closed, accused & np.isnan(closed)


class Belief:
    """Where each breaker is taken to be: as last reported, unless that report came under doubt."""

    def __init__(self, closed: Array) -> None:
        self.closed, self.doubted = closed.copy(), np.zeros(len(closed), dtype=bool)
        self._moved = np.full(len(closed), -np.inf)

    def follow(self, reported: Array, doubted: Array, time: float) -> None:
        moved = reported == 1 - self.closed
        # An alarm comes after the false report that raised it.
        undone = doubted & ~self.doubted & (time - self._moved < _SUSPECT + TIME_TOLERANCE)
        self._moved[moved], self._moved[undone] = time, -np.inf
        self.closed, self.doubted = self.closed ^ (moved | undone), doubted
