import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.results.intervals import Interval
from cosim.study.digest import ScoreTrace
from cosim.study.trials import Judge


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


def test_delay_runs_from_the_attack_that_is_hit():
    time = np.arange(60.0)
    attacks = [Interval("", "bus1", 2, 59), Interval("", "bus2", 40, 59)]
    trace = ScoreTrace(time, 2.0 * (time >= 41), np.ones(60, int), ["bus1", "bus2"], attacks)
    assert Judge(trace, None, 10).delay(1) == 1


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
