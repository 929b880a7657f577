"""The control room and its attackers, under conditions and settings beside the usual ones."""

import numpy as np
import pytest

import cosim
from cosim.report.run_page import page
from cosim.scoring.attacks import attacks_of

OWN = """
import numpy as np
from cosim import Channel, Federate, Output, Stream
from federates.toolkit import Attack, Injection

class Unwritten(Attack): ...

class Silent(Injection): ...

class Forgetful(Attack):
    def prepare(self, site): ...

class Copying(Attack):
    def prepare(self, site):
        return lambda block: block.with_values(block.values + 1)

class Reaching(Attack):
    def prepare(self, site):
        def alter(block):
            block.values[self.active(block.time), site.stream.index(["bus5.vm"])[0]] += 0.1
        return alter

class Recloser(Federate):
    commands = Output()

    def setup(self):
        self.commands = Stream([Channel("line2_4.closed")], 2)

    def step(self):
        times = self.window.times(2)
        return self.commands.block(times, (times != 4.5)[:, None])
"""
PMU = {"use": "pmu", "rate": 5, "inputs": {"grid": "grid"}}


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    return lambda name: f"{tmp_path}/own.py:{name}"


@pytest.fixture
def room(run):
    """Run RTS-24 with RTUs and an estimator. Keywords are merged into those federates."""

    def room(*attacks, duration=4, exchange=2, **changes):
        federates = {
            "grid": {"use": "andes", "case": "rts24", "rate": 5},
            "rtu": {"use": "rtu", "inputs": {"grid": "grid"}},
            "estimator": {"use": "scada-estimator", "inputs": {"scans": "rtu"}},
        }
        if attacks:
            federates["attacker"] = {"use": "attacker", "intercept": "rtu", "attacks": [*attacks]}
        if any(attack["kind"] in ("command", "load-altering") for attack in attacks):
            federates["grid"]["inputs"] = {"commands": "attacker.commands"}
        federates |= {name: federates.get(name, {}) | more for name, more in changes.items()}
        return run({"duration": duration, "exchange": exchange, "federates": federates})

    return room


def trips(*at_and_line):
    return {"events": [{"at": at, "trip": {"line": line}} for at, line in at_and_line]}


def switched(result):
    return [(o["time"], o["action"]) for o in result.federates["grid"]["operations"]]


def test_voltages_that_read_zero_beside_live_flows_raise_an_alarm(room):
    zero = {"kind": "scale", "target": "*", "channels": "vm", "factor": 0}
    assert room(zero, estimator={"most_removed": 0}).alarms["start"].min() == 4


def test_snapshots_that_are_quicker_than_the_scans_take_no_trip_for_an_attack(room):
    result = room(duration=8, grid=trips((1, [2, 4])), estimator={"period": 1, "wander": "1%"})
    assert (result["estimator.statistics"]["system.removed"] > 0).sum() >= 2
    assert result.alarms.empty


def test_angles_are_against_a_bus_that_has_an_rtu(room):
    result = room(rtu={"buses": [16, 17]})
    estimate, truth = result["estimator.estimate"].iloc[-1], result["grid.buses"].iloc[-1]
    seen = ["bus14.va", "bus16.va", "bus17.va", "bus22.va"]
    assert np.allclose(estimate[seen], truth[seen], atol=0.005)


def test_pmus_add_voltages_alone_and_the_breakers_that_no_rtu_reports(room):
    both = {"inputs": {"scans": "rtu", "frames": "pmu"}}
    plain, joined = room(), room(estimator=both, pmu=PMU | {"buses": [3, 9], "currents": False})
    freedom = [r["estimator.statistics"]["system.freedom"].iloc[-1] for r in (plain, joined)]
    assert freedom[1] - freedom[0] == 4 - 1
    meters = {"rtu": {"buses": [16, 17]}, "pmu": PMU | {"buses": [2, 4, 9]}}
    result = room(duration=8, grid=trips((1, [2, 4])), estimator=both, **meters)
    assert result["estimator.estimate"]["line2_4.closed"].iloc[-1] == 0 and result.alarms.empty


def test_nothing_is_scanned_or_estimated_after_a_collapse(room):
    surge = {"loads": "power", "events": [{"at": 1, "load": {"bus": 6, "change": "3000 MW"}}]}
    result = room(duration=10, exchange=10, grid=surge)
    assert result.status == "collapsed" and result["rtu.scans"].index[-1] == 1
    assert result["estimator.statistics"].index[-1] <= result.summary["simulated_s"] < 2


def test_the_dispatch_copes_with_phase_shifters_and_very_short_lines(room):
    grid = {"use": "pandapower", "case": "case89pegase", "rate": 1}
    dispatch = {"use": "dispatch", "inputs": {"estimate": "estimator.estimate"}}
    result = room(duration=1, grid=grid, dispatch=dispatch)
    assert result.status == "completed" and result.federates["dispatch"]["redispatches"] == 1


def test_a_sender_recloses_within_one_exchange_and_a_standing_command_does_not(room, own):
    grid = trips((3, [2, 4])) | {"inputs": {"commands": "sender"}}
    result = room(duration=8, grid=grid, sender={"use": own("Recloser")})
    assert switched(result) == [(3, "opened"), (6, "closed")]


