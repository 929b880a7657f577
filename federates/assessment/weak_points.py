"""What the bound assumes, and the ways round it that a scenario's own settings leave open."""

from collections.abc import Iterator, Sequence

import numpy as np

from cosim import Federate
from cosim.results.assessment import WeakPoint
from federates.assessment.control_room import ControlRoom, OperatingPoint
from federates.communication.network import CommunicationNetwork
from federates.detection.agc.load_shift import LoadShift
from federates.detection.integrity.detector import PmuIntegrity
from federates.detection.timing.time_error import TimeError
from federates.estimation.scada import ScadaEstimator
from federates.measurement.injections import Injections
from federates.measurement.pmu_areas import PmuAreas
from grids.exposure.worst_sets import LARGEST_SET
from grids.network.errors import listed

Found = Iterator[tuple[str, list[str]]]


def assumptions(room: ControlRoom, states: int) -> list[str]:
    read, left = " and ".join(room.sources.values()), len(room.states) - states
    whose = f"`{room.name}`, which reads {read}"
    if room.is_added:
        whose = f"a `scada-estimator` with its default settings on {read}, as the scenario has none"
    where = "at the case's own power flow, and not at each hour of a `day`"
    if states > 1:
        where = f"at {states} power flows, before and after the scenario's events. The worst counts"
        where += f"; {left} more between them are left out" * bool(left)
    return [
        f"The bound is on how far an attack moves a branch's power in the estimate of {whose}. "
        "At most one snapshot in twenty passes both tests with a larger false flow.",
        "The attacker holds all of a substation: its RTU, its PMU and that PMU's clock, even if "
        "the estimator trusts them. It may falsify or silence any reading, from the first sample "
        "on, and it knows the network and every honest error. The other meters work.",
        f"The equations and the deviations are linearised {where}. Honest errors are independent, "
        "and no larger than the estimator takes them to be. A bound near a rating is rough.",
        "Breakers and taps are reported truly. Whoever holds every meter that reports a line's "
        "breaker can show it as open, and so hide its whole flow.",
        "Only this estimator's tests count. Other detectors may catch an attack under the bound.",
    ]


def weak_points(room: ControlRoom, points: Sequence[OperatingPoint]) -> list[WeakPoint]:
    """Return them with the substations to protect, less those that are protected already."""
    found, protected = [], room.plan.context.protected
    for name, federate in room.plan.federates.items():
        is_robust = federate is room.estimator and room.estimator.settings.robust
        for text, buses in [*_of(federate), *(_of_robust(points) if is_robust else ())]:
            left = [bus for bus in room.network.bus_index if bus in buses and bus not in protected]
            found += [WeakPoint(name, text, left)] * bool(left or not buses)
    return found


def _of(federate: Federate) -> Found:
    if isinstance(federate, ScadaEstimator):
        yield from _of_estimator(federate)
    elif isinstance(federate, PmuAreas):
        yield from _of_telemetry(federate)
    elif isinstance(federate, PmuIntegrity | TimeError):
        yield from _of_learner(federate)
    elif isinstance(federate, LoadShift):
        text = (
            f"It takes the first {federate.settings.warm_up:g} s for normal, and misses a shift "
            f"that is briefer than {federate.settings.persistence:g} s or slower than its memory. "
            "While a PMU is silent, a real trip or load step alarms."
        )
        yield text, []
    elif isinstance(federate, CommunicationNetwork):
        text = (
            "A router, a link or a grandmaster reaches every substation behind it, and counts as "
            "that many. `protected` does not stop floods, cuts or delays."
        )
        yield text, []


