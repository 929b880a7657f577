"""Line flows that no few meters can falsify: a vote among witnesses from PMUs and RTUs."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim import Block, Hold, SettingError, Stream
from cosim.streams import TIME_TOLERANCE, Array
from federates.measurement.vote import Vote
from federates.measurement.witnesses import (
    End,
    Loop,
    Readings,
    Shared,
    TerminalReader,
    Witness,
    WitnessFinder,
)
from grids.network import Network

_OVERDUE_TABLES = 3  # once this many have not come, the last one is no longer used
_MOTION = 6.0  # a line's flow may move by this many times as much as those at the median PMU
_FEARED = 3  # meters that must not outvote two honest ones; any more RTUs overrule all PMUs
_MOST_WITNESSES = 18
_TRIED_EVERY = 5.0  # s between the frames on which the worst lies are tried
_HUGE = 1e6  # pu


class Extremes:
    """The lowest and highest value in each column, over a row and some rows before it."""

    def __init__(self, before: int, columns: int) -> None:
        self._recent = np.full((before, columns), np.nan)

    def extend(self, rows: Array) -> Array:
        table = np.vstack([self._recent, np.where(np.isfinite(rows), rows, np.nan)])
        windows = sliding_window_view(table, len(self._recent) + 1, axis=0)
        self._recent = table[len(rows) :]
        return np.array([np.fmin.reduce(windows, axis=2), np.fmax.reduce(windows, axis=2)])


class Jury:
    """One line's witnesses. The `fast` take their flows from PMUs, and the `slow` from RTUs."""

    def __init__(self, fast: list[Witness], slow: list[Witness], buses: Array) -> None:
        self.meters: list[frozenset[tuple[str, int]]] = []
        self.fast: list[Witness] = []
        self.slow: list[Witness] = []
        for kind, given, kept in (("pmu", fast, self.fast), ("rtu", slow, self.slow)):
            found = {
                frozenset(
                    [
                        *((kind, bus) for bus in buses[w.terminals].tolist()),
                        *(("rtu", bus) for bus in w.loads),
                    ]
                ): w
                for w in reversed(given)
            }
            # A witness adds nothing if it needs all the meters of another.
            needed = [own for own in found if not any(other < own for other in found)]
            needed = sorted(needed, key=len)[: _MOST_WITNESSES - len(self.meters)]
            self.meters += needed
            kept += [found[own] for own in needed]
        self.vote = Vote(self.meters)
        self._ends = {("pmu", int(buses[w.terminals[0]])) for w in self.fast if isinstance(w, End)}
        # Any of these can call a line open, and a loop then allows that it carries nothing.
        self._reporters = [
            set(product(("pmu", "rtu"), buses[w.spanned].tolist() if isinstance(w, Loop) else ()))
            for w in (*self.fast, *self.slow)
        ]

    def strength(self, slow: bool) -> int:
        """Return the fewest meters that falsify every witness, or every fast one."""
        return int(self.vote.weight(np.repeat([True, slow], [len(self.fast), len(self.slow)])))

    def reports(self, closed: Array) -> Array:
        """Return each slow witness's report of its own breaker, or 1 if it is not at an end."""
        at_end = np.array([isinstance(witness, End) for witness in self.slow], dtype=bool)
        return np.where(at_end, closed[:, [witness.terminals[0] for witness in self.slow]], 1.0)

    def reach(self, plain: float, fast: Array, slow: Array, allowance: float) -> Array:
        """Return how far one, two and three meters could move the verdict on one honest frame.

        Every choice of meters is tried, with all that rests on them as high as can be and then as
        low, and with the scans allowed all that they can be for their age.
        """
        sizes, false, opened, at_end = self._lies
        count, found = len(self.fast), np.zeros(_FEARED)
        honest = self.verdict(np.array([plain]), fast[:, None], slow[:, None])
        for sign in (1, -1):
            widened = np.hstack([fast, slow])
            widened[int(sign > 0), count:] += sign * allowance
            idle = np.array([widened[0].clip(max=0), widened[1].clip(min=0)])
            table = np.where(false, sign * _HUGE, np.where(opened, idle[:, None], widened[:, None]))
            read = np.where(at_end, sign * _HUGE, plain)
            moved = np.abs(self.verdict(read, *np.split(table, [count], axis=2)) - honest)
            np.fmax.at(found, sizes - 1, np.where(moved < _HUGE / 4, moved, np.inf))
        return np.maximum.accumulate(found)

    @cached_property
    def _lies(self) -> tuple[Array, Array, Array, Array]:
        """Each choice's size, the witnesses that it falsifies or opens, and if it has an end."""
        everyone, count = sorted(set().union(*self.meters, *self._reporters)), len(self.meters)
        groups = [*self.meters, *self._reporters, self._ends]
        among = np.array([[meter in own for own in groups] for meter in everyone], dtype=np.int8)
        among = np.unique(
            np.vstack([among.reshape(-1, len(groups)), np.zeros(len(groups))]), axis=0
        )
        rows = []
        for size in range(1, _FEARED + 1):
            chosen = np.array(list(combinations(range(len(among)), size)), np.intp).reshape(
                -1, size
            )
            rows.append(np.column_stack([np.full(len(chosen), size), among[chosen].any(axis=1)]))
        table = np.unique(np.vstack(rows), axis=0)
        sizes, false, opened, at_end = np.split(table, [1, 1 + count, -1], axis=1)
        return sizes[:, 0], false > 0, opened > 0, at_end[:, 0] > 0

    def median(self, plain: Array, fast: Array, slow: Array) -> Array:
        """Return the median that is nearest to the plain reading, from tables of intervals."""
        lower, upper = np.concatenate([fast, slow], axis=2)
        least, most = self.vote.medians(lower, upper, _FEARED)
        return np.where(np.isfinite(plain), np.clip(plain, least, most), (least + most) / 2)

    def verdict(self, plain: Array, fast: Array, slow: Array) -> Array:
        """Return the median, unless more than a few RTUs all object to it."""
        flow = self.median(plain, fast, slow)
        lower, upper = np.concatenate([fast * np.nan, slow], axis=2)
        least, most = self.vote.limits(lower, upper, _FEARED + 1)
        allowed = np.where(least <= most, np.clip(flow, least, most), flow)
        # The further the PMUs are out, the nearer it goes to what the RTUs themselves say.
        excess = np.abs(flow - allowed)
        theirs = self.median(flow, fast * np.nan, slow)
        return np.where(excess > 0, np.clip(theirs, allowed - excess, allowed + excess), flow)