def test_each_breaker_attack_acts_in_its_turn_and_the_cascade_leads_the_report(room):
    close = {"kind": "command", "target": [2, 4], "closed": True}
    attacks = [close | {"start": 2}, close | {"start": 1, "closed": False}, close | {"start": 4}]
    result = room(*attacks, duration=5, exchange=1, grid=trips((3, [2, 4])))
    assert switched(result) == [(1, "opened"), (2, "closed"), (3, "opened"), (4, "closed")]
    titles = [section.title for section in page(result).sections if section.items]
    assert [title for title in titles if title][:2] == ["The cascade", "Detection"]


def test_commands_are_scored_for_as_long_as_the_grid_obeyed_them(room):
    step = {"kind": "load-altering", "target": 3, "size": "10 MW", "start": 1, "duration": 1.5}
    opening = {"kind": "command", "target": [2, 4], "closed": False, "start": 2, "duration": 1}
    result = room(step, opening, step | {"target": 4, "duration": 0.5}, duration=6)
    spans = sorted((attack.kind, attack.start, attack.end) for attack in attacks_of(result))
    assert spans == [("command", 2, 6), ("load-altering", 2, 4)]
    (note,) = result.federates["attacker"]["notes"]
    assert note.startswith("attacks[2] does nothing")


def test_stealth_beside_a_very_short_line_takes_the_neighbours_alone(room):
    attack, neighbours = {"kind": "stealth", "target": 6, "angle": 0.1}, [5, 6, 7, 11, 31]
    grid, frames = {"case": "ieee39"}, {"intercept": "pmu"}
    for result in (
        room(attack, grid=grid),
        room(attack | {"meters": neighbours}, grid=grid, pmu=PMU, attacker=frames),
    ):
        assert set(result.attacks["target"]) == {f"bus{n}" for n in neighbours}


def test_stealth_lets_a_dead_bus_read_dead(room):
    attack, grid = {"kind": "stealth", "target": 4, "angle": 0.05}, trips((1, [2, 4]), (1, [4, 9]))
    result = room(attack, grid=grid, pmu=PMU, attacker={"intercept": "pmu"})
    assert result.attacks["end"].max() < 1.5


MOVE = {"kind": "load-redistribution", "target": 4, "away_from": 5, "size": "10 MW"}


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        ({"kind": "stealth", "target": 21, "voltage": 0.02}, "target: no meter measures this"),
        ({"kind": "stealth", "target": 1, "angle": 0.02}, "target: no meter measures this"),
        ({"kind": "stealth", "target": [1, 2], "flow": "1e6 MW"}, "target: no state of the"),
        ({"kind": "stealth", "target": 1, "flow": "1 MW"}, "target: this needs one line"),
        (MOVE | {"size": "3000 MW"}, "size: the network has no power flow"),
        (MOVE | {"away_from": [5, 4]}, "away_from: bus4 is under `target` too"),
        (MOVE | {"target": [4, 11]}, "target: bus11 has no load"),
        ({"kind": "false-status", "target": [16, 17]}, "target: no meter reports the breaker"),
        ({"kind": "load-altering", "target": 3}, "give `size`, `gain` or both"),
        ({"kind": "load-altering", "target": 11, "size": 1}, "target: there is no load"),
    ],
)
@pytest.mark.slow
def test_an_attack_that_cannot_work_is_refused(room, attack, message):
    with pytest.raises(cosim.InputError, match=message):
        room(attack, rtu={"buses": [1, 2]})


def test_slips_in_a_users_own_kind_are_named(room, own):
    for name, message in (
        ("Unwritten", "Unwritten needs a method `prepare"),
        ("Silent", "Silent needs a method `signal"),
        ("Forgetful", "its `prepare` must return a function"),
    ):
        with pytest.raises(cosim.InputError, match=rf"attacks\[0\].kind: {message}"):
            room({"kind": own(name), "target": 3})
    with pytest.raises(cosim.RunError, match="in place"):
        room({"kind": own("Copying"), "target": 3})


def test_a_users_kind_is_scored_on_all_that_it_altered(room, own):
    bias = {"kind": "bias", "target": 9, "channels": "vm", "size": 0.1, "start": 2}
    result = room({"kind": own("Reaching"), "target": 3, "start": 1}, bias)
    assert [attack.targets for attack in attacks_of(result)] == [["bus5"], ["bus9"]]


def test_cut_off_ends_alterations_and_set_points(room):
    bias = {"kind": "bias", "target": 9, "channels": "vm", "size": 0.1, "cut_off": 3}
    step = {"kind": "load-altering", "target": 3, "size": "10 MW", "cut_off": 3}
    spans = room(bias, step, duration=6).attacks[["target", "start", "end"]].values.tolist()
    assert sorted(spans) == [["bus3", 2, 4], ["bus9", 0, 3]]
    stored = room(bias, bias | {"cut_off": None}).folder / "scenario.yaml"
    assert stored.read_text().count("cut_off") == 1
