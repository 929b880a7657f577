"""The scenarios that an assessment writes: its attacks, and the grid with what it proposes."""

import copy
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.federate import Role
from cosim.streams import Array
from federates.assessment.control_room import ControlRoom, OperatingPoint, unused_name
from federates.measurement.pmu import Pmu
from grids.exposure.linear_model import Held
from grids.exposure.worst_sets import Exposure
from grids.network.ratings import ratings

_CANDIDATES = 10  # of the most exposed branches, for each number of substations
_SETTLED = 20.0  # s after the start or an event; detectors that learn have done so by then
_SNAPSHOTS, _SHORTEST = 10, 60.0  # an attack lasts for so many snapshots, and seconds
_UNBOUNDED_SHARE, _LARGEST_TURN = 0.5, 0.3  # of a rating; rad
_MOST_BUSES_KEPT = 60  # the streams of a larger grid are not recorded


class Example(NamedTuple):
    """An attack, as a change of each of the estimator's readings."""

    point: OperatingPoint
    branch: int
    held: Held
    change: Array
    flow: float
    bound: float


def _needing(buses: Collection[int], options: list[Any]) -> list[Any]:
    """Keep the options whose last part holds one of these buses, if there are any."""
    return [option for option in options if set(option[-1]) & set(buses)] or options


def nearest_attack(
    point: OperatingPoint, own: Exposure, worst: Exposure, proposed: Collection[int]
) -> Example | None:
    """Of the attacks on the most exposed branches, return that which comes nearest its bound."""
    shares, examples = own.bounds / ratings(point.state.network), []
    options = [
        (-shares[size, branch], size, branch, held)
        for size, sets in enumerate(own.held)
        for branch, held in enumerate(sets)
        if held and len(held) == size and np.isfinite(worst.bounds[size, branch])
    ]
    # Beyond a rating, the linear model is too rough to aim by.
    options = _needing(proposed, [option for option in options if option[0] >= -1] or options)
    options = [o for o in options if own.bounds[o[1:3]] > 0.9 * worst.bounds[o[1:3]]] or options
    for wanted in range(len(shares)):
        for _, size, branch, held in sorted(o for o in options if o[1] == wanted)[:_CANDIDATES]:
            change, flow = point.model.attack(branch, held)
            # A reading's deviation grows with its size, so an attack errs on the safe side.
            sign = 1.0 if point.flows[branch] >= 0 else -1.0
            change, bound = sign * change * point.deviations, worst.bounds[size, branch]
            examples += [Example(point, branch, held, change, sign * flow, bound)] * (flow > 0)
    return max(examples, key=lambda one: abs(one.flow) / one.bound, default=None)


def unbounded_attack(
    points: Sequence[OperatingPoint], each: Sequence[Exposure], proposed: Collection[int]
) -> Example | None:
    """Return the attack with the fewest substations that hides half a rating and fits exactly."""
    options = [
        (len(cut.held), -abs(point.flows[branch]), number, branch, cut.held)
        for number, (point, found) in enumerate(zip(points, each, strict=True))
        for branch, cut in enumerate(found.cuts)
        if cut and cut.held
    ]
    if not options:
        return None
    *_, number, branch, held = min(_needing(proposed, options))
    point, cut = points[0].switched_like(points[number].state), each[number].cuts[branch]
    assert cut
    model, turn = point.quantities, np.pad(cut.turned, (0, len(cut.turned))).astype(float)
    slopes = point.slopes @ turn
    angle = min(
        _UNBOUNDED_SHARE / np.abs(slopes / ratings(point.state.network)).max(), _LARGEST_TURN
    )
    angle *= -1 if slopes[branch] * point.flows[branch] >= 0 else 1
    moved = model.values(point.voltages + angle * turn, point.closed) - point.values
    change = (point.selection @ moved) * np.isin(point.stations, held)
    return Example(point, branch, held, change, model.part(moved, "p")[branch], np.inf)


def as_given(room: ControlRoom) -> dict[str, Any]:
    """Return the scenario with the keys that its file has, and with paths that work anywhere."""
    scenario = room.plan.scenario
    resolved, given = copy.deepcopy(scenario.resolved()), scenario.document.data
    data = {key: value for key, value in resolved.items() if key in given or key == "version"}
    data["federates"] = {
        name: {key: value for key, value in settings.items() if key in given["federates"][name]}
        for name, settings in resolved["federates"].items()
    }
    return data


