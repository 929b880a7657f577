"""A whole assessment of a scenario. `cosim` finds it by an entry point."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim import InputError
from cosim.errors import Problem
from cosim.federate import Role
from cosim.results.assessment import Assessment, Bound, BranchIndex, Proposal, WrittenAttack
from cosim.runtime.progress import Progress
from cosim.scenario.plan import Plan
from federates.assessment import written
from federates.assessment.control_room import ControlRoom, OperatingPoint
from federates.assessment.coverage import clock_bounds, coverage, unchecked_readings
from federates.assessment.weak_points import assumptions, weak_points
from federates.measurement.meters import Meters
from federates.measurement.pmu import Pmu
from grids.exposure import planning
from grids.exposure.linear_model import Held
from grids.exposure.worst_sets import Exposure, worst_of
from grids.network.ratings import ratings

MOST_BUSES = {1: 3000, 2: 3000, 3: 300}  # by the number of substations
_MOST_STATES = 4
# Up to so many buses: the rounds that protection may take, and the placements that are assessed.
_EFFORT = {60: (30, 6), 300: (8, 2), 3000: (3, 1)}


def assess(
    plan: Plan, substations: int | None, protect: int, place: int, progress: Progress
) -> Assessment:
    """Bound the false flows of up to so many substations; of as many as the size allows if None."""
    room = ControlRoom(plan)
    assessor = _Assessor(room, _size(len(room.network.buses), substations), progress)
    found = assessor.findings(protect, place)
    proposed = assessor.propose_protection(found, protect) if protect else ()
    if place:
        assessor.propose_pmus(found, place)
    assessor.write_attacks(found, proposed)
    return found


def _size(buses: int, wanted: int | None) -> int:
    allowed = [size for size, most in MOST_BUSES.items() if buses <= most]
    if not allowed:
        raise InputError(f"this grid has {buses:,} buses, and {MOST_BUSES[1]:,} is the limit.")
    if wanted and wanted not in allowed:
        message = (
            f"this grid has {buses:,} buses, and {MOST_BUSES[wanted]:,} is the limit for {wanted} "
            f"substations. Give {max(allowed)}."
        )
        raise InputError(Problem(message, "--substations"))
    return wanted or max(allowed)


class _Assessor:
    def __init__(self, room: ControlRoom, size: int, progress: Progress) -> None:
        self._room, self._size, self._progress, self._done = room, size, progress, 0
        self._network = network = room.network
        self._ratings = ratings(network)
        self._states = [room.states[0], *room.states[1:][1 - _MOST_STATES :]]
        self._points = [OperatingPoint(room.estimator, state) for state in self._states]
        protected = room.plan.context.protected
        self._protected = tuple(i for bus, i in network.bus_index.items() if bus in protected)
        self._open = [
            s for s in np.unique(self._points[0].stations).tolist() if s not in self._protected
        ]
        self._rounds = next(e for most, e in _EFFORT.items() if len(network.buses) <= most)

    def findings(self, protect: int, place: int) -> Assessment:
        room, first, base = self._room, self._points[0], self._network.base_mva
        meters = {"RTU": list[str](), "PMU": list[str]()}
        for source in (room.plan.streams[source] for source in room.sources.values()):
            meters["PMU" if len(source.find("va")) else "RTU"] += source.targets
        self._pmus = meters["PMU"]
        self._refuse_budgets(protect, place)
        rounds = 1 + bool(protect) * self._rounds[0] + bool(place) * self._rounds[1]
        self._progress.begin(rounds * len(self._points))
        self._each = self._exposures(self._points)
        self._worst = worst = worst_of(self._each)
        indices = []
        for number, (branch, cut) in enumerate(
            zip(self._network.branches, worst.cuts, strict=True)
        ):
            # Meters that read only part of a substation may leave a smaller set than the cut.
            sets = [
                worst.held[k][number] for k in np.flatnonzero(np.isinf(worst.bounds[:, number]))
            ]
            held = min([*sets, *([cut.held] if cut else [])], key=len, default=None)
            flow, rating = (round(float(x[number]) * base, 2) for x in (first.flows, self._ratings))
            index = np.inf if held is None else len(held)
            indices.append(
                BranchIndex(branch.name, flow, rating, index, " ".join(self._names(held or ())))
            )
        return Assessment(
            room.plan.scenario.name,
            room.name,
            self._network.to_json(),
            meters,
            self._names(self._protected),
            planning.mean_exposure(worst, self._ratings),
            self._bounds(worst),
            indices,
            coverage(room, first),
            unchecked_readings(first),
            clock_bounds(room, first),
            weak_points(room, self._points),
            assumptions(room, len(self._states)),
        )

    def propose_protection(self, found: Assessment, count: int) -> Held:
        def with_protected(buses: Held) -> Exposure:
            return worst_of(self._exposures(self._points, buses))

        given = self._worst, self._ratings, self._open, count, self._rounds[0]
        choice = planning.protect(with_protected, *given)
        found.protect = proposal = self._proposal("protected.yaml", choice)
        found.scenarios[proposal.file] = written.with_protection(self._room, proposal.buses)
        return choice.buses

    def propose_pmus(self, found: Assessment, count: int) -> None:
        room, point = self._room, self._points[-1]
        free = [bus for bus in self._network.bus_index if bus not in self._pmus]
        everywhere = Meters(self._pmu(free).frames, point.quantities, "inputs.frames")
        deviations = everywhere.deviations(everywhere.selection @ point.values, 0.0)
        derivatives = point.quantities.jacobian(point.voltages, point.closed)
        candidates = planning.Candidates(
            (everywhere.selection @ derivatives).multiply(1 / deviations[:, None]).tocsr(),
            np.array([self._network.bus_index[bus] for bus in everywhere.stations]),
        )
        key = "scans" if room.plan.streams[room.sources["scans"]].find("va").size else "frames"

        def with_pmus(buses: Held) -> Exposure:
            frames = self._pmu([*self._pmus, *self._names(buses)]).frames
            estimator = room.estimator_for({key: frames}, room.estimator.settings)
            return worst_of(self._exposures([OperatingPoint(estimator, s) for s in self._states]))

        given = point.model, self._each[-1], self._ratings, self._network.ends, candidates, count
        choice = planning.place(
            with_pmus, planning.placements(*given), self._ratings, self._rounds[1]
        )
        found.place = proposal = self._proposal("placed.yaml", choice)
        found.scenarios[proposal.file] = written.with_pmus(room, proposal.buses, self._first_pmus())

    def write_attacks(self, found: Assessment, proposed: Held) -> None:
        base, points, each = self._network.base_mva, self._points, self._each
        examples = {
            "attack.yaml": written.nearest_attack(points[0], each[0], self._worst, proposed),
            "unbounded.yaml": written.unbounded_attack(points, each, proposed),
        }
        for file, example in examples.items():
            if example:
                branch, held = (
                    self._network.branches[example.branch].name,
                    self._names(example.held),
                )
                flow, bound = (round(float(x) * base, 2) for x in (example.flow, example.bound))
                found.attacks.append(WrittenAttack(file, branch, held, flow, bound))
                says = f"{flow:+.0f} MW of false flow on {branch}, unseen, from {', '.join(held)}"
                found.scenarios[file] = written.with_attack(
                    self._room, example, says, self._names(proposed)
                )

    def _refuse_budgets(self, protect: int, place: int) -> None:
        if protect > len(self._open):
            message = f"only {len(self._open)} substations have meters that are not protected."
            raise InputError(Problem(message, "--protect"))
        if place > (free := len(self._network.buses) - len(self._pmus)):
            raise InputError(Problem(f"only {free} buses have no PMU.", "--place"))
        if place and not self._instrument():
            message = (
                "this needs a simulated grid, with an `rtu` or a `pmu` that the estimator reads."
            )
            raise InputError(Problem(message, "--place"))

    def _instrument(self) -> Any:
        """Return the estimator's PMUs, or else its RTUs, if they are simulated."""
        federates = self._room.plan.federates
        read = [federates[source.partition(".")[0]] for source in self._room.sources.values()]
        simulated = all(one.role == Role.MEASUREMENT and "buses" in one.inputs for one in read)
        return read[-1] if simulated else None

    def _first_pmus(self) -> dict[str, Any]:
        """Return the settings of PMUs for a scenario that has none: as real as its RTUs."""
        return {
            "errors": "field" if self._room.estimator.scans.meta.get("accuracy_class") else "ideal"
        }

    def _pmu(self, buses: list[str]) -> Pmu:
        like = self._instrument()
        settings = like.settings if isinstance(like, Pmu) else Pmu.Settings(**self._first_pmus())
        grid = {port: like.inputs[port][0] for port in ("buses", "branches", "breakers")}
        return self._room.built(Pmu, settings.model_copy(update={"buses": buses}), grid)

    def _exposures(self, points: Sequence[OperatingPoint], protected: Held = ()) -> list[Exposure]:
        each = []
        for point in points:
            each.append(point.exposure(self._size, {*self._protected, *protected}))
            self._done += 1
            self._progress.advance(self._done)
        return each

    def _proposal(self, file: str, choice: planning.Choice) -> Proposal:
        buses, bounds = self._names(choice.buses), self._bounds(choice.exposure)
        return Proposal(file, buses, choice.is_optimal, choice.mean, choice.least, bounds)

    def _bounds(self, found: Exposure) -> list[Bound]:
        # Rounded up, so that they stay bounds.
        megawatts = (np.ceil(100 * self._network.base_mva * found.bounds) / 100).tolist()
        return [
            Bound(branch.name, k, megawatts[k][f], " ".join(self._names(found.held[k][f])))
            for f, branch in enumerate(self._network.branches)
            for k in range(1, self._size + 1)
        ]

    def _names(self, buses: Held) -> list[str]:
        return [self._network.buses[bus].name for bus in buses]
