"""PSS/E DYR files."""

from collections import defaultdict
from collections.abc import Iterator

from grids.cases import typical
from grids.cases.readers.dyr_models import MODELS, PARENTS, SUBSTITUTES
from grids.cases.readers.fields import Record
from grids.cases.readers.tables import Row, Tables
from grids.network.errors import CaseError, listed

Unit = tuple[int, str]
_KINDS = {model: kind for kind, models in MODELS.items() for model in models}
_COMMENTS = ("//", "@!", "#", "!")
_ANDES_EVENTS = ("TOGGLE", "TOGGLER", "FAULT")
_IDS = ("_id2", "_circuit")


def read(text: str, tables: Tables) -> None:
    name = tables.place
    units = {(g["bus"], g["subidx"]): g for g in tables.of("Slack", "PV") if "subidx" in g}
    if not units:
        raise tables.error("a DYR file goes with a RAW file, which has the machines' ids.")
    # What was done, with the units that it was done to.
    remarks: dict[str, list[str]] = defaultdict(list)
    records = _sort(_records(text, name), units, tables, remarks)
    added: dict[tuple[str, Unit], str] = {}
    for kind in MODELS:
        for unit, record in records[kind].items():
            model, tables.place = record.text(1).upper(), record.place
            row = _parameters(record, model)
            if kind in PARENTS:
                parent, key = PARENTS[kind]
                if (parent, unit) not in added:
                    remarks[f"{model} is left out where there is no {parent}"].append(_label(unit))
                    continue
                row[key] = added[parent, unit]
            else:
                row |= _source(row, units[unit])
            if model == "REPCA1" and not _monitor(row, unit[0], tables):
                text = "REPCA1 is replaced by constant references without a branch at its bus"
                remarks[text].append(_label(unit))
                continue
            row = _translate(model, row, tables, added)
            if model in SUBSTITUTES:
                stand_in, how = SUBSTITUTES[model]
                remarks[f"{model} is replaced by {stand_in}, {how}"].append(_label(unit))
            added[kind, unit] = index = f"{model}_{unit[0]}_{unit[1]}"
            kept = {key: value for key, value in row.items() if not key.startswith("_")}
            tables.add(SUBSTITUTES.get(model, [model])[0], kept | {"idx": index})
    if not added and not tables.unsupported:
        raise CaseError("no record fits a generator of the RAW file. Is it the right pair?", name)
    for text, parts in remarks.items():
        tables.note(text, parts)


def _records(text: str, name: str) -> Iterator[Record]:
    """Join the lines of each record. What follows its `/` is a comment."""
    record = None
    for position, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(_COMMENTS):
            continue
        part = Record(line, f"{name}:{position}")
        if record is None:
            record = part
        else:
            record.fields += part.fields
        if part.ended:
            yield from [record] if record.fields else []
            record = None
    yield from [record] if record and record.fields else []


def _sort(
    records: Iterator[Record], units: dict[Unit, Row], tables: Tables, remarks: dict[str, list[str]]
) -> dict[str, dict[Unit, Record]]:
    """Return the records that can be used, by kind and unit, and account for the others."""
    found: dict[str, dict[Unit, Record]] = defaultdict(dict)
    unknown: dict[str, list[Record]] = defaultdict(list)
    for record in records:
        model = record.text(1).upper()
        if model in _ANDES_EVENTS:
            remarks["The case's own events are ignored"].append(record.place)
            continue
        if not model[:1].isalpha():
            raise record.error("a record should start with a bus number and a 'MODEL' name.")
        if model not in _KINDS:
            bus, unit_id = record.text(0), record.text(2).upper()
            owner = units.get((int(bus), unit_id)) if bus.isdecimal() and len(bus) < 10 else None
            if owner is None or owner["u"]:
                unknown[record.text(3, model) if model.startswith("USR") else model].append(record)
            continue
        unit, kind = (record.whole(0, "the bus number"), record.text(2, "1").upper()), _KINDS[model]
        if unit not in units:
            remarks["Records are ignored for units that the RAW file lacks"].append(_label(unit))
        elif not units[unit]["u"]:
            remarks["Records are ignored for units that are out of service"].append(_label(unit))
        else:
            rivals = [kind] if kind in PARENTS else ["machine", "converter"]
            if earlier := next((found[k][unit] for k in rivals if unit in found[k]), None):
                raise record.error(f"{_label(unit)} has its {kind} already, at {earlier.place}.")
            found[kind][unit] = record
    for model, same in unknown.items():
        buses = listed((record.text(0) for record in same), 6)
        tables.unsupported[model] = f"{model} (at bus {buses}, from {same[0].place})"
    return found


