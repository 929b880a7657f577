"""Scenario files: `extends`, overrides, and validation into typed settings."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Discriminator, Field, Tag

from cosim.errors import InputError, KeyPath, Problem, suggest
from cosim.federate import Federate, Role
from cosim.formats import limits
from cosim.scenario import documents, registry
from cosim.scenario.documents import Document
from cosim.scenario.validation import Validator
from cosim.settings import Model, OneOrMore, beside
from cosim.streams import plain
from cosim.units import Seconds

VERSION = 1
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")

Source = str | Path | Mapping[str, Any]
Overrides = Mapping[str, Any] | Iterable[str]


def _known_version(version: int) -> int:
    if version != VERSION:
        raise ValueError(f"this release reads version {VERSION}. Upgrade grid-cosim for {version}.")
    return version


Version = Annotated[int, AfterValidator(_known_version)]


Trigger = Literal["events", "alarms", "attacks"]


class Thinned(Model):
    """An entry of `record` that keeps streams at a lower rate, and whole around each trigger."""

    streams: OneOrMore[str] = Field(min_length=1, description="The streams, such as grid.*")
    every: Seconds = Field(gt=0, description="Time between the samples that are kept")
    before: Seconds = Field(1.0, ge=0, le=600, description="Time kept whole before a trigger")
    after: Seconds = Field(10.0, ge=0, description="Time kept whole after it")
    around: OneOrMore[Trigger] = Field(
        ["events", "alarms", "attacks"], description="What triggers, as it begins"
    )

    def __hash__(self) -> int:
        return hash(tuple(self.streams))


Recorded = Annotated[
    Annotated[str, Tag("whole")] | Annotated[Thinned, Tag("thinned")],
    Discriminator(lambda entry: "thinned" if isinstance(entry, dict | Thinned) else "whole"),
]


class Header(Model):
    """The keys at the top of a scenario."""

    version: Version = Field(VERSION, description="Version of the file format")
    description: str = Field("", description="A sentence for lists and the report")
    duration: Seconds = Field(gt=0, description="Simulated time")
    exchange: Seconds = Field(1.0, ge=1e-3, description="Time between exchanges of data")
    seed: int = Field(0, ge=0, description="Every random number derives from this")
    record: OneOrMore[Recorded] = Field(
        ["*"],
        description="Streams to keep, such as grid.*, or {streams, every} for a lower rate; "
        "scores, alarms and labels always are",
    )
    grace: Seconds = Field(
        10.0, ge=0, description="How long after an attack's end an alarm still counts for it"
    )
    timeout: Seconds = Field(
        300.0, gt=0, description="Wall-clock time that a federate may take to start, or for a step"
    )
    protected: OneOrMore[int | str] | None = Field(
        None, description="Buses whose meters and clocks no `attacker` can alter or silence"
    )

    compare: dict[Annotated[str, Field(pattern=r"^[\w-]+$")], dict[str, Any]] = Field(
        {}, description="Variants to run too, by name, each as `--set` paths with values"
    )

    @property
    def exchanges(self) -> int:
        return max(1, math.ceil(self.duration / self.exchange - 1e-9))


class Wiring(Model):
    """The keys that every federate has, beside its own settings."""

    use: Any = Field(description="A registered name, my_package.module:Class or ./file.py:Class")
    inputs: dict[str, OneOrMore[str]] = Field({}, description="The stream that feeds each input")
    intercept: str | None = Field(None, description="A stream into which it is spliced")
    enabled: bool = Field(True, description="If false, the run goes as if it were not there")


@dataclass
class Entry:
    """One federate of a scenario. What failed validation is None."""

    name: str
    wiring: Wiring
    cls: type[Federate] | None
    settings: Model | None

    @property
    def role(self) -> str:
        return self.cls.role if self.cls else Role.OTHER

    def resolved(self) -> dict[str, Any]:
        assert self.settings is not None
        wiring = self.wiring.model_dump(mode="json", exclude_defaults=True)
        if inputs := wiring.get("inputs"):
            wiring["inputs"] = {k: v[0] if len(v) == 1 else v for k, v in inputs.items()}
        return wiring | self.settings.model_dump(mode="json", by_alias=True)


class Scenario(Validator):
    """A scenario checked as far as it can be without building its federates."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.name = Path(document.places[()][0]).stem
        top = {key: value for key, value in document.data.items() if key != "federates"}
        top = {key: value for key, value in top.items() if value is not None}
        header = self.validate(Header, top, other_keys=("federates", "extends"))
        self.header = header or Header(duration=3600.0)  # a stand-in, to go on finding problems
        self.entries: dict[str, Entry] = {}
        if self.header.duration / self.header.exchange > limits.EXCHANGES:
            self.complain(("duration",), f"this is more than {limits.EXCHANGES:,} exchanges.")
        federates = document.data.get("federates")
        if not isinstance(federates, dict) or not federates:
            self.complain(("federates",), "give at least one, as in `grid: {use: andes, ...}`.")
        elif len(federates) > limits.FEDERATES:
            self.complain(("federates",), f"there are more than {limits.FEDERATES}.")
        else:
            for name, data in federates.items():
                if data is not None:
                    self._add(name, data)

    def resolved(self) -> dict[str, Any]:
        """Return the scenario with every default, unit and path spelled out."""
        federates = {name: entry.resolved() for name, entry in self.entries.items()}
        header = self.header.model_dump(mode="json", exclude={"compare"})
        compare = {"compare": _anchored(self.header.compare)} if self.header.compare else {}
        return header | {"federates": federates} | compare

    def _add(self, name: Any, data: Any) -> None:
        path = ("federates", name)
        if not _NAME.fullmatch(str(name)):
            self.complain(path, "a name starts with a letter and has letters, digits, - and _.")
        elif name.lower() in ("cosim", *map(str.lower, self.entries)):
            self.complain(path, "this name is taken (letter case does not count).")
        entry = self.entries[str(name)] = Entry(str(name), Wiring(use=None), None, None)
        if not isinstance(data, dict):
            self.complain(path, "expected keys with values, as in {use: pmu}.")
            return
        common = {key: value for key, value in data.items() if key in Wiring.model_fields}
        wiring = self.validate(Wiring, common, path)
        if "use" not in data:
            return
        try:
            cls, use, file = registry.find_federate(data["use"])
        except ValueError as error:
            self.complain((*path, "use"), str(error))
            return
        self.files.update([file] if file else [])
        own = {key: value for key, value in data.items() if key not in common}
        entry.settings = self.validate(cls.Settings, own, path, tuple(Wiring.model_fields))
        if wiring:
            entry.cls, entry.wiring = cls, wiring.model_copy(update={"use": use})


