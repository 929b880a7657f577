"""Reads what was recorded in the field or in a lab as a stream."""

import re
from pathlib import Path

import numpy as np

from cosim.formats.recordings.options import Options
from cosim.formats.recordings.recording import (
    Recording,
    check_size,
    frequency_notes,
    read_lines,
    refusal,
)
from cosim.formats.text import how_to_give
from cosim.streams import Block

_PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")
_LOG = re.compile(r"master offset +[-+]?\d|(ptp4l|phc2sys|ts2phc)(\[|: \[)")
# The options that each kind of file has a use for.
_OPTIONS = {
    "a capture": {"encoding"},
    "a Parquet file": set(),
    "COMTRADE": {"encoding", "date_order", "utc_offset"},
    "a log": {"encoding", "clock"},
    "a table": set(Options.__annotations__) - {"clock"},
}


def read_recording(path: Path, angles: str | None = None, **given: str | None) -> Recording:
    """Read a capture, COMTRADE, a table, a linuxptp log or one of our Parquet files.

    `angles` and the other arguments are those of `Options`, and raise `SettingError` if they make
    no sense. A file that cannot be read raises `InputError`.
    """
    options = Options(angles, **given)
    notes: list[str] = []
    # Whatever overflows is not finite, and is then marked as missing.
    with np.errstate(all="ignore"):
        kind, recording = _read(path, options, notes)
        notes += recording.notes + frequency_notes(recording.block)
    unused = [option for option in options.given if option not in _OPTIONS[kind]]
    notes += [f"{how_to_give(option)} has no effect on {kind}." for option in unused]
    return Recording(recording.block, notes, recording.reading)


def _read(path: Path, options: Options, notes: list[str]) -> tuple[str, Recording]:
    from cosim.formats.recordings import capture, comtrade, linuxptp, packets, table

    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise refusal(path, f"cannot be read: {error.strerror}.") from error
    if not magic:
        raise refusal(path, "is empty.")
    if magic in packets.MAGICS:
        return "a capture", capture.read_capture(path, options.encoding)
    if magic == b"PAR1":
        return "a Parquet file", _read_parquet(path)
    if path.suffix.lower() in (".cfg", ".cff", ".dat") and _is_comtrade(path):
        return "COMTRADE", comtrade.read_comtrade(path, options)
    if magic.startswith(_PACKED):
        raise refusal(path, "is an archive or a workbook. Unpack it, or save it as CSV.")
    text = read_lines(path, options.encoding, notes)
    if _LOG.search(text):
        return "a log", linuxptp.read_log(path, text, options.clock)
    return "a table", table.read_table(path, text, options)


def _is_comtrade(path: Path) -> bool:
    """Tell COMTRADE's .dat from the many tables that have that ending."""
    configured = any(path.with_suffix(suffix).exists() for suffix in (".cfg", ".CFG"))
    return path.suffix.lower() != ".dat" or configured


def _read_parquet(path: Path) -> Recording:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from cosim.formats import stream_files

    try:
        stream = stream_files.read_description(path)
        check_size(path, pq.read_metadata(path).num_rows, len(stream))
        block = Block.join([stream.empty(), *stream_files.read_blocks(path)])
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, IndexError) as error:
        raise refusal(path, "is damaged, or was not written by cosim. Give it as CSV.") from error
    if not len(block):
        raise refusal(path, "holds no samples.")
    absent = block.missing | ~np.isfinite(block.values)
    return Recording(block.with_values(block.values, missing=absent))
