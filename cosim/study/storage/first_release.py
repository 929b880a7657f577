"""Folders of the first release, which have one fingerprint for the study and none for its runs."""

import hashlib
import json
from typing import Any

from cosim.errors import InputError, Problem
from cosim.scenario import documents
from cosim.scenario.file import Scenario
from cosim.streams import plain
from cosim.study.design.expansion import StudyDesign
from cosim.study.storage.store import Store, run_name

# Its defaults for settings that a resolved scenario now leaves out unless they are given.
_DEFAULTS = {
    "max_step": 1 / 30,
    "voltage_noise": 0.001,
    "current_noise": 0.005,
    "frequency_noise": 0.001,
}


def wrote(store: Store) -> bool:
    return "fingerprint" in store.index


def require_finished(store: Store, design: StudyDesign) -> None:
    """Raise InputError unless the folder holds this very study, with nothing left to run."""
    index = store.index
    points = range(len(index.get("points", [])))
    names = [run_name(point, seed) for point in points for seed in index["seeds"]]
    names += [name for listed in index.get("others", {}).values() for name in listed]
    if not all(map(store.has, names)) or _fingerprint(store, design) != index["fingerprint"]:
        message = (
            "was written by an earlier release, which did not record what each run was made from "
            "or check causality, so its runs cannot be mixed with new ones. It still opens, and "
            "`cosim report` scores it. Choose another folder, or start over with --overwrite."
        )
        raise InputError(Problem(message, str(store.folder)))


def _fingerprint(store: Store, design: StudyDesign) -> str | None:
    """Return what that release made of a study, or None if it uses anything newer."""
    study, points = design.study, []
    if study.dataset or any(point.variations for point in design.points):
        return None
    for number, point in enumerate(design.points):
        stored = sorted(store.folder.glob(f"runs/[pt]*[a-z]{number}-seed*/scenario.yaml"))
        if not stored:
            return None
        old = documents.read(stored[0]).data
        again = Scenario(documents.from_python(_with_keys_of(old, point.scenario, {}), "scenario"))
        if again.problems or again.resolved() != point.scenario:
            return None
        then = _with_keys_of(old, point.scenario, _DEFAULTS)
        points.append([then | {"description": ""}, point.kept])
    keys = study.model_dump(include={"seeds", "twins", "calibration", "training"})
    for part, newer in (("calibration", "per_day"), ("training", "pooled")):
        if keys.get(part) and keys[part].pop(newer):
            return None
    keys["twins"] &= store.index["twins"] or not any(p.attacks_a_recording for p in design.points)
    text = json.dumps(plain([keys, points, [case.name for case in study.cases], list(study.sweep)]))
    files = {path for point in design.points for path in point.files}
    for folder in sorted({str(path.parent) for path in files}, key=len, reverse=True):
        text = text.replace(json.dumps(folder)[1:-1], "")
    contents = [hashlib.sha256(design.builder.read(path)).hexdigest() for path in files]
    contents += {h for p in design.points for name, h in p.code.items() if name not in p.classes}
    return hashlib.sha256("".join([text, *sorted(contents)]).encode()).hexdigest()


def _with_keys_of(old: Any, new: Any, defaults: dict[str, float]) -> Any:
    """Leave out the settings that were added since."""
    if isinstance(old, dict) and isinstance(new, dict):
        new = {key: value for key, value in defaults.items() if old.get(key) == value} | new
        return {key: _with_keys_of(old[key], new[key], defaults) for key in old if key in new}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [_with_keys_of(was, now, defaults) for was, now in zip(old, new, strict=True)]
    return new
