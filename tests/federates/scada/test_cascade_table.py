"""The load that the cascade's table gives for each step, from samples that are too far apart."""

import numpy as np
import pytest

from cosim.results.operations import steps
from federates.grid.cascade_charts import _lost_after


def shed(time, stage, load):
    return {"time": time, "action": "shed", "cause": f"stage {stage}", "load_mw": load}


def trip(time):
    return {"time": time, "action": "opened", "cause": "overload"}


@pytest.mark.parametrize(
    ("operations", "lost", "expected"),
    [
        ([shed(0.3, 1, 10), shed(1, 2, 20), shed(1.03, 3, 40)], [0, 10, 70], [10, 30, 70]),
        ([shed(0.3, 1, 10), trip(0.6)], [0, 100, 100], [10, 100]),
        ([trip(0.3), shed(0.6, 1, 10)], [0, 100, 100], [90, 100]),
        ([shed(0.3, 1, 10), shed(0.6, 2, 20), shed(1.2, 1, 5)], [0, 30, 35], [15, 35]),
        ([shed(0.3, 1, 10), shed(2.1, 2, 20), trip(2.2)], [0, 10, 10], [10, 30, 30]),
    ],
    ids=["two stages", "then a trip", "after a trip", "stages overlap", "after the last sample"],
)
def test_a_step_counts_no_load_that_a_later_one_loses(operations, lost, expected):
    assert _lost_after(steps(operations), np.arange(3.0), np.array(lost, float)) == expected