def _label(unit: Unit) -> str:
    return f"gen{unit[0]}_{unit[1]}"


def _parameters(record: Record, model: str) -> Row:
    names = MODELS[_KINDS[model]][model].split()
    record.fields = record.fields[:3] + [field for field in record.fields[3:] if field]
    if (count := len(record.fields) - 3) != len(names):
        hint = " Is its closing / missing?" if count > len(names) + 2 else ""
        raise record.error(f"{model} takes {len(names)} values, and this has {count}.{hint}")
    row: Row = {}
    for position, name in enumerate(names, 3):
        label = f"{model}'s {name.strip('_') or f'value {position - 2}'}"
        row[name] = (
            record.text(position).upper() if name in _IDS else record.number(position, label)
        )
    for name in {"busr", "busr2"} & set(row):
        row[name] = int(row[name]) or None
    return row


def _source(row: Row, generator: Row) -> Row:
    """Return what a machine or converter takes from its generator in the RAW file."""
    taken = {"bus": generator["bus"], "gen": generator["idx"], "Sn": generator["Sn"]}
    if "_H" not in row:
        return taken
    taken |= {"Vn": generator["Vn"], "ra": generator["ra"], "M": 2 * row["_H"]}
    return taken | ({"xq2": row["xd2"]} if "xd2" in row else {"xd1": generator["xs"]})


def _translate(model: str, row: Row, tables: Tables, added: dict[tuple[str, Unit], str]) -> Row:
    match model:
        case "GENSAL":
            # With X'q = Xq the transient q-axis circuit carries nothing, so its time is free.
            return row | {"xq1": row["xq"], "Tq10": 1.0}
        case "ESAC6A" | "EXPIC1":
            return typical.EXCITER | row
        case "GGOV1":
            return typical.GOVERNOR | row | {"R": row["R"] or typical.GOVERNOR["R"]}
        case "IEEEG1" if row["_bus2"]:
            second = (int(row["_bus2"]), row["_id2"])
            if ("machine", second) not in added:
                raise tables.error(f"IEEEG1's second machine, {_label(second)}, is not in service.")
            return row | {"syn2": added["machine", second]}
    return row


def _monitor(row: Row, bus: int, tables: Tables) -> bool:
    """Give REPCA1 its branch, and return whether ANDES can measure what it acts on.

    ANDES measures only a branch at the unit's own bus. With no branch it sees no flow at all,
    where PSS/E takes the unit's output.
    """
    row["PLflag"] = 1
    compensated = (row["Rc"] or row["Xc"]) if row["VCFlag"] else row["Kc"]
    if row["RefFlag"] and not (row["Fflag"] or compensated):
        return True
    if bus not in (ends := {row["_from"], row["_to"]}):
        return False
    for line in tables.of("Line"):
        if {line["bus1"], line["bus2"]} == ends and tables.circuits[line["idx"]] == row["_circuit"]:
            row["line"] = line["idx"]
            return True
    branch = f"{row['_from']:g}-{row['_to']:g}, circuit {row['_circuit']}"
    raise tables.error(f"REPCA1 monitors branch {branch}, which the RAW file lacks.")
