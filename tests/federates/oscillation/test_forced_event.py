import numpy as np
import pytest

from cosim import InputError

SWING = {"bus": 4, "frequency": "0.5 Hz", "amplitude": "20 MW", "duration": 8, "rise": 2, "fall": 4}


def scenario(**swing):
    events = [{"at": 1, "oscillation": SWING | swing}]
    grid = {"use": "andes", "case": "ieee39", "loads": "power", "events": events}
    return {"version": 1, "duration": 10, "federates": {"grid": grid}}


def test_the_power_that_flows_into_the_bus_grows_holds_and_fades(run):
    flows = run(scenario())["grid.branches"]
    drawn = -100 * flows[["line3_4.p_to", "line4_5.p_from", "line4_14.p_from"]].sum(axis=1)
    elapsed = drawn.index.to_numpy() - 1
    rising = (1 - np.cos(np.pi * np.clip(elapsed / 2, 0, 1))) / 2
    fading = (1 + np.cos(np.pi * np.clip((elapsed - 4) / 4, 0, 1))) / 2
    expected = 20 * rising * fading * np.sin(np.pi * elapsed)
    assert (drawn - drawn.iloc[0]).to_numpy() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("swing", "message"),
    [
        ({"rise": 5}, "together exceed it"),
        ({"bus": 99}, r"oscillation\.bus"),
        ({"amplitude": "3 Hz"}, r"events\[0\]\.oscillation"),
        ({"bus": 2, "amplitude": "5%"}, "no load here"),
    ],
)
def test_a_bad_oscillation_is_named(run, swing, message):
    with pytest.raises(InputError, match=message):
        run(scenario(**swing))
