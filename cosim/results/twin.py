"""Tells the alarms that an attack caused from those that the recording raises by itself.

A recording has glitches and events that nobody labelled. A run with attacks over one therefore
has a twin, which plays the same recording with the attackers off.
"""

from collections.abc import Sequence
from dataclasses import replace

from cosim.results.intervals import Interval
from cosim.results.run import Run

FOLDER = "twin"
# An attack may move one of the recording's own alarms a little: by the longer of these.
_SLACK_SECONDS, _SLACK_SAMPLES = 1.0, 1.5


def has_twin(run: Run) -> bool:
    return "twin" in run.summary


def slack_at(period: float) -> float:
    """Return how far an alarm may move and still be the twin's, for scores `period` s apart."""
    return max(_SLACK_SECONDS, _SLACK_SAMPLES * period)


def split_alarms(run: Run, detector: str) -> tuple[list[Interval], list[Interval]]:
    """Return a detector's alarms that the twin does not raise, and those that it raises too."""
    alarms = [alarm for alarm in run.alarm_intervals if alarm.federate == detector]
    if not has_twin(run):
        return alarms, []
    theirs = [Interval(**alarm) for alarm in run.summary["twin"]["alarms"]]
    rate = run.describe(f"{detector}.alarms").rate
    slack = slack_at(1 / rate if rate else 0.0)
    return without_inherited(alarms, [a for a in theirs if a.federate == detector], slack)


def without_inherited(
    alarms: Sequence[Interval], theirs: Sequence[Interval], slack: float
) -> tuple[list[Interval], list[Interval]]:
    """Set apart the alarms that begin within `slack` of one of the twin's on the same target.

    If such an alarm outlasts the twin's, the rest of it is an alarm that the attack caused.
    """
    by_target: dict[str, list[Interval]] = {}
    for alarm in sorted(theirs, key=lambda alarm: alarm.start):
        by_target.setdefault(alarm.target, []).append(alarm)
    caused, inherited = [], []
    for alarm in alarms:
        start = alarm.start
        for other in by_target.get(alarm.target, []):
            if other.start - slack <= start < other.end + slack:
                start = other.end + slack
        if start > alarm.start:
            inherited.append(alarm)
        if start == alarm.start or start < alarm.end:
            caused.append(replace(alarm, start=start))
    return sorted(caused, key=lambda alarm: (alarm.start, alarm.target)), inherited
