import numpy as np
import pytest

TIME = np.arange(101) / 10
DURING = (TIME > 3.95) & (TIME < 7.95)


@pytest.fixture
def attack(run, toys):
    """Attack meters whose true reading is the time."""

    def attack(*attacks, exchange=0.7):
        attacks = [{"target": "bus2", "start": 4, "duration": 4} | one for one in attacks]
        federates = {
            "meters": {"use": toys("Meters"), "slope": 1, "noise": 0},
            "attacker": {"use": "attacker", "intercept": "meters.readings", "attacks": attacks},
        }
        return run({"duration": 10, "exchange": exchange, "federates": federates})

    return attack


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"kind": "bias", "size": "5%"}, TIME + 0.05),
        ({"kind": "ramp", "slope": "0.5 pu/s"}, TIME + 0.5 * (TIME - 4)),
        ({"kind": "pulse", "size": 2, "width": 0.5, "period": 2}, TIME + 2 * (TIME % 2 < 0.45)),
        ({"kind": "scale", "factor": -1}, -TIME),
        ({"kind": "sinusoid", "size": 1, "frequency": 0.25}, TIME + np.sin(np.pi / 2 * (TIME - 4))),
        ({"kind": "replay", "length": 2}, 2 + TIME % 2),
        ({"kind": "freeze"}, 4 + 0 * TIME),
        ({"kind": "delay", "by": "1500 ms"}, TIME - 1.5),
        ({"kind": "drop"}, np.nan * TIME),
    ],
    ids=lambda value: value["kind"] if isinstance(value, dict) else "",
)
def test_each_kind_follows_its_formula_and_is_labelled_where_it_acts(attack, settings, expected):
    result = attack(settings)
    readings = result["attacker.readings"]
    assert np.allclose(readings["bus2.vm"], np.where(DURING, expected, TIME), equal_nan=True)
    assert np.array_equal(readings["bus1.vm"], TIME)
    assert np.array_equal(result["attacker.labels"], readings.to_numpy() != TIME[:, None])


def test_noise_has_its_size_whatever_the_exchange(attack):
    noise = {"kind": "noise", "size": 3, "target": "bus*", "start": 0, "duration": None}
    one, other = (attack(noise, exchange=size)["attacker.readings"] for size in (0.3, 10))
    assert one.equals(other)
    assert np.std(one.to_numpy() - TIME[:, None]) == pytest.approx(3, rel=0.15)


def test_overlapping_attacks_act_in_order_and_one_that_cancels_is_no_attack(attack):
    both = attack({"kind": "bias", "size": 1}, {"kind": "scale", "factor": 2})
    assert np.allclose(both["attacker.readings"]["bus2.vm"][DURING], 2 * (TIME[DURING] + 1))
    assert attack({"kind": "scale", "factor": 2}, {"kind": "scale", "factor": 0.5}).attacks.empty
