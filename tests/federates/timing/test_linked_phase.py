"""Shereen and Dán's detectors under `variant: network`."""

import numpy as np
import pytest

import cosim
from cosim.scenario import read
from cosim.scenario.plan import Plan
from federates.detection.timing import correlation
from federates.detection.timing.signals import LinkedReader
from federates.timing.servo import DisciplinedClocks, Oscillator, Servo

OWN = {"inputs": {"servo": "clock.servo", "frames": "pmu.frames"}, "warm_up": 30}
LINKED = OWN | {"variant": "network"}


def field(duration, pmu=(), **detectors):
    spoof = {"kind": "time-shift", "target": 8, "start": 200, "duration": 100, "goal": "100 us"}
    grid = {"use": "andes", "case": "kundur", "rate": 5, "load_noise": 0.01, "model_error": 0.03}
    sensors = {"use": "pmu", "errors": "field", "filter": "P", "glitches": 100}
    federates = {
        "grid": grid | {"events": [{"at": 100, "trip": {"line": "line7_8"}}]},
        "gps": {"use": "time-source", "jitter": "1 us"},
        "spoofer": {"use": "attacker", "intercept": "gps.reference", "attacks": [spoof]},
        "clock": {"use": "clock", "oscillator": "B", "inputs": {"reference": "gps.reference"}},
        "pmu": sensors | {"inputs": {"grid": "grid", "offset": "clock.offset"}} | dict(pmu),
    }
    return {"duration": duration, "exchange": 50, "federates": federates | detectors}


@pytest.fixture(scope="module")
def spoofed(tmp_path_factory):
    scenario = field(
        320, paper={"use": "clock-correlation"} | OWN, network={"use": "clock-correlation"} | LINKED
    )
    return cosim.run(scenario, out=tmp_path_factory.mktemp("linked") / "run", report=False)


def test_the_linked_phase_is_the_true_clock_offset_through_a_trip_and_glitches(spoofed):
    servo, frames = spoofed.block("clock.servo"), spoofed.block("pmu.frames")
    clocks = servo.stream.targets
    lag = LinkedReader(clocks, servo.stream, frames.stream, 20).read(servo, frames).lag
    true = spoofed["clock.offset"][[f"{clock}.offset" for clock in clocks]]
    offset = np.array([np.interp(servo.time - 0.6, true.index, true[name]) for name in true]).T
    misses = (lag[20:] - (offset[20:] - offset[:-20]))[1:]
    assert np.isfinite(misses).mean() > 0.98 and np.nanmax(np.abs(lag)) > 15e-6
    assert np.nanstd(misses) < 1.5e-6 and np.nanmax(np.abs(misses)) < 8e-6


def test_only_the_network_variant_names_the_spoofed_pmu(spoofed):
    named = spoofed.alarms.groupby("federate").target.agg(set)
    assert named["network"] == {"bus8"} and named.get("paper") != {"bus8"}


@pytest.mark.parametrize(("gain", "integral_gain"), [(0.1, 0.001), (0.7, 0.3)])
def test_the_predicted_correlation_is_that_of_simulated_clocks(gain, integral_gain):
    random, count, span = np.random.default_rng(0), 4000, 5
    oscillator = Oscillator(0, 1e-8, 0.01, white_noise=2e-8)
    clocks = DisciplinedClocks(count, 1.0, oscillator, Servo(gain, integral_gain))
    adjustment, rows = np.zeros(count), []
    for _ in range(400):
        kick, white, jitter, meter = random.standard_normal((4, count))
        skew = clocks.run(adjustment, kick, white)
        rows.append((adjustment, clocks.offset - skew / 2 + 3e-8 * meter))
        adjustment, _ = clocks.adjust(clocks.offset + 5e-8 * jitter)
    measured = np.corrcoef(np.subtract(rows[-1], rows[-1 - span]))[0, 1]
    predicted = correlation.over_span(span, 0.01, gain, integral_gain, 2, 5, 3)
    assert predicted == pytest.approx(measured, abs=0.04)


def test_a_model_is_refused_by_the_other_variant(spoofed, tmp_path):
    entry = {"use": "clock-learned-correlation", "window": 50}
    learner = Plan(read(field(320, mine=entry | LINKED)), training=True).federates["mine"]
    blocks = {"servo": spoofed.block("clock.servo"), "frames": spoofed.block("pmu.frames")}
    model = learner.fit(learner.examples(spoofed.attack_intervals, **blocks))
    assert 0.6 < model["correlation"] < 0.95
    learner.save_model(tmp_path / "mine.npz", model)
    entry["model"] = str(tmp_path / "mine.npz")
    for settings, message in ((OWN, "trained for `network`"), (LINKED | {"span": 5}, "not 5")):
        with pytest.raises(cosim.InputError, match=message):
            Plan(read(field(320, mine=entry | settings)))


def test_it_says_that_it_needs_linked_pmus():
    scenario = field(320, {"buses": [1, 4]}, detector={"use": "clock-correlation"} | LINKED)
    with pytest.raises(cosim.InputError, match="needs PMUs that check each other"):
        Plan(read(scenario))
