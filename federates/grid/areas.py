"""Control areas of a network: their frequencies and the power that flows between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim import Block, Channel, SettingError, Stream
from federates.names import find_bus
from grids.network import Array, Generator, Network, word


class Areas:
    """`areaN.freq` is the inertia-weighted speed of an area's machines.

    `tieA_B.p` is the power from area A to area B, as the mean of both ends of every line between
    them. Its nominal value is the power flow's, which is the schedule.
    """

    def __init__(
        self,
        network: Network,
        machines: Sequence[Generator],
        given: Mapping[str, Sequence[str]],
        rate: float,
        meta: Mapping[str, Any],
    ) -> None:
        self.of_bus = _assign(network, given)
        self.names = sorted(set(self.of_bus.values()), key=lambda name: (len(name), name))
        self._nominal_hz = network.nominal_hz
        self._inertia = np.array(
            [[m.inertia * (self.of_bus[m.bus] == a) for a in self.names] for m in machines]
        ).reshape(len(machines), len(self.names))
        pairs = [(self.of_bus[b.from_bus], self.of_bus[b.to_bus]) for b in network.branches]
        ties = [(a, b) for i, a in enumerate(self.names) for b in self.names[i + 1 :]]
        ties = [tie for tie in ties if tie in pairs or tie[::-1] in pairs]
        self._crossing = np.flatnonzero([a != b for a, b in pairs])
        self._signs = np.array(
            [[(pairs[i] == tie) - (pairs[i] == tie[::-1]) for tie in ties] for i in self._crossing]
        ).reshape(len(self._crossing), len(ties))
        schedule = _initial_flows(network)[self._crossing] @ self._signs
        channels = [Channel(f"area{name}.freq", "Hz", network.nominal_hz) for name in self.names]
        channels += [
            Channel(f"tie{a}_{b}.p", "pu", float(p))
            for (a, b), p in zip(ties, schedule, strict=True)
        ]
        facts = {
            "bus_areas": {bus: f"area{area}" for bus, area in self.of_bus.items()},
            "ties": {f"tie{a}_{b}": [f"area{a}", f"area{b}"] for a, b in ties},
        }
        self.stream = Stream(channels, rate, dict(meta) | facts)

    def block(self, speed: Array, in_service: Array, branches: Block) -> Block:
        """`speed` and `in_service` have a column per machine."""
        with np.errstate(invalid="ignore"):
            mean_speed = (speed * in_service) @ self._inertia / (in_service @ self._inertia)
        p_from, p_to = (branches.values[:, 8 * self._crossing + offset] for offset in (2, 6))
        values = np.hstack([self._nominal_hz * mean_speed, (p_from - p_to) / 2 @ self._signs])
        return self.stream.block(branches.time, values, missing=np.isnan(values))


def _assign(network: Network, given: Mapping[str, Sequence[str]]) -> dict[str, str]:
    if not given:
        return {bus.name: bus.area for bus in network.buses}
    of_bus: dict[str, str] = {}
    for area, buses in given.items():
        for written in buses:
            bus = find_bus(network, written, f"areas.{area}")
            if bus in of_bus:
                raise SettingError(f"areas.{area}", f"{bus} is in area {of_bus[bus]} already.")
            of_bus[bus] = word(area).removeprefix("area")
    if left := [bus for bus in network.bus_index if bus not in of_bus]:
        raise SettingError("areas", f"every bus needs an area; {', '.join(left[:8])} have none.")
    return of_bus


def _initial_flows(network: Network) -> Array:
    voltage = np.array([bus.vm * np.exp(1j * bus.va) for bus in network.buses])
    currents = network.currents(voltage, np.array([b.closed for b in network.branches]))
    sent, returned = (voltage[network.ends] * np.conj(currents)).real
    return np.asarray((sent - returned) / 2)
