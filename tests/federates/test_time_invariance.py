"""What holds for every installed detector and estimator, behind links that delay and lose samples.

Its results are the same for any `exchange`, and nothing that happens later changes a bit of them.
A new one is wired by the names of its inputs, so it needs an entry here only for a new name.
"""

from importlib.util import find_spec

import numpy as np
import pytest

import cosim
from cosim.federate import Port, declared
from cosim.scenario import registry
from cosim.scenario.documents import from_python
from cosim.scenario.plan import Plan

pytestmark = pytest.mark.slow

DURATION, LATER = 24.0, 19.4
SOURCES = {
    "frames": "pmu.frames",
    "measurements": "pmu.frames",
    "reference": "pmu.frames",
    "servo": "clock.servo",
    "scans": "rtu.scans",
    "areas": "telemetry.areas",
    "setpoints": "agc.setpoints",
    "breakers": "grid.breakers",
    "alarms": "pmu-residual.alarms",
    "members": "pmu-residual.scores",
}
# Spans are cut to this many seconds, so that each detector has an opinion well before `LATER`.
SHORTENED = {"warm_up": 5, "window": 4, "history": 4, "span": 2}
SETTINGS = {
    "agc-lstm": {"epochs": 1, "window": 0.5},
    "load-shift": {"wander": 0},
    "pmu-transients": {"period": 2},
    "residual-shift": {"period": 3, "memory": 6, "confirm": 1},
    "prony": {"pmu": 7, "order": 8},
    "wls-estimator": {"rate": 0.12},
}
# What these read is the truth, or comes from another program.
NOT_BEHIND_A_LINK = {"external-detector", "modes", "vector-error"}
# This one needs a grid with inverters, and has the last test to itself.
NOT_BEHIND_A_LINK |= {"settings-audit"}
# And this one a model from a dataset; test_windows.py holds its scores to that dataset's windows.
NOT_BEHIND_A_LINK |= {"window-model"}
SUBJECTS = {
    name: cls
    for name, cls in registry.installed_federates().items()
    if cls.role in ("detection", "estimation") and name not in NOT_BEHIND_A_LINK
    if name != "agc-lstm" or find_spec("jax")
}

# A method that has a second variant is tried in both.
SUBJECTS |= {
    f"{name}-network": cls
    for name, cls in SUBJECTS.items()
    if getattr(cls.Settings.model_fields.get("variant"), "default", None) == "paper"
}


def entry(name):
    cls = SUBJECTS[name]
    ports = declared(cls, Port)
    unknown = [key for key, port in ports.items() if key not in SOURCES and not port.optional]
    assert not unknown, f"add a source for the input {unknown} of {name} to SOURCES"
    fields = cls.Settings.model_fields
    spans = {
        key: most
        for key, most in SHORTENED.items()
        if key in fields and isinstance(fields[key].default, float) and fields[key].default > most
    }
    inputs = {key: SOURCES[key] for key in ports if key in SOURCES}
    use = name if name in registry.installed_federates() else name.removesuffix("-network")
    variant = {"variant": "network"} if use != name else {}
    return {"use": use, "inputs": inputs} | variant | spans | SETTINGS.get(name, {})


def world(later):
    """A grid with a trip and attacks, and if `later`, more of both that are listed first."""
    events = [{"at": 14.23, "trip": {"line": "line7_8"}}]
    on_frames = [
        {"kind": "noise", "target": 9, "channels": "va", "start": 11, "duration": 3, "size": 0.02},
        {"kind": "drop", "target": "*", "start": 16.2, "duration": 1.2},
    ]
    on_time = [{"kind": "time-shift", "target": 8, "start": 12, "duration": 10, "goal": "300 us"}]
    on_scans, on_areas = [], []
    if later:
        events += [
            {"at": LATER, "load": {"bus": 6, "change": "40 MW"}},
            {"at": LATER + 1, "fault": {"bus": 10, "duration": 0.05, "reactance": 0.1}},
            {"at": LATER + 2, "reclose": {"line": "line7_8"}},
        ]
        on_frames.insert(0, {"kind": "stealth", "target": 5, "angle": "1 deg", "start": LATER})
        on_time.insert(0, {"kind": "jam", "target": 2, "start": LATER})
        on_scans.append({"kind": "stealth", "target": 7, "angle": "1 deg", "start": LATER})
        on_areas.append({"kind": "ramp", "target": "area1", "slope": "9 mHz/s", "start": LATER})
    federates = {
        "grid": {
            "use": "andes",
            "case": "kundur",
            "rate": 10,
            "load_noise": 0.01,
            "events": events,
        },
        "gps": {"use": "time-source", "kind": "gps"},
        "clock": {"use": "clock", "inputs": {"reference": "gps.reference"}},
        "pmu": {"use": "pmu", "inputs": {"grid": "grid", "offset": "clock.offset"}},
        "rtu": {"use": "rtu", "inputs": {"grid": "grid"}},
        "telemetry": {"use": "area-telemetry", "inputs": {"grid": "grid.areas"}},
        # The grid does not obey it: a closed loop waits for the next exchange.
        "agc": {"use": "agc", "inputs": {"areas": "telemetry.areas"}},
    }
    attacked = {
        "pmu.frames": on_frames,
        "gps.reference": on_time,
        "rtu.scans": on_scans,
        "telemetry.areas": on_areas,
    }
    for stream, attacks in attacked.items():
        name = f"{stream.partition('.')[2]}-attacker"
        federates[name] = {"use": "attacker", "intercept": stream, "attacks": attacks}
    for stream in sorted(
        set(SOURCES.values()) - {SOURCES[k] for k in ("alarms", "members", "breakers")}
    ):
        link = {"latency": 0.03, "jitter": 0.05, "loss": 0.01, "burst_loss": 0.01}
        federates[f"{stream.partition('.')[2]}-link"] = {"use": "link", "intercept": stream} | link
    return federates


