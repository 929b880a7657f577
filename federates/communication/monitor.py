"""What a network monitor sees of each link, and its charts in the report."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from cosim import Channel
from cosim.streams import Array
from federates.communication import forwarding as f
from federates.communication.interference import Interference
from federates.communication.routing import outages
from federates.communication.topology import NANOSECONDS, Topology, link_name

if TYPE_CHECKING:
    from cosim.charts import Chart
    from cosim.results import Run

_QUANTITIES = (
    ("utilisation", "", 0.0),
    ("packets", "1/s", 0.0),
    ("loss", "", 0.0),
    ("queue", "", 0.0),
    ("wait", "s", 0.0),
    ("up", "", 1.0),
)
_CHARTS = (
    ("utilisation", "Use of the busiest links", "use (% of the rate)", 100),
    ("wait", "Mean wait in the longest queues", "wait (ms)", 1000),
    ("loss", "Packets lost", "loss (% of the packets)", 100),
)
_CHARTED_LINKS = 5


def monitor_channels(topology: Topology) -> list[Channel]:
    """Return the channels `LINK.to_NODE.QUANTITY`, port by port."""
    return [
        Channel(f"{link_name(near, far)}.to_{far}.{quantity}", unit, nominal)
        for near, far in topology.ports
        for quantity, unit, nominal in _QUANTITIES
    ]


class LinkMonitor:
    """Reads and resets the counters of an engine's ports."""

    def __init__(self, topology: Topology, attacks: Iterable[Interference], ports: Array) -> None:
        self._ports, self._cuts = ports, outages(topology, attacks)
        self._last = 0

    def sample(self, now: int) -> Array:
        """Return the row for the time since the last one. `now` is in ns."""
        ports, span = self._ports, max(now - self._last, 1)
        # The packet that is on the wire counts towards the next sample for the rest of its time.
        unfinished = np.maximum(ports[:, f.BUSY_UNTIL] - now, 0)
        up = np.ones(len(ports))
        for link, start, end in self._cuts:
            up[2 * link : 2 * link + 2] *= not start <= now < end
        row = np.column_stack(
            [
                (ports[:, f.BUSY] - unfinished) / span,
                ports[:, f.OFFERED] * NANOSECONDS / span * (now > 0),
                np.minimum(ports[:, f.DROPPED] / np.maximum(ports[:, f.OFFERED], 1), 1),
                ports[:, f.PEAK],
                ports[:, f.WAITED] / np.maximum(ports[:, f.SENT], 1) / NANOSECONDS,
                up,
            ]
        )
        ports[:, f.OFFERED : f.PEAK] = 0
        ports[:, f.BUSY], self._last = unfinished, now
        ports[:, f.PEAK] = ports[:, f.WAITING] + ports[:, f.WAITING + 1]
        return row.reshape(-1)


def monitor_charts(run: "Run", stage: str) -> list["Chart"]:
    """Chart the links on which each quantity gets highest."""
    from cosim.charts import Chart

    stream = run.describe(stage)
    peaks = np.zeros(len(stream))
    for block in filter(len, run.blocks(stage)):
        peaks = np.fmax(peaks, np.fmax.reduce(block.values))
    charts = []
    for quantity, title, unit, factor in _CHARTS:
        columns = stream.find(quantity)
        worst = columns[np.argsort(-peaks[columns], kind="stable")][:_CHARTED_LINKS]
        if names := [stream.names[column] for column in worst if peaks[column] > 0]:
            chart, block = Chart(title, unit), run.block(stage, names)
            for name in names:
                link, way, _ = name.split(".")
                chart.line(block.time, factor * block[name], f"{link}, to {way[len('to_') :]}")
            charts.append(chart.shade(run.attack_intervals))
    return charts
