"""Expands a study file into its points, and validates every one before any runs."""

import hashlib
import inspect
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from cosim import scenario
from cosim.detector import Detector
from cosim.errors import InputError, KeyPath, Problem, suggest
from cosim.formats import limits
from cosim.learning import Learner
from cosim.runtime.progress import Progress
from cosim.scenario import documents, registry
from cosim.scenario.documents import Document
from cosim.scenario.plan import Plan
from cosim.scenario.validation import Validator
from cosim.scoring.impact import vital_channels
from cosim.streams import plain
from cosim.study import guests, shipping
from cosim.study.file import StudyFile

SEEN = "seen"


@dataclass
class Point:
    """One combination of case and swept values."""

    labels: dict[str, Any]
    source: str  # the file of its scenario
    scenario: dict[str, Any]  # resolved
    files: list[Path]
    attackers: list[str]
    # For each attacker, the stage of the stream that it alters.
    stages: dict[str, str]
    detectors: list[str]
    # For each detector that has yet to learn, the streams that it reads.
    untrained: dict[str, list[str]]
    kept: list[str]
    vitals: list[str]
    # Points that differ in their attackers alone have the same number here.
    clean: int = 0


def is_among(case: str, patterns: Sequence[str]) -> bool:
    return any(case == pattern or fnmatchcase(case, pattern) for pattern in patterns)


class Design(Validator):
    """A study that is ready to run. Raises `InputError` with every problem that it finds."""

    def __init__(
        self, document: Document, progress: Progress, detectors: Sequence[str] = ()
    ) -> None:
        super().__init__(document)
        self.name = Path(document.places[()][0]).stem
        study = self.validate(StudyFile, document.data)
        if study is None:
            raise InputError(*self.problems)
        self.study, self._guests = study, detectors
        self._check_names_and_seeds()
        count = max(len(study.cases), 1) * math.prod(map(len, study.sweep.values()))
        self._check_size(count)
        self.points: list[Point] = []
        self._matched: set[str] = set()
        # The modules of federates that come from other packages.
        self._installed: set[Path] = set()
        progress.begin(count, "Checking points")
        for done, (case, choice) in enumerate(self._combinations()):
            try:
                self.points.append(self._point(case, choice, progress))
            except InputError as error:
                self.problems += error.problems
            progress.advance(done + 1)
        if not self.problems:
            self._check_against_points()
        if self.problems:
            raise InputError(*self.problems)
        keys: dict[str, int] = {}
        for point in self.points:
            others = point.scenario["federates"].items()
            federates = {
                name: entry
                for name, entry in others
                if name not in point.attackers and entry.get("enabled", True)
            }
            key = json.dumps(
                point.scenario | {"federates": federates, "description": "", "seed": 0}
            )
            point.clean = keys.setdefault(key, len(keys))

    def fingerprint(self) -> str:
        """Hash everything that decides the results: settings and contents, but no paths."""
        text = json.dumps(
            [
                self.study.model_dump(include={"seeds", "twins", "calibration", "training"}),
                [[point.scenario | {"description": ""}, point.kept] for point in self.points],
                [case.name for case in self.study.cases],
                list(self.study.sweep),
            ]
        )
        files = sorted({path for point in self.points for path in point.files})
        contents = sorted(
            hashlib.sha256(path.read_bytes()).hexdigest() for path in [*files, *self._installed]
        )
        for folder in sorted({str(path.parent) for path in files}, key=len, reverse=True):
            text = text.replace(json.dumps(folder)[1:-1], "")
        return hashlib.sha256("".join([text, *contents]).encode()).hexdigest()

    def _check_size(self, points: int) -> None:
        study = self.study
        seeds = len(study.seeds) * (1 + study.twins)
        seeds += sum(len(part.seeds) for part in (study.calibration, study.training) if part)
        if points > limits.STUDY_POINTS or points * seeds > limits.STUDY_RUNS:
            self.complain(
                ("sweep",) if study.sweep else ("seeds",),
                f"{points:,} points make up to {points * seeds:,} runs. The limit is "
                f"{limits.STUDY_POINTS:,} points and {limits.STUDY_RUNS:,} runs.",
            )
            raise InputError(*self.problems)

    def _check_names_and_seeds(self) -> None:
        study = self.study
        names = [case.name for case in study.cases]
        if len(set(names)) < len(names):
            self.complain(("cases",), "two cases have the same name.")
        if "seed" in study.sweep or "seed" in study.set:
            self.complain(("seeds",), "give the seeds here, and not under `sweep` or `set`.")
        if not (study.seeds or study.training):
            self.complain(("seeds",), "give at least one, unless the study only trains.")
        used = set(study.seeds)
        for key, part in (("calibration", study.calibration), ("training", study.training)):
            if part is None:
                continue
            if shared := used & set(part.seeds):
                self.complain((key, "seeds"), f"seed {min(shared)} is in use. Keep them apart.")
            used |= set(part.seeds)
            for name in part.cases:
                if not any(is_among(case, [name]) for case in names):
                    self.complain(
                        (key, "cases"), f'there is no case "{name}".{suggest(name, names)}'
                    )

    def _check_against_points(self) -> None:
        for pattern in set(self.study.keep) - self._matched:
            self.complain(("keep",), f'no stream matches "{pattern}".')
        self._check_calibration()
        learners = {name for point in self.points for name in point.untrained}
        training = self.study.training
        if not (self.study.seeds or learners):
            self.complain(("training",), "no detector here learns, or each has a `model` already.")
        for name in set(training.save_as) - learners if training else ():
            self.complain(
                ("training", "save_as"), f'"{name}" does not learn.{suggest(name, learners)}'
            )

    def _check_calibration(self) -> None:
        wanted = self.study.calibration
        if wanted is None:
            return
        detectors = {name for point in self.points for name in point.detectors}
        for key in self.study.sweep:
            if documents.key_path(key) in {("federates", name, "threshold") for name in detectors}:
                self.complain(("sweep", key), "`calibration` sets this. Remove one of the two.")
        hours = len(wanted.seeds) * min(point.scenario["duration"] for point in self.points) / 3600
        if wanted.per == "hour" and wanted.false_alarm_rate * hours < 1:
            message = f"these make {hours:.3g} clean hours, too few to see this rate. Add seeds."
            self.complain(("calibration", "seeds"), message)

    def _combinations(self) -> Iterator[tuple[int | None, tuple[int, ...]]]:
        choices = list(itertools.product(*(range(len(v)) for v in self.study.sweep.values())))
        cases: Sequence[int | None] = range(len(self.study.cases)) if self.study.cases else [None]
        return itertools.product(cases, choices)

    def _scenario(self, case: int | None, choice: tuple[int, ...]) -> Document:
        """Apply `set`, the case and the sweep, in that order, each with its place in the study."""
        study = self.study
        source: KeyPath = ("scenario",)
        changes: list[tuple[str, KeyPath]] = [(key, ("set", key)) for key in study.set]
        if case is not None:
            source = ("cases", case, "scenario") if study.cases[case].scenario else source
            changes += [(key, ("cases", case, "set", key)) for key in study.cases[case].set]
        changes += [(key, ("sweep", key, i)) for key, i in zip(study.sweep, choice, strict=True)]
        try:
            file = documents.locate(self.document.part(source).data, registry.bundled(), "scenario")
        except ValueError as error:
            raise InputError(self.document.problem(source, str(error))) from None
        document = scenario.read(file)
        for key, place in changes:
            scenario.override(document, documents.key_path(key), self.document.part(place))
        for use in self._guests:
            guests.add_detector(document, use)
        return document

    def _point(self, case: int | None, choice: tuple[int, ...], progress: Progress) -> Point:
        study = self.study
        labels = {} if case is None else {"case": study.cases[case].name}
        for (key, values), position in zip(study.sweep.items(), choice, strict=True):
            value = plain(values[position])
            labels[key] = json.dumps(value) if isinstance(value, dict | list) else value
        document = self._scenario(case, choice)
        plan = Plan(document, progress.announce, training=study.training is not None)
        federates, nodes = plan.federates, plan.graph.nodes
        detectors = [name for name, one in federates.items() if isinstance(one, Detector)]
        seen = {name: nodes[name].sources(feedback=False) for name in detectors}
        self._installed |= {
            Path(inspect.getfile(type(one)))
            for name, one in federates.items()
            if not type(one).__module__.startswith(("federates.", "_cosim_user_", "__main__"))
        }
        kept = set()
        for pattern in study.keep:
            found = (
                set(itertools.chain(*seen.values())) if pattern == SEEN else plan.matching(pattern)
            )
            self._matched |= {pattern} if found else set()
            kept |= found
        grids = {name for name, one in federates.items() if one.role == "grid"}
        truth = {s: d for s, d in plan.streams.items() if s.partition(".")[0] in grids}
        return Point(
            labels,
            document.places[()][0],
            {key: value for key, value in plan.scenario.resolved().items() if key != "compare"},
            shipping.files_of(plan.scenario.files),
            [name for name, one in federates.items() if one.role == "attack"],
            {name: before for name, (before, _) in plan.labelled().items()},
            detectors,
            {
                name: [wire.source for wires in nodes[name].wires.values() for wire in wires]
                for name, one in federates.items()
                if isinstance(one, Learner) and not one.model
            },
            sorted(kept),
            sorted({stream for stream, _ in vital_channels(truth).values()}),
        )


