import numpy as np
import pytest

import cosim
from cosim import Block, Channel, Quality, Stream
from federates.attack.base import Site
from federates.attack.kinds.waveform import Waveform

TIME = np.arange(101) / 10
SINCE = TIME - 4
ON = SINCE > -0.01
CHANNELS = [("bus1.vm", "pu"), ("bus1.va", "rad"), ("bus1.line1_2.closed", ""), ("bus2.vm", "pu")]
STREAM = Stream([Channel(*one) for one in CHANNELS], 10.0, {"nominal_hz": 50.0})


def attacked(rows=7, **settings):
    """Attack bus 1 from 4 s on. Every true reading is the time."""
    attack = Waveform.model_validate({"kind": "waveform", "target": "bus1", "start": 4} | settings)
    alter = attack.prepare(Site(STREAM, attack.locate(STREAM), np.random.default_rng(0)))
    whole = STREAM.block(TIME, np.tile(TIME[:, None], 4))
    blocks = [whole.rows(np.arange(101)[i : i + rows]) for i in range(0, 101, rows)]
    for block in blocks:
        alter(block)
    after = Block.join(blocks)
    assert np.array_equal(after["bus2.vm"], TIME)
    return after


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"add": "5%"}, TIME + 0.05),
        ({"add": 2, "over": 4}, TIME + np.minimum(SINCE / 2, 2)),
        ({"add": 2, "width": 0.5, "period": 2}, TIME + 2 * ((TIME + 0.01) % 2 < 0.5)),
        ({"scale": 3, "over": 6}, TIME * (1 + SINCE / 3)),
        ({"value": 1}, 1 + 0 * TIME),
        (
            {"add": 1, "points": [[0, 0], [1, 2], [2, 0]], "period": 2},
            TIME + 2 - 2 * abs(TIME % 2 - 1),
        ),
        ({"stamp": "1.52 s"}, TIME - 1.5),
        ({"stamp": "-1.52 s"}, TIME),
        ({"silence": True, "width": 1}, np.where(SINCE < 0.99, np.nan, TIME)),
    ],
)
@pytest.mark.parametrize("rows", [1, 7, 101])
def test_each_effect_follows_its_formula_in_blocks_of_any_length(settings, expected, rows):
    after = attacked(rows, channels="vm", **settings)
    assert np.allclose(after["bus1.vm"], np.where(ON, expected, TIME), equal_nan=True)
    assert np.array_equal(after.missing, np.isnan(after.values))


def test_a_stamp_that_is_a_millisecond_ahead_turns_a_50_hz_phasor_back_by_18_degrees():
    after = attacked(stamp="1 ms")
    assert np.allclose(after["bus1.va"], TIME - ON * np.radians(18))
    assert np.array_equal(after["bus1.vm"], TIME)


def test_silence_and_flags_take_the_whole_frame():
    forged = attacked(width=2, silence=True)
    assert forged.missing[40:60, :3].all() and forged.missing.sum() == 60
    attack = Waveform(kind="waveform", target="bus1", start=4, flags=["invalid"])
    block = STREAM.block(TIME, np.ones((101, 4)), Quality.UNSYNCHRONISED)
    attack.prepare(Site(STREAM, attack.locate(STREAM), np.random.default_rng(0)))(block)
    assert (block.quality[ON, :3] == Quality.INVALID).all()
    assert (block.quality[~ON] == Quality.UNSYNCHRONISED).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "exactly one of add"),
        ({"add": 1, "silence": True}, "exactly one of add"),
        ({"add": 1, "period": 2}, "Give `width` or `points`"),
        ({"add": 1, "points": [[2, 1], [1, 0]]}, "in the order of their times"),
        ({"add": "1 Hz"}, "expected a value in pu"),
    ],
)
def test_a_slip_is_named(run, toys, settings, message):
    attacks = [{"kind": "waveform", "target": "bus2"} | settings]
    federates = {
        "meters": {"use": toys("Meters")},
        "attacker": {"use": "attacker", "intercept": "meters.readings", "attacks": attacks},
    }
    with pytest.raises(cosim.InputError, match=message):
        run({"duration": 1, "federates": federates})


def test_its_size_is_told_in_an_engineer_s_units():
    attack = Waveform(kind="waveform", target=1, stamp=1e-4, width=0.5, period=1200)
    assert attack.size_in_words() == "stamp 100 µs, width 500 ms, period 1,200 s"
