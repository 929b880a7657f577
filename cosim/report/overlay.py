"""A communication network, drawn over the one-line diagram of its grid."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from cosim.charts import AMBER, BLUE, GREEN, INK, RED, Chart, literal
from cosim.report.diagram import layout, one_line, xy
from cosim.results import Run

# The room that a router would like, in a drawing 2 wide, and how much further it goes to get it.
_CLEARING, _CLEARING_WEIGHT = 0.33, 8.0
_LONG_QUEUE = 0.5  # of its room


def placed(network: Mapping[str, Any], topology: Mapping[str, Any]) -> dict[str, Any]:
    """Return where each bus is drawn, and each other node: in a clearing near its neighbours."""
    lines = tuple((branch["from_bus"], branch["to_bus"]) for branch in network["branches"])
    at = dict(layout(tuple(bus["name"] for bus in network["buses"]), lines))
    graph = nx.Graph(tuple(link["ends"]) for link in topology["links"])
    spots = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1).T
    drawn = [*at.values(), *(np.add(at[one], at[other]) / 2 for one, other in lines)]
    room = KDTree(drawn).query(spots)[0]
    waiting = [node for node in graph if node not in at]
    while waiting:
        node = max(waiting, key=lambda node: sum(end in at for end in graph[node]))
        near = np.mean([at[end] for end in graph[node] if end in at] or [(0.0, 0.0)], axis=0)
        merit = _CLEARING_WEIGHT * np.minimum(room, _CLEARING) - np.linalg.norm(
            spots - near, axis=1
        )
        at[node] = tuple(spots[merit.argmax()].round(4).tolist())
        room = np.minimum(room, np.linalg.norm(spots - at[node], axis=1))
        waiting.remove(node)
    return at


def charts(run: Run, network: Mapping[str, Any]) -> list[Chart]:
    """Draw each network whose monitor was recorded."""
    monitors = (name for name in run.streams if name.endswith(".monitor"))
    return [
        _chart(run, network, name) for name in monitors if "topology" in run.describe(name).meta
    ]


def _chart(run: Run, network: Mapping[str, Any], monitor: str) -> Chart:
    stream, name = run.describe(monitor), monitor.partition(".")[0]
    topology = stream.meta["topology"]
    at, links = placed(network, topology), topology["links"]
    queues, down = np.zeros(len(links)), np.zeros(len(links), dtype=bool)
    # The monitor has two ports for each link, in the links' order.
    for block in filter(len, run.blocks(monitor)):
        queue, up = (
            block.values[:, stream.find(q)].reshape(len(block), -1, 2) for q in ("queue", "up")
        )
        queues, down = np.fmax(queues, queue.max(axis=(0, 2))), down | (up == 0).any(axis=(0, 2))
    ends = np.array([link["ends"] for link in links])
    long = queues >= _LONG_QUEUE * np.array([link["queue"] for link in links])
    floods = [
        hop for one in run.federates[name].get("floods", []) for hop in pairwise(one["route"])
    ]
    on_it = (f for f in run.federates.values() if name in f["upstream"])
    hops = [hop for facts in on_it for hop in facts.get("time_path", [])]
    worst = int(queues.argmax())
    caption = (
        "Grey lines carry power. The routes are those before any cut. The longest queue was "
        f"{queues[worst]:,.0f} packets, between {' and '.join(ends[worst])}."
    )
    chart = one_line(f"The network {name} over the grid", network, caption=caption)
    layers: list[tuple[str, Iterable[Sequence[str]], str, str, float]] = [
        ("queue at least half full", ends[long], AMBER, "solid", 9),
        ("link", ends, BLUE, "dot", 1),
        ("path of time", hops, GREEN, "solid", 2),
        ("flood", floods, RED, "solid", 4),
        ("cut", ends[down], INK, "dash", 4),
    ]
    # The links lie over the power lines, and under the buses.
    chart.traces[2:2] = [
        xy(points)
        | {"mode": "lines", "name": label, "hoverinfo": "skip"}
        | {"line": {"color": colour, "dash": dash, "width": width}}
        for label, pairs, colour, dash, width in layers
        if (points := [point for pair in pairs for point in _arc(*(at[n] for n in sorted(pair)))])
    ]
    others = [node for node in at if node not in {bus["name"] for bus in network["buses"]}]
    marker = {"color": BLUE, "size": 13, "symbol": ["diamond"] * len(others), "line": {"width": 0}}
    text = {"text": list(map(literal, others)), "textfont": {"size": 12, "color": BLUE}}
    style = {"mode": "markers+text", "marker": marker, "textposition": "top center"}
    chart.traces.append(
        xy([at[n] for n in others]) | text | style | {"showlegend": False, "hoverinfo": "text"}
    )
    return chart


def _arc(start: Sequence[float], end: Sequence[float]) -> list[tuple[Any, Any]]:
    """Return a bow from one node to another, which does not hide the power line between them."""
    share, (dx, dy) = np.linspace(0, 1, 7)[:, None], np.subtract(end, start)
    points = np.add(start, share * [dx, dy]) + 0.6 * share * (1 - share) * [-dy, dx]
    return [*map(tuple, points.round(4).tolist()), (None, None)]
