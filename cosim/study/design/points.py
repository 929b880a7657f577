"""One point of a study: its scenario, and what each seed draws in it."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.study.design.draws import Drawn
from cosim.study.transfer import file_bundle
from cosim.study.transfer.packed_class import PackedClass

# The keys of a scenario that decide none of its numbers.
_IMMATERIAL = ("federates", "description", "record", "timeout", "seed", "version")


def hashed(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:20]


@dataclass
class Variation:
    """What one seed draws at a point."""

    drawn: dict[str, Drawn] = field(default_factory=dict)
    # The resolved keys and federates that differ from the point's scenario.
    header: dict[str, Any] = field(default_factory=dict)
    federates: dict[str, Any] = field(default_factory=dict)


@dataclass
class Point:
    """One combination of case and swept values."""

    labels: dict[str, Any]
    source: str  # tells its scenario from those of other cases
    scenario: dict[str, Any]  # resolved, with each draw at its median
    order: list[str]  # of the federates, as they run
    attackers: list[str]
    # For each attacker, the stage of the stream that it alters.
    stages: dict[str, str]
    # The federates that have a threshold.
    detectors: list[str]
    # For each detector that can be stepped again after a run, the streams that it reads.
    reads: dict[str, list[str]]
    # Those of them that act on nothing, so that the rest of a run is the same without them.
    watchers: list[str]
    untrained: list[str]
    # The streams that each pattern of `keep` selects.
    matches: dict[str, list[str]]
    seen: list[str]
    vitals: list[str]
    grid: str | None  # the first stream of its grid
    attacks_a_recording: bool
    files: list[Path] = field(default_factory=list)
    # A hash of each file or folder that the scenario names, and of each federate's outside code.
    contents: dict[str, str] = field(default_factory=dict)
    code: dict[str, str] = field(default_factory=dict)
    # A hash of the further code that a federate imports, where there is any.
    imports: dict[str, str] = field(default_factory=dict)
    classes: dict[str, PackedClass] = field(default_factory=dict)
    variations: dict[int, Variation] = field(default_factory=dict)
    # By detector, the settings that training and calibration have found: `model`, `threshold`.
    found: dict[str, dict[str, Any]] = field(default_factory=dict)
    # By detector, its threshold for the calibration's `per_day`.
    daily_thresholds: dict[str, float] = field(default_factory=dict)
    # A hash of each part as the user defined it, before thresholds and models are found.
    definition: dict[str, str] = field(default_factory=dict)
    # The same as release 0.2.0 hashed it, without `imports`.
    former_definition: dict[str, str] = field(default_factory=dict)
    # Points that differ in their attackers alone have the same key, and then the same number.
    clean_key: str = ""
    clean: int = 0

    @property
    def kept(self) -> list[str]:
        return sorted({stream for streams in self.matches.values() for stream in streams})

    def name_files(self, named: Iterable[Path], read: Callable[[Path], bytes]) -> None:
        """Note files that the scenario names, so that they go to workers and into its hashes."""
        for path in sorted(named):
            if str(path) not in self.contents:
                files = file_bundle.files_of([path])
                self.files = sorted({*self.files, *files})
                digests = [hashlib.sha256(read(file)).hexdigest() for file in files]
                self.contents[str(path)] = hashed(sorted(digests))

    def federate_key(self, name: str, entry: Mapping[str, Any]) -> str:
        """Hash a federate's settings, code and files, wherever those files lie."""
        imports = [self.imports[name]] if name in self.imports else []
        return hashed([self.by_contents(entry), self.code.get(name), *imports])

    def by_contents(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return [[key, self.by_contents(item)] for key, item in value.items()]
        if isinstance(value, list):
            return list(map(self.by_contents, value))
        if isinstance(value, str):
            file, _, member = value.rpartition(":")
            if file in self.contents:
                return [self.contents[file], member]
            return self.contents.get(value, value)
        return value


def material(resolved: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys at the top of a scenario that decide its numbers, but for the seed."""
    return {key: value for key, value in resolved.items() if key not in _IMMATERIAL}


def enabled(resolved: Mapping[str, Any]) -> dict[str, Any]:
    return {name: one for name, one in resolved["federates"].items() if one.get("enabled", True)}
