"""What befalls a PMU in a day: it restarts or is stuck, and its transformers' errors change."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import model_validator

from cosim import Federate, Field, Seconds, Stream
from cosim.settings import Model
from federates.logbook import Logbook
from federates.measurement.drift import ChangingErrors, DriftSettings, ErrorChange, stated_change
from federates.measurement.instruments import ErrorLimits
from federates.measurement.outages import (
    Outage,
    Outages,
    Stuck,
    drawn_outages,
    stated_outage,
)

_RESTART = 30.0, 300.0  # s; the shortest and the longest


class PmuEvent(Model):
    """Something that happens to a PMU. Give one of the kinds."""

    at: Seconds = Field(ge=0, description="When it happens")
    restart: Outage | None = Field(None, description="It sends nothing for a while")
    stuck: Outage | None = Field(None, description="It repeats its last readings for a while")
    error: ErrorChange | None = Field(None, description="A transformer's error steps or drifts")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if [self.restart, self.stuck, self.error].count(None) != 2:
            raise ValueError("give exactly one of `restart`, `stuck` and `error`.")
        return self


class EventSettings(DriftSettings):
    restarts: float = Field(
        0.0, ge=0, le=1000, description="Per PMU and day; each silences it for 30 s to 5 min"
    )
    events: list[PmuEvent] = Field([], description="Mishaps at stated times")


class PmuEvents:
    """`phasors` names the voltage of each PMU, and then the currents."""

    def __init__(
        self, pmu: Federate, frames: Stream, phasors: Sequence[str], accuracy_class: float
    ) -> None:
        settings: EventSettings = pmu.settings
        spans, changes = drawn_outages(pmu, frames.targets, settings.restarts, _RESTART), []
        stuck = []
        for position, event in enumerate(settings.events):
            if event.restart:
                with pmu.checking(f"events[{position}].restart"):
                    spans.append(stated_outage(frames, event.at, event.restart, "PMU"))
            elif event.stuck:
                with pmu.checking(f"events[{position}].stuck"):
                    stuck.append(stated_outage(frames, event.at, event.stuck, "PMU"))
            elif event.error:
                with pmu.checking(f"events[{position}].error"):
                    changes.append(stated_change(pmu, phasors, event.at, event.error))
        limits = ErrorLimits.of_class(accuracy_class, np.array(["." in name for name in phasors]))
        self.restarts = Outages(spans, frames.targets, "restart", "the PMU at {} restarts")
        self.errors = ChangingErrors(pmu, phasors, limits, changes)
        self.stuck = Stuck(stuck, frames, "PMU")
        self.logbook = Logbook(
            pmu, self.restarts.entries + self.stuck.entries + self.errors.entries
        )
