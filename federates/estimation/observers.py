"""The observers of Jevtić and Ilić as federates, with the trusted-only filter that beats them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import model_validator

from cosim import Block, Channel, Federate, Field, Input, Output, Seconds, SettingError, Stream
from cosim.streams import Array
from cosim.units import Fraction
from federates.estimation.base import NO_BREAKERS, Estimator, Wary
from federates.estimation.estimates import Estimate
from federates.estimation.readings import Readings
from federates.estimation.schedule import Schedule
from federates.grid.structure_preserving import state_channels
from federates.variant import Variant
from grids.linear.swing import QUANTITIES, Parameters

if TYPE_CHECKING:
    from federates.estimation.clusters import Clusters

_MOST_BUSES = 600  # the filter is dense: time grows with the cube of the size
_MANY_BUSES = 100
_SLOW_GAPS = (
    "lost values slow an observer down on this grid. `variant: network` avoids that, and so does "
    "`quick_gaps: true`."
)


class _Observing(Estimator):
    class Settings(Federate.Settings):
        variant: Variant = Field(
            "paper",
            description="`paper` is one dense filter on the swing model. `network` has a reduced "
            "one and the sparse AC network, for large grids, taps and doubtful breakers",
        )
        load_spread: Fraction = Field(
            0.1, ge=1e-3, le=1, description="How far loads are expected to move, relative to size"
        )
        bridge: Seconds = Field(
            0.0,
            ge=0,
            description="Gaps up to this long count in their own sample only, which is quicker "
            "under heavy loss. Only for `paper`",
        )
        quick_gaps: bool = Field(
            False,
            description="Correct for lost values without updating the whole covariance: nearly "
            "exact, and far quicker on a large grid. Only for `paper`",
        )

        @model_validator(mode="after")
        def _one_way(self) -> Self:
            if self.bridge and self.quick_gaps:
                raise ValueError(
                    "these are two ways to treat a gap: give `bridge` or `quick_gaps`."
                )
            return self

    orders = Input("The control room's schedules, which it then expects", optional=True)

    def options(self) -> dict[str, Any]:
        """Return the arguments of `Observer` that tell this estimator from the others."""
        raise NotImplementedError

    def setup(self) -> None:
        from federates.estimation.observer import swing_model

        super().setup()
        stream = self.measurements
        if not stream.rate:
            raise SettingError("inputs.measurements", "an observer needs evenly spaced samples.")
        paper = self.settings.variant == "paper"
        if paper and len(self.network.buses) > _MOST_BUSES:
            message = f"as published it takes up to {_MOST_BUSES} buses. Set `variant: network`."
            raise SettingError("", message)
        self._step, known = 1 / stream.rate, stream.meta.get("swing") if paper else None
        self._model = model = swing_model(self.network, Parameters(**known) if known else None)
        self._readings = Readings(stream, model)
        self._schedule = Schedule(self.orders, model) if self.orders else None
        measured = model.quantities[np.isfinite(self._readings.noise)]
        self.describe(state_channels(model), stream.rate, [q for q in QUANTITIES if q in measured])
        if not paper:
            from federates.estimation.network.reader import SampleReader

            self._reader = SampleReader(self, (stream, self.breakers), self.network, self._readings)
            if self._reader.reports.any and NO_BREAKERS in self.notes:
                self.notes.remove(NO_BREAKERS)

    def start(self) -> None:
        from federates.estimation.network.observer import NetworkObserver
        from federates.estimation.observer import Observer

        if self.settings.variant == "network":
            self._network_observer = NetworkObserver(
                self._model,
                self._step,
                self._reader.sensors,
                np.isin(np.arange(len(self._model.names)), self._readings.direct),
                self._reader.adjusted,
                load_spread=self.settings.load_spread,
                **{key: value for key, value in self.options().items() if key != "load_states"},
            )
            return
        meta = self.measurements.meta
        self._observer = Observer(
            self._model,
            self._step,
            self._readings.noise,
            load_spread=self.settings.load_spread,
            exact="swing" in meta and not meta.get("model_error"),
            bridge=self.settings.bridge,
            **self.options(),
        )

    def step(
        self,
        measurements: Block,
        breakers: Block,
        alarms: Sequence[Block] = (),
        orders: Block | None = None,
    ) -> dict[str, Block]:
        values, untrusted, closed = self.screen(measurements, breakers, alarms)
        lost, settings = None, self.settings
        if settings.variant == "network":
            plans = np.zeros((len(values), len(self.network.buses) + len(self._model.plant_buses)))
            if self._schedule and orders is not None:
                plans = self._schedule.inputs(orders, measurements.delivered, closed)
            samples = self._reader.read((measurements, breakers), alarms, values, untrusted, plans)
            return self.blocks(measurements, self._network_observer.run(samples))
        if np.count_nonzero(measurements.quality) and not settings.bridge:
            missing = measurements.missing & ~untrusted
            is_large = len(self.network.buses) > _MANY_BUSES
            if settings.quick_gaps:
                lost = self._readings.lost(missing)
            elif is_large and missing.any() and _SLOW_GAPS not in self.notes:
                self.notes.append(_SLOW_GAPS)
                self.context.announce(f"{self.name}: {_SLOW_GAPS}")
        planned = None
        if self._schedule and orders is not None:
            planned = self._schedule.inputs(orders, measurements.delivered, closed)
        found = self._observer.run(self._readings.outputs(values), closed, untrusted, lost, planned)
        return self.blocks(measurements, found)


class NaiveObserver(_Observing):
    """A Kalman observer that believes every measurement: the baseline that an attack misleads."""

    def options(self) -> dict[str, Any]:
        return {"load_states": False}


class TrustedObserver(_Observing, Wary):
    """The recommended estimator: a Kalman observer on the trusted measurements alone."""

    class Settings(_Observing.Settings, Wary.Settings):
        load_states: bool = Field(
            True, description="Whether it estimates loads and set-points too; `network` always does"
        )

    settings: Settings

    def options(self) -> dict[str, Any]:
        return {"load_states": self.settings.load_states}


class ClusterObserver(_Observing, Wary):
    """The observer of Jevtić and Ilić: a cluster's trusted members stand in for its other ones.

    With neither `count` nor `threshold` it follows the coverage rule: in each island, the most
    clusters that all have a trusted member.
    """

    class Settings(_Observing.Settings, Wary.Settings):
        count: int | None = Field(None, ge=1, description="Clusters, but at least one an island")
        threshold: float | None = Field(
            None, ge=0, le=1, description="The largest √(1 - ρ²) between two members"
        )
        suspend: Seconds = Field(5.0, ge=0, description="Time without surrogates after switching")

        @model_validator(mode="after")
        def _one_rule(self) -> Self:
            if self.count is not None and self.threshold is not None:
                raise ValueError("give `count` or `threshold`, or neither for the coverage rule.")
            return self

    settings: Settings
    clusters = Output("The number of each state's cluster, at every change of topology or trust")

    def options(self) -> dict[str, Any]:
        return {"cut": self._cut, "suspend": self.settings.suspend}

    def setup(self) -> None:
        super().setup()
        self.clusters = Stream([Channel(name) for name in self.estimate.names])

    def blocks(self, source: Block, found: Estimate, flags: Array | int = 0) -> dict[str, Block]:
        rows = [change.row for change in found.changes]
        labels = np.reshape([c.clusters for c in found.changes], (len(rows), len(self.clusters)))
        clusters = self.clusters.block(
            source.time[rows], labels, delivered=source.delivered[rows], missing=labels < 0
        )
        return super().blocks(source, found, flags) | {"clusters": clusters}

    def _cut(self, tree: "Clusters", trusted: Array) -> Array:
        if self.settings.count is not None:
            return tree.by_count(self.settings.count)
        if self.settings.threshold is not None:
            return tree.by_threshold(self.settings.threshold)
        return tree.by_coverage(trusted)
