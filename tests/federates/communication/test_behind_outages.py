"""Every bundled detector and estimator, behind a network that is flooded and cut."""

import numpy as np
import pytest

import cosim
from cosim.learning import Learner
from cosim.scenario import registry
from cosim.scenario.documents import from_python
from cosim.scenario.plan import Plan
from cosim.study.workers.job import _examples

FRAMES = {"frames": "pmu.frames"}
TIMING = {"inputs": FRAMES | {"servo": "clock.servo"}}
AGC = {"inputs": {"areas": "telemetry.areas", "setpoints": "agc.setpoints"}}
STATES = {"inputs": {"measurements": "pmu.frames", "breakers": "grid.breakers"}}
SHORT = {"warm_up": 10, "window": 8}
READERS = {
    "agc-cross-check": {"inputs": {"areas": "telemetry.areas", "reference": "pmu.frames"}},
    "agc-glr": AGC | SHORT,
    "agc-kalman": AGC | {"warm_up": 15},
    "agc-lstm": AGC | {"epochs": 1},
    "agc-mle": AGC | {"window": 8, "history": 5},
    "agc-uio": AGC | {"history": 10},
    "clock-autoencoder": TIMING | SHORT,
    "clock-correlation": TIMING | SHORT,
    "clock-cusum": {"inputs": {"servo": "clock.servo"}, "warm_up": 10},
    "clock-forest": TIMING | SHORT,
    "clock-glr": TIMING | {"warm_up": 10},
    "clock-learned-correlation": TIMING | SHORT,
    "pmu-integrity": TIMING,
    "prony": {"inputs": FRAMES, "pmu": 7},
    "time-error": TIMING,
    "combination": {"inputs": {"members": "pmu-residual.scores"}},
    "pmu-transients": {"inputs": FRAMES, "period": 2},
    "residual-shift": {"inputs": FRAMES | {"scans": "rtu.scans"}, "period": 4, "memory": 8},
    "scada-estimator": {"inputs": FRAMES | {"scans": "rtu.scans"}},
}
READERS |= dict.fromkeys(["cluster-observer", "naive-observer", "trusted-observer"], STATES)
READERS["wls-estimator"] = STATES | {"rate": 1}
BUNDLED = {
    use: cls
    for use, cls in registry.installed_federates().items()
    if cls.role in ("detection", "estimation") and not cls.open_ports
    if use != "settings-audit"  # which needs inverters, and is in test_time_invariance.py
    if use != "window-model"  # which needs a dataset, and is in test_windows.py
}
# A detector that is added later is tried too, on the PMUs' frames unless it is listed above.
READERS = {use: {"use": use} | READERS.get(use, {"inputs": FRAMES}) for use in BUNDLED}
for use, cls in list(BUNDLED.items()):
    if getattr(cls.Settings.model_fields.get("variant"), "default", None) == "paper":
        BUNDLED[f"{use}-network"] = cls
        short = {"span": 2} if "span" in cls.Settings.model_fields else {}
        READERS[f"{use}-network"] = READERS[use] | {"variant": "network"} | short


FLOOD = {"kind": "flood", "source": "office", "target": "centre", "duration": 5}
OUTAGES = [
    {"kind": "cut", "target": "centre", "duration": 2},
    FLOOD | {"rate": "30 Mb/s", "size": 1500, "start": 24},
    FLOOD | {"rate": "10 Mb/s", "start": 31},
    {"kind": "cut", "target": 7, "start": 38, "duration": 4},
    {"kind": "cut", "target": "centre", "start": 44, "duration": 4},
    {"kind": "cut", "target": [9, 10], "start": 50},
]


def scenario(readers, attacks=(), spoofs=()):
    federates = {
        "grid": {"use": "andes", "case": "kundur", "rate": 10, "load_noise": 0.01},
        "gps": {"use": "time-source"},
        "spoofer": {"use": "attacker", "intercept": "gps.reference", "attacks": list(spoofs)},
        "clock": {"use": "clock", "inputs": {"reference": "gps.reference"}},
        "pmu": {"use": "pmu", "inputs": {"grid": "grid", "offset": "clock.offset"}},
        "rtu": {"use": "rtu", "inputs": {"grid": "grid"}},
        "telemetry": {"use": "area-telemetry", "inputs": {"grid": "grid.areas"}},
        "agc": {"use": "agc", "inputs": {"areas": "telemetry.areas"}},
        "intruder": {"use": "attacker", "attacks": list(attacks)},
        "wan": {"use": "network", "inputs": {"commands": "intruder.commands"}},
    }
    federates["intruder"]["enabled"] = bool(attacks)
    for stream in ("pmu.frames", "rtu.scans", "telemetry.areas", "clock.servo"):
        link = {"use": "link", "intercept": stream, "wait": 0.05, "inputs": {"network": "wan"}}
        federates[f"{stream.partition('.')[0]}-link"] = link
    return {"duration": 70, "exchange": 5, "federates": federates | readers}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Train the learners, on a run that has its own gaps."""
    folder = tmp_path_factory.mktemp("models")
    spoofs = [{"kind": "time-shift", "target": [5, 8], "start": 25, "duration": 20, "goal": 1e-3}]
    attacks = [{"kind": "cut", "target": 7, "start": 60, "duration": 2}]
    result = cosim.run(scenario({}, attacks, spoofs), out=folder / "run", report=False)
    learners = {use: READERS[use] for use, cls in BUNDLED.items() if issubclass(cls, Learner)}
    plan = Plan(from_python(scenario(learners, attacks, spoofs), "training"), training=True)
    result.summary["federates"] |= plan.describe()
    for use in learners:
        learner = plan.federates[use]
        learner.save_model(folder / f"{use}.npz", learner.fit(_examples(plan, use, result)))
    return READERS | {u: READERS[u] | {"model": str(folder / f"{u}.npz")} for u in learners}


@pytest.mark.slow
def test_each_runs_through_outages_and_works_again_afterwards(run, trained):
    result = run(scenario(trained, OUTAGES))
    assert result.status == "completed"
    frames = result.block("pmu-link.frames")
    assert frames.missing[(frames.time > 25) & (frames.time < 29)].all()
    for use in trained:
        written = [s for s in result.streams if s.startswith(f"{use}.")]
        main = [s for s in written if s.endswith((".scores", ".estimate"))] or written
        last = result.block(main[0])
        assert np.isfinite(last.values[last.time > 60]).any(), use
    assert not [alarm for alarm in result.alarm_intervals if alarm.federate == "pmu-integrity"]


@pytest.mark.slow
def test_under_field_conditions_no_honest_pmu_is_blamed_for_late_or_lost_frames(run):
    attacks = [
        FLOOD | {"rate": "9 Mb/s", "start": 8},
        FLOOD | {"rate": "20 Mb/s", "start": 17},  # over the line's trip
        {"kind": "router", "target": 16, "drop": 0.5, "delay": 0.01, "start": 26, "duration": 4},
        {"kind": "cut", "target": 2, "start": 32, "duration": 4},
    ]
    federates = {
        "spoofer": {"enabled": False},
        "intruder": {"use": "attacker", "attacks": attacks},
        "wan": {"use": "network", "inputs": {"commands": "intruder.commands"}},
        "pdc": {"use": "link", "intercept": "pmu.frames", "wait": 0.08},
    }
    federates["pdc"]["inputs"] = {"network": "wan"}
    result = run({"extends": "field", "duration": 40, "federates": federates})
    assert 0.15 < result.block("pdc.frames").missing.mean() < 0.6
    assert not result.alarm_intervals
