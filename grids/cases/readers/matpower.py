"""MATPOWER cases, as scripts of plain tables or as MAT-files."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from grids.cases.readers.fields import number
from grids.cases.readers.tables import FILE_BYTES, Tables
from grids.network.errors import CaseError

# Each table's rows, with their places.
Matrices = dict[str, list[tuple[str, list[Any]]]]
_COLUMNS = {"baseMVA": 1, "bus": 10, "gen": 9, "branch": 11, "dcline": 3}
_SAVE = "Load it in MATPOWER and write it out with savecase."
_COMMENT = re.compile(r"""('[^'\n]{0,200}')|[%#].*""")
_ASSIGNMENT = re.compile(r"\w+\.([\w.]+)\s*=\s*(.*)")
_LOAD, _REFERENCE, _ISOLATED = 1, 3, 4


def read_script(text: str, name: str) -> Tables:
    matrices: Matrices = {}
    key, closer = "", ""
    for place, line in _statements(text, name):
        if not closer:
            if re.match(r"function\s*\[.*,", line):
                raise CaseError(f"this is MATPOWER's first case format. {_SAVE}", place)
            if re.match(r"(function|end|return)\b", line):
                continue
            if not (assignment := _ASSIGNMENT.fullmatch(line)):
                raise CaseError(f"only plain tables are read, and this is code. {_SAVE}", place)
            key, line = assignment.groups()
            matrices[key], closer = [], {"[": "]", "{": "}"}.get(line[:1], "")
            line = line[bool(closer) :]
        if closer and closer in re.sub("'[^']*'", "", line):
            line, _, after = line.rpartition(closer)
            closer = ""
            if after.strip("; \t"):
                raise CaseError(f"only plain tables are read, and this is code. {_SAVE}", place)
        if key == "bus_name":
            names = re.findall("'((?:[^']|'')*)'", line)
            matrices[key] += [(place, [text.replace("''", "'")]) for text in names]
        elif key in _COLUMNS:
            rows = (row.replace(",", " ").split() for row in line.split(";"))
            matrices[key] += [(place, [_cell(c, place) for c in row]) for row in rows if row]
    if closer:
        raise CaseError(f"the file stops inside mpc.{key}. Was it cut short?", name)
    return _convert(matrices, name)


def _statements(text: str, name: str) -> Iterator[tuple[str, str]]:
    """Yield the lines without their comments, joined where `...` continues one."""
    parts: list[str] = []
    depth = 0
    for position, line in enumerate(text.split("\n"), 1):
        depth = max(0, depth + (line.strip() == "%{") - (line.strip() == "%}"))
        code, continued, _ = _COMMENT.sub(lambda found: found[1] or "", line).partition("...")
        parts += [] if depth else [code]
        if not continued:
            if whole := " ".join(parts).strip():
                yield f"{name}:{position}", whole
            parts = []


def _cell(text: str, place: str) -> float:
    value = float(text) if re.fullmatch("(?i)[-+]?(inf|nan)", text) else number(text)
    if value is None:
        raise CaseError(f'"{text[:40]}" is not a plain number. {_SAVE}', place)
    return value


def read_mat(content: bytes, name: str) -> Tables:
    from scipy.io import loadmat

    matrices: Matrices = {}
    try:
        _limit_unpacked(content)
        found = loadmat(io.BytesIO(content), simplify_cells=True).values()
        case = next((v for v in found if isinstance(v, dict) and "baseMVA" in v), {})
        for key in _COLUMNS.keys() & case.keys():
            rows = np.atleast_2d(np.real(case[key])).astype(float).tolist()
            matrices[key] = [(f"{name}, {key} row {i}", r) for i, r in enumerate(rows, 1) if r]
        matrices["bus_name"] = [(name, [str(n)]) for n in np.ravel(case.get("bus_name", []))]
    except Exception as error:
        raise CaseError(f"this MAT-file cannot be read ({error}). {_SAVE}", name) from error
    return _convert(matrices, name)


