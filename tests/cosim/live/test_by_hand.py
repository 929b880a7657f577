"""What is done by hand becomes part of the scenario."""

import numpy as np
import pytest

from cosim import scenario
from cosim.errors import InputError
from cosim.live import forms, view
from cosim.live.history import MOST_EVENTS
from cosim.scenario.plan import Plan

SHIFT, BIAS = "Attack gps.reference: time-shift", "Attack pmu.frames: bias"
SMALL = {
    "duration": 60,
    "federates": {
        "grid": {"use": "andes", "case": "kundur", "load_noise": 0.005},
        "gps": {"use": "time-source", "kind": "gps"},
        "clock": {"use": "clock", "inputs": {"reference": "gps.reference"}},
        "pmu": {"use": "pmu", "inputs": {"grid": "grid", "offset": "clock.offset"}},
        "detector": {"use": "pmu-residual", "inputs": {"frames": "pmu.frames"}},
    },
}


def advance(live, exchanges):
    for _ in range(exchanges):
        live.step()


def stoppable(live):
    items = live.items(live.frame.plan, live.frame.time)
    return [key for key, item in items.items() if item.stop]


def shown(live, part, signal):
    lines = view.picture(live.frame, part, [signal])["signals"][0]["lines"]
    return {line["name"]: line["values"] for line in lines}


@pytest.mark.slow
def test_attacks_are_labelled_from_their_start_to_their_stop_and_repeat(session, repeats, tmp_path):
    live = session(SMALL, until=2)
    live.start("bus7", SHIFT, {"target": "7", "goal": "200 us", "duration": "1 s", "noise": ""})
    live.start("bus9", BIAS, {"target": "bus9", "channels": "vm", "size": "0.05 pu"})
    live.start("bus8", "Attack grid.commands: load-altering", {"target": "8", "size": "10 MW"})
    advance(live, 3)
    assert live.frame.attacked == {"bus7", "bus8", "bus9"}
    assert "bus9" in live.frame.blamed
    voltage = shown(live, "bus9", "bus9.vm in pmu.frames")
    assert voltage["reported"][-1] - voltage["true"][-1] == pytest.approx(0.05, abs=0.01)
    # The shift is held after its duration, so it too is still to be stopped.
    keys = stoppable(live)
    assert len(keys) == 3
    for key in keys:
        live.stop(key)
    advance(live, 3)
    assert not live.frame.attacked and not stoppable(live)
    assert "pmu-attacker no longer alters bus9" in [event.text for event in live.frame.events]

    result = live.episode.save(tmp_path / "live", report=False)
    spans = {attack.target: (attack.start, attack.end) for attack in result.attack_intervals}
    assert spans == {"bus7": (3, 5), "bus8": (2, 5), "bus9": (2, 5)}
    repeats(result)


def test_events_are_started_and_undone_and_repeat(session, repeats, tmp_path):
    live = session(SMALL, until=1)
    line = next(part for part in live.frame.signals.parts() if part.startswith("line7_8"))
    # Bus 6 has neither a fault nor a load in the case.
    live.start("bus6", "Event in grid: load", {"change": "50 MW"})
    live.start(line, "Event in grid: trip", {})
    live.start("bus6", "Event in grid: fault", {"duration": "5 s", "reactance": "1"})
    advance(live, 1)
    assert live.frame.opened == {line}
    for key in stoppable(live):
        live.stop(key)
    advance(live, 1)
    assert not live.frame.opened and not stoppable(live)
    switched = [event.text for event in live.frame.events if event.text.startswith(line)]
    assert switched == [f"{line} trips", f"{line} is reclosed"]
    events = live.episode.plan.federates["grid"].settings.events
    assert [event.load.change.value for event in events if event.load] == [50, -50]
    assert [event.fault.duration for event in events if event.fault] == [1]
    repeats(live.episode.save(tmp_path / "live", report=False))


def test_a_change_leaves_the_past_alone(session):
    live = session(SMALL, until=3)
    before = live.frame.blocks("pmu.frames")
    live.start("bus9", BIAS, {"target": "bus9", "channels": "vm", "size": "0.05 pu"})
    after = live.frame.blocks("pmu-attacker.frames")
    old, new = (np.vstack([block.values for block in blocks]) for blocks in (before, after))
    assert np.array_equal(old[:-1], new[:-1], equal_nan=True)


