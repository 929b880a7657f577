"""Line flows that no few meters can falsify: a vote among witnesses from PMUs and RTUs."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim import Block, Hold, SettingError, Stream
from cosim.streams import TIME_TOLERANCE, Array
from federates.measurement.vote import Vote
from federates.measurement.witnesses import Readings, TerminalReader, Witness, WitnessFinder
from grids.network import Network

_OVERDUE_TABLES = 3  # once this many have not come, the last one is no longer used
_MOTION = 4.0  # a line's flow may move by this many times as much as those at the median PMU
_VETO = 4  # RTUs that overrule any number of PMUs
_MOST_WITNESSES = 18


class Jury:
    """One line's witnesses. The `fast` take their flows from PMUs, and the `slow` from RTUs."""

    def __init__(self, fast: list[Witness], slow: list[Witness], buses: Array) -> None:
        def meters(witness: Witness, kind: str) -> frozenset[tuple[str, int]]:
            loads = {("rtu", bus) for bus in witness.loads}
            return frozenset({(kind, int(bus)) for bus in buses[witness.terminals]} | loads)

        found = {meters(w, "pmu"): (w, False) for w in reversed(fast)}
        found |= {meters(w, "rtu"): (w, True) for w in reversed(slow)}
        # A witness adds nothing if it needs all the meters of another.
        needed = [own for own in found if not any(other < own for other in found)]
        kept = sorted(sorted(needed, key=len)[:_MOST_WITNESSES], key=lambda own: found[own][1])
        self.fast = [found[own][0] for own in kept if not found[own][1]]
        self.slow = [found[own][0] for own in kept if found[own][1]]
        self.meters, self.vote = kept, Vote(kept)

    def strength(self, slow: bool) -> int:
        """Return the fewest meters that falsify every witness, or every fast one."""
        return int(self.vote.weight(np.repeat([True, slow], [len(self.fast), len(self.slow)])))


class VotedFlows:
    """Moves each line's plain reading as little as makes it a median of its witnesses.

    A scan is some seconds old, so a slow witness's interval reaches from its value to wherever the
    fast witnesses say that the flow has gone since. That allowance is limited by how much the
    flows at the median PMU have moved, so a few PMUs cannot widen it. Those seconds are all that is
    remembered.
    """

    def __init__(self, frames: Stream, scans: Stream, network: Network, lines: Sequence[int]):
        self._frames, self._scans = TerminalReader(frames, network), TerminalReader(scans, network)
        if scans and (len(scans.find("ia")) or not self._scans.measured.any()):
            raise SettingError("inputs.scans", "this has no flows of this grid. Read an rtu.")
        names = [f"{bus.name}.p" for bus in network.buses]
        self._injections = np.array([scans.index([n])[0] if n in scans else -1 for n in names])
        finder = WitnessFinder(network)
        self.juries = []
        for line in lines:
            fast, slow = (
                [w for w in finder.find(line, reader.measured) if self._has_loads(w)]
                for reader in (self._frames, self._scans)
            )
            self.juries.append(Jury(fast, slow, finder.own))
        used = {t for jury in self.juries for witness in jury.fast for t in witness.terminals}
        self._watched = np.array(sorted(used, key=lambda t: (finder.own[t], t)), dtype=np.intp)
        self._firsts = np.unique(finder.own[self._watched], return_index=True)[1]
        period = 1 / (scans.rate or 1.0)
        self._hold, self._overdue = Hold(scans), _OVERDUE_TABLES * period
        age = scans.meta.get("longest_scan", 0.0) + period
        remembered = math.ceil(age * (frames.rate or 1.0) - TIME_TOLERANCE)
        self._recent = np.full((remembered, len(lines) + len(used)), np.nan)

    def flows(self, frames: Block, scans: Block, plain: Array) -> Array:
        """Take the lines' flows as their ends' PMUs read them, and return them as voted."""
        held = self._hold.at(scans, frames.delivered)
        if not len(frames) or not self.juries:
            return plain
        held.values[frames.delivered - held.delivered > self._overdue - TIME_TOLERANCE] = np.nan
        injections = np.column_stack([held.usable, np.full(len(held), np.nan)])[:, self._injections]
        with np.errstate(all="ignore"):
            now, scanned = self._frames.read(frames), self._scans.read(held)
            tables, first = [], np.empty_like(plain)
            for line, jury in enumerate(self.juries):
                fast = _intervals(jury.fast, now, injections, self._frames.error)
                slow = _intervals(jury.slow, scanned, injections, self._scans.error)
                alone = np.concatenate([fast, slow * np.nan], axis=2)
                first[:, line] = _nearest(plain[:, line], *jury.vote.medians(*alone))
                tables.append((fast, slow))
            moved = self._moved(first, now.middle[:, self._watched])
            voted = np.empty_like(plain)
            for line, (jury, (fast, slow)) in enumerate(zip(self.juries, tables, strict=True)):
                slow += moved[:, :, line, None]
                everyone = np.concatenate([fast, slow], axis=2)
                flow = _nearest(plain[:, line], *jury.vote.medians(*everyone))
                rtus = np.concatenate([fast * np.nan, slow], axis=2)
                least, most = jury.vote.limits(rtus[0], rtus[1], _VETO)
                voted[:, line] = np.where(least <= most, np.clip(flow, least, most), flow)
        return voted

    def _has_loads(self, witness: Witness) -> bool:
        return bool((self._injections[list(witness.loads)] >= 0).all())

    def _moved(self, flows: Array, watched: Array) -> Array:
        """Return the least and the most by which each flow has changed since any scan in use."""
        table = np.vstack([self._recent, np.hstack([flows, watched])])
        table[np.isinf(table)] = np.nan
        windows = sliding_window_view(table, len(self._recent) + 1, axis=0)
        self._recent = table[len(flows) :]
        most, least = np.fmax.reduce(windows, axis=2), np.fmin.reduce(windows, axis=2)
        count = flows.shape[1]
        at_pmus = np.fmax.reduceat((most - least)[:, count:], self._firsts, axis=1)
        limit = _MOTION * np.median(np.nan_to_num(at_pmus), axis=1, keepdims=True)
        changes = flows - np.array([most, least])[:, :, :count]
        return np.asarray(np.clip(np.nan_to_num(changes), -limit, limit))


def _intervals(witnesses: list[Witness], readings: Readings, loads: Array, error: float) -> Array:
    """Return a table shaped (lower or upper, samples, witnesses)."""
    found = [witness.interval(readings, loads, error) for witness in witnesses]
    return np.moveaxis(np.reshape(found, (len(witnesses), 2, len(loads))), 0, 2)


def _nearest(plain: Array, least: Array, most: Array) -> Array:
    return np.where(np.isfinite(plain), np.clip(plain, least, most), (least + most) / 2)
