"""The report of a study."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cosim.charts import GREY, PALETTE, Chart, Table, literal
from cosim.report.page import Section, write_page
from cosim.results import WHOLE
from cosim.scoring.statistics import Estimate
from cosim.streams import Array
from cosim.study.results import Study
from cosim.study.store import Store
from cosim.study.tables import Scores

_HEADINGS = {
    "auc": "AUC",
    "detected": "Detected",
    "named": "Right target",
    "delay_s": "Delay (s)",
    "false_alarms_per_run": "False alarms per run",
    "false_alarms_per_hour": "per hour",
    "false_alarms_per_sample": "per sample",
    "impact_frequency_hz": "Frequency (Hz)",
    "impact_voltage_pu": "Voltage (pu)",
    "impact_tie_line_pu": "Tie lines (pu)",
}
_SHARES = ("detected", "named", "false_alarms_per_run")
_MAIN = ["auc", "detected", "named", "delay_s", "false_alarms_per_run"]
_MOST_ROWS = 300


def write_report(scores: Scores) -> Path:
    index = scores.index
    text, tone = verdict(scores)
    sections = [
        Section("", [table for table in (leaderboard(scores), failures(scores)) if table.rows]),
        Section("Where detection breaks down", _sweep_charts(scores)),
        Section(
            "Trade-offs", [c for c in (_roc_chart(scores), *_delay_charts(scores)) if c.traces]
        ),
        Section("Point by point", [t for t in (by_point(scores), _impact(scores)) if t.rows]),
        Section("Method", _method(scores)),
    ]
    path = scores.store.folder / "report.html"
    return write_page(path, index["name"], index["description"], text, sections, tone)


def rebuild_report(study: Study) -> Path:
    """Score the runs that a study's folder holds, and write its report again."""
    return write_report(Scores(Store(study.folder, study.summary)))


def verdict(scores: Scores) -> tuple[str, str]:
    statuses = Counter(row.cells["status"] for row in scores.rows)
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    text = f"Runs: {counts}." if scores.rows else "The models are trained."
    ranked = _ranked(scores)
    if ranked and ranked[0][1]["detected"].value is not None:
        name, best = ranked[0]
        lead = f'"{name}" leads, and' if len(ranked) > 1 else f'"{name}"'
        text = (
            f"{lead} alarms in {best['detected'].value:.0%} of the attacked runs, "
            f"with a false alarm in {best['false_alarms_per_run'].value:.0%} of runs. {text}"
        )
    return text, "bad" if failures(scores).rows else "neutral"


def leaderboard(scores: Scores, brief: bool = False) -> Table:
    """Rank the detectors. `brief` leaves out what a terminal has no room for."""
    ranked = _ranked(scores)
    keys = _MAIN if brief or not ranked else list(ranked[0][1])
    rows = [[name, *(_shown(key, figures[key], brief) for key in keys)] for name, figures in ranked]
    caption = "Pooled over all points. Brackets are 95% confidence intervals."
    if not scores.index["calibration"]:
        caption += " Thresholds were not calibrated, so the false-alarm rates differ."
    return Table("Leaderboard", ["Detector", *(_HEADINGS[key] for key in keys)], rows, caption)


def by_point(scores: Scores, brief: bool = False) -> Table:
    rows = []
    for number, point in enumerate(scores.points[:_MOST_ROWS] if len(scores.points) > 1 else []):
        for name in scores.detectors:
            if any(name in row.trials for row in scores.at(number)):
                figures = scores.estimates(name, number)
                shown = (_shown(key, figures[key], brief) for key in _MAIN)
                rows.append([*point["labels"].values(), name, *shown])
    columns = [*_label_names(scores), "Detector", *(_HEADINGS[key] for key in _MAIN)]
    return Table("Detection", columns, rows, "scores.csv holds every figure for every point.")


def failures(scores: Scores) -> Table:
    runs = [*(row.cells for row in scores.rows), *scores.others()]
    rows = [[run["run"], run["status"], run["cause"]] for run in runs if run["status"] not in WHOLE]
    return Table("Runs that did not finish", ["Run", "Status", "Cause"], rows[:_MOST_ROWS])


def roc_curve(negative: Sequence[float], positive: Sequence[float]) -> tuple[Array, Array]:
    """Return the shares of negatives and of positives at or above each score, from (0, 0) on."""
    levels = np.unique([*negative, *positive])[::-1]
    shares = (1 - np.searchsorted(np.sort(s), levels) / len(s) for s in (negative, positive))
    false, true = (np.append(0.0, share) for share in shares)
    return false, true


def _ranked(scores: Scores) -> list[tuple[str, dict[str, Estimate]]]:
    """Rank by detections where the false-alarm rates are equal, and otherwise by AUC."""
    order = ("detected", "auc") if scores.index["calibration"] else ("auc", "detected")
    figures = [(name, scores.estimates(name)) for name in scores.detectors]
    return sorted(
        figures,
        key=lambda item: [
            *(-(item[1][k].value or 0) for k in order),
            *(item[1][k].value or 0 for k in ("false_alarms_per_run", "delay_s")),
        ],
    )


