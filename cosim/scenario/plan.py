"""Builds a scenario's federates and sets them up, which is all the checking short of running."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np

from cosim.detector import Detector
from cosim.errors import ContractError, InputError, SettingError, UpstreamError, explain, suggest
from cosim.federate import Context, Federate, Inputs, Port, Role, Service, declared, state_of
from cosim.formats import limits
from cosim.learning import Learner
from cosim.results.summary import FederateSummary
from cosim.scenario import lookahead
from cosim.scenario.documents import Document, key_path
from cosim.scenario.file import Entry, Scenario, Thinned
from cosim.scenario.wiring import Graph, Node
from cosim.streams import Array, Channel, Stream


def chosen_columns(port: Port, stream: Stream) -> Array | None:
    """Return the columns that an input asks for, or None if it takes them all."""
    if port.quantity is None:
        # An attacker's commands may be for a grid and for a network, and each takes its own.
        if port.feedback and "interference" in stream.meta:
            return np.setdiff1d(np.arange(len(stream)), stream.find("attacked"))
        return None
    return stream.find(*([port.quantity] if isinstance(port.quantity, str) else port.quantity))


def is_prompt(name: str, stream: Stream) -> bool:
    """Return whether even a feedback input gets this stream at once.

    Its writer closes no loop, which the stream says with its own name in its facts.
    """
    return stream.meta.get("prompt") == name


def set_up(entry: Entry, node: Node, streams: Mapping[str, Stream], context: Context) -> Federate:
    """Build one federate and run its `setup`, given the streams described so far."""
    assert entry.cls is not None and entry.settings is not None
    federate = entry.cls(entry.name, entry.settings, context)
    federate.intercepting = node.spliced is not None
    state_of(federate).relayed = node.relayed
    _describe_inputs(federate, node, streams, feedback=False)
    if isinstance(federate, Learner):
        federate.load_model()
    federate.setup()
    if isinstance(federate, Detector):
        federate.declare_outputs()
    return federate


def connect(federate: Federate, node: Node, streams: Mapping[str, Stream]) -> None:
    """Describe the feedback inputs, and what readers have asked for, once every stream is known."""
    for output in federate.outputs:
        if "requests" in (stream := streams.get(f"{node.name}.{output}", Stream())).meta:
            federate.outputs[output] = stream
    _describe_inputs(federate, node, streams, feedback=True)
    federate.connect()


def _describe_inputs(
    federate: Federate, node: Node, streams: Mapping[str, Stream], *, feedback: bool
) -> None:
    for name, port in node.ports.items():
        found = []
        for wire in node.wires[name] if feedback or not port.feedback else []:
            where = "intercept" if port.intercept and node.spliced else f"inputs.{name}"
            if wire.source not in streams:
                if port.optional and port.group:
                    continue
                hint = suggest(wire.source, streams)
                raise SettingError(where, f"{wire.source} is not written in this scenario.{hint}")
            stream = streams[wire.source]
            if federate.role == Role.DETECTION and "interference" in stream.meta:
                message = f"{wire.source} tells the attacks to come, which a detector may not see."
                raise SettingError(where, message)
            columns = chosen_columns(port, stream)
            if port.quantity and columns is not None and not len(columns):
                has = ", ".join(dict.fromkeys(channel.quantity for channel in stream.channels))
                raise SettingError(where, f"{wire.source} has no {port.quantity}; it has {has}.")
            found.append(stream if columns is None else stream.take(columns))
        federate.inputs[name] = found if found or isinstance(port, Inputs) else [Stream()]


def _patterns(entry: str | Thinned) -> list[str]:
    return [entry] if isinstance(entry, str) else entry.streams


class Plan:
    """A scenario that is ready to run. Raises `InputError` with every problem that it finds."""

    def __init__(
        self,
        document: Document,
        announce: Callable[[str], None] = lambda _: None,
        *,
        training: bool = False,
        kept: dict[str, Any] | None = None,
    ) -> None:
        self.scenario = scenario = Scenario(document)
        self.header = header = scenario.header
        self.graph = Graph(scenario)
        self.context = Context(
            header.seed, header.duration, header.exchange, announce=announce, training=training
        )
        self.context.kept = kept
        self.context.protected = frozenset(
            name for bus in header.protected or [] for name in (str(bus), f"bus{bus}")
        )
        self.federates: dict[str, Federate] = {}
        self.streams: dict[str, Stream] = {}
        for name in self.graph.order:
            if self._can_set_up(name):
                self._guarded(name, self._set_up)
        self._hand_on_requests()
        for name in list(self.federates):
            if set(self.graph.nodes[name].writers(feedback=True)) <= set(self.federates):
                self._guarded(name, self._connect)
        if not scenario.problems and not self.federates:
            scenario.complain(("federates",), "at least one must be enabled.")
        if not scenario.problems:
            self._check_record()
            self._note_unheard_commands()
            self.early = lookahead.arrange(
                self.graph, self.federates, self.streams, header.exchange
            )
        if scenario.problems:
            raise InputError(*sorted(scenario.problems, key=lambda p: (p.file, p.line or 0)))

    @cached_property
    def order(self) -> list[str]:
        """The federates in the order of their turns."""
        first = {name.partition(".")[0] for name, s in self.streams.items() if is_prompt(name, s)}
        first = first.union(*map(self.graph.upstream, first))
        return sorted(self.graph.order, key=lambda name: name not in first)

    def with_role(self, role: Role) -> list[str]:
        return [name for name, federate in self.federates.items() if federate.role == role]

    def late(self, name: str) -> list[str]:
        """Return the streams that a federate gets one exchange late."""
        sources = self.graph.nodes[name].sources(feedback=True)
        return [s for s in sources if s in self.streams and not is_prompt(s, self.streams[s])]

    def matching(self, pattern: str) -> set[str]:
        """Return the streams that a federate's name or a pattern selects, with later stages."""
        found = [s for s in self.streams if fnmatchcase(s, pattern) or s.split(".")[0] == pattern]
        found = [s for s in found if not self._is_private(s)]
        return {stage for stream in found for stage in self.graph.stages(stream)}

    @cached_property
    def kept(self) -> dict[str, Thinned | None]:
        """The streams that `record` selects, with the entry that thins each. The last one wins."""
        kept: dict[str, Thinned | None] = {}
        for entry in self.header.record:
            for pattern in _patterns(entry):
                rule = None if isinstance(entry, str) else entry
                kept |= dict.fromkeys(sorted(self.matching(pattern)), rule)
        scored = self.with_role(Role.DETECTION)
        whole = [f"{name}.{output}" for name in scored for output in ("scores", "alarms")]
        return kept | {name: None for name in whole if name in self.streams}

    @cached_property
    def thinned(self) -> dict[str, Thinned]:
        return {name: rule for name, rule in self.kept.items() if rule}

    def labelled(self) -> dict[str, tuple[str, str]]:
        """Return each attacker with the stages of its stream before and after it."""
        return {
            name: (node.wires[node.spliced[0]][0].source, f"{name}.{node.spliced[1]}")
            for name, node in self.graph.nodes.items()
            if node.spliced and self.federates[name].role == Role.ATTACK
        }

    def obeyed(self, role: Role) -> set[str]:
        """Return the streams that grids, or networks, take commands from."""
        nodes = [self.graph.nodes[n] for n, one in self.federates.items() if one.role == role]
        return {source for node in nodes for source in node.sources(feedback=role == Role.GRID)}

    def label_stream(self, stage: str) -> Stream:
        stream = self.streams[stage]
        return Stream([Channel(name) for name in stream.names], stream.rate)

    def describe(self) -> dict[str, FederateSummary]:
        """Return what a result folder says about each federate."""
        described: dict[str, FederateSummary] = {}
        for name, federate in self.federates.items():
            node, entry = self.graph.nodes[name], self.scenario.entries[name]
            outputs = [f"{name}.{output}" for output in federate.outputs]
            outputs = [stream for stream in outputs if not self._is_private(stream)]
            described[name] = {
                "use": entry.wiring.use,
                "role": federate.role,
                "inputs": {port: [w.source for w in wires] for port, wires in node.wires.items()},
                "intercepts": node.wires[node.spliced[0]][0].source if node.spliced else None,
                "streams": {stream: self.graph.stages(stream) for stream in outputs},
                "truth": [stream for stream in outputs if self.graph.is_truth(stream)],
                "upstream": sorted(self.graph.upstream(name)),
                "notes": federate.notes,
            }
            if federate.role == Role.DETECTION:
                described[name]["threshold"] = getattr(federate.settings, "threshold", None)
                described[name]["score_rate"] = federate.outputs.get("alarms", Stream()).rate
        return described

    def _is_private(self, stream: str) -> bool:
        """A `Service` may write a row for every packet, so it is kept only if `record` names it."""
        named = (stream in _patterns(entry) for entry in self.header.record)
        return "requests" in self.streams[stream].meta and not any(named)

    def _hand_on_requests(self) -> None:
        """Put what each reader asks of a `Service` into the description of that stream."""
        asked: dict[str, dict[str, dict[str, Any]]] = {}
        for name, entry in sorted(self.scenario.entries.items()):
            for port in declared(entry.cls, Service) if entry.cls else ():
                for written in entry.wiring.inputs.get(port, []):
                    # One that is switched off or broken asks for nothing, but may still be named.
                    request = {}
                    if name in self.federates:
                        request = dict(state_of(self.federates[name]).requests.get(port, {}))
                        if spliced := (node := self.graph.nodes[name]).spliced:
                            request["stream"] = node.wires[spliced[0]][0].written
                    asked.setdefault(f"{written.partition('.')[0]}.{port}", {})[name] = request
        for name in asked.keys() & self.streams.keys():
            meta = self.streams[name].meta.copy()
            meta["requests"] = json.loads(json.dumps(asked[name]))
            self.streams[name] = replace(self.streams[name], meta=meta)

    def _note_unheard_commands(self) -> None:
        heard = {s for node in self.graph.nodes.values() for s in node.sources(feedback=True)}
        for name, federate in self.federates.items():
            if federate.role == Role.ATTACK and "commands" in federate.outputs:
                stages = set(self.graph.stages(f"{name}.commands"))
                commands = federate.outputs["commands"]
                count = len(commands.find("attacked"))
                wiring = f"inputs: {{commands: {name}.commands}}"
                if count < len(commands) and not stages & heard:
                    federate.notes.append(f"nothing reads its commands. Give the grid `{wiring}`.")
                if count and not stages & self.obeyed(Role.COMMUNICATION):
                    federate.notes.append(f"no network reads its commands. Give one `{wiring}`.")

    def _check_record(self) -> None:
        for position, entry in enumerate(self.header.record):
            for pattern in _patterns(entry):
                writer, _, name = pattern.partition(".")
                off = writer in self.scenario.entries and writer not in self.federates
                if not (self.matching(pattern) or off or name == "labels"):
                    message = f'no stream matches "{pattern}".{suggest(pattern, self.streams)}'
                    self.scenario.complain(("record", position), message)

    def _can_set_up(self, name: str) -> bool:
        entries = self.scenario.entries
        if name in self.graph.broken or entries[name].settings is None:
            return False
        needed = set(self.graph.nodes[name].writers(feedback=False))
        if entries[name].role != Role.GRID and not needed and self.context.grid is None:
            # It may need the grid's description, so wait if the grid is what is broken.
            needed = {n for n, e in entries.items() if e.role == Role.GRID or e.cls is None}
            needed = {n for n in needed if entries[n].wiring.enabled}
        return needed <= set(self.federates)

    def _guarded(self, name: str, action: Callable[[str], None]) -> None:
        problems = []
        try:
            action(name)
        except SettingError as error:
            problems.append(error)
        except InputError as error:
            self.scenario.problems += error.problems
        except (Exception, SystemExit) as error:
            problems.append(SettingError("", f"cannot be set up: {explain(error)}"))
        if name in self.federates:
            problems += state_of(self.federates[name]).problems
        for problem in problems:
            owner = problem.federate if isinstance(problem, UpstreamError) else name
            path = ("federates", owner, *key_path(problem.setting))
            self.scenario.complain(path, problem.message)

    def _set_up(self, name: str) -> None:
        node = self.graph.nodes[name]
        federate = set_up(self.scenario.entries[name], node, self.streams, self.context)
        outputs = dict(federate.outputs)
        idle = not (outputs or state_of(federate).problems)
        if node.spliced:
            port, stream = node.spliced
            if stream in outputs:
                raise SettingError("intercept", f'it writes a stream called "{stream}" itself.')
            outputs[stream] = self.streams[node.wires[port][0].source]
            if (wait := federate.concentrator_wait) is not None:
                waits, original = self.context.waits, node.wires[port][0].written
                waits[original] = min(wait, waits.get(original, wait))
        elif (
            federate.role == Role.ATTACK and idle and any(p.intercept for p in node.ports.values())
        ):
            raise SettingError("intercept", "an attacker needs a stream to intercept.")
        for output, described in outputs.items():
            self.streams[f"{name}.{output}"] = self._checked(output, described)
        self.federates[name] = federate
        if federate.role == Role.GRID and self.context.grid is None and outputs:
            self.context.grid = self.streams[f"{name}.{next(iter(outputs))}"]
            self._find_protected(self.context.grid)

    def _find_protected(self, grid: Stream) -> None:
        """A bus is meant by its name, its number or its label."""
        buses = grid.meta.get("network", {}).get("buses", [])
        known = {bus["label"]: bus["name"] for bus in buses}
        known |= {key: t for t in grid.targets for key in (t.removeprefix("bus"), t)}
        written = [str(bus) for bus in self.header.protected or []]
        for position, bus in enumerate(written):
            if bus not in known:
                message = f'there is no bus "{bus}".{suggest(bus, grid.targets)}'
                self.scenario.complain(("protected", position), message)
        self.context.protected = frozenset(known[bus] for bus in written if bus in known)

    def _connect(self, name: str) -> None:
        connect(self.federates[name], self.graph.nodes[name], self.streams)

    def _checked(self, name: str, stream: Stream) -> Stream:
        if not isinstance(stream, Stream) or not stream:
            raise ContractError(f'the output "{name}" must be a Stream with at least one channel.')
        counts = Counter(["time", "delivered", *stream.names])
        if twice := [channel for channel, count in counts.items() if count > 1]:
            raise ContractError(f'the output "{name}" has the channel "{twice[0]}" twice.')
        rate, header = stream.rate or 0.0, self.header
        block = len(stream) * rate * min(header.exchange, header.duration)
        for size, limit, what in (
            (len(stream), limits.CHANNELS, "channels"),
            (rate * header.duration, limits.SAMPLES, "samples; lower the rate or the duration"),
            (block, limits.BLOCK_VALUES, "values in one exchange; shorten `exchange`"),
        ):
            if size > limit:
                raise SettingError("", f'"{name}" would pass the limit of {limit:,} {what}.')
        # Readers get the facts as they would from another process.
        return replace(stream, meta=json.loads(json.dumps(dict(stream.meta))))
