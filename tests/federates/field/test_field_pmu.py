"""The field PMU, against the limits of C37.118.1a-2014 and IEC 61869, on signals in closed form."""

import numpy as np
import pytest
from scipy import stats

from cosim import Block, Channel, Stream
from cosim.federate import Context
from cosim.streams import wrap_angle
from federates.measurement.pmu import Pmu

QUIET = {"voltage_noise": 0, "frequency_noise": 0}
# Class, nominal frequency, reporting rate.
DEVICES = [("P", 60, 30), ("P", 60, 60), ("P", 50, 50), ("M", 60, 30), ("M", 60, 60), ("M", 50, 25)]
MINUTE = np.radians(1 / 60)


def measure(phasor, duration, nominal=60, grid_rate=30, buses=1, pieces=1, seed=0, **settings):
    """Return the frames of PMUs that all see one phasor, which is a function of time."""
    quantities = ("vm", "va", "freq")
    channels = [Channel(f"bus{i}.{q}") for i in range(buses) for q in quantities]
    grid = Stream(channels, grid_rate, {"nominal_hz": nominal})
    pmu = Pmu("pmu", Pmu.Settings(**settings), Context(seed))
    pmu.inputs = {name: [Stream()] for name in ("branches", "breakers", "offset")}
    pmu.inputs["buses"] = [grid]
    pmu.setup()
    time = np.arange(round(duration * grid_rate)) / grid_rate
    true = np.column_stack([abs(phasor(time)), np.angle(phasor(time)), nominal + 0 * time])
    whole, none = grid.block(time, np.tile(true, buses)), Stream().empty()
    parts = np.array_split(np.arange(len(time)), pieces)
    return Block.join([pmu.step(whole.rows(rows), none, none, none) for rows in parts])


def vector_error(frames, phasor):
    true = phasor(frames.time)
    return abs(frames["bus0.vm"] * np.exp(1j * frames["bus0.va"]) - true) / abs(true)


def steady(time):
    return np.ones(len(time), complex)


