"""Runs a study: training, then calibration, then the runs that are scored, and its dataset."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosim.runtime.progress import Progress
from cosim.scenario import registry
from cosim.study import marking, tuning
from cosim.study.analysis import result_file
from cosim.study.analysis.tables import Scores
from cosim.study.design.expansion import StudyDesign, is_among
from cosim.study.design.points import Point
from cosim.study.storage import extension, first_release, store
from cosim.study.storage.run_cache import RunCache
from cosim.study.storage.run_spec import RunSpec
from cosim.study.storage.store import clean_name, run_name, training_name
from cosim.study.workers import causality
from cosim.study.workers.dispatch import Workers

# Causality is checked in the runs of so many seeds at each point.
_CHECKED_SEEDS = 2
_NOT_RUN = "None of the runs that test it, those of the first seeds, has finished."
_NOT_REPEATABLE = "It needs equipment, or a program that is started by hand."


def run_study(
    checked: StudyDesign,
    out: str | Path | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Progress,
    rescore: bool = False,
) -> Scores:
    """Carry out what the folder does not hold yet, and write the tables."""
    inputs = {path for point in checked.points for path in point.files}
    with (
        Workers(workers, scheduler, checked.study.timeout, progress) as pool,
        store.opened(out, checked.name, inputs, overwrite) as folder,
    ):
        if first_release.wrote(folder):
            first_release.require_finished(folder, checked)
            progress.announce("An earlier release made these runs, and did not check causality.")
        else:
            extension.check(folder, checked, rescore)
            cache = RunCache(folder, pool, checked.builder.bundle, progress)
            _Phases(checked, folder, cache, progress).run()
        scores = Scores(folder)
        scores.write(folder.folder)
        result_file.write(scores)
    return scores


class _Phases:
    def __init__(
        self, design: StudyDesign, folder: store.Store, cache: RunCache, progress: Progress
    ) -> None:
        self._design, self._study, self._points = design, design.study, design.points
        self._store, self._cache, self._progress = folder, cache, progress
        self._first: dict[int, Point] = {}
        for point in self._points:
            self._first.setdefault(point.clean, point)
        self._training, self._calibration = self._training_runs(), self._calibration_runs()
        self._twins = self._twins_of(self._study.seeds, "twin")
        self._scored, self._dataset = self._scored_runs(), self._dataset_runs()
        self._probed = [spec for spec in self._scored if spec.probes]
        self._untried = {name for spec in self._probed for name in spec.probes}

    def run(self) -> None:
        cache = self._cache
        thresholds: dict[str, dict[str, float]] = {}
        # The index of a folder that is extended stays true until its scored runs are renamed.
        if "points" not in self._store.index:
            self._save_index(thresholds)
        if self._training:
            cache.arrange(self._training)
            cache.complete(self._training, "Training runs")
            tuning.train(self._design, self._store, self._training, self._progress)
        if self._calibration:
            cache.arrange(self._calibration)
            cache.complete(self._calibration, "Calibration runs")
            thresholds = tuning.calibrate(self._design, self._store, self._calibration)
        # Runs that share their grid come in a row, so that a worker simulates it once.
        order = {seed: position for position, seed in enumerate(self._study.seeds)}
        runs = sorted(self._twins + self._scored, key=lambda s: (order[s.seed], s.point.clean))
        cache.arrange(runs + self._dataset, lambda: self._save_index(thresholds))
        self._save_causality()
        cache.complete(runs, "Runs", self._added)
        cache.complete(self._dataset, "Dataset runs")
        cache.tidy()
        if self._study.assess:
            marking.mark(self._store, self._scored, self._progress)
        for key, words in (
            ("peeks", "looks ahead"),
            ("unchecked", "was not tested for looking ahead"),
        ):
            for detector, sentence in self._store.index[key].items():
                self._progress.announce(f'"{detector}" {words}. {sentence}')

    def _training_runs(self) -> list[RunSpec]:
        return [
            RunSpec(training_name(number, seed), point, seed, "training")
            for number, point in enumerate(self._points)
            if point.untrained
            for seed in self._design.training_seeds(number)
        ]

    def _calibration_runs(self) -> list[RunSpec]:
        wanted = self._study.calibration
        if wanted is None:
            return []
        distinct: dict[int, Point] = {}
        for point in (point for point in self._points if _is_pooled(point, wanted.cases)):
            distinct.setdefault(point.clean, point)
        specs = []
        for turn, point in enumerate(distinct.values()):
            # Pooled runs must be independent, so each seed goes to one case alone.
            dealt = wanted.seeds[turn :: len(distinct)] if wanted.cases else wanted.seeds
            specs += [
                RunSpec(clean_name(point.clean, seed), point, seed, "calibration", clean=True)
                for seed in dealt
            ]
        return specs

    def _scored_runs(self) -> list[RunSpec]:
        """A detector gets every probe in its first run. A user's gets one in some more."""
        specs, met = [], set()
        for position, seed in enumerate(self._study.seeds):
            for number, point in enumerate(self._points):
                probes = {}
                for name in point.reads if position < _CHECKED_SEEDS else ():
                    detector = (name, point.definition[f"federates.{name}"])
                    if detector not in met:
                        probes[name] = causality.ALL_PROBES
                    elif not self._is_tested(point, name):
                        probes[name] = 1
                    met.add(detector)
                specs.append(RunSpec(run_name(number, seed), point, seed, probes=probes))
        return specs

    def _is_tested(self, point: Point, detector: str) -> bool:
        """Say whether it is a bundled detector, whose causality our own tests have shown."""
        entry = registry.registered().get(point.scenario["federates"][detector]["use"])
        return bool(entry and entry.value.startswith("federates."))

    def _dataset_runs(self) -> list[RunSpec]:
        specs = []
        for split, seeds in self._study.dataset.seeds().items() if self._study.dataset else ():
            purpose = f"dataset-{split}"
            specs += [] if self._design.pools_dataset else self._twins_of(seeds, purpose)
            for number, point in enumerate(self._points):
                own = self._design.dataset_seeds(number)[split]
                specs += [RunSpec(f"dataset{number}-seed{s}", point, s, purpose) for s in own]
        return specs

    def _twins_of(self, seeds: Sequence[int], purpose: str) -> list[RunSpec]:
        attacked = [point for point in self._points if point.attackers and self._study.twins]
        return [
            RunSpec(clean_name(clean, seed), self._first[clean], seed, purpose, clean=True)
            for clean in dict.fromkeys(point.clean for point in attacked)
            for seed in seeds
        ]

    def _save_index(self, thresholds: dict[str, Any]) -> None:
        study = self._study
        others: dict[str, list[str]] = {"training": [], "calibration": [], "twin": []}
        for spec in (*self._training, *self._calibration, *self._twins, *self._dataset):
            others.setdefault(spec.purpose, []).append(spec.name)
        self._store.drop_tables()
        self._store.index |= {
            "thresholds": thresholds,
            "name": self._design.name,
            "description": study.description,
            "changes": self._design.changes,
            "seeds": study.seeds,
            "twins": study.twins,
            "match_alarms": study.match_alarms,
            "assess": study.assess,
            "stock": self._design.is_stock,
            "detectors": self._design.detector_hashes(),
            "design": self._design.design_hash(),
            "sweep": list(study.sweep),
            "draw": self._design.units(),
            "calibration": study.calibration and study.calibration.model_dump(),
            "points": [
                {
                    "labels": point.labels,
                    "clean": point.clean,
                    "attacked": bool(point.attackers),
                    "grace_s": point.scenario["grace"],
                    "recorded": point.attacks_a_recording,
                    "units": self._design.units(point),
                    "daily_thresholds": point.daily_thresholds,
                }
                for point in self._points
            ],
            "others": others,
            "peeks": {},
            "unchecked": {},
        }
        self._store.save()

    def _added(self, spec: RunSpec) -> None:
        """Flag a detector at once, so that a study that is stopped does not rank it."""
        found = self._store.outcome(spec.name).get("causality", {}) if spec.probes else {}
        if any(found.values()) or found.keys() & self._untried:
            self._untried -= found.keys()
            self._save_causality()

    def _save_causality(self) -> None:
        found: dict[str, dict[str, str]] = {"evidence": {}, "unchecked": {}}
        tried: set[str] = set()
        for spec in self._probed:
            for name, result in self._store.outcome(spec.name).get("causality", {}).items():
                tried.add(name)
                # A run that is stored may have had more probes than it gets now.
                for key in found.keys() & result.keys():
                    if result["probe"] < spec.probes.get(name, 0):
                        found[key].setdefault(name, f"In the run {spec.name}, {result[key]}")
        for point in self._points if self._scored else ():
            for name in point.detectors:
                if name not in tried:
                    found["unchecked"][name] = _NOT_RUN if name in point.reads else _NOT_REPEATABLE
        peeks = found["evidence"]
        unchecked = {name: why for name, why in found["unchecked"].items() if name not in peeks}
        self._store.index |= {"peeks": peeks, "unchecked": unchecked}
        self._store.save()


def _is_pooled(point: Point, cases: Sequence[str]) -> bool:
    return not cases or is_among(point.labels["case"], cases)
