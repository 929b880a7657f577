import numpy as np
import pytest


@pytest.mark.parametrize("exchange", [0.3, 10])
def test_a_blamed_target_is_withheld_until_the_hold_after_its_alarm_is_over(run, toys, exchange):
    bias = {"kind": "bias", "target": "bus2", "start": 4, "duration": 2, "size": 20}
    reads = {"readings": "meters.readings@attacker"}
    federates = {
        "meters": {"use": toys("Meters")},
        "attacker": {"use": "attacker", "intercept": "meters.readings", "attacks": [bias]},
        "detector": {"use": toys("Magnitude"), "threshold": 6, "inputs": reads},
        "filter": {
            "use": "quarantine",
            "intercept": "meters.readings",
            "hold": 1.5,
            "inputs": {"alarms": "detector.alarms"},
        },
    }
    block = run({"duration": 10, "exchange": exchange, "federates": federates}).block(
        "filter.readings"
    )
    assert np.array_equal(
        block.missing, np.outer((block.time >= 4) & (block.time < 7.5), [0, 1, 0])
    )
