"""Turns a frame into the plain data that the page draws."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from typing import Any

import numpy as np

from cosim.charts import BLUE, GREY, INK, RED
from cosim.live.history import Frame
from cosim.live.signals import Column, Signal
from cosim.report.diagram import layout
from cosim.report.overlay import placed
from cosim.report.signals import POWER_UNITS
from cosim.streams import Array, wrap_angle

_BUCKETS = 300  # each keeps its lowest and its highest sample, so no spike is lost
_SIGNAL_CHARTS = 2


def outline(frame: Frame, notable: Sequence[str] = ()) -> dict[str, Any]:
    """Return what stays the same through a run. It opens at a part that fits a notable pattern."""
    parts = frame.signals.parts()
    fitting = [part for pattern in notable for part in parts if fnmatchcase(part, pattern)]
    plan, network = frame.plan, frame.signals.network or {}
    buses, branches = network.get("buses", []), network.get("branches", [])
    ends = tuple((branch["from_bus"], branch["to_bus"]) for branch in branches)
    at = layout(tuple(bus["name"] for bus in buses), ends) if buses else {}
    topology = frame.signals.topology if buses else None
    everywhere = placed(network, topology) if topology else at
    hops = [hop for one in plan.federates.values() for hop in one.summary.get("time_path", ())]
    links = [sorted(link["ends"]) for link in topology["links"]] if topology else []
    units: dict[str, list[str]] = {}
    for generator in network.get("generators", []):
        units.setdefault(generator["bus"], []).append(generator["name"])
    return {
        "name": plan.scenario.name,
        "description": plan.header.description,
        "duration": plan.header.duration,
        "parts": parts,
        "first": [*fitting, *parts, ""][0],
        "buses": [
            {"name": name, "label": bus["label"], "at": at[name], "units": units.get(name, [])}
            for bus in buses
            for name in [bus["name"]]
        ],
        "branches": [{"name": b["name"], "ends": e} for b, e in zip(branches, ends, strict=True)],
        "routers": [
            {"name": name, "at": spot} for name, spot in everywhere.items() if name not in at
        ],
        "links": [
            {"name": "-".join(pair), "ends": pair, "time": pair in map(sorted, hops)}
            for pair in links
        ],
    }


def picture(frame: Frame, part: str, chosen: Sequence[str]) -> dict[str, Any]:
    """Return the grid's state, and the charts of one part with its chosen signals."""
    signals = frame.signals.at(part)
    labels = list(signals)[:_SIGNAL_CHARTS]
    for position, label in enumerate(chosen[: len(labels)]):
        labels[position] = label if label in signals else labels[position]
    return (
        _flows(frame)
        | _equipment(frame)
        | {
            "links": _links(frame),
            "part": part,
            "window": [max(frame.time - frame.span, 0), max(frame.time, frame.span)],
            "attacked": sorted(frame.attacked),
            "blamed": sorted(frame.blamed),
            "opened": sorted(frame.opened),
            "events": [event._asdict() for event in frame.events],
            "choices": list(signals),
            "signals": [
                _signal_chart(frame, signals[label]) | {"title": label} for label in labels
            ],
            "scores": [_score_chart(frame, name, part) for name in frame.signals.detectors],
        }
    )


def _flows(frame: Frame) -> dict[str, Any]:
    """Return each branch's MW at its `from` end, and its larger current over its rating."""
    network, block = frame.signals.network, frame.latest.get(frame.signals.flows or "")
    if network is None or block is None:
        return {"flows": [], "loading": []}

    def now(quantity: str) -> Array:
        names = (f"{branch['name']}.{quantity}" for branch in network["branches"])
        return np.asarray(block.values[-1, block.stream.index(names)])

    ratings = np.array([branch["rating"] or np.nan for branch in network["branches"]])
    loading = np.maximum(now("im_from"), now("im_to")) / ratings
    return {"flows": (now("p_from") * network["base_mva"]).round(1), "loading": loading.round(3)}


def _equipment(frame: Frame) -> dict[str, Any]:
    """Return the load that is lost, and the state of buses, taps and inverters."""

    def now(quantity: str, stream: str) -> dict[str, float]:
        blocks = (frame.latest.get(s) for s in frame.signals.grid if s.endswith(f".{stream}"))
        return {
            block.stream.channels[column].target: float(block.values[-1, column])
            for block in filter(None, blocks)
            for column in block.stream.find(quantity)
        }

    base, states = (frame.signals.network or {}).get("base_mva", 1.0), now("state", "inverters")
    return {
        "lost": now("lost", "consequences").get("system"),
        "dead": [bus for bus, voltage in now("vm", "buses").items() if voltage == 0],
        "shed": sorted(frame.shed),
        "taps": now("tap", "positions"),
        "inverters": {
            unit: {"mw": round(base * power, 1), "off": states[unit] == 0}
            for unit, power in now("p", "inverters").items()
        },
    }


