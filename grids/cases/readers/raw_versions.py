"""Splits a RAW file of version 30 to 35 into sections, with each record laid out as in 33."""

import re
from collections import defaultdict
from collections.abc import Iterator

from grids.cases.readers.fields import Record, number
from grids.cases.readers.tables import Tables
from grids.network.errors import CaseError

Item = list[Record]
Sections = dict[str, list[Item]]
_VERSIONS = range(30, 36)
_EXPORT = "Export it as version 33: in PSS/E, save it as Power Flow Raw Data and choose that."
_TITLES = 2
_BUS = re.compile(r"""\s*\d+[\s,]+['"].*['"][\s,]+[\d.]+[\s,]+[1-4]\s*(,|\s[\d\s.+-]*$|$)""")
_SYSTEM_WIDE = re.compile(r"\s*(GENERAL\s*,\s*\w+=|0\s*/\s*END OF SYSTEM)", re.IGNORECASE)
_RATINGS = 12  # from version 34 on; there were 3 before
_POINTS_PER_LINE = 6  # of an impedance correction table, from version 34 on
_ORDER = (
    *("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer"),
    *("area", "two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC"),
    *("multi-section line", "zone", "transfer", "owner", "FACTS", "switched shunt", "GNE"),
    *("induction machine", "substation"),
)
# The version that brought each of the later sections.
_SINCE = {"fixed shunt": 31, "GNE": 31, "induction machine": 31}
_SINCE |= {"switching device": 34, "substation": 34}
# A file may end without a Q in these.
_OPTIONAL = ("GNE", "induction machine", "substation")
_OPTIONAL_IN_30 = ("multi-section line", "zone", "transfer", "owner", "FACTS")


def split(text: str, name: str) -> tuple[Tables, Sections]:
    """Return empty tables on the file's bases, and the items of each section.

    Impedance correction tables are laid out as in version 34, which made their factors complex.
    """
    lines = [
        (f"{name}:{position}", line)
        for position, line in enumerate(text.split("\n"), 1)
        if not line.lstrip().startswith("@!")
    ]
    start = next((i for i, (_, line) in enumerate(lines) if line.strip()), None)
    if start is None:
        raise CaseError("the file is empty.", name)
    (place, first), *lines = lines[start:]
    header = Record(first, place)
    version = _version(header, first)
    tables = Tables(header.positive(1, "SBASE", 100.0), header.number(5, "BASFRQ", 0.0) or None)
    data = [_BUS, _SYSTEM_WIDE] if version >= 34 else [_BUS]
    early = (i for i, (_, line) in enumerate(lines[:_TITLES]) if any(d.match(line) for d in data))
    if (titles := next(early, _TITLES)) < _TITLES:
        tables.notes.append(f"{name} has {titles} of its {_TITLES} title lines, and is read so.")
    lines = [(place, line) for place, line in lines[titles:] if line.strip()]
    if version >= 34:
        lines = _after_system_wide_data(lines)
    records = (Record(line, place) for place, line in lines)
    sections = _sections((record for record in records if record.fields), version, name)
    if not header.whole(2, "REV", 0):
        _require_version_30(sections["bus"])
        tables.notes.append(f"{name} states no version, and is read as version 30.")
    if version < 32:
        _from_30_or_31(sections, version)
    if version >= 34:
        _from_34_or_35(sections, version)
    else:
        for (table,) in sections["impedance correction"]:
            pairs = range(1, len(table.fields), 2)
            table.fields[1:] = [t for i in pairs for t in (table.text(i), table.text(i + 1), "0")]
    return tables, sections


def _version(header: Record, line: str) -> int:
    if number(header.text(0, "0")) is None:
        raise header.error("this is not a RAW file, which starts with IC, SBASE and REV.")
    # Before version 31, PSS/E gave its version only in a comment.
    written_by = re.search(r"PSS\S{0,4}E[- ]([12]\d)\b", line, re.IGNORECASE)
    version = header.whole(2, "REV", 0) or (int(written_by[1]) if written_by else 30)
    if version not in _VERSIONS:
        read = f"{_VERSIONS[0]} to {_VERSIONS[-1]}"
        raise header.error(f"this RAW file is version {version}, and {read} are read. {_EXPORT}")
    if header.whole(0, "IC", 0):
        raise header.error("IC = 1 marks changes to another case. Export the whole case.")
    return version


def _require_version_30(buses: list[Item]) -> None:
    """Version 30 has the voltage magnitude where later ones have the angle."""
    for (bus,) in buses:
        if len(bus.fields) in (9, 13) or not 0 <= bus.number(8, "VM", 1.0) < 2:
            advice = "Put its version after SBASE in the first line."
            raise bus.error(f"the file states no version, and this bus is not in 30's. {advice}")


