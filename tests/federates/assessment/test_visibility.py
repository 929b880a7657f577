import pytest

import cosim
from federates.assessment.visibility import visibility_of_run


def run(tmp_path, attacks, **top):
    federates = {
        "grid": {"use": "pandapower", "case": "case14", "rate": 1},
        "rtu": {"use": "rtu", "scan": 1, "inputs": {"grid": "grid"}},
        "attacker": {"use": "attacker", "intercept": "rtu.scans", "attacks": attacks},
        "estimator": {"use": "scada-estimator", "period": 1, "inputs": {"scans": "rtu.scans"}},
    }
    return cosim.run({"duration": 40, "exchange": 40, "federates": federates} | top, out=tmp_path)


def test_noncentrality_is_what_the_attack_adds_to_the_estimators_statistic(tmp_path):
    bias = {"kind": "bias", "target": 4, "channels": "line4_5.p", "size": "30 MW", "start": 10}
    result = run(tmp_path, [bias])
    seen, statistics = visibility_of_run(result), result["estimator.statistics"].loc[10:]
    added = (statistics["system.chi_square"] - statistics["system.freedom"]).mean()
    assert seen.time[0] == 10
    assert seen.noncentrality.mean() == pytest.approx(added, rel=0.05)
    assert seen.to_estimator and seen.to_any


def test_false_data_that_fit_the_network_are_not_visible(tmp_path):
    stealth = {"kind": "stealth", "target": [4, 5], "flow": "30 MW", "start": 10}
    seen = visibility_of_run(run(tmp_path, [stealth]), every=5)
    assert seen.false_flow_mw.min() > 29
    assert not (seen.to_estimator or seen.to_any)


def test_a_protected_bus_is_neither_altered_nor_silenced(tmp_path):
    attacks = [
        {"kind": "bias", "target": [4, 5], "channels": "p", "size": "30 MW", "duration": 20},
        {"kind": "drop", "target": [4, 6], "start": 20},
    ]
    assert set(run(tmp_path, attacks, protected=[4]).attacks["target"]) == {"bus5", "bus6"}


def test_an_unknown_protected_bus_is_refused(tmp_path):
    with pytest.raises(cosim.InputError, match=r'protected\[1\].*no bus "44"'):
        run(tmp_path, [], protected=[4, 44])