def _links(frame: Frame) -> list[dict[str, Any]]:
    """Return the worse of each link's two ways, and whether a flood is routed over it."""
    signals = frame.signals
    if not signals.topology or (block := frame.latest.get(signals.monitor)) is None:
        return []
    use, queue, loss, up = (
        block.values[-1, block.stream.find(quantity)].reshape(-1, 2).max(axis=1)
        for quantity in ("utilisation", "queue", "loss", "up")
    )
    floods = frame.plan.federates[signals.monitor.partition(".")[0]].summary.get("floods", [])
    routes = (one["route"] for one in floods if one["start"] <= frame.time <= one["end"])
    flooded = {frozenset(hop) for route in routes for hop in pairwise(route)}
    return [
        {
            "use": round(use[i], 2),
            "queue": queue[i],
            "room": link["queue"],
            "loss": round(loss[i], 2),
        }
        | {"cut": not up[i], "flooded": frozenset(link["ends"]) in flooded}
        for i, link in enumerate(signals.topology["links"])
    ]


def _signal_chart(frame: Frame, signal: Signal) -> dict[str, Any]:
    columns = {("reported", RED): signal.reported, ("true", INK): signal.true}
    columns["as measured", INK] = signal.sent
    series = {style: _series(frame, column) for style, column in columns.items() if column}
    unit, scale = signal.channel.unit, 1.0
    level: dict[str, Any] = {}
    if unit == "rad":
        unit, scale = "degrees", 180 / np.pi
        if reference := frame.signals.reference(signal):
            unit, base = f"degrees from {reference[0]}", _series(frame, reference[1])
            if len(base[0]):
                series = {
                    style: (time, wrap_angle(values - np.interp(time, *base)))
                    for style, (time, values) in series.items()
                }
    elif unit == "s":
        unit, scale = "µs", 1e6
    elif unit == "pu" and signal.channel.quantity in POWER_UNITS and frame.signals.network:
        unit, scale = POWER_UNITS[signal.channel.quantity], frame.signals.network["base_mva"]
        if rating := unit == "MW" and frame.signals.rating(signal.channel):
            unit, level = "MW, either way", {"threshold": scale * rating, "level": "rating"}
            series = {style: (time, np.abs(values)) for style, (time, values) in series.items()}
    lines = [_line(*style, time, scale * values) for style, (time, values) in series.items()]
    return {"unit": unit, "lines": lines} | level


def _score_chart(frame: Frame, detector: str, part: str) -> dict[str, Any]:
    name, lines = f"{detector}.scores", []
    stream = frame.plan.streams[name]
    if blocks := frame.blocks(name):
        time = np.concatenate([block.delivered for block in blocks])
        scores = np.concatenate([block.values for block in blocks])
        own = np.array([channel.target == part for channel in stream.channels])
        others = ("highest of the others", GREY) if own.any() else ("highest", BLUE)
        for columns, style in ((~own, others), (own, (part, BLUE))):
            if columns.any():
                lines.append(_line(*style, time, np.fmax.reduce(scores[:, columns], axis=1)))
    threshold = getattr(frame.plan.federates[detector].settings, "threshold", None)
    return {"title": detector, "unit": "score", "lines": lines, "threshold": threshold}


def _series(frame: Frame, column: Column) -> tuple[Array, Array]:
    blocks = frame.blocks(column[0])
    time = np.concatenate([np.empty(0), *(block.time for block in blocks)])
    return time, np.concatenate([np.empty(0), *(block.values[:, column[1]] for block in blocks)])


def _line(name: str, colour: str, time: Array, values: Array) -> dict[str, Any]:
    if (size := -(-len(time) // _BUCKETS)) > 2:
        table = np.pad(values, (0, -len(time) % size), mode="edge").reshape(-1, size)
        gaps = np.isnan(table)
        lowest = np.where(gaps, np.inf, table).argmin(axis=1)
        highest = np.where(gaps, -np.inf, table).argmax(axis=1)
        rows = np.unique(size * np.arange(len(table)) + np.stack([lowest, highest]))
        time, values = time[rows], values[rows]
    return {"name": name, "colour": colour, "time": time.round(4), "values": values}