def _shown(key: str, estimate: Estimate, brief: bool = False) -> str | None:
    form = ".0%" if key in _SHARES else ".3f" if key == "auc" else ".3g"
    value, low, high = (None if part is None else format(part, form) for part in estimate)
    return value if brief or low is None else f"{value} [{low},\u00a0{high}]"


def _label_names(scores: Scores) -> list[str]:
    return [key.removeprefix("federates.") for key in scores.points[0]["labels"]]


def _sweep_charts(scores: Scores) -> list[Chart]:
    """Chart the detection rate along one swept key, or map it over two."""
    names = _label_names(scores)
    labels = [tuple(map(str, point["labels"].values())) for point in scores.points]
    if len(labels) < 2 or not scores.detectors:
        return []
    rates = {
        name: [scores.estimates(name, number)["detected"] for number in range(len(labels))]
        for name in scores.detectors
    }
    values = {name: np.array([e.value for e in found], float) for name, found in rates.items()}
    if len(names) == 2:
        rows, columns = (list(dict.fromkeys(label[i] for label in labels)) for i in (0, 1))
        if len(rows) * len(columns) == len(labels):
            return [
                Chart(f"Share detected by {name}", *names).heat(
                    columns, rows, shares.reshape(len(rows), len(columns))
                )
                for name, shares in values.items()
            ]
    places = [", ".join(label) for label in labels]
    if len(names) > 1 or not scores.index["sweep"]:
        attacked = np.atleast_1d(~np.isnan(list(values.values())).all(axis=0))
        shown = [place for place, has in zip(places, attacked, strict=True) if has][::-1]
        table = np.array(list(values.values())).T[attacked][::-1]
        chart = Chart("Share detected", "", "").heat(list(values), shown, table)
        chart.layout["height"] = min(160 + 28 * len(shown), 4000)
        return [chart] if shown else []
    chart = Chart("Share detected", "share of runs", names[0], "Bands are 95% intervals.")
    positions = range(len(places))
    for number, (name, found) in enumerate(rates.items()):
        colour = PALETTE[number % len(PALETTE)]
        low, high = np.array([[e.low, e.high] for e in found], float).T
        chart.band(positions, low, high, colour)
        chart.line(positions, values[name], name, colour, mode="lines+markers")
    chart.layout["xaxis"] |= {"tickvals": list(positions), "ticktext": list(map(literal, places))}
    return [chart]


def _roc_chart(scores: Scores) -> Chart:
    chart = Chart("ROC", "attacked runs that alarm", "clean twins that alarm in the same time")
    curves: list[tuple[str, str, int | None]] = [(name, name, None) for name in scores.detectors]
    if len(curves) == 1 and 1 < len(scores.points) <= len(PALETTE):
        labels = (", ".join(map(str, point["labels"].values())) for point in scores.points)
        curves = [(label, scores.detectors[0], number) for number, label in enumerate(labels)]
    for label, name, point in curves:
        negative, positive = scores.separation(name, point)
        if negative:
            chart.line(*roc_curve(negative, positive), label)
    chart.layout["height"] = 440
    return chart.line([0, 1], [0, 1], "chance", GREY, "dot") if chart.traces else chart


def _delay_charts(scores: Scores) -> list[Chart]:
    caption = "Each point is one threshold. The delay is the median over the attacks it detects."
    chart = Chart("Delay against false alarms", "delay (s)", "runs with a false alarm", caption)
    for name, curve in scores.delay_curves().items():
        rates, shares, delays = zip(*curve, strict=True)
        chart.line(rates, delays, name, mode="lines+markers")
        chart.traces[-1]["text"] = [f"{share:.0%} detected" for share in shares]
    return [chart]


def _impact(scores: Scores) -> Table:
    rows: list[list[Any]] = []
    for number, point in enumerate(scores.points[:_MOST_ROWS]):
        figures = scores.impacts(number)
        if any(estimate.value for estimate in figures.values()):
            rows.append([*point["labels"].values(), *(_shown(*item) for item in figures.items())])
    columns = [*_label_names(scores), *(v for k, v in _HEADINGS.items() if k.startswith("impact"))]
    caption = "The largest difference from the clean twin, as the median over the seeds."
    return Table("Physical impact", columns, rows, caption)


def _method(scores: Scores) -> list[str]:
    index, wanted = scores.index, scores.index["calibration"]
    paragraphs = [f"{len(index['seeds'])} seeds at each of {len(scores.points)} points."]
    if index["twins"]:
        paragraphs[0] += (
            " Every run has a clean twin, with the same noise and no attacker. False alarms are "
            "counted in the twins, and an alarm that the twin raises too is not a detection."
        )
        if not any(estimate.value for estimate in scores.impacts().values()):
            paragraphs.append("In the median run, the attacks leave the grid itself unchanged.")
    else:
        paragraphs[0] += (
            " There are no clean twins, so there is no ROC curve or physical impact, a chance "
            "alarm during an attack counts as a detection, and false alarms are counted outside "
            "the attacks alone."
        )
    if wanted:
        paragraphs.append(
            f"Thresholds were set for {wanted['false_alarm_rate']:g} false alarms per "
            f"{wanted['per']}, on {len(wanted['seeds'])} other seeds without attacks."
        )
    versions = ", ".join(f"{name} {version}" for name, version in index["versions"].items())
    return [*paragraphs, f"Versions: {versions}."]
