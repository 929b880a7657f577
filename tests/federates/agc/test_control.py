import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from federates.control.secondary import Integrator, LocalMode

LINEAR = {"use": "linear-areas", "case": "two-area"}
ANDES = {"use": "andes", "rate": 10, "max_step": 0.1, "loads": "power"}
RING = {
    "areas": {name: {"inertia": 5} for name in ("n", "s", "e", "w")},
    "ties": [{"between": list(pair), "stiffness": 2} for pair in ("ne", "es", "sw", "wn")],
}


def step(**where):
    return {"events": [{"at": 1, "load": {"change": "50 MW", **where}}]}


def loop(grid, duration=60, exchange=1, agc=(), **others):
    federates = {
        "grid": grid | {"inputs": {"commands": "agc.setpoints"}},
        "telemetry": {
            "use": "area-telemetry",
            "frequency_noise": 0,
            "power_noise": 0,
            "inputs": {"grid": "grid.areas"},
        },
        "agc": {"use": "agc", "inputs": {"areas": "telemetry.areas"}} | dict(agc),
    }
    return {"duration": duration, "exchange": exchange, "federates": federates | others}


def attacker(stream, **attack):
    return {"use": "attacker", "intercept": stream, "attacks": [attack]}


@pytest.mark.parametrize(
    "grid",
    [
        LINEAR | step(area=1),
        LINEAR | {"case": "three-area"} | step(area=1),
        LINEAR | {"case": RING} | step(area="n"),
        ANDES | {"case": "kundur"} | step(bus=7),
        ANDES | {"case": "ieee39-3area"} | step(bus=4),
    ],
    ids=["two-area", "three-area", "ring", "kundur", "ieee39-3area"],
)
def test_agc_returns_every_plant_to_schedule_after_a_load_step(run, grid):
    result = run(loop(grid, 120))
    areas = result.block("grid.areas")
    off, meta = areas.values - areas.nominal, areas.stream.meta
    frequency, base = np.abs(off[:, areas.stream.find("freq")]), meta["base_mva"]
    # What has a schedule is an area's net export: in a ring, power may take another way round.
    flows = np.abs(off[:, areas.stream.find("p")] @ np.transpose(meta["model"]["incidence"]))
    assert frequency.max() > 0.01 and frequency[-1].max() < 2e-4
    assert base * flows.max() > 3 and base * flows[-1].max() < 0.2
    own, *others = base * result["agc.setpoints"].iloc[-1]
    # A network's losses change too.
    assert own == pytest.approx(50, abs=5) and np.allclose(others, 0, atol=5)


def test_without_agc_the_frequency_settles_at_the_droop(run):
    result = run({"duration": 100, "exchange": 50, "federates": {"grid": LINEAR | step(area=1)}})
    drop = 0.05 / (20.6 + 16.9)
    assert np.allclose(
        result["grid.areas"].iloc[-1], [60 - 60 * drop] * 2 + [-16.9 * drop], 0, 1e-6
    )


def test_the_linear_grid_does_not_depend_on_the_exchange(run):
    grid = LINEAR | step(over=3) | {"load_deviation": 0.05, "continuous_agc": True}
    one, other = (
        run({"duration": 10, "exchange": exchange, "federates": {"grid": grid}})["grid.setpoints"]
        for exchange in (0.13, 10)
    )
    assert one.shape == (51, 2) and np.allclose(one, other, rtol=0, atol=1e-13)


def test_the_single_ramp_reaches_59_5_hz_at_60_4_s(run):
    grid = LINEAR | {"continuous_agc": True, "inputs": {"reported": "grid.areas"}}
    ramp = attacker("grid.areas", kind="ramp", target="area1", slope="15 mHz/s")
    result = run({"duration": 62, "exchange": 0.2, "federates": {"grid": grid, "attacker": ramp}})
    frequency = result["grid.areas"]["area1.freq"]
    assert frequency.index[frequency <= 59.5][0] == pytest.approx(60.4, abs=0.4)


def test_an_unstable_linear_grid_collapses(run):
    assert run(loop(LINEAR | step(), agc={"gain": 5})).status == "collapsed"


def test_a_false_power_reference_is_taken_back_by_the_integrator(run):
    pulse = attacker("agc.setpoints", kind="pulse", target="area2", size="30 MW", width=100)
    result = run(loop(LINEAR, 80, attacker=pulse))
    assert result["grid.areas"]["area2.freq"].max() > 60.05
    assert result["agc.setpoints"].iloc[-1].tolist() == pytest.approx([0, -0.03], abs=2e-4)


def test_negative_compensation_scales_one_area_s_error_through_zero(run):
    attack = attacker("telemetry.areas", kind="negative-compensation", target="area1", over=4)
    result = run(loop(LINEAR | {"case": "three-area"} | step(), 6, attacker=attack))
    true, told = (result.block(f"{name}.areas") for name in ("telemetry", "attacker"))
    scale = np.where([1, 0, 0, 1, 0], np.clip(1 - true.time[:, None] / 2, -1, 1), 1)
    assert np.allclose(told.values - true.nominal, scale * (true.values - true.nominal), 0, 1e-12)


