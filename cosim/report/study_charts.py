"""The charts of a study's report."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.charts import GREY, PALETTE, Chart, literal
from cosim.scenario.documents import key_path
from cosim.scoring import statistics
from cosim.scoring.impact import MEASURES, worth_showing
from cosim.scoring.statistics import Estimate
from cosim.streams import Array
from cosim.study.analysis.rows import Row
from cosim.study.analysis.tables import Scores, per_attack

# A drawn number is cut into ranges that hold equally many runs.
_MOST_RANGES, _FEWEST_RUNS = 8, 5
# For a base unit: below which size another is easier to read, that unit, and its scale.
_HANDIER = {
    "s": (0.01, "µs", 1e6),
    "Hz": (0.1, "mHz", 1e3),
    "Hz/s": (0.1, "mHz/s", 1e3),
    "rad": (np.inf, "degrees", 180 / np.pi),
}
_MOST_AXES = 40  # with more drawn settings, nobody would read their charts
_WIDE = 1.5  # values whose median is this far below their mid-range get a logarithmic axis
_FULL_BANDS = 2  # more are drawn fainter, or together they would hide the lines
_DASHES = ("solid", "dash", "dashdot")  # since papers are printed in grey


def short(path: str) -> str:
    return path.removeprefix("federates.")


def in_words(path: str) -> str:
    """Name a setting for an axis, such as "goal of spoofer's attack 2"."""
    keys = [key.replace("_", " ") if isinstance(key, str) else key for key in key_path(path)]
    if keys[0] != "federates" or len(keys) < 3:
        return " ".join(map(str, keys))
    _, owner, *rest = keys
    if len(rest) > 2 and isinstance(rest[1], int):
        owner, rest = f"{owner}'s {str(rest[0]).removesuffix('s')} {rest[1] + 1}", rest[2:]
    return f"{' '.join(str(key + 1) if isinstance(key, int) else key for key in rest)} of {owner}"


def label_names(scores: Scores) -> list[str]:
    return [short(key) for key in scores.points[0]["labels"]]


def flagged(scores: Scores, detector: str) -> str:
    """Return a detector's name, with a warning wherever the figures of one that peeks are shown."""
    return f"{detector} (peeks)" if detector in scores.peeks else detector


def _colour(scores: Scores, detector: str) -> str:
    return PALETTE[scores.detectors.index(detector) % len(PALETTE)]


def _add_shares(
    chart: Chart,
    scores: Scores,
    positions: Sequence[float],
    rates: Mapping[str, Sequence[Estimate]],
) -> Chart:
    for name, found in rates.items():
        value, low, high = np.array(found, float).T
        band = chart.band(positions, low, high, _colour(scores, name)).traces[-1]
        band["opacity"] *= min(_FULL_BANDS / len(rates), 1)
        chart.line(
            positions, value, flagged(scores, name), _colour(scores, name), mode="lines+markers"
        )
    return chart.limits(y=(-0.03, 1.03))


def _share_map(
    chart: Chart, scores: Scores, places: Sequence[str], rates: Mapping[str, Sequence[Estimate]]
) -> Chart:
    """Fill a chart with a row for each place that has a figure, and a column for each detector."""
    table = np.array([[estimate.value for estimate in found] for found in rates.values()], float).T
    known = np.flatnonzero(~np.isnan(table).all(axis=1))[::-1]
    chart.layout["height"] = min(160 + 28 * len(known), 4000)
    names = [flagged(scores, name) for name in rates]
    return chart.heat(names, [places[row] for row in known], table[known])


def roc_curve(negative: Sequence[float], positive: Sequence[float]) -> tuple[Array, Array]:
    """Return the shares of negatives and of positives at or above each score, from (0, 0) on."""
    levels = np.unique([*negative, *positive])[::-1]
    shares = (1 - np.searchsorted(np.sort(s), levels) / len(s) for s in (negative, positive))
    false, true = (np.append(0.0, share) for share in shares)
    return false, true