def read(source: scenario.Source, overrides: scenario.Overrides = ()) -> Document:
    """Read a study from a file, a bundled name or a mapping.

    An override of a study key, such as `seeds`, changes that. Any other goes to the scenario.
    """
    if isinstance(source, str | Path):
        try:
            file = documents.locate(source, registry.bundled(registry.STUDIES), "study")
        except ValueError as error:
            raise InputError(str(error)) from None
        document = documents.read(file)
    else:
        document = documents.from_python(source, "study")
    if "federates" in document.data or "extends" in document.data:
        message = "this is a scenario. Run it with `cosim run`, or name it in a study's `scenario`."
        raise InputError(Problem(message, document.places[()][0]))
    for path, value in scenario.parse_overrides(overrides):
        if path and path[0] in ("set", "sweep") and len(path) > 1:
            path = (path[0], ".".join(map(str, path[1:])))
        elif not path or path[0] not in StudyFile.model_fields:
            path = ("set", ".".join(map(str, path)))
        if path[0] in ("set", "sweep") and len(path) > 1:
            # The file may spell the same path another way, such as attacks[0] for attacks.0.
            written = document.data.get(path[0])
            keys = written if isinstance(written, dict) else {}
            same = [
                k for k in keys if documents.key_path(str(k)) == documents.key_path(str(path[1]))
            ]
            document.put((path[0], same[0] if same else path[1]), value)
        else:
            scenario.override(document, path, value)
    return document
