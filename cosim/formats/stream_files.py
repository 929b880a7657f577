"""Streams on disk: appended to a spool while a run goes, and turned into Parquet when it ends.

Parquet cannot be read until its footer is written. A spool can be read wherever it was cut off, so
a run that is killed, or fills its disk, loses nothing that it had recorded. A spool is one line of
JSON that describes the stream, followed by blocks as `cosim.formats.packing` packs them.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from io import FileIO
from itertools import chain
from pathlib import Path

import numpy as np

from cosim.formats import packing, parquet
from cosim.formats.packing import Stack
from cosim.streams import Array, Block, Stream

QUALITY_SUFFIX = ".quality"
_METADATA_KEY = b"cosim"
_BATCH_VALUES = 500_000
_LEAST_ROWS = 512  # in a row group, or a wide stream would be mostly footer
_CACHED_VALUES = 64_000  # are turned from rows into columns at once
_LEAST_WIDTH = 64  # columns of those
_ALL = slice(None)


class Draft:
    """A Parquet file in the making, which gets its name once it is whole.

    It has `time` and the channels, then `delivered` and the flags where they say anything. That is
    known only at the end, so `finish` goes through the same batches again if it needs them.
    """

    def __init__(self, path: Path, stream: Stream) -> None:
        self._path, self._stream = path, stream
        self._draft = path.with_name(f".{path.name}.part")
        self._file = self._draft.open("wb")
        self._writer = parquet.Writer(self._file)
        self._groups: list[tuple[int, Array]] = []
        self._late, self._flagged = False, np.zeros(len(stream), dtype=bool)

    def add(self, batch: Sequence[Stack]) -> None:
        """Write some samples as a row group."""
        time = _column([stack.time for stack in batch])
        self._late |= bool((time != _column([stack.delivered for stack in batch])).any())
        for stack in batch:
            if stack.quality is not None:
                self._flagged |= stack.quality.any(axis=(0, 1))
        tables = _tables([stack.values for stack in batch], np.float64)
        places = list(map(self._writer.columns, chain([time], tables)))
        self._groups.append((len(time), np.concatenate(places)))

    def finish(self, batches: Iterable[Sequence[Stack]], description: str) -> None:
        flagged, names = np.flatnonzero(self._flagged), self._stream.names
        for group, batch in enumerate(batches if self._late or len(flagged) else ()):
            rows, places = self._groups[group]
            tables = [_column([stack.delivered for stack in batch])] * self._late
            flags = _tables([_flags(stack, flagged) for stack in batch], np.uint16)
            more = map(self._writer.columns, chain(tables, flags))
            self._groups[group] = rows, np.concatenate([places, *more])
        self._writer.finish(
            ["time", *names, *["delivered"] * self._late],
            [names[column] + QUALITY_SUFFIX for column in flagged],
            self._groups,
            (_METADATA_KEY.decode(), description),
        )
        self._file.close()
        self._draft.replace(self._path)

    def discard(self) -> None:
        """Remove what is left, if it was not finished."""
        with suppress(OSError):
            self._file.close()
        self._draft.unlink(missing_ok=True)


def _column(parts: Sequence[Array]) -> Array:
    return np.concatenate(parts, axis=None, dtype=float)[:, None]


def _flags(stack: Stack, columns: Array) -> Array:
    if stack.quality is None:
        return np.broadcast_to(np.uint16(0), (*stack.time.shape, len(columns)))
    return stack.quality.take(columns, axis=2)


def _tables(parts: Sequence[Array], dtype: type) -> Iterator[Array]:
    """Yield the channels of some stacks as tables that fit in the processor's cache."""
    ends = np.cumsum([part.shape[0] * part.shape[1] for part in parts]).tolist()
    channels, width = parts[0].shape[2], max(_CACHED_VALUES // ends[-1], _LEAST_WIDTH)
    for first in range(0, channels, width):
        table: Array = np.empty((ends[-1], min(width, channels - first)), dtype)
        for part, start, end in zip(parts, [0, *ends], ends, strict=False):
            piece = part[:, :, first : first + width]
            table[start:end].reshape(piece.shape)[...] = piece
        yield table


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
    """Write a stream's file. `blocks` may be gone through twice."""

    def batches() -> Iterator[list[Stack]]:
        for batch in _batched(blocks, rows_per_batch(len(stream))):
            yield [
                Stack(b.time[None], b.delivered[None], b.values[None], b.quality[None])
                for b in batch
            ]

    draft = Draft(path, stream)
    try:
        for batch in batches():
            draft.add(batch)
        draft.finish(batches(), json.dumps(stream.to_json()))
    finally:
        draft.discard()


def rows_per_batch(channels: int) -> int:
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
    with FileIO(path) as raw, suppress(parquet.NoIndex):
        return Stream.from_json(json.loads(parquet.Reader(raw).value()))
    import pyarrow.parquet as pq

    return Stream.from_json(json.loads(pq.read_schema(path).metadata[_METADATA_KEY]))


def read_blocks(
    path: Path, channels: Sequence[str] | None = None, groups: slice = _ALL
) -> Iterator[Block]:
    """Yield a stream file's samples, of all channels or of some, a few megabytes at a time.

    Of a Parquet file, `groups` chooses which of those blocks are read.
    """
    whole = read_description(path)
    columns = np.arange(len(whole)) if channels is None else whole.index(channels)
    stream = whole.take(columns)
    if path.suffix == ".spool":
        for b in map(Block.join, _batched(spooled(path, whole), rows_per_batch(len(whole)))):
            yield Block(stream, b.time, b.values[:, columns], b.quality[:, columns], b.delivered)
        return
    with FileIO(path) as raw:
        try:
            reader = parquet.Reader(raw)
        except parquet.NoIndex:
            yield from _read_with_pyarrow(path, stream, groups)
        else:
            yield from _read_by_index(reader, stream, columns, len(whole), groups)


def _read_by_index(
    reader: parquet.Reader, stream: Stream, columns: Array, channels: int, groups: slice
) -> Iterator[Block]:
    positions = {name: position for position, name in enumerate(reader.flags)}
    stored = np.array([positions.get(name + QUALITY_SUFFIX, -1) for name in stream.names], int)
    flagged = np.flatnonzero(stored >= 0)
    times = np.array([0, reader.numbers - 1 if reader.numbers > 1 + channels else 0])
    for group, rows in list(enumerate(reader.rows))[groups]:
        time, delivered = reader.columns(group, times)
        values = reader.columns(group, 1 + columns).T.copy()
        quality = np.zeros((rows, len(stream)), np.uint16)
        if len(flagged):
            quality[:, flagged] = reader.columns(group, stored[flagged], flags=True).T
        yield Block(stream, time, values, quality, delivered)


def _read_with_pyarrow(path: Path, stream: Stream, groups: slice) -> Iterator[Block]:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        present = set(file.schema_arrow.names)
        flags = {i: f"{name}{QUALITY_SUFFIX}" for i, name in enumerate(stream.names)}
        flags = {i: name for i, name in flags.items() if name in present}
        late = "delivered" in present
        wanted = ["time", *stream.names, *flags.values(), *["delivered"] * late]
        for group in range(file.num_row_groups)[groups]:
            table = file.read_row_group(group, wanted, use_threads=False)
            arrays = [column.to_numpy() for column in table.columns]
            values = np.array(arrays[1 : 1 + len(stream)]).reshape(len(stream), len(table)).T.copy()
            quality = np.zeros(values.shape, np.uint16)
            for column, array in zip(flags, arrays[1 + len(stream) :], strict=False):
                quality[:, column] = array
            yield Block(stream, arrays[0], values, quality, arrays[-1 if late else 0])