def sweep_charts(scores: Scores) -> list[Chart]:
    """Chart the detection rate along one swept key, or map it over two."""
    names = list(map(in_words, scores.points[0]["labels"]))
    labels = [tuple(map(str, point["labels"].values())) for point in scores.points]
    if len(labels) < 2 or not any(row.attacks and row.verdicts for row in scores.rows):
        return []
    rates = {
        name: [scores.estimates(name, number)["detected"] for number in range(len(labels))]
        for name in scores.detectors
    }
    if len(names) == 2:
        rows, columns = (list(dict.fromkeys(label[i] for label in labels)) for i in (0, 1))
        if len(rows) * len(columns) == len(labels):
            return [
                Chart(f"Share detected by {flagged(scores, name)}", *names).heat(
                    columns, rows, np.array(found, float)[:, 0].reshape(len(rows), len(columns))
                )
                for name, found in rates.items()
            ]
    places = [", ".join(label) for label in labels]
    if len(names) > 1 or not scores.index["sweep"]:
        return [
            _share_map(Chart("Share detected", ", ".join(names), "detector"), scores, places, rates)
        ]
    chart = Chart("Share detected", "share of attacks", names[0], "Bands are 95% intervals.")
    positions = range(len(places))
    chart.layout["xaxis"] |= {"tickvals": list(positions), "ticktext": list(map(literal, places))}
    return [_add_shares(chart, scores, positions, rates)]


def drawn_charts(scores: Scores) -> list[Chart]:
    """Chart detection, delay, impact and the harmless runs' alarms against each drawn value."""

    def detected(rows: Sequence[Row], name: str) -> Estimate:
        return statistics.proportion(*per_attack(rows, name, "detected"))

    def alarmed(rows: Sequence[Row], name: str) -> Estimate:
        own = [row for row in rows if name in row.verdicts]
        hits = [row.verdicts[name].false.alarms > 0 for row in own]
        return statistics.proportion(hits, [row.seed for row in own])

    charts: list[Chart] = []
    axes = list(_drawn_axes(scores))
    for axis, rows in axes if len(axes) <= _MOST_AXES else ():
        attacked = [row for row in rows if row.attacks]
        for title, y, chosen, share in (
            ("Share detected", "share of attacks", attacked, detected),
            ("False alarms", "share of harmless runs", [r for r in rows if r.harmless], alarmed),
        ):
            if scored := [row for row in chosen if row.verdicts]:
                labels = (f"{title} against {axis.name}", y, axis.label)
                charts.append(_shares_against(scores, axis, scored, share, labels))
        charts += _scatters(scores, axis, attacked)
    return charts


@dataclass(frozen=True)
class _Axis:
    """A drawn setting, as the charts run along it. `scale` turns its base unit into the label's."""

    path: str
    name: str
    label: str
    scale: float
    logarithmic: bool

    def place(self, row: Row) -> Any:
        value = row.drawn[self.path]
        return value * self.scale if _is_number(value) else value


