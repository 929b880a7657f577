"""How the oscillation monitors meet a forced oscillation on the 39-bus grid, with field errors.

Each seed draws the source's bus, frequency and size, and the stock or the lightly damped grid. The
oscillation stands clear once its amplitude at the median PMU is twice the RMS of the ambient swings
there, which a run without it gives. A smaller one must be found once it is nearly at full size.
The exit code is 1 if a monitor passes under 90% of the seeds.
"""

import argparse
import os
import sys
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.signal import butter, hilbert, sosfiltfilt

from cosim.api.reproduce import scratch_run
from cosim.results import Run

MONITORS = ("tfmp", "baf")
START, END, DURATION, RATE = 35, 95, 130, 30
LOAD_BUSES = [3, 4, 7, 8, 15, 16, 18, 20, 21, 23, 24, 25, 26, 27, 28, 29, 39]
NINE = [15, 16, 17, 29, 30, 35, 37, 38, 39]
CLEAR, NEAR, UNDAMPED = 2, 0.05, 2  # times the ambient RMS; Hz; %
NEARLY_FULL = 0.9
PUBLISH_WITHIN, WITHDRAW_WITHIN = 15, 20  # s


def draw(seed: int, edge: float) -> tuple[str, dict[str, Any]]:
    random = np.random.default_rng(seed)
    swing = {
        "bus": int(random.choice(LOAD_BUSES)),
        "frequency": round(random.uniform(0.25, 2), 2),
        "amplitude": f"{random.uniform(20, 80):.0f} MW",
        "duration": END - START,
        "rise": edge,
        "fall": edge,
    }
    return str(random.choice(["ieee39", "ieee39-light"])), swing


def swings(run: Run, buses: list[int]) -> np.ndarray:
    """Return the buses' true deviations in frequency, from 0.2 to 2.5 Hz."""
    frequency = run.block("grid.buses", [f"bus{bus}.freq" for bus in buses]).values
    band = butter(3, [0.2, 2.5], "bandpass", fs=RATE, output="sos")
    return sosfiltfilt(band, frequency - frequency[0], axis=0)


def trial(seed: int, buses: list[int], edge: float) -> dict[str, tuple[float, float, int, int]]:
    """Return each monitor's delays to publish and to withdraw, its most copies, and PMUs blamed."""
    case, swing = draw(seed, edge)
    grid = {"use": "andes", "case": case, "load_noise": "1%", "model_error": "3%", "rate": RATE}
    pmu = {"use": "pmu", "errors": "field", "filter": "P", "buses": buses, "currents": False}
    federates = {
        "grid": grid | {"events": [{"at": START, "oscillation": swing}]},
        "pmu": pmu | {"inputs": {"grid": "grid"}},
    } | {name: {"use": name, "inputs": {"frames": "pmu.frames"}} for name in MONITORS}
    common = {"version": 1, "duration": DURATION, "exchange": DURATION, "seed": seed}
    with scratch_run(common | {"federates": {"grid": grid}}) as run:
        ambient = swings(run, buses)
    results = {}
    with scratch_run(common | {"federates": federates}) as run:
        amplitude = np.abs(hilbert(swings(run, buses) - ambient, axis=0))
        size = np.median(amplitude / ambient.std(axis=0), axis=1)[START * RATE :]
        clear_at = START + np.argmax(size > min(CLEAR, NEARLY_FULL * size.max())) / RATE
        for name in MONITORS:
            modes = run.block(f"{name}.modes")
            frequency, damping, sustained = (
                modes.values[:, modes.stream.find(quantity)]
                for quantity in ("freq", "damping", "sustained")
            )
            near = np.abs(frequency - swing["frequency"]) < NEAR
            shown = modes.time[(near & ((sustained == 1) | (damping < UNDAMPED))).any(axis=1)]
            first, last = shown.min(initial=np.inf), shown.max(initial=-np.inf)
            blamed = int((run.block(f"{name}.scores").values > 1).any(axis=0).sum())
            withdrawn = last + 1 / modes.stream.rate - END
            results[name] = first - clear_at, withdrawn, int(near.sum(axis=1).max()), blamed
    print(seed, case, *list(swing.values())[:3], f"clear at {clear_at:.0f} s", end="")
    for name, (delay, withdrawn, copies, blamed) in results.items():
        print(f" | {name} {delay:+.0f} s {withdrawn:+.0f} s {copies} mode {blamed} blamed", end="")
    print(flush=True)
    return results


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--nine", action="store_true", help="nine PMUs, and not one at every bus")
    parser.add_argument("--edge", type=float, default=20, help="seconds to grow, and to fade")
    options = parser.parse_args()
    buses = NINE if options.nine else list(range(1, 40))
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    trials, shares = [trial(seed, buses, options.edge) for seed in seeds], []
    for name in MONITORS:
        delay, withdrawn, copies, blamed = np.array([result[name] for result in trials]).T
        passed = (delay <= PUBLISH_WITHIN) & (withdrawn <= WITHDRAW_WITHIN)
        passed &= (copies <= 1) & (blamed == 0)
        shares.append(passed.mean())
        print(
            f"{name}: {passed.sum()} of {len(trials)} pass. Published {np.median(delay):+.0f} s "
            f"(at worst {delay.max():+.0f}) after it stands clear, and withdrawn "
            f"{np.median(withdrawn):+.0f} s (at worst {withdrawn.max():+.0f}) after its end. "
            f"A PMU is blamed in {np.sum(blamed > 0)}."
        )
    return int(min(shares) < 0.9)


if __name__ == "__main__":
    sys.exit(main())
