"""The network's settings, and the topology and background traffic that they describe."""

import re
from typing import Literal

from cosim import Federate, Field, Hertz, Seconds, SettingError, Stream
from cosim.errors import suggest
from cosim.federate import state_of
from cosim.settings import Model, OneOrMore
from cosim.units import BitRate, Fraction
from federates.communication import layout
from federates.communication.sources import PoissonLoad
from federates.communication.topology import Line, Topology, node_name
from federates.names import Name

_USUAL_DELAY = 1e-3  # s
_OFFICE_SPEED = 10  # how much faster the default office's link is, so that it can flood the rest
_BACKGROUND_SIZE = 1000  # bytes
# Below this, a rate was surely meant in another unit.
_LEAST_RATE = 300.0  # b/s


class _LinkKeys(Model):
    rate: BitRate | None = Field(
        None, ge=_LEAST_RATE, description="Each way, such as 10 Mb/s; ample if left out"
    )
    delay: Seconds | None = Field(
        None, ge=0, le=5, description="One way; 1 ms, or by the power line's length, if left out"
    )
    queue: int | None = Field(
        None, ge=0, le=1_000_000, description="Packets that can wait, for each priority"
    )
    loss: Fraction | None = Field(None, ge=0, le=1, description="Share of packets lost at random")
    load: Fraction | None = Field(
        None, ge=0, le=10, description="Background traffic each way, as a share of the rate"
    )


class LinkSettings(_LinkKeys):
    """A two-way link. What it leaves out is taken from the network's settings."""

    between: list[Name] = Field(min_length=2, max_length=2, description="Its two nodes")


class Background(Model):
    """Poisson traffic from one node to another, which is no attack."""

    source: Name = Field(description="Where it starts")
    target: Name = Field(description="Where it ends")
    rate: BitRate = Field(gt=0, description="Its mean, such as 2 Mb/s")
    size: int = Field(_BACKGROUND_SIZE, ge=20, le=65_535, description="Bytes of a whole packet")
    priority: Literal["low", "high"] = Field("low", description="The queue that it joins")
    start: Seconds = Field(0.0, ge=0, description="When it begins, as for a spell of congestion")
    duration: Seconds | None = Field(None, gt=0, description="To the end of the run if left out")


class NetworkSettings(_LinkKeys, Federate.Settings):
    centre: Name = Field("centre", description="Where measurements go, and commands come from")
    links: list[LinkSettings] | None = Field(
        None, min_length=1, description="If left out, they follow the power lines"
    )
    priority: OneOrMore[str] = Field([], description="The federates whose packets go first")
    background: list[Background] = Field([], description="Other traffic between nodes")
    recovery: Seconds = Field(1.0, ge=0, description="How long routes take to follow a cut")
    headers: int = Field(
        30, ge=0, le=1000, description="Bytes beside a payload; 30 for UDP, IP and PPP"
    )
    monitor_rate: Hertz = Field(1.0, gt=0, le=1000, description="The monitor's samples a second")


def build(network: Federate, settings: NetworkSettings) -> tuple[Topology, list[PoissonLoad]]:
    """Return the topology and each link's own background. Problems go to the federate's list."""
    grid, centre = network.context.grid, node_name(settings.centre)
    _check_name(centre, "centre", grid, set())
    given = settings.links or [
        LinkSettings(between=list(ends), delay=delay if settings.delay is None else None)
        for ends, delay in layout.spans_of(grid, centre)
    ]
    buses = set(layout.substations(grid)) if grid else set()
    count = len({node_name(end) for link in given for end in link.between} & buses)
    lines: dict[str, Line] = {}
    loads = []
    for position, link in enumerate(given):
        one, other = map(node_name, link.between)
        rate = link.rate or settings.rate or layout.ample_rate(count)
        if settings.links is None and one == layout.OFFICE:
            rate *= _OFFICE_SPEED
        delay = _first(link.delay, settings.delay, _USUAL_DELAY)
        queue = int(_first(link.queue, settings.queue, layout.ample_queue(count)))
        line = Line((one, other), rate, delay, queue, _first(link.loss, settings.loss, 0.0))
        with network.checking(f"links[{position}].between"):
            for end in line.ends if settings.links else ():
                _check_name(end, "", grid, buses)
            if one == other:
                raise SettingError("", f"this joins {one} to itself.")
            if line.name in lines:
                raise SettingError("", f'there is a link called "{line.name}" already.')
        lines[line.name] = line
        if share := _first(link.load, settings.load, 0.0):
            loads += [
                PoissonLoad(f"load {way}", way, share * rate, _BACKGROUND_SIZE, direct=True)
                for way in (line.ends, (other, one))
            ]
    topology = Topology(centre, list(lines.values()), settings.recovery, settings.headers)
    if not state_of(network).problems:
        _check_routes(topology)
    return topology, loads


def _first(*values: float | None) -> float:
    return next(value for value in values if value is not None)


def _check_name(name: str, setting: str, grid: Stream | None, buses: set[str]) -> None:
    if not re.fullmatch(r"[\w-]+", name):
        message = f'"{name}" cannot name a node. Use letters, digits, "_" and "-".'
        raise SettingError(setting, message)
    has_buses = buses and grid is not None and "network" in grid.meta
    if has_buses and re.fullmatch(r"bus\d+", name) and name not in buses:
        raise SettingError(setting, f'the grid has no "{name}".{suggest(name, sorted(buses))}')


def _check_routes(topology: Topology) -> None:
    import networkx as nx

    if topology.centre not in topology.nodes:
        hint = suggest(topology.centre, topology.nodes)
        raise SettingError("centre", f'no link reaches "{topology.centre}".{hint}')
    reached = nx.node_connected_component(topology.graph(), topology.centre)
    for position, link in enumerate(topology.links):
        if link.ends[0] not in reached:
            message = (
                f"{' and '.join(link.ends)} have no route to {topology.centre}. "
                "Add a link, or check how the nodes are spelt."
            )
            raise SettingError(f"links[{position}].between", message)
