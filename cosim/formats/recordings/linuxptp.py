"""The logs of linuxptp's `ptp4l`, `phc2sys` and `ts2phc`, as a `servo` stream of their clocks."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cosim.errors import suggest
from cosim.formats.names import distinct, word
from cosim.formats.recordings.recording import Recording, check_span, refusal, repeated_note
from cosim.formats.text import how_to_give
from cosim.streams import Array, Channel, Quality, Stream

# The uptime is the last bracket before the sample: syslog puts the process id in an earlier one.
_SAMPLE = re.compile(
    r"\[ *(?P<uptime>\d{1,10}\.\d{1,9})\]:? *(?P<label>(?:\[[^\]]{0,80}\] *|[^\s\[]{1,80} +){0,4}?)"
    r"(?:(?P<kind>master|phc|sys|pps) +)?offset +(?P<offset>[-+]?\d{1,19}) +s(?P<state>\d)"
    r" +freq +(?P<frequency>[-+]?\d{1,12})"
    r"(?: +(?P<path>path +)?delay +(?P<delay>[-+]?\d{1,19}))?(?: +holdover)?\s*$"
)
_PROGRAM = re.compile(r"(ptp4l|phc2sys|ts2phc)(?:\[(\d+)\])?")
_LIKE_A_SAMPLE = re.compile(r"(master|phc|sys) +offset|offset .* freq|freq .* delay")
_SUMMARY = re.compile(r"\brms +\d+ +max ")
_DRESSING = re.compile(r"\x1b\[[\d;]*m|[\0\t\xa0]")  # what a terminal or a clipboard adds
_QUANTITIES = (("error", "s"), ("adjustment", "s/s"), ("delay", "s"))
_LOCKED = 2  # the first servo state in which the clock is steered
_JITTER = 0.1  # of an interval: how far from their beat lines are printed


@dataclass
class _Clock:
    program: str
    label: str  # its message tag and its device
    lines: list[int] = field(default_factory=list)
    # Uptime (s), state, offset (ns), frequency (ppb) and delay (ns).
    rows: list[tuple[float, ...]] = field(default_factory=list)


def read_log(path: Path, text: str, only: str | None = None) -> Recording:
    """Read every clock's samples, or those of the clock called `only`."""
    notes: list[str] = []
    clocks = _named(path, _gather(path, text, notes))
    if only is not None:
        if only not in clocks:
            hint = suggest(only, clocks) or f" It has {', '.join(clocks)}."
            raise refusal(path, f'has no clock "{only}".{hint}')
        clocks = {only: clocks[only]}
    beats = {name: _beat(path, name, clock, notes) for name, clock in clocks.items()}
    leading = [name for name, clock in clocks.items() if clock.program == "ptp4l"] or list(clocks)
    interval = min(beats[name][0] for name in leading)
    zero = min(clock.rows[0][0] for clock in clocks.values())
    channels, parts, reading = [], [], []
    for name, clock in clocks.items():
        own, elapsed = beats[name]
        first = np.floor((clock.rows[0][0] - zero) / interval + _JITTER)
        ticks = (first + np.floor(elapsed / interval + 1e-6)).astype(np.int64)
        ticks, rows = _one_a_tick(ticks, np.array(clock.rows), own < interval)
        width = 2 if np.isnan(rows[:, 4]).all() else 3
        channels += [Channel(f"{name}.{quantity}", unit) for quantity, unit in _QUANTITIES[:width]]
        parts.append((ticks, rows[:, 2 : 2 + width] / 1e9, rows[:, 1] < _LOCKED))
        reading.append(f'The clock "{name}" is {clock.program}\'s, read at {1 / own:g} a second.')
        if own != interval:
            how = (
                "thinned out, and its adjustment averaged" if own < interval else "missing between"
            )
            notes.append(
                f"{name} has another rate than the stream, so its samples are {how}. "
                f"{how_to_give('clock', name)} reads it alone."
            )
        if absent := round(elapsed[-1] / own) + 1 - len(np.unique(elapsed)):
            notes.append(f"{absent} samples of {name} are absent, and are marked as missing.")
    known = np.unique(np.concatenate([ticks for ticks, _, _ in parts]))
    check_span(
        path,
        known,
        len(channels),
        1 / interval,
        lambda row: f"uptime {zero + known[row] * interval:.0f} s",
    )
    stream, count = Stream(channels, 1 / interval), int(known[-1]) + 1
    values, flags = np.full((count, len(stream)), np.nan), np.zeros((count, len(stream)), np.uint16)
    column = 0
    for ticks, measured, unlocked in parts:
        columns = slice(column, column := column + measured.shape[1])
        values[ticks, columns] = measured
        flags[ticks[unlocked], columns] = Quality.UNSYNCHRONISED
    block = stream.block(np.arange(count) * interval, values, flags, missing=np.isnan(values))
    return Recording(block, notes, [f"The time counts from the uptime {zero:.3f} s.", *reading])


