"""The recursive MLE against refitting each window with `scipy.linalg.logm`, and its drift.

It takes about half a minute. The exit code is 1 if the recursive one is under 10 times as fast on
blocks, or if it has drifted after a million samples.
"""

import os
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.linalg import logm

from federates.detection.agc.likelihood import DriftEstimator
from federates.grid.area_systems import BUNDLED, AreaSystem
from grids.linear.areas import Plant

STEP, WINDOW = 0.2, 300


def simulate(system: str, count: int) -> np.ndarray:
    model, random = AreaSystem.model_validate(BUNDLED[system]).model(0.05), np.random.default_rng(0)
    plant = Plant(model, STEP, random)
    plant.settle()
    states = plant.advance(np.zeros((count, model.measured + model.areas)))[:, : model.measured]
    return states + 1e-6 * random.standard_normal(states.shape)


def refit(window: np.ndarray) -> np.ndarray:
    before, after = window[:-1] - window[:-1].mean(axis=0), window[1:] - window[1:].mean(axis=0)
    return logm(np.linalg.solve(before.T @ before, before.T @ after).T).real / STEP


def refit_cost(samples: np.ndarray) -> float:
    started = time.process_time()
    for first in range(300):
        refit(samples[first : first + WINDOW + 1])
    return (time.process_time() - started) / 300


def recursive_cost(samples: np.ndarray, block: int) -> float:
    estimator = DriftEstimator(samples.shape[1], STEP, WINDOW)
    estimator.update(samples[: WINDOW + 1])
    started = time.process_time()
    for first in range(WINDOW + 1, WINDOW + 3001, block):
        estimator.update(samples[first : first + block])
    return (time.process_time() - started) / 3000


def main() -> int:
    print("| System | Samples a call | Refit (µs a sample) | Recursive (µs a sample) | Ratio |")
    print("| --- | --- | --- | --- | --- |")
    missed = False
    for system in BUNDLED:
        samples = simulate(system, 4000)
        slow = min(refit_cost(samples) for _ in range(3))
        for block in (1, 10, 300):
            fast = min(recursive_cost(samples, block) for _ in range(3))
            print(
                f"| {system} | {block} | {1e6 * slow:.0f} | {1e6 * fast:.1f} | {slow / fast:.0f} |"
            )
            missed |= block > 1 and slow < 10 * fast
    samples, estimator = simulate("two-area", 1_000_000), DriftEstimator(5, STEP, WINDOW)
    for part in np.array_split(samples, 100):
        latest = estimator.update(part)[-1]
    direct = refit(samples[-WINDOW - 1 :])
    error = np.abs(latest - direct).max() / np.abs(direct).max()
    print(f"\nAfter a million samples, the two differ by {error:.1e} of the largest entry.")
    return int(missed or error > 1e-8)


if __name__ == "__main__":
    sys.exit(main())
