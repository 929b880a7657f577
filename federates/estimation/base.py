"""What the estimator federates share: their inputs, their screening and their outputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cosim import Block, Channel, Federate, Field, Hold, Input, Inputs, Output, Quality, Stream
from cosim.meta import selected
from cosim.streams import Array
from cosim.units import Seconds
from federates.estimation.estimates import Estimate, Status
from federates.estimation.trust import Distrust, Trust
from federates.measurement.breakers import ReportedBreakers
from federates.names import network_of
from grids.network.topology import Topology, breaker_names

if TYPE_CHECKING:
    from cosim.charts import Chart
    from cosim.results import Run

NO_BREAKERS = "It reads no breakers, so it keeps to the case's topology."


class Wary(Federate):
    """An estimator that can be told what not to trust."""

    class Settings(Federate.Settings):
        untrusted: list[Distrust] = Field([], description="Measurements to do without, and when")
        hold: Seconds = Field(2.0, ge=0, description="How long distrust outlasts an alarm")

    alarms = Inputs(
        "Detectors' alarms; what any of them blames is not trusted", "alarm", optional=True
    )


class Estimator(Federate):
    """`setup` calls `describe`. `step` calls `screen`, and returns `blocks`."""

    role = "estimation"

    measurements = Input("A pmu's frames or a bus-meter's states")
    breakers = Input("Breaker states, or an rtu's scans; else the case's stand", optional=True)
    estimate = Output("The states; all but the measured ones are flagged as substituted")
    uncertainty = Output("The root of each state's expected squared error")
    status = Output("0 measured, 1 substituted by a surrogate, 2 inferred, 3 unknown")
    topology = Output("`island` of each bus and `closed` of each breaker, at every change")

    def setup(self) -> None:
        self.network = network = network_of(self.measurements, "inputs.measurements")
        wary = isinstance(self, Wary)
        listed, hold = (self.settings.untrusted, self.settings.hold) if wary else ([], 0.0)
        alarms = self.inputs.get("alarms", [])
        self._trust = Trust(self, self.measurements, network, listed, alarms, hold)
        switches = [f"{name}.closed" for name in breaker_names(network)]
        self._reports = ReportedBreakers(self.breakers, breaker_names(network))
        self._reported = np.setdiff1d(np.arange(len(switches)), self._reports.unreported)
        if not len(self._reported):
            self.notes.append(NO_BREAKERS)
        self._breaker_hold, self._closed = Hold(self.breakers), Topology(network).closed
        self._written = b""
        islands = [f"{bus}.island" for bus in network.bus_index]
        self.topology = Stream([Channel(name) for name in islands + switches])

    def describe(self, channels: Sequence[Channel], rate: float, scored: Sequence[str]) -> None:
        """Describe the outputs. `scored` are the quantities that count towards its error."""
        meta = selected(self.measurements.meta, "network", "base_mva")
        if model_error := self.measurements.meta.get("model_error"):
            meta["model_error"] = model_error
        self.estimate = Stream(channels, rate, meta | {"scored": list(scored)})
        self.uncertainty = Stream([Channel(c.name, c.unit) for c in channels], rate)
        self.status = Stream([Channel(c.name) for c in channels], rate)

    def screen(
        self, measurements: Block, breakers: Block, alarms: Sequence[Block]
    ) -> tuple[Array, Array, Array]:
        """Return the values with NaN for each that is unfit, the untrusted, and the breakers."""
        untrusted = self._trust.untrusted(measurements, alarms)
        invalid = (measurements.quality & Quality.INVALID.value) != 0
        values = np.where(untrusted | invalid, np.nan, measurements.values)
        states = np.full((len(measurements) + 1, len(self._closed)), np.nan)
        held = self._breaker_hold.at(breakers, measurements.delivered)
        states[0] = self._closed
        if len(self._reported):
            states[1:, self._reported] = self._reports.closed(held)[:, self._reported]
        # A breaker whose report is missing is where it was last seen.
        seen = np.maximum.accumulate(np.arange(len(states))[:, None] * np.isfinite(states))
        closed = np.take_along_axis(states, seen, axis=0) > 0.5
        self._closed = closed[-1]
        return values, untrusted, closed[1:]

    def blocks(self, source: Block, found: Estimate, flags: Array | int = 0) -> dict[str, Block]:
        """Return the outputs for an estimate of each sample of `source`."""
        time, sent, unknown = source.time, source.delivered, found.status == Status.UNKNOWN
        quality = flags | (found.status != Status.MEASURED) * ~unknown * Quality.SUBSTITUTED.value
        rows, states = [], []
        for change in found.changes:
            topology = change.topology
            if topology.closed.tobytes() != self._written:
                self._written = topology.closed.tobytes()
                rows.append(change.row)
                islands = np.where(topology.energised, topology.islands, np.nan)
                states.append(np.append(islands, topology.closed))
        table = np.reshape(states, (len(rows), len(self.topology)))
        return {
            "estimate": self.estimate.block(
                time, found.values, quality, delivered=sent, missing=unknown
            ),
            "uncertainty": self.uncertainty.block(
                time, found.uncertainty, delivered=sent, missing=unknown
            ),
            "status": self.status.block(time, found.status, delivered=sent),
            "topology": self.topology.block(
                time[rows], table, delivered=sent[rows], missing=np.isnan(table)
            ),
        }

    @classmethod
    def charts(cls, run: "Run", name: str) -> list["Chart"]:
        from federates.estimation.charts import estimator_charts

        return estimator_charts(run, name)
