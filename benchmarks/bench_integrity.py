"""How the time and memory of the PMU detectors grow with the grid, with and without packet loss.

The frames are the real `pmu`'s, on each case's power flow. The 2,000-bus grid is Texas A&M's, if
its RAW file is named as an argument, and otherwise eleven copies of `wecc` in a chain.
"""

import sys
import time
import tracemalloc
from dataclasses import replace

import numpy as np
from field_trials import FIELD_PMU, build, play
from threadpoolctl import threadpool_limits

from cosim import Stream
from cosim.federate import Context
from cosim.streams import Window
from federates.grid.streams import NetworkStreams
from grids.cases.loading import Case, load_case
from grids.network import Branch

RATE = 30
# The detector, its PMUs, and the seconds for which it is timed.
DETECTORS = [("pmu-integrity", FIELD_PMU, 10), ("pmu-residual", {}, 1)]


def chained(network, copies):
    """Join copies of a network at one bus each, where no current flows between them."""

    def copied(parts, *keys):
        return [
            replace(part, **{key: f"{getattr(part, key)}-{copy}" for key in keys})
            for copy in range(copies)
            for part in parts
        ]

    joint = network.buses[0].name
    ties = [
        Branch(f"tie{k}", f"{joint}-{k}", f"{joint}-{k + 1}", 0, 0.02) for k in range(copies - 1)
    ]
    return replace(
        network,
        buses=copied(network.buses, "name"),
        branches=copied(network.branches, "name", "from_bus", "to_bus") + ties,
        generators=copied(network.generators, "name", "bus"),
        loads=copied(network.loads, "bus"),
    )


def frames_of(network, pmu, seconds):
    context = Context(1, seconds)
    grid = build("link", "grid", {}, context, stream=Stream())
    streams = NetworkStreams(grid, network, RATE, 0.0, {})
    times = Window(0, seconds).times(RATE)
    states = [[bus.vm, bus.va, network.nominal_hz] for bus in network.buses]
    tables = [np.tile(row, (len(times), 1)) for row in np.transpose(states)]
    closed = [part.closed for part in (*network.branches, *network.generators)]
    truth = streams.blocks(times, *tables, np.tile(closed, (len(times), 1)).astype(float))
    return play("pmu", "pmu", pmu, context, **truth), context


def watch(use, frames, context):
    """Return the CPU time to set a detector up (s), that for a second of frames, and its peak."""
    start = time.process_time()
    detector = build(use, "detector", {}, context, frames=frames.stream)
    ready, peak = time.process_time(), 0.0
    others = {port: Stream().empty() for port in detector.inputs if port != "frames"}
    for second in range(round(context.duration)):
        detector.window = Window(second, second + 1)
        rows = slice(*np.searchsorted(frames.delivered, [second + 1e-6, second + 1 + 1e-6]))
        peak = max(
            peak, np.nanmax(detector.step(frames=frames.rows(rows), **others)["scores"].values)
        )
    return ready - start, (time.process_time() - ready) / context.duration, peak


def measure(network, use, pmu, seconds):
    frames, context = frames_of(network, pmu, seconds)
    lossy = play("link", "link", {"loss": "1%"}, context, stream=frames)
    tracemalloc.start()
    watch(use, lossy, replace(context, duration=1))
    memory = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    (setup, whole, _), (_, with_loss, peak) = (watch(use, b, context) for b in (frames, lossy))
    print(
        f"{use:<15}{len(network.buses):>6}{len(network.branches):>10}{setup:>11.2f}"
        f"{1e3 * whole:>14.1f}{1e3 * with_loss:>18.1f}{memory:>12.1f}{peak:>15.2f}",
        flush=True,
    )


if __name__ == "__main__":
    networks = [load_case(Case(name)).network for name in ("ieee39", "wecc")]
    given = [load_case(Case(path, "typical")).network for path in sys.argv[1:]]
    networks += given or [chained(networks[1], 11)]
    print("CPU time for each second of 30 frames, and the peak of NumPy's and Python's memory.")
    print(
        "detector        buses  branches  set-up, s  a second, ms  with 1% loss, ms  memory, MB"
        "  highest score"
    )
    with threadpool_limits(1):
        for detector in DETECTORS:
            for network in networks:
                measure(network, *detector)
