"""Reads one run of a study and its twin, and reduces them to a few numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from cosim.federate import Role
from cosim.results import WHOLE, Run
from cosim.scoring.attacks import Attack, attacks_of, reaching
from cosim.scoring.impact import impact
from cosim.scoring.rule import detections
from cosim.scoring.swings import least_damped, swings
from cosim.scoring.thresholds import AttackVerdict, RunVerdict, Scorer
from cosim.study.digest import Digest
from cosim.study.storage.store import Store

VERDICT_COLUMNS = [one.name for one in fields(AttackVerdict)]


@dataclass
class Row:
    """One run of the study, with a verdict for each detector if it ran to its end."""

    point: int
    seed: int
    name: str
    # The run in which its false alarms are counted: its twin, or itself.
    reference: str
    cells: dict[str, Any]
    drawn: dict[str, Any] = field(default_factory=dict)
    attacks: list[Attack] = field(default_factory=list)
    # Whether it lists no attack, so that whatever happens in it should raise no alarm.
    harmless: bool = False
    verdicts: dict[str, RunVerdict] = field(default_factory=dict)
    impact: dict[str, float] = field(default_factory=dict)
    # Whether an earlier version kept too few samples for its impact to be exact.
    thinned: bool = False
    # False if the study has found that no detector could see its attacks.
    visible: bool = True
    # By detector: which attacks it finds at its threshold for the daily rate, and its CPU time.
    daily: dict[str, list[bool]] = field(default_factory=dict)
    cpu_s: dict[str, float] = field(default_factory=dict)


def read_row(store: Store, number: int, seed: int, name: str, twin: str) -> Row:
    point = store.index["points"][number]
    # A run without attackers is its own twin.
    twinned = store.index["twins"] and point.get("attacked", True)
    outcome = store.outcome(name)
    clean = store.outcome(twin) if twinned else outcome
    drawn = outcome.get("drawn", {})
    cells = {"run": name, "status": outcome["status"], "seed": seed} | point["labels"] | drawn
    cells |= {"simulated_s": outcome.get("simulated_s"), "cause": outcome.get("cause")}
    row = Row(number, seed, name, twin if twinned else name, cells, drawn)
    if outcome["status"] not in WHOLE:
        return row
    if clean["status"] not in WHOLE:
        cells["cause"] = f"it is not scored, because its twin {twin} is {clean['status']}."
        return row
    run = Run(store.run_folder(name))
    row.attacks = attacks_of(run)
    attackers = [facts for facts in run.federates.values() if facts.get("role") == Role.ATTACK]
    row.harmless = not row.attacks and all(facts.get("attack_entries") == [] for facts in attackers)
    cells["attacks"] = len(row.attacks)
    if store.index.get("assess") and row.attacks:
        marks = store.index.get("visible", {})
        cells["visible"] = row.visible = marks.get(outcome["recipe"]["simulation"], True)
    digest, twin_digest = _digests(store, row)
    _add_impact(row, digest, twin_digest)
    twin_run = Run(store.run_folder(twin)) if twinned else None
    detectors = list(outcome["detectors"])
    for detector, scorer in _scorers(store, run, row, detectors, digest, twin_digest):
        threshold = outcome["detectors"][detector]["threshold"]
        threshold = 0.5 if threshold is None else threshold
        found = detections(run, detector, row.attacks, scorer.targets, twin_run)
        verdict = row.verdicts[detector] = scorer.verdicts(threshold, clean["simulated_s"], found)
        if (daily := point.get("daily_thresholds", {}).get(detector)) is not None:
            row.daily[detector] = [delay is not None for delay in scorer.delays(daily)]
        # One that reads other detectors cannot do without their time.
        if detector in (times := outcome.get("cpu_s", {})):
            needed = {detector, *run.federates[detector]["upstream"]}
            row.cpu_s[detector] = sum(times.get(name, 0.0) for name in needed)
        overall = verdict.overall()
        scores = (asdict(overall) if overall else dict.fromkeys(VERDICT_COLUMNS)) | {
            "threshold": threshold,
            "false_alarms": verdict.false.alarms,
            "sample_auc": outcome["detectors"][detector]["auc"],
            "attacks_detected": sum(one.detected for one in verdict.attacks),
            "harmless_score": verdict.false.peak if row.harmless else None,
        }
        cells |= {f"{detector}.{key}": value for key, value in scores.items()}
    return row


def scorers(store: Store, row: Row) -> Iterator[tuple[str, Scorer]]:
    """Yield a scorer for each detector of a run, to try other thresholds with."""
    run = Run(store.run_folder(row.name))
    return _scorers(store, run, row, list(row.verdicts), *_digests(store, row))


def _digests(store: Store, row: Row) -> tuple[Digest, Digest | None]:
    twin = Digest(store.run_folder(row.reference)) if row.reference != row.name else None
    return Digest(store.run_folder(row.name)), twin


def _scorers(
    store: Store, run: Run, row: Row, detectors: Sequence[str], digest: Digest, twin: Digest | None
) -> Iterator[tuple[str, Scorer]]:
    recorded = any(facts.get("unlabelled") for facts in run.federates.values())
    # A folder that does not say is from a release that had no other way.
    by_time = store.index.get("match_alarms", "by-time") == "by-time"
    grace = run.summary["grace_s"]
    for name in detectors:
        if trace := digest.trace(name):
            reach = reaching(row.attacks, run, name)
            theirs = twin.trace(name) if twin else None
            yield name, Scorer(trace, theirs, row.attacks, reach, grace, recorded, by_time)


def _add_impact(row: Row, digest: Digest, twin: Digest | None) -> None:
    own = digest.part("vitals")
    row.thinned = digest.thinned or bool(twin and twin.thinned)
    if "freq" in own:
        row.cells |= {"lowest_hz": np.nanmin(own["freq"]), "highest_hz": np.nanmax(own["freq"])}
    if "swings" in own and (swing := least_damped(swings(own["swings"]))):
        row.cells |= {"damping_pct": swing.damping, "swing_hz": swing.frequency}
    if twin is None:
        return
    clean = twin.part("vitals")
    # A thinned series and a whole one do not line up.
    if not row.thinned or ("exact" in own) == ("exact" in clean):
        row.impact = impact(own, clean)
        row.cells |= {f"impact_{key}": value for key, value in row.impact.items()}
