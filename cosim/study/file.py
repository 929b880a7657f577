"""The keys of a study file."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cosim.formats import limits
from cosim.scenario.file import VERSION, Version
from cosim.settings import Model, OneOrMore
from cosim.units import Fraction, Seconds


def _seeds_from(first: int) -> BeforeValidator:
    def listed(given: Any) -> Any:
        if type(given) is not int:
            return given
        if not 0 <= given <= limits.STUDY_RUNS:
            raise ValueError(f"{given:,} is outside the limit of 0 to {limits.STUDY_RUNS:,} runs.")
        return list(range(first, first + given))

    return BeforeValidator(listed)


def _distinct(seeds: list[int]) -> list[int]:
    if len(set(seeds)) < len(seeds):
        raise ValueError("a seed is listed twice.")
    return seeds


Seeds = Annotated[list[Annotated[int, Field(ge=0)]], AfterValidator(_distinct)]


class Case(Model):
    """One entry of an explicit list of points."""

    name: str = Field(description="Its name in tables")
    scenario: str | None = Field(None, description="In place of the study's")
    set: dict[str, Any] = Field({}, description="Values by `--set` path")


class Calibration(Model):
    """Clean runs that set each detector's threshold."""

    seeds: Annotated[Seeds, _seeds_from(1_000_001)] = Field(
        min_length=1, description="A count, from 1,000,001 on, or a list"
    )
    false_alarm_rate: Fraction = Field(0.05, gt=0, description="What the thresholds are set for")
    per: Literal["run", "hour", "sample"] = Field("run", description="What that rate counts")
    cases: OneOrMore[str] = Field(
        [], description="Deal the seeds out among these, for one threshold at every point"
    )

    @model_validator(mode="after")
    def _attainable(self) -> Self:
        if self.per != "hour" and self.false_alarm_rate >= 1:
            raise ValueError(f"a rate per {self.per} must be below 1. Write 5% or 0.05.")
        needed = math.ceil(1 / self.false_alarm_rate - 1 - 1e-9)
        if self.per == "run" and len(self.seeds) < needed:
            raise ValueError(f"this rate takes at least {needed} clean runs. Add seeds.")
        return self


class Training(Model):
    """Runs, with their attacks, from which detectors without a `model` learn."""

    seeds: Annotated[Seeds, _seeds_from(2_000_001)] = Field(
        min_length=1, description="A count, from 2,000,001 on, or a list"
    )
    cases: OneOrMore[str] = Field(
        [], description="Pool these for one model in each scenario; * matches any text"
    )
    save_as: dict[str, Annotated[str, Field(pattern=r"^[\w-]+$")]] = Field(
        {}, description="By detector, a name under which any scenario finds its model"
    )


class StudyFile(Model):
    """The keys of a study."""

    version: Version = Field(VERSION, description="Version of the file format")
    description: str = Field("", description="A sentence for lists and the report")
    scenario: str = Field(description="A path or a bundled name")
    set: dict[str, Any] = Field({}, description="Values by `--set` path, for every run")
    seeds: Annotated[Seeds, _seeds_from(1)] = Field(description="A count, from 1 on, or a list")
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(
        {}, description="Lists of values by `--set` path; every combination runs"
    )
    cases: list[Case] = Field([], description="Points listed one by one, each swept in turn")
    twins: bool = Field(False, description="Also run each seed with the attackers off")
    calibration: Calibration | None = None
    training: Training | None = None
    keep: OneOrMore[str] = Field(
        [], description="Streams to keep, such as grid.*; `seen` is what the detectors read"
    )
    timeout: Seconds = Field(3600.0, gt=0, description="Wall-clock time that one run may take")
