"""Draws a chart with Matplotlib, at the width of a paper's column."""

import html
import math
import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from cosim.charts import INK, PALETTE, Chart
from cosim.units import UNITS

# In inches. IEEE's column is 3.5 wide, and most other publishers' within 10% of that.
COLUMN_WIDTH, _TALLEST = 3.5, 8.0
_INCHES_PER_PIXEL, _LEGEND_ROW, _MAP_ROW = 1 / 160, 0.14, 0.15
# How many characters of the legend, and of an axis's label, fit across the column.
_LEGEND_CHARACTERS, _LABEL_CHARACTERS = 58, 48
_MOST_LEGEND_ENTRIES, _MOST_TICKS, _MOST_NUMBERED_COLUMNS = 24, 48, 10
_FEW_DECADES = 2.5  # a logarithmic axis that is shorter gets ticks at 1, 2 and 5
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    # Publishers refuse Type 3 fonts, and text in an SVG should stay text.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "cosim",
    # Whatever the user's own settings are, no label goes to TeX and the width stays.
    "text.usetex": False,
    "text.parse_math": True,
    "savefig.bbox": "standard",
}
_DASHES = {"dash": "--", "dot": ":", "dashdot": "-.", "longdash": "--"}
# Lines differ in more than colour, since papers are printed in grey.
_MARKERS = "os^Dv<>PX*"
_PATTERNS = (
    "--",
    "-.",
    ":",
    (0, (7, 1.5)),
    (0, (4, 1, 1, 1, 1, 1)),
    (0, (2, 2.5)),
    (0, (8, 1, 2, 1)),
)

Entries = list[tuple[Any, str]]


