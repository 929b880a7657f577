"""The keys of a study file."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from cosim.formats import limits
from cosim.scenario.file import VERSION, Version
from cosim.settings import Model, OneOrMore
from cosim.study.design.draws import Draw
from cosim.units import Fraction, Seconds

# The first seed of each split of a dataset. They lie above every 32-bit number, which is what
# people pick seeds from, and nothing else in a study may use them.
SPLITS = {"train": 9_100_000_001, "validation": 9_200_000_001, "test": 9_300_000_001}
_HELD_OUT = 0.2  # of a dataset's seeds, for validation and again for test


def seeds_from(first: int, least: int = 0) -> BeforeValidator:
    """Read a count of seeds, even one in quotes, as a list."""

    def listed(given: Any) -> Any:
        if not isinstance(given, str | int | float | dict | None):
            return given
        if not (match := re.fullmatch(r"\s*([-+]?\d+)(\.0*)?\s*", str(given))):
            raise ValueError(
                f'expected a count such as 3, or a list such as [4, 7], not "{given}".'
            )
        if not least <= (count := int(match[1])) <= limits.STUDY_RUNS:
            most = f"{limits.STUDY_RUNS:,}"
            raise ValueError(f"{count:,} is outside the limit of {least} to {most} runs.")
        return list(range(first, first + count))

    return BeforeValidator(listed)


def _distinct(seeds: list[int]) -> list[int]:
    if len(set(seeds)) < len(seeds):
        raise ValueError("a seed is listed twice.")
    for seed in seeds:
        if any(0 <= seed - first < limits.STUDY_RUNS for first in SPLITS.values()):
            raise ValueError(f"seed {seed} is kept for datasets, on which detectors are trained.")
    return seeds


Seeds = Annotated[list[Annotated[int, Field(ge=0)]], AfterValidator(_distinct)]


def _source(given: Any) -> Any:
    if not isinstance(given, str | Path | dict):
        raise ValueError("expected a path, a bundled name, or the keys of a scenario.")
    return given


Source = Annotated[Any, PlainValidator(_source), WithJsonSchema({"type": ["string", "object"]})]


class Case(Model):
    """One entry of an explicit list of points."""

    name: str = Field(description="Its name in tables")
    scenario: Source | None = Field(None, description="In place of the study's")
    set: dict[str, Any] = Field({}, description="Values by `--set` path")
    draw: dict[str, Draw] = Field({}, description="Draws of this case, over the study's")
    draw_key: str = Field(
        "", coerce_numbers_to_str=True, description="Cases that differ in this draw other values"
    )


class Calibration(Model):
    """Clean runs that set each detector's threshold."""

    seeds: Annotated[Seeds, seeds_from(1_000_001)] = Field(
        min_length=1, description="A count, from 1,000,001 on, or a list"
    )
    false_alarm_rate: Fraction = Field(0.05, gt=0, description="What the thresholds are set for")
    per: Literal["run", "hour", "sample"] = Field("run", description="What that rate counts")
    cases: OneOrMore[str] = Field(
        [], description="Deal the seeds out among these, for one threshold at every point"
    )
    per_day: float | None = Field(
        None, gt=0, description="False alarms a day at which detection is reported as well"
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

    seeds: Annotated[Seeds, seeds_from(2_000_001)] = Field(
        min_length=1, description="A count, from 2,000,001 on, or a list"
    )
    cases: OneOrMore[str] = Field(
        [], description="Pool these for one model in each scenario; * matches any text"
    )
    pooled: bool = Field(
        False, description="Deal the seeds out among those cases, for one model in all scenarios"
    )
    save_as: dict[str, Annotated[str, Field(pattern=r"^[\w-]+$")]] = Field(
        {}, description="By detector, a name under which any scenario finds its model"
    )


class Dataset(Model):
    """Runs for `cosim export`, on seeds that no study scores. A count is split 60, 20 and 20%."""

    train: int = Field(ge=1, le=limits.STUDY_RUNS, description="Seeds to fit a model on")
    validation: int = Field(0, ge=0, le=limits.STUDY_RUNS, description="Seeds to tune it on")
    test: int = Field(0, ge=0, le=limits.STUDY_RUNS, description="Seeds to try it on at the end")
    pooled: bool | None = Field(
        None,
        description="Deal the seeds out among the points, so that each run has noise and draws of "
        "its own, and no twin. If left out, as `training` does, and among its `cases`",
    )

    @model_validator(mode="before")
    @classmethod
    def _split(cls, given: Any) -> Any:
        if type(given) is not int:
            return given
        if given < len(SPLITS):
            raise ValueError("three splits take at least 3 seeds.")
        held_out = max(1, int(given * _HELD_OUT))
        return {"train": given - 2 * held_out, "validation": held_out, "test": held_out}

    def seeds(self) -> dict[str, list[int]]:
        return {
            split: list(range(first, first + getattr(self, split)))
            for split, first in SPLITS.items()
        }


class StudyFile(Model):
    """The keys of a study."""

    version: Version = Field(VERSION, description="Version of the file format")
    description: str = Field("", description="A sentence for lists and the report")
    scenario: Source = Field(description="A path, a bundled name, or the scenario itself")
    set: dict[str, Any] = Field({}, description="Values by `--set` path, for every run")
    seeds: Annotated[Seeds, seeds_from(1)] = Field(description="A count, from 1 on, or a list")
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(
        {}, description="Lists of values by `--set` path; every combination runs"
    )
    draw: dict[str, Draw] = Field({}, description="By `--set` path, what each seed draws anew")
    draw_key: str = Field(
        "", coerce_numbers_to_str=True, description="Any text; another gives other draws"
    )
    cases: list[Case] = Field([], description="Points listed one by one, each swept in turn")
    twins: bool = Field(False, description="Also run each seed with the attackers off")
    match_alarms: Literal["by-target", "by-time"] = Field(
        "by-target",
        description="Which alarms are the twin's too. `by-time` is for the frozen suites: any "
        "within `grace` of one of the twin's, on any target",
    )
    assess: bool = Field(
        False, description="Report apart the attacks that no detector could see. It needs `twins`"
    )
    calibration: Calibration | None = None
    training: Training | None = None
    dataset: Dataset | None = None
    keep: OneOrMore[str] = Field(
        [], description="Streams to keep, such as grid.*; `seen` is what the detectors read"
    )
    timeout: Seconds = Field(3600.0, gt=0, description="Wall-clock time that one run may take")

    def seeds_by_purpose(self) -> dict[str, list[int]]:
        """Return the seeds of each kind of run that the study has."""
        splits = self.dataset.seeds() if self.dataset else {}
        return {
            "scored": self.seeds,
            "twin": self.seeds if self.twins else [],
            "calibration": self.calibration.seeds if self.calibration else [],
            "training": self.training.seeds if self.training else [],
        } | {f"dataset-{split}": seeds for split, seeds in splits.items()}
