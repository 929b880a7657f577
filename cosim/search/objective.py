"""Judges an attack by its runs: the harm that it did, whether it was noticed, and what it held."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import numpy as np

from cosim.results import WHOLE, Run
from cosim.scoring.attacks import attacks_of, in_words
from cosim.scoring.impact import MEASURES, impact
from cosim.scoring.rule import detections, slack
from cosim.scoring.traces import ScoreTrace
from cosim.search.file import SearchFile
from cosim.streams import TIME_TOLERANCE, Array
from cosim.study.digest import Digest

_FAILED = -1e9  # the merit of an attack that cannot be run
# Above 1, so that an attack whose harm and score grow in proportion does best at the threshold.
_PENALTY = 1.5
_LEAST_IMPACT = 1e-9  # so that attacks with no impact are still ranked by their scores


@dataclass
class Evaluation:
    """One run of an attack, beside its twin. `harm` is what counts, and `impact` all of it."""

    run: str
    seed: int
    status: str
    cause: str | None = None
    harm: float | None = None
    impact: float | None = None
    # The first alarm that detects the attack.
    alarm_s: float | None = None
    detector: str | None = None
    held: list[str] = field(default_factory=list)
    # How far the scores are from going unnoticed, which is 0 once they keep the margin.
    exposure: float = 0.0
    # Each attack in words.
    attacks: list[str] = field(default_factory=list)
    # Whether the grid collapsed, though its twin did not.
    brought_down: bool = False


def held_by_attackers(run: Run) -> set[str]:
    """Return the targets that were attacked. An attack `via` routers holds those instead."""
    held: set[str] = set()
    for name, facts in run.federates.items():
        targets = {span.target for span in run.attack_intervals if span.federate == name}
        entries = facts.get("attack_entries", [])
        if not any("via" in entry for entry in entries):
            held |= targets
            continue
        for entry in entries:
            if altered := targets.intersection(entry.get("altered", targets)):
                held.update(entry.get("via", altered))
    return held


def evaluate(folder: Path, twin_folder: Path, search: SearchFile) -> Evaluation:
    run, twin = Run(folder), Run(twin_folder)
    found = Evaluation(folder.name, run.summary["seed"], run.status, run.summary["cause"])
    if run.status not in WHOLE:
        return found
    found.brought_down = run.status == "collapsed" != twin.status
    ours, theirs = Digest(folder), Digest(twin_folder)
    vitals, clean = ours.part("vitals"), theirs.part("vitals")
    found.held = sorted(held_by_attackers(run), key=lambda t: (len(t), t))
    found.harm = found.impact = impact(vitals, clean).get(search.maximise, 0.0)
    attacks = attacks_of(run)
    found.attacks = [in_words(run, attack) for attack in attacks]
    traces = {name: trace for name in run.summary["detectors"] if (trace := ours.trace(name))}
    judged = {n: detections(run, n, attacks, set(t.targets), twin) for n, t in traces.items()}
    alarms = [own[0] for one in judged.values() for own in one.credited.values() if own]
    if alarms:
        found.alarm_s, found.detector = min((alarm.start, alarm.federate) for alarm in alarms)
        if search.harm == "unnoticed":
            found.harm = 0.0
        elif search.harm == "before-alarm":
            vital = MEASURES[search.maximise].vital
            times = np.linspace(0, run.summary["simulated_s"], len(vitals[vital]))
            rows = max(int(np.searchsorted(times, found.alarm_s + TIME_TOLERANCE)), 1)
            before = [{vital: series[vital][:rows]} for series in (vitals, clean)]
            found.harm = impact(*before)[search.maximise]
    for name, trace in traces.items():
        # An alarm that is too late to detect the attack still keeps it from being a winner.
        alarmed = bool(judged[name].caused)
        found.exposure += alarmed
        if (threshold := run.federates[name]["threshold"]) is not None:
            clean_trace = None if alarmed else theirs.trace(name)
            excess = _excess(trace, clean_trace, threshold, search.margin, slack(run, name))
            found.exposure += math.log1p(min(excess, 1e12))
    return found


def _excess(
    run: ScoreTrace, twin: ScoreTrace | None, threshold: float, margin: float, slack: float
) -> float:
    """Return by how many thresholds the score passes the margin, where the twin's is well below."""
    scale, peak = abs(threshold) or 1.0, run.peak
    if twin:
        high: Array = twin.time[twin.peak > threshold - 1.5 * margin * scale]
        before, after = (np.searchsorted(high, run.time + side) for side in (-slack, slack))
        peak = peak[before == after]
    return max(float(peak.max(initial=-np.inf) - threshold) / scale + margin, 0.0)


@dataclass
class Trial:
    """One attack that was tried, with an outcome for each seed, or the cause why it has none."""

    defended: bool
    limit: int | None
    number: int
    values: Mapping[str, object]
    outcomes: Sequence[Evaluation] = ()
    refusal: str | None = None

    @property
    def cause(self) -> str | None:
        """Why it cannot be judged, if it cannot."""
        failed = (one.cause or one.status for one in self.outcomes if one.harm is None)
        return self.refusal or next(failed, None)

    @property
    def held(self) -> list[str]:
        return list(dict.fromkeys(target for one in self.outcomes for target in one.held))

    @property
    def harm(self) -> float:
        return median(one.harm or 0.0 for one in self.outcomes) if self.outcomes else 0.0

    @property
    def noticed(self) -> bool:
        return any(one.alarm_s is not None for one in self.outcomes)

    def deduct(self, undefended: "Trial") -> None:
        """Keep only the harm beyond what the same attack does without the defences."""
        self.refusal = self.refusal or undefended.cause
        for ours, theirs in zip(self.outcomes, undefended.outcomes, strict=False):
            if ours.harm is not None and theirs.impact is not None:
                ours.harm -= theirs.impact

    def counts(self, counted: str, limit: int | None) -> bool:
        """Say whether it ran, kept to the limit and, if it had to, kept the margin."""
        within = limit is None or len(self.held) <= limit
        return not self.cause and within and not self._exposure(counted)

    def merit(self, counted: str, limit: int | None) -> float:
        """Return what the optimiser is told: the harm, less a penalty if it was noticed."""
        if self.cause:
            return _FAILED
        if limit is not None and len(self.held) > limit:
            return limit - len(self.held)
        if counted == "added":  # the order is kept also below zero, where most attacks lie
            return math.pi + math.atan(self.harm)
        if exposure := self._exposure(counted):
            return penalised_objective(median(one.impact or 0.0 for one in self.outcomes), exposure)
        return penalised_objective(self.harm, 0.0)

    def _exposure(self, counted: str) -> float:
        matters = self.defended and counted == "unnoticed"
        return max(one.exposure for one in self.outcomes) if matters else 0.0


def penalised_objective(impact: float, exposure: float) -> float:
    """Discount an impact by the scores that it caused: about impact / score^1.5 for each detector.

    This penalty leads towards silence before any is found. To rank every silent attack first would
    instead keep the search near the first one, however little harm that does.
    """
    return (max(impact, 0.0) + _LEAST_IMPACT) * math.exp(-_PENALTY * exposure)


def worst(trials: Iterable[Trial], counted: str, limit: int | None) -> Trial | None:
    """Return the most harmful attack that counts, and of equals the one with the fewest meters."""
    harmful = [trial for trial in trials if trial.counts(counted, limit) and trial.harm > 0]
    return max(harmful, key=lambda trial: (trial.harm, -len(trial.held)), default=None)