@pytest.mark.parametrize(("kind", "nominal", "rate"), DEVICES)
def test_a_phase_step_of_ten_degrees_meets_the_standard(kind, nominal, rate):
    # The standard moves the step through a reporting interval, and interleaves the responses.
    size, grid_rate, rows = np.radians(10), 16 * nominal, []
    for sample in range(grid_rate // rate):
        at = 1 + (sample + 0.5) / grid_rate

        def phasor(time, at=at):
            return np.exp(1j * size * (time > at))

        frames = measure(phasor, 2, nominal, grid_rate, rate=rate, filter=kind, **QUIET)
        errors = vector_error(frames, phasor), frames["bus0.freq"] - nominal, frames["bus0.rocof"]
        rows.append([frames.time - at, frames["bus0.va"] / size, *map(abs, errors)])
    table = np.hstack(rows)
    time, share, tve, fe, rfe = table[:, table[0].argsort()]
    if kind == "P":
        limits, overshoot, steady_rfe = np.array([2, 4.5, 6]) / nominal, 0.05, 0.4
    else:
        limits, overshoot, steady_rfe = np.array([7, 14, 14]) / rate, 0.10, 0.1
    responses = [np.ptp(time[outside]) for outside in (tve > 0.01, fe > 0.005, rfe > steady_rfe)]
    assert (responses <= limits).all()
    assert responses[0] > 1 / nominal  # no filter at all would pass the limits too
    assert max(share.max() - 1, -share.min()) <= overshoot
    assert abs(time[np.argmax(share >= 0.5)]) <= 1 / (4 * rate)
    assert (frames.delivered - frames.time).max() <= (2 if kind == "P" else 7) / rate


@pytest.mark.parametrize("oversampling", [1, 8])
@pytest.mark.parametrize(("kind", "nominal", "rate"), DEVICES)
def test_modulation_meets_the_standard(kind, nominal, rate, oversampling):
    fastest = min(rate / 10, 2) if kind == "P" else min(rate / 5, 5)
    for hertz in (0.1, fastest / 2, fastest):
        for depth, swing in ((0.1, 0), (0, 0.1)):

            def phasor(time, w=2 * np.pi * hertz, depth=depth, swing=swing):
                return (1 + depth * np.cos(w * time)) * np.exp(-1j * swing * np.cos(w * time))

            frames = measure(
                phasor, 6, nominal, oversampling * rate, rate=rate, filter=kind, **QUIET
            ).rows(slice(rate, None))
            turn = 2 * np.pi * hertz * frames.time
            fe = frames["bus0.freq"] - nominal - swing * hertz * np.sin(turn)
            rfe = frames["bus0.rocof"] - swing * 2 * np.pi * hertz**2 * np.cos(turn)
            assert vector_error(frames, phasor).max() <= 0.03
            assert abs(fe).max() <= (0.06 if kind == "P" else 0.3)
            assert abs(rfe).max() <= (2.3 if kind == "P" else 14)


@pytest.mark.parametrize("oversampling", [1, 8])
@pytest.mark.parametrize("slope", [1, -1])
@pytest.mark.parametrize(("kind", "nominal", "rate"), DEVICES)
def test_a_frequency_ramp_meets_the_standard(kind, nominal, rate, slope, oversampling):
    span, excluded = (2, 2 / rate) if kind == "P" else (min(rate / 5, 5), 7 / rate)

    def phasor(time):
        return np.exp(1j * np.pi * slope * (time - span) ** 2)

    frames = measure(
        phasor, 2 * span, nominal, oversampling * rate, rate=rate, filter=kind, **QUIET
    )
    frames = frames.rows(abs(frames.time - span) <= span - excluded)
    assert vector_error(frames, phasor).max() <= 0.01
    assert abs(frames["bus0.freq"] - nominal - slope * (frames.time - span)).max() <= 0.01
    assert abs(frames["bus0.rocof"] - slope).max() <= (0.4 if kind == "P" else 0.2)


@pytest.mark.parametrize("kind", ["none", "P", "M"])
def test_frames_do_not_depend_on_how_time_is_cut(kind):
    def phasor(time):
        return np.exp(2j * time**2)

    settings = {"errors": "field", "filter": kind, "glitches": 1000, "gaps": "5%", "rate": 30}
    whole, cut = (
        measure(phasor, 5, 60, 60, buses=4, pieces=pieces, **settings) for pieces in (1, 170)
    )
    assert whole.missing.any()
    for part in ("time", "delivered", "quality", "values"):
        assert np.allclose(getattr(whole, part), getattr(cut, part), 0, 1e-9, equal_nan=True)


@pytest.mark.parametrize(("accuracy_class", "minutes"), [(0.2, 10), (0.5, 20)])
def test_steady_errors_fill_their_class_and_differ_by_seed(accuracy_class, minutes):
    first, second = (
        measure(steady, 0.1, buses=500, seed=seed, accuracy_class=accuracy_class, **QUIET).values
        for seed in (1, 2)
    )
    assert (first == first[0]).all()
    assert (first[0, ::4] != second[0, ::4]).all()
    shares = (first[0, ::4] - 1) / (accuracy_class / 100), first[0, 1::4] / (minutes * MINUTE)
    for share in shares:
        assert 0.98 < abs(share).max() <= 1
        assert stats.kstest(share, stats.uniform(-1, 2).cdf).pvalue > 0.01


def test_the_field_pmu_has_the_statistics_of_the_new_england_recording():
    def phasor(time):
        return np.exp(0.1j * time + 0.3j * np.sin(0.2 * time))

    frames = measure(phasor, 180, buses=100, errors="field", filter="P").rows(slice(3, None))
    vm, va, freq = (frames.values[:, quantity::4] for quantity in range(3))
    bends = np.diff(vm, 2, axis=0) / np.sqrt(6)
    assert 2e-5 < np.nanstd(bends) < 3e-5
    assert stats.kurtosis(bends, axis=None, nan_policy="omit") > 1
    assert np.nanmax(abs(freq * 1000 - np.round(freq * 1000))) < 1e-6
    steps = wrap_angle(np.diff(va, axis=0))
    apart = (freq[1:] + freq[:-1]) / 2 - 60 - steps * 30 / (2 * np.pi)
    assert 0.1e-3 < np.nanmedian(abs(apart[:5370].reshape(-1, 30, 100).mean(axis=1))) < 0.3e-3
    assert 5 <= (abs(apart) > 5e-3).sum() / 2 <= 30  # 3 glitches an hour make 15
    assert 1e-4 < frames.missing.mean() < 6e-4
