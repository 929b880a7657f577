"""PMUs restart, GPS is lost, transformers drift, and RTUs report taps and shunts."""

import numpy as np
import pytest

from cosim import Quality, Stream
from cosim.errors import InputError
from cosim.federate import Context
from federates.measurement.drift import ChangingErrors
from federates.measurement.instruments import ErrorLimits
from federates.measurement.outages import drawn_outages
from federates.measurement.pmu import Pmu

DAY = 86400
GRID = {"use": "andes", "case": "rts24", "rate": 10}
MOVES = [
    {"at": 5, "tap": {"line": [11, 9], "steps": 2}},
    {"at": 9, "shunt": {"bus": 12, "change": "30 Mvar"}},
]


def timed(gps=None, pmu=None, **top):
    federates = {
        "grid": GRID,
        "gps": {"use": "time-source", "buses": [9, 10]} | (gps or {}),
        "clock": {"use": "clock", "inputs": {"reference": "gps.reference"}},
        "pmu": {
            "use": "pmu",
            "buses": [9, 10],
            "inputs": {"grid": "grid", "offset": "clock.offset"},
        }
        | (pmu or {}),
    }
    return {"duration": 20, "federates": federates} | top


def instrument(seed=0, duration=DAY, **settings):
    return Pmu("pmu", Pmu.Settings(**settings), Context(seed, duration))


def test_stated_events_change_what_they_name_and_nothing_else(run):
    events = [
        {"at": 3, "restart": {"bus": 10, "duration": 2}},
        {"at": 8, "error": {"bus": 9, "ratio": "1%"}},
        {"at": 10, "error": {"bus": 9, "line": [3, 9], "phase": "0.01 rad", "over": 5}},
    ]
    exact = {"voltage_noise": 0, "current_noise": 0}
    plain, changed = run(timed(pmu=exact)), run(timed(pmu=exact | {"events": events}))
    before, after = plain.block("pmu.frames"), changed.block("pmu.frames")
    time = after.time
    assert np.array_equal(np.isnan(after["bus10.vm"]), (time > 2.99) & (time < 4.99))
    assert after["bus9.vm"] / before["bus9.vm"] == pytest.approx(1 + 0.01 * (time > 7.99))
    turned = after["bus9.line3_9.ia"] - before["bus9.line3_9.ia"]
    assert turned == pytest.approx(0.01 * np.clip((time - 10) / 5, 0, 1), abs=1e-9)
    assert after["bus9.line4_9.im"] == pytest.approx(before["bus9.line4_9.im"])
    listed = changed.federates["pmu"]["operations"]
    assert [(o["time"], o["action"], o.get("until")) for o in listed] == [
        (3, "restart", 5),
        (8, "error", None),
        (10, "error", 15),
    ]
    assert not changed.attack_intervals


def test_a_clock_that_loses_gps_flags_its_frames_after_three_updates(run):
    result = run(timed(gps={"events": [{"at": 5, "outage": {"bus": 9, "duration": 8}}]}))
    frames = result.block("pmu.frames", ["bus9.vm", "bus10.vm"])
    unlocked = frames.quality & Quality.UNSYNCHRONISED != 0
    assert frames.time[unlocked[:, 0]][[0, -1]] == pytest.approx([7, 12.9])
    assert not unlocked[:, 1].any()
    assert result.federates["gps"]["operations"][0]["text"] == "GPS is lost at bus9."


def test_random_mishaps_do_not_depend_on_the_exchange_or_on_the_length_of_the_run(run):
    busy = {"errors": "field", "restarts": 500, "drift": "100%", "error_steps": 1000}
    short, long = (
        run(timed({"outages": 1000}, busy, duration=duration, exchange=exchange, seed=3))
        for duration, exchange in ((130, 0.7), (150, 50))
    )
    one, other = short.block("pmu.frames"), long.block("pmu.frames")
    assert np.array_equal(one.values, other.values[: len(one)], equal_nan=True)
    for name in ("gps", "pmu"):
        listed = short.federates[name]["operations"]
        assert listed and listed == long.federates[name]["operations"][: len(listed)]


def test_outages_come_at_their_rate():
    spans = drawn_outages(instrument(duration=100 * DAY), ["a", "b"], 5.0, (10, 1000))
    assert len(spans) == pytest.approx(1000, abs=4 * 1000**0.5)
    assert np.median([span.end - span.start for span in spans]) == pytest.approx(100, rel=0.3)


def test_a_drift_has_the_variance_of_its_process_and_of_the_data_sheet():
    pmu, names = instrument(drift=0.2), [f"bus{i}" for i in range(2000)]
    errors = ChangingErrors(pmu, names, ErrorLimits.of_class(0.5, np.zeros(len(names), bool)))
    minute, day = np.abs(errors.gains(np.array([60.0, DAY]))).std(axis=1)
    assert day == pytest.approx(0.2 * 0.005, rel=0.06)
    stated = Stream(meta=pmu.settings.drift_sheet()).meta["error_drift"]
    assert minute == pytest.approx(stated * 0.005 * 60**0.5, rel=0.06)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"events": [{"at": 1, "restart": {"bus": 3}}]}, r"restart.bus: there is no PMU"),
        ({"events": [{"at": 1, "error": {"bus": 3, "ratio": 0.1}}]}, "nothing is measured at bus3"),
        ({"events": [{"at": 1, "error": {"bus": 9, "line": [1, 2], "ratio": 0.1}}]}, "line1_2"),
        ({"events": [{"at": 1, "error": {"bus": 9}}]}, "give a `ratio` or a `phase`"),
        ({"events": [{"at": 1}]}, "exactly one of `restart`"),
        ({"drift": "20%"}, "needs an `accuracy_class`"),
    ],
)
def test_a_wrong_mishap_is_refused(run, settings, message):
    with pytest.raises(InputError, match=message):
        run(timed(pmu=settings))


def scanned(run, **rtu):
    rtu = {"use": "rtu", "scan": 3, "inputs": {"grid": "grid"}} | rtu
    return run({"duration": 15, "federates": {"grid": GRID | {"events": MOVES}, "rtu": rtu}})


def test_an_rtu_reports_a_move_at_its_next_scan_and_its_other_points_as_before(run):
    silent, scans = scanned(run), scanned(run, positions=True).block("rtu.scans")
    for channel, at, value in (("bus11.line11_9.tap", 5, 2), ("bus12.shunt", 9, 0.3)):
        assert at <= scans.time[scans[channel] != 0][0] <= at + 3
        assert scans[channel][-1] == pytest.approx(value)
    others = silent.block("rtu.scans").values
    assert np.array_equal(scans.values[:, : others.shape[1]], others)
    assert "set `positions: true`" in silent.federates["rtu"]["notes"][0]