def with_protection(room: ControlRoom, buses: Sequence[str]) -> dict[str, Any]:
    return as_given(room) | {"protected": [*(room.plan.header.protected or []), *buses]}


def with_pmus(room: ControlRoom, buses: Sequence[str], settings: dict[str, Any]) -> dict[str, Any]:
    """Return the scenario with more PMUs, and their clocks. `settings` are for its first PMUs."""
    data, plan = as_given(room), room.plan
    federates, writers = data["federates"], [s.partition(".")[0] for s in room.sources.values()]
    if pmu := next((name for name in writers if isinstance(plan.federates[name], Pmu)), None):
        timing = [name for name in plan.graph.upstream(pmu) if name in plan.with_role(Role.TIMING)]
        for name in [pmu, *timing]:
            if listed := federates[name].get("buses"):
                served = next(iter(plan.federates[name].outputs.values())).targets
                federates[name]["buses"] = [*listed, *(bus for bus in buses if bus not in served)]
    else:
        pmu, grid = unused_name("pmu", federates), plan.with_role(Role.GRID)[0]
        federates[pmu] = {"use": "pmu", "buses": list(buses), **settings, "inputs": {"grid": grid}}
        if not room.is_added:
            federates[room.name]["inputs"]["frames"] = f"{pmu}.frames"
    return data


def with_attack(
    room: ControlRoom, example: Example, description: str, proposed: Sequence[str]
) -> dict[str, Any]:
    """Return the scenario with this attack for its own, and only the switching that it needs."""
    data, plan, last = as_given(room), room.plan, example.point.state.time
    old, start = data["federates"], _SETTLED + (last or 0.0)
    for name in plan.with_role(Role.ATTACK):
        old[name]["enabled"] = False
    for grid in (old[name] for name in plan.with_role(Role.GRID)):
        grid.pop("day", None)
        events = [e for e in grid.pop("events", []) if last is not None and e["at"] <= last]
        if lines := [e for e in events if "line" in e.get("trip", e.get("reclose", {}))]:
            grid["events"] = lines
    attackers: dict[str, dict[str, Any]] = {}
    inputs, period = dict(room.sources), room.estimator.settings.period
    for (key, source), offsets in zip(room.sources.items(), _offsets(example), strict=True):
        if offsets:
            targets = list(dict.fromkeys(name.partition(".")[0] for name in offsets))
            attack = {"kind": "offsets", "target": targets, "start": start, "over": _SETTLED}
            name = unused_name(f"false-{source.partition('.')[2]}", [*old, *attackers])
            attackers[name] = {"use": "attacker", "intercept": source}
            attackers[name]["attacks"] = [attack | {"add": offsets}]
            inputs[key] = f"{source}@{name}"
    if room.is_added:
        old[room.name] = {"use": "scada-estimator", "inputs": inputs}
    # Interceptors act in the order of the file, and an attacker comes before any defence.
    data["federates"] = attackers | old
    data["description"] = description
    data["duration"] = start + _SETTLED + max(_SNAPSHOTS * period, _SHORTEST)
    data["record"] = [room.name] if len(room.network.buses) > _MOST_BUSES_KEPT else ["*"]
    data["compare"] = {"clean": {f"federates.{name}.enabled": False for name in attackers}}
    if proposed:
        data["compare"]["protected"] = {"protected": with_protection(room, proposed)["protected"]}
    return data


def _offsets(example: Example) -> list[dict[str, Any]]:
    """Return what to add to the channels and phasors of each stream."""
    point, found, first = example.point, [], 0
    network = point.state.network
    for meters in point.estimator.meters:
        part = example.change[first : (first := first + len(meters.readings))]
        changes = dict(zip(meters.readings, part.tolist(), strict=True))
        offsets: dict[str, Any] = {}
        for (place, quantity), size in changes.items():
            if quantity.endswith("_real"):
                angle = point.voltages[network.bus_index[place.partition(".")[0]]]
                phasor = complex(size, changes[place, f"{quantity[0]}_imag"]) * np.exp(-1j * angle)
                offsets[place] = [round(float(half), 7) for half in (phasor.real, phasor.imag)]
            elif not quantity.endswith("_imag"):
                offsets[f"{place}.{quantity}"] = round(size, 7)
        found.append({name: size for name, size in offsets.items() if np.any(size)})
    return found
