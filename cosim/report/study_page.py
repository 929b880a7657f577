"""The report of a study."""

from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any

from cosim.charts import Table
from cosim.report import publish, study_charts
from cosim.report.method import study_method
from cosim.report.page import Page, Section
from cosim.report.study_charts import flagged, label_names
from cosim.report.verdict import clock_time, listed
from cosim.results import WHOLE
from cosim.scoring import statistics
from cosim.scoring.false_alarms import poisson_interval
from cosim.scoring.impact import MEASURES, worth_showing
from cosim.scoring.statistics import FEWEST_SEEDS_TO_LEAD, Estimate
from cosim.study.analysis.ranking import rank
from cosim.study.analysis.rows import Row
from cosim.study.analysis.tables import Scores
from cosim.study.results import Study
from cosim.study.storage.store import Store

HEADINGS = {
    "auc": "AUC",
    "detected": "Detected",
    "detected_at_daily_rate": "At the daily rate",
    "detected_invisible": "Of the invisible",
    "named": "Right target",
    "delay_s": "Delay (s)",
    "false_alarms_per_run": "False alarms per run",
    "false_alarms_per_day": "Per day",
    "false_alarms_per_sample": "Per sample",
}
CPU_HEADING = "CPU (s/h)"
_OPTIONAL = ("detected_at_daily_rate", "detected_invisible")
_SHARES = ("detected", *_OPTIONAL, "named", "false_alarms_per_run")
_MAIN = ["auc", "detected", "named", "delay_s", "false_alarms_per_run"]
_MOST_ROWS = 300
_MOST_FALSE_ALARMS = 30


def write_report(scores: Scores) -> Path:
    """Write the page, and bring up to date the figures that were made from an earlier one."""
    made, figures = page(scores), scores.store.folder / publish.FOLDER
    if form := publish.withdraw(figures):
        publish.publish(made, figures, form)
    return made.write(scores.store.folder / "report.html")


def page_of(study: Study) -> Page:
    """Score the runs that a study's folder holds, and return its report."""
    return page(Scores(Store(study.folder, study.summary)))


def page(scores: Scores) -> Page:
    text, tone = verdict(scores)
    opening = leaderboard(scores), differences(scores), failures(scores)
    details = by_point(scores), _by_attack(scores), _impact(scores), _false_alarms(scores)
    sections = [
        Section("", [table for table in opening if table.rows]),
        Section("Where detection breaks down", study_charts.sweep_charts(scores)),
        Section("Trade-offs", study_charts.trade_off_charts(scores)),
        Section("Against the drawn values", study_charts.drawn_charts(scores)),
        Section("Point by point", [table for table in details if table.rows]),
    ]
    name, description = scores.index["name"], scores.index["description"]
    return Page(name, description, text, tone, sections, study_method(scores))


def verdict(scores: Scores) -> tuple[str, str]:
    sentences = _standing(scores)
    if peeking := [name for name in scores.detectors if name in scores.peeks]:
        sentences.append(f"Not ranked, for reading future samples: {_quoted(peeking)}.")
    statuses = Counter(row.cells["status"] for row in scores.rows)
    if statuses:
        sentences.append(f"Runs: {', '.join(f'{n} {status}' for status, n in statuses.items())}.")
    else:
        others = [purpose for purpose, names in scores.index["others"].items() if names]
        sentences += ["The models are trained."] * ("training" in others)
        sentences += ["The dataset is made."] * bool({"train", "validation", "test"} & set(others))
    return " ".join(sentences), "bad" if failures(scores).rows or peeking else "neutral"


def _standing(scores: Scores) -> list[str]:
    ranking = rank(scores)
    if not ranking.order or scores.estimates(ranking.order[0])["detected"].value is None:
        return []
    name, *others = ranking.order
    best = scores.estimates(name)
    figures = (
        f"detects {shown('detected', best['detected'])} of the attacks, with a false alarm in "
        f"{best['false_alarms_per_run'].value:.0%} of runs."
    )
    if not others:
        return [f'"{name}" {figures}']
    if ranking.by is None:
        reason = "With no calibration and no AUC, the detectors cannot be ranked fairly."
    elif len(ranking.contenders) == 1:
        measure = "AUC" if ranking.by == "auc" else "detections"
        return [f'"{name}" leads in {measure}. It {figures}']
    elif len({row.seed for row in scores.rows if row.verdicts}) < FEWEST_SEEDS_TO_LEAD:
        reason = (
            f"With fewer than {FEWEST_SEEDS_TO_LEAD} seeds, the data cannot tell which is best."
        )
    else:
        reason = f"The data cannot tell which of {_quoted(ranking.contenders)} is best."
    return [reason, f'"{name}" {figures}']


