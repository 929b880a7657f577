import json
import re

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.results.intervals import Interval
from cosim.scoring.attacks import Attack, attacks_of
from cosim.scoring.impact import impact, vitals
from cosim.scoring.thresholds import Scorer
from cosim.scoring.traces import ScoreTrace


class OwnTimes(cosim.Detector):
    readings = cosim.Input()

    def score(self, readings):
        return self.scores.block(readings.time, np.abs(readings.values))


class EveryOther(cosim.Federate):
    stream = cosim.Input(intercept=True)

    def step(self, stream):
        return stream.rows(np.round(stream.time * 10) % 2 == 0)


@pytest.fixture
def attacked(run, toys):
    def attacked(attack, detector=OwnTimes, **between):
        attack = {"target": "bus2", "start": 4, "duration": 3} | attack
        federates = {
            "meters": {"use": toys("Meters")},
            "attacker": {"use": "attacker", "intercept": "meters.readings", "attacks": [attack]},
            **{name: {"intercept": "meters.readings"} | keys for name, keys in between.items()},
            "detector": {
                "use": detector,
                "threshold": 6,
                "inputs": {"readings": "meters.readings"},
            },
        }
        return run({"duration": 12, "federates": federates})

    return attacked


def test_a_detector_cannot_alarm_before_its_data_arrives(attacked):
    result = attacked({"kind": "bias", "size": 20}, link={"use": "link", "latency": 2})
    assert result.summary["detectors"]["detector"]["attacks"][0]["delay_s"] == pytest.approx(2)


def test_an_intermittent_attack_is_scored_once(attacked, toys):
    result = attacked({"kind": "drop", "probability": 0.15}, toys("Magnitude"))
    assert len(result.attacks) > 1 and result.summary["detectors"]["detector"]["missed"] == 1


def test_exported_labels_follow_their_samples_through_a_filter_that_drops_some(
    attacked, cli, tmp_path
):
    result = attacked({"kind": "bias", "size": 20}, thinner={"use": EveryOther})
    cli("export", result.folder, "--out", "data.parquet", "--stream", "meters.readings")
    table = pd.read_parquet(tmp_path / "data.parquet")
    assert len(table) == 61 and np.array_equal(table["bus2.vm.label"], table["bus2.vm"] > 10)
    assert table["attacked"].sum() == 15
    wrong = ["--stream", "meters.readings", "--stream", "meters.reading"]
    assert "Did you mean" in cli("export", result.folder, "--out", "other", *wrong, code=2).stderr


def judged(spans, raised, targets=("bus1", "bus2", "bus3")):
    """Return each attack's delay. Attacks and alarms are given as (target, start, end)."""
    time, scores = np.arange(60.0), np.zeros((60, len(targets)))
    for target, on, off in raised:
        scores[on:off, targets.index(target)] = 2
    trace = ScoreTrace(time, scores.max(axis=1), scores.argmax(axis=1), list(targets))
    attacks = [Attack((Interval("", *span),)) for span in spans]
    return Scorer(trace, None, attacks, range(len(attacks)), 5).delays(1)


EARLY, LATE = ("bus1", 2, 59), ("bus2", 40, 59)


@pytest.mark.parametrize(
    ("spans", "raised", "delays"),
    [
        ([EARLY, LATE], [("bus2", 41, 60)], [None, 1]),
        ([EARLY, LATE], [("bus1", 5, 60)], [3, None]),
        # An alarm that spills over from a named attack onto a neighbour finds no other attack.
        ([EARLY, LATE], [("bus1", 5, 42), ("bus3", 42, 60)], [3, None]),
        ([EARLY, LATE], [("bus3", 5, 30), ("bus3", 45, 60)], [3, None]),
        ([EARLY, LATE], [("bus3", 45, 60)], [None, 5]),
        ([EARLY, ("bus1", 40, 59)], [("bus1", 41, 60)], [None, 1]),
        ([("bus1", 2, 10), ("bus1", 12, 20)], [("bus1", 3, 10), ("bus1", 13, 20)], [1, 1]),
    ],
)
def test_an_alarm_counts_for_the_attack_that_it_is_for(spans, raised, delays):
    assert judged(spans, raised) == delays


