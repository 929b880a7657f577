"""Turns an observer's streams into the samples that `NetworkObserver` takes."""

from collections.abc import Sequence

import numpy as np

from cosim import Block, Federate, Stream
from cosim.streams import Array
from federates.estimation.network.flows import Sensors
from federates.estimation.network.observer import Sample
from federates.estimation.network.reports import Reports
from federates.estimation.readings import Readings
from federates.measurement.data_sheet import SteadyErrors
from federates.measurement.positions import ReportedPositions
from grids.network import Network


class SampleReader:
    """`streams` are the measurements, and the breakers or scans that may have taps and shunts."""

    def __init__(
        self,
        estimator: Federate,
        streams: tuple[Stream, Stream],
        network: Network,
        readings: Readings,
    ) -> None:
        self._network, self._readings, terminals = network, readings, readings.terminals
        self._phasors = phasors = terminals.phasors
        noise = np.where(phasors.is_current, terminals.current_noise, terminals.voltage_noise)
        self.sensors = Sensors(phasors.places, noise, SteadyErrors.stated(streams[0]))
        alarms, hold = estimator.inputs.get("alarms", []), getattr(estimator.settings, "hold", 0.0)
        self.reports = Reports(estimator, streams, network, alarms, hold)
        self._positions = ReportedPositions(streams[1], network, "inputs.breakers")

    def adjusted(self, positions: Array) -> tuple[Network, Array]:
        """Return the network at these positions, and the susceptance that they add at each bus."""
        reported, network = self._positions, self._network
        added = np.zeros(len(network.buses))
        added[[network.bus_index[bus] for bus in reported.buses]] = positions[len(reported.lines) :]
        return reported.network(positions) if reported.lines else network, added

    def read(
        self,
        blocks: tuple[Block, Block],
        alarms: Sequence[Block],
        values: Array,
        untrusted: Array,
        planned: Array,
    ) -> list[Sample]:
        """`values` and `untrusted` are the measurements as `Estimator.screen` leaves them."""
        (measurements, breakers), readings, phasors = blocks, self._readings, self._phasors
        banned = untrusted[:, phasors.magnitude_columns] | untrusted[:, phasors.angle_columns]
        columns = (
            measurements.time.tolist(),
            readings.outputs(values),
            readings.deviations(values),
            phasors.decode(values),
            np.hstack([readings.lost(untrusted), banned]),
            *self.reports.read(measurements, untrusted, breakers, alarms),
            np.nan_to_num(self._positions.at(breakers, measurements.delivered)),
            planned,
        )
        return [Sample(*row) for row in zip(*columns, strict=True)]
