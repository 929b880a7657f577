"""`cosim assess` from end to end: its files, and its attacks against the real estimator."""

import pandas as pd
import pytest

import cosim

SCENARIO = {
    "duration": 10,
    "exchange": 20,
    "federates": {
        "grid": {"use": "andes", "case": "rts24", "rate": 2, "model_error": 0.03},
        "rtu": {"use": "rtu", "errors": "field", "inputs": {"grid": "grid"}},
        "estimator": {"use": "scada-estimator", "inputs": {"scans": "rtu.scans"}},
    },
}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    out = tmp_path_factory.mktemp("assess") / "out"
    return cosim.assess(SCENARIO, out=out, substations=2, protect=2, place=1)


def test_its_tables_have_the_promised_columns(found):
    exposure, coverage = (pd.read_csv(found.folder / f"{n}.csv") for n in ("exposure", "coverage"))
    assert list(exposure) == ["branch", "substations", "unseen_mw", "held"]
    assert list(coverage) == ["detector", "target", "checked"] and coverage["checked"].all()
    # Bus 7 hangs on one line, which only its two ends measure.
    unbounded = exposure[exposure["unseen_mw"] == float("inf")]
    assert unbounded[["branch", "substations", "held"]].values.tolist() == [
        ["line7_8", 2, "bus7 bus8"]
    ]
    assert "At most one snapshot in twenty" in (found.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize("number", [0, 1], ids=["bounded", "unbounded"])
def test_a_written_attack_does_what_it_says_until_the_proposal_stops_it(found, run, number):
    attack = found.attacks[number]
    result = run(found.folder / attack.file)
    clean, protected = (cosim.load(result.folder / "variants" / n) for n in ("clean", "protected"))

    def false_flow(one):
        flows = [r["estimator.estimate"][f"{attack.branch}.p"].loc[48:] for r in (one, clean)]
        return 100 * (flows[0] - flows[1]).median()

    assert result.alarms.empty and false_flow(result) == pytest.approx(attack.flow_mw, rel=0.15)
    assert number or 0.4 < abs(false_flow(result)) / attack.bound_mw < 1
    assert abs(false_flow(protected)) < 0.1 * abs(attack.flow_mw) or len(protected.alarms)


def test_the_proposed_pmus_give_the_exposure_that_was_promised(found, tmp_path):
    again = cosim.assess(found.folder / "placed.yaml", out=tmp_path / "again", substations=2)
    assert again.mean_exposure == pytest.approx(found.place.mean_exposure, rel=1e-3)
    assert again.mean_exposure < found.mean_exposure


def test_a_way_round_the_bound_names_what_to_protect(tmp_path):
    changes = {"federates.pmu.enabled": True, "federates.grid.events": []}
    changes |= {"federates.estimator.robust": False, "federates.estimator.trust_frames": True}
    found = cosim.assess("scada", out=tmp_path / "out", set=changes, substations=1)
    (point,) = (point for point in found.weak_points if "GPS antenna" in point.text)
    assert point.protect == ["bus7", "bus8", "bus9", "bus10"]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("agc-load-step", {}, "nothing to assess"),
        (SCENARIO, {"protect": 25}, "only 24 substations"),
        (SCENARIO, {"substations": 4}, "give 1, 2 or 3"),
    ],
)
def test_what_cannot_be_assessed_is_refused(tmp_path, source, options, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.assess(source, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
