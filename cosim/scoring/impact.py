"""The physical impact of an attack: how far it moves the grid from a clean run."""

import math
from collections.abc import Mapping

import numpy as np

from cosim.results import Run
from cosim.streams import Array, Stream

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


def grid_streams(run: Run) -> dict[str, Stream]:
    grids = [facts for facts in run.federates.values() if facts["role"] == "grid"]
    return {s: run.describe(s) for facts in grids for s in facts["streams"] if s in run.streams}


def vitals(run: Run) -> dict[str, Array]:
    """Return the grid's mean frequency, voltage range and tie flows, a row per sample."""
    streams, found = grid_streams(run), {}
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
