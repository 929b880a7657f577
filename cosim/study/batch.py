"""Runs a study: training, then calibration, then the runs that are scored."""

import copy
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from cosim import learning
from cosim.errors import RunError, explain
from cosim.runtime.progress import Progress
from cosim.scenario import documents
from cosim.scenario.plan import Plan
from cosim.scoring import statistics
from cosim.study import cluster, design, store
from cosim.study.design import Design, Point
from cosim.study.digest import Digest
from cosim.study.dispatch import dispatch
from cosim.study.job import Job
from cosim.study.shipping import Parcel
from cosim.study.tables import Scores, clean_name, run_name, training_name

# While thresholds are being found nothing may alarm, or mitigation would act on a clean run.
_NEVER = 1e300

# By run name, what builds its job. Jobs hold files, so they are built only as they are sent.
Jobs = dict[str, partial[Job]]


def conduct(
    checked: Design,
    out: str | Path | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Progress,
) -> Scores:
    """Carry out what the folder does not hold yet, and write the tables."""
    with ExitStack() as resources:
        connect = partial(cluster.connect, workers, scheduler)
        # The user's scheduler is tried first, so that a wrong address leaves no folder behind.
        client = resources.enter_context(connect()) if scheduler else None
        folder = resources.enter_context(store.opened(out, checked, overwrite))

        def carry_out(jobs: Jobs, label: str) -> None:
            nonlocal client
            left = [name for name in jobs if not folder.has(name)]
            if not left:
                return
            if len(left) < len(jobs):
                progress.announce(
                    f"{label}: {len(jobs) - len(left)} of {len(jobs)} are done already."
                )
            client = client or resources.enter_context(connect())
            progress.begin(len(left), label)
            built = (jobs[name](name) for name in left)
            for done, ended in enumerate(dispatch(client, built, checked.study.timeout, progress)):
                folder.add(*ended)
                progress.advance(done + 1)

        _Phases(checked, folder, progress).run(carry_out)
        scores = Scores(folder)
        scores.write(folder.folder)
    return scores


