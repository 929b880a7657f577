"""Area frequencies and tie-line flows, worked out from PMU frames."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from cosim import Block, Federate, Field, Hold, Input, Output, SettingError, Stream
from cosim.meta import Meta, selected
from cosim.streams import Array
from cosim.units import Fraction
from federates.grid.areas import Areas
from federates.measurement.area_balance import AreaBalance
from federates.measurement.phasors import Phasors
from federates.names import Name, network_of
from grids.network import Network
from grids.network.errors import listed

FlowSource = Literal["currents", "angles"]
FrequencySource = Literal["mean", "median"]
_AGREEMENT = 0.01  # Hz; outside swings, the frequencies of one grid lie closer than this


class AreaEstimator:
    """Turns frames into the stream that a grid calls `areas`.

    An area's frequency is the mean of its PMUs', each weighted by the inertia of the machines that
    are nearest to it. A line's flow comes from the voltage and current at either end, which a clock
    error turns alike, or from the voltages at both ends, between which it does not cancel.
    """

    def __init__(
        self,
        frames: Stream,
        areas: Mapping[str, Sequence[str]],
        flows: FlowSource,
        setting: str,
        frequency: FrequencySource = "mean",
        both_ends: bool = False,
        quorum: float = 0.0,
        scans: Stream | None = None,
        load_exponent: float = 2.0,
    ) -> None:
        """With `scans`, even those of no RTU, the flows are put to a vote."""
        self._frequency, self._both_ends, self._quorum = frequency, both_ends, quorum
        self._band = max(_AGREEMENT, 5 * frames.meta.get("frequency_noise", 0.0))
        network = network_of(frames, setting)
        machines = [generator for generator in network.generators if generator.inertia]
        meta: Meta = {"nominal_hz": network.nominal_hz, "base_mva": network.base_mva}
        meta |= selected(frames.meta, "inverters", "inverter_gains")
        layout = Areas(network, machines, areas, frames.rate or 0.0, meta)
        self._frequencies = frames.find("freq")
        buses = frames.take(self._frequencies).targets
        self._weights = _weights(network, layout, buses, setting)
        self._flows, self._signs = flows, layout.signs
        self._admittances = network.admittances[:, :, layout.crossing]
        lines = [network.branches[i] for i in layout.crossing]
        self._phasors = phasors = Phasors(frames, setting)
        ends = [[(b.from_bus, b.name) for b in lines], [(b.to_bus, b.name) for b in lines]]
        # Shaped (voltage or current, ends, lines). What is not measured is -1.
        self._columns = np.array(
            [
                [[phasors.position.get(form.format(*end), -1) for end in side] for side in ends]
                for form in ("{}", "{}.{}")
            ],
            dtype=np.intp,
        )
        there = self._columns >= 0
        seen = there.all(axis=0).any(axis=0) if flows == "currents" else there[0].all(axis=0)
        seen = there.all(axis=(0, 1)) if both_ends and flows == "currents" else seen
        if unseen := [lines[i].name for i in np.flatnonzero(~seen)]:
            need = (
                f"with currents at {'both ends' if both_ends else 'one end'}"
                if flows == "currents"
                else "at both ends"
            )
            raise SettingError(setting, f"tie-line flows need a PMU {need} of {', '.join(unseen)}.")
        self.lines = [line.name for line in lines]
        self.voted = None
        if scans is not None:
            from federates.measurement.voted_flows import VotedFlows

            self.voted = VotedFlows(frames, scans, network, layout.crossing.tolist(), load_exponent)
        shares = np.linalg.norm(self._weights, axis=0) / self._weights.sum(axis=0)
        if frequency == "median":
            shares[:] = min(np.sqrt(np.pi / 2 / len(buses)), 1)
        noise = frames.meta.get("frequency_noise", 0.0) * np.pad(shares, (0, self._signs.shape[1]))
        facts: Meta = {**layout.stream.meta, "noise": noise.tolist()}
        self.stream = replace(layout.stream, rate=frames.rate, meta=facts)

    def estimate(self, frames: Block, scans: Block | None = None) -> Block:
        """Return a sample for each frame. What cannot be worked out is missing."""
        frequency = frames.usable[:, self._frequencies]
        phasors, closed = (
            np.column_stack([table, np.full(len(frames), np.nan)])[:, self._columns]
            for table in (self._phasors.read(frames), self._phasors.closed(frames))
        )
        with np.errstate(all="ignore"):
            means = (
                np.nan_to_num(frequency) @ self._weights / (~np.isnan(frequency) @ self._weights)
            )
            lines = self._line_flows(*np.moveaxis(phasors, 0, 2))
        if self._frequency == "median":
            means[:] = agreed_median(frequency, self._quorum, self._band)
        opened = (closed[:, 1] == 0).any(axis=1)
        if self._both_ends:
            opened &= ~np.isnan(phasors[:, 0]).any(axis=1)
        lines[opened] = 0
        if self.voted and scans is not None:
            lines = self.voted.flows(frames, scans, lines)
        ties = np.where(
            np.isnan(lines) @ (self._signs != 0), np.nan, np.nan_to_num(lines) @ self._signs
        )
        table = np.hstack([means, ties])
        missing = np.isnan(table)
        return self.stream.block(frames.time, table, delivered=frames.delivered, missing=missing)

    def _line_flows(self, voltage: Array, current: Array) -> Array:
        """Take tables shaped (ends, frames, lines), and return the flow at the middle of a line."""
        y = self._admittances

        def middle(one: Array, other: Array) -> Array:
            sent = one * np.conj(y[0, 0] * one + y[0, 1] * other)
            returned = other * np.conj(y[1, 0] * one + y[1, 1] * other)
            return np.asarray((sent - returned).real / 2)

        if self._flows == "angles":
            flows = middle(voltage[0], voltage[1])
        else:
            # Each PMU's own phasors imply the voltage at the far end.
            first = middle(voltage[0], (current[0] - y[0, 0] * voltage[0]) / y[0, 1])
            second = middle((current[1] - y[1, 1] * voltage[1]) / y[1, 0], voltage[1])
            either = (np.fmin(first, second) + np.fmax(first, second)) / 2
            flows = (first + second) / 2 if self._both_ends else either
        return flows


def agreed_median(values: Array, quorum: float, band: float) -> Array:
    """Return each row's median as a column, or NaN unless this share of all lie within the band.

    What is missing counts as dissent, or to get honest PMUs withheld would win the vote.
    """
    present = np.isfinite(values).any(axis=1, keepdims=True)
    median = np.nanmedian(np.where(present, values, 0.0), axis=1, keepdims=True)
    median[~present] = np.nan
    votes = (np.abs(values - median) <= band).sum(axis=1, keepdims=True)
    return np.where(votes >= quorum * values.shape[1] - 1e-9, median, np.nan)


def _weights(network: Network, layout: Areas, buses: list[str], setting: str) -> Array:
    """Return the weight of each PMU in each area's frequency."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    inside = np.array([[layout.of_bus.get(bus) == area for area in layout.names] for bus in buses])
    for area in layout.names:
        if not any(layout.of_bus.get(bus) == area for bus in buses):
            raise SettingError(setting, f"no PMU measures the frequency of area{area}.")
    lengths = np.array([abs(complex(branch.r, branch.x)) for branch in network.branches])
    # A sparse array would add up parallel branches, so the shortest stands for them.
    order = np.argsort(lengths)
    kept = order[np.unique(network.ends[:, order], axis=1, return_index=True)[1]]
    graph = csr_array(
        (lengths[kept], tuple(network.ends[:, kept])), shape=(len(network.buses),) * 2
    )
    distance = dijkstra(graph, directed=False, indices=[network.bus_index[bus] for bus in buses])
    # A PMU that is nearest to no machine counts only when the others are lost.
    weights = 1e-6 * inside
    for machine in network.generators:
        column = layout.names.index(layout.of_bus[machine.bus])
        own = np.flatnonzero(inside[:, column])
        nearest = own[distance[own, network.bus_index[machine.bus]].argmin()]
        weights[nearest, column] += machine.inertia * machine.closed
    return np.asarray(weights)