def draw(chart: Chart, path: Path) -> bool:
    """Write a chart as the path's suffix says. Return whether the font had every letter."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        undated = {"CreationDate": None} if path.suffix == ".pdf" else {"Date": None}
        figure(chart).savefig(path, metadata=undated)
    return not any("missing from" in str(warning.message) for warning in caught)


def figure(chart: Chart) -> Figure:
    """Draw the chart without its title and caption, which belong to the paper's text."""
    drawn = Figure(layout="constrained")
    axes = drawn.add_subplot()
    height = chart.layout["height"] * _INCHES_PER_PIXEL
    entries: Entries = []
    colours, markers, dashes = cycle(PALETTE), cycle(_MARKERS), _dashes(chart)
    for trace, dash in zip(chart.traces, dashes, strict=True):
        if trace.get("type") == "heatmap":
            _heat_map(axes, trace)
            height = max(2.0, 0.9 + _MAP_ROW * len(trace["y"]))
        elif trace.get("fill"):
            axes.fill(
                *_points(trace), color=_colour(trace["fillcolor"]), alpha=trace["opacity"], lw=0
            )
        elif "textfont" in trace:
            entries += _nodes(axes, trace)
        else:
            entries += _line(axes, trace, next(colours), next(markers), dash)
    for shape in chart.layout["shapes"]:
        entries += _shape(axes, shape)
    if not any(trace.get("type") == "heatmap" for trace in chart.traces) and _counts(chart):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    for name in "xy":
        _axis(axes, name, chart.layout[f"{name}axis"])
    if (unit := axes.get_ylabel()) in UNITS or unit in ("µs", "degrees", "s/s"):
        axes.set_ylabel(_plain(f"{chart.title} ({unit})", 2 * _LABEL_CHARACTERS // 3))
    if not any(trace.get("type") == "heatmap" for trace in chart.traces):
        axes.grid(color="#e8ebef", linewidth=0.5)
        axes.set_axisbelow(True)
    height += _legend(drawn, entries[:_MOST_LEGEND_ENTRIES])
    drawn.set_size_inches(COLUMN_WIDTH, min(height, _TALLEST))
    return drawn


def _dashes(chart: Chart) -> list[Any]:
    """Give each named line a pattern of its own. One outside the legend follows its colour."""
    styles = [trace.get("line", {}) for trace in chart.traces]
    given = [_DASHES.get(style.get("dash"), "-") for style in styles]
    if not chart.layout["xaxis"].get("visible", True):
        return given
    spare = cycle([pattern for pattern in _PATTERNS if pattern not in given] or _PATTERNS)
    found: list[Any] = []
    taken, by_look = set(), {}
    for trace, style, dash in zip(chart.traces, styles, given, strict=True):
        look = style.get("color"), dash
        if trace.get("mode", "lines") == "lines" and trace.get("showlegend", True):
            by_look[look] = next(spare) if dash in taken else dash
            taken.add(dash)
        found.append(by_look.get(look, dash))
    return found


def _counts(chart: Chart) -> bool:
    """Say whether the chart runs along whole numbers, which need no ticks between them."""
    return not any((_points(trace)[0] % 1 > 0).any() for trace in chart.traces)


def _plain(text: object, width: int = _LABEL_CHARACTERS) -> str:
    """Undo the escaping for Plotly, and keep Matplotlib from reading `$...$` as a formula."""
    printable = "".join(char if char.isprintable() else " " for char in html.unescape(str(text)))
    lines = textwrap.wrap(printable, width, max_lines=3, placeholder="…")
    return "\n".join(lines).replace("$", r"\$")


def _colour(given: str | None, otherwise: str = INK) -> Any:
    """Return a colour as a browser takes it, which may be `rgb(0, 80, 160)`, for Matplotlib."""
    if found := re.fullmatch(r"rgba?\((\d+), *(\d+), *(\d+)[^)]*\)", given or ""):
        return tuple(min(int(part), 255) / 255 for part in found.groups())
    return given if given and is_color_like(given) else otherwise


def _points(trace: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    return np.array(trace["x"], float), np.array(trace["y"], float)


def _listed(handle: Any, item: Mapping[str, Any]) -> Entries:
    shown = item.get("showlegend", True) and item.get("name")
    return [(handle, _plain(item["name"]))] if shown else []


def _line(axes: Axes, trace: Mapping[str, Any], colour: str, marker: str, dash: Any) -> Entries:
    style, mode = trace.get("line", {}), trace.get("mode", "lines")
    (line,) = axes.plot(
        *_points(trace),
        color=_colour(style.get("color"), colour),
        linestyle=dash if "lines" in mode else "none",
        linewidth=0.56 * style.get("width", 1.6),
        marker=marker if "markers" in mode else "none",
        markersize=2.8,
    )
    return _listed(line, trace) if trace["x"] else []


def _nodes(axes: Axes, trace: Mapping[str, Any]) -> Entries:
    """Draw the buses of a one-line diagram."""
    style, (x, y) = trace["marker"], _points(trace)
    ring = style["symbol"] == "circle-open"
    square = np.zeros(len(x), bool) if ring else np.array(style["symbol"], str) == "square"
    look = {
        "linestyle": "none",
        "markersize": 0.42 * style["size"],
        "markerfacecolor": "none" if ring else style["color"],
        "markeredgecolor": style["line"].get("color", style["color"]),
        "markeredgewidth": 0.4 * style["line"]["width"],
    }
    (handle,) = axes.plot(x[~square], y[~square], marker="o", **look)
    axes.plot(x[square], y[square], marker="s", **look)
    for across, up, text in (
        zip(x, y, trace["text"], strict=True) if "text" in trace["mode"] else ()
    ):
        colour = trace["textfont"]["color"]
        where = "bottom" if "textposition" in trace else "center_baseline"
        place: dict[str, Any] = {
            "xytext": (0, 3 * (where == "bottom")),
            "textcoords": "offset points",
        }
        axes.annotate(
            _plain(text), (across, up), color=colour, size=5, ha="center", va=where, **place
        )
    return _listed(handle, trace) if len(x) else []


def _heat_map(axes: Axes, trace: Mapping[str, Any]) -> None:
    values = np.asarray(trace["z"], float).reshape(len(trace["y"]), len(trace["x"]))
    if not values.size:
        return
    low, high = trace["zmin"], trace["zmax"]
    edges = (np.arange(count + 1) - 0.5 for count in values.shape[::-1])
    mesh = axes.pcolormesh(
        *edges, np.ma.masked_invalid(values), vmin=low, vmax=high, cmap="viridis"
    )
    _ticks(axes, "x", range(len(trace["x"])), trace["x"])
    _ticks(axes, "y", range(len(trace["y"])), trace["y"])
    if len(trace["x"]) > _MOST_NUMBERED_COLUMNS or len(trace["y"]) > _MOST_TICKS:
        axes.figure.colorbar(mesh, ax=axes)
        return
    for row, column in np.argwhere(np.isfinite(values)).tolist():
        value = values[row, column]
        colour = "white" if value < (low + high) / 2 else INK
        axes.text(column, row, f"{value:.2f}", color=colour, size=6, ha="center", va="center")


def _ticks(axes: Axes, name: str, places: Sequence[float], labels: Sequence[Any]) -> None:
    step = math.ceil(len(labels) / (_MOST_TICKS if name == "y" else _MOST_TICKS // 3)) or 1
    texts = [_plain(label, 28) for label in labels[::step]]
    crowded = name == "x" and len(texts) * (max(map(len, texts), default=0) + 1) > 40
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    getattr(axes, f"set_{name}ticks")(list(places)[::step], texts, **slant)


def _shape(axes: Axes, shape: Mapping[str, Any]) -> Entries:
    if shape["type"] == "line":
        style = {"color": _colour(shape["line"]["color"]), "lw": 0.6}
        style["linestyle"] = _DASHES.get(shape["line"].get("dash"), "--")
        if shape.get("yref") == "paper":
            return _listed(axes.axvline(shape["x0"], **style), shape)
        return _listed(axes.axhline(shape["y0"], **style), shape)
    look = {"color": shape["fillcolor"], "alpha": shape["opacity"], "linewidth": 0}
    return _listed(axes.axvspan(shape["x0"], shape["x1"], **look), shape)


def _axis(axes: Axes, name: str, layout: Mapping[str, Any]) -> None:
    if not layout.get("visible", True):
        # Hidden ticks would still take room, and push a diagram off centre.
        axes.set(xticks=[], yticks=[])
        axes.set_axis_off()
        return
    width = _LABEL_CHARACTERS if name == "x" else 2 * _LABEL_CHARACTERS // 3
    settings: dict[str, Any] = {f"{name}label": _plain(layout["title"]["text"], width)}
    if logarithmic := layout.get("type") == "log":
        axes.set(**{f"{name}scale": "log"})
    ends = np.array(layout.get("range", [np.nan]), float)
    if np.isfinite(ends).all():
        settings[f"{name}lim"] = tuple(10**ends if logarithmic else ends)
    axes.set(**settings)
    if logarithmic and name == "x" and np.ptp(np.log10(axes.get_xlim())) < _FEW_DECADES:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    if "tickvals" in layout:
        _ticks(axes, name, layout["tickvals"], layout["ticktext"])


def _legend(drawn: Figure, entries: Entries) -> float:
    """Put the legend above the axes, and return the height that it takes."""
    if not entries:
        return 0.0
    handles, labels = zip(*entries, strict=True)
    columns = min(max(_LEGEND_CHARACTERS // (max(map(len, labels)) + 8), 1), len(labels))
    spacing: dict[str, Any] = {"columnspacing": 1.0, "handlelength": 2.4, "borderpad": 0}
    drawn.legend(
        handles, labels, loc="outside upper center", ncols=columns, frameon=False, **spacing
    )
    lines = sum(label.count("\n") + 1 for label in labels)
    return _LEGEND_ROW * math.ceil(lines / columns)
