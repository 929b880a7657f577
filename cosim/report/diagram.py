"""The one-line diagram of a grid, from the network description in a stream's facts."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import networkx as nx
import numpy as np

from cosim.charts import GREY, INK, Chart, literal

_LABELLED_BUSES = 150
_EXACT_LAYOUT_BUSES = 400


@dataclass(frozen=True)
class Mark:
    """A group of buses drawn alike: filled with a colour or, as a ring, circled in it."""

    name: str
    buses: Collection[str]
    colour: str
    ring: bool = False


def one_line(
    title: str,
    network: Mapping[str, Any],
    marks: Sequence[Mark] = (),
    open_branches: Collection[str] = (),
    caption: str = "",
) -> Chart:
    """Draw the buses and branches. Squares are generator buses, and open branches are dotted."""
    buses = [bus["name"] for bus in network["buses"]]
    ends = {b["name"]: (b["from_bus"], b["to_bus"]) for b in network["branches"]}
    at = layout(tuple(buses), tuple(ends.values()))
    generating = {generator["bus"] for generator in network["generators"]}
    labelled = len(buses) <= _LABELLED_BUSES
    size = 21 if labelled else 6
    chart = Chart(title, caption=caption)
    chart.layout |= {"height": 520, "margin": {"l": 8, "r": 8, "t": 30, "b": 8}}
    chart.layout["xaxis"] = chart.layout["yaxis"] = {"visible": False}

    for is_open in (False, True):
        pairs = [pair for name, pair in ends.items() if (name in open_branches) == is_open]
        points = [p for one, other in pairs for p in (at[one], at[other], (None, None))]
        style = {"color": INK if is_open else GREY, "dash": "dot" if is_open else "solid"}
        trace = {"mode": "lines", "line": style | {"width": 1.5}, "hoverinfo": "skip"}
        chart.traces.append(_xy(points) | trace | {"name": "open", "showlegend": is_open})

    for mark in [Mark("", buses, "#e8ebef"), *marks]:
        names = [bus for bus in buses if bus in mark.buses]
        shapes = ["square" if bus in generating else "circle" for bus in names]
        marker = {"color": mark.colour, "size": size, "symbol": shapes}
        marker["line"] = {"color": GREY, "width": 1}
        if mark.ring:
            marker |= {"size": size + 13, "symbol": "circle-open", "line": {"width": 3}}
        points_style = {
            "mode": "markers+text" if labelled and not mark.ring else "markers",
            "marker": marker,
            "text": [literal(bus.removeprefix("bus")) for bus in names],
            "textfont": {"size": 10, "color": "white" if mark.name else INK},
            "hoverinfo": "text",
            "name": literal(mark.name),
            "showlegend": bool(mark.name),
        }
        chart.traces.append(_xy([at[bus] for bus in names]) | points_style)
    return chart


def _xy(points: Sequence[tuple[Any, Any]]) -> dict[str, Any]:
    return {"x": [point[0] for point in points], "y": [point[1] for point in points]}


@lru_cache(maxsize=4)
def layout(buses: tuple[str, ...], edges: tuple[tuple[str, str], ...]) -> dict[str, Any]:
    """Return where each bus is drawn."""
    graph = nx.Graph()
    graph.add_nodes_from(buses)
    graph.add_edges_from(edges)
    # An island would fly off the page, so each is tied to the first for the layout alone.
    graph.add_edges_from((buses[0], min(part)) for part in list(nx.connected_components(graph))[1:])
    if len(buses) <= _EXACT_LAYOUT_BUSES:
        positions = _spread(nx.kamada_kawai_layout(graph))
    else:
        positions = nx.spectral_layout(graph)
    return {bus: (round(float(x), 4), round(float(y), 4)) for bus, (x, y) in positions.items()}


def _spread(positions: Mapping[str, Any]) -> dict[str, Any]:
    """Push apart the buses that would be drawn on top of each other, as on parallel paths."""
    points = np.array(list(positions.values()))
    least = 0.7 / np.sqrt(len(points))
    for _ in range(20):
        apart = points[:, None] - points
        distance = np.linalg.norm(apart, axis=2, keepdims=True)
        points += (apart * np.maximum(least - distance, 0) / (2 * distance + 1e-9)).sum(axis=1)
    return dict(zip(positions, points, strict=True))
