import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim import Quality
from federates.timing.servo import (
    OSCILLATORS,
    DisciplinedClocks,
    Oscillator,
    Servo,
    allan_deviation,
)
from federates.timing.strategies import share_of_goal

STRATEGIES = ("rectangular", "triangular", "logistic")


def scenario(*attacks, duration=100, buses=2, source=None, **clock):
    quiet = {"voltage_noise": 0, "frequency_noise": 0}
    federates = {
        "grid": {"use": "random-walk", "bus_count": buses},
        "source": {"use": "time-source", "jitter": 0} | (source or {}),
        "attacker": {"use": "attacker", "intercept": "source.reference", "attacks": list(attacks)},
        "clock": {"use": "clock", "inputs": {"reference": "source"}} | clock,
        "pmu": {"use": "pmu", "inputs": {"grid": "grid", "offset": "clock.offset"}} | quiet,
        "yardstick": {"use": "vector-error", "inputs": {"frames": "pmu", "grid": "grid"}},
    }
    return {"duration": duration, "exchange": duration, "federates": federates}


def test_a_free_oscillator_has_the_allan_deviation_of_a_frequency_random_walk():
    clocks = DisciplinedClocks(300, 0.5, OSCILLATORS["B"], Servo(0, 0))
    noise = np.random.default_rng(0).standard_normal((800, 300))
    offset = np.cumsum([0.5 * clocks.run(np.zeros(300), row) for row in noise], axis=0)
    spans, measured = allan_deviation(offset, 0.5)
    assert measured[3:] == pytest.approx(1e-7 * np.sqrt(spans[3:] / 3), rel=0.06)


def test_linuxptp_scales_its_gains_with_the_interval():
    # Its own gains are per second: kp = min(0.7 T^-0.3, 0.7 / T), ki = min(0.3 T^0.4, 0.3 / T).
    for interval in (1 / 8, 1, 4):
        servo = Servo.preset("linuxptp", interval)
        kp, ki = servo.proportional_gain / interval, servo.integral_gain / interval
        assert kp == pytest.approx(min(0.7 * interval**-0.3, 0.7 / interval))
        assert ki == pytest.approx(min(0.3 * interval**0.4, 0.3 / interval))


def test_linuxptp_steps_only_at_start_and_ptpd_only_from_a_second():
    def steps(name, errors):
        clocks = DisciplinedClocks(1, 1.0, Oscillator(0, 0), Servo.preset(name, 1.0))
        return [clocks.adjust(np.array([error]))[1][0] for error in errors]

    assert steps("linuxptp", [np.nan, 5.0, 21e-6, 5.0]) == [0, 0, 21e-6, 0]
    assert steps("linuxptp", [21e-6, 19e-6, 21e-6]) == [0, 0, 0]
    assert steps("ptpd", [0.9, -1.0, 2.0]) == [0, -1.0, 2.0]


@pytest.mark.parametrize("rate", [0.5, 1, 16, 128])
def test_ptpd_follows_a_step_alike_at_any_rate(rate):
    # The poles of s² + 0.1 s + 0.001 are at -0.0113 and -0.0887, and leave 10% at 18.7 s.
    clocks = DisciplinedClocks(1, 1 / rate, Oscillator(0, 0), Servo.preset("ptpd", 1 / rate), 1e-5)
    updates = 0
    while clocks.offset[0] > 1e-6:
        clocks.run(clocks.adjust(clocks.offset)[0], np.zeros(1))
        updates += 1
    assert updates / rate == pytest.approx(18.7, abs=0.05 + 1 / rate)


@pytest.mark.parametrize(
    ("servo", "rate", "wait"),
    # 0.016 / ki seconds, rounded up to an update, where ki = 0.001 T^0.4 or 0.3 T^0.4.
    [("linuxptp-software", 1, 16), ("linuxptp-software", 8, 36.75), ("linuxptp", 1, 1)],
)
def test_linuxptp_measures_the_frequency_and_then_is_locked(run, servo, rate, wait):
    clock = {"servo": servo, "drift": "30 ppm", "drift_noise": 0}
    result = run(scenario(duration=60, source={"rate": rate}, **clock))
    offset, flags = result["clock.offset"]["bus1.offset"], result.quality("clock.servo")
    before = offset.index < wait
    np.testing.assert_allclose(offset[before], 30e-6 * offset.index[before])
    assert offset[~before].abs().max() < 1e-12
    assert (flags["bus1.error"] == before * Quality.UNSYNCHRONISED).all()


