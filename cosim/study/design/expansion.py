"""Expands a study file into its points, and validates every one before any runs."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from cosim import scenario
from cosim.errors import InputError, KeyPath, suggest
from cosim.formats import limits
from cosim.runtime.progress import Progress
from cosim.scenario import documents, registry
from cosim.scenario.documents import Document, Place, key_path
from cosim.scenario.validation import Validator
from cosim.streams import plain
from cosim.study.design import added_detectors, seed_reuse
from cosim.study.design.draws import Draw, Draws
from cosim.study.design.file import StudyFile
from cosim.study.design.point_builder import PointBuilder
from cosim.study.design.points import Point, hashed
from cosim.study.design.reading import read as read

_COUNTS = ("seeds", "calibration.seeds", "training.seeds")


def is_among(case: str, patterns: Sequence[str]) -> bool:
    return any(case == pattern or fnmatchcase(case, pattern) for pattern in patterns)


class StudyDesign(Validator):
    """A study that is ready to run. Raises `InputError` with every problem that it finds."""

    def __init__(
        self, document: Document, progress: Progress, detectors: Sequence[str | type] = ()
    ) -> None:
        super().__init__(document)
        self.name = Path(document.places[()][0]).stem
        study = self.validate(StudyFile, document.data)
        if study is None:
            raise InputError(*self.problems)
        self.study, self._guests = study, detectors
        self.changes = {path: _label(value) for path, value in document.changes.items()}
        self._check_names_and_seeds()
        count = max(len(study.cases), 1) * math.prod(map(len, study.sweep.values()))
        self._check_size(count)
        self.points: list[Point] = []
        self._read_scenario = cache(scenario.read)
        source = Path(document.places[()][0])
        is_bundled = source in registry.bundled(registry.STUDIES).values()
        # Whether it is a bundled study, changed at most in how many runs it has.
        self.is_stock = is_bundled and all(path in _COUNTS for path in self.changes)
        proven = is_bundled and not any(map(self._bears_on_draws, self.changes))
        self.builder = PointBuilder(
            study.keep, study.training is not None, progress.announce, proven
        )
        progress.begin(count, "Checking points")
        for done, (case, choice) in enumerate(self._combinations()):
            try:
                self.points.append(self._point(done, case, choice))
            except InputError as error:
                self.problems += error.problems
            progress.advance(done + 1)
        if not self.problems:
            self._check_against_points()
        if self.problems:
            raise InputError(*self.problems)
        # A recording has glitches of its own, which only a twin tells from detections.
        if "twins" not in study.model_fields_set:
            twins = any(point.attacks_a_recording for point in self.points)
            study = self.study = study.model_copy(update={"twins": twins})
        keys: dict[str, int] = {}
        for point in self.points:
            point.clean = keys.setdefault(point.clean_key, len(keys))
            for key in ("calibration", *["training"] * bool(point.untrained)):
                part = getattr(study, key)
                unused = [] if getattr(part, "pooled", False) else ["pooled"]
                how = part and part.model_dump(exclude={"seeds", "save_as", "per_day", *unused})
                point.definition[key] = hashed(how)

    def _bears_on_draws(self, change: str) -> bool:
        """Say whether a `--set` path could make a drawn value wrong."""
        path = key_path(change)
        if path[0] != "federates":
            return path[0] not in ("seeds", "calibration", "training", "dataset")
        return path[2:] not in (("enabled",), ("model",), ("threshold",))

    def units(self, only: Point | None = None) -> dict[str, str]:
        """Return the base unit of each drawn path, or none where its cases disagree."""
        found: dict[str, set[str]] = {}
        for point in [only] if only else self.points:
            for variation in point.variations.values():
                for path, drawn in variation.drawn.items():
                    found.setdefault(path, set()).add(drawn.unit)
        return {path: min(units) if len(units) == 1 else "" for path, units in found.items()}

    def detector_hashes(self) -> dict[str, str]:
        """Return a hash of each detector's settings and code."""
        found: dict[str, set[str]] = {}
        for point in self.points:
            for name in point.detectors:
                found.setdefault(name, set()).add(point.definition[f"federates.{name}"])
        return {name: hashed(sorted(hashes)) for name, hashes in found.items()}

    def design_hash(self) -> str:
        """Return a hash of all that decides the runs, but for the detectors that only watch."""
        points = []
        for point in self.points:
            # A point has a definition of the training only if one of its detectors learns.
            apart = {"training", *(f"federates.{name}" for name in point.watchers)}
            points.append({k: v for k, v in point.definition.items() if k not in apart})
        keys = {"seeds", "twins", "match_alarms", "assess", "calibration", "training"}
        return hashed([points, self.study.model_dump(include=keys)])

    def _check_size(self, points: int) -> None:
        study = self.study
        seeds = sum(map(len, study.seeds_by_purpose().values()))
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
        if not (study.seeds or study.training or study.dataset):
            message = "give at least one, unless the study only trains or makes a dataset."
            self.complain(("seeds",), message)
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
        for pattern in self.study.keep:
            if not any(point.matches[pattern] for point in self.points):
                self.complain(("keep",), f'no stream matches "{pattern}".')
        if self.study.dataset and not any(point.kept or point.seen for point in self.points):
            self.complain(("dataset",), "no detector reads a stream. Name some under `keep`.")
        unkept = any(not set(point.seen) <= set(point.kept) for point in self.points)
        if self.study.assess and (unkept or not self.study.twins):
            self.complain(("assess",), "this needs `twins: true` and `keep: seen`.")
        self._check_draws()
        self._check_calibration()
        for point in self.points:
            if message := seed_reuse.reuse(point, self.study):
                self.complain(("seeds",), message)
        learners = {name for point in self.points for name in point.untrained}
        training = self.study.training
        if not (self.study.seeds or learners or self.study.dataset):
            self.complain(("training",), "no detector here learns, or each has a `model` already.")
        for name in set(training.save_as) - learners if training else ():
            self.complain(
                ("training", "save_as"), f'"{name}" does not learn.{suggest(name, learners)}'
            )

    def _check_draws(self) -> None:
        study = self.study
        for place, draws in self._draw_keys(None):
            # Cases that have the very same draws, as by a YAML anchor, need not each use them all.
            alike = [case.name for case in study.cases if case.draw == draws]
            points = [p for p in self.points if len(place) == 1 or p.labels["case"] in alike]
            if not (study.seeds or any(point.variations for point in points)):
                continue  # the study only trains or makes a dataset, and leaves these out
            used = {key_path(k) for p in points for v in p.variations.values() for k in v.drawn}
            used |= {key_path(draw.same) for draw in draws.values() if draw.same}
            for key in draws:
                path = key_path(key)
                names = list(points[0].scenario["federates"])
                if path not in used:
                    hint = "" if path[1] in names else suggest(path[1], names)
                    message = f"no point has this federate, switched on, or this list entry.{hint}"
                    self.complain((*place, key), message)
                elif study.calibration and path[2:] == ("threshold",):
                    self.complain((*place, key), "`calibration` sets this. Remove one of the two.")

    def _check_calibration(self) -> None:
        wanted = self.study.calibration
        if wanted is None:
            return
        detectors = {name for point in self.points for name in point.detectors}
        for key in self.study.sweep:
            if key_path(key) in {("federates", name, "threshold") for name in detectors}:
                self.complain(("sweep", key), "`calibration` sets this. Remove one of the two.")
        hours = len(wanted.seeds) * min(point.scenario["duration"] for point in self.points) / 3600
        if wanted.per == "hour" and wanted.false_alarm_rate * hours < 1:
            message = f"these make {hours:.3g} clean hours, too few to see this rate. Add seeds."
            self.complain(("calibration", "seeds"), message)

    def _combinations(self) -> Iterator[tuple[int | None, tuple[int, ...]]]:
        choices = list(itertools.product(*(range(len(v)) for v in self.study.sweep.values())))
        cases: Sequence[int | None] = range(len(self.study.cases)) if self.study.cases else [None]
        return itertools.product(cases, choices)

    def _point(self, number: int, case: int | None, choice: tuple[int, ...]) -> Point:
        """Apply `set`, the case, the sweep and the draws, each with its place in the study."""
        study = self.study
        labels = {} if case is None else {"case": study.cases[case].name}
        for (key, values), position in zip(study.sweep.items(), choice, strict=True):
            labels[key] = _label(values[position])
        source: KeyPath = ("scenario",)
        changes: list[tuple[str, KeyPath]] = [(key, ("set", key)) for key in study.set]
        if case is not None:
            source = ("cases", case, "scenario") if study.cases[case].scenario else source
            changes += [(key, ("cases", case, "set", key)) for key in study.cases[case].set]
        changes += [(key, ("sweep", key, i)) for key, i in zip(study.sweep, choice, strict=True)]
        document, origin = self._scenario(source)
        # Guests are wired like the detectors that these changes add, and have settings too.
        for_guests = []
        for key, place in changes:
            path = key_path(key)
            if self._guests and added_detectors.is_absent(path, document):
                for_guests.append((path, place))
            else:
                scenario.override(document, path, self.document.placed_part(*place))
        for use in self._guests:
            added_detectors.add_detector(document, use)
        for path, place in for_guests:
            scenario.override(document, path, self.document.placed_part(*place))
        seeds = study.seeds_by_purpose() | {"training": self.training_seeds(number)}
        seeds |= {f"dataset-{split}": own for split, own in self.dataset_seeds(number).items()}
        if study.calibration and not self._is_in(case, study.calibration.cases):
            del seeds["calibration"]
        wanted = sorted({*itertools.chain(*seeds.values())})
        return self.builder.make(document, labels, origin, *self._draws(case), wanted)

    def _is_in(self, case: int | None, patterns: Sequence[str]) -> bool:
        return not patterns or (
            case is not None and is_among(self.study.cases[case].name, patterns)
        )

    def training_seeds(self, point: int) -> list[int]:
        """Return the seeds on which a point, by its number, gathers examples."""
        training = self.study.training
        if training is None or point not in (turns := self._training_turns):
            return []
        return training.seeds[turns[point] :: len(turns)] if training.pooled else training.seeds

    @property
    def pools_dataset(self) -> bool:
        dataset, training = self.study.dataset, self.study.training
        given = dataset.pooled if dataset else False
        return bool(training and training.pooled) if given is None else given

    def dataset_seeds(self, point: int) -> dict[str, list[int]]:
        """Return the seeds on which a point runs for each split of the dataset."""
        splits, turns = (
            self.study.dataset.seeds() if self.study.dataset else {},
            self._training_turns,
        )
        if not self.pools_dataset:
            return splits
        dealt, before = {}, 0
        # Each split goes on where the last one stopped, so that a small dataset has every point.
        for split, seeds in splits.items():
            first = (turns[point] - before) % len(turns) if point in turns else len(seeds)
            dealt[split], before = seeds[first :: len(turns)], before + len(seeds)
        return dealt

    @cached_property
    def _training_turns(self) -> dict[int, int]:
        training = self.study.training
        cases = training.cases if training else []
        pooled = (n for n, (case, _) in enumerate(self._combinations()) if self._is_in(case, cases))
        return {number: turn for turn, number in enumerate(pooled)}

    def _scenario(self, source: KeyPath) -> tuple[Document, str]:
        """Return the scenario under a key, and what tells it from the study's others."""
        part = self.document.placed_part(*source)
        if isinstance(part.data, dict):
            document = scenario.read(part.data)
            own = {key for key, place in document.places.items() if place == ("scenario", None)}
            document.places |= dict.fromkeys(own, part.places[()]) | part.places
            return document, hashed(plain(part.data))
        try:
            file = documents.locate(part.data, registry.bundled(), "scenario")
        except ValueError as error:
            raise InputError(self.document.problem(source, str(error))) from None
        return self._read_scenario(file).copy(), str(file)

    def _draw_keys(self, case: int | None) -> Iterator[tuple[KeyPath, dict[str, Draw]]]:
        """Yield the study's `draw`, then that of one case or of all, each with its place."""
        yield ("draw",), self.study.draw
        for number, one in enumerate(self.study.cases):
            if case in (None, number):
                yield ("cases", number, "draw"), one.draw

    def _draws(self, case: int | None) -> tuple[Draws, dict[KeyPath, tuple[str, Place]]]:
        study = self.study
        spelled = {key_path(key): key for _, keys in self._draw_keys(None) for key in keys}
        pinned = {} if case is None else {key_path(k): v for k, v in study.cases[case].set.items()}
        by_path: dict[KeyPath, Draw] = {}
        places: dict[KeyPath, KeyPath] = {}
        clashes: dict[KeyPath, str] = {key_path(key): "`sweep`" for key in study.sweep}
        for place, keys in self._draw_keys(case):
            of_study = len(place) == 1
            fixed = {key_path(key) for key in study.set} if of_study else set(pinned)
            for key, draw in keys.items():
                path = key_path(key)
                clashes |= {path: "`set`"} if path in fixed else {}
                # A case that sets a path is spared the study's draw of it.
                by_path[path] = Draw(choice=[pinned[path]]) if path in pinned else draw
                places[path] = (*place, key)
        own = "" if case is None else study.cases[case].draw_key
        draws, problems = Draws(by_path, study.draw_key + (own and f"/{own}")), []
        for path, place in places.items():
            try:
                if path in clashes:
                    raise ValueError(f"this is under {clashes[path]} too. Remove one of the two.")
                draws.check(path)
            except ValueError as error:
                problems.append(self.document.problem(place, str(error)))
        if problems:
            raise InputError(*problems)
        return draws, {
            path: (spelled[path], self.document.place(place)) for path, place in places.items()
        }


def _label(given: Any) -> Any:
    value = given.__name__ if isinstance(given, type) else plain(given)
    return json.dumps(value) if isinstance(value, dict | list) else value