def _gather(path: Path, text: str, notes: list[str]) -> list[_Clock]:
    """Sort the samples by program, tag, device and process."""
    found: dict[tuple[str, str, str | None], _Clock] = {}
    seen, damaged, summaries, copies = set(), [], [], []
    for number, line in enumerate(_DRESSING.sub(" ", text).split("\n"), 1):
        match = _SAMPLE.search(line) if "offset" in line else None
        named = _PROGRAM.search(line, 0, match.start()) if match else None
        program = named[1] if named else "ptp4l" if match and match["path"] else "phc2sys"
        if not match or (program == "ptp4l" and not match["path"]):
            if _SUMMARY.search(line):
                summaries.append(number)
            elif _LIKE_A_SAMPLE.search(line):
                damaged.append(number)
            continue
        # Since version 4, a tag may end in the message's level.
        label = " ".join(re.sub(r":\d\]|[\[\]]", " ", match["label"]).split())
        numbers = match.group("uptime", "state", "offset", "frequency", "delay")
        if (program, label, numbers) in seen:
            copies.append(number)  # the journal has a line from syslog and again from -m
            continue
        seen.add((program, label, numbers))
        clock = found.setdefault((program, label, named and named[2]), _Clock(program, label))
        clock.lines.append(number)
        clock.rows.append(tuple(float(text or "nan") for text in numbers))
    if not found:
        raise refusal(
            path,
            "has no line like `ptp4l[12.345]: master offset 5 s2 freq +100 path delay 700`. Run "
            "ptp4l with -m, and with summary_interval no longer than the sync interval; run "
            "phc2sys without -u.",
            min(damaged + summaries, default=None),
        )
    if damaged:
        notes.append(f"{len(damaged)} samples are unreadable, from line {damaged[0]}.")
    if summaries:
        notes.append(
            f"{len(summaries)} summaries (rms, max) were left out, from line {summaries[0]}."
        )
    if copies:
        notes.append(repeated_note(len(copies), f"line {copies[0]}"))
    return _joined(list(found.values()))


def _joined(processes: list[_Clock]) -> list[_Clock]:
    """Join processes of which one follows another, as after a restart. They steer one clock."""
    clocks: list[_Clock] = []
    for process in processes:
        for clock in clocks:
            alike = (clock.program, clock.label) == (process.program, process.label)
            if alike and clock.lines[-1] < process.lines[0]:
                clock.lines += process.lines
                clock.rows += process.rows
                break
        else:
            clocks.append(process)
    return clocks


def _named(path: Path, clocks: list[_Clock]) -> dict[str, _Clock]:
    """Name the only clock, or the only `ptp4l`, after the file, and others by tag or device."""
    daemons = [clock for clock in clocks if clock.program == "ptp4l"] or clocks
    names = []
    for clock in clocks:
        label = word(re.sub(r"\.(config|conf|cfg)\b", "", clock.label))
        if len(daemons) == 1 and clock is daemons[0]:
            names.append(word(path.stem) or "clock")
        else:
            names.append(label or clock.program)
    return dict(zip(distinct(names), clocks, strict=True))


def _beat(path: Path, name: str, clock: _Clock, notes: list[str]) -> tuple[float, Array]:
    """Return a clock's update interval, and the time of each sample from its first."""
    steps = np.diff([row[0] for row in clock.rows])
    if (back := np.flatnonzero(steps < 0)).size:
        message = "the uptime goes back here, as after a restart. Split the log."
        raise refusal(path, message, clock.lines[back[0] + 1])
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 1.0
    # Sync intervals are powers of two, and phc2sys takes any rate.
    interval = 2.0 ** round(np.log2(usual))
    if clock.program != "ptp4l" and abs(usual / interval - 1) > 0.03:
        interval = 1 / round(1 / usual) if usual < 0.9 else float(round(usual))
    # The uptime drifts against the beat, so each step is counted alone.
    beats = np.maximum(np.rint(steps / interval), steps > 0)
    if len(steps) and np.mean(np.abs(steps / interval - beats) > _JITTER) > 0.4:
        notes.append(
            f"the samples of {name} do not come every {interval:g} s, and were moved to that beat. "
            "If several daemons wrote them, give each its own message_tag."
        )
    if (same := np.flatnonzero(steps == 0)).size:
        notes.append(repeated_note(len(same), f"line {clock.lines[same[0] + 1]}"))
    return interval, np.append(0, np.cumsum(beats)) * interval


def _one_a_tick(ticks: Array, rows: Array, faster: bool) -> tuple[Array, Array]:
    """Keep each tick's first sample. A faster clock's adjustment is its mean until the next."""
    ticks, firsts, counts = np.unique(ticks, return_index=True, return_counts=True)
    kept = rows[firsts]
    if faster:
        kept[:, 3] = np.add.reduceat(rows[:, 3], firsts) / counts
        kept[:, 1] = np.minimum.reduceat(rows[:, 1], firsts)
    return ticks, kept
