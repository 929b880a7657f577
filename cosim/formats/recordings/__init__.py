"""Reads what was recorded in the field or in a lab as a stream."""

from pathlib import Path

import numpy as np

from cosim.formats.recordings.recording import Recording, check_size, read_lines, refusal
from cosim.streams import Block

_PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")


def read_recording(path: Path, angles: str | None = None) -> Recording:
    """Read a capture, COMTRADE, a table, a `ptp4l` log or one of our Parquet files.

    `angles` is `deg` or `rad`, for a table that does not say. Raises `InputError`.
    """
    from cosim.formats.recordings import capture, comtrade, packets, ptp4l, table

    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise refusal(path, f"cannot be read: {error.strerror}.") from error
    # Whatever overflows is not finite, and is then marked as missing.
    with np.errstate(all="ignore"):
        if magic in packets.MAGICS:
            return capture.read_capture(path)
        if magic == b"PAR1":
            return _read_parquet(path)
        if path.suffix.lower() in (".cfg", ".cff", ".dat") and _is_comtrade(path):
            return comtrade.read_comtrade(path)
        if magic.startswith(_PACKED):
            raise refusal(path, "is an archive or a workbook. Unpack it, or save it as CSV.")
        text = read_lines(path)
        if "master offset" in text or "ptp4l[" in text:
            return ptp4l.read_ptp4l(path, text)
        return table.read_table(path, text, angles)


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
    return Recording(block.with_values(block.values, missing=~np.isfinite(block.values)))
