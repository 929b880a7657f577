"""`suite-v3` on its first grid and one seed, with the short form of its audit."""

import json
import sys

import pytest

import cosim
from cosim.scenario import documents, registry

pytestmark = pytest.mark.slow

KINDS = ["hidden-spoof", "currents", "replay", "frequency", "silence"]


@pytest.fixture(scope="module")
def audit(root):
    sys.path.insert(0, str(root / "benchmarks"))
    import audit_suite

    yield audit_suite
    sys.path.remove(str(root / "benchmarks"))


@pytest.fixture(scope="module")
def study(audit, tmp_path_factory):
    """Some of its cases as they are, and two of them again with attackers that take no care."""
    keys = documents.read(registry.STUDIES / "suite-v3.yaml").data
    cases = [case for case in keys["cases"] if case["name"] in [f"rts24/{kind}" for kind in KINDS]]
    used = [*KINDS, "hidden-spoof-log", "grid", "gps", "pmu", "rtu", "wan"]
    for part in (keys, *cases):
        part["draw"] = {
            path: how for path, how in part["draw"].items() if path.split(".")[1] in used
        }
    for case in [case for case in cases if case["name"].endswith(("replay", "frequency"))]:
        careless = {key.replace("enabled", "conceal"): False for key in case["set"]}
        cases.append(
            case | {"name": f"rts24/careless-{case['name'][6:]}", "set": case["set"] | careless}
        )
    del keys["calibration"], keys["training"]
    keys |= {"scenario": str(registry.STUDIES / keys["scenario"]), "cases": cases, "seeds": [101]}
    keys["draw"]["federates.grid.day.start"] = ["12:00"]
    keys["set"] = {"federates.forest.enabled": False, "federates.Repeats.threshold": 0.9}
    keys["set"] |= {"federates.Servo.threshold": 5}
    rules = [audit.Rounding, audit.Repeats, audit.Servo]
    return cosim.batch(keys, out=tmp_path_factory.mktemp("v3") / "out", detectors=rules, workers=1)


def test_the_rules_find_careless_attackers_and_no_others(study, audit):
    found = audit.shares(study, ["Rounding", "Repeats", "Servo"])
    assert not found.loc[KINDS].any(axis=None)
    assert (
        found.loc["careless-frequency", "Rounding"] == found.loc["careless-replay", "Repeats"] == 1
    )


def test_the_combination_finds_all_that_can_be_seen(study):
    ours = study.attacks[study.attacks["detector"] == "recommended"].set_index("case")
    assert ours.index[~ours["visible"]].tolist() == ["rts24/silence"]
    assert ours["detected"].equals(ours["visible"])


def test_a_run_that_shared_its_grid_is_the_same_as_one_by_itself(study, run):
    stored = study["point3-seed101"]
    off = {f"federates.{name}": None for name in ("Rounding", "Repeats", "Servo")}
    alone = run(stored.folder / "scenario.yaml", set=off)
    assert all(alone[s].equals(stored[s]) for s in ("pdc.frames", "scada.scans", "shift.scores"))
    assert alone.federates["grid"]["operations"] == stored.federates["grid"]["operations"]


def test_a_result_is_set_beside_another_unless_it_was_changed(study, cli, tmp_path):
    result = json.loads((study.folder / "result.json").read_text())
    assert result["figures"]["recommended"]["detected"] == 1
    (tmp_path / "theirs.json").write_text(json.dumps(result), "utf-16")
    assert "recommended" in cli("compare", study.folder, tmp_path / "theirs.json").stdout
    result["figures"]["Servo"]["detected"] = 1.0
    (tmp_path / "theirs.json").write_text(json.dumps(result))
    assert "was changed" in cli("compare", tmp_path / "theirs.json", code=2).stderr