def _quoted(names: list[str]) -> str:
    return listed([f'"{name}"' for name in names], 6)


def leaderboard(scores: Scores, brief: bool = False) -> Table:
    """Rank the detectors. `brief` leaves out what a terminal has no room for."""
    ranking = rank(scores)
    known = scores.estimates(scores.detectors[0]) if scores.detectors else _MAIN
    keys = [key for key in HEADINGS if key in known and (not brief or key in (*_MAIN, *_OPTIONAL))]
    if set(_OPTIONAL) & set(keys):
        keys = [key for key in keys if not key.endswith("per_sample")]  # for want of room
    peeking = [name for name in scores.detectors if name in scores.peeks]
    rows = [
        [flagged(scores, name), *(shown(key, scores.estimates(name)[key], brief) for key in keys)]
        for name in [*ranking.order, *peeking]
    ]
    columns = ["Detector", *(HEADINGS[key] for key in keys)]
    if any(row.cpu_s for row in scores.rows):
        columns.append(CPU_HEADING)
        for row, name in zip(rows, [*ranking.order, *peeking], strict=True):
            row.append(shown("cpu", Estimate(scores.cpu_per_hour(name))))
    caption = "Pooled over all points. Brackets are 95% confidence intervals."
    caption = " ".join([caption, *conditions(scores)])
    if not scores.index["calibration"]:
        caption += " Thresholds were not calibrated, so the false-alarm rates differ."
    if peeking:
        caption += " A detector that peeks reads future samples. It is listed last, and not ranked."
    return Table("Leaderboard", columns, rows, caption)


def conditions(scores: Scores) -> list[str]:
    """Say what the figures of a study with `per_day` or `assess` rest on."""
    found, wanted = [], scores.index["calibration"] or {}
    marks = [row.visible for row in scores.rows for _ in row.attacks]
    if marks and scores.index.get("assess"):
        found.append(
            f"{sum(marks)} attacks can be seen. The other {marks.count(False)} are invisible to "
            "any detector, and count in their own column alone."
        )
    if (daily := wanted.get("per_day")) and (hours := scores.index.get("calibration_hours")):
        allowed = statistics.alarms_allowed(hours, daily)
        text = (
            f"Thresholds are set for {wanted['false_alarm_rate']:g} false alarms per "
            f"{wanted['per']}, counted over {scores.clean_hours():.1f} other clean hours. "
        )
        if allowed < 0:
            text += f"The {hours:.1f} hours of calibration are too few to set {daily:g} a day."
        else:
            most = poisson_interval(allowed, hours / 24)[1]
            text += (
                f"The daily rate is {daily:g}. It rests on {hours:.1f} hours of calibration with "
                f"{allowed} alarms, so the true rate may be as high as {most:.0f} a day."
            )
        found.append(text)
    return found


def _false_alarms(scores: Scores) -> Table:
    found = list(scores.false_alarms())
    rows = [
        [one["run"], one["detector"], one["target"], clock_time(one["start"]), one["during"]]
        for one in sorted(found, key=lambda one: not one["during"])[:_MOST_FALSE_ALARMS]
    ]
    caption = f"{len(rows)} of the {len(found):,} in false_alarms.csv." * (len(rows) < len(found))
    columns = ["Run", "Detector", "Target", "Into the run", "What was happening"]
    return Table("False alarms", columns, rows, caption)


