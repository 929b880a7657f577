"""The attacks that the live page offers: the bundled kinds, and never one from a file or module."""

from collections.abc import Iterator
from functools import partial
from typing import Any, get_args

from cosim import Stream
from cosim.federate import Role
from cosim.live.actions import Action, Edit, Item, append, put, seconds
from cosim.scenario.documents import Document
from cosim.scenario.plan import Plan
from cosim.streams import TIME_TOLERANCE
from federates.attack.attacker import Attacker
from federates.attack.base import Attack
from federates.attack.kinds import all_kinds
from federates.communication.layout import OFFICE
from federates.communication.network import CommunicationNetwork
from federates.communication.topology import Topology
from grids.network import bus_name

_KINDS = {get_args(cls.model_fields["kind"].annotation)[0]: cls for cls in all_kinds()}
_FIXED = ("kind", "start", "cut_off", "via")
# What a stream must have at the target, beyond what the kind's own `default_quantities` say.
_NEEDS = {"jam": "offset", "ptp-delay": "delay", "coordinated-shift": "va"}
_NEEDS |= {"stealth": "vm", "load-redistribution": "vm"}
_ON_AREAS = ("coordinated-ramp", "negative-compensation")
_ON_NODES = ("flood", "cut", "router")
_ON_LINES = ("stealth", "false-status")
# These keep what they have reached once their `duration` is over.
_HOLDING = ("time-shift", "hide-shift", "coordinated-shift")
_COMMANDER = "commander"


class Attacks:
    """An attack goes to the attacker that is on the stream. If there is none, one is added."""

    def actions(self, plan: Plan, part: str) -> Iterator[Action]:
        network = plan.context.grid.meta.get("network", {}) if plan.context.grid else {}
        is_line = any(branch["name"] == part for branch in network.get("branches", []))
        for stream, attacker in _streams(plan).items():
            for kind in sorted(_kinds(plan.streams[stream], part, is_line), key=_order):
                edit = partial(_altering, plan, stream, attacker, kind)
                yield Action(f"Attack {stream}", kind, _KINDS[kind], edit, _FIXED, {"target": part})
        grid = next((name for name, f in plan.federates.items() if f.role == Role.GRID), None)
        if grid and network and "commands" in plan.graph.nodes[grid].ports:
            units = [g["name"] for g in network["generators"] if part in (g["bus"], g["name"])]
            presets = {"command": {"target": part, "closed": "false"}} if is_line else {}
            presets |= {"command": {"target": units[0]}} if units else {}
            if any(bus["name"] == part for bus in network["buses"]):
                presets["load-altering"] = {"target": part}
            for kind, preset in presets.items():
                edit, fixed = partial(_commanding, plan, grid, kind), (*_FIXED, "channels")
                yield Action(f"Attack {grid}.commands", kind, _KINDS[kind], edit, fixed, preset)
        for name, federate in plan.federates.items():
            if isinstance(federate, CommunicationNetwork):
                topology = Topology.of(federate.monitor)
                nodes = topology.nodes
                for link in (link for link in topology.links if link.name == part):
                    edit, fixed = partial(_commanding, plan, name, "cut"), (*_FIXED, "channels")
                    preset = {"target": ", ".join(link.ends)}
                    yield Action(f"Attack {name}", "cut", _KINDS["cut"], edit, fixed, preset)
                for kind in _ON_NODES if part in nodes else ():
                    edit, fixed = partial(_commanding, plan, name, kind), (*_FIXED, "channels")
                    preset = {"target": part}
                    preset |= {"source": OFFICE} if kind == "flood" and OFFICE in nodes else {}
                    yield Action(f"Attack {name}", kind, _KINDS[kind], edit, fixed, preset)

    def items(self, plan: Plan, now: float) -> Iterator[Item]:
        for name, federate in plan.federates.items():
            if not isinstance(federate, Attacker):
                continue
            for position, attack in enumerate(federate.settings.attacks):
                path = ("federates", name, "attacks", position)
                kind = getattr(attack, "kind", "").rpartition(":")[2]
                text = f"{name}: {kind} on {', '.join(attack.target)}"
                text += f" ({size})" if (size := attack.size_in_words()) else ""
                if attack.cut_off is not None:
                    text += f", cut off at {attack.cut_off:g} s"
                part = _part(plan, attack, kind)
                stop = partial(_cut_off, path) if _lasts(attack, kind, now) else None
                yield Item(path, text, attack.start, part, is_attack=True, stop=stop)


