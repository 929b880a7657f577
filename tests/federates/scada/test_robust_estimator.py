"""`scada-estimator` with `robust`: whatever one meter sends, the estimate stays near the truth."""

import pytest

import cosim

QUIET = {
    "compare": None,
    "duration": 24,
    "federates.grid.events": [{"at": 0, "trip": {"line": [8, 9]}}],
}
QUIET |= {"federates.attacker.enabled": False, "federates.pmu.enabled": True}


def attacked(run, stream, attack, **changes):
    liar = {"use": "attacker", "intercept": stream, "attacks": [attack | {"start": 9}]}
    result = run("scada", set=QUIET | {"federates.liar": liar} | changes)
    estimate = result["estimator.estimate"]["line8_10.p"].loc[12:]
    true = result["grid.branches"]["line8_10.p_from"].reindex(estimate.index, method="nearest")
    return result, 100 * (estimate - true).abs().max()


@pytest.mark.parametrize(
    ("stream", "attack"),
    [
        ("pmu.frames", {"kind": "time-shift", "target": 8, "goal": "-300 us", "duration": 1}),
        ("pmu.frames", {"kind": "time-shift", "target": 10, "goal": "8 ms", "duration": 1}),
        ("pmu.frames", {"kind": "scale", "target": 10, "channels": "im", "factor": 0.7}),
        ("pmu.frames", {"kind": "bias", "target": 8, "channels": "vm", "size": 1e6}),
        ("pmu.frames", {"kind": "scale", "target": 8, "channels": "im", "factor": 1e11}),
        ("rtu.scans", {"kind": "bias", "target": 8, "channels": "p", "size": 0.5}),
        ("rtu.scans", {"kind": "false-status", "target": [8, 9], "closed": True, "meters": 9}),
    ],
)
def test_one_meter_cannot_move_the_estimate(run, stream, attack):
    result, error = attacked(run, stream, attack)
    assert error < 8
    assert not result.block("estimator.estimate", ["line8_10.p"]).quality[3:].any()
    if attack["kind"] != "false-status":
        assert set(result.alarms["target"]) == {f"bus{attack['target']}"}


def test_a_spoofed_clock_costs_none_of_its_pmus_readings(run):
    attack = {"kind": "time-shift", "target": 8, "goal": "-300 us", "duration": 1}
    result, _ = attacked(run, "pmu.frames", attack)
    assert not result["estimator.statistics"]["system.removed"].loc[12:].any()


def test_a_blamed_pmu_is_left_out(run):
    changes = {"federates.judge": {"use": "pmu-integrity", "inputs": {"frames": "pmu.frames"}}}
    changes["federates.estimator.inputs.distrust"] = "judge.alarms"
    result, _ = attacked(
        run, "pmu.frames", {"kind": "bias", "target": 8, "channels": "vm", "size": 0.1}, **changes
    )
    assert set(result.alarms["federate"]) == {"judge"}
    freedom = result["estimator.statistics"]["system.freedom"]
    assert freedom.loc[8] - freedom.loc[16] == 8  # a voltage and three currents


@pytest.mark.slow
@pytest.mark.parametrize(
    "attack",
    [{"kind": "drop", "target": 10}, {"kind": "time-shift", "target": 7, "goal": "-300 us"}],
)
def test_the_overload_is_relieved_with_a_false_pmu_besides_the_false_rtus(run, attack):
    liar = {
        "use": "attacker",
        "intercept": "pmu.frames",
        "attacks": [attack | {"start": 10, "duration": 110}],
    }
    changes = {"compare": None, "federates.pmu.enabled": True, "federates.liar": liar}
    assert run("scada", set=changes)["grid.consequences"]["system.lost"].max() == 0


def test_it_trusts_no_pmu(run):
    with pytest.raises(cosim.InputError, match="trusts no meter"):
        run("scada", set={"federates.estimator.trust_frames": True})


@pytest.mark.parametrize(("stream", "channels"), [("pmu.frames", "im"), ("rtu.scans", "p")])
def test_a_reading_that_would_overflow_counts_as_missing(run, stream, channels):
    assert (
        attacked(
            run, stream, {"kind": "scale", "target": 8, "channels": channels, "factor": 1e200}
        )[1]
        < 8
    )
