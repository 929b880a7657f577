"""Streams on disk: appended to a spool while a run goes, and turned into Parquet when it ends.

Parquet cannot be read until its footer is written. A spool can be read wherever it was cut off, so
a run that is killed, or fills its disk, loses nothing that it had recorded. A spool is one line of
JSON that describes the stream, followed by blocks as `cosim.formats.packing` packs them.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from cosim.formats import packing, parquet
from cosim.streams import Array, Block, Stream

QUALITY_SUFFIX = ".quality"
_METADATA_KEY = b"cosim"
_BATCH_VALUES = 500_000
_LEAST_ROWS = 512  # in a row group, or a wide stream would be mostly footer
_CACHED_VALUES = 32_000  # are turned from rows into columns at once


class Extras:
    """Finds whether a stream needs a column for `delivered`, and which channels' flags do."""

    def __init__(self, stream: Stream) -> None:
        self.late, self.flagged = False, np.zeros(len(stream), dtype=bool)

    def note(self, late: bool, quality: Array | None) -> None:
        self.late |= late
        if quality is not None:
            self.flagged |= quality.any(axis=0)


def spooled(path: Path, stream: Stream) -> Iterator[Block]:
    if not path.exists():
        return
    with path.open("rb") as file:
        file.readline()
        while packing.exchange_of(header := file.read(packing.HEADER.size)):
            packed = np.empty(packing.size_of(header), np.uint8).data
            packed[: len(header)] = header
            if file.readinto(packed[len(header) :]) < len(packed) - len(header):
                return
            yield packing.view(packed, stream)


def write_parquet(path: Path, stream: Stream, blocks: Iterable[Block]) -> None:
    """Write `time` and the channels, then `delivered` and the flags where they say anything.

    `blocks` is gone through twice, the first time to find which of those columns are needed.
    """
    extras = Extras(stream)
    for block in blocks:
        extras.note(bool((block.time != block.delivered).any()), block.quality)
    write_with_extras(path, stream, blocks, extras)


def write_with_extras(path: Path, stream: Stream, blocks: Iterable[Block], extras: Extras) -> None:
    numbers = ["time", *stream.names, *["delivered"] * extras.late]
    flags = [stream.names[column] + QUALITY_SUFFIX for column in np.flatnonzero(extras.flagged)]
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            writer = parquet.Writer(file, numbers, flags)
            for batch in _batched(blocks, _rows_per_batch(len(stream))):
                writer.row_group(sum(map(len, batch)), _columns(batch, extras))
            writer.finish({_METADATA_KEY.decode(): json.dumps(stream.to_json())})
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _columns(batch: Sequence[Block], extras: Extras) -> Iterator[Array]:
    """Yield the file's columns as the rows of tables that fit in the processor's cache."""
    yield np.concatenate([block.time for block in batch], dtype=float)[None]
    width = max(_CACHED_VALUES // sum(map(len, batch)), 64)
    for first in range(0, len(extras.flagged), width):
        yield np.concatenate([b.values[:, first : first + width] for b in batch], dtype=float).T
    if extras.late:
        yield np.concatenate([block.delivered for block in batch], dtype=float)[None]
    if extras.flagged.any():
        yield np.concatenate([block.quality for block in batch])[:, extras.flagged].T


def _rows_per_batch(channels: int) -> int:
    return max(_BATCH_VALUES // (channels + 2), _LEAST_ROWS)


def _batched(blocks: Iterable[Block], rows: int) -> Iterator[list[Block]]:
    """Yield the same list again and again, so that only one batch is ever in memory."""
    pending: list[Block] = []
    count = 0
    for block in blocks:
        pending.append(block)
        count += len(block)
        if count >= rows:
            yield pending
            pending.clear()
            count = 0
    if count:
        yield pending


def stream_files(folder: Path) -> dict[str, Path]:
    """Return the file of each stream in a run's `streams` folder."""
    files = [*folder.glob("*.spool"), *folder.glob("*.parquet")]
    return {path.stem: path for path in sorted(files, key=lambda p: p.stem) if _has_header(path)}


def _has_header(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix == ".parquet" or file.readline().endswith(b"\n")


def read_description(path: Path) -> Stream:
    """Return what a stream file holds."""
    if path.suffix == ".spool":
        with path.open("rb") as file:
            return Stream.from_json(json.loads(file.readline()))
    return Stream.from_json(json.loads(pq.read_schema(path).metadata[_METADATA_KEY]))


def read_blocks(path: Path, channels: Sequence[str] | None = None) -> Iterator[Block]:
    """Yield a stream file's samples, of all channels or of some, a few megabytes at a time."""
    whole = read_description(path)
    columns = np.arange(len(whole)) if channels is None else whole.index(channels)
    stream = whole.take(columns)
    if path.suffix == ".spool":
        for b in map(Block.join, _batched(spooled(path, whole), _rows_per_batch(len(whole)))):
            yield Block(stream, b.time, b.values[:, columns], b.quality[:, columns], b.delivered)
        return
    with pq.ParquetFile(path) as file:
        present = set(file.schema_arrow.names)
        flags = {i: f"{name}{QUALITY_SUFFIX}" for i, name in enumerate(stream.names)}
        flags = {i: name for i, name in flags.items() if name in present}
        late = "delivered" in present
        wanted = ["time", *stream.names, *flags.values(), *["delivered"] * late]
        for group in range(file.num_row_groups):
            table = file.read_row_group(group, wanted, use_threads=False)
            arrays = [column.to_numpy() for column in table.columns]
            values = np.array(arrays[1 : 1 + len(stream)]).reshape(len(stream), len(table)).T.copy()
            quality = np.zeros(values.shape, np.uint16)
            for column, array in zip(flags, arrays[1 + len(stream) :], strict=False):
                quality[:, column] = array
            yield Block(stream, arrays[0], values, quality, arrays[-1 if late else 0])
