"""COMTRADE (IEEE C37.111): reads the 1991, 1999 and 2013 revisions, and writes the last."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from cosim.formats.names import word
from cosim.formats.recordings.headings import SCALES
from cosim.formats.recordings.recording import (
    Recording,
    check_size,
    described,
    read_bytes,
    read_lines,
    refusal,
    regular,
    utc_text,
)
from cosim.streams import Array, Block, Channel, Stream

_NUMBERS = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_LARGEST = 2**31 - 1
_NO_STAMP = 2**32 - 1
_SECTION = re.compile(rb"--- *file type: *(CFG|INF|HDR|DAT)[^\r\n]*---[ \t]*\r?\n", re.IGNORECASE)


def _record(analogs: int, statuses: int, number: str) -> np.dtype[Any]:
    words = ("status", "<u2", (-(-statuses // 16),))
    return np.dtype([("count", "<u4"), ("stamp", "<u4"), ("analog", number, (analogs,)), words])


def write_comtrade(path: Path, stream: Stream, blocks: Iterable[Block]) -> None:
    """Write `path`, a .cfg file, and the .dat beside it. `blocks` is gone through twice.

    Values are 32-bit integers scaled to each channel's range, which keeps more digits than
    FLOAT32 and has a mark for what is missing. Breaker states and alarms are status channels.
    """
    low, high = np.full(len(stream), np.inf), np.full(len(stream), -np.inf)
    binary = np.array([channel.quantity in ("closed", "alarm") for channel in stream.channels])
    count, first, earliest, latest, steady = 0, 0.0, math.inf, -math.inf, bool(stream.rate)
    for block in filter(len, blocks):
        first = first if count else float(block.time[0])
        low = np.fmin(low, np.fmin.reduce(block.values))
        high = np.fmax(high, np.fmax.reduce(block.values))
        binary &= ((block.values == 0) | (block.values == 1)).all(axis=0)
        due = first + (count + np.arange(len(block))) / (stream.rate or 1)
        steady = steady and np.allclose(block.time, due, rtol=0, atol=1e-7)
        earliest, latest = min(earliest, block.time.min()), max(latest, block.time.max())
        count += len(block)
    earliest, latest = (earliest, latest) if count else (0.0, 0.0)
    low, high = (np.where(low <= high, bound, 0.0)[~binary] for bound in (low, high))
    # With a power of two as the step, whole numbers come back exactly.
    least = np.maximum(np.spacing(np.maximum(np.abs(low), np.abs(high))), 1e-30)
    step = 2 ** np.ceil(np.log2(np.maximum((high - low) / (2 * _LARGEST - 4), least)))
    middle = np.rint((low + high) / 2 / step) * step
    multiplier = max(1, math.ceil((latest - earliest) * 1e6 / (_NO_STAMP - 1)))

    record = _record(len(step), int(binary.sum()), "<i4")
    with path.with_suffix(".DAT" if path.suffix.isupper() else ".dat").open("wb") as file:
        written = 0
        for block in filter(len, blocks):
            rows = np.zeros(len(block), record)
            rows["count"] = written + 1 + np.arange(len(block))
            rows["stamp"] = np.rint((block.time - earliest) * 1e6 / multiplier)
            scaled = np.rint((block.values[:, ~binary] - middle) / step)
            rows["analog"] = np.nan_to_num(scaled, nan=-_LARGEST - 1)
            bits = np.pad(block.values[:, binary] == 1, ((0, 0), (0, -int(binary.sum()) % 16)))
            if bits.size:
                packed = np.packbits(bits, axis=1, bitorder="little")
                rows["status"] = np.ascontiguousarray(packed).view("<u2")
            file.write(rows.tobytes())
            written += len(block)

    analogs, statuses = (stream.take(np.flatnonzero(mask)).channels for mask in (~binary, binary))
    zero = datetime.fromisoformat(stream.meta.get("start_utc", "2000-01-01T00:00:00+00:00"))
    start = f"{zero + timedelta(seconds=float(earliest)):%d/%m/%Y,%H:%M:%S.%f}"
    lines = [
        f"{_field(path.stem)},grid-cosim,2013",
        f"{len(stream)},{len(analogs)}A,{len(statuses)}D",
        *(
            f"{n},{_field(c.name)},,{_field(c.target)},{_field(c.unit) or 'NONE'},{a!r},{b!r},0,"
            f"{-_LARGEST},{_LARGEST},1,1,P"
            for n, (c, a, b) in enumerate(
                zip(analogs, step.tolist(), middle.tolist(), strict=True), 1
            )
        ),
        *(
            f"{n},{_field(c.name)},,{_field(c.target)},{int(c.nominal == 1)}"
            for n, c in enumerate(statuses, 1)
        ),
        str(stream.meta.get("nominal_hz", "")),
        *(["1", f"{stream.rate},{count}"] if steady else ["0", f"0,{count}"]),
        *[start, start, "BINARY32", str(multiplier), "0,0", "0,0"],
    ]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\r\n")


def _field(text: str) -> str:
    return re.sub(r"[,\r\n]", "_", text)


@dataclass
class _Configuration:
    channels: list[Channel] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)
    rates: list[tuple[float, int]] = field(default_factory=list)  # each with its last sample
    meta: dict[str, Any] = field(default_factory=dict)
    revision: str = "1991"
    form: str = "ASCII"
    tick: float = 1e-6  # s in one unit of a time stamp


class _Lines:
    """The lines of a configuration, which knows what it was reading when that went wrong."""

    def __init__(self, text: str) -> None:
        self._lines = text.replace("\x1a", "").split("\n")
        self.number, self.expected = 0, ""

    def take(self, expected: str, least: int = 1) -> list[str]:
        line = self._lines[self.number] if self.number < len(self._lines) else ""
        self.number, self.expected = self.number + 1, f'{expected}, not "{line.strip()[:60]}"'
        fields = [part.strip() for part in line.split(",")]
        if len(fields) < least:
            raise ValueError
        return fields


def _finite(text: str) -> float:
    if not abs(number := float(text or 0)) < 1e100:
        raise ValueError
    return number


def _name(station: str, label: str, fallback: str) -> str:
    parts = [part for part in map(word, label.split(".")) if part] or [fallback]
    return ".".join(parts if len(parts) > 1 else [station, *parts])


def _parse(lines: _Lines) -> _Configuration:
    found = _Configuration()
    title = lines.take("the station and the device", 2)
    station = word(title[0]) or "station"
    found.revision = title[2] if len(title) > 2 and title[2] else "1991"
    counts = lines.take("the channel counts, as in 8,6A,2D", 3)
    analogs, statuses = int(counts[1].rstrip("Aa")), int(counts[2].rstrip("Dd"))
    if min(analogs, statuses) < 0 or analogs + statuses != int(counts[0]):
        raise ValueError
    for number in range(1, analogs + 1):
        fields = lines.take(f"analog channel {number}", 10)
        unit, factor = SCALES.get(fields[4].lower(), (fields[4], 1.0))
        if len(fields) > 12 and fields[12].upper() == "S":
            factor *= _finite(fields[10]) / _finite(fields[11])
        found.channels.append(Channel(_name(station, fields[1], f"analog{number}"), unit))
        found.gains.append(_finite(fields[5]) * factor)
        found.offsets.append(_finite(fields[6]) * factor)
    for number in range(1, statuses + 1):
        fields = lines.take(f"status channel {number}", 3)
        name = _name(station, fields[1], f"status{number}")
        found.channels.append(Channel(name, "", float(fields[-1] == "1")))
    if nominal := _finite(lines.take("the line frequency")[0]):
        found.meta["nominal_hz"] = nominal
    for _ in range(int(lines.take("the number of sampling rates")[0]) or 1):
        rate, last = lines.take("a sampling rate and its last sample", 2)[:2]
        found.rates.append((_finite(rate), int(last)))
        if not (found.rates[-1][0] == 0 or 1e-9 < found.rates[-1][0] < 1e12):
            raise ValueError
    if not found.rates:
        raise ValueError
    date, clock = lines.take("the date and time of the first sample", 2)[:2]
    lines.take("the date and time of the trigger", 2)
    found.form = lines.take("ASCII, BINARY, BINARY32 or FLOAT32")[0].upper()
    if found.form not in ("ASCII", *_NUMBERS):
        raise ValueError
    found.tick = 1e-9 if len(clock.partition(".")[2]) > 6 else 1e-6
    found.tick *= _finite(lines.take("the time multiplier")[0]) or 1
    # Only the 2013 revision says how far its clock is from UTC.
    zone = re.fullmatch(r"([-+]?)(\d\d?)(?:h(\d\d))?", lines.take("the time code")[0])
    if zone and (moment := re.fullmatch(r"(\d\d?):(\d\d?):(\d\d?\.?\d*)", clock)):
        ahead = (int(zone[2]) * 3600 + int(zone[3] or 0) * 60) * (-1 if zone[1] == "-" else 1)
        lines.expected = f'a date as dd/mm/yyyy four lines above, not "{date[:20]}"'
        day = datetime.strptime(date, "%d/%m/%Y").replace(tzinfo=UTC).timestamp()
        seconds = int(moment[1]) * 3600 + int(moment[2]) * 60 + float(moment[3])
        found.meta |= utc_text(day + seconds - ahead)
    return found


def read_comtrade(path: Path) -> Recording:
    """Read a .cff file, or a .cfg with its .dat. Values are primary, in V, A and rad."""
    body: bytes | None = None
    if path.suffix.lower() == ".cff":
        pieces = _SECTION.split(read_bytes(path), maxsplit=4)
        sections = dict(zip(map(bytes.upper, pieces[1::2]), pieces[2::2], strict=True))
        if not {b"CFG", b"DAT"} <= set(sections):
            raise refusal(path, "needs a CFG section and a DAT section.")
        text, body, data = sections[b"CFG"].decode(errors="replace"), sections[b"DAT"], path
    else:
        path, data = _sibling(path, ".cfg"), _sibling(path, ".dat")
        text = read_lines(path)
    lines = _Lines(text)
    try:
        found = _parse(lines)
    except (ValueError, ZeroDivisionError):
        line = lines.number + (body is not None)
        raise refusal(path, f"expected {lines.expected}.", line) from None
    if found.form == "ASCII":
        text = read_lines(data) if body is None else body.decode(errors="replace")
        stamps, values = _ascii_samples(data, text, found)
    else:
        stamps, values = _binary_samples(data, read_bytes(data) if body is None else body, found)
    promised, notes = found.rates[-1][1], []
    if len(values) != promised:
        notes.append(f"the configuration promises {promised} samples, and there are {len(values)}.")
    analogs = len(found.gains)
    values[:, :analogs] = values[:, :analogs] * found.gains + found.offsets
    rates = np.array([rate for rate, _ in found.rates])
    if rates.all():
        ends = [min(max(last, 0), len(values)) for _, last in found.rates]
        segment = np.searchsorted(ends, np.arange(len(values)), "right").clip(0, len(ends) - 1)
        time = np.cumsum(1 / rates[segment])
    else:
        time = stamps * found.tick
    steady = float(rates[0]) if rates.all() and len(set(rates)) == 1 else None
    stream = described(found.channels, values, steady, found.meta)
    block = stream.block(time, values, missing=~np.isfinite(values))
    recording = regular(data, block, lambda row: f"sample {row + 1}")
    return replace(recording, notes=notes + recording.notes)


def _sibling(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    for other in path.parent.iterdir():
        if other.name.lower() == (path.stem + suffix).lower():
            return other
    raise refusal(path, f"needs {path.stem}{suffix} beside it.")


def _check_sequence(path: Path, numbers: Array, place: Callable[[int], str]) -> None:
    """Refuse sample numbers that do not count up. Some recorders count in 16 bits."""
    with np.errstate(invalid="ignore", over="ignore"):
        wrong = np.flatnonzero(np.diff(numbers.astype(float)) % 2**16 != 1)
    if wrong.size:
        raise refusal(
            path,
            f"sample {wrong[0] + 2}, at {place(wrong[0] + 1)}, is out of sequence: the file is "
            "damaged, or does not belong to this configuration.",
        )


def _ascii_samples(path: Path, text: str, found: _Configuration) -> tuple[Array, Array]:
    width, rows, lines = 2 + len(found.channels), [], []
    for number, line in enumerate(text.replace("\x1a", "").split("\n"), 1):
        if not line.strip(", \t\r"):
            continue
        cells = line.split(",")
        try:
            if len(cells) < width or any(map(str.strip, cells[width:])):
                raise ValueError
            rows.append(np.array([cell.strip() or "nan" for cell in cells[:width]], dtype=float))
        except ValueError:
            message = f'expected {width} numbers between commas, not "{line[:60]}".'
            raise refusal(path, message, number) from None
        lines.append(number)
    table = np.array(rows).reshape(len(rows), width)
    # Where the times follow from the rate, a lost row would shift every later one.
    if all(rate for rate, _ in found.rates):
        _check_sequence(path, table[:, 0], lambda row: f"line {lines[row]}")
    analog = table[:, 2 : 2 + len(found.gains)]
    if found.revision != "2013":
        analog[analog == (999999 if found.revision == "1991" else 99999)] = np.nan
    return table[:, 1], table[:, 2:]


def _binary_samples(path: Path, data: bytes, found: _Configuration) -> tuple[Array, Array]:
    analogs = len(found.gains)
    record = _record(analogs, len(found.channels) - analogs, _NUMBERS[found.form])
    rows = np.frombuffer(data, record, len(data) // record.itemsize)
    check_size(path, len(rows), len(found.channels))
    # Sample numbers that do not count up show that the rows are not as wide as was declared.
    _check_sequence(path, rows["count"], lambda row: f"byte {row * record.itemsize}")
    values = rows["analog"].astype(float)
    if found.form == "FLOAT32":
        values[np.abs(values) >= np.finfo(np.float32).max] = np.nan
    else:
        values[values == np.iinfo(_NUMBERS[found.form]).min] = np.nan
    bit = np.arange(len(found.channels) - analogs)
    status = rows["status"][:, bit // 16] >> (bit % 16) & 1
    return np.where(rows["stamp"] == _NO_STAMP, np.nan, rows["stamp"]), np.hstack([values, status])
