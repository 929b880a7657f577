"""Which substations each detector checks, and what a spoofed clock gets past the estimator."""

import numpy as np

from cosim import Federate
from cosim.federate import Role
from cosim.results.assessment import ClockBound, Coverage
from federates.assessment.control_room import ControlRoom, OperatingPoint
from federates.detection.branch_ends import unchecked
from federates.detection.integrity.detector import PmuIntegrity
from federates.detection.pmu_consensus import PmuConsensus
from federates.detection.pmu_residual import PmuResidual
from federates.detection.timing.time_error import TimeError
from federates.estimation.scada import ScadaEstimator
from federates.measurement.phasors import Phasors, Terminals
from federates.measurement.pmu import Pmu


def coverage(room: ControlRoom, point: OperatingPoint) -> list[Coverage]:
    """Return a row for each detector and each substation that has a meter."""
    plan = room.plan
    streams = [*room.sources.values(), *(f"{name}.frames" for name in pmu_names(room))]
    metered = {target for stream in streams for target in plan.streams[stream].targets}
    rows = []
    for name in plan.with_role(Role.DETECTION):
        checked = _checked(plan.federates[name], point)
        rows += [
            Coverage(name, bus, bus in checked) for bus in room.network.bus_index if bus in metered
        ]
    return rows


def pmu_names(room: ControlRoom) -> list[str]:
    return [name for name, federate in room.plan.federates.items() if isinstance(federate, Pmu)]


def _checked(detector: Federate, point: OperatingPoint) -> set[str]:
    """A test of the network checks a meter only if another substation's reading bears on it.

    Any other detector is taken to check what it can blame.
    """
    network = point.state.network
    if isinstance(detector, ScadaEstimator):
        model = (
            point if detector is point.estimator else OperatingPoint(detector, point.state)
        ).model
        return {network.buses[station].name for station in model.rows if model.is_checked(station)}
    if isinstance(detector, PmuConsensus):
        terminals = Terminals(detector.frames, "inputs.frames")
        both = np.bincount(terminals.branches)[terminals.branches] == 2
        return {
            network.buses[bus].name
            for bus in terminals.buses[both & point.closed[terminals.branches]]
        }
    if isinstance(detector, PmuIntegrity | PmuResidual | TimeError):
        pmus = detector.frames.targets
        return set(pmus).difference(unchecked(Phasors(detector.frames), pmus))
    return set(detector.scores.targets)  # type: ignore[attr-defined]


def unchecked_readings(point: OperatingPoint) -> list[str]:
    """Return the places with a reading that the estimator must believe, whatever it says."""
    return list(dict.fromkeys(point.readings[row][0] for row in point.model.critical))


def clock_bounds(room: ControlRoom, point: OperatingPoint) -> list[ClockBound]:
    """Return what each PMU's clock can do alone, if the scenario gives the PMUs clocks."""
    network, model, rows = point.state.network, point.model, []
    writers = {source.partition(".")[0] for source in room.sources.values()}
    if not any(
        room.plan.graph.nodes[name].wires["offset"] for name in writers & set(pmu_names(room))
    ):
        return []
    per_second = (
        model.jacobian[:, : len(network.buses)].sum(axis=1) * 2 * np.pi * network.nominal_hz
    )
    for station, own in model.rows.items():
        name, change = network.buses[station].name, np.zeros(len(per_second))
        change[own] = per_second[own]
        if np.abs(change).max() > 1.0 and name not in room.plan.context.protected:
            shift, flows = model.largest_multiple(change), np.abs(model.false_flows(change))
            flows[model.unobservable] = 0
            # A shift turns a phasor, so half a cycle does all that it can.
            most = flows.max() * min(shift, 0.5 / network.nominal_hz) * network.base_mva
            branch = network.branches[flows.argmax()].name if most > 1e-3 else ""
            rows.append(ClockBound(name, round(1e6 * shift, 1), branch, round(float(most), 2)))
    return rows
