"""C37.118 traffic in a packet capture, with all of its sources aligned in one stream."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim.formats.c37118.configuration import Configuration
from cosim.formats.c37118.frames import Frame, FrameError, Kind, Splitter
from cosim.formats.c37118.layout import Layout, merged
from cosim.formats.c37118.leap_seconds import LeapSeconds
from cosim.formats.recordings.packets import Payload, payloads
from cosim.formats.recordings.recording import (
    Recording,
    check_span,
    moved_notes,
    refusal,
    repeated_note,
    utc_text,
)
from cosim.formats.text import how_to_give
from cosim.streams import Array, Block, Quality

_Source = tuple[bytes, int, int]  # the sender's address and port, and the stream's ID


@dataclass
class _Stretch:
    """The data frames of one source under one configuration."""

    layout: Layout | None = None
    frames: list[Frame] = field(default_factory=list)
    packets: list[int] = field(default_factory=list)


def read_capture(path: Path, encoding: str | None = None) -> Recording:
    """Frames are found on any port. Each goes to the sample that its own time stamp names."""
    notes: list[str] = []
    sources = _gather(path, encoding, notes)
    parts = [
        (source, stretch.layout, stretch)
        for source, stretches in sources.items()
        for stretch in stretches
        if stretch.layout and stretch.frames
    ]
    if not parts:
        advice = "Start the capture before the client connects, so that it has the CFG-2 frame."
        raise refusal(path, " ".join(["holds no C37.118 data that can be read.", *notes, advice]))
    stream, columns = merged([(source, layout.stream) for source, layout, _ in parts])
    rate = stream.rate
    assert rate
    zero = min(frame.second for _, _, stretch in parts for frame in stretch.frames)
    times = _times(parts, zero, notes)
    ticks = [np.rint(time * rate).astype(np.int64) for time in times]
    known, rows = np.unique(np.concatenate(ticks), return_index=True)
    packets = [packet for _, _, stretch in parts for packet in stretch.packets]
    check_span(path, known, len(stream), rate, lambda row: f"packet {packets[rows[row]]}")
    count = int(known[-1] - known[0]) + 1
    stream = replace(stream, meta={**stream.meta, **utc_text(zero + known[0] / rate)})
    block = stream.block(np.arange(count) / rate, np.zeros((count, len(stream))), missing=True)
    taken = {source: np.zeros(count, bool) for source, _, _ in parts}
    repeats: list[int] = []
    for (source, layout, stretch), own, chosen in zip(parts, ticks, columns, strict=True):
        samples, kept = np.unique(own - known[0], return_index=True)
        fresh = ~taken[source][samples]
        samples, kept = samples[fresh], kept[fresh]
        taken[source][samples] = True
        repeats += np.delete(stretch.packets, kept).tolist()
        clocks = [frame.time_quality for frame in stretch.frames]
        values, quality = layout.decode([frame.body for frame in stretch.frames], clocks)
        cells = np.ix_(samples, chosen)
        block.values[cells], block.quality[cells] = values[kept], quality[kept]
    if repeats:
        notes.append(repeated_note(len(repeats), f"packet {min(repeats)}"))
    notes += moved_notes(np.concatenate(times), rate)
    if count > len(known):
        notes.append(f"{count - len(known)} samples are absent, and are marked as missing.")
    if encoding is None and not "".join(stream.names).isascii():
        notes.append(
            f"names are read as Latin-1. For another code page, give {how_to_give('encoding')}."
        )
    return Recording(
        block, notes + _flag_notes(block), ["The time is each frame's SOC and FRACSEC."]
    )


def _times(
    parts: Sequence[tuple[_Source, Layout, _Stretch]], zero: int, notes: list[str]
) -> list[Array]:
    """Return the seconds from the SOC `zero` to each part's frames, with a leap second counted."""
    times = [np.empty(len(stretch.frames)) for _, _, stretch in parts]
    arrivals = sorted(
        (packet, part, row)
        for part, (_, _, stretch) in enumerate(parts)
        for row, packet in enumerate(np.maximum.accumulate(stretch.packets).tolist())
    )
    leap = LeapSeconds()
    for _, part, row in arrivals:
        source, layout, stretch = parts[part]
        frame, base = stretch.frames[row], layout.configuration.time_base
        second = frame.second + leap.correction(source, frame, base)
        times[part][row] = second - zero + frame.fraction / base
    if leap.second is not None:
        notes.append(
            f"a leap second was {'added' if leap.step > 0 else 'deleted'} at SOC {leap.second}. "
            "The stream's time runs evenly through it."
        )
    return times


