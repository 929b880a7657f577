"""The model-free and the learned baseline, on frames made by hand."""

import numpy as np
import pytest

from cosim import Channel, SettingError, Stream
from cosim.federate import Context
from cosim.results.intervals import Interval
from cosim.streams import Window, wrap_angle
from federates.detection.baselines.changes import Changes
from federates.detection.baselines.detectors import PmuForest, PmuOutlier

PARTS = ("vm", "va", "freq", "line.im")
STREAM = Stream([Channel(f"bus{n}.{part}") for n in range(9) for part in PARTS], 10)


def frames(seed, channel=None, size=0.0, start=15):
    """Return 30 s of a grid that is 0.2 Hz fast, with a step on one channel."""
    time = np.arange(301) / 10
    values = np.tile([1.0, 0, 60.2, 2], (301, 9))
    values += 1e-4 * np.random.default_rng(seed).standard_normal(values.shape)
    values[:, 1::4] = wrap_angle(values[:, 1::4] + 0.4 * np.pi * time[:, None] + np.arange(9))
    if channel:
        values[time > start, STREAM.index([channel])[0]] += size
    return STREAM.block(time, values)


def scores(cls, block, exchange=30, model=None):
    detector = cls("detector", cls.Settings(), Context())
    detector.inputs, detector.model = {"frames": [STREAM]}, model
    detector.setup()
    detector.declare_outputs()
    parts = []
    for end in np.arange(1, round(30 / exchange) + 1) * exchange:
        detector.window = Window(end - exchange, end)
        parts.append(detector.score(block.rows(detector.window.ticks(10))).values)
    return np.vstack(parts)


@pytest.mark.parametrize(
    ("part", "size", "least"),
    [("vm", 0.01, 2e-4), ("va", 0.01, 3e-4), ("freq", 0.02, 5e-4), ("line.im", 0.1, 3e-3)],
)
def test_a_step_scores_its_size_over_the_least_spread(part, size, least):
    found = scores(PmuOutlier, frames(1, f"bus4.{part}", size))
    assert found[:, 4].max() == pytest.approx(size / least, rel=0.15)
    assert np.delete(found, 4, axis=1).max() < 1 and found[:16].max() < 1


def test_the_scores_do_not_depend_on_the_exchange_and_survive_a_silent_pmu():
    block = frames(2, "bus4.vm", 0.01)
    block = block.with_values(
        block.values, missing=(block.time[:, None] > 8) & (STREAM.owners == 7)
    )
    whole = scores(PmuOutlier, block)
    assert np.array_equal(whole, scores(PmuOutlier, block, 0.5)) and whole.max(axis=0).argmax() == 4


def test_the_forest_carries_over_to_other_times_and_pmus():
    learner = PmuForest("forest", PmuForest.Settings(), Context())
    runs = [
        learner.examples([Interval("attacker", "bus1", 12, 30)], frames(seed, "bus1.vm", 0.01, 12))
        for seed in range(3)
    ]
    model = learner.fit({key: np.concatenate([run[key] for run in runs]) for key in runs[0]})
    found = scores(PmuForest, frames(9, "bus6.vm", 0.01, 21), model=model)
    assert found[22:, 6].max() > 0.5 and np.delete(found, 6, axis=1).max() < 0.3


def test_a_real_pmus_named_phasor_gets_the_rename_that_mends_it():
    stream = Stream([Channel(f"North.{part}") for part in ("V1.vm", "V1.va", "freq")], 10)
    with pytest.raises(SettingError, match=r"rename: \{North.V1: North\}"):
        Changes(stream, 1, 1)