def _anchored(value: Any) -> Any:
    """Return values that no settings model has read, with their `./` and `../` paths made whole."""
    if isinstance(value, dict):
        return {key: _anchored(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_anchored, value))
    if isinstance(value, str) and value.startswith(("./", "../")):
        return str(beside(value))
    return plain(value)


def read(source: Source, overrides: Overrides = (), seed: int | None = None) -> Document:
    """Read a file, a bundled name or a mapping, follow `extends`, and apply the overrides."""
    if isinstance(source, Mapping):
        document = _extended(documents.from_python(source, "scenario"), [])
    else:
        try:
            file = documents.locate(source, registry.bundled(), "scenario")
        except ValueError as error:
            raise InputError(str(error)) from None
        document = _extended(documents.read(file), [file.resolve()])
    for path, value in parse_overrides(overrides):
        override(document, path, value)
    if seed is not None:
        document.put(("seed",), documents.from_python(seed, "--seed"))
    return document


def parse_overrides(overrides: Overrides) -> list[tuple[KeyPath, Document]]:
    """Read `--set` arguments, or a mapping from their paths to values."""
    if isinstance(overrides, Mapping):
        pairs = [(key, documents.from_python(value, "set")) for key, value in overrides.items()]
    else:
        pairs = []
        for text in [overrides] if isinstance(overrides, str) else overrides:
            key, equals, value = text.partition("=")
            if not equals:
                raise InputError(Problem(f'expected PATH=VALUE, not "{text}".', "--set"))
            pairs.append((key, documents.parse(value, "--set", Path.cwd(), lines=False)))
    return [(documents.key_path(key), value) for key, value in pairs]


def override(document: Document, path: KeyPath, value: Document) -> None:
    """Set one key of a scenario. Null removes it, and another `use` drops the old settings."""
    if not path:
        raise InputError(value.problem((), "a path is needed, as in federates.grid.case."))
    federates = document.data.get("federates")
    if path[0] == "federates" and len(path) > 2 and isinstance(federates, dict):
        old = federates.get(path[1])
        if old is None and path[2] != "use":
            message = f'there is no federate "{path[1]}".{suggest(path[1], map(str, federates))}'
            raise InputError(Problem(message, *value.places[()], path))
        if path[2] == "use" and isinstance(old, dict) and old.get("use") != value.data:
            federates[path[1]] = {key: old[key] for key in old if key in Wiring.model_fields}
    document.put(path, value)
    if value.data is None:
        parent = document.data
        for key in path[:-1]:
            parent = parent[key]
        del parent[path[-1]]


def _extended(document: Document, chain: list[Path]) -> Document:
    written = document.data.pop("extends", None)
    if written is None:
        return document
    try:
        if not isinstance(written, str | Path):
            raise ValueError("expected a path or a bundled name.")
        file = documents.locate(written, registry.bundled(), "scenario")
        if file.resolve() in chain or len(chain) > limits.EXTENDS:
            raise ValueError(f'"{written}" leads back to this file, or through too many others.')
    except ValueError as error:
        raise InputError(document.problem(("extends",), str(error))) from None
    base = _extended(documents.read(file), [*chain, file.resolve()])
    base.places[()] = document.places[()]
    base.problems += document.problems
    _merge(base, document, base.data, document.data, ())
    return base


def _merge(base: Document, top: Document, old: Any, new: Any, path: KeyPath) -> None:
    """Merge mappings key by key. Lists and single values replace what was there."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        part = top.part(path)
        part.places.setdefault((), top.places[()])
        override(base, path, part)
        return
    for key in sorted(new, key=lambda key: key != "use"):
        _merge(base, top, base.part(path).data.get(key), new[key], (*path, key))
