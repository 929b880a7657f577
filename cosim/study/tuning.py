"""Gives detectors their models and thresholds, from runs that are not scored."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cosim import learning
from cosim.errors import RunError, SettingError, explain
from cosim.runtime.progress import Progress
from cosim.scenario import documents
from cosim.scenario.plan import Plan
from cosim.scoring import statistics
from cosim.streams import Array
from cosim.study.design.expansion import StudyDesign
from cosim.study.design.points import Point, hashed
from cosim.study.digest import Digest
from cosim.study.storage.run_spec import RunSpec
from cosim.study.storage.store import Store


def train(design: StudyDesign, store: Store, runs: Sequence[RunSpec], progress: Progress) -> None:
    """Fit each learner, unless the folder has a model that came from the very same runs."""
    wanted = design.study.training
    assert wanted
    folder = store.folder / "models"
    stored: dict[str, bytes] = {}
    for path in sorted(folder.glob("[!.]*.npz")):
        with suppress(SettingError):
            stored[learning.read_about(path).get("recipe", "")] = path.read_bytes()
    # Cases with different scenarios may have different channels, so they share no model unasked.
    groups = _groups(design, runs, lambda point: point.source if wanted.cases else point.clean)
    groups = [(design.points, list(runs))] if wanted.pooled else groups
    for number, (points, specs) in enumerate(groups):
        suffix = f"-{number}" if len(groups) > 1 else ""
        learners = {detector: point for point in points[::-1] for detector in point.untrained}
        for detector, first in learners.items():
            path = folder / f"{detector}{suffix}.npz"
            fingerprint = hashed(
                [first.definition[f"federates.{detector}"], _origin(store, specs, detector)]
            )
            if fingerprint not in stored:
                progress.announce(f"Training {detector}.")
                _fit(design, store, first, detector, specs, path, fingerprint)
            elif not path.exists() or path.read_bytes() != stored[fingerprint]:
                path.write_bytes(stored[fingerprint])
            if name := wanted.save_as.get(detector):
                learning.models_folder().mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, learning.models_folder() / f"{name}{suffix}.npz")
            for point in points:
                if detector in point.untrained:
                    point.found.setdefault(detector, {})["model"] = str(path)
                    point.name_files([path], design.builder.read)


def _origin(store: Store, runs: Sequence[RunSpec], detector: str) -> list[Any]:
    """Return what a detector's examples were made from."""
    outcomes = (store.outcome(spec.name) for spec in runs if detector in spec.learners)
    return [
        [one["status"], one["recipe"]["simulation"], one["recipe"]["watchers"].get(detector)]
        for one in outcomes
    ]


def _fit(
    design: StudyDesign,
    store: Store,
    point: Point,
    detector: str,
    runs: Sequence[RunSpec],
    path: Path,
    fingerprint: str,
) -> None:
    parts = [Digest(store.run_folder(run.name)).part(f"examples/{detector}") for run in runs]
    parts = _require(store, list(filter(None, parts)), detector, runs)
    document = documents.from_python(point.scenario, "training")
    for name, packed in point.classes.items():
        document.data["federates"][name]["use"] = packed.cls
    learner: Any = Plan(document, training=True).federates[detector]
    seeds = sorted({run.seed for run in runs})
    about = {"study": design.name, "runs": len(parts), "seeds": seeds, "recipe": fingerprint}
    try:
        examples = {key: _joined(key, [part[key] for part in parts]) for key in parts[0]}
        learning.write_model(path, type(learner).__name__, learner.fit(examples), about)
    except Exception as error:
        raise RunError(f'training "{detector}" failed: {explain(error)}', store.folder) from error


def _joined(key: str, parts: Sequence[Array]) -> Array:
    if len(shapes := sorted({part.shape[1:] for part in parts})) > 1:
        raise ValueError(
            f'an example of "{key}" has the shape {shapes[0]} in one run and {shapes[1]} in '
            "another. To learn from several grids, make an example of each target."
        )
    return np.concatenate(parts)


def calibrate(
    design: StudyDesign, store: Store, runs: Sequence[RunSpec]
) -> dict[str, dict[str, float]]:
    """Set each detector's threshold, and return them by the group of points that shares them."""
    wanted = design.study.calibration
    assert wanted
    thresholds: dict[str, dict[str, float]] = {}
    groups = _groups(design, runs, lambda point: None if wanted.cases else point.clean)
    for number, (points, specs) in enumerate(groups):
        found = thresholds[str(number)] = {}
        for detector in dict.fromkeys(name for point in points for name in point.detectors):
            traces = {o.name: Digest(store.run_folder(o.name)).trace(detector) for o in specs}
            peaks = {name: one.peak for name, one in traces.items() if one and len(one.peak)}
            usable = _require(store, list(peaks.values()), detector, specs)
            hours = sum(store.outcome(name)["simulated_s"] for name in peaks) / 3600
            have = {"run": len(usable) + 1, "sample": sum(map(len, usable)) + 1, "hour": hours}
            rate = wanted.false_alarm_rate
            if rate * have[wanted.per] < 1 - 1e-9:
                message = f'too little clean data to calibrate "{detector}". Add seeds.'
                raise RunError(message, store.folder)
            found[detector] = statistics.threshold_for(usable, hours, rate, wanted.per)
            daily = statistics.daily_threshold(usable, hours, wanted.per_day or 0.0)
            for point in (point for point in points if detector in point.detectors):
                point.found.setdefault(detector, {})["threshold"] = found[detector]
                point.daily_thresholds |= {} if daily is None else {detector: daily}
            store.index["calibration_hours"] = hours
    return thresholds


def _groups(
    design: StudyDesign, runs: Sequence[RunSpec], key: Callable[[Point], object]
) -> list[tuple[list[Point], list[RunSpec]]]:
    """Pair the points that share a model or a threshold with the runs that it comes from."""
    return [
        (
            [point for point in design.points if key(point) == shared],
            [run for run in runs if key(run.point) == shared],
        )
        for shared in dict.fromkeys(map(key, design.points))
    ]


def _require(store: Store, parts: list[Any], detector: str, runs: Sequence[RunSpec]) -> list[Any]:
    if not parts:
        causes = (store.outcome(run.name).get("cause") for run in runs)
        cause = next(filter(None, causes), "it is in none of them, or gave nothing.")
        message = f'none of the {len(runs)} runs that prepare "{detector}" is of use: {cause}'
        raise RunError(message, store.folder)
    return parts