def _part(plan: Plan, attack: Attack, kind: str) -> str | None:
    """Return the part at which an attack is best watched: its line, or else its first target."""
    names = [bus_name(target) if target.isdecimal() else target for target in attack.target]
    on_a_bus = kind == "stealth" and not {
        getattr(attack, k, None) for k in ("flow", "flow_limit")
    } - {None}
    grid = plan.context.grid
    if kind in _ON_LINES and not on_a_bus and grid:
        for branch in grid.meta.get("network", {}).get("branches", []):
            if {branch["from_bus"], branch["to_bus"]} == set(names[:2]):
                return str(branch["name"])
    return next(iter(names), None)


def _streams(plan: Plan) -> dict[str, str | None]:
    """Return the streams that can be attacked, each with its attacker if it has one."""
    found: dict[str, str | None] = {}
    read = {source for node in plan.graph.nodes.values() for source in node.sources(feedback=False)}
    for name, federate in plan.federates.items():
        for stream in (f"{name}.{output}" for output in federate.outputs):
            between = [stage.partition(".")[0] for stage in plan.graph.stages(stream)[1:]]
            attackers = [one for one in between if isinstance(plan.federates[one], Attacker)]
            # A clock's offset is no message, but the signal that it is steered by is one.
            sent = not plan.graph.is_truth(stream) or not any(plan.graph.nodes[name].wires.values())
            timing = federate.role == Role.TIMING and sent and stream in read
            measured = federate.role == Role.MEASUREMENT and not plan.graph.is_truth(stream)
            if between or timing or measured:
                found[stream] = attackers[-1] if attackers else None
    return dict(sorted(found.items(), key=lambda pair: pair[1] is None))


def _kinds(stream: Stream, part: str, is_line: bool) -> Iterator[str]:
    """Leave out the kinds that cannot fit. `setup` has the last word on the others."""
    has = {channel.quantity for channel in stream.channels if channel.target == part}
    if is_line and any(f".{part}." in name for name in stream.names):
        yield from _ON_LINES
    for kind, cls in _KINDS.items():
        wanted = [_NEEDS[kind]] if kind in _NEEDS else cls.default_quantities or has
        misplaced = kind == "false-status" or (kind in _ON_AREAS and not part.startswith("area"))
        if has.intersection(wanted) and not misplaced and cls.prepare is not Attack.prepare:
            yield kind


def _order(kind: str) -> tuple[bool, bool, str]:
    return kind != "time-shift", kind != "bias", kind


def _altering(
    plan: Plan, stream: str, attacker: str | None, kind: str, values: dict[str, Any]
) -> Edit:
    def edit(document: Document, now: float) -> None:
        writer = stream.partition(".")[0]
        name = attacker or _add(plan, document, f"{writer}-attacker", writer, intercept=stream)
        entry = {"kind": kind, "start": seconds(now)} | values
        append(document, ("federates", name, "attacks"), entry)

    return edit


def _commanding(plan: Plan, reader: str, kind: str, values: dict[str, Any]) -> Edit:
    def edit(document: Document, now: float) -> None:
        writers = [wire.writer for wire in plan.graph.nodes[reader].wires["commands"]]
        name = next((one for one in writers if isinstance(plan.federates[one], Attacker)), None)
        if name is None:
            name = _add(plan, document, _COMMANDER, reader)
            inputs = plan.scenario.entries[reader].wiring.inputs
            commands = [*inputs.get("commands", []), f"{name}.commands"]
            put(document, ("federates", reader, "inputs", "commands"), commands)
        entry = {"kind": kind, "start": seconds(now)} | values
        append(document, ("federates", name, "attacks"), entry)

    return edit


def _add(plan: Plan, document: Document, name: str, beside: str, **wiring: str) -> str:
    """Add an attacker ahead of every interceptor, so that no defence reads the stream first."""
    while name.lower() in map(str.lower, plan.scenario.entries):
        name += "-2"
    put(document, ("federates", name), {"use": "attacker", **wiring})
    federates = document.data["federates"]
    order = [other for other in federates if other != name]
    earlier = [i for i, other in enumerate(order) if other == beside or _intercepts(plan, other)]
    order.insert(earlier[0] + (order[earlier[0]] == beside), name)
    document.data["federates"] = {other: federates[other] for other in order}
    return name


def _intercepts(plan: Plan, name: str) -> bool:
    entry = plan.scenario.entries.get(name)
    return bool(entry and entry.wiring.intercept)


def _lasts(attack: Attack, kind: str, now: float) -> bool:
    if attack.cut_off is not None and attack.cut_off <= now + TIME_TOLERANCE:
        return False
    if kind == "command" and getattr(attack, "closed", None) is not None:
        return now < attack.start  # a breaker stays where it was put
    return kind in _HOLDING or attack.duration is None or now < attack.start + attack.duration


def _cut_off(path: tuple[str | int, ...], document: Document, now: float) -> None:
    put(document, (*path, "cut_off"), seconds(now))