class _Phases:
    def __init__(self, checked: Design, folder: store.Store, progress: Progress) -> None:
        self._study, self._points, self._store = checked.study, checked.points, folder
        self._progress = progress
        self._parcels: dict[tuple[Path, ...], Parcel] = {}
        self._read = cache(Path.read_bytes)
        # Read now, so that a file edited while the study runs does not get into it.
        for point in self._points:
            self._parcel(point)
        self._first: dict[int, Point] = {}
        for point in self._points:
            self._first.setdefault(point.clean, point)
        folder.index |= {
            "name": checked.name,
            "description": self._study.description,
            "seeds": self._study.seeds,
            "twins": self._study.twins,
            "sweep": list(self._study.sweep),
            "calibration": self._study.calibration and self._study.calibration.model_dump(),
            "points": [
                {
                    "labels": point.labels,
                    "clean": point.clean,
                    "attacked": bool(point.attackers),
                    "grace_s": point.scenario["grace"],
                }
                for point in self._points
            ],
        }

    def run(self, carry_out: Callable[[Jobs, str], None]) -> None:
        study = self._study
        training: Jobs = {}
        calibration: Jobs = {}
        if study.training:
            training = {
                training_name(number, seed): partial(self._job, point, seed, training=True)
                for number, point in enumerate(self._points)
                if point.untrained and self._pooled(point, study.training.cases)
                for seed in study.training.seeds
            }
        if study.calibration:
            chosen = [p for p in self._points if self._pooled(p, study.calibration.cases)]
            seeds, pooled = study.calibration.seeds, bool(study.calibration.cases)
            distinct = list({point.clean: point for point in chosen}.values())
            for turn, point in enumerate(distinct):
                # Pooled runs must be independent, so each seed goes to one case alone.
                dealt = seeds[turn :: len(distinct)] if pooled else seeds
                calibration |= self._clean_jobs([point], dealt, calibrating=True)
        attacked = [point for point in self._points if point.attackers and study.twins]
        twins = self._clean_jobs(attacked, study.seeds)
        others = {"training": training, "calibration": calibration, "twin": twins}
        self._store.index["others"] = {purpose: list(jobs) for purpose, jobs in others.items()}
        self._store.save()
        if training:
            carry_out(training, "Training runs")
            self._train({name: job.args[0] for name, job in training.items()})
        if calibration:
            carry_out(calibration, "Calibration runs")
            self._calibrate({name: job.args[0] for name, job in calibration.items()})
        runs: Jobs = {
            run_name(number, seed): partial(self._job, point, seed)
            for seed in study.seeds
            for number, point in enumerate(self._points)
        }
        carry_out(twins | runs, "Runs")

    @staticmethod
    def _pooled(point: Point, cases: Sequence[str]) -> bool:
        return not cases or design.is_among(point.labels["case"], cases)

    def _clean_jobs(
        self, points: Iterable[Point], seeds: Sequence[int], calibrating: bool = False
    ) -> Jobs:
        return {
            clean_name(clean, seed): partial(
                self._job, self._first[clean], seed, clean=True, calibrating=calibrating
            )
            for clean in dict.fromkeys(point.clean for point in points)
            for seed in seeds
        }

    def _parcel(self, point: Point) -> Parcel:
        key = tuple(point.files)
        if key not in self._parcels:
            self._parcels[key] = Parcel.pack(key, self._read)
        return self._parcels[key]

    def _job(
        self,
        point: Point,
        seed: int,
        name: str,
        *,
        clean: bool = False,
        calibrating: bool = False,
        training: bool = False,
    ) -> Job:
        data: dict[str, Any] = copy.deepcopy(point.scenario) | {"seed": seed}
        federates = data["federates"]
        for attacker in point.attackers if clean else ():
            federates[attacker]["enabled"] = False
        for detector in point.detectors if calibrating else ():
            federates[detector]["threshold"] = _NEVER
        kept = [] if calibrating or training else list(point.kept)
        if clean:
            kept = [self._without_attackers(point, stream) for stream in kept]
        learners = point.untrained if training else {}
        read = [stream for streams in learners.values() for stream in streams]
        data["record"] = sorted({*kept, *point.vitals, *read})
        return Job(name, data, self._parcel(point), kept, list(learners))

    @staticmethod
    def _without_attackers(point: Point, stream: str) -> str:
        """Return what a stage of a stream is called in the clean twin."""
        while (writer := stream.partition(".")[0]) in point.attackers and writer in point.stages:
            stream = point.stages[writer]
        return stream

    def _groups(
        self, runs: Mapping[str, Point], key: Callable[[Point], object]
    ) -> list[tuple[list[Point], list[str]]]:
        """Pair the points that share a model or a threshold with the runs that it comes from."""
        return [
            (
                [point for point in self._points if key(point) == shared],
                [name for name, point in runs.items() if key(point) == shared],
            )
            for shared in dict.fromkeys(map(key, self._points))
        ]

    def _train(self, runs: Mapping[str, Point]) -> None:
        assert self._study.training
        # Cases with different scenarios may have different channels, so they never share a model.
        pooled = self._study.training.cases
        groups = self._groups(runs, lambda point: point.source if pooled else point.clean)
        for number, (points, names) in enumerate(groups):
            learners = {detector: point for point in points[::-1] for detector in point.untrained}
            for detector, first in learners.items():
                suffix = f"-{number}" if len(groups) > 1 else ""
                path = self._store.folder / "models" / f"{detector}{suffix}.npz"
                if not path.exists():
                    self._fit(first, detector, names, path)
                    if name := self._study.training.save_as.get(detector):
                        learning.models_folder().mkdir(parents=True, exist_ok=True)
                        shutil.copyfile(path, learning.models_folder() / f"{name}{suffix}.npz")
                for point in points:
                    if detector in point.untrained:
                        point.scenario["federates"][detector]["model"] = str(path)
                        point.files = [*point.files, path]

    def _fit(self, point: Point, detector: str, runs: Sequence[str], path: Path) -> None:
        self._progress.announce(f"Training {detector}.")
        parts = [Digest(self._store.run_folder(name)).part(f"examples/{detector}") for name in runs]
        parts = self._require(list(filter(None, parts)), detector, runs)
        document = documents.from_python(point.scenario, "training")
        learner: Any = Plan(document, training=True).federates[detector]
        try:
            examples = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            about = {"study": self._store.index["name"], "runs": len(parts)}
            learning.write_model(path, type(learner).__name__, learner.fit(examples), about)
        except Exception as error:
            cause = f'training "{detector}" failed: {explain(error)}'
            raise RunError(cause, self._store.folder) from error

    def _calibrate(self, runs: Mapping[str, Point]) -> None:
        wanted = self._study.calibration
        assert wanted
        groups = self._groups(runs, lambda point: None if wanted.cases else point.clean)
        for number, (points, names) in enumerate(groups):
            # Kept once found, so that runs from before and after a resume share them.
            found = self._store.index["thresholds"].setdefault(str(number), {})
            for detector in dict.fromkeys(name for point in points for name in point.detectors):
                if detector not in found:
                    traces = ((n, Digest(self._store.run_folder(n)).trace(detector)) for n in names)
                    peaks = {
                        name: trace.peak for name, trace in traces if trace and len(trace.peak)
                    }
                    hours = sum(self._store.outcome(name)["simulated_s"] for name in peaks) / 3600
                    usable = self._require(list(peaks.values()), detector, names)
                    rate = wanted.false_alarm_rate
                    samples = sum(map(len, usable))
                    have = {"run": len(usable) + 1, "sample": samples + 1, "hour": hours}[
                        wanted.per
                    ]
                    if rate * have < 1 - 1e-9:
                        message = f'too little clean data to calibrate "{detector}". Add seeds.'
                        raise RunError(message, self._store.folder)
                    found[detector] = statistics.threshold_for(usable, hours, rate, wanted.per)
                for point in points:
                    if detector in point.detectors:
                        point.scenario["federates"][detector]["threshold"] = found[detector]
        self._store.save()

    def _require(self, parts: list[Any], detector: str, runs: Sequence[str]) -> list[Any]:
        if not parts:
            causes = (self._store.outcome(name).get("cause") for name in runs)
            cause = next(filter(None, causes), "it is in none of them, or gave nothing.")
            message = f'none of the {len(runs)} runs that prepare "{detector}" is of use: {cause}'
            raise RunError(message, self._store.folder)
        return parts