def _drawn_axes(scores: Scores) -> Iterator[tuple[_Axis, list[Row]]]:
    """Yield each setting that differs among the runs, apart for each unit that its cases use."""
    for path, common in scores.index.get("draw", {}).items():
        by_unit: dict[str, list[Row]] = {}
        for number, point in enumerate(scores.points):
            unit = point.get("units", {}).get(path, common)
            by_unit.setdefault(unit, []).extend(r for r in scores.at(number) if path in r.drawn)
        by_unit = {unit: rows for unit, rows in by_unit.items() if rows}
        for unit, rows in by_unit.items():
            values = list({row.drawn[path] for row in rows})
            if len(values) < 2:
                continue
            numbers = all(map(_is_number, values))
            largest = max(map(abs, values)) if numbers else np.inf
            below, shown, scale = _HANDIER.get(unit, (0, unit, 1))
            shown, scale = (shown, scale) if largest < below else (unit, 1)
            # Whole numbers count or name things, such as buses.
            measured = numbers and any(value % 1 for value in values)
            spread = measured and 0 < _WIDE * np.median(values) < np.mean([min(values), largest])
            name = short(path) + f" in {shown}" * bool(len(by_unit) > 1 and unit)
            label = in_words(path) + f" ({shown})" * bool(shown)
            yield _Axis(path, name, label, scale, bool(spread and min(values) > 0)), rows


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _shares_against(
    scores: Scores,
    axis: _Axis,
    rows: Sequence[Row],
    share: Callable[[Sequence[Row], str], Estimate],
    labels: tuple[str, str, str],
) -> Chart:
    drawn = list(map(axis.place, rows))
    numbers = all(map(_is_number, drawn))
    keys: list[Any] = drawn if numbers else list(map(str, drawn))
    caption = "Bands are 95% intervals."
    if numbers and len(distinct := np.unique(drawn)) > _MOST_RANGES:
        count = int(np.clip(len(distinct) // _FEWEST_RUNS, 2, _MOST_RANGES))
        keys = np.searchsorted(np.quantile(drawn, np.arange(1, count) / count), drawn).tolist()
        caption = f"The runs are cut into {count} ranges, each shown at its median. {caption}"
    groups: dict[Any, list[Row]] = {key: [] for key in sorted(set(keys))}
    for key, row in zip(keys, rows, strict=True):
        groups[key].append(row)
    rates = {name: [share(own, name) for own in groups.values()] for name in scores.detectors}
    if not numbers:
        return _share_map(Chart(labels[0], labels[2], "detector"), scores, list(groups), rates)
    positions = [float(np.median(list(map(axis.place, own)))) for own in groups.values()]
    chart = Chart(*labels, caption).log("x" * axis.logarithmic)
    return _add_shares(chart, scores, positions, rates)


def _scatters(scores: Scores, axis: _Axis, rows: Sequence[Row]) -> list[Chart]:
    places = list(map(axis.place, rows))
    ticks = {}
    if not all(map(_is_number, places)):
        names = sorted(set(map(str, places)))
        places = [names.index(str(place)) for place in places]
        ticks = {"tickvals": list(range(len(names))), "ticktext": list(map(literal, names))}
    pairs = sorted(zip(places, rows, strict=True), key=lambda pair: pair[0])
    caption = "Each point is an attack that was detected."
    charts = [Chart(f"Delay against {axis.name}", "delay (s)", axis.label, caption)]
    for name in scores.detectors:
        points = [(x, delay) for x, row in pairs for delay in per_attack([row], name, "delay_s")[0]]
        if points:
            across, up = np.transpose(points)
            charts[0].line(across, up, flagged(scores, name), _colour(scores, name), mode="markers")
    for key in worth_showing(row.impact for row in rows):
        measure = MEASURES[key]
        if any(row.impact.get(key) for row in rows):
            across, up = np.transpose(
                [(x, row.impact[key]) for x, row in pairs if key in row.impact]
            )
            title = f"Impact on {measure.label.lower()} against {axis.name}"
            chart = Chart(title, measure.heading, axis.label, "Each point is a run.")
            charts.append(chart.line(across, up, "run", mode="markers", legend=False))
    for chart in charts:
        chart.log("x" * axis.logarithmic).layout["xaxis"] |= ticks
    return [chart for chart in charts if chart.traces]


def trade_off_charts(scores: Scores) -> list[Chart]:
    return [chart for chart in (_roc_chart(scores), _delay_chart(scores)) if chart.traces]


def _roc_chart(scores: Scores) -> Chart:
    clean = "twins and harmless runs" if any(row.harmless for row in scores.rows) else "clean twins"
    chart = Chart("ROC", "share of attacks that alarm", f"share of {clean} that alarm")
    curves: list[tuple[str, str, int | None]] = [
        (flagged(scores, n), n, None) for n in scores.detectors
    ]
    if len(curves) == 1 and 1 < len(scores.points) <= len(PALETTE):
        labels = (", ".join(map(str, point["labels"].values())) for point in scores.points)
        curves = [(label, scores.detectors[0], number) for number, label in enumerate(labels)]
        chart.caption = f"Of {flagged(scores, scores.detectors[0])}, at each point."
    for number, (label, name, point) in enumerate(curves):
        negative, positive = scores.separation(name, point)
        if negative.values and positive.values:
            colour = PALETTE[number % len(PALETTE)]
            dash = _DASHES[number % len(_DASHES)]
            chart.line(*roc_curve(negative.values, positive.values), label, colour, dash)
    chart.layout["height"] = 440
    return chart.line([0, 1], [0, 1], "chance", GREY, "dot") if chart.traces else chart


def _delay_chart(scores: Scores) -> Chart:
    caption = (
        "Each point is one threshold. The delay is the median over the attacks that the strictest "
        "one detects."
    )
    across = "share of runs with a false alarm"
    chart = Chart("Delay against false alarms", "delay (s)", across, caption)
    for name, curve in scores.delay_curves().items():
        rates, shares, delays = zip(*curve, strict=True)
        chart.line(
            rates, delays, flagged(scores, name), _colour(scores, name), mode="lines+markers"
        )
        chart.traces[-1]["text"] = [f"{share:.0%} detected" for share in shares]
    widest = max((rate for trace in chart.traces for rate in trace["x"]), default=0.0)
    return chart.limits(x=(-0.03 * (widest or 1), 1.03 * (widest or 1)))