def _of_robust(points: Sequence[OperatingPoint]) -> Found:
    network, estimator = points[0].state.network, points[0].estimator
    bounds = np.max([point.by_meter(2).bounds[2] for point in points], axis=0) * network.base_mva
    finite = bounds[np.isfinite(bounds)]
    text = "In a snapshot that fails a test, it removes the fewest meters that explain it."
    if len(finite):
        text += (
            f" One false meter then moves a flow by at most {np.ceil(np.median(finite)):.0f} MW on "
            f"the median branch, and {np.ceil(finite.max()):.0f} MW on any"
        )
        free = [network.branches[i].name for i in np.flatnonzero(np.isinf(bounds))]
        text += f" but {listed(free)}." if free else "."
    yield f"{text} More can get honest ones removed, and four can make the estimate invalid.", []
    if estimator.frames:
        text = (
            "A silenced PMU protects nothing. With its PMUs silent, a line is as open to false "
            "scans as if it had none."
        )
        yield text, estimator.frames.targets


def _of_estimator(estimator: ScadaEstimator) -> Found:
    settings = estimator.settings
    if not settings.robust:
        text = (
            "A snapshot that fails a test has no bound. Readings are then removed, perhaps the "
            "honest ones, and a lone failure raises no alarm unless `confirm` is 1. So pulses can "
            "be larger. `robust: true` bounds them."
        )
        yield text, []
    if settings.trust_frames and estimator.frames:
        text = (
            "It removes the RTU that contradicts a PMU. So one false PMU, or one spoofed GPS "
            "antenna, can move the estimate without limit. A silenced PMU protects nothing."
        )
        yield text, estimator.frames.targets
    if settings.acknowledge or settings.acknowledge_after:
        yield "Once an alarm is acknowledged, false readings are learnt with the rest.", []


def _of_telemetry(telemetry: PmuAreas) -> Found:
    settings, frames, area = telemetry.settings, telemetry.frames, telemetry.areas.meta["bus_areas"]
    lines = [(b["from_bus"], b["to_bus"]) for b in frames.meta["network"]["branches"]]
    ends = {bus for pair in lines if len({area.get(bus) for bus in pair}) > 1 for bus in pair}
    if settings.both_ends == "vote":
        for line, counts in telemetry.summary["meters_to_falsify"].items():
            calm, swinging = ((counts[key] + 1) // 2 for key in ("calm", "swinging"))
            text = (
                f"The vote on {line} holds against fewer than {calm} false meters, and against "
                f"fewer than {swinging} while the grid swings."
            )
            branch = next(b for b in frames.meta["network"]["branches"] if b["name"] == line)
            if swinging <= LARGEST_SET:
                yield text, [branch["from_bus"], branch["to_bus"]]
    else:
        text = (
            "It takes tie flows straight from the PMUs at the ties, and not from an estimate. "
            "Nothing bounds what one of them feeds the AGC until a detector blames it: by pulses, "
            "by a false value and then silence, or by a lie from the first sample on."
        )
        yield text, [bus for bus in frames.targets if bus in ends]
    if settings.frequency == "mean":
        yield "An area's frequency is a mean, which one PMU can move without limit.", frames.targets
    if settings.bridge:
        text = (
            "It bridges missing ties by the power of each load and generator. One silent PMU there "
            "makes it misplace a real trip, or give up."
        )
        yield text, Injections(frames, "inputs.frames").names
    if telemetry.alarms:
        yield "While an alarm stands it has no measured ties. A real trip can raise one.", []


def _of_learner(detector: PmuIntegrity | TimeError) -> Found:
    settings = detector.settings
    text = (
        "It learns steady errors, so it misses a lie that is there from the start or grows slowly"
    )
    if isinstance(detector, PmuIntegrity):
        text += f", and pulses briefer than {detector.settings.persistence:g} s"
    yield f"{text}.", []
    if detector.servo:
        text = (
            "It excuses the time error that a clock's log reports, so a forged log hides a shift."
        )
        yield text, detector.servo.targets
    else:
        yield "It has no clock logs, so an honest clock that is poorer than usual is blamed.", []
    if not (settings.acknowledge or settings.acknowledge_after):
        text = (
            "Nobody acknowledges its alarms, so a lasting honest change, such as a new "
            "transformer, alarms for ever. Set `acknowledge_after`."
        )
        yield text, []