class PmuAreas(Federate):
    """Works out area frequencies and tie-line flows from PMU frames, for an AGC to read.

    It needs a PMU in every area. Flows from `currents` need one at either end of every line between
    areas, and clock errors cancel in them. Flows from `angles` need one at both ends, and a clock
    error at one of them reads as power.

    To bound what any few meters can do, set `both_ends: vote`, `frequency: median` and `quorum: 0`,
    and wire `scans`. Each line's flow is then a vote among its ends' PMUs and RTUs, and Kirchhoff's
    laws on the meters around it. The summary's `meters_to_falsify` says how many meters it takes to
    falsify every witness; fewer than half as many cannot move the flow beyond the honest ones. In
    a run with no attack, `bound_mw` is the most that any one, two and three meters could have moved
    it, tried every 5 s. The median suits a grid that is in one piece.

    The other settings stop the AGC when in doubt. A median is missing unless a `quorum` of PMUs lie
    within 10 mHz of it. With `both_ends: true`, a tie is missing once either end of a line is. All
    ties are missing while one of the `alarms` stands, unless `bridge` works them out from each
    area's own balance.
    """

    role = "measurement"

    class Settings(Federate.Settings):
        flows: FlowSource = Field("currents", description="What tie-line flows are worked out from")
        frequency: FrequencySource = Field(
            "mean", description="Each area's mean by inertia, or for all areas the median of all"
        )
        quorum: Fraction = Field(
            2 / 3, ge=0, le=1, description="Share of all PMUs that must agree with a median"
        )
        both_ends: bool | Literal["vote"] = Field(
            False, description="Whether a line's flow needs both of its PMUs, or is put to a `vote`"
        )
        load_exponent: float = Field(
            2.0,
            ge=0,
            le=2,
            description="In a vote, loads follow this power of the voltage between scans",
        )
        bridge: bool = Field(
            False, description="Whether missing ties are worked out from generation and load"
        )
        areas: dict[Name, list[Name]] = Field({}, description="Buses by area, if not the case's")

    settings: Settings
    frames = Input("PMU frames")
    alarms = Input("A detector's alarms that put the tie flows in doubt", "alarm", optional=True)
    scans = Input("An rtu's scans, as further witnesses in a vote", optional=True)
    areas = Output("`freq` of each area, and `p` of each tie between two")

    def setup(self) -> None:
        own = self.settings
        self._estimator = AreaEstimator(
            self.frames,
            own.areas,
            own.flows,
            "inputs.frames",
            own.frequency,
            own.both_ends is True,
            own.quorum,
            self.scans if own.both_ends == "vote" else None,
            own.load_exponent,
        )
        if voted := self._estimator.voted:
            juries = dict(zip(self._estimator.lines, voted.juries, strict=True))
            self.summary["meters_to_falsify"] = {
                line: {"calm": jury.strength(slow=True), "swinging": jury.strength(slow=False)}
                for line, jury in juries.items()
            }
            if weak := [line for line, jury in juries.items() if jury.strength(slow=False) < 3]:
                self.notes.append(f"too few meters witness {listed(weak)} to outvote a false one.")
        self.areas = self._estimator.stream
        self._balance = AreaBalance(self.frames, self.areas, "bridge") if own.bridge else None
        self._alarms, self._ties = Hold(self.alarms), self.areas.find("p")

    def step(self, frames: Block, alarms: Block, scans: Block | None = None) -> Block:
        areas = self._estimator.estimate(frames, scans)
        if voted := self._estimator.voted:
            reach = np.round(voted.reach * self.areas.meta["base_mva"], 1).tolist()
            self.summary["bound_mw"] = dict(zip(self._estimator.lines, reach, strict=True))
        if not (self.alarms or self._balance):
            return areas
        values = areas.values.copy()
        ties = values[:, self._ties]
        if self.alarms:
            ties[(self._alarms.at(alarms, frames.delivered).values > 0).any(axis=1)] = np.nan
        values[:, self._ties] = self._balance.bridge(frames, ties) if self._balance else ties
        missing = np.isnan(values)
        return self.areas.block(frames.time, values, delivered=frames.delivered, missing=missing)
