"""The keys of a search file."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from cosim import scenario
from cosim.errors import InputError, Problem, suggest
from cosim.scenario import documents, registry
from cosim.scenario.documents import Document, key_path
from cosim.scenario.file import VERSION, Version
from cosim.scoring.impact import MEASURES
from cosim.search.space import Range
from cosim.settings import Model, OneOrMore
from cosim.study.design.file import Seeds, Source, seeds_from
from cosim.units import Fraction, Seconds

BUNDLED = registry.SCENARIOS / "searches"
MOST_TRIALS = 10_000
_FIRST_FRESH_SEED = 3_000_001
_BY_PATH = ("set", "vary", "undefended")

Counted = Literal["unnoticed", "before-alarm", "all", "added"]


def _measure(key: str) -> str:
    known = key.lower().removeprefix("impact_")
    if known not in MEASURES:
        raise ValueError(f'there is no impact "{key}". Choose from {", ".join(MEASURES)}.')
    return known


class Waveforms(Model):
    """The freedom of an attacker that may put any signal on the meters that it holds."""

    streams: OneOrMore[str] | None = Field(
        None,
        min_length=1,
        description="Such as pmu.frames; those of every instrument, clock and antenna if left out",
    )
    targets: OneOrMore[int | str] | None = Field(
        None, min_length=1, description="The meters that it may choose from; all if left out"
    )
    durations: OneOrMore[Annotated[Seconds, Field(gt=0)]] | None = Field(
        None,
        min_length=1,
        description="Lengths of run; the scenario's, and six times that, if left out",
    )
    events: int = Field(5, ge=0, le=100, description="Real events that are drawn for it to exploit")
    screening: int = Field(
        40, ge=0, le=MOST_TRIALS, description="Runs that first find which channels move the grid"
    )

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        return {} if given is True else given


class SearchFile(Model):
    """The keys of a search."""

    version: Version = Field(VERSION, description="Version of the file format")
    description: str = Field("", description="A sentence for lists and the report")
    scenario: Source = Field(description="A path, a bundled name, or the scenario itself")
    set: dict[str, Any] = Field({}, description="Values by `--set` path, for every run")
    vary: dict[str, Range] = Field(
        {}, description="By `--set` path, the range of an attacker's setting"
    )
    waveform: Waveforms | None = Field(
        None, description="In place of `vary`: search over any signal. `true` takes the defaults"
    )
    maximise: Annotated[str, AfterValidator(_measure)] = Field(
        description="An impact, such as frequency_hz"
    )
    harm: Counted = Field(
        "unnoticed",
        description="What counts: runs with no alarm, the time before one, all, or what the "
        "defences add to the same attack's harm without them",
    )
    meters: OneOrMore[Annotated[int, Field(ge=1)]] = Field(
        [], description="The most that it may alter; each limit in a list gets its own search"
    )
    margin: Fraction = Field(
        0.1, ge=0, le=0.5, description="How far below its threshold an unnoticed score must stay"
    )
    undefended: dict[str, Any] | None = Field(
        None,
        description="Values by `--set` path that take the defences away. If left out, it is the "
        "scenario's variant of this name, or else every detector is switched off",
    )
    trials: int = Field(96, ge=1, le=MOST_TRIALS, description="Attacks to try for each limit")
    batch: int = Field(8, ge=1, le=MOST_TRIALS, description="How many are proposed at a time")
    optimiser: Literal["tpe", "random"] = Field(
        "tpe",
        description="Optuna's tree-structured Parzen estimator (for `waveform`, an evolutionary "
        "algorithm), or random search",
    )
    optimiser_seed: int = Field(0, ge=0, lt=2**31, description="Another gives another search")
    seeds: Annotated[Seeds, seeds_from(1, least=1)] = Field(
        [1], min_length=1, description="On which each attack is tried: a count, or a list"
    )
    confirm: Annotated[Seeds, seeds_from(_FIRST_FRESH_SEED, least=1)] = Field(
        10,
        validate_default=True,
        min_length=1,
        description="Fresh seeds for the winners: a count, from 3,000,001 on, or a list",
    )
    timeout: Seconds = Field(3600.0, gt=0, description="Wall-clock time that one run may take")

    @model_validator(mode="before")
    @classmethod
    def _either_spelling(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        ours = {key: str(key).replace("miz", "mis") for key in given}
        return {key if ours[key] in given else ours[key]: value for key, value in given.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.vary) == (self.waveform is not None):
            raise ValueError("give either the ranges to `vary`, or `waveform: true`.")
        if shared := {*self.seeds} & {*self.confirm}:
            raise ValueError(f"seed {min(shared)} is in `seeds`, so it cannot `confirm` a winner.")
        return self

    @property
    def limits(self) -> list[int | None]:
        return [*sorted({*self.meters})] or [None]


def is_search(keys: Any) -> bool:
    own = ("vary", "waveform", "maximise", "maximize")
    return "federates" not in keys and any(key in keys for key in own)


def read(source: scenario.Source, overrides: scenario.Overrides = ()) -> Document:
    """Read a search from a file, a bundled name or a mapping.

    An override of a search key, such as `trials`, changes that. Any other goes to the scenario,
    and one of a varied path fixes it.
    """
    if isinstance(source, str | Path):
        known = registry.bundled(BUNDLED)
        try:
            document = documents.read(documents.locate(source, known, "search"))
        except ValueError as error:
            others = registry.bundled() | registry.bundled(registry.STUDIES)
            if source not in others:
                raise InputError(str(error)) from None
            raise InputError(f'"{source}" is not a search.{suggest("", known)}') from None
    else:
        document = documents.from_python(source, "search")
    if "federates" in document.data or "extends" in document.data:
        message = "this is a scenario. Name it in a search's `scenario`, and say what to `vary`."
        raise InputError(Problem(message, document.places[()][0]))
    for path, value in scenario.parse_overrides(overrides):
        if path and path[0] in SearchFile.model_fields and not (path[0] in _BY_PATH and path[1:]):
            if path[0] == "waveform" and document.data.get("waveform") is True:
                document.data["waveform"] = {}
            scenario.override(document, path, value)
            continue
        key, path = (str(path[0]), path[1:]) if path and path[0] in _BY_PATH else ("set", path)
        spelled = {
            holder: {key_path(str(written)): written for written in keys}
            for holder in _BY_PATH
            if isinstance(keys := document.data.get(holder), dict)
        }
        if key == "set" and path in spelled.get("vary", {}):
            key, value = "vary", Document([value.data], {(): value.places[()]})
        document.put((key, spelled.get(key, {}).get(path, ".".join(map(str, path)))), value)
    return document
