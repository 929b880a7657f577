"""What a `Simulation` of the demo costs to open and to reset, and what 1,000 episodes leave."""

import gc
import os
import statistics
import subprocess
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil
from rounds import ROUNDS, SPREAD, conditions, head, judged, median, ratios, row, verdict

import cosim

EPISODES, SETTLED, STEPS = 1000, 100, 1


def once() -> None:
    """Print the seconds of a cold set-up and of a warm reset, in a process that is new."""
    kind, began = cosim.Simulation, time.perf_counter()
    with kind("demo") as simulation:
        cold, resets = time.perf_counter() - began, []
        for seed in range(5):
            for _ in range(30):  # past the line trip, which a reset must undo
                simulation.step()
            began = time.perf_counter()
            simulation.reset(seed)
            resets.append(time.perf_counter() - began)
    print(cold, statistics.median(resets))


def held() -> tuple[float, int, int]:
    gc.collect()
    process = psutil.Process()
    return process.memory_info().rss / 2**20, process.num_threads(), len(process.open_files())


def main() -> int:
    conditions()
    command = [sys.executable, __file__, "once"]
    printed = [subprocess.check_output(command).split() for _ in range(ROUNDS)]
    cold, warm = ([float(words[i]) for words in printed] for i in (0, 1))
    head("Cold set-up (ms)", "Warm reset (ms)", "Ratio", *SPREAD)
    row(median(cold, 1e3), median(warm, 1e3), *judged("reset", ratios(warm, cold), most=0.1))
    counts = {}
    with cosim.Simulation("demo") as simulation:
        for episode in range(1, SETTLED + EPISODES + 1):
            simulation.reset(episode)
            for _ in range(STEPS):
                simulation.step()
            if episode in (SETTLED, SETTLED + EPISODES):
                counts[episode] = held()
    head("Held", *(f"After {episode:,} episodes" for episode in counts), "Ratio", "Bound")
    kinds = ("Memory (MB)", 1.02), ("Threads", 1), ("Open files", 1)
    for (name, most), before, after in zip(kinds, *counts.values(), strict=True):
        row(name, f"{before:.4g}", f"{after:.4g}", *judged(name, [after / before], most=most)[::3])
    return verdict()


if __name__ == "__main__":
    sys.exit(once() if sys.argv[1:] == ["once"] else main())
