import numpy as np
import pytest


@pytest.fixture
def link(run, toys):
    def link(**settings):
        federates = {
            "meters": {"use": toys("Meters"), "rate": 100},
            "link": {"use": "link", "intercept": "meters.readings"} | settings,
        }
        return run({"duration": 200, "exchange": 20, "federates": federates}).block("link.readings")

    return link


def test_latency_is_what_the_scenario_states_and_order_is_kept(link):
    block = link(latency="250 ms", jitter="1 ms")
    delay = block.delivered - block.time
    assert delay.min() >= 0.25 and delay.mean() == pytest.approx(0.251, abs=5e-5)
    assert (np.diff(block.time) > 0).all() and block.delivered[-1] <= 200


def test_lost_values_are_marked_and_never_zero(link):
    block = link(loss="10%")
    assert block.missing.mean() == pytest.approx(0.1, abs=0.005)
    assert np.array_equal(np.isnan(block.values), block.missing)


def test_bursts_have_their_share_and_mean_length(link):
    lost = link(burst_loss=0.2, burst_length=8).missing
    assert lost.mean() == pytest.approx(0.2, abs=0.02)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(8, rel=0.1)