def test_ptpd_slews_at_500_ppm_without_winding_up(run):
    offset = run(scenario(duration=600, initial_offset="100 ms"))["clock.offset"]["bus1.offset"]
    assert offset[100] == pytest.approx(0.1 - 100 * 500e-6, abs=1e-4)
    assert offset.min() > -1e-3


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_strategy_is_the_integral_of_the_papers_rate(strategy):
    s = (np.arange(20_000) + 0.5) / 20_000
    rise, fall = (1 / (1 + np.exp(-50 * (s - middle))) for middle in (0.1, 0.9))
    rate = {
        "rectangular": np.ones_like(s),
        "triangular": 2 * (1 - np.abs(2 * s - 1)),
        "logistic": np.select([s < 0.2, s < 0.8], [rise, 1], 1 - fall) / 0.8,
    }[strategy]
    assert share_of_goal(strategy, s + 0.5 / 20_000) == pytest.approx(
        rate.cumsum() / 20_000, abs=1e-6
    )


@given(st.sampled_from(STRATEGIES), st.floats(-1, 2), st.floats(0, 1))
def test_a_shift_never_turns_back_or_passes_its_goal(strategy, progress, later):
    before, after = share_of_goal(strategy, np.array([progress, progress + later]))
    assert 0 <= before <= after + 1e-12 <= 1 + 1e-12


def test_a_noisy_spoof_reaches_its_goal_with_clean_flags_at_any_exchange(run):
    attack = {"kind": "time-shift", "target": "*", "start": 20, "duration": 100, "goal": "100 us"}
    spoofed = scenario(attack | {"noise": "10%"}, duration=600, buses=100)
    result = run(spoofed | {"record": ["attacker", "clock.offset", "pmu", "yardstick"]})
    final = result["attacker.reference"].iloc[-1]
    assert final.mean() == pytest.approx(100e-6, abs=0.4e-6)
    assert final.std() == pytest.approx(0.1e-6 * np.sqrt(100), rel=0.25)
    assert not result.quality("pmu.frames").to_numpy().any()
    offset = result["clock.offset"]["bus1.offset"]
    assert offset[600] == pytest.approx(100e-6, abs=5e-6)
    chord = 200 * np.abs(np.sin(np.pi * 60 * offset))
    np.testing.assert_allclose(result["yardstick.errors"]["bus1.tve"], chord, atol=1e-9)
    cut = run(spoofed | {"exchange": 37.5, "record": ["clock.offset"]})
    assert cut["clock.offset"].equals(result["clock.offset"])


@pytest.mark.parametrize(("direction", "sign"), [("from-master", -1), ("to-master", 1)])
def test_ptp_turns_half_of_an_asymmetry_into_a_time_error(run, direction, sign):
    attack = {"kind": "ptp-delay", "target": 2, "start": 10, "by": "80 us", "direction": direction}
    source = {"kind": "ptp", "path_delay": "30 us", "asymmetry": "6 us"}
    result = run(scenario(attack, source=source, servo="linuxptp", drift_noise=0))
    offset, servo = result["clock.offset"].iloc[-1], result["clock.servo"].iloc[-1]
    assert offset["bus1.offset"] == pytest.approx(-3e-6)
    assert offset["bus2.offset"] == pytest.approx(-3e-6 + sign * 40e-6)
    assert list(servo[["bus1.delay", "bus2.delay", "bus2.error"]]) == pytest.approx(
        [30e-6, 70e-6, 0]
    )


def test_flags_in_holdover_bound_the_true_error_and_clear_afterwards(run):
    jam = {"kind": "jam", "target": "*", "start": 400, "duration": 150}
    jammed = scenario(jam, duration=800, buses=50, oscillator="B")
    result = run(jammed | {"record": ["clock.offset", "pmu"]})
    flags = result.quality("pmu.frames").filter(like=".va").to_numpy()
    offset = np.abs(result["clock.offset"].filter(like=".offset").to_numpy())
    assert not flags[:402].any() and not flags[-1].any()
    assert (flags[402:550] & Quality.UNSYNCHRONISED).all()
    assert not (flags[550:] & Quality.UNSYNCHRONISED).any() and flags[550].any()
    assert list((flags[[405, 420, 520], 0] & Quality.UNLOCKED_TIME) >> 4) == [0, 1, 2]
    stated = 10.0 ** (((flags[402:550] & Quality.TIME_ERROR) >> 6).astype(int) - 8)
    assert (offset[402:550] < stated).mean() > 0.99
    assert 0.02 < np.median(offset[402:550] / stated) < 0.5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (scenario(source={"asymmetry": "1 us"}), "only `kind: ptp`"),
        (scenario(source={"kind": "ptp", "asymmetry": "1 ms"}), "twice `path_delay`"),
        (scenario(proportional_gain=1.9, integral_gain=1), "unstable"),
        (scenario({"kind": "ptp-delay", "target": 1, "by": 1}), "kind: ptp"),
        (
            scenario({"kind": "time-shift", "target": 1, "goal": 1, "noise": 0.1}),
            "needs a duration",
        ),
        (scenario({"kind": "coordinated-shift", "target": 1, "goal": 1}), "with a network"),
    ],
)
def test_settings_that_make_no_sense_are_refused(run, given, message):
    with pytest.raises(cosim.InputError, match=message):
        run(given)
