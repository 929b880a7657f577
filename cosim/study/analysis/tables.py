"""Scores a study from the runs in its folder, and writes its tables."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from cosim.formats.text import write_csv
from cosim.scoring import statistics
from cosim.scoring.impact import MEASURES, own_peak
from cosim.scoring.statistics import Estimate, Sample
from cosim.study.analysis.rows import VERDICT_COLUMNS, Row, read_row, scorers
from cosim.study.storage.store import Store, clean_name, run_name

# The false-alarm rates per run at which the report shows the delay.
CURVE_RATES = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_COMPARED = ("detected", "auc", "false_alarms_per_run")
_FALSE_ALARM_COLUMNS = ("run", "seed", "detector", "target", "start", "end", "during")


def per_attack(
    rows: Iterable[Row], detector: str, key: str, visible: bool = True
) -> tuple[list[Any], list[int]]:
    """Return one figure of each attack in these runs, where it is known, and the runs' seeds.

    The attacks that no detector could see are left out, or without `visible` taken alone.
    """
    pairs = [
        (value, row.seed)
        for row in rows
        if detector in row.verdicts and row.visible == visible
        for outcome in row.verdicts[detector].attacks
        if (value := getattr(outcome, key)) is not None
    ]
    return [value for value, _ in pairs], [seed for _, seed in pairs]


class Scores:
    """Holds a few numbers for each run, and reads one run at a time to get them."""

    def __init__(self, store: Store) -> None:
        self.store, self.index = store, store.index
        self.points: list[dict[str, Any]] = store.index["points"]
        self._by_point = [
            [
                read_row(store, number, s, run_name(number, s), clean_name(point["clean"], s))
                for s in self.index["seeds"]
            ]
            for number, point in enumerate(self.points)
        ]
        self.rows = [row for rows in self._by_point for row in rows]
        self.detectors = list(dict.fromkeys(name for row in self.rows for name in row.verdicts))
        # The detectors that were caught reading the future, each with the evidence.
        self.peeks: dict[str, str] = self.index.get("peeks") or {}
        self._harmless: dict[tuple[str, ...], list[Row]] = {}
        for row in (row for row in self.rows if row.harmless):
            self._harmless.setdefault(self._swept(row.point), []).append(row)
        self._estimates: dict[tuple[str, int | None], dict[str, Estimate]] = {}

    def at(self, point: int | None) -> list[Row]:
        """Return the runs of one point or, for None, all of them."""
        return self.rows if point is None else self._by_point[point]

    def estimates(self, detector: str, point: int | None = None) -> dict[str, Estimate]:
        """Return a detector's figures at one point, or pooled over all."""
        if (detector, point) not in self._estimates:
            rows = self._scored(point, detector)
            clean = _distinct_references(rows)
            false, seeds = [row.verdicts[detector].false for row in clean], [r.seed for r in clean]
            hourly = statistics.rate([f.alarms for f in false], [f.hours for f in false], seeds)
            self._estimates[detector, point] = {
                "auc": statistics.area_under_curve(*self.separation(detector, point)),
                "detected": statistics.proportion(*per_attack(rows, detector, "detected")),
                "named": statistics.proportion(*per_attack(rows, detector, "named")),
                "delay_s": statistics.median(*per_attack(rows, detector, "delay_s")),
                "false_alarms_per_run": statistics.proportion([f.alarms > 0 for f in false], seeds),
                "false_alarms_per_hour": hourly,
                "false_alarms_per_sample": statistics.rate(
                    [f.alarmed_samples for f in false], [f.samples for f in false], seeds
                ),
                "twin_auc": statistics.area_under_curve(*_separation(detector, rows, [])),
                "false_alarms_per_day": Estimate(*(x and 24 * x for x in hourly)),
            } | self._optional(detector, rows)
        return self._estimates[detector, point]

    def _optional(self, detector: str, rows: Sequence[Row]) -> dict[str, Estimate]:
        """Return the figures that only a study with `per_day` or `assess` has."""
        found = {}
        if (self.index["calibration"] or {}).get("per_day"):
            daily = [(hit, r.seed) for r in rows if r.visible for hit in r.daily.get(detector, ())]
            hits, seeds = [hit for hit, _ in daily], [seed for _, seed in daily]
            found["detected_at_daily_rate"] = statistics.proportion(hits, seeds)
        if self.index.get("assess"):
            apart = per_attack(rows, detector, "detected", visible=False)
            found["detected_invisible"] = statistics.proportion(*apart)
        return found

    def cpu_per_hour(self, detector: str) -> float | None:
        """Return the CPU seconds that a detector takes for an hour of data."""
        rows = [row for row in self.rows if detector in row.cpu_s]
        hours = sum(row.cells["simulated_s"] for row in rows) / 3600
        return sum(row.cpu_s[detector] for row in rows) / hours if hours else None

    def clean_hours(self) -> float:
        """Return the time over which false alarms are counted."""
        clean = _distinct_references([row for row in self.rows if row.verdicts])
        return sum(max(one.false.hours for one in row.verdicts.values()) for row in clean)

    def difference(self, first: str, second: str, point: int | None = None) -> dict[str, Estimate]:
        """Return the first detector's figures less the second's, over the runs that both are in."""
        pair = first, second
        rows = self._scored(point, *pair)
        (mine, seeds), (theirs, _) = (per_attack(rows, name, "detected") for name in pair)
        harmless, clean = self._harmless_for(point, *pair), _distinct_references(rows)
        one, other = ([row.verdicts[name].false.alarms > 0 for row in clean] for name in pair)
        return {
            "detected": statistics.paired_difference(mine, theirs, seeds),
            "auc": statistics.auc_difference(*(_separation(n, rows, harmless) for n in pair)),
            "false_alarms_per_run": statistics.paired_difference(
                one, other, [row.seed for row in clean]
            ),
        }

    def impacts(self, point: int | None = None) -> dict[str, Estimate]:
        found = {}
        for key in MEASURES:
            rows = [row for row in self.at(point) if key in row.impact]
            values, seeds = [row.impact[key] for row in rows], [row.seed for row in rows]
            found[f"impact_{key}"] = statistics.median(values, seeds)
        return found

    def moved(self, point: int | None = None) -> bool:
        """Whether the grid of the median run differs from its twin's in any measure."""
        figures = self.impacts(point)
        differences = (key for key, measure in MEASURES.items() if measure.compare is not own_peak)
        return any(figures[f"impact_{key}"].value for key in differences)

    def separation(self, detector: str, point: int | None = None) -> tuple[Sample, Sample]:
        """Return the AUC's negatives, which are twins and harmless runs, and its positives."""
        harmless = self._harmless_for(point, detector)
        return _separation(detector, self._scored(point, detector), harmless)

    def delay_curves(self) -> dict[str, list[tuple[float, float, float]]]:
        """Return each detector's false alarms, detection rate and median delay by threshold.

        The delay is over the same attacks throughout: those found at the strictest threshold that
        finds any. A looser one adds the hard attacks, and would seem to be slower.
        """
        thresholds, rates = {}, {}
        for name in self.detectors:
            clean = _distinct_references(self._scored(None, name))
            peaks = np.array([row.verdicts[name].false.peak for row in clean])
            levels = np.quantile(peaks, 1 - np.array(CURVE_RATES), method="higher")
            thresholds[name] = np.unique(levels)[::-1]
            rates[name] = [float((peaks > level).mean()) for level in thresholds[name]]
        delays: dict[str, list[tuple[float | None, ...]]] = {name: [] for name in self.detectors}
        for row in (row for row in self.rows if row.attacks and row.visible):
            for name, scorer in scorers(self.store, row):
                delays[name] += zip(*map(scorer.delays, thresholds[name]), strict=True)
        curves: dict[str, list[tuple[float, float, float]]] = {}
        for name, table in delays.items():
            columns = np.array(table, dtype=float).T
            same = next((found for found in ~np.isnan(columns) if found.any()), None)
            # What passes a threshold has passed every looser one, even if the twin does so too.
            earliest = np.fmin.accumulate(columns)
            for rate, column, delay in zip(rates[name], columns, earliest, strict=False):
                if not np.isnan(delay).all():
                    entry = (rate, float(np.mean(~np.isnan(column))), float(np.median(delay[same])))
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

    def false_alarms(self) -> Iterator[dict[str, Any]]:
        """Yield each false alarm of the twins and harmless runs, with what was happening."""
        for row in _distinct_references([row for row in self.rows if row.verdicts]):
            scores = self.store.outcome(row.reference)["detectors"]
            for name in (name for name in row.verdicts if name in scores):
                for one in scores[name].get("false_alarm_list", []):
                    place = {"run": row.reference, "seed": row.seed, "detector": name}
                    yield place | one | {"during": "; ".join(one["during"])}

    def write(self, folder: Path) -> None:
        labels = list(self.points[0]["labels"])
        first = ["run", "status", "seed", *labels, *self.index.get("draw", {})]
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
        marks = ["visible"] * bool(self.index.get("assess"))
        about = ["attack", "attacker", "kind", "targets", "start", "end", *marks, "detector"]
        columns = dict.fromkeys(["run", *first[2:], *about, *VERDICT_COLUMNS])
        write_csv(folder / "attacks.csv", list(columns), self._attack_rows())
        write_csv(folder / "false_alarms.csv", _FALSE_ALARM_COLUMNS, self.false_alarms())
        figures = _with_bounds(dict.fromkeys(_COMPARED, Estimate()))
        keys = dict.fromkeys(["point", *labels, "detector", "other", *figures])
        write_csv(folder / "comparisons.csv", list(keys), self._comparison_rows())

    def _places(self) -> Iterator[tuple[int | None, dict[str, Any]]]:
        for number, point in enumerate(self.points):
            yield number, {"point": number} | point["labels"]
        yield None, {"point": None}

    def _score_rows(self) -> Iterator[dict[str, Any]]:
        checked = "peeks" in self.index
        for point, place in self._places():
            impacts = self.impacts(point)
            for name in self.detectors:
                if not (rows := self._scored(point, name)):
                    continue
                levels = {row.cells[f"{name}.threshold"] for row in rows}
                cells: dict[str, Any] = {"detector": name, "runs": len(rows)}
                cells["threshold"] = levels.pop() if len(levels) == 1 else None
                cells |= _with_bounds(self.estimates(name, point) | impacts)
                cells["attacks"] = sum(len(row.attacks) for row in rows)
                known = checked and name not in self.index.get("unchecked", {})
                cells["peeks"] = name in self.peeks if known else None
                yield place | cells

    def _attack_rows(self) -> Iterator[dict[str, Any]]:
        for row in self.rows:
            place = {"run": row.name, "seed": row.seed} | self.points[row.point]["labels"]
            for number, attack in enumerate(row.attacks):
                about = {"attack": number, "attacker": attack.federate, "kind": attack.kind}
                about |= {"targets": " ".join(attack.targets)}
                about |= {"start": attack.start, "end": attack.end}
                about |= {"visible": row.visible} if "visible" in row.cells else {}
                for name, verdict in row.verdicts.items():
                    outcome = {"detector": name} | asdict(verdict.attacks[number])
                    yield place | row.drawn | about | outcome

    def _comparison_rows(self) -> Iterator[dict[str, Any]]:
        honest = [name for name in self.detectors if name not in self.peeks]
        for point, place in self._places():
            for first, second in combinations(honest, 2):
                if self._scored(point, first, second):
                    figures = _with_bounds(self.difference(first, second, point))
                    yield place | {"detector": first, "other": second} | figures

    def _scored(self, point: int | None, *detectors: str) -> list[Row]:
        return [row for row in self.at(point) if all(name in row.verdicts for name in detectors)]

    def _swept(self, point: int) -> tuple[str, ...]:
        labels = self.points[point]["labels"]
        return tuple(str(value) for key, value in labels.items() if key != "case")

    def _harmless_for(self, point: int | None, *detectors: str) -> list[Row]:
        """Return the harmless runs that a point is set against: those with its swept values."""
        rows = self.rows if point is None else self._harmless.get(self._swept(point), [])
        return [row for row in rows if row.harmless and all(d in row.verdicts for d in detectors)]


def _distinct_references(rows: Sequence[Row]) -> list[Row]:
    """Keep one run for each twin, so that no false alarm is counted twice."""
    return list({row.reference: row for row in rows}.values())


def _separation(
    detector: str, rows: Sequence[Row], harmless: Sequence[Row]
) -> tuple[Sample, Sample]:
    values, seeds = per_attack(rows, detector, "twin_score")
    values += [row.verdicts[detector].false.peak for row in harmless]
    seeds += [row.seed for row in harmless]
    return Sample(values, seeds), Sample(*per_attack(rows, detector, "score"))


def _with_bounds(estimates: Mapping[str, Estimate]) -> dict[str, float | None]:
    return {
        key + suffix: value
        for key, estimate in estimates.items()
        for suffix, value in zip(("", "_low", "_high"), estimate, strict=True)
    }
