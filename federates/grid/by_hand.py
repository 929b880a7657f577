"""The grid events that the live page offers, and how each is stopped."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from cosim.errors import KeyPath
from cosim.live.actions import Action, Edit, Item, append, put, seconds
from cosim.scenario.documents import Document
from cosim.scenario.plan import Plan
from cosim.settings import Model
from cosim.streams import TIME_TOLERANCE
from cosim.units import Quantity
from federates.grid.events import (
    BusFault,
    ForcedOscillation,
    GridEvent,
    Load,
    Reclose,
    Shunt,
    Tap,
    Trip,
)
from federates.grid.linear_areas import AreaEvent, AreaLoad
from federates.names import find_branch, network_of
from grids.network import Network

_AT_BUS: dict[str, type[Model]] = {
    "fault": BusFault,
    "load": Load,
    "oscillation": ForcedOscillation,
}


class Events:
    def actions(self, plan: Plan, part: str) -> Iterator[Action]:
        for name, kind in _grids(plan):
            action = partial(_action, name)
            described = next(iter(plan.federates[name].outputs.values()))
            if kind is AreaEvent:
                if part.startswith("area") and part in described.targets:
                    yield action("load", "load", AreaLoad, {"area": part})
                continue
            network = described.meta["network"]
            if any(branch["name"] == part for branch in network["branches"]):
                yield action("trip", "trip", Trip, {"line": part})
                yield action("reclose", "reclose", Reclose, {"line": part})
            positions = plan.federates[name].outputs.get("positions")
            if positions and part in positions.meta["tap_changers"]:
                yield action("tap", "tap", Tap, {"line": part})
            if any(bus["name"] == part for bus in network["buses"]):
                for key, model in _AT_BUS.items():
                    yield action(key, key, model, {"bus": part})
                if positions:
                    yield action("shunt", "shunt", Shunt, {"bus": part})
            for unit in (g["name"] for g in network["generators"] if part in (g["bus"], g["name"])):
                yield action(f"trip {unit}", "trip", Trip, {"generator": unit})

    def items(self, plan: Plan, now: float) -> Iterator[Item]:
        for name, kind in _grids(plan):
            grid = plan.federates[name]
            events, path = grid.settings.events, ("federates", name, "events")
            switches = kind is GridEvent and any(event.trip for event in events)
            network = network_of(next(iter(grid.outputs.values()))) if switches else None
            for position, event in enumerate(events):
                begun = event.at <= now + TIME_TOLERANCE
                stop = _stop(path, position, events, network, now) if begun else None
                text = grid.summary["events"][position]["text"]
                yield Item((*path, position), text, event.at, stop=stop)


def _grids(plan: Plan) -> Iterator[tuple[str, type[Model]]]:
    """Yield each grid that takes a list of our events, and the kind of its entries."""
    for name, federate in plan.federates.items():
        field = type(federate.settings).model_fields.get("events")
        if field and field.annotation == list[AreaEvent]:
            yield name, AreaEvent
        elif field and field.annotation == list[GridEvent]:
            first = next(iter(federate.outputs.values()), None)
            if first and "network" in first.meta:
                yield name, GridEvent


def _action(grid: str, title: str, key: str, model: type[Model], place: dict[str, str]) -> Action:
    def edit(values: dict[str, Any]) -> Edit:
        return partial(_add, ("federates", grid, "events"), key, place | values)

    return Action(f"Event in {grid}", title, model, edit, ("bus", "line", "generator", "area"))


def _add(path: KeyPath, key: str, values: dict[str, Any], document: Document, now: float) -> None:
    append(document, path, {"at": seconds(now), key: values})


def _stop(
    path: KeyPath, position: int, events: Sequence[Any], network: Network | None, now: float
) -> Edit | None:
    """Return the edit that ends an event or undoes it. A generator cannot come back."""
    event = events[position]
    elapsed = now - event.at
    if event.load:
        if _is_undone(position, events, "load"):
            return None
        return partial(_add, path, "load", _opposite(event.load).model_dump(mode="json"))
    for key in ("tap", "shunt"):
        if (move := getattr(event, key, None)) and not _is_undone(position, events, key):
            return partial(_add, path, key, _opposite(move).model_dump(mode="json"))
    if event.trip and event.trip.line is not None and network:
        line = find_branch(network, event.trip.line, "line").name
        later = [e.reclose for e in events if e.reclose and event.at <= e.at <= now]
        if any(find_branch(network, reclose.line, "line").name == line for reclose in later):
            return None
        return partial(_add, path, "reclose", {"line": line})
    if event.fault and 0 < elapsed < event.fault.duration - TIME_TOLERANCE:
        return partial(_shorten, (*path, position, "fault"), elapsed)
    swing = event.oscillation
    if (
        swing
        and elapsed > 0
        and swing.rise <= elapsed < swing.duration - swing.fall - TIME_TOLERANCE
    ):
        return partial(_shorten, (*path, position, "oscillation"), elapsed + swing.fall)
    return None


def _shorten(path: KeyPath, duration: float, document: Document, now: float) -> None:
    put(document, (*path, "duration"), seconds(duration))


def _opposite(load: Load | AreaLoad | Tap | Shunt) -> Model:
    if isinstance(load, Tap):
        return load.model_copy(update={"steps": -load.steps})
    amounts = {name: value for name, value in load if isinstance(value, Quantity)}
    return load.model_copy(update={n: Quantity(-q.value, q.unit) for n, q in amounts.items()})


def _is_undone(position: int, events: Sequence[Any], key: str) -> bool:
    """Return whether a change of this kind and an opposite one cancel each other, pair by pair."""
    standing: list[int] = []
    for index, event in enumerate(events):
        if change := getattr(event, key):
            opposite = dict(_opposite(change))
            if undone := [i for i in standing if dict(getattr(events[i], key)) == opposite]:
                standing.remove(undone[0])
            else:
                standing.append(index)
    return position not in standing
