"""The little that a study keeps of every run: enough to score it at any threshold."""

import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.intervals import Interval
from cosim.results import Run
from cosim.scoring import exposure, peak_scores
from cosim.streams import Array, Stream

FILE = "digest.npz"
_VITAL_SAMPLES = 4000


def vital_channels(streams: Mapping[str, Stream]) -> dict[str, tuple[str, list[str]]]:
    """Choose the channels that physical impact is measured on, each from its first stream."""
    chosen: dict[str, tuple[str, list[str]]] = {}
    for name, stream in streams.items():
        for vital, quantity, prefix in (
            ("freq", "freq", ""),
            ("vm", "vm", ""),
            ("tie", "p", "tie"),
        ):
            channels = [stream.names[column] for column in stream.find(quantity)]
            if channels := [channel for channel in channels if channel.startswith(prefix)]:
                chosen.setdefault(vital, (name, channels))
    return chosen


def vitals(run: Run) -> dict[str, Array]:
    """Return the grid's mean frequency, voltage range and tie flows, a row per sample."""
    grids = [facts for facts in run.federates.values() if facts["role"] == "grid"]
    streams = {s: run.describe(s) for facts in grids for s in facts["streams"] if s in run.streams}
    found = {}
    for vital, (stream, channels) in vital_channels(streams).items():
        parts = []
        for block in run.blocks(stream, channels):
            values = np.ma.masked_invalid(block.values)
            if vital == "freq":
                values = values.mean(axis=1, keepdims=True)
            elif vital == "vm":
                values = np.ma.column_stack([values.min(axis=1), values.max(axis=1)])
            parts.append(values.filled(np.nan))
        samples = run.summary["duration_s"] * (streams[stream].rate or 1)
        if parts:
            found[vital] = np.concatenate(parts)[:: math.ceil(samples / _VITAL_SAMPLES)]
    return found


def impact(attacked: Mapping[str, Array], clean: Mapping[str, Array]) -> dict[str, float]:
    """Return the largest difference that the attack made to frequency, voltage and tie flows."""
    found = {}
    for vital, key in (("freq", "frequency_hz"), ("vm", "voltage_pu"), ("tie", "tie_line_pu")):
        if vital in attacked and vital in clean:
            rows = min(len(attacked[vital]), len(clean[vital]))
            difference = np.abs(attacked[vital][:rows] - clean[vital][:rows])
            found[key] = float(np.fmax.reduce(difference, axis=None, initial=0.0))
    return found


def pack(run: Run, examples: Mapping[str, Mapping[str, Array]]) -> bytes:
    arrays: dict[str, Any] = {f"vitals/{name}": values for name, values in vitals(run).items()}
    for name in run.detectors:
        # A detector that has no threshold of ours is judged by its alarms alone.
        stream = f"{name}.{'alarms' if run.federates[name]['threshold'] is None else 'scores'}"
        time, peak, top = peak_scores(run.blocks(stream))
        attacks = exposure(run, name)
        trace = {
            "time": time,
            "peak": peak,
            "top": top.astype(np.int32),
            "targets": np.array(run.describe(stream).targets),
            "attacked": np.array([attack.target for attack in attacks], dtype=str),
            "spans": np.array([[attack.start, attack.end] for attack in attacks]),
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
    attacks: list[Interval]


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

    def trace(self, detector: str) -> ScoreTrace | None:
        part = self.part(f"scores/{detector}")
        if not part:
            return None
        spans = zip(part["attacked"].tolist(), part["spans"].tolist(), strict=True)
        attacks = [Interval("", target, start, end) for target, (start, end) in spans]
        return ScoreTrace(
            part["time"], part["peak"], part["top"], part["targets"].tolist(), attacks
        )