def test_the_picture_has_the_flows_of_the_power_flow(session):
    live = session(SMALL, until=1, **{"federates.grid.load_noise": 0})
    picture, network = view.picture(live.frame, "bus1", []), live.frame.signals.network
    for generator in network["generators"]:
        ends = [(b["from_bus"], b["to_bus"]) for b in network["branches"]]
        (index,) = (i for i, pair in enumerate(ends) if generator["bus"] in pair)
        power = generator["p"] * network["base_mva"]
        assert abs(picture["flows"][index]) == pytest.approx(power, rel=0.02)
        active = generator["p"] / network["branches"][index]["rating"]
        assert picture["loading"][index] == pytest.approx(active, rel=0.1)


def test_a_form_has_the_errors_of_the_file_and_a_refused_change_costs_nothing(session):
    live = session("field", until=1)
    typed = {"target": "bus61", "goal": "1 ms"}
    for texts in (typed, typed | {"goal": "5 MW"}, {"target": "16"}):
        with pytest.raises(InputError) as by_hand:
            live.start("bus16", SHIFT, texts)
        document = scenario.read("field")
        document.data["federates"]["spoofer"]["attacks"].append({"kind": "time-shift"} | texts)
        with pytest.raises(InputError) as by_file:
            Plan(document)
        found = [[(p.path, p.message) for p in e.value.problems] for e in (by_hand, by_file)]
        assert found[0] == found[1]
        assert str(by_hand.value).startswith("federates.spoofer.attacks[1].")
    live.step()
    assert live.frame.time == 2
    assert len(live.episode.plan.federates["spoofer"].settings.attacks) == 1


def test_no_code_path_or_other_time_is_accepted(session, tmp_path):
    live, marker = session(SMALL, until=1), tmp_path / "imported"
    (tmp_path / "own.py").write_text(f"open({str(marker)!r}, 'w').close()")
    kind, good = f"{tmp_path / 'own.py'}:Own", {"target": "7", "goal": "1 ms"}
    for key, texts, message in [
        (SHIFT, good | {"kind": kind}, "unknown key"),
        (SHIFT, good | {"start": "0"}, "unknown key"),
        (f"Attack gps.reference: {kind}", good, "cannot be started"),
        (SHIFT, good | {"goal": f"{{kind: '{kind}'}}"}, "expected a finite number"),
        (SHIFT, good | {"goal": "[1"}, "goal: this is not valid YAML"),
    ]:
        with pytest.raises(InputError, match=message):
            live.start("bus7", key, texts)
    with pytest.raises(InputError, match="cannot be stopped"):
        live.stop("federates.grid.case")
    assert not marker.exists()


def test_forms_come_from_the_settings_models(session):
    live = session(SMALL)
    fields = {f["name"]: f for f in forms.form(live.actions(live.frame, "bus7")[SHIFT])["fields"]}
    assert fields.keys() == {"target", "goal", "channels", "duration", "strategy", "noise"}
    assert (fields["goal"]["required"], fields["goal"]["unit"]) == (True, "s")
    assert fields["target"]["value"] == "bus7"
    assert fields["strategy"]["default"] in fields["strategy"]["choices"]


def test_a_grid_of_areas_takes_a_load_step_and_keeps_a_bounded_history(session):
    live = session("agc-load-step", duration=1000, exchange=1)
    assert view.outline(live.frame)["buses"] == []
    live.start("area1", "Event in grid: load", {"change": "0.01 pu"})
    advance(live, 70)
    kept = len(live.frame.exchanges)
    advance(live, 70)
    assert len(live.frame.exchanges) == kept < 70
    assert 0 < len(live.frame.events) <= MOST_EVENTS
    assert view.picture(live.frame, "area1", [])["signals"]


@pytest.mark.parametrize("wrong", ["rate: fast", "case: kundor"])
def test_a_problem_in_the_file_names_its_line(session, tmp_path, wrong):
    lines = ["duration: 5", "federates:", "  grid:", "    use: andes", f"    {wrong}"]
    (tmp_path / "own.yaml").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"own\.yaml:5"):
        session(tmp_path / "own.yaml")


def test_lab_equipment_is_refused(session):
    with pytest.raises(InputError, match="cannot be paused or run again"):
        session("lab-c37118")


def test_a_tap_and_a_shunt_are_moved_and_moved_back(session, tmp_path):
    live = session(SMALL, until=1)
    live.start("line1_5", "Event in grid: tap", {"steps": "2"})
    live.start("bus7", "Event in grid: shunt", {"change": "30 Mvar"})
    advance(live, 1)
    for key in stoppable(live):
        live.stop(key)
    advance(live, 1)
    assert not stoppable(live)
    positions = live.episode.save(tmp_path / "live", report=False)["grid.positions"]
    assert positions[["line1_5.tap", "bus7.shunt"]].values.tolist() == [[0, 0], [2, 0.3], [0, 0]]
