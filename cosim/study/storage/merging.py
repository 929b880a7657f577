"""Joins what a stored run has already with the detectors that were scored since."""

import io
import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cosim.study import digest
from cosim.study.workers.job import GRID_FILE

# The parts of a summary that have an entry for each detector.
_BY_DETECTOR = ("federates", "detectors", "causality", "cpu_s")


def merged(
    earlier: Path, outdated: Collection[str], new: Mapping[str, bytes], order: Sequence[str]
) -> tuple[dict[str, bytes], list[Path]]:
    """Return the files of the joined run, and the earlier run's streams that belong to it too.

    The `outdated` detectors of the earlier run are left out. `order` is that of the federates.
    """
    summary = json.loads((earlier / "summary.json").read_bytes())
    fresh = json.loads(new.get("summary.json", "{}"))
    known = summary["federates"].keys() - set(outdated)
    for key in _BY_DETECTOR:
        entries = fresh.get(key, {}) | {n: v for n, v in summary.get(key, {}).items() if n in known}
        summary[key] = {name: entries[name] for name in order if name in entries}
    files = {
        "summary.json": json.dumps(summary).encode(),
        "attacks.csv": (earlier / "attacks.csv").read_bytes(),
        "alarms.csv": _alarms(earlier, known, new.get("alarms.csv", b""), order),
        digest.FILE: _digest(earlier, outdated, new.get(digest.FILE)),
    }
    files |= {path.name: path.read_bytes() for path in earlier.glob(GRID_FILE)}
    streams = [p for p in earlier.glob("streams/*") if p.name.partition(".")[0] in known]
    taken = {f"streams/{path.name}" for path in streams}
    return {name: data for name, data in new.items() if name not in taken} | files, streams


def _alarms(earlier: Path, known: Collection[str], new: bytes, order: Sequence[str]) -> bytes:
    def by_detector(table: bytes) -> dict[str, list[bytes]]:
        rows: dict[str, list[bytes]] = {}
        for row in table.splitlines(keepends=True)[1:]:
            rows.setdefault(row.partition(b",")[0].decode(), []).append(row)
        return rows

    table = (earlier / "alarms.csv").read_bytes()
    rows = by_detector(new) | {name: v for name, v in by_detector(table).items() if name in known}
    heading = table.splitlines(keepends=True)[0]
    return b"".join([heading, *(row for name in order for row in rows.get(name, []))])


def _digest(earlier: Path, outdated: Collection[str], new: bytes | None) -> bytes:
    def is_outdated(key: str) -> bool:
        parts = key.split("/")
        return len(parts) > 2 and parts[1] in outdated

    arrays: dict[str, Any] = {}
    if new:
        with np.load(io.BytesIO(new), allow_pickle=False) as stored:
            arrays |= stored
    with np.load(earlier / digest.FILE, allow_pickle=False) as stored:
        arrays |= {key: stored[key] for key in stored if not is_outdated(key)}
    packed = io.BytesIO()
    np.savez_compressed(packed, **arrays)
    return packed.getvalue()