def _flag_notes(block: Block) -> list[str]:
    meanings = {
        Quality.INVALID: "invalid",
        Quality.UNSYNCHRONISED: "not synchronised",
        Quality.SUBSTITUTED: "modified",
    }
    counts = {flag: (block.quality & np.uint16(flag)).any(axis=1).sum() for flag in meanings}
    return [
        f"in {count} samples a device flags its data as {meanings[flag]}."
        for flag, count in counts.items()
        if count
    ]


def _attributed(heard: Sequence[tuple[Payload, Frame]]) -> Iterator[tuple[_Source, Payload, Frame]]:
    """Give each frame its source.

    Data may use another port than commands. A port that never sends a CFG-2 frame therefore counts
    as the one of its host that last sent one with that ID.
    """
    senders = [(payload.flow[1], payload.flow[3], frame.idcode) for payload, frame in heard]
    configured = dict.fromkeys(
        sender for sender, (_, frame) in zip(senders, heard, strict=True) if frame.kind == Kind.CFG2
    )
    latest = {(host, idcode): port for host, port, idcode in reversed(configured)}
    for (host, port, idcode), (payload, frame) in zip(senders, heard, strict=True):
        if frame.kind == Kind.CFG2:
            latest[host, idcode] = port
        own = port if (host, port, idcode) in configured else latest.get((host, idcode), port)
        yield (host, own, idcode), payload, frame


def _gather(path: Path, encoding: str | None, notes: list[str]) -> dict[_Source, list[_Stretch]]:
    """Sort frames by source, and each source's by configuration."""
    splitters: dict[Any, Splitter] = defaultdict(Splitter)
    heard: list[tuple[Payload, Frame]] = []
    for payload in payloads(path, notes):
        heard += [(payload, frame) for frame in splitters[payload.flow].feed(payload.data)]
        if payload.is_datagram:
            splitters[payload.flow].flush()
    sources: dict[_Source, list[_Stretch]] = defaultdict(lambda: [_Stretch()])
    layouts: dict[tuple[bytes, int], Layout] = {}
    unusable = Counter[str]()
    for source, payload, frame in _attributed(heard):
        stretches = sources[source]
        if frame.kind == Kind.DATA:
            stretches[-1].frames.append(frame)
            stretches[-1].packets.append(payload.packet)
        elif frame.kind == Kind.CFG2:
            key = (frame.body, frame.version)
            try:
                if key not in layouts:
                    layouts[key] = Layout(Configuration.unpack(frame.body, encoding), frame.version)
            except FrameError as error:
                unusable[f"frames from {payload.sender} were left out: {error}."] += 1
                continue
            # Data that came before the first configuration is read with it.
            if stretches[-1].layout not in (None, layouts[key]):
                stretches.append(_Stretch())
            stretches[-1].layout = layouts[key]
    for (_, _, idcode), stretches in sources.items():
        for stretch in stretches:
            size = stretch.layout.size if stretch.layout else -1
            fitting = [i for i, frame in enumerate(stretch.frames) if len(frame.body) == size]
            if lost := len(stretch.frames) - len(fitting):
                unusable[f"data frames with ID {idcode} have no CFG-2 frame that fits."] += lost
            stretch.frames = [stretch.frames[i] for i in fitting]
            stretch.packets = [stretch.packets[i] for i in fitting]
    for flow in {payload.flow for payload, _ in heard}:
        splitters[flow].flush()
        unusable["bytes of damaged or partial frames were skipped."] += splitters[flow].skipped
    notes += [f"{count} {what}" for what, count in unusable.items() if count]
    return sources
