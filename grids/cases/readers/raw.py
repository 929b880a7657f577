"""PSS/E RAW files, versions 32 and 33.

ANDES's own reader is not used. It takes line impedances to be on 100 MVA whatever the base, and
ignores line shunts, second-winding taps, correction tables, isolated buses and DC lines.
"""

import math
from collections.abc import Callable
from typing import Any

from grids.cases.readers.fields import Record, number
from grids.cases.readers.tables import Tables
from grids.cases.readers.transformers import add_transformer
from grids.network.errors import CaseError

Item = list[Record]
_EXPORT = "Export it as version 33: in PSS/E, save it as Power Flow Raw Data and choose that."
_LOAD, _SWING, _ISOLATED = 1, 3, 4


def _multi_terminal_lines(first: Record) -> int:
    return 1 + sum(first.whole(i, "the number of converters, buses or links") for i in (1, 2, 3))


# The sections in order, each with the number of lines in an item that starts with a given record.
_SECTIONS: dict[str, Callable[[Record], int]] = {
    **dict.fromkeys(["bus", "load", "fixed shunt", "generator", "branch"], lambda _: 1),
    "transformer": lambda first: 5 if first.whole(2, "K", 0) else 4,
    "area": lambda _: 1,
    **dict.fromkeys(["two-terminal DC", "VSC DC"], lambda _: 3),
    "impedance correction": lambda _: 1,
    "multi-terminal DC": _multi_terminal_lines,
    **dict.fromkeys(["multi-section line", "zone", "transfer", "owner", "FACTS"], lambda _: 1),
    **dict.fromkeys(["switched shunt", "GNE", "induction machine"], lambda _: 1),
}
# What is not supported: its name for `accept`, and the field that is 0 while it is out of service.
_UNSUPPORTED = {
    "two-terminal DC": ("dc-line", 1),
    "VSC DC": ("vsc-line", 1),
    "multi-terminal DC": ("multi-terminal-dc", 4),
    "FACTS": ("facts", 3),
    "GNE": ("gne", 0),
    "induction machine": ("induction-machine", 2),
}


def read(text: str, name: str) -> Tables:
    lines = [
        (f"{name}:{position}", line)
        for position, line in enumerate(text.split("\n"), 1)
        if not line.lstrip().startswith("@!")
    ]
    start = next((i for i, (_, line) in enumerate(lines) if line.strip()), None)
    if start is None:
        raise CaseError("the file is empty.", name)
    tables = _header(Record(lines[start][1], lines[start][0]))
    sections = _sections(lines[start + 3 :], name)
    buses = _buses(tables, [item[0] for item in sections["bus"]])
    _loads_and_shunts(tables, sections, buses)
    _generators(tables, [item[0] for item in sections["generator"]], buses)
    for (record,) in sections["branch"]:
        _branch(tables, record)
    corrections = {r.whole(0, "I"): r for (r,) in sections["impedance correction"]}
    for item in sections["transformer"]:
        add_transformer(tables, item, corrections)
    for section, (key, status) in _UNSUPPORTED.items():
        if live := [item[0] for item in sections[section] if item[0].text(status) != "0"]:
            tables.unsupported[key] = f"{key} ({len(live)} in service, from {live[0].place})"
    return tables


def _header(record: Record) -> Tables:
    if number(record.text(0, "0")) is None:
        raise record.error("this is not a RAW file, which starts with IC, SBASE and REV.")
    version = record.whole(2, "REV", 0)
    if version not in (32, 33):
        found = f"is version {version}" if version else "gives no version, so is 30 or older"
        raise record.error(f"this RAW file {found}, and only 32 and 33 are read. {_EXPORT}")
    if record.whole(0, "IC", 0):
        raise record.error("IC = 1 marks changes to another case. Export the whole case.")
    return Tables(record.positive(1, "SBASE", 100.0), record.number(5, "BASFRQ", 0.0) or None)


def _sections(lines: list[tuple[str, str]], name: str) -> dict[str, list[Item]]:
    records = (Record(line, place) for place, line in lines if line.strip())
    records = (record for record in records if record.fields)
    sections: dict[str, list[Item]] = {section: [] for section in _SECTIONS}
    for section, length in _SECTIONS.items():
        for first in records:
            if first.text(0).upper() == "Q" and len(first.fields) == 1:
                return sections
            if first.text(0) == "0" and not any(map(number, first.fields)):
                break
            rest = zip(range(length(first) - 1), records, strict=False)
            sections[section].append([first, *(record for _, record in rest)])
            if section == "GNE":
                # The length of these depends on the user's own model, so nothing after can be read.
                return sections
        else:
            if section in ("GNE", "induction machine"):
                break
            raise CaseError(f"the file stops in its {section} data. Was it cut short?", name)
    return sections


