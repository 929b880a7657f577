"""The little that a study keeps of every run: enough to score it at any threshold."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.results import Run
from cosim.results.intervals import Interval
from cosim.scoring.detection import peak_scores
from cosim.scoring.impact import vitals
from cosim.streams import Array

FILE = "digest.npz"


def pack(run: Run, examples: Mapping[str, Mapping[str, Array]]) -> bytes:
    arrays: dict[str, Any] = {f"vitals/{name}": values for name, values in vitals(run).items()}
    for name in run.detectors:
        # A detector that has no threshold of ours is judged by its alarms alone.
        stream = f"{name}.{'alarms' if run.federates[name]['threshold'] is None else 'scores'}"
        time, peak, top = peak_scores(run.blocks(stream))
        trace = {
            "time": time,
            "peak": peak,
            "top": top.astype(np.int32),
            "targets": np.array(run.describe(stream).targets),
        }
        arrays |= {f"scores/{name}/{key}": value for key, value in trace.items()}
    for name, learnt in examples.items():
        arrays |= {f"examples/{name}/{key}": value for key, value in learnt.items()}
    packed = io.BytesIO()
    np.savez_compressed(packed, **arrays)
    return packed.getvalue()


@dataclass(frozen=True)
class ScoreTrace:
    """One detector in one run: the highest score of each sample, and the target that has it."""

    time: Array
    peak: Array
    top: Array
    targets: list[str]
    attacks: Sequence[Interval]


class Digest:
    def __init__(self, folder: Path) -> None:
        self._arrays: dict[str, Array] = {}
        if (folder / FILE).exists():
            with np.load(folder / FILE, allow_pickle=False) as stored:
                self._arrays = dict(stored)

    def part(self, prefix: str) -> dict[str, Array]:
        """Return the arrays under `vitals`, `scores/DETECTOR` or `examples/DETECTOR`."""
        chosen = (key for key in self._arrays if key.startswith(f"{prefix}/"))
        return {key[len(prefix) + 1 :]: self._arrays[key] for key in chosen}

    def trace(self, detector: str, attacks: Sequence[Interval] = ()) -> ScoreTrace | None:
        part = self.part(f"scores/{detector}")
        if not part:
            return None
        return ScoreTrace(
            part["time"], part["peak"], part["top"], part["targets"].tolist(), attacks
        )
