"""IEEE 1547's curves and trips, the attack that forges them, and the audit that reads them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from federates.grid.andes import AndesGrid
from grids.network.ieee1547 import TRIPS, RideThrough

SOLAR = {"kind": "distributed", "bus": [7, 8], "power": "180 MW"}  # of 200 MVA each
HAIR_TRIGGER = {"kind": "inverter-settings", "target": 7, "start": 2}
HAIR_TRIGGER |= {"trips": {"uv1": {"limit": 0.88, "after": "50 ms"}}}


def scenario(duration, events=(), attacks=(), solar=None, exchange=1, **grid):
    grid |= {"use": "andes", "case": "kundur", "inverters": [SOLAR | (solar or {})]}
    federates = {"grid": grid | {"events": list(events)}}
    if attacks:
        federates["aggregator"] = {"use": "attacker", "attacks": list(attacks)}
        federates["grid"]["inputs"] = {"commands": ["aggregator.commands"]}
    return {"duration": duration, "exchange": exchange, "federates": federates}


def fault(at, duration=0.1, reactance=0.01):
    return {"at": at, "fault": {"bus": 7, "duration": duration, "reactance": reactance}}


def trips(result):
    operations = result.federates["grid"]["operations"]
    return [(round(one["time"], 3), one["target"], one["cause"]) for one in operations]


@pytest.mark.parametrize("mvar", [-350, -60, 300])
@pytest.mark.slow
def test_reactive_power_settles_on_the_volt_var_curve(run, mvar):
    result = run(scenario(60, [{"at": 1, "shunt": {"bus": 7, "change": f"{mvar} Mvar"}}]))
    voltage = result["grid.buses"]["bus7.vm"]
    expected = np.interp(voltage[60] / voltage[0], [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
    assert result["grid.inverters"]["gen7_1.q"][60] / 2 == pytest.approx(expected, abs=1e-3)
    assert (expected == 0) == (mvar == -60)


def test_active_power_settles_on_the_frequency_watt_curve(run):
    result = run(scenario(90, [{"at": 1, "load": {"bus": 7, "change": "-200 MW"}}]))
    beyond = result["grid.buses"]["bus7.freq"][90] - 60.036
    assert beyond > 0.05
    expected = 0.9 - beyond / 60 / 0.05
    assert result["grid.inverters"]["gen7_1.p"][90] / 2 == pytest.approx(expected, abs=1e-3)


def test_a_forged_curve_is_followed_within_its_response_time_and_then_undone(run):
    points = [[voltage, -0.3] for voltage in (0.9, 0.95, 1.05, 1.1)]
    attack = {"kind": "inverter-settings", "target": "distributed", "start": 1, "duration": 9}
    result = run(scenario(40, attacks=[attack | {"volt_var": {"points": points}}]))
    reactive = result["grid.inverters"]["gen8_1.q"] / 2
    assert reactive[[1, 6, 40]].tolist() == pytest.approx([0, 0.9 * -0.3, 0], abs=2e-3)
    assert result["grid.inverter_settings"]["gen8_1.vv_q1"][[1, 2, 11]].tolist() == [
        0.44,
        -0.3,
        0.44,
    ]
    spans = [(one.target, one.start, one.end) for one in result.attack_intervals]
    assert spans == [("gen7_1", 1, 10), ("gen8_1", 1, 10)]


def test_category_ii_trips_in_a_deep_fault_and_category_iii_only_pauses(run):
    deep = [fault(1, 0.2, 0.004)]
    second, third = (run(scenario(3, deep, solar={"category": c}, rate=100)) for c in ("II", "III"))
    assert trips(second) == [(1.16, "gen7_1", "under-voltage (UV2)")] and not trips(third)
    assert second["grid.inverters"]["gen7_1.p"].loc[1.17:].eq(0).all()
    assert third["grid.inverters"]["gen7_1.state"][[1, 1.2, 3]].tolist() == [1, 3, 1]
    # The standard wants 80% of the current back within 0.4 s.
    current = third["grid.inverters"]["gen7_1.current"]
    assert current[1.2] < 0.01 and current[1.6] > 0.8 * current[0]


@pytest.mark.slow
def test_a_tripped_unit_returns_after_five_healthy_minutes_and_ramps_for_five(run):
    result = run(scenario(650, [fault(5)], [HAIR_TRIGGER], exchange=5, commands_act="on-delivery"))
    (left, *_), (back, _, why) = trips(result)
    assert why == "return to service" and 300 < back - left < 320
    power = result["grid.inverters"]["gen7_1.p"]
    assert np.interp([back - 1, back + 150, 650], power.index, power) == pytest.approx(
        [0, 0.9, 1.8], abs=0.02
    )


@pytest.mark.parametrize("timing", ["next-exchange", "on-delivery"])
@pytest.mark.slow
def test_forged_limits_change_nothing_until_the_fault(run, timing):
    options = {"load_noise": 0.01, "commands_act": timing}
    twin, attacked, finer = (
        run(scenario(6, [fault(4)], attacks, exchange=exchange, **options))
        for attacks, exchange in (([], 1), ([HAIR_TRIGGER], 1), ([HAIR_TRIGGER], 0.1))
    )
    assert attacked["grid.buses"].loc[:4.05].equals(twin["grid.buses"].loc[:4.05])
    assert trips(attacked) == [(4.067, "gen7_1", "under-voltage (UV1)")] and not trips(twin)
    for stream in ("grid.inverters", "grid.inverter_settings"):
        assert attacked[stream].equals(finer[stream])
    assert [(one.target, one.start) for one in attacked.attack_intervals] == [("gen7_1", 2)]


def test_a_plant_can_be_given_a_trip_limit_but_no_curve(run):
    document = scenario(6, [fault(4)], [HAIR_TRIGGER | {"target": "grid-following"}])
    document["federates"]["grid"]["inverters"] = [{"kind": "grid-following", "replaces": 2}]
    assert trips(run(document))[0][1:] == ("gen2_1", "under-voltage (UV1)")
    document["federates"]["aggregator"]["attacks"][0]["volt_var"] = False
    with pytest.raises(cosim.InputError, match="gen2_1 has trip limits, and no curves"):
        run(document)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": "gen7_2"}, 'no inverter matches "gen7_2".*gen7_1'),
        ({"trips": {}}, "give `volt_var`"),
        ({"trips": {"uf1": {"limit": "1 pu", "after": 1}}}, "uf1.limit.*expected a value in Hz"),
        ({"trips": {"uv1": {"limit": 0.88, "after": 21}}}, "have those settings already"),
        ({"volt_var": {"points": [[1, 0], [0.9, 0], [1, 0], [1, 0]]}}, "must not fall"),
    ],
)
@pytest.mark.slow
def test_an_attack_that_cannot_act_is_refused(run, change, message):
    with pytest.raises(cosim.InputError, match=message):
        run(scenario(3, attacks=[HAIR_TRIGGER | change]))


@pytest.mark.parametrize(("start", "tripped"), [(2, False), (11, True)])
def test_the_audit_undoes_what_was_forged_before_its_last_poll(run, start, tripped):
    document = scenario(21, [fault(15)], [HAIR_TRIGGER | {"start": start}])
    audit = {"use": "settings-audit", "inputs": {"reported": "grid.inverter_settings"}}
    document["federates"]["audit"] = audit
    document["federates"]["grid"]["inputs"]["commands"].append("audit.commands")
    result = run(document)
    alarms = result["audit.alarms"]
    assert bool(trips(result)) == tripped and not alarms["gen8_1.alarm"].any()
    assert alarms.index[alarms["gen7_1.alarm"] > 0].tolist() == [20 if tripped else 10]
    assert result["grid.inverter_settings"]["gen7_1.uv1_time"][21] == 21


@given(st.lists(st.booleans(), min_size=1, max_size=60), st.integers(1, 8), st.integers(1, 9))
def test_a_trip_comes_after_so_many_samples_in_a_row_however_they_are_cut(low, needed, most):
    limits, times = np.zeros((2, 1, len(TRIPS)))
    limits[0, 0], times[0, 0] = 0.9, 0.1 * needed
    relays, vm = RideThrough(limits, times, [False], 60, 0.1), np.where(low, 0.8, 1)[:, None]
    done, acted = 0, []
    while done < len(low) and not acted:
        part = vm[done : done + min(most, relays.horizon())]
        acted, done = relays.watch(part, 60 + 0 * part, part > 0), done + len(part)
    first = "".join(map(str, map(int, low))).find("1" * needed)
    assert (acted, done) == (([(0, "uv1")], first + needed) if first >= 0 else ([], len(low)))


@pytest.mark.slow
def test_the_bundled_scenario_tells_its_story(run):
    variants = {
        "attacked": {},
        "clean": {"federates.aggregator.enabled": False},
        "defended": {"federates.audit.enabled": True},
    }
    results = {
        name: run("inverters", set=changes | {"compare": {}, "duration": 40, "seed": 7})
        for name, changes in variants.items()
    }
    lost = {name: one["grid.consequences"]["system.lost"].max() for name, one in results.items()}
    assert lost["attacked"] > 500 and lost["clean"] == lost["defended"] == 0
    assert (
        results["attacked"]["grid.buses"].loc[:30].equals(results["clean"]["grid.buses"].loc[:30])
    )
    steps = next(
        one for one in AndesGrid.charts(results["attacked"], "grid") if hasattr(one, "rows")
    )
    assert [row[3] for row in steps.rows] == ["under-voltage (UV1)", "shedding at 59.3 Hz"]
