"""Streams that are kept at a lower rate, the disk that a run takes, and false alarms per day."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import cosim
from cosim import scenario
from cosim.report.run_page import page
from cosim.runtime.disk import disk_need
from cosim.scenario.plan import Plan
from cosim.scoring.impact import vitals
from federates.estimation.accuracy import compare


class Timer(cosim.Detector):
    """Alarms on the first bus for half a second, from 6.5 s and from 21 s."""

    frames = cosim.Input(quantity="vm")

    def score(self, frames):
        scores = np.zeros(frames.values.shape)
        scores[:, 0] = 2 * ((abs(frames.time - 6.75) < 0.251) | (abs(frames.time - 21.25) < 0.251))
        return scores


BIAS = {"kind": "bias", "target": 7, "channels": "vm", "size": 0.1, "start": 12, "duration": 2}
SCENARIO = {
    "duration": 30,
    "grace": 1,
    "federates": {
        "grid": {
            "use": "andes",
            "case": "kundur",
            "rate": 10,
            "events": [{"at": 5, "trip": {"line": "line7_8"}}],
        },
        "pmu": {"use": "pmu", "inputs": {"grid": "grid"}},
        "forger": {"use": "attacker", "intercept": "pmu.frames", "attacks": [BIAS]},
        "timer": {"use": Timer, "inputs": {"frames": "pmu.frames"}},
        "wls": {"use": "wls-estimator", "inputs": {"measurements": "pmu.frames"}},
    },
}
THIN = {"streams": "*", "every": "4 s", "before": 0.5, "after": 1}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return cosim.run(SCENARIO, out=tmp_path_factory.mktemp("whole"))


def expected(time, triggers):
    near = np.any([(time > t - 0.501) & (time < t + 1.001) for t in triggers], axis=0)
    return near | (np.round(time * 10) % 40 == 0) | (time > 29.499)


@pytest.mark.parametrize("exchange", [0.1, 7])
def test_a_thinned_stream_is_whole_around_events_alarms_and_attacks(whole, tmp_path, exchange):
    run = cosim.run(SCENARIO | {"record": THIN, "exchange": exchange}, out=tmp_path)
    for name in ("grid.buses", "grid.branches", "pmu.frames", "forger.frames"):
        full, kept = whole.block(name), run.block(name)
        rows = expected(full.time, [5, 6.5, 12, 21])
        assert np.array_equal(kept.time, full.time[rows])
        assert np.array_equal(kept.values, full.values[rows])
    for name in ("timer.scores", "timer.alarms", "forger.labels"):
        assert np.array_equal(run.block(name).values, whole.block(name).values)
    assert run.summary["detectors"] == whole.summary["detectors"]
    exact = vitals(whole)
    assert all(np.array_equal(series, exact[name]) for name, series in vitals(run).items())
    assert vitals(run).keys() == exact.keys()
    assert "Kept every 4 s" in (tmp_path / "report.html").read_text("utf-8")


def test_the_last_entry_wins_and_streams_are_compared_at_the_same_times(whole, tmp_path):
    record = [THIN | {"around": "alarms"}, "wls.*", {"streams": "grid.buses", "every": 2}]
    run = cosim.run(SCENARIO | {"record": record}, out=tmp_path)
    time = whole.block("pmu.frames").time
    assert np.array_equal(run.block("pmu.frames").time, time[expected(time, [6.5, 21])])
    assert len(run.block("wls.estimate")) == len(whole.block("wls.estimate"))
    ours, full = compare(run, "wls"), compare(whole, "wls")
    assert list(ours.time) == [0, 20, 30]
    assert np.array_equal(ours.truth, full.truth[np.isin(full.time, ours.time)], equal_nan=True)

    replay = {"duration": 5, "federates": {"tape": {"use": "replay", "source": str(tmp_path)}}}
    with pytest.raises(cosim.InputError, match="only every 4 s, so that cannot be played"):
        cosim.run(replay, out=tmp_path / "again")


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"streams": "*"}, r"record.*every: this key is required"),
        ([{"streams": "grid.bus", "every": 1}], r'record\[0\]: no stream matches "grid.bus"'),
        (["*", THIN | {"afer": 1}], r'record\[1\].afer: unknown key. Did you mean "after"'),
    ],
)
def test_a_wrong_entry_is_named(record, message):
    with pytest.raises(cosim.InputError, match=message):
        Plan(scenario.read(SCENARIO | {"record": record}))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["estimation", "oscillation", "agc-ramp", "scada", "flood"])
def test_every_chart_bears_thinned_streams(tmp_path, name):
    record = [{"streams": "*", "every": 7}, {"streams": "grid.b*", "every": 3, "around": []}]
    run = cosim.run(name, set={"duration": 45, "record": record}, out=tmp_path)
    assert run.status == "completed" and "Kept every 7 s" in (tmp_path / "report.html").read_text()


def test_a_run_of_hours_is_charted_in_hours_and_scored_per_day(run, toys):
    detector = {"use": toys("Magnitude"), "inputs": {"readings": "meters"}}
    federates = {"meters": {"use": toys("Meters")}, "detector": detector}
    sections = page(run({"duration": "3 h", "exchange": "1 h", "federates": federates})).sections
    items = {item.title: item for section in sections for item in section.items}
    assert "Per day" in items["Detectors"].columns
    assert items["detector"].traces[0]["x"][-1] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(("duration", "column"), [("9 min", "Per hour"), ("10 min", "Per day")])
def test_false_alarms_are_given_per_day_from_ten_minutes(run, toys, duration, column):
    detector = {"use": toys("Magnitude"), "inputs": {"readings": "meters"}}
    federates = {"meters": {"use": toys("Meters")}, "detector": detector}
    story = page(run({"duration": duration, "exchange": "1 min", "federates": federates}))
    items = {item.title: item for section in story.sections for item in section.items}
    assert column in items["Detectors"].columns


def test_the_estimate_of_the_disk_is_near_what_a_run_takes(whole):
    taken = sum(file.stat().st_size for file in (whole.folder / "streams").iterdir())
    assert disk_need(Plan(scenario.read(SCENARIO))).final == pytest.approx(taken, rel=0.25)


def test_a_run_that_cannot_fit_is_refused_and_replaces_nothing(whole, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5e6))
    with pytest.raises(cosim.InputError, match=r"It takes about [\d.]+ GB .* MB is free"):
        cosim.run(SCENARIO | {"duration": "24 h"}, out=whole.folder, overwrite=True)
    assert cosim.load(whole.folder).status == "completed"


def test_false_alarms_come_per_day_with_what_was_happening(whole):
    score = whole.summary["detectors"]["timer"]
    # The attack and its grace take 3 of the 30 s.
    assert score["false_alarms_per_day"] == pytest.approx(2 * 86400 / 27, rel=0.01)
    days = 2 / score["false_alarms_per_day"]
    assert stats.poisson.cdf(2, score["false_alarms_per_day_high"] * days) == pytest.approx(0.025)
    assert stats.poisson.sf(1, score["false_alarms_per_day_low"] * days) == pytest.approx(0.025)
    first, second = score["false_alarm_list"]
    assert (first["start"], second["start"]) == pytest.approx((6.5, 21))
    assert "line7_8" in second["during"][0] and second["during"][0].endswith("16 s before")
    assert "16 s before" in (whole.folder / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_long_study_keeps_its_impact_exact_and_lists_its_false_alarms(tmp_path):
    federates = {name: SCENARIO["federates"][name] for name in ("grid", "pmu", "timer")}
    step = {"kind": "command", "target": "gen1_1", "power": "50 MW", "start": 500}
    federates["grid"] = federates["grid"] | {"inputs": {"commands": "intruder.commands"}}
    federates["intruder"] = {"use": "attacker", "attacks": [step]}
    long = {"duration": 610, "exchange": 10, "federates": federates}
    study = cosim.batch(
        {"scenario": long, "seeds": [1], "twins": True}, out=tmp_path / "study", workers=1
    )
    runs = [
        cosim.run(
            long,
            seed=1,
            set={"federates.intruder.enabled": on},
            out=tmp_path / str(on),
            report=False,
        )
        for on in (True, False)
    ]
    attacked, clean = (run["grid.buses"].filter(like=".freq").mean(axis=1) for run in runs)
    assert study.runs["impact_frequency_hz"][0] == pytest.approx((attacked - clean).abs().max())
    assert study.scores["false_alarms_per_day"][0] == pytest.approx(2 * 86400 / 610)
    listed = (tmp_path / "study" / "false_alarms.csv").read_text("utf-8").splitlines()
    assert len(listed) == 3 and "line7_8" in listed[1]