def differences(scores: Scores) -> Table:
    """Set the first detector against every other, and each of the rest against the next."""
    order = rank(scores).order
    pairs = [*((order[0], other) for other in order[1:]), *pairwise(order[1:])]
    rows = []
    for first, second in pairs:
        found = scores.difference(first, second)
        rows.append([first, second, *(signed(key, estimate) for key, estimate in found.items())])
    columns = ["Detector", "Less", "Detected (points)", "AUC", "False alarms per run (points)"]
    caption = (
        "One detector's figure less the other's, on the same runs, with its 95% interval. Where "
        "the interval holds zero, the data cannot tell the two apart."
    )
    return Table("Paired differences", columns, rows, caption)


def by_point(scores: Scores, brief: bool = False) -> Table:
    rows = []
    for number, point in enumerate(scores.points[:_MOST_ROWS] if len(scores.points) > 1 else []):
        for name in scores.detectors:
            if any(name in row.verdicts for row in scores.at(number)):
                figures = scores.estimates(name, number)
                cells = (shown(key, figures[key], brief) for key in _MAIN)
                rows.append([*point["labels"].values(), flagged(scores, name), *cells])
    columns = [*label_names(scores), "Detector", *(HEADINGS[key] for key in _MAIN)]
    return Table("Detection", columns, rows, "scores.csv holds every figure for every point.")


def failures(scores: Scores) -> Table:
    runs = [*(row.cells for row in scores.rows), *scores.others()]
    rows = [[run["run"], run["status"], run["cause"]] for run in runs if run["status"] not in WHOLE]
    return Table("Runs that did not finish", ["Run", "Status", "Cause"], rows[:_MOST_ROWS])


def shown(key: str, estimate: Estimate, brief: bool = False) -> str | None:
    form = ".0%" if key in _SHARES else ".3f" if key == "auc" else ".3g"
    value, low, high = (None if part is None else format(part, form) for part in estimate)
    return value if brief or low is None else f"{value} [{low},\u00a0{high}]"


def signed(key: str, estimate: Estimate) -> str | None:
    if estimate.value is None:
        return None
    scale, form = (100, "+z.1f") if key in _SHARES else (1, "+z.3f")
    value, low, high = (format(scale * (part or 0), form) for part in estimate)
    return f"{value} [{low},\u00a0{high}]"


def _by_attack(scores: Scores) -> Table:
    """Set each attack of the runs that have several against the detectors."""
    rows = []
    for number, point in enumerate(scores.points):
        if all(len(row.attacks) < 2 for row in scores.at(number)):
            continue
        # An attack's start and target may be drawn, so its place in the scenario identifies it.
        alike: dict[tuple[str, int, str], list[tuple[Row, int]]] = {}
        for row in scores.at(number):
            for position, attack in enumerate(row.attacks):
                entry = position if attack.entry is None else attack.entry
                alike.setdefault((attack.federate, entry, attack.kind), []).append((row, position))
        for (attacker, entry, kind), found in alike.items():
            cells = []
            for name in scores.detectors:
                own = [(row, position) for row, position in found if name in row.verdicts]
                hits = [row.verdicts[name].attacks[position].detected for row, position in own]
                share = statistics.proportion(hits, [row.seed for row, _ in own])
                cells.append(shown("detected", share))
            what = f"{attacker}[{entry}]: {kind}" if kind else f"attack {entry + 1}, by {attacker}"
            rows.append([*point["labels"].values(), what, *cells])
    columns = [*label_names(scores), "Attack", *(flagged(scores, n) for n in scores.detectors)]
    caption = "The share of seeds in which each attack was detected."
    return Table(
        "Attack by attack", columns, rows[:_MOST_ROWS] if scores.detectors else [], caption
    )


def _impact(scores: Scores) -> Table:
    keys = worth_showing(row.impact for row in scores.rows)
    rows: list[list[Any]] = []
    for number, point in enumerate(scores.points[:_MOST_ROWS]):
        if scores.moved(number):
            figures = scores.impacts(number)
            cells = (shown(key, figures[f"impact_{key}"]) for key in keys)
            rows.append([*point["labels"].values(), *cells])
    columns = [*label_names(scores), *(MEASURES[key].heading for key in keys)]
    caption = "The largest difference from the clean twin, as the median over the seeds."
    if "worst_loading" in keys:
        caption += " The worst loading is the attacked run's own."
    return Table("Physical impact", columns, rows, caption)
