import numpy as np
import pytest

import cosim

QUIET = {"voltage_noise": 0, "current_noise": 0, "frequency_noise": 0}
GRID = {"use": "andes", "case": "ieee39-3area", "rate": 10, "max_step": 0.05}
FRAMES = {"inputs": {"frames": "pmu.frames"}}


def measured(duration, events=(), pmu=QUIET, **others):
    federates = {
        "grid": GRID | {"events": list(events)},
        "pmu": {"use": "pmu", "inputs": {"grid": "grid"}} | pmu,
    }
    return {"duration": duration, "exchange": 2, "federates": federates | others}


def check(areas, reference):
    return {"use": "agc-cross-check", "inputs": {"areas": areas, "reference": reference}}


def test_both_methods_give_the_true_flows_and_only_angles_feel_a_clock_spoof(run):
    shift = {"kind": "time-shift", "target": "bus14", "start": 20, "goal": "20 us"}
    events = [{"at": 1, "trip": {"line": [16, 17]}}, {"at": 2, "load": {"change": "100 MW"}}]
    scenario = measured(
        24,
        events,
        spoofer={"use": "attacker", "intercept": "pmu.frames", "attacks": [shift]},
        currents={"use": "pmu-areas"} | FRAMES,
        angles={"use": "pmu-areas", "flows": "angles"} | FRAMES,
        check=check("angles.areas", "pmu.frames"),
    )
    result = run(scenario)
    true = result["grid.areas"]
    currents, angles = (result[f"{name}.areas"] - true for name in ("currents", "angles"))
    assert result.describe("angles.areas").channels == result.describe("grid.areas").channels
    assert np.abs(currents.filter(like=".p")).max().max() < 1e-9
    assert np.abs(angles.filter(like=".p").loc[:19.9]).max().max() < 1e-9
    assert np.abs(currents.filter(like=".freq").loc[10:]).max().max() < 1e-3
    # Bus 14 seems to lag by 2π f t, across the 0.0217 pu of the line to bus 15.
    voltages = result["grid.buses"].loc[24, ["bus14.vm", "bus15.vm"]].prod()
    assert angles.loc[24, "tie1_3.p"] == pytest.approx(-voltages * 377 * 20e-6 / 0.0217, rel=0.02)
    assert result.alarms[["target"]].to_numpy().tolist() == [["tie1_3"]]
    assert result.alarms.start[0] > 20


def test_the_cross_check_rides_through_a_fault_a_load_ramp_and_a_poor_link(run):
    events = [
        {"at": 3, "fault": {"bus": 16, "duration": 0.1, "reactance": 0.02}},
        {"at": 3.1, "trip": {"line": [16, 17]}},
        {"at": 15, "load": {"change": "-400 MW", "over": 15}},
    ]
    link = {"use": "link", "latency": 0.7, "jitter": 0.05, "loss": "5%"}
    scenario = measured(
        30,
        events,
        {"buses": [3, 14, 17, 30, 32, 33, 35, 38, 39]},
        telemetry={"use": "area-telemetry", "inputs": {"grid": "grid.areas"}},
        link=link | {"intercept": "pmu.frames"},
        check=check("telemetry.areas", "pmu.frames"),
    )
    result = run(scenario)
    assert result["grid.areas"]["area1.freq"].max() > 60.05
    assert result["check.scores"].loc[5:].notna().all().all() and result.alarms.empty


@pytest.mark.parametrize("late", ["one", "other"])
def test_the_cross_check_pairs_samples_by_time_whichever_stream_lags(run, late):
    sensor = {"use": "area-telemetry", "frequency_noise": 0, "power_noise": 0}
    sensor["inputs"] = {"grid": "grid.areas"}
    federates = {
        "grid": {"use": "linear-areas", "case": "two-area", "load_deviation": 0.5},
        "one": sensor,
        "other": sensor,
        "link": {"use": "link", "intercept": f"{late}.areas", "latency": 1.5},
        "check": check("one.areas", "other.areas"),
    }
    scores = run({"duration": 30, "exchange": 1, "federates": federates})["check.scores"]
    assert (scores.loc[5:] == 0).all().all()


def test_missing_pmus_are_named(run):
    scenario = measured(
        1,
        pmu={"buses": [3, 14, 16, 17, 39]},
        angles={"use": "pmu-areas", "flows": "angles"} | FRAMES,
        few={"use": "pmu", "buses": [3, 14], "inputs": {"grid": "grid"}},
        blind={"use": "pmu-areas", "inputs": {"frames": "few.frames"}},
    )
    with pytest.raises(cosim.InputError) as caught:
        run(scenario)
    assert "at both ends of line1_39, line3_4, line14_15." in str(caught.value)
    assert "the frequency of area3" in str(caught.value)
