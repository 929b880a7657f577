"""Scores the detectors of one run against the attack labels."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from cosim.results import Run
from cosim.results.intervals import Interval, covered
from cosim.streams import Array, Block


def auc(negative: Array, positive: Array) -> float | None:
    """Return the chance that a positive outscores a negative, with a tie counting half."""
    if not len(negative) or not len(positive):
        return None
    ordered = np.sort(negative)
    below = np.searchsorted(ordered, positive, "left") + np.searchsorted(ordered, positive, "right")
    return float(below.sum() / (2 * len(negative) * len(positive)))


def peak_scores(blocks: Iterable[Block]) -> tuple[Array, Array, Array]:
    """Return each sample's delivery time, highest score and its column, where there is a score."""
    times, peaks, columns = [np.empty(0)], [np.empty(0)], [np.empty(0, np.intp)]
    for block in blocks:
        values = np.where(block.missing, -np.inf, block.values)
        scored = ~block.missing.all(axis=1)
        times.append(block.delivered[scored])
        peaks.append(values.max(axis=1)[scored])
        columns.append(values.argmax(axis=1)[scored])
    return np.concatenate(times), np.concatenate(peaks), np.concatenate(columns)


def episodes(run: Run) -> list[Interval]:
    """Return the attacks as they are scored: one that pauses for less than `grace` is still one."""
    merged: dict[tuple[str, str], list[Interval]] = {}
    for attack in run.attack_intervals:
        earlier = merged.setdefault((attack.federate, attack.target), [])
        if earlier and attack.start - earlier[-1].end < run.summary["grace_s"]:
            attack = replace(attack, start=earlier.pop().start)
        earlier.append(attack)
    return sorted((one for found in merged.values() for one in found), key=lambda one: one.start)


def exposure(run: Run, detector: str) -> list[Interval]:
    """Return the attacks that can reach a detector. It is not blamed for missing the others."""
    upstream = run.federates[detector]["upstream"]
    return [attack for attack in episodes(run) if attack.federate in upstream]


def score_run(run: Run) -> dict[str, dict[str, Any]]:
    """Return what `summary.json` holds under `detectors`."""
    return {name: _score_detector(run, name) for name in run.detectors}


def _score_detector(run: Run, name: str) -> dict[str, Any]:
    grace, last = run.summary["grace_s"], run.summary["simulated_s"]
    attacks = exposure(run, name)
    alarms = [alarm for alarm in run.alarm_intervals if alarm.federate == name]
    times, peaks, _ = peak_scores(run.blocks(f"{name}.scores"))
    _, raised, _ = peak_scores(run.blocks(f"{name}.alarms"))
    alarm_times = np.concatenate([[], *(b.delivered for b in run.blocks(f"{name}.alarms"))])
    clean = ~covered(alarm_times, attacks, grace, last)
    clean_hours = run.summary["simulated_s"] * clean.mean() / 3600 if len(clean) else 0.0
    onsets = np.array([alarm.start for alarm in alarms])
    false_alarms = int((~covered(onsets, attacks, grace, last)).sum())
    outcomes, wrongly = _judge(attacks, alarms, grace, set(run.describe(f"{name}.alarms").targets))
    return {
        "threshold": run.federates[name]["threshold"],
        "detected": sum(outcome["detected"] for outcome in outcomes),
        "missed": sum(not outcome["detected"] for outcome in outcomes),
        "false_alarms": false_alarms,
        "false_alarms_per_sample": float(raised[clean].mean()) if clean.any() else None,
        "false_alarms_per_hour": false_alarms / clean_hours if clean_hours else None,
        "auc": auc(
            peaks[~covered(times, attacks, grace, last)], peaks[covered(times, attacks, 0, last)]
        ),
        "wrongly_blamed": wrongly,
        "attacks": outcomes,
    }


def _judge(
    attacks: Sequence[Interval], alarms: Sequence[Interval], grace: float, targets: Collection[str]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Match alarms to attacks, and list the honest targets that were blamed meanwhile.

    An alarm counts only if it begins once the attack has.
    """
    spans: dict[str, list[Interval]] = {}
    for attack in attacks:
        spans.setdefault(attack.target, []).append(attack)

    def during(attack: Interval, alarm: Interval) -> bool:
        return attack.start <= alarm.start <= attack.end + grace

    # An alarm on a target that is under attack belongs to that attack and to no other.
    own: dict[Interval, Interval] = {}
    stray = []
    for alarm in alarms:
        matches = [attack for attack in spans.get(alarm.target, []) if during(attack, alarm)]
        for attack in matches:
            own.setdefault(attack, alarm)
        if not matches:
            stray.append(alarm)
    # Any other alarm belongs to the attacks that began last before it.
    near: dict[Interval, Interval] = {}
    wrongly = set()
    for alarm in stray:
        going = [attack for attack in attacks if during(attack, alarm)]
        latest = max((attack.start for attack in going), default=None)
        for attack in (attack for attack in going if attack.start == latest):
            near.setdefault(attack, alarm)
            wrongly |= {alarm.target} if attack.target in targets else set()
    outcomes = []
    for attack in attacks:
        first = own.get(attack) or near.get(attack)
        outcomes.append(
            asdict(attack)
            | {
                "detected": first is not None,
                "delay_s": first.start - attack.start if first else None,
                "blamed": first.target if first else None,
            }
        )
    return outcomes, sorted(wrongly)
