"""`agc-mle` under `variant: network`."""

import numpy as np
import pytest

import cosim
from federates.detection.agc.changes import ChangeTest

AGC = {"areas": "telemetry.areas", "setpoints": "agc"}
MLE = {"use": "agc-mle", "variant": "network", "window": 30, "history": 110}
OTHERS = ("mle", "uio", "kalman", "glr", "cross-check", "pmu")


def watched(attacks, events=()):
    federates = {name: {"enabled": False} for name in OTHERS} | {
        "grid": {"model_error": 0.03, "events": list(events)},
        "attacker": {"attacks": attacks},
        "rtu": {"use": "rtu", "errors": "field", "inputs": {"grid": "grid"}},
        "alone": MLE | {"inputs": AGC},
        "told": MLE | {"inputs": AGC | {"scans": "rtu.scans"}},
    }
    return {"extends": "agc-detectors", "duration": 175, "seed": 7, "federates": federates}


def test_the_score_is_chows_statistic_made_normal():
    random = np.random.default_rng(0)
    x = random.standard_normal((100, 2))
    y = x @ [1.0, -2.0] + random.standard_normal(100) + (np.arange(100) >= 70) * x[:, 0]

    def misfit(rows):
        return np.linalg.lstsq(np.column_stack([x[rows], 1 + 0 * y[rows]]), y[rows])[1][0]

    early, late = misfit(slice(70)), misfit(slice(70, None))
    chi_square = (misfit(slice(None)) - early - late) / max(early / 70, late / 30)
    scores = ChangeTest(2, np.eye(1), 30, 70, 1).update(x, y[:, None])[:, 0]
    assert np.isnan(scores[:-1]).all()
    from scipy.stats import chi2, norm

    assert scores[-1] == pytest.approx(norm.isf(chi2.sf(chi_square, 3)), rel=0.05)


def test_with_no_change_the_score_has_a_normal_tail():
    random = np.random.default_rng(1)
    x, y = random.standard_normal((2, 40_000, 3))
    scores = ChangeTest(3, np.eye(3), 60, 200, 1).update(x, y + x)
    assert np.nanmean(scores[260:] > 1.645) == pytest.approx(0.05, abs=0.015)


def test_a_single_ramp_is_put_down_to_its_area(run):
    result = run(watched([{"kind": "ramp", "target": "area2", "start": 145, "slope": "15 mHz/s"}]))
    alarms = result.alarms[result.alarms.federate == "alone"]
    assert alarms.target.iloc[0] == "area2" and not {"area1", "area3"} & set(alarms.target)
    assert 145 < alarms.start.min() < 152


def test_the_scans_tell_a_coordinated_ramp_from_a_real_one(run):
    false = run(watched([{"kind": "coordinated-ramp", "start": 145, "slope": "6 mHz/s"}]))
    real = run(watched([], [{"at": 145, "load": {"change": "-656 MW", "over": 30}}]))
    assert set(false.alarms.federate) == {"told"} and false.alarms.start.min() > 145
    assert real.alarms.empty


def test_scans_with_no_load_are_refused(run):
    scenario = watched([])
    scenario["federates"]["rtu"]["buses"] = [30]
    with pytest.raises(cosim.InputError, match="the power of no load"):
        run(scenario)
