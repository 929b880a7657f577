import numpy as np
import pytest

import cosim


@pytest.fixture(scope="module")
def spoofed(tmp_path_factory):
    spoof = {"kind": "time-shift", "target": "bus7", "start": 2, "goal": "1 ms"}
    changes = {"duration": 6, "federates.grid.case": "kundur", "federates.grid.events": []}
    changes["federates.spoofer.attacks"] = [spoof]
    changes["federates.link"] = {"use": "link", "intercept": "pmu.frames", "jitter": 0.05}
    changes["federates.link.loss"] = 0.01
    return cosim.run("demo", set=changes, out=tmp_path_factory.mktemp("run"), report=False)


def replay_of(source, **settings):
    detector = {"use": "pmu-residual", "inputs": {"frames": "old.frames"}}
    federates = {"old": {"use": "replay", "source": str(source)} | settings, "detector": detector}
    return {"duration": 6, "exchange": 0.7, "federates": federates}


def test_a_replayed_run_scores_as_the_run_did(run, spoofed):
    again = run(replay_of(spoofed.folder))
    one, other = spoofed.block("link.frames"), again.block("old.frames")
    for part in ("time", "values", "quality", "delivered"):
        np.testing.assert_array_equal(getattr(one, part), getattr(other, part))
    assert other.stream.meta == one.stream.meta
    first, second = (result.summary["detectors"]["detector"] for result in (spoofed, again))
    assert first["detected"] == 1
    assert second == first | {"attacks": [first["attacks"][0] | {"federate": "old"}]}
    assert not {"old.buses", "old.offset", "old.labels", "old.scores"} & set(again.streams)


@pytest.mark.parametrize("name", ["grid.buses", "spoofer.labels", "gps.reference@gps"])
def test_the_truth_and_the_labels_are_never_played(run, spoofed, name):
    with pytest.raises(cosim.InputError, match=r"streams\.frames: .*never played"):
        run(replay_of(spoofed.folder, streams={"frames": name}))


def test_a_replay_never_overwrites_what_it_plays(run, spoofed):
    with pytest.raises(cosim.InputError, match="what this run reads"):
        run(replay_of(spoofed.folder), out=spoofed.folder, overwrite=True)
    assert len(spoofed["pmu.frames"]) == 181


@pytest.mark.parametrize(("unit", "value"), [(" (kV)", 230), ("", 132_790), (" (V)", 133)])
def test_voltages_on_another_base_are_refused(run, tmp_path, unit, value):
    (tmp_path / "field.csv").write_text(f"time,bus8.vm{unit}\n0,{value}\n1,{value}\n")
    with pytest.raises(cosim.InputError, match="median voltage"):
        run(replay_of(tmp_path / "field.csv", case="kundur"))


def test_a_table_in_volts_is_placed_on_a_case_and_attacked(run, spoofed, tmp_path):
    table = spoofed["pmu.frames"].loc[:1.9]
    frames = spoofed.describe("pmu.frames")
    kv = {bus["name"]: bus["kv"] for bus in frames.meta["network"]["buses"]}
    units = {"vm": " (kV)", "im": " (A)", "va": " (rad)", "ia": " (rad)"}
    field = table.copy()
    for channel in frames.channels:
        base = {"vm": kv[channel.target] / 3**0.5, "im": 1e5 / kv[channel.target] / 3**0.5}
        field[channel.name] *= base.get(channel.quantity, 1)
    field.columns = [
        c.name.replace("bus8", "East") + units.get(c.quantity, "") for c in frames.channels
    ]
    field.copy().assign(**{"East.VB.vm (kV)": 1.0}).to_csv(tmp_path / "field.csv")
    scenario = replay_of(tmp_path / "field.csv", case="kundur", rename={"East": "bus8"})
    bias = {"kind": "bias", "target": 8, "channels": "va", "start": 1, "size": "3 deg"}
    attacker = {"use": "attacker", "intercept": "old.frames", "attacks": [bias]}
    result = run(scenario, set={"federates.attacker": attacker})
    np.testing.assert_allclose(result["old.frames"], table, rtol=1e-12)
    assert result.alarms[["target", "start"]].values.tolist() == [["bus8", 1.0]]
    assert "bus8.VB.vm" in result.federates["old"]["notes"][0]
