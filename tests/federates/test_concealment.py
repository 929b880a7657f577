"""A competent attacker's data have the instrument's fine structure. A crude one's do not."""

import numpy as np
import pytest

import cosim
from cosim.scoring.attacks import attacks_of
from cosim.streams import wrap_angle
from federates.attack.concealment import resolution, with_odd_bits

START = 60
ON_FRAMES = {
    5: {"kind": "replay", "length": 20},
    6: {"kind": "freeze", "channels": ["vm", "im"]},
    7: {"kind": "ramp", "channels": "freq", "slope": "0.37 mHz/s"},
    8: {"kind": "sinusoid", "channels": "va", "size": "0.3 deg", "frequency": 0.3},
    9: {"kind": "waveform", "channels": "im", "scale": 3},
}
ON_SCANS = {
    7: {"kind": "ramp", "channels": "p", "slope": "0.3 MW/s"},
    8: {"kind": "replay", "length": 20},
}


def scenario(conceal, exchange=60):
    federates = {
        "grid": {"use": "andes", "case": "kundur", "rate": 10, "load_noise": "0.5%"},
        "pmu": {"use": "pmu", "errors": "field", "gaps": 0, "glitches": 0, "noise_tails": 0},
        "rtu": {"use": "rtu", "errors": "field"},
    }
    for meter, stream, attacks in (("pmu", "frames", ON_FRAMES), ("rtu", "scans", ON_SCANS)):
        federates[meter]["inputs"] = {"grid": "grid"}
        federates[f"on-{stream}"] = {
            "use": "attacker",
            "intercept": f"{meter}.{stream}",
            "conceal": conceal,
            "attacks": [one | {"target": bus, "start": START} for bus, one in attacks.items()],
        }
    return {"duration": 180, "exchange": exchange, "federates": federates}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("concealment")
    return [cosim.run(scenario(on), out=folder / str(on), report=False) for on in (False, True)]


def during(run, stream="on-frames.frames"):
    return run[stream].loc[START + 5 :]


def test_frequencies_keep_their_steps_and_their_rocof(runs):
    def marks(run):
        freq, rocof = (during(run)[f"bus7.{q}"].to_numpy() for q in ("freq", "rocof"))
        return (freq != np.round(freq / 1e-3) * 1e-3).any(), (np.diff(freq) * 10 != rocof[1:]).any()

    assert list(map(marks, runs)) == [(True, True), (False, False)]
    shift = (during(runs[1]) - during(runs[1], "pmu.frames"))["bus7.freq"]
    assert np.abs(shift - 0.37e-3 * (shift.index - START)).max() <= 1e-3


def test_the_frequency_follows_a_false_angle_and_is_rounded_only_once(runs):
    def scatter(frames):
        turning = wrap_angle(np.diff(frames["bus8.va"])) * 10 / (2 * np.pi)
        return np.std(frames["bus8.freq"].to_numpy()[1:] - turning)

    rounding = 1e-3 / np.sqrt(12)
    assert scatter(during(runs[0])) > 3 * rounding
    assert scatter(during(runs[1])) == pytest.approx(rounding, rel=0.06)


def test_a_replay_has_fresh_noise(runs):
    def likeness(run):
        moves = np.sign(np.diff(during(run)["bus5.line5_6.im"]))
        return np.corrcoef(moves[200:], moves[:-200])[0, 1]

    assert likeness(runs[0]) == pytest.approx(1) and abs(likeness(runs[1])) < 0.1


@pytest.mark.parametrize(("channel", "crude"), [("bus6.line5_6.im", 0), ("bus9.line8_9.im", 3)])
def test_overwritten_and_scaled_values_have_the_instruments_noise(runs, channel, crude):
    honest = during(runs[0], "pmu.frames")[channel]
    noise = [during(run)[channel].diff().std() / honest.diff().std() for run in runs]
    assert noise == pytest.approx([crude, 1], abs=0.1)
    assert during(runs[1])[channel].mean() == pytest.approx(during(runs[0])[channel].mean(), 0.01)


@pytest.mark.parametrize("bus", ["bus7", "bus8"])
def test_scans_move_only_when_the_rtu_is_scanned_and_by_the_dead_band(runs, bus):
    def marks(run):
        true, false = (
            during(run, stream).filter(regex=rf"{bus}\.").diff().iloc[1:].abs()
            for stream in ("rtu.scans", "on-scans.scans")
        )
        power = false.filter(regex=r"\.p$").to_numpy()
        assert power.any()
        return (false.any(axis=1) & ~true.any(axis=1)).any() or (power[power > 0] < 5e-3).any()

    assert list(map(marks, runs)) == [True, False]


