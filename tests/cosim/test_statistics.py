import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_auc_score

from cosim.report.study_page import roc_curve
from cosim.scoring import statistics
from cosim.scoring.detection import auc

scores = st.lists(st.integers(0, 6), min_size=1, max_size=30)


@given(scores, scores)
def test_auc_and_the_roc_curve_match_scikit_learn_with_ties(negative, positive):
    expected = roc_auc_score([0] * len(negative) + [1] * len(positive), negative + positive)
    false, true = roc_curve(negative, positive)
    assert auc(np.array(negative), np.array(positive)) == pytest.approx(expected)
    assert np.trapezoid(true, false) == pytest.approx(expected)


@given(st.integers(0, 20), st.integers(1, 20))
def test_a_share_has_wilsons_interval(hits, misses):
    expected = stats.binomtest(hits, hits + misses).proportion_ci(method="wilson")
    found = statistics.proportion([True] * hits + [False] * misses, range(hits + misses))
    assert found[1:] == pytest.approx(tuple(expected), abs=1e-6)


def test_repeating_the_same_seeds_does_not_narrow_an_interval():
    hits, seeds = [True] * 7 + [False] * 3, list(range(10))
    assert statistics.proportion(hits * 5, seeds * 5) == pytest.approx(
        statistics.proportion(hits, seeds)
    )


@pytest.mark.parametrize("shift", [0, 2])
def test_intervals_cover_the_truth(shift):
    random, truth = np.random.default_rng(1), stats.norm.cdf(shift / 2**0.5)
    aucs, medians = [], []
    for negative, positive in random.standard_normal((300, 2, 20)):
        found = statistics.area_under_curve(negative, positive + shift, 20)
        middle = statistics.median(positive + shift, range(20))
        aucs.append(found.low <= truth <= found.high)
        medians.append(middle.low <= shift <= middle.high)
    assert np.mean(aucs) > 0.92 and np.mean(medians) > 0.92


@pytest.mark.parametrize(("per", "wanted"), [("run", 0.05), ("sample", 0.01), ("hour", 2.0)])
def test_a_calibrated_rate_holds_on_fresh_runs(per, wanted):
    calibration, fresh = np.random.default_rng(2).standard_normal((2, 2000, 360))
    raised = fresh > statistics.threshold_for(list(calibration), 200, wanted, per)
    onsets = (raised[:, 1:] & ~raised[:, :-1]).sum()
    measured = {"run": raised.any(axis=1).mean(), "sample": raised.mean(), "hour": onsets / 200}
    assert measured[per] == pytest.approx(wanted, rel=0.3)
