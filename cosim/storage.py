"""Streams on disk: appended to a spool while a run goes, and turned into Parquet when it ends.

Parquet cannot be read until its footer is written. A spool can be read wherever it was cut off, so
a run that is killed, or fills its disk, loses nothing that it had recorded. A spool is one line of
JSON that describes the stream, followed by blocks as `cosim.wire` packs them.
"""

import json
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cosim import wire
from cosim.streams import Array, Block, Stream

QUALITY_SUFFIX = ".quality"
_METADATA_KEY = b"cosim"
_BATCH_VALUES = 500_000
_LEAST_ROWS = 512  # in a row group, or a wide stream would be mostly footer


class Spools:
    """The open spools of a run."""

    def __init__(self, folder: Path, streams: Mapping[str, Stream]) -> None:
        self.folder, self.streams = folder, streams
        self._lock = threading.Lock()
        self._files: dict[str, BinaryIO] = {}
        self._open = True

    def append(self, name: str, packed: bytes) -> None:
        with self._lock:
            if not self._open:
                return
            if name not in self._files:
                self._files[name] = (self.folder / f"{name}.spool").open("wb", buffering=0)
                packed = json.dumps(self.streams[name].to_json()).encode() + b"\n" + packed
            rest = memoryview(packed)
            while rest:
                rest = rest[self._files[name].write(rest) :]

    def finish(self) -> None:
        """Replace each spool by a Parquet file. One that cannot be replaced stays readable."""
        with self._lock:
            self._open = False
            for file in self._files.values():
                file.close()
        for name, stream in self.streams.items():
            spool = self.folder / f"{name}.spool"
            write_parquet(self.folder / f"{name}.parquet", stream, _Spooled(spool, stream))
            spool.unlink(missing_ok=True)


class _Spooled:
    """The blocks of a spool, which can be gone through more than once."""

    def __init__(self, path: Path, stream: Stream) -> None:
        self._path, self._stream = path, stream

    def __iter__(self) -> Iterator[Block]:
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            file.readline()
            while wire.exchange_of(header := file.read(wire.HEADER.size)):
                size = wire.size_of(header)
                packed = header + file.read(size - len(header))
                if len(packed) < size:
                    return
                yield wire.decode(packed, self._stream)


def write_parquet(path: Path, stream: Stream, blocks: Iterable[Block]) -> None:
    """Write `time` and the channels, then `delivered` and the flags where they say anything.

    `blocks` is gone through twice, the first time to find which of those columns are needed.
    """
    late, flagged = False, np.zeros(len(stream), dtype=bool)
    for block in blocks:
        late = late or bool((block.time != block.delivered).any())
        if block.quality.any():
            flagged |= block.quality.any(axis=0)
    numbers = ["time", *stream.names, *["delivered"] * late]
    flags = [stream.names[column] + QUALITY_SUFFIX for column in np.flatnonzero(flagged)]
    fields = [(name, pa.float64()) for name in numbers] + [(name, pa.uint16()) for name in flags]
    schema = pa.schema(fields, {_METADATA_KEY: json.dumps(stream.to_json())})
    draft = path.with_name(f".{path.name}.part")
    try:
        with pq.ParquetWriter(draft, schema, use_dictionary=False, write_statistics=False) as out:
            for batch in _batched(blocks, _rows_per_batch(len(stream))):
                columns = [batch.time, *batch.values.T.copy(), *[batch.delivered] * late]
                columns += list(batch.quality[:, flagged].T.copy())
                out.write_table(pa.Table.from_arrays(list(map(_arrow, columns)), schema=schema))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _arrow(column: Array) -> Any:
    """Wrap a column without a copy, and without the type inference of `pyarrow.array`."""
    kind = pa.uint16() if column.dtype == np.uint16 else pa.float64()
    buffer = pa.py_buffer(np.ascontiguousarray(column))
    return pa.Array.from_buffers(kind, len(column), [None, buffer])


def _rows_per_batch(channels: int) -> int:
    return max(_BATCH_VALUES // (channels + 2), _LEAST_ROWS)


def _batched(blocks: Iterable[Block], rows: int) -> Iterator[Block]:
    pending: list[Block] = []
    count = 0
    for block in blocks:
        pending.append(block)
        count += len(block)
        if count >= rows:
            yield Block.join(pending)
            pending, count = [], 0
    if count:
        yield Block.join(pending)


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
        for b in _batched(_Spooled(path, whole), _rows_per_batch(len(whole))):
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
