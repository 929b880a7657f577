"""Charts and tables for reports, as plain data that Plotly draws in the browser."""

import html
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.streams import Array, plain

BLUE, RED, GREEN, AMBER, GREY, INK = (
    "#1f6fb2",
    "#d1452e",
    "#12876f",
    "#d99000",
    "#9aa4af",
    "#1d2733",
)
PALETTE = [
    BLUE,
    RED,
    GREEN,
    AMBER,
    "#8a5fbf",
    "#4fb3d9",
    "#c2588f",
    "#7a6a3a",
    "#5d6b7a",
    "#84b93c",
]
MOST_POINTS = 2000


def literal(text: object) -> str:
    """Keep Plotly, which reads some HTML and `%{}` templates in labels, from interpreting text."""
    return html.escape(str(text), quote=False).replace("%{", "%&#123;")


def thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """Reduce a long trace to the lowest and highest point of each stretch, keeping its gaps."""
    if len(x) <= MOST_POINTS:
        return x, y
    keep: list[int] = []
    edges = np.linspace(0, len(x), MOST_POINTS // 2 + 1).astype(int)
    for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        part = y[first:last]
        if np.isnan(part).all():
            keep.append(first)
        else:
            keep += sorted({first + int(np.nanargmin(part)), first + int(np.nanargmax(part))})
    return x[keep], y[keep]


def rounded(values: ArrayLike) -> list[Any]:
    """Keep eight digits, which is more than a screen shows and halves the size of a page."""
    return [float(f"{value:.8g}") for value in np.asarray(values, dtype=float).tolist()]


@dataclass
class Table:
    """A table for a report. A cell is text, a number, or None for a dash."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    section: str = ""
    """The heading that it stands under in a run's report; its federate's name if empty."""


class Chart:
    """One figure. Its methods add to it and return it. Every label is taken as plain text.

    `y` and `x` label the axes. The report draws it with Plotly, and `--figures` with Matplotlib.
    """

    section = ""
    """The heading that it stands under in a run's report; its federate's name if empty."""

    def __init__(self, title: str, y: str = "", x: str = "time (s)", caption: str = "") -> None:
        self.title, self.caption = title, caption
        self.traces: list[dict[str, Any]] = []
        axis = {"gridcolor": "#e8ebef", "zeroline": False, "automargin": True}
        axis["exponentformat"] = "power"
        self.layout: dict[str, Any] = {
            "xaxis": axis | {"title": {"text": literal(x)}},
            "yaxis": axis | {"title": {"text": literal(y)}},
            "height": 320,
            "margin": {"l": 64, "r": 16, "t": 30, "b": 44},
            "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
            "colorway": PALETTE,
            "showlegend": True,
            "legend": {"orientation": "h", "x": 0, "y": 1.0, "yanchor": "bottom"},
            "shapes": [],
        }

    def line(
        self,
        x: ArrayLike,
        y: ArrayLike,
        name: str,
        colour: str | None = None,
        dash: str = "solid",
        mode: str = "lines",
        *,
        legend: bool = True,
    ) -> "Chart":
        """Add a trace. `mode` is `lines`, `markers` or `lines+markers`, and `dash` is `solid`,
        `dash` or `dot`. Without `legend` its name is left out of the legend.
        """
        across, up = thinned(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        style = {"width": 1.6, "dash": dash} | ({"color": colour} if colour else {})
        trace = {"x": rounded(across), "y": rounded(up), "name": literal(name), "line": style}
        self.traces.append(trace | {"mode": mode, "showlegend": legend})
        return self

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str = BLUE) -> "Chart":
        """Add a translucent interval around a trace."""
        known = np.isfinite(np.asarray(low, float) + np.asarray(high, float))
        step = max(int(known.sum()) // MOST_POINTS, 1)
        across, below, above = (np.asarray(a, float)[known][::step] for a in (x, low, high))
        outline = {"x": rounded([*across, *across[::-1]]), "y": rounded([*below, *above[::-1]])}
        style = {"fill": "toself", "fillcolor": colour, "opacity": 0.18, "mode": "none"}
        self.traces.append(outline | style | {"showlegend": False, "hoverinfo": "skip"})
        return self

    def level(self, y: float, name: str, colour: str = INK) -> "Chart":
        """Add a horizontal line, such as a threshold."""
        place = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": y, "y1": y}
        style = {"line": {"color": colour, "dash": "dash", "width": 1.2}}
        self.layout["shapes"].append(place | style | {"name": literal(name), "showlegend": True})
        return self

    def shade(self, spans: Iterable[Any], name: str = "attack") -> "Chart":
        """Shade intervals, each with a `start` and an `end`."""
        merged: list[list[float]] = []
        for start, end in sorted((span.start, span.end) for span in spans):
            if merged and start <= merged[-1][1]:
                merged[-1][1] = max(end, merged[-1][1])
            else:
                merged.append([start, end])
        for number, (start, end) in enumerate(merged[:200]):
            place = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "x0": start, "x1": end}
            style = {"fillcolor": RED, "opacity": 0.1, "line": {"width": 0}, "layer": "below"}
            legend = {"name": literal(name), "showlegend": number == 0}
            self.layout["shapes"].append(place | style | legend)
        return self

    def heat(
        self,
        x: Sequence[Any],
        y: Sequence[Any],
        values: ArrayLike,
        limits: tuple[float, float] = (0.0, 1.0),
    ) -> "Chart":
        """Fill the chart with a heat map, which has a row per entry of `y`."""
        cells = {"x": list(map(literal, x)), "y": list(map(literal, y)), "z": np.asarray(values)}
        scale = {"zmin": limits[0], "zmax": limits[1], "colorscale": "Viridis"}
        self.traces.append({"type": "heatmap", "texttemplate": "%{z:.2f}"} | cells | scale)
        self.layout["xaxis"]["type"] = self.layout["yaxis"]["type"] = "category"
        return self

    def log(self, axes: str = "y") -> "Chart":
        """Make the axes `x`, `y` or `xy` logarithmic."""
        for axis in axes:
            self.layout[f"{axis}axis"] |= {"type": "log", "minorloglabels": "complete"}
        return self

    def limits(
        self, x: tuple[float, float] | None = None, y: tuple[float, float] | None = None
    ) -> "Chart":
        """Fix the lowest and highest value of an axis. Call it after `log`."""
        for axis, ends in ((self.layout["xaxis"], x), (self.layout["yaxis"], y)):
            if ends is not None:
                axis["range"] = rounded(np.log10(ends) if axis.get("type") == "log" else ends)
        return self

    def to_json(self) -> str:
        """Return the figure in Plotly's JSON, safe to put inside a script element."""
        figure = plain({"data": self.traces, "layout": self.layout})
        return json.dumps(figure, separators=(",", ":")).replace("<", "\\u003c")