def _after_system_wide_data(lines: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Skip the solver's settings and the names of ratings, which some programs leave out."""
    start = next((i for i, (_, line) in enumerate(lines) if not line.lstrip()[0].isalpha()), None)
    if start is None:
        return []
    return lines[start + _closes(Record(lines[start][1], lines[start][0])) :]


def _closes(record: Record) -> bool:
    return record.text(0) == "0" and not any(map(number, record.fields))


def _sections(records: Iterator[Record], version: int, name: str) -> Sections:
    order = [section for section in _ORDER if version >= _SINCE.get(section, 0)]
    if version == 30:
        order.remove("switched shunt")
        order.insert(order.index("impedance correction"), "switched shunt")
    sections: Sections = defaultdict(list)
    for section in order:
        for first in records:
            if first.text(0).upper() == "Q" and len(first.fields) == 1:
                return sections
            if _closes(first):
                break
            if section == "impedance correction" and version >= 34:
                _complete_table(first, records)
            length = _length(section, first)
            rest = zip(range(length - 1), records, strict=False)
            sections[section].append([first, *(record for _, record in rest)])
            if section in ("GNE", "substation"):
                # The length of a GNE item depends on the user's own model, and substations only
                # add nodes within buses. So nothing after these is read.
                return sections
        else:
            if section in _OPTIONAL or (version == 30 and section in _OPTIONAL_IN_30):
                break
            raise CaseError(f"the file stops in its {section} data. Was it cut short?", name)
    return sections


def _length(section: str, first: Record) -> int:
    """Return the number of lines in an item that starts with this record."""
    if section == "transformer":
        return 5 if first.whole(2, "K", 0) else 4
    if section == "multi-terminal DC":
        counts = (first.whole(i, "the number of converters, buses or links") for i in (1, 2, 3))
        return 1 + sum(counts)
    return 3 if section in ("two-terminal DC", "VSC DC") else 1


def _complete_table(table: Record, records: Iterator[Record]) -> None:
    """Add a table's further lines. It ends with a line that is short, or has a zero factor."""
    line = table.fields[1:]
    while len(line) >= 3 * _POINTS_PER_LINE and any(map(number, line[-2:])):
        line = next((record.fields for record in records), [])
        table.fields += line


def _pick(record: Record, *positions: int | None) -> None:
    """Keep these fields, in this order. None leaves an empty one, which has its default."""
    record.fields = ["" if position is None else record.text(position) for position in positions]


def _from_30_or_31(sections: Sections, version: int) -> None:
    for (shunt,) in sections["switched shunt"]:
        _pick(shunt, 0, 1, None, None, *range(2, 8))
    if version == 31:
        return
    for (bus,) in sections["bus"]:
        if bus.pair(4, "GL", "BL"):
            shunt = Record("", bus.place)
            shunt.fields = [bus.text(0), "1", "1", bus.text(4), bus.text(5)]
            sections["fixed shunt"].append([shunt])
        _pick(bus, 0, 1, 2, 3, 6, 7, 10, 8, 9)
    for first, *rest in sections["multi-terminal DC"]:
        for link in rest[first.whole(1, "NCONV") + first.whole(2, "NDCBS") :]:
            _pick(link, 0, 1, 2, None, 3)


def _from_34_or_35(sections: Sections, version: int) -> None:
    for (branch,) in sections["branch"]:
        _pick(branch, *range(6), 7, 8, 9, *range(7 + _RATINGS, 12 + _RATINGS))
    for (device,) in sections["switching device"]:
        # Its status is 2 if it is stuck closed.
        closed, mva = device.code(4 + _RATINGS, "STAT", range(3)) != 0, device.text(4)
        device.fields = [*map(device.text, range(3)), "0", device.text(3, "0.0001")]
        device.fields += ["", mva, *[""] * 6, str(int(closed))]
        sections["branch"].append([device])
    node = int(version == 35)  # 35 gives the node of each bus that is regulated
    for winding in (winding for item in sections["transformer"] for winding in item[2:]):
        control = 3 + _RATINGS
        _pick(winding, *range(6), control, control + 1, *range(control + 2 + node, control + 9))
    if version == 35:
        for (generator,) in sections["generator"]:
            del generator.fields[8:9]
        for (shunt,) in sections["switched shunt"]:
            # Without an id, as its first releases wrote them, RMIDNT stands where RMPCT does.
            own_id = int(number(shunt.text(9)) is not None or number(shunt.text(10)) is None)
            _pick(shunt, 0, *range(1 + own_id, 7 + own_id), *range(8 + own_id, 11 + own_id))
