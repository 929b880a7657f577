"""Scores a study from the runs in its folder, and writes its tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cosim.formats.text import write_csv
from cosim.results import WHOLE, Run
from cosim.scoring import statistics
from cosim.scoring.attacks import episodes
from cosim.scoring.impact import impact
from cosim.scoring.statistics import Estimate
from cosim.study.digest import Digest
from cosim.study.store import Store
from cosim.study.trials import Judge, Trial

IMPACTS = ("frequency_hz", "voltage_pu", "tie_line_pu")
# The false-alarm rates per run at which the report shows the delay.
CURVE_RATES = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)


def run_name(point: int, seed: int) -> str:
    return f"point{point}-seed{seed}"


def clean_name(clean: int, seed: int) -> str:
    return f"clean{clean}-seed{seed}"


def training_name(point: int, seed: int) -> str:
    return f"training{point}-seed{seed}"


@dataclass
class Row:
    """One run of the study, with a trial for each detector if it ran to its end."""

    point: int
    seed: int
    name: str
    # The run in which its false alarms are counted: its twin, or itself.
    reference: str
    cells: dict[str, Any]
    trials: dict[str, Trial] = field(default_factory=dict)
    impact: dict[str, float] = field(default_factory=dict)


class Scores:
    """Holds a few numbers for each run, and reads one run at a time to get them."""

    def __init__(self, store: Store) -> None:
        self.store, self.index = store, store.index
        self.points: list[dict[str, Any]] = store.index["points"]
        self.rows = [self._row(p, s) for p in range(len(self.points)) for s in self.index["seeds"]]
        self.detectors = list(dict.fromkeys(name for row in self.rows for name in row.trials))
        self._by_point: dict[int, list[Row]] = {}
        for row in self.rows:
            self._by_point.setdefault(row.point, []).append(row)

    def at(self, point: int | None) -> list[Row]:
        """Return the runs of one point or, for None, all of them."""
        return self.rows if point is None else self._by_point.get(point, [])

    def estimates(self, detector: str, point: int | None = None) -> dict[str, Estimate]:
        """Return a detector's figures at one point, or pooled over all."""
        rows = [row for row in self.at(point) if detector in row.trials]

        def known(key: str) -> tuple[list[Any], list[int]]:
            pairs = [(getattr(row.trials[detector], key), row.seed) for row in rows]
            return [v for v, _ in pairs if v is not None], [s for v, s in pairs if v is not None]

        clean = {row.reference: row for row in rows}.values()
        false, seeds = [row.trials[detector].false for row in clean], [row.seed for row in clean]
        negative, positive = self.separation(detector, point)
        return {
            "auc": statistics.area_under_curve(
                negative, positive, len(set(known("twin_score")[1]))
            ),
            "detected": statistics.proportion(*known("detected")),
            "named": statistics.proportion(*known("named")),
            "delay_s": statistics.median(*known("delay")),
            "false_alarms_per_run": statistics.proportion([f.alarms > 0 for f in false], seeds),
            "false_alarms_per_hour": statistics.rate(
                [f.alarms for f in false], [f.hours for f in false], seeds
            ),
            "false_alarms_per_sample": statistics.rate(
                [f.alarmed_samples for f in false], [f.samples for f in false], seeds
            ),
        }

    def impacts(self, point: int | None = None) -> dict[str, Estimate]:
        found = {}
        for key in IMPACTS:
            rows = [row for row in self.at(point) if key in row.impact]
            values, seeds = [row.impact[key] for row in rows], [row.seed for row in rows]
            found[f"impact_{key}"] = statistics.median(values, seeds)
        return found

    def separation(
        self, detector: str, point: int | None = None
    ) -> tuple[list[float], list[float]]:
        """Return the highest score during the attack's time, in the twins and the attacked runs."""
        trials = [row.trials[detector] for row in self.at(point) if detector in row.trials]
        pairs = [(t.twin_score, t.score) for t in trials if t.twin_score is not None]
        return [pair[0] for pair in pairs], [pair[1] or 0.0 for pair in pairs]

    def delay_curves(self) -> dict[str, list[tuple[float, float, float]]]:
        """Return each detector's false alarms, detection rate and median delay by threshold."""
        thresholds, rates = {}, {}
        for name in self.detectors:
            clean = {r.reference: r.trials[name].false.peak for r in self.rows if name in r.trials}
            peaks = np.array(list(clean.values()))
            levels = np.quantile(peaks, 1 - np.array(CURVE_RATES), method="higher")
            thresholds[name] = np.unique(levels)[::-1]
            rates[name] = [float((peaks > level).mean()) for level in thresholds[name]]
        delays: dict[str, list[list[float | None]]] = {name: [] for name in self.detectors}
        for row in self.rows:
            attacked = [name for name, trial in row.trials.items() if trial.detected is not None]
            for name, judge in self._judges(row, attacked):
                delays[name].append([judge.delay(level) for level in thresholds[name]])
        curves: dict[str, list[tuple[float, float, float]]] = {}
        for name, table in delays.items():
            for rate, column in zip(rates[name], np.array(table, dtype=float).T, strict=False):
                found = column[~np.isnan(column)]
                if len(found):
                    entry = (rate, len(found) / len(column), float(np.median(found)))
                    curves.setdefault(name, []).append(entry)
        return curves

    def others(self) -> Iterator[dict[str, Any]]:
        """Yield the twins, and the runs for calibration and training."""
        for purpose, names in self.index["others"].items():
            for name in names:
                outcome = self.store.outcome(name)
                seed = int(name.rpartition("seed")[2])
                row = {"run": name, "purpose": purpose, "seed": seed, "status": outcome["status"]}
                yield row | {"cause": outcome.get("cause")}

    def write(self, folder: Path) -> None:
        labels = list(self.points[0]["labels"])
        first = ["run", "status", "seed", *labels]
        columns = dict.fromkeys([*first, *(key for row in self.rows for key in row.cells)])
        write_csv(
            folder / "runs.csv",
            sorted(columns, key=lambda key: key == "cause"),
            (row.cells for row in self.rows),
        )
        others = ["run", "purpose", "status", "seed", "cause"]
        write_csv(folder / "other_runs.csv", others, self.others())
        rows = list(self._score_rows())
        keys = dict.fromkeys(["point", *labels, "detector", *(key for row in rows for key in row)])
        write_csv(folder / "scores.csv", list(keys), rows)

    def _score_rows(self) -> Iterator[dict[str, Any]]:
        for point in [*range(len(self.points)), None]:
            place = (
                {"point": None}
                if point is None
                else {"point": point} | self.points[point]["labels"]
            )
            for name in self.detectors:
                rows = [row for row in self.at(point) if name in row.trials]
                levels = {row.cells[f"{name}.threshold"] for row in rows}
                cells: dict[str, Any] = {"detector": name, "runs": len(rows)}
                cells["threshold"] = levels.pop() if len(levels) == 1 else None
                for key, estimate in (self.estimates(name, point) | self.impacts(point)).items():
                    cells |= dict(zip((key, f"{key}_low", f"{key}_high"), estimate, strict=True))
                if rows:
                    yield place | cells

    def _judges(self, row: Row, detectors: Sequence[str]) -> Iterator[tuple[str, Judge]]:
        if not detectors:
            return
        digest = Digest(self.store.run_folder(row.name))
        twin = Digest(self.store.run_folder(row.reference)) if row.reference != row.name else None
        # Every attack counts, also one that a detector's inputs cannot show, or a detector that
        # watches little would lead the table.
        attacks = episodes(Run(self.store.run_folder(row.name)))
        for name in detectors:
            if trace := digest.trace(name, attacks):
                grace = self.points[row.point]["grace_s"]
                yield name, Judge(trace, twin.trace(name) if twin else None, grace)

    def _row(self, point: int, seed: int) -> Row:
        name, twin = run_name(point, seed), clean_name(self.points[point]["clean"], seed)
        # A run without attackers is its own twin.
        twinned = self.index["twins"] and self.points[point].get("attacked", True)
        outcome = self.store.outcome(name)
        clean = self.store.outcome(twin) if twinned else outcome
        cells = {"run": name, "status": outcome["status"], "seed": seed} | self.points[point][
            "labels"
        ]
        cells |= {"simulated_s": outcome.get("simulated_s"), "cause": outcome.get("cause")}
        row = Row(point, seed, name, twin if twinned else name, cells)
        if outcome["status"] not in WHOLE:
            return row
        if clean["status"] not in WHOLE:
            cells["cause"] = f"it is not scored, because its twin {twin} is {clean['status']}."
            return row
        own = Digest(self.store.run_folder(name)).part("vitals")
        if "freq" in own:
            cells |= {"lowest_hz": np.nanmin(own["freq"]), "highest_hz": np.nanmax(own["freq"])}
        if twinned:
            row.impact = impact(own, Digest(self.store.run_folder(twin)).part("vitals"))
            cells |= {f"impact_{key}": value for key, value in row.impact.items()}
        for detector, judge in self._judges(row, list(outcome["detectors"])):
            threshold = outcome["detectors"][detector]["threshold"]
            threshold = 0.5 if threshold is None else threshold
            trial = row.trials[detector] = judge.trial(threshold, clean["simulated_s"])
            scores = {
                "detected": trial.detected,
                "delay_s": trial.delay,
                "blamed": trial.blamed,
                "named": trial.named,
                "score": trial.score,
                "twin_score": trial.twin_score,
                "threshold": threshold,
                "false_alarms": trial.false.alarms,
                "sample_auc": outcome["detectors"][detector]["auc"],
            }
            cells |= {f"{detector}.{key}": value for key, value in scores.items()}
        return row
