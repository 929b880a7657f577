"""Keeps a run's streams as they come, so that a run that is killed loses nothing."""

import json
import mmap
import threading
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from io import FileIO
from pathlib import Path

from cosim.formats import packing
from cosim.formats.stream_files import Draft, rows_per_batch
from cosim.streams import Stream


class Spools:
    """The open spools of a run.

    If `eager`, another thread writes the Parquet files as the spools grow. That leaves little to do
    at the end. Either way, a spool stays until its Parquet file is whole.
    """

    def __init__(self, folder: Path, streams: Mapping[str, Stream], *, eager: bool = True) -> None:
        self.folder, self.streams = folder, streams
        self._lock = threading.Lock()
        self._spools = {name: _Spool(folder, name, stream) for name, stream in streams.items()}
        self._thread = ThreadPoolExecutor(1, "parquet")
        self._jobs: dict[str, Future[None]] = {}
        self._finishing: dict[str, Future[None]] | None = None
        self._open, self._eager = True, eager

    def append(self, name: str, packed: bytes) -> None:
        with self._lock:
            spool = self._spools[name]
            if self._open and spool.append(packed) and self._eager:
                self._jobs[name] = self._thread.submit(spool.draft_ahead)

    def close(self) -> None:
        """Stop recording, and leave the spools as they are."""
        with self._lock:
            self._open = False
        self._thread.shutdown(cancel_futures=True)
        for spool in self._spools.values():
            spool.close()

    def begin_finish(self) -> None:
        """Stop recording, and start on what `finish` waits for."""
        with self._lock:
            self._open = False
        if self._finishing is None:
            names = sorted(self._spools, key=lambda name: -len(self.streams[name]))
            self._finishing = {n: self._thread.submit(self._spools[n].finish) for n in names}

    def finish(self) -> None:
        """Replace each spool by a Parquet file. One that cannot be replaced stays readable."""
        try:
            self.begin_finish()
            assert self._finishing is not None
            # That thread starts with the widest, and this one with the narrowest.
            for name, job in reversed(self._finishing.items()):
                if job.cancel():
                    if name in self._jobs:
                        self._jobs[name].result()
                    self._spools[name].finish()
                else:
                    job.result()
        finally:
            self.close()


class _Spool:
    """One stream's spool, cut into the batches that become row groups."""

    def __init__(self, folder: Path, name: str, stream: Stream) -> None:
        self._path, self._stream = folder / f"{name}.spool", stream
        self._description = json.dumps(stream.to_json())
        self._file: FileIO | None = None
        self._size = len(self._description) + 1
        self._edges = [self._size]
        self._rows, self._batch_rows = 0, rows_per_batch(len(stream))
        self._draft: Draft | None = None
        self._drafted = 0

    def append(self, packed: bytes) -> bool:
        """Write a block, and return whether it completes a batch."""
        if self._file is None:
            self._file = FileIO(self._path, "w")
            self._write(self._description.encode() + b"\n")
        self._write(packed)
        self._size += len(packed)
        self._rows += packing.rows_of(packed)
        if self._rows < self._batch_rows:
            return False
        self._edges.append(self._size)
        self._rows = 0
        return True

    def draft_ahead(self) -> None:
        try:
            self._catch_up()
        except (OSError, MemoryError):
            # On a full disk the spools need the room. `finish` tries again, and says what it finds.
            self._discard()

    def finish(self) -> None:
        if self._file:
            self._file.close()
        if self._rows:
            self._edges.append(self._size)
        self._catch_up().finish(map(self._batch, range(self._drafted)), self._description)
        self._path.unlink(missing_ok=True)

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._discard()

    def _write(self, data: bytes) -> None:
        assert self._file
        written = self._file.write(data)
        while written < len(data):
            written += self._file.write(memoryview(data)[written:])

    def _catch_up(self) -> Draft:
        self._draft = self._draft or Draft(self._path.with_suffix(".parquet"), self._stream)
        while self._drafted < len(self._edges) - 1:
            self._draft.add(self._batch(self._drafted))
            self._drafted += 1
        return self._draft

    def _batch(self, number: int) -> list[packing.Stack]:
        start, end = self._edges[number : number + 2]
        lead = start % mmap.ALLOCATIONGRANULARITY
        with self._path.open("rb") as file:
            # Mapping saves a copy, where the file system offers it.
            with suppress(OSError):
                size, offset = end - start + lead, start - lead
                mapped = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=offset)
                return list(packing.stacks(mapped, lead))
            file.seek(start)
            return list(packing.stacks(file.read(end - start)))

    def _discard(self) -> None:
        if self._draft:
            with suppress(OSError):
                self._draft.discard()
        self._draft, self._drafted = None, 0
