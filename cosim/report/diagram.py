"""The one-line diagram of a grid, from the network description in a stream's facts."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import networkx as nx
import numpy as np

from cosim.charts import GREY, INK, Chart, literal
from cosim.streams import Array

_LABELLED_BUSES = 150
_EXACT_LAYOUT_BUSES = 400
# How far a bus keeps from another, and from a line, in units of half the mean spacing.
_APART, _CLEAR = 1.0, 0.55
_ROUNDS = 60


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
    coloured: Sequence[tuple[str, Mapping[str, str], str]] = (),
) -> Chart:
    """Draw the buses and branches. Squares are generator buses, and open branches are dotted.

    Each of `coloured` is a name, some branches with the text that each shows, and their colour.
    """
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
        chart.traces.append(
            xy(points) | trace | {"name": "open", "showlegend": is_open and bool(pairs)}
        )

    for name, texts, colour in (group for group in coloured if group[1]):
        paths = [(at[ends[branch][0]], at[ends[branch][1]]) for branch in texts]
        points = [p for a, b in paths for p in (a, np.mean([a, b], 0).tolist(), b, (None, None))]
        hover = [part for text in texts.values() for part in ("", text, "", "")]
        trace = {"mode": "lines", "line": {"color": colour, "width": 3.5 if labelled else 2}}
        chart.traces.append(
            xy(points) | trace | {"name": literal(name), "text": hover, "hoverinfo": "text"}
        )

    for mark in [Mark("", buses, "#e8ebef"), *marks]:
        if not (names := [bus for bus in buses if bus in mark.buses]):
            continue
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
        chart.traces.append(xy([at[bus] for bus in names]) | points_style)
    return chart


def xy(points: Sequence[tuple[Any, Any]]) -> dict[str, Any]:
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
        positions = _untangled(_in_a_square(nx.kamada_kawai_layout(graph)), edges)
    else:
        positions = _in_a_square(nx.spectral_layout(graph))
    return {bus: (round(float(x), 4), round(float(y), 4)) for bus, (x, y) in positions.items()}


def _in_a_square(positions: Mapping[str, Any]) -> dict[str, Any]:
    points = np.array(list(positions.values()))
    low, high = points.min(axis=0), points.max(axis=0)
    scaled = (2 * points - low - high) / np.maximum(high - low, 1e-3 * np.ptp(points) + 1e-12)
    return dict(zip(positions, scaled, strict=True))


def _untangled(positions: Mapping[str, Any], edges: Sequence[tuple[str, str]]) -> dict[str, Any]:
    """Push nodes away from each other, and off the edges that do not end at them."""
    names = list(positions)
    index = {name: i for i, name in enumerate(names)}
    points = np.array(list(positions.values()), dtype=float)
    # A nudge tells nodes on the same spot, or exactly on an edge, which way to go.
    points += np.random.default_rng(0).normal(0, 1e-3, points.shape)
    pairs = {tuple(sorted((index[one], index[other]))) for one, other in edges if one != other}
    first, second = np.array(sorted(pairs), dtype=int).reshape(-1, 2).T
    nodes = np.arange(len(names))[:, None]
    foreign = (nodes != first) & (nodes != second)
    spacing = 1 / np.sqrt(len(points))
    for _ in range(_ROUNDS):
        moves = _pushes(points[:, None] - points, _APART * spacing).sum(axis=1)
        along, offset = points[second] - points[first], points[:, None] - points[first]
        share = ((offset * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)[..., None]
        pushes = _pushes(offset - share * along, _CLEAR * spacing) * foreign[..., None]
        moves += pushes.sum(axis=1)
        np.subtract.at(moves, first, ((1 - share) * pushes).sum(axis=0))
        np.subtract.at(moves, second, (share * pushes).sum(axis=0))
        if np.abs(moves).max() < 0.01 * spacing:
            break
        points += moves.clip(-0.2 * spacing, 0.2 * spacing)
    return dict(zip(names, points, strict=True))


def _pushes(apart: Array, least: float) -> Array:
    """Return half of what each vector lacks of this length."""
    distance = np.linalg.norm(apart, axis=2, keepdims=True)
    return np.asarray(apart * np.maximum(least - distance, 0) / (2 * distance + 1e-12))