def test_limits_bind_and_the_ace_alarm_follows_the_error(run):
    limits = {
        "limit": "20 MW",
        "ramp_limit": "120 MW/min",
        "ace_limit": "40 MW",
        "bias": "400 MW/Hz",
    }
    result = run(loop(LINEAR | step(area=1), 20, agc=limits))
    setpoint, status, true = result["agc.setpoints"], result["agc.status"], result["grid.areas"]
    assert setpoint["area1.power"].max() == pytest.approx(0.02)
    assert setpoint["area1.power"].diff().max() == pytest.approx(0.002 * 0.2)
    assert np.allclose(status["area1.ace"], 0.4 * (true["area1.freq"] - 60) + true["tie1_2.p"])
    assert np.array_equal(status["area1.ace_alarm"], status["area1.ace"].abs() > 0.04)
    assert 0 < status["area1.ace_alarm"].mean() < 1


def test_participation_factors_share_an_area_s_change(run):
    shares = {"participation": {"gen1_1": 3, "gen2_1": 1}}
    power = run(loop(ANDES | {"case": "kundur"} | step(bus=7), 90, agc=shares))["grid.machines"]
    change = (power.iloc[-1] - power.iloc[0]).filter(like=".pm")
    assert change["gen1_1.pm"] / change["gen2_1.pm"] == pytest.approx(3, rel=0.02)


def test_lost_telemetry_moves_nothing(run):
    link = {"use": "link", "intercept": "telemetry.areas", "loss": 1}
    assert not run(loop(LINEAR | step(), 5, link=link))["agc.setpoints"].to_numpy().any()


def test_mitigation_opens_the_loop_that_the_ramp_drags_down(run):
    short = {"duration": 75, "federates.grid.max_step": 0.1}
    dragged, saved = (run(name, set=short) for name in ("agc-ramp", "agc-mitigation"))
    assert dragged["grid.areas"].filter(like="freq").min().min() < 59.8
    assert saved["grid.areas"].filter(like="freq").min().min() > 59.95
    opened = saved.federates["agc"]["local_mode_s"]
    assert saved.alarms.start.min() < opened < 35
    assert (saved["agc.setpoints"].loc[opened:].nunique() == 1).all()


def test_an_alarm_waits_out_the_grace_after_a_trip(run):
    trip = [{"at": 1, "trip": {"line": [16, 17]}}]
    changes = {"duration": 12, "federates.grid.events": trip, "federates.agc.switching_grace": 8}
    result = run("agc-mitigation", set=changes | {"federates.cross-check.threshold": -1})
    assert result.alarms.start.min() < 2
    assert result.federates["agc"]["local_mode_s"] == pytest.approx(10.2)


def test_local_mode_needs_one_detector_s_lasting_alarm_and_can_end():
    mode, times = LocalMode(confirmation=2, grace=0, resume_after=5), np.arange(6.0)
    mode.hear(0, times, np.array([1, 1, 0, 0, 1, 1]) > 0)
    mode.hear(1, times, np.array([0, 0, 1, 1, 0, 0]) > 0)
    assert not mode.active(times + 6).any()
    mode.hear(0, np.array([6.0, 7.0]), np.array([True, False]))
    assert mode.active(np.array([8, 10.9, 11])).tolist() == [True, True, False]


def test_local_mode_lasts_while_a_slow_detector_s_alarm_stands():
    mode = LocalMode(confirmation=0, grace=0, resume_after=1)
    mode.hear(0, np.array([5.0]), np.array([True]))
    assert mode.active(np.array([9.0])).all()
    mode.hear(0, np.array([10.0]), np.array([False]))
    assert not mode.active(np.array([10.0])).any()


@given(st.lists(st.floats(-1e3, 1e3) | st.just(np.nan), min_size=1, max_size=30))
def test_the_integrator_keeps_its_limits_and_never_winds_up(errors):
    integrator = Integrator(np.array([0.3]), 2.0, limit=1.0, ramp_limit=0.25)
    path = [0.0] + [integrator.update(np.array([error]))[0] for error in errors]
    assert np.abs(path).max() <= 1 and np.abs(np.diff(path)).max() <= 0.5 + 1e-12
    assert path[-1] <= -1 or integrator.update(np.array([0.1]))[0] < path[-1]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("grid.case", "kundur", "two-area or three-area"),
        (
            "grid.case",
            RING | {"ties": [{"between": ["n", "x"], "stiffness": 1}]},
            'no area "areax"',
        ),
        ("grid.load_deviation", [1, 2, 3], "one for each area"),
        ("grid.events", step(area=3)["events"], 'no area "area3"'),
        ("grid.inputs.reported", "grid.areas", "continuous_agc"),
        ("grid.inputs.commands", "agc.status", 'takes no "area1.ace"'),
        ("telemetry.rate", 2, "must be a multiple"),
        ("agc.gain", -1, "not negative"),
        ("agc.limit", "5 Hz", "this is in Hz"),
        ("agc.participation", {"gen1_1": 1}, "only areas"),
    ],
)
def test_bad_settings_are_named(run, path, value, message):
    with pytest.raises(cosim.InputError, match=message):
        run("agc-load-step", set={f"federates.{path}": value})