class VotedFlows:
    """Moves each line's plain reading as little as makes it a median of its witnesses.

    A scan is some seconds old, so a slow witness's interval reaches from its value to wherever the
    fast witnesses say that the flow has gone since. That allowance is limited by how much the
    flows at the median PMU have moved, so a few PMUs cannot widen it. Those seconds are all that is
    remembered.

    `reach` has a row for each line: how far one, two and three false meters could have moved its
    flow, at the worst of the frames that were tried. It means that only while all are honest.
    """

    def __init__(
        self,
        frames: Stream,
        scans: Stream,
        network: Network,
        lines: Sequence[int],
        load_exponent: float,
    ) -> None:
        self._exponent = load_exponent
        self._frames, self._scans = TerminalReader(frames, network), TerminalReader(scans, network)
        if scans and (len(scans.find("ia")) or not self._scans.measured.any()):
            raise SettingError("inputs.scans", "this has no flows of this grid. Read an rtu.")
        columns = {name: column for column, name in enumerate(scans.names)}
        self._at_buses = np.array(
            [[columns.get(f"{bus.name}.{q}", -1) for bus in network.buses] for q in ("p", "vm")]
        )
        finder = WitnessFinder(network)
        self.juries, self.reach = [], np.zeros((len(lines), _FEARED))
        self._count, self._every = 0, max(round(_TRIED_EVERY * (frames.rate or 1.0)), 1)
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
        self._flows, self._powers, self._voltages = (
            Extremes(remembered, count) for count in (len(lines), len(used), len(finder.own))
        )

    def flows(self, frames: Block, scans: Block, plain: Array) -> Array:
        """Take the lines' flows as their ends' PMUs read them, and return them as voted."""
        held = self._hold.at(scans, frames.delivered)
        if not len(frames) or not self.juries:
            return plain
        held.values[frames.delivered - held.delivered > self._overdue - TIME_TOLERANCE] = np.nan
        with np.errstate(all="ignore"):
            now, scanned = self._frames.read(frames), self._scans.read(held)
            shared = self._shared(held, now, scanned)
            tables, first = [], np.empty_like(plain)
            for line, jury in enumerate(self.juries):
                fast = _intervals(jury.fast, now, shared, self._frames.error)
                slow = _intervals(jury.slow, scanned, shared, self._scans.error)
                first[:, line] = jury.median(plain[:, line], fast, slow * np.nan)
                tables.append((fast, slow))
            moved, motion = self._moved(first, now.middle[:, self._watched])
            voted, numbers = np.empty_like(plain), self._count + 1 + np.arange(len(frames))
            tried, self._count = np.flatnonzero(numbers % self._every == 0), numbers[-1]
            for line, (jury, (fast, slow)) in enumerate(zip(self.juries, tables, strict=True)):
                # Scans of different ages do not add up while the flows move.
                apart = motion * [witness.gain for witness in jury.slow]
                slow += [-apart, apart]
                # An RTU that has seen its own line open knows the flow, however the grid swings.
                since = moved[:, :, line, None] * ~(jury.reports(scanned.closed) < 0.5)
                voted[:, line] = jury.verdict(plain[:, line], fast, slow + since)
                for row in tried:
                    given = plain[row, line], fast[:, row], slow[:, row], _MOTION * motion[row, 0]
                    self.reach[line] = np.fmax(self.reach[line], jury.reach(*given))
        return voted

    def _has_loads(self, witness: Witness) -> bool:
        return bool((self._at_buses[:, list(witness.loads)] >= 0).all())

    def _shared(self, held: Block, now: Readings, scanned: Readings) -> Shared:
        table = np.column_stack([held.usable, np.full(len(held), np.nan)])
        far = np.where(now.closed < 0.5, np.nan, np.abs(now.far_voltage))
        voltages = np.array([far, *self._voltages.extend(far)])
        voltages[:, np.isnan(far)] = np.nan
        power, voltage = self._at_buses
        opened = (now.closed < 0.5) | (scanned.closed < 0.5)
        return Shared(table[:, power], table[:, voltage], voltages, self._exponent, opened)

    def _moved(self, flows: Array, watched: Array) -> tuple[Array, Array]:
        """Return each flow's least and greatest change since any scan, and the median PMU's."""
        least, most = self._powers.extend(watched)
        at_pmus = np.fmax.reduceat(most - least, self._firsts, axis=1)
        motion = np.median(np.nan_to_num(at_pmus), axis=1, keepdims=True)
        changes = flows - self._flows.extend(flows)[::-1]
        return np.clip(np.nan_to_num(changes), -_MOTION * motion, _MOTION * motion), motion


def _intervals(witnesses: list[Witness], readings: Readings, shared: Shared, error: float) -> Array:
    """Return a table shaped (lower or upper, samples, witnesses)."""
    found = [witness.interval(readings, shared, error) for witness in witnesses]
    return np.moveaxis(np.reshape(found, (len(witnesses), 2, len(readings.middle))), 0, 2)
