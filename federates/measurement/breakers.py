"""The one rule by which every reader of measurements decides that a breaker is open."""

from collections.abc import Sequence

import numpy as np

from cosim import Block, Stream
from cosim.streams import Array


class ReportedBreakers:
    """The state of some branches or generators, from a stream's `closed` channels.

    A branch is open when one end says so and none says otherwise: one end alone could else excuse
    itself from every check. It is unknown in a sample that lacks all its reports. A part whose
    breaker the stream does not carry is as the stream's network has it, or else closed.
    """

    def __init__(self, stream: Stream, parts: Sequence[str]) -> None:
        reports: dict[str, list[int]] = {}
        for column in stream.find("closed").tolist():
            reports.setdefault(stream.names[column].split(".")[-2], []).append(column)
        network = stream.meta.get("network") or {}
        listed = [*network.get("branches", []), *network.get("generators", [])]
        opened = {part["name"] for part in listed if not part["closed"]}
        found = [reports.get(part, [0]) for part in parts]
        self.columns = np.array([[f[0], f[-1]] for f in found], dtype=np.intp).reshape(-1, 2).T
        self.unreported = np.flatnonzero([part not in reports for part in parts])
        self.initial = np.array([part not in opened for part in parts], dtype=bool)

    def closed(self, block: Block) -> Array:
        """Return a column per part: 1 where it is closed, 0 where open and NaN where unknown."""
        values = block.usable
        states: Array = np.fmax(*(values.take(columns, axis=1) for columns in self.columns))
        if len(self.unreported):
            states[:, self.unreported] = self.initial[self.unreported]
        return np.where(np.isnan(states), np.nan, states > 0.5)

    def versions(self, block: Block, row: int, closed: Array) -> list[Array]:
        """Return `closed`, and what it is without each meter that another one contradicts."""
        reports = block.usable[row][self.columns]
        disputed = np.abs(reports[0] - reports[1]) > 0.5
        disputed[self.unreported] = False
        owners = block.stream.owners[self.columns]
        found = {closed.tobytes(): closed}
        # One meter that lies has a part in every dispute, so also in the first.
        for meter in owners[:, disputed][:, :1].ravel():
            others = np.where(owners[0] == meter, reports[1], reports[0])
            version = np.where(disputed & (owners == meter).any(axis=0), others > 0.5, closed)
            found[version.tobytes()] = version
        return list(found.values())