def bias(target, start, size, **more):
    return {"kind": "bias", "target": target, "start": start, "size": size} | more


def toy(toys, attacks, **keys):
    reads = {"inputs": {"readings": "meters.readings"}}
    federates = {
        "meters": {"use": toys("Meters")},
        "attacker": {"use": "attacker", "intercept": "meters.readings", "attacks": attacks},
        "detector": {"use": toys("Magnitude"), "threshold": 6} | reads,
    }
    return {"duration": 12, "grace": 1, "federates": federates} | keys


@pytest.mark.parametrize("exchange", [0.3, 12])
def test_an_attack_on_every_meter_is_one_and_a_second_under_it_is_another(run, toys, exchange):
    attacks = [bias("bus*", 2, 20, duration=6), bias("bus2", 5, 0.01)]
    result = run(toy(toys, attacks, exchange=exchange))
    found = [(a.targets, a.start, a.end) for a in attacks_of(result)]
    assert found == [(["bus1", "bus2", "bus3"], 2, 8), (["bus2"], 5, 12)]
    score = result.summary["detectors"]["detector"]
    assert (score["detected"], score["missed"], len(score["attacks"])) == (1, 1, 4)


@pytest.mark.slow
def test_of_three_attacks_in_one_run_the_one_that_is_missed_counts_as_missed(toys, tmp_path):
    # The second is hidden behind the first in the highest score, and the third is too small.
    attacks = [bias("bus1", 2, 90), bias("bus2", 5, 20), bias("bus3", 5, 0.01)]
    (tmp_path / "three.yaml").write_text(json.dumps(toy(toys, attacks, exchange=12)))
    study = {"scenario": str(tmp_path / "three.yaml"), "seeds": 3, "twins": True}
    study = cosim.batch(study, out=tmp_path / "out", workers=1)
    assert np.allclose(study.scores[["detected", "named"]], 2 / 3)
    assert not study.runs["detector.detected"].any()
    assert (study.runs[["attacks", "detector.attacks_detected"]] == [3, 2]).all(axis=None)
    each = pd.read_csv(study.folder / "attacks.csv").groupby("targets")
    assert each["detected"].mean().to_dict() == {"bus1": 1, "bus2": 1, "bus3": 0}
    assert each["delay_s"].max().max() == 0 and each["score"].max()["bus3"] < 6
    page = (study.folder / "report.html").read_text("utf-8")
    assert re.search(r"attacker\[2\]: bias</td>\s*<td[^>]*>0% \[", page)


@pytest.mark.slow
def test_a_short_fault_has_the_same_impact_in_a_long_run(run):
    def voltage_impact(duration):
        fault = {"at": 10.03, "fault": {"bus": 8, "duration": 0.1, "reactance": 0.05}}
        grid = {"use": "andes", "case": "kundur", "rate": 30, "events": [fault]}
        scenario = {"duration": duration, "exchange": 100, "federates": {"grid": grid}}
        result = run(scenario | {"compare": {"calm": {"federates.grid.events": []}}})
        calm = cosim.load(result.folder / "variants" / "calm")
        lowest = [one["grid.buses"].filter(like=".vm").min(axis=1) for one in (calm, result)]
        found = impact(vitals(result), vitals(calm))["voltage_pu"]
        assert found == pytest.approx((lowest[0] - lowest[1]).max())
        return found

    assert voltage_impact(600) == pytest.approx(short := voltage_impact(100))
    assert short > 0.2


@pytest.mark.slow
def test_scripts_in_two_folders_each_get_their_own_helper(run, toys, tmp_path):
    for level in (1, 22):
        (folder := tmp_path / f"version{level}").mkdir()
        (folder / "level.py").write_text(f"LEVEL = {level}")
        (folder / "mine.py").write_text(
            "from cosim import *\n"
            "from level import LEVEL\n"
            "class Mine(Detector):\n"
            "    readings = Input()\n"
            "    def score(self, readings):\n"
            "        return 0 * readings.values + LEVEL\n"
        )
        mine = {"use": f"{folder}/mine.py:Mine", "inputs": {"readings": "meters"}}
        result = run(
            {"duration": 1, "federates": {"meters": {"use": toys("Meters")}, "mine": mine}}
        )
        assert (result["mine.scores"] == level).all(axis=None)
