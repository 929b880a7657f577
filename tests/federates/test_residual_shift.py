"""`residual-shift`, `pmu-transients` and `combination`, amid real events that they must excuse."""

import pytest

import cosim

EVENTS = [
    {"at": 52, "load": {"bus": 3, "change": "80 MW"}},
    {"at": 61, "trip": {"line": [16, 17]}},
    {"at": 74, "fault": {"bus": 12, "reactance": 0.1}},
]
BOTH = {"scans": "rtu.scans", "frames": "pmu.frames"}
FIELD = {"errors": "field", "inputs": {"grid": "grid"}}


def scenario(**attacks):
    grid = {"use": "andes", "case": "rts24", "rate": 10, "load_noise": 0.005, "model_error": 0.03}
    federates = {
        "grid": grid | {"events": EVENTS},
        "pmu": FIELD | {"use": "pmu", "buses": [1, 2, 9, 10, 12, 16, 21], "glitches": 100},
        "rtu": FIELD | {"use": "rtu", "events": [{"at": 45, "stuck": {"bus": 3}}]},
        "estimator": {"use": "scada-estimator", "period": 10, "skip_stuck": True, "inputs": BOTH},
        "shift": {"use": "residual-shift", "memory": 40, "inputs": BOTH},
        "transients": {"use": "pmu-transients", "inputs": {"frames": "pmu.frames"}},
        "both": {
            "use": "combination",
            "inputs": {"members": ["shift.scores", "transients.scores"]},
        },
    }
    for name, attack in attacks.items():
        liar = {"use": "attacker", "intercept": BOTH[name], "conceal": True}
        federates[f"false-{name}"] = liar | {"attacks": [attack | {"start": 55}]}
    return {"duration": 100, "exchange": 25, "seed": 11, "federates": federates}


def blamed(result, name):
    return set(result.alarms["target"][result.alarms["federate"] == name])


def test_real_events_glitches_and_a_stuck_rtu_raise_no_alarm(run):
    assert not blamed(run(scenario()), "both")


def test_it_finds_a_lie_that_hides_among_the_estimators_steady_errors(run):
    lie = {"kind": "bias", "target": 23, "channels": "line13_23.p", "size": "15 MW"}
    result = run(
        scenario(scans=lie), set={"federates.grid.events": [], "federates.shift.confirm": 2}
    )
    assert blamed(result, "shift") == blamed(result, "both") == {"bus23"}
    assert not blamed(result, "estimator")


@pytest.mark.parametrize(
    "lie",
    [
        {"kind": "waveform", "channels": "im", "scale": 1.3, "width": 0.2, "period": 11},
        {"kind": "sinusoid", "channels": ["va", "ia"], "size": "0.2 deg", "frequency": 0.7},
    ],
    ids=["pulses", "wobble"],
)
def test_brief_and_swinging_lies_are_put_down_to_their_pmu(run, lie):
    assert blamed(run(scenario(frames=lie | {"target": 9})), "transients") == {"bus9"}


def test_a_combination_needs_a_scale_for_each_member(run):
    with pytest.raises(cosim.InputError, match="give 2 numbers"):
        run(scenario(), set={"federates.both.scales": [1]})