def _limit_unpacked(content: bytes) -> None:
    """After its header, a MAT-file is a series of elements, of which type 15 is compressed."""
    position, left = 128, FILE_BYTES
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(
            "<II" if content[126:128] == b"IM" else ">II", content, position
        )
        position += 8 + size
        if kind == 15:
            left -= len(zlib.decompressobj().decompress(content[position - size : position], left))
            if left <= 0:
                raise ValueError(f"it unpacks to more than {FILE_BYTES >> 20} MiB")


def _convert(matrices: Matrices, name: str) -> Tables:
    for key, least in _COLUMNS.items():
        if key != "dcline" and not matrices.get(key):
            raise CaseError(f"this is not a MATPOWER case: it has no mpc.{key}.", name)
        for place, row in matrices.get(key, []):
            width = max(least, len(matrices[key][0][1]))
            if len(row) != width:
                raise CaseError(f"a row of mpc.{key} has {len(row)} values, not {width}.", place)
    base = matrices["baseMVA"][0][1][0]
    if not 0 < base < math.inf:
        raise CaseError("baseMVA should be above 0.", matrices["baseMVA"][0][0])
    tables = Tables(base)

    def rows(key: str, whole: int) -> Iterator[list[Any]]:
        """Yield a table's rows, of which the first few values are whole numbers."""
        for tables.place, row in matrices[key]:
            if not all(value.is_integer() for value in row[:whole]):
                raise tables.error("bus numbers and types should be whole numbers.")
            yield [*map(int, row[:whole]), *row[whole:]]

    labels = [row[0].strip() for _, row in matrices.get("bus_name", [])]
    labels = labels if len(labels) == len(matrices["bus"]) else []
    buses = {}
    for position, (bus, kind, pd, qd, gs, bs, area, vm, va, kv, *_) in enumerate(rows("bus", 2)):
        start = {"v0": vm or 1.0, "a0": va * math.pi / 180, "u": int(kind != _ISOLATED)}
        tables.bus(bus, kv, name=labels[position] if labels else str(bus), area=area, **start)
        buses[bus] = start | {"kind": kind}
        if pd or qd:
            tables.load(bus, complex(pd, qd) / base)
        if gs or bs:
            tables.shunt(bus, complex(gs, bs) / base)
    _generators(tables, rows("gen", 1), buses)
    for near, far, r, x, b, _, _, _, tap, shift, on, *_ in rows("branch", 2):
        turn = {"tap": tap or 1.0, "phi": shift * math.pi / 180}
        tables.branch(near, far, r=r, x=x, b=b, u=int(on > 0), **turn)
    if live := [place for place, row in matrices.get("dcline", []) if row[2]]:
        tables.unsupported["dc-line"] = f"dc-line ({len(live)} in service, from {live[0]})"
    return tables


def _generators(tables: Tables, rows: Iterator[list[Any]], buses: dict[int, Any]) -> None:
    base, fixed, references = tables.base_mva, [], set()
    for bus, pg, qg, qmax, qmin, vg, rating, on, pmax, *_ in rows:
        tables.base_kv(bus)
        kind, power = buses[bus]["kind"], complex(pg, qg) / base
        if on > 0 and kind == _LOAD:
            tables.load(bus, -power)
            fixed.append(bus)
            continue
        slack = on > 0 and kind == _REFERENCE and bus not in references
        references |= {bus} if slack else set()
        limits = {"pmax": pmax / base, "qmax": qmax / base, "qmin": qmin / base}
        row = {key: value for key, value in limits.items() if math.isfinite(value)}
        # Most cases leave mBase at 100, whatever the unit's size.
        row |= {"Sn": rating} if 0 < rating < math.inf and rating != 100 else {}
        tables.generator(bus, power, vg, buses[bus]["a0"] if slack else None, u=int(on > 0), **row)
    tables.note("As in MATPOWER, generators at PQ buses count as negative load", fixed)
