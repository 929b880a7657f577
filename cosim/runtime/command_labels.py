"""Labels the attackers that command a grid or a network, as others are by what they alter."""

from collections.abc import Mapping

import numpy as np

from cosim.federate import Role
from cosim.formats import packing
from cosim.results.summary import Span
from cosim.runtime.pacing import Pacer, Watcher
from cosim.scenario.plan import Plan
from cosim.streams import TIME_TOLERANCE, Stream, Window


class CommandLabels(Watcher):
    """A target is under attack while a command stands that would move it from how it began.

    That is a set-point other than zero, or a breaker's state or an inverter's setting other than
    the case's.
    """

    def prepare(self, plan: Plan, pacer: Pacer | None) -> None:
        obeyed = plan.obeyed(Role.GRID) | plan.obeyed(Role.COMMUNICATION)
        self._described = {
            stream: plan.streams[stream]
            for name, federate in plan.federates.items()
            for stream in (f"{name}.{output}" for output in federate.outputs)
            if federate.role == Role.ATTACK and obeyed.intersection(plan.graph.stages(stream))
        }
        self.streams = list(self._described)
        self._resting = {n: _resting(s, plan.context.grid) for n, s in self._described.items()}
        # By attacker and channel: when each attack began and, once it has, when it ended.
        self._edges: dict[tuple[str, str], list[float]] = {}

    def after(self, window: Window, packed: Mapping[str, bytes]) -> None:
        for name in filter(packed.__contains__, self.streams):
            block = packing.decode(packed[name], self._described[name])
            departs = block.values != self._resting[name]
            for row, column in np.argwhere(~block.missing):
                key = name.partition(".")[0], block.stream.names[column]
                edges = self._edges.setdefault(key, [])
                if departs[row, column] != len(edges) % 2:
                    edges.append(float(block.delivered[row]))

    def attacks(self, end: float, collapsed: bool = False) -> dict[str, list[Span]]:
        """Return each attacker's intervals, for a run that has ended at this time."""
        spans: dict[tuple[str, str], list[tuple[float, float]]] = {}
        for (attacker, channel), edges in self._edges.items():
            target = channel.partition(".")[0]
            for start, stop in zip(edges[::2], [*edges[1::2], end], strict=False):
                # A command at the very end has had no effect, unless that was the collapse.
                if start < end or (collapsed and start <= end + TIME_TOLERANCE):
                    spans.setdefault((attacker, target), []).append((start, stop))
        found: dict[str, list[Span]] = {}
        for (attacker, target), own in spans.items():
            merged: list[Span] = []
            for start, stop in sorted(own):
                if merged and start < merged[-1]["end"]:  # another channel of the same target
                    merged[-1]["end"] = max(merged[-1]["end"], stop)
                else:
                    merged.append({"target": target, "start": start, "end": stop})
            found.setdefault(attacker, []).extend(merged)
        return found


def _resting(commands: Stream, grid: Stream | None) -> list[float]:
    network = grid.meta.get("network", {}) if grid else {}
    parts = [*network.get("branches", []), *network.get("generators", [])]
    closed = {part["name"]: part["closed"] for part in parts}
    settings = grid.meta.get("inverter_settings", {}) if grid else {}
    return [
        float(closed.get(c.target, True))
        if c.quantity == "closed"
        else settings.get(c.target, {}).get(c.quantity, 0.0)
        for c in commands.channels
    ]
