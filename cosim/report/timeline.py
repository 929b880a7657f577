"""One time line of a run: its events, attacks, alarms and consequences."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim.charts import AMBER, GREY, Chart, Table
from cosim.report import variants
from cosim.report.page import Bad, Noted
from cosim.report.signals import extremes
from cosim.report.verdict import clock_time
from cosim.report.words import listed
from cosim.results import Run
from cosim.results import operations as grouping
from cosim.scoring.attacks import attacks_of, in_words
from cosim.scoring.false_alarms import operations
from cosim.units import amount

EVENT, ATTACK, ALARM, CONSEQUENCE = "Event", "Attack", "Alarm", "Consequence"
LONGEST_IN_SECONDS = 7200.0
_RARE = 12  # operations of a kind that is more frequent than this are routine
_MOST = {EVENT: 20, ATTACK: 12, ALARM: 12, CONSEQUENCE: 16}
_SAME_ALARM = 5.0  # s; alarms of a detector that begin this close together are one
_PLURALS = {ALARM: "groups of alarms"}
_NOTABLE_HZ, _NOTABLE_MW = 0.02, 1.0


class Moment(NamedTuple):
    time: float
    kind: str
    text: str


def moments(run: Run) -> list[Moment]:
    found = [*_events(run), *_attacks(run), *_alarms(run), *_consequences(run)]
    return sorted(
        (one for one in found if one.time <= run.summary["simulated_s"]), key=lambda one: one.time
    )


def table(run: Run, listed_moments: Sequence[Moment], title: str = "Time line") -> list[Table]:
    """Tabulate the first moments of each kind. A run in which nothing happened has no table."""
    long, rows = run.summary["simulated_s"] > LONGEST_IN_SECONDS, []
    seen: Counter[str] = Counter()
    for time, kind, text in listed_moments:
        seen[kind] += 1
        if seen[kind] <= _MOST[kind]:
            label = {ATTACK: Bad, ALARM: Noted}.get(kind, str)(kind)
            rows.append([clock_time(time) if long else f"{round(time, 2):g}", label, text])
    caption = " ".join(
        f"Only the first {_MOST[kind]} of {count} {_PLURALS.get(kind, f'{kind.lower()}s')} "
        "are listed."
        for kind, count in seen.items()
        if count > _MOST[kind]
    )
    columns = ["Into the run" if long else "Time (s)", "What", ""]
    return [Table(title, columns, rows, caption)] if rows else []


def annotate(run: Run, charts: Iterable[Chart], listed_moments: Sequence[Moment]) -> None:
    """Mark events and the first alarm on each chart against time, and count a long run in hours."""
    events = [one.time for one in listed_moments if one.kind == EVENT]
    alarms = [one.time for one in listed_moments if one.kind == ALARM][:1]
    for chart in charts:
        axis = chart.layout["xaxis"]
        if axis.get("title", {}).get("text") != "time (s)" or axis.get("type"):
            continue
        _rule(chart, events if len(events) <= _RARE else [], "event", GREY, "dot")
        if not any(trace.get("name") == "alarm" for trace in chart.traces):
            _rule(chart, alarms, "first alarm", AMBER, "dashdot")
        if run.summary["simulated_s"] > LONGEST_IN_SECONDS:
            _in_hours(chart)


def routine(run: Run) -> list[Table]:
    """Count the operations that are too frequent for the time line."""
    rows = [[*kind, count] for kind, count in _kinds(run).most_common() if count > _RARE]
    caption = "summary.json has them all, under `operations`."
    return [Table("How often", ["What", "Cause", "Times"], rows, caption)] if rows else []


def _kinds(run: Run) -> Counter[tuple[str | None, str | None]]:
    return Counter(
        (one.get("action"), one.get("cause")) for one in operations(run) if "text" in one
    )


def _events(run: Run) -> Iterator[Moment]:
    """Yield what the scenario lists, and what else was switched or went wrong."""
    planned = [
        Moment(one["time"], EVENT, str(one["text"]))
        for facts in run.federates.values()
        if facts["role"] == "grid" and isinstance(events := facts.get("events"), list)
        for one in events
        if isinstance(one, dict) and {"time", "text"} <= one.keys()
    ]
    yield from planned
    counts, times = _kinds(run), [one.time for one in planned]
    rare = (one for one in operations(run) if counts[one.get("action"), one.get("cause")] <= _RARE)
    for step in grouping.steps(rare):
        first = step[0]
        is_event = first.get("cause") == "event"
        if not (is_event and np.isclose(times, first["time"], rtol=0, atol=0.05).any()):
            kind = EVENT if is_event or "text" in first else CONSEQUENCE
            yield Moment(first["time"], kind, grouping.told(step))


def _attacks(run: Run) -> Iterator[Moment]:
    for attack in attacks_of(run):
        text = in_words(run, attack, when=False)
        lasting = attack.end < run.summary["simulated_s"]
        yield Moment(attack.start, ATTACK, f"{text}, until {attack.end:.4g} s" if lasting else text)


def _alarms(run: Run) -> Iterator[Moment]:
    for name, score in run.summary["detectors"].items():
        false = {(one["target"], one["start"]) for one in score.get("false_alarm_list", [])}
        groups: list[tuple[float, bool, list[str]]] = []
        for alarm in sorted(run.alarm_intervals, key=lambda alarm: alarm.start):
            if alarm.federate == name:
                is_false = (alarm.target, alarm.start) in false
                if (
                    not groups
                    or alarm.start - groups[-1][0] > _SAME_ALARM
                    or groups[-1][1] != is_false
                ):
                    groups.append((alarm.start, is_false, []))
                groups[-1][2].append(alarm.target)
        for time, is_false, targets in groups:
            blamed = listed(list(dict.fromkeys(targets)))
            yield Moment(time, ALARM, f'"{name}" blames {blamed}' + ", falsely" * is_false)


def _consequences(run: Run) -> Iterator[Moment]:
    if lost := variants.load_lost(run):
        yield Moment(lost[0], CONSEQUENCE, f"The load that is lost reaches {amount(lost[1], 'MW')}")
    if found := extremes(run, "freq"):
        nominal = found.channels[0].nominal
        sides = {"below": nominal - found.low, "above": found.high - nominal}
        side = max(sides, key=lambda side: np.nanmax(sides[side], initial=0))
        if nominal and (size := np.nanmax(sides[side], initial=0)) >= _NOTABLE_HZ:
            text = f"The frequency is {amount(1e3 * size, 'mHz')} {side} nominal at the worst bus"
            yield Moment(found.time[np.nanargmax(sides[side])], CONSEQUENCE, text)
    if (tie := variants.largest_tie_shift(run)) and tie[2] >= _NOTABLE_MW:
        text = f"{tie[1]} is {amount(tie[2], 'MW')} off its flow in the run with no attack"
        yield Moment(tie[0], CONSEQUENCE, text)
    if run.status == "collapsed":
        yield Moment(run.summary["simulated_s"], CONSEQUENCE, "The grid collapses")


def _rule(chart: Chart, times: Sequence[float], name: str, colour: str, dash: str) -> None:
    for number, time in enumerate(times):
        place = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": time, "x1": time}
        style = {"line": {"color": colour, "dash": dash, "width": 1}, "layer": "below"}
        chart.layout["shapes"].append(place | style | {"name": name, "showlegend": not number})


def _in_hours(chart: Chart) -> None:
    axis = chart.layout["xaxis"]
    axis["title"] = {"text": "time (h)"}
    spans = (shape for shape in chart.layout["shapes"] if shape.get("xref") != "paper")
    places = [(trace, "x") for trace in chart.traces] + [(axis, "range")]
    for part, key in places + [(span, end) for span in spans for end in ("x0", "x1")]:
        if key in part:
            part[key] = (np.asarray(part[key], dtype=float) / 3600).round(6).tolist()
