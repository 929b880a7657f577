"""Keeps a run's streams as they come, so that a run that is killed loses nothing."""

import json
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from cosim.formats import packing
from cosim.formats.stream_files import Extras, spooled, write_with_extras
from cosim.streams import Stream


class Spools:
    """The open spools of a run."""

    def __init__(self, folder: Path, streams: Mapping[str, Stream]) -> None:
        self.folder, self.streams = folder, streams
        self._lock = threading.Lock()
        self._files: dict[str, BinaryIO] = {}
        self._extras = {name: Extras(stream) for name, stream in streams.items()}
        self._open = True

    def append(self, name: str, packed: bytes) -> None:
        with self._lock:
            if not self._open:
                return
            self._extras[name].note(*packing.peek(packed))
            if name not in self._files:
                self._files[name] = (self.folder / f"{name}.spool").open("wb", buffering=0)
                packed = json.dumps(self.streams[name].to_json()).encode() + b"\n" + packed
            rest = memoryview(packed)
            while rest:
                rest = rest[self._files[name].write(rest) :]

    def close(self) -> None:
        """Stop recording, and leave the spools as they are."""
        with self._lock:
            self._open = False
            for file in self._files.values():
                file.close()

    def finish(self) -> None:
        """Replace each spool by a Parquet file. One that cannot be replaced stays readable."""
        self.close()
        for name, stream in self.streams.items():
            spool = self.folder / f"{name}.spool"
            write_with_extras(
                self.folder / f"{name}.parquet", stream, spooled(spool, stream), self._extras[name]
            )
            spool.unlink(missing_ok=True)
