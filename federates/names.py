"""Finds the buses, lines and generators that settings name, or says what was probably meant."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, WithJsonSchema

from cosim import SettingError, Stream
from cosim.errors import suggest
from grids.network import Branch, Generator, Network, bus_name, word


def _as_text(given: Any) -> Any:
    return str(given) if type(given) is int else given


# 16, "bus16", or the name that the case has for the bus.
Name = Annotated[str, BeforeValidator(_as_text), WithJsonSchema({"type": ["integer", "string"]})]


def network_of(stream: Stream, setting: str) -> Network:
    """Return the network that a stream describes."""
    if "network" not in stream.meta:
        raise SettingError(setting, "this needs a stream that comes from a grid with a network.")
    return Network.from_json(stream.meta["network"])


def find_target(stream: Stream, written: str, setting: str, noun: str = "target") -> str:
    """Return the target of a stream that is meant by its name, or by a bus's number or label."""
    buses = stream.meta.get("network", {}).get("buses", [])
    for name in (written, bus_name(written)):
        if name in stream.targets:
            return name
    labelled = [bus["name"] for bus in buses if bus["label"] == written]
    if labelled := [name for name in labelled if name in stream.targets]:
        return _only(labelled, written, setting)
    hint = suggest(bus_name(written) if written.isdecimal() else written, stream.targets)
    raise SettingError(setting, f'there is no {noun} "{written}".{hint}')


def _only(labelled: list[str], written: str, setting: str) -> str:
    if len(labelled) > 1:
        message = f'several buses are labelled "{written}". Name one of {", ".join(labelled[:8])}.'
        raise SettingError(setting, message)
    return labelled[0]


def find_bus(network: Network, written: str, setting: str) -> str:
    if bus_name(written) in network.bus_index:
        return bus_name(written)
    if labelled := [bus.name for bus in network.buses if bus.label == written]:
        return _only(labelled, written, setting)
    hint = suggest(bus_name(written), network.bus_index)
    raise SettingError(setting, f'there is no bus "{written}".{hint}')


def find_branch(network: Network, written: str | Sequence[str], setting: str) -> Branch:
    """Find a branch by its name, or by its two buses and, among parallel ones, its circuit."""
    named = {branch.name: branch for branch in network.branches}
    if isinstance(written, str):
        if written not in named:
            raise SettingError(setting, f'there is no line "{written}".{suggest(written, named)}')
        return named[written]
    ends = [find_bus(network, bus, setting) for bus in written[:2]]
    circuits = [b for b in network.branches if {b.from_bus, b.to_bus} == set(ends)]
    if not circuits:
        joined = [{b.from_bus, b.to_bus} - {ends[0]} for b in network.branches]
        others = ", ".join(sorted({min(pair) for pair in joined if len(pair) == 1}))
        raise SettingError(setting, f"no line joins {' and '.join(ends)}. {ends[0]} has: {others}.")
    choices = [branch.circuit for branch in circuits]
    if len(set(choices) - {""}) < len(circuits):
        choices = [str(number + 1) for number in range(len(circuits))]
    circuit = written[2].upper() if len(written) > 2 else choices[0] if len(choices) == 1 else None
    if circuit not in choices:
        example = f"[{written[0]}, {written[1]}, {choices[-1]}]"
        message = f"{len(circuits)} circuit(s) join these buses. Name one, as in {example}."
        raise SettingError(setting, message)
    return circuits[choices.index(circuit)]


def find_generator(network: Network, written: str, setting: str) -> Generator:
    """Find a generator by its name, or by its bus if it is alone there."""
    found = [g for g in network.generators if g.name == written]
    found = found or [g for g in network.generators if g.bus == bus_name(written)]
    labelled = {bus.name for bus in network.buses if bus.label == written}
    found = found or [g for g in network.generators if g.bus in labelled]
    if len(found) == 1:
        return found[0]
    if found:
        names = ", ".join(g.name for g in found)
        raise SettingError(setting, f"several generators are at this bus. Name one of {names}.")
    guess = written if written.startswith("gen") else f"gen{word(written)}_1"
    hint = suggest(guess, [g.name for g in network.generators])
    raise SettingError(setting, f'there is no generator "{written}".{hint}')
