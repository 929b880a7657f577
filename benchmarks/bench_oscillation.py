"""How much faster than real time the oscillation monitors run, for 25 PMUs on one core.

The minute holds two ring-downs, which cost the most, and six PMUs under attack, whose waveforms
are restored. The exit code is 1 if a monitor is under 10 times as fast as real time.
"""

import os
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from cosim import Channel, Stream
from federates.detection.oscillation.baf import Baf
from federates.detection.oscillation.source import Source
from federates.detection.oscillation.tfmp import Tfmp
from grids.linear.ringdown import MODE_SETS, ModalSignals
from scenarios.papers.oscillation.trials import RING_DOWNS, attacked

PMUS, RATE, SECONDS = 25, 30, 60
MONITORS = {
    "tfmp": (Tfmp, {}),
    "baf, exact": (Baf, {"variant": "exact"}),
    "baf, lower": (Baf, {"variant": "lower"}),
    "baf, upper": (Baf, {"variant": "upper"}),
}


def main() -> int:
    random = np.random.default_rng(0)
    signals = ModalSignals(np.array(MODE_SETS["oman"]), PMUS, RATE, RING_DOWNS, random)
    values = (signals.amplitudes(SECONDS * RATE + 1) @ signals.shapes).real
    values += 0.1 * random.standard_normal(values.shape)
    stream = Stream([Channel(f"bus{number}.freq", "Hz") for number in range(PMUS)], RATE)
    burst = {"kind": "burst", "target": "bus[0-5]", "start": 26, "duration": 8, "frequency": 0.9}
    frames = attacked(stream.block(np.arange(len(values)) / RATE, values), [burst], 0)
    speeds = []
    for name, (kind, options) in MONITORS.items():
        best = np.inf
        # The first round may include compiling.
        for _ in range(3):
            began = time.process_time()
            source = Source(stream, stream.targets, "freq")
            monitor = kind(PMUS, source.rate, random, **options)
            last = monitor.push(source.whole(frames)[1])[-1]
            best = min(best, time.process_time() - began)
        speeds.append(SECONDS / best)
        print(f"{name:11} {speeds[-1]:5.0f} times real time, following {len(last.modes)} modes")
    return int(min(speeds) < 10)


if __name__ == "__main__":
    sys.exit(main())
