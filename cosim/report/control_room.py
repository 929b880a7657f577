"""What a network left of the measurements: how many came too late, and how wrong the time was."""

from collections.abc import Mapping

import numpy as np

from cosim.charts import Chart
from cosim.federate import Role
from cosim.results import Run
from cosim.streams import TIME_TOLERANCE, Array

_Trace = tuple[Array, Array]
_NOTABLE_ERROR = 26e-6  # s, which is 1% of total vector error at 60 Hz
_LEAST_CHARTED = 1e-9  # s; a logarithmic axis has no zero


def findings(run: Run, twin: Run) -> list[str]:
    """Say how much more was missing than in the twin, and how far the clocks were off."""
    said = []
    if (own := _missing(run)) and (clean := _missing(twin)) and own[1].mean() > clean[1].mean():
        shares = f"{own[1].mean():.1%} of the packets, against {clean[1].mean():.1%} with no attack"
        said.append(f"The concentrator went without {shares}")
    if (own := _clock_error(run)) and (clean := _clock_error(twin)):
        worst, usual = own[1].max(), clean[1].max()
        if worst > max(usual, _NOTABLE_ERROR):
            sizes = f"{1e6 * worst:,.0f} µs, against {1e6 * usual:,.1f} µs with no attack"
            said.append(f"A clock was off by up to {sizes}")
    return said


def charts(run: Run, runs: Mapping[str, Run], colours: Mapping[str, str]) -> list[Chart]:
    """Chart both for each of `runs`, with the attacks of `run` shaded."""
    missing = Chart("Packets that are late or lost at the concentrator", "late or lost (%)")
    errors = Chart("Largest time error of any clock", "time error (µs)").log()
    for name, one in runs.items():
        if trace := _missing(one):
            missing.line(trace[0], 100 * trace[1], name, colours[name])
        if trace := _clock_error(one):
            errors.line(trace[0], 1e6 * np.maximum(trace[1], _LEAST_CHARTED), name, colours[name])
    return [chart.shade(run.attack_intervals) for chart in (missing, errors) if chart.traces]


def _missing(run: Run) -> _Trace | None:
    """Return the share that the first concentrator goes without, at each time stamp."""
    grids = (facts for facts in run.federates.values() if facts["role"] == Role.GRID)
    downlinks = {s.partition(".")[0] for one in grids for s in one["inputs"].get("commands", [])}
    for stream in _streams(run, ".arrivals"):
        if stream.partition(".")[0] in downlinks:
            continue
        described = run.describe(stream)
        if (described.rate or "thinned" in described.meta) and "wait" in described.meta:
            wait = described.meta["wait"] + TIME_TOLERANCE
            return _joined([(b.time, 1 - (b.values <= wait).mean(1)) for b in run.blocks(stream)])
    return None


def _clock_error(run: Run) -> _Trace | None:
    for stream in _streams(run, ".offset"):
        described = run.describe(stream)
        if names := described.take(described.find("offset")).names:
            blocks = run.blocks(stream, names)
            return _joined([(b.time, np.fmax.reduce(np.abs(b.values), axis=1)) for b in blocks])
    return None


def _streams(run: Run, ending: str) -> list[str]:
    """Return the streams of that name, if the run has a network."""
    networked = any(facts["role"] == Role.COMMUNICATION for facts in run.federates.values())
    return [stream for stream in run.streams if networked and stream.endswith(ending)]


def _joined(parts: list[_Trace]) -> _Trace | None:
    if not any(len(time) for time, _ in parts):
        return None
    time, values = zip(*parts, strict=True)
    return np.concatenate(time), np.concatenate(values)