def test_it_alters_nothing_early_and_does_not_depend_on_the_exchange(runs, run):
    recut = run(scenario(True, exchange=7.3))
    for honest, false in (("pmu.frames", "on-frames.frames"), ("rtu.scans", "on-scans.scans")):
        assert recut[false].equals(runs[1][false])
        assert recut[false].loc[: START - 0.01].equals(recut[honest].loc[: START - 0.01])


@pytest.mark.parametrize("step", [1e-5, 0.25, 360 / 2**16])
def test_a_recordings_resolution_is_found(step):
    values = 1 + 30 * step * np.random.default_rng(0).standard_normal(300)
    assert resolution(np.round(values / step) * step) == pytest.approx(step)
    assert resolution(values) == 0


@pytest.mark.parametrize("servo", ["ptpd", "linuxptp"])
def test_a_forged_log_is_the_twins_and_both_attackers_are_one_attack(run, servo):
    shift = {"target": 7, "goal": "200 us", "start": 20, "duration": 30}
    outage = {"at": 30, "outage": {"bus": 7, "duration": 8}}
    federates = {
        "grid": {"use": "andes", "case": "kundur", "rate": 1},
        "gps": {"use": "time-source", "buses": [7], "events": [outage]},
        "clock": {"use": "clock", "servo": servo, "inputs": {"reference": "gps.reference"}},
    }
    attackers = {
        kind: {"use": "attacker", "intercept": stream, "campaign": "quiet"}
        | {"attacks": [shift | {"kind": kind}]}
        for kind, stream in (("time-shift", "gps.reference"), ("hide-shift", "clock.servo"))
    }
    twin, forged = (
        run({"duration": 70, "exchange": 9, "federates": federates | more})
        for more in ({}, attackers)
    )
    assert (forged["clock.servo"] - twin["clock.servo"]).abs().max(axis=None) > 1e-6
    np.testing.assert_allclose(forged["hide-shift.servo"], twin["clock.servo"], atol=1e-15)
    assert [attack.kind for attack in attacks_of(forged)] == ["time-shift + hide-shift"]


def test_stuck_meters_and_congestion_are_mishaps_and_no_attacks(run):
    stuck = {"events": [{"at": 4, "stuck": {"bus": 7, "duration": 12}}], "inputs": {"grid": "grid"}}
    spell = {"source": "office", "target": "centre", "rate": "30 Mb/s", "start": 18, "duration": 2}
    federates = {
        "grid": {"use": "andes", "case": "kundur", "rate": 10},
        "pmu": {"use": "pmu"} | stuck,
        "rtu": {"use": "rtu"} | stuck,
        "wan": {"use": "network", "background": [spell]},
        "pdc": {"use": "link", "intercept": "pmu.frames", "inputs": {"network": "wan"}},
    }
    result = run({"duration": 24, "exchange": 5, "federates": federates})
    for stream in ("pmu.frames", "rtu.scans"):
        levels = result[stream].loc[3.95:15.95].nunique()
        assert levels["bus7.vm"] == 1 < levels["bus8.vm"]
        assert result[stream].loc[16:, "bus7.vm"].nunique() > 1
    lost = result["pdc.frames"].isna().any(axis=1)
    assert 17.9 < lost[lost].index.min() < lost[lost].index.max() < 20.2
    told = [result.federates[name]["operations"][0]["action"] for name in ("pmu", "rtu", "wan")]
    assert told == ["stuck", "stuck", "congestion"] and result.attacks.empty


def test_sums_get_the_last_bits_of_a_measurement_and_stay_the_same_sums():
    true, change = np.random.default_rng(1).uniform(1, 2, (2, 4000))
    for sums in (true + change, true + (1e-3 * change - true)):
        even = [np.mean(x.view(np.uint64) % 2 == 0) for x in (sums, with_odd_bits(sums, true))]
        assert even[0] > 0.65 and even[1] == pytest.approx(0.5, abs=0.04)
        assert with_odd_bits(sums, true) == pytest.approx(sums, abs=1e-14)


def test_a_clocks_errors_are_not_taken_to_be_rounded():
    assert resolution(1e-10 * np.random.default_rng(1).standard_normal(300)) == 0
