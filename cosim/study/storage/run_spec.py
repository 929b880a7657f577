"""A run that is wanted, and the hashes by which a stored run is known to be the same."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from cosim.scenario.documents import key_path
from cosim.study.design.points import Point, Variation, enabled, hashed, material
from cosim.study.transfer.file_bundle import FileBundle
from cosim.study.workers.job import Job

# While thresholds are being found nothing may alarm, or mitigation would act on a clean run.
_NEVER = 1e300


@dataclass
class Fingerprint:
    """What a run is made from. Its summary holds this, under `recipe`."""

    # A hash of the seed and of every federate but the detectors that only watch, and one of each
    # of those. They cover settings, code and files.
    simulation: str
    watchers: dict[str, str]
    kept: list[str]
    probes: dict[str, int]

    def has_checked(self, wanted: "Fingerprint", detector: str) -> bool:
        return self.probes.get(detector, 0) >= wanted.probes.get(detector, 0)


@dataclass
class RunSpec:
    """One seed of one point. It holds little, since a study has up to 100,000 of them."""

    FACTS: ClassVar = ("name", "seed", "purpose", "drawn", "definition", "scenario_hash")

    name: str
    point: Point
    seed: int
    # A key of `StudyFile.seeds_by_purpose`. Only `calibration` and `training` change the run.
    purpose: str = "scored"
    clean: bool = False
    # By detector, how many probes test its causality.
    probes: dict[str, int] = field(default_factory=dict)

    @property
    def learners(self) -> list[str]:
        return self.point.untrained if self.purpose == "training" else []

    @property
    def kept(self) -> list[str]:
        point, idle = self.point, self._idle()
        streams = point.kept or (point.seen if self.purpose.startswith("dataset") else [])
        return [self._stage(stream) for stream in streams if stream.partition(".")[0] not in idle]

    def reads(self, detector: str) -> list[str]:
        return list(map(self._stage, self.point.reads[detector]))

    def scenario(self) -> dict[str, Any]:
        point, variation = self.point, self._variation
        data: dict[str, Any] = point.scenario | variation.header | {"seed": self.seed}
        federates = data["federates"] = {
            name: dict(entry) for name, entry in (data["federates"] | variation.federates).items()
        }
        for name, found in point.found.items():
            federates[name] |= found
        for name in [*(point.attackers if self.clean else ()), *self._idle()]:
            federates[name]["enabled"] = False
        for name in point.detectors if self.purpose == "calibration" else ():
            federates[name]["threshold"] = _NEVER
        read = (stream for name in self.learners for stream in self.reads(name))
        data["record"] = sorted({*self.kept, *point.vitals, *read})
        return data

    def fingerprint(self, scenario: Mapping[str, Any]) -> Fingerprint:
        point = self.point
        keys = {name: point.federate_key(name, one) for name, one in enabled(scenario).items()}
        watchers = {name: keys.pop(name) for name in point.watchers if name in keys}
        # Examples are gathered for learners that act on the loop too.
        acting = [name for name in self.learners if name not in watchers]
        simulation = hashed([self.seed, material(scenario), list(keys.items()), acting])
        return Fingerprint(simulation, watchers, self.kept, self.probes)

    def facts(self, scenario: Mapping[str, Any]) -> dict[str, Any]:
        """Return what the run's summary says of its place in the study."""
        absent = self.point.attackers if self.clean else []
        drawn = {
            path: value.recorded
            for path, value in self._variation.drawn.items()
            if not set(key_path(path)[1:2]).intersection(absent)
        }
        values = self.name, self.seed, self.purpose, drawn, self.point.definition, hashed(scenario)
        return dict(zip(self.FACTS, values, strict=True))

    def job(self, pack: Callable[[tuple[Path, ...]], FileBundle]) -> Job:
        point, resolved = self.point, self.scenario()
        shares_grid = self.purpose in ("scored", "twin") and bool(point.attackers)
        return Job(
            self.name,
            resolved,
            pack(tuple(point.files)),
            self.kept,
            self.learners,
            {name: one.pickled for name, one in point.classes.items() if one.pickled},
            self.probes,
            {name: self.reads(name) for name in point.reads},
            point.grid,
            shared_header=hashed([self.seed, material(resolved)]) if shares_grid else "",
        )

    @property
    def _variation(self) -> Variation:
        return self.point.variations[self.seed] if self.point.variations else Variation()

    def _idle(self) -> list[str]:
        """Return the detectors whose scores nobody would read."""
        watchers = self.point.watchers if self.purpose == "training" else []
        return [name for name in watchers if name not in self.learners]

    def _stage(self, stream: str) -> str:
        """Return what a stage of a stream is called in this run, which may have no attackers."""
        stages = self.point.stages if self.clean else {}
        while (writer := stream.partition(".")[0]) in stages:
            stream = stages[writer]
        return stream
