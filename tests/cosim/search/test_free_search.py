"""The search over any signal, on a toy loop and on the surface of a real scenario."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.runtime.progress import Progress
from cosim.search.design import SearchDesign
from cosim.search.evolution import Evolution
from cosim.search.file import read
from cosim.search.screening import screen
from cosim.search.surface import Handle

TOYS = Path(__file__).with_name("toy_grid.py")
READS = {"inputs": {"readings": "meters.readings"}}
FEDERATES = {
    "grid": {"use": f"{TOYS}:Plant", "inputs": {"commands": "controller.commands"}},
    "meters": {"use": f"{TOYS}:Meters", "inputs": {"state": "grid.state"}},
    "limit": {"use": f"{TOYS}:Limit"} | READS,
    "controller": {"use": f"{TOYS}:Controller"} | READS,
}
SEARCH = {
    "scenario": {"duration": 4, "federates": FEDERATES},
    "waveform": {"streams": "meters.readings", "screening": 8, "durations": [4, 6]},
    "maximise": "frequency_hz",
    "meters": 1,
    "trials": 48,
    "confirm": 1,
}


@pytest.fixture(scope="module")
def design():
    search = {"scenario": "coordinated-field", "waveform": True, "maximise": "tie_line_pu"}
    return SearchDesign(read(search, {"duration": 50, "federates.grid.events": []}), Progress())


@pytest.mark.slow
def test_it_comes_near_the_known_worst_case_and_its_scenario_repeats_it(tmp_path, run):
    """The limit is 1, less a margin of 10%, and the heaviest meter counts half."""
    found = cosim.worst_case(SEARCH, out=tmp_path / "found", workers=1)
    worst = found.overall.defended
    assert worst.held == ["bus3"] and 0.3 < worst.harm < 0.452
    again = run(found.worst)
    moved = again["grid.state"] - cosim.load(again.folder / "variants/clean")["grid.state"]
    assert moved.abs().max().item() == pytest.approx(worst.harm)


@pytest.mark.slow
def test_the_harm_that_a_defence_adds_is_what_it_does_beyond_none(tmp_path):
    """With this "defence" the controller acts, and without it nothing can move the plant."""
    search = SEARCH | {
        "harm": "added",
        "trials": 8,
        "waveform": {"streams": "meters.readings", "screening": 0},
    }
    none = {"federates.controller.enabled": False}
    added = cosim.worst_case(search | {"undefended": none}, out=tmp_path / "a", workers=1).trials
    assert added["harm"].equals(added["impact"]) and added["harm"].max() > 0
    idle = cosim.worst_case(search, out=tmp_path / "b", workers=1)
    assert not idle.trials["harm"].any() and idle.worst is None


def test_screening_finds_two_channels_among_hundreds_in_forty_runs():
    handles = [Handle("s", f"bus{n}", q, "pu", (q,)) for q in "abc" for n in range(100)]
    matter, runs = {handles[117]: 1.0, handles[203]: 0.5}, []

    def probe(groups):
        runs.extend(groups)
        return [sum(matter.get(handle, 0) for handle in group) for group in groups]

    weights = screen(handles, probe, 40, 8)
    assert {int(i): weights[i] for i in np.flatnonzero(weights)} == {117: 1.0, 203: 0.5}
    assert len(runs) <= 40


def test_by_default_it_holds_instruments_logs_and_antennas_ahead_of_every_defence(design):
    surface = design.surface
    assert {"pmu.frames", "gps.reference"} <= set(surface.streams)
    assert not {"telemetry.areas", "clock.offset", "grid.buses"} & set(surface.streams)
    assert surface.durations == [50, 300] and surface.events[0] == []
    assert {key for events in surface.events for one in events for key in one} == {
        "at",
        "trip",
        "load",
        "fault",
    }
    values = Evolution(surface, np.zeros(len(surface.handles)), 1, 0, True).ask(1)[0]
    federates = design.as_scenario(values, "")["federates"]
    assert not federates["injection"]["enabled"]
    on_frames = [name for name, one in federates.items() if one.get("intercept") == "pmu.frames"]
    assert on_frames[0] == "waveform-pmu-frames"


@pytest.mark.parametrize("limit", [1, 3])
def test_proposals_keep_to_the_limit_use_every_freedom_and_follow_from_the_seed(design, limit):
    def proposals():
        evolution = Evolution(design.surface, np.zeros(len(design.surface.handles)), limit, 5, True)
        for _ in range(20):
            yield from (batch := evolution.ask(8))
            evolution.tell([len(str(values)) for values in batch])

    tried = list(proposals())
    assert tried == list(proposals())
    attacks = [
        [a for k, v in values.items() if k.endswith("attacks") for a in v] for values in tried
    ]
    assert {len({one["target"] for one in own}) for own in attacks} <= set(range(1, limit + 1))
    every = [one for own in attacks for one in own]
    assert {"add", "scale", "value", "silence", "stamp", "flags", "over", "period"} <= {
        k for one in every for k in one
    }
    assert any(one["start"] == 0 for one in every)
    assert {values["duration"] for values in tried} == {50, 300}
    for values in tried[::8]:
        (attacked,), twin = design.specs(values, True, [1]), design.twin(values, True, 1)
        ours, theirs = attacked.scenario(), twin.scenario()
        assert ours["duration"] == theirs["duration"] == values["duration"]
        assert ours["federates"]["grid"] == theirs["federates"]["grid"]


@pytest.mark.parametrize(
    ("waveform", "message"),
    [
        ({"streams": "meter.readings"}, 'Did you mean "meters.readings"'),
        ({"streams": "meters.readings", "targets": [9]}, 'there is no meter "9"'),
        ({"durations": [0]}, "greater than 0"),
    ],
)
def test_a_slip_is_named(waveform, message, tmp_path):
    with pytest.raises(cosim.InputError, match=message):
        cosim.worst_case(SEARCH | {"waveform": waveform}, out=tmp_path / "out")
