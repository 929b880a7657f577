"""The log of linuxptp's `ptp4l`, as the `servo` stream of one clock."""

import re
from pathlib import Path

import numpy as np

from cosim.formats.names import word
from cosim.formats.recordings.recording import Recording, refusal, regular
from cosim.streams import Channel, Quality, Stream

# The uptime is the last bracket before the sample: syslog puts the process id in an earlier one.
_SAMPLE = re.compile(
    r"\[ *(\d{1,10}\.\d{1,9})\]:? +(?:\[[^\]]{0,80}\] +)?master +offset +([-+]?\d{1,19}) +s(\d)"
    r" +freq +([-+]?\d{1,12}) +path +delay +([-+]?\d{1,19})\s*$"
)
_DRESSING = re.compile(r"\x1b\[[\d;]*m|[\0\t\xa0]")  # what a terminal or a clipboard adds
_QUANTITIES = (("error", "s"), ("adjustment", "s/s"), ("delay", "s"))


def read_ptp4l(path: Path, text: str) -> Recording:
    """Read the lines with `master offset`. The clock is named after the file."""
    lines, rows, damaged = [], [], []
    for number, line in enumerate(_DRESSING.sub(" ", text).split("\n"), 1):
        if match := _SAMPLE.search(line):
            lines.append(number)
            rows.append(list(map(float, match.groups())))
        elif "offset" in line or "path delay" in line:
            damaged.append(number)
    if not rows:
        raise refusal(
            path,
            "has no line like `ptp4l[12.345]: master offset 5 s2 freq +100 path delay 700`. "
            "Run ptp4l with -m, and with summary_interval no longer than the sync interval.",
            damaged[0] if damaged else None,
        )
    uptime, offset, state, frequency, delay = np.array(rows).T
    steps = np.diff(uptime)
    if (back := np.flatnonzero(steps < 0)).size:
        message = "the uptime goes back here, as after a restart. Split the log."
        raise refusal(path, message, lines[back[0] + 1])
    # Sync intervals are powers of two. The uptime drifts against them, so each is counted alone.
    usual = np.quantile(steps[steps > 0], 0.5, method="lower") if steps.any() else 1.0
    interval = 2.0 ** round(np.log2(usual))
    time = np.append(0, np.cumsum(np.maximum(np.rint(steps / interval), steps > 0))) * interval
    clock = word(path.stem) or "clock"
    stream = Stream([Channel(f"{clock}.{name}", unit) for name, unit in _QUANTITIES], 1 / interval)
    flags = (state < 2)[:, None] * int(Quality.UNSYNCHRONISED)
    block = stream.block(time, np.column_stack([offset, frequency, delay]) / 1e9, flags)
    recording = regular(path, block, lambda row: f"line {lines[row]}")
    if damaged:
        recording.notes.append(f"{len(damaged)} samples are unreadable, from line {damaged[0]}.")
    return recording