@pytest.fixture(scope="module")
def simulate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("invariance")
    subjects = {name: entry(name) for name in SUBJECTS}

    def simulate(name, federates, exchange):
        scenario = {"duration": DURATION, "exchange": exchange, "seed": 5, "federates": federates}
        return cosim.run(scenario, out=folder / name, report=False)

    lessons = simulate("lessons", world(False), 4)
    for name, cls in SUBJECTS.items():
        if issubclass(cls, cosim.Learner):
            scenario = {"duration": DURATION, "federates": world(False) | {name: subjects[name]}}
            learner = Plan(from_python(scenario, name), training=True).federates[name]
            blocks = {
                key: lessons.block(SOURCES[key], getattr(learner, key).names)
                for key in subjects[name]["inputs"]
            }
            lasting = [a for a in lessons.attack_intervals if a.end - a.start > 2]
            examples = learner.examples(lasting, **blocks)
            cls.save_model(folder / f"{name}.npz", learner.fit(examples))
            subjects[name]["model"] = str(folder / f"{name}.npz")
    return lambda name, exchange, later: simulate(name, world(later) | subjects, exchange)


@pytest.fixture(scope="module")
def usual(simulate):
    return simulate("usual", 1, later=False)


@pytest.fixture(scope="module", params=[0.07, DURATION])
def recut(simulate, request):
    return simulate(f"every-{request.param}", request.param, later=False)


@pytest.fixture(scope="module")
def eventful(simulate):
    return simulate("eventful", 1, later=True)


def outputs(run, name):
    return [stream for stream in run.streams if stream.partition(".")[0] == name]


@pytest.mark.parametrize("name", SUBJECTS)
def test_it_has_results_to_compare(usual, name):
    blocks = [usual.block(stream) for stream in outputs(usual, name)]
    early = [block.values[block.delivered < LATER] for block in blocks]
    assert any(len(np.unique(table[np.isfinite(table)])) > 1 for table in early)


@pytest.mark.parametrize("name", [*SUBJECTS, *world(False)])
def test_results_are_the_same_for_any_exchange(usual, recut, name):
    for stream in outputs(usual, name):
        one, other = usual.block(stream), recut.block(stream)
        for part in ("time", "delivered", "quality"):
            np.testing.assert_array_equal(
                getattr(other, part), getattr(one, part), f"{stream} {part}"
            )
        # A product of matrices is rounded differently for another number of rows.
        np.testing.assert_allclose(other.values, one.values, 1e-6, 1e-9, err_msg=stream)
    assert recut.federates[name]["notes"] == usual.federates[name]["notes"]


@pytest.mark.parametrize("name", [*SUBJECTS, *world(False)])
def test_what_happens_later_changes_no_bit_before_it(usual, eventful, name):
    assert not usual["pmu.frames"].equals(eventful["pmu.frames"])
    for stream in outputs(usual, name):
        assert eventful.describe(stream).to_json() == usual.describe(stream).to_json(), stream
        blocks = usual.block(stream), eventful.block(stream)
        one, other = (block.rows(block.delivered < LATER) for block in blocks)
        for part in ("time", "delivered", "quality", "values"):
            np.testing.assert_array_equal(
                getattr(other, part), getattr(one, part), f"{stream} {part}"
            )


def test_both_hold_for_the_audit_of_inverters_also_through_a_flood_and_a_cut(run):
    forged = {"kind": "inverter-settings", "trips": {"uv1": {"limit": 0.88, "after": 0.05}}}
    outages = [
        {"kind": "flood", "source": "office", "target": "centre", "rate": "30 Mb/s", "start": 3},
        {"kind": "cut", "target": "centre", "start": 9},
    ]

    def scores(exchange, *attacks):
        solar = [{"bus": bus, "kind": "distributed", "power": "50 MW"} for bus in (7, 8)]
        grid = {"use": "andes", "case": "kundur", "rate": 10, "inverters": solar}
        link = {"intercept": "grid.inverter_settings", "jitter": 0.05, "loss": 0.05}
        federates = {
            "grid": grid | {"commands_act": "on-delivery", "inputs": {"commands": "aggregator"}},
            "aggregator": {"use": "attacker", "attacks": [forged | one for one in attacks]},
            "intruder": {"use": "attacker", "attacks": [a | {"duration": 3} for a in outages]},
            "wan": {"use": "network", "inputs": {"commands": "intruder.commands"}},
            "link": {"use": "link", "inputs": {"network": "wan"}} | link,
            "audit": {"use": "settings-audit", "inputs": {"reported": "grid.inverter_settings"}},
        }
        return run({"duration": 42, "exchange": exchange, "federates": federates})["audit.scores"]

    first, later = {"target": 7, "start": 14.5}, {"target": 8, "start": 34.5}
    plain, eventful = scores(7, first), scores(7, later, first)
    assert plain.loc[20].tolist() == [1, 0] and not plain.loc[:14].any(axis=None)
    assert plain.equals(scores(0.3, first))
    assert plain.loc[:34].equals(eventful.loc[:34]) and not plain.equals(eventful)