def _buses(tables: Tables, records: list[Record]) -> dict[int, dict[str, Any]]:
    buses = {}
    for record in records:
        tables.place = record.place
        index, kind = record.whole(0, "the bus number"), record.code(3, "IDE", range(1, 5))
        vm, va = record.number(7, "VM", 1.0), math.radians(record.number(8, "VA", 0.0))
        row = {"name": record.text(1, str(index)), "area": record.whole(4, "AREA", 1)}
        row |= {"v0": vm or 1.0, "a0": va, "u": int(kind != _ISOLATED)}
        tables.bus(index, record.number(2, "BASKV", 0.0), **row)
        buses[index] = row | {"kind": kind}
    tables.solved = len({bus["a0"] for bus in buses.values() if bus["u"]}) > 1
    return buses


def _bus_of(tables: Tables, record: Record, position: int = 0) -> int:
    tables.place = record.place
    # A minus sign marks the metered end of a branch.
    bus = abs(record.whole(position, "the bus number"))
    tables.base_kv(bus)
    return bus


def _loads_and_shunts(
    tables: Tables, sections: dict[str, list[Item]], buses: dict[int, Any]
) -> None:
    base, mixed = tables.base_mva, []
    for (record,) in sections["load"]:
        bus = _bus_of(tables, record)
        vm = buses[bus]["v0"]
        varying = record.pair(7, "IP", "IQ") * vm + record.pair(9, "YP", "YQ").conjugate() * vm * vm
        tables.load(bus, (record.pair(5, "PL", "QL") + varying) / base, record.on(2))
        mixed += [bus] if varying else []
    tables.note("Current and admittance loads are taken at the file's voltage at buses", mixed)
    for (record,) in sections["fixed shunt"]:
        tables.shunt(_bus_of(tables, record), record.pair(3, "GL", "BL") / base, record.on(2))
    switched = []
    for (record,) in sections["switched shunt"]:
        switched.append(bus := _bus_of(tables, record))
        tables.shunt(bus, 1j * record.number(9, "BINIT", 0.0) / base, record.on(3))
    tables.note("Switched shunts stay at BINIT at buses", switched)


def _generators(tables: Tables, records: list[Record], buses: dict[int, Any]) -> None:
    base, swings, units = tables.base_mva, set(), set()
    # PSS/E holds VS at a unit's own bus only if it regulates that bus and has reactive power left.
    regulating: dict[int, float] = {}
    for record in records:
        bus = _bus_of(tables, record)
        q, most, least = (
            record.number(*f) for f in ((3, "QG", 0), (4, "QT", 9999), (5, "QB", -9999))
        )
        free = least + 1e-2 < q < most - 1e-2 or buses[bus]["kind"] == _SWING
        if record.on(14) and (
            not tables.solved or (free and record.whole(7, "IREG", 0) in (0, bus))
        ):
            regulating.setdefault(bus, record.positive(6, "VS", 1.0))
    idle, stepped_up = [], []
    for record in records:
        bus, unit = _bus_of(tables, record), record.text(1, "1").upper()
        if (bus, unit) in units:
            raise record.error(f"bus {bus} has a generator {unit} already.")
        units.add((bus, unit))
        kind = buses[bus]["kind"]
        on = record.on(14) and kind not in (_LOAD, _ISOLATED)
        idle += [bus] if record.on(14) and kind == _LOAD else []
        stepped_up += [bus] if on and record.pair(11, "RT", "XT") else []
        slack = on and kind == _SWING and bus not in swings
        swings |= {bus} if slack else set()
        tables.generator(
            bus,
            record.pair(2, "PG", "QG") / base,
            regulating.get(bus, buses[bus]["v0"]),
            buses[bus]["a0"] if slack else None,
            subidx=unit,
            u=int(on),
            Sn=record.number(8, "MBASE", base) or base,
            ra=record.number(9, "ZR", 0.0),
            xs=record.number(10, "ZX", 1.0),
            qmax=record.number(4, "QT", 9999.0) / base,
            qmin=record.number(5, "QB", -9999.0) / base,
            pmax=record.number(16, "PT", 9999.0) / base,
        )
    tables.note("As in PSS/E, generators at load buses (IDE = 1) are out of service", idle)
    if stepped_up:
        where = f"RT and XT in {len(stepped_up)} generator record(s), from bus {stepped_up[0]}"
        tables.unsupported["step-up"] = f"step-up ({where})"


def _branch(tables: Tables, record: Record) -> None:
    start, end = _bus_of(tables, record), _bus_of(tables, record, 1)
    near, far = record.pair(9, "GI", "BI"), record.pair(11, "GJ", "BJ")
    row = {
        "r": record.number(3, "R", 0.0),
        "x": record.number(4, "X"),
        "b": record.number(5, "B", 0.0),
    }
    row |= {"g1": near.real, "b1": near.imag, "g2": far.real, "b2": far.imag}
    tables.branch(start, end, record.text(2, "1").upper(), u=int(record.on(13)), **row)
