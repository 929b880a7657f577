"""A user's program for release 0.1.0, with every name, flag and import path that its manual has.

It runs in an empty folder, under that release and under every later one. Never adapt it.
"""

import json
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

import cosim
from cosim import (
    Block,
    Channel,
    Detector,
    ExistingPath,
    Federate,
    Field,
    Hertz,
    Hold,
    Input,
    InputError,
    Inputs,
    Learner,
    Output,
    PerUnit,
    Quality,
    Radians,
    RunError,
    Seconds,
    SettingError,
    Stream,
)
from federates.estimation.accuracy import errors
from grids.network import Network
from grids.topology import Topology

HERE = Path(__file__).resolve()


class Source(Federate):
    role = "grid"

    class Settings(Federate.Settings):
        rate: Hertz = Field("10 Hz", validate_default=True, gt=0)
        angle: Radians = 0.0
        level: PerUnit = 1.0
        end: Seconds = 1e9
        table: ExistingPath | None = None

    commands = Inputs("Ignored", optional=True, feedback=True)
    truth = Output("The true values", truth=True)
    values = Output("The same with noise")

    def setup(self):
        if self.settings.level < 0:
            raise SettingError("level", "it is negative.")
        channels = [Channel("bus1.vm", "pu", 1.0), Channel("bus1.freq", "Hz", 60.0)]
        self.truth = self.values = Stream(channels, self.settings.rate, {"mine": 1})
        self.notes.append(f"{self.name} is set up")

    def connect(self):
        assert self.commands == []

    def start(self):
        self.log.info("started")

    def step(self, commands):
        times = self.window.times(self.settings.rate)
        assert (times <= self.window.end + 1e-9).all() and (times >= self.window.start).all()
        if self.window.end > self.settings.end:
            self.collapse(self.settings.end, "it was told to")
        true = np.tile([self.settings.level, 60.0], (len(times), 1))
        noisy = true + 1e-3 * self.random("noise").standard_normal(true.shape)
        flags = Quality.SUBSTITUTED | Quality.UNSYNCHRONISED
        return {
            "truth": self.truth.block(times, true),
            "values": self.values.block(times, noisy, flags, delivered=times, missing=False),
        }

    def close(self):
        self.summary["closed"] = True


class Shift(Federate):
    role = "attack"
    stream = Input(intercept=True)

    def step(self, stream):
        return stream.with_values(stream.values + (stream.time[:, None] >= 2))


class Band(Detector):
    values = Input("Frequencies", quantity="freq")
    other = Input(optional=True)

    def setup(self):
        assert self.values.names == ["bus1.freq"] and self.values.targets == ["bus1"]
        assert self.values.index(["bus1.freq"]) == self.values.find("freq") == [0]
        assert self.values.meta["mine"] and not self.other
        self.hold = Hold(self.values)

    def targets(self):
        return ["system"]

    def score_rate(self):
        return self.values.rate

    def score(self, values, other):
        assert isinstance(values, Block) and values.stream.rate and not values.missing.any()
        unset = Quality.MISSING | Quality.INVALID | Quality.TIME_ERROR | Quality.UNLOCKED_TIME
        assert not (values.quality & unset).any()
        assert (self.hold.at(values, values.time)["bus1.freq"] == values.usable[:, 0]).all()
        scores = 10 * np.abs(values.values - values.nominal)
        return self.scores.block(values.time, scores, delivered=values.delivered)


class Spread(Learner):
    values = Input(quantity="freq")

    def examples(self, attacks, values):
        return {"clean": values.values[values.time < min(attack.start for attack in attacks)]}

    def fit(self, examples):
        return {"deviation": np.nanstd(examples["clean"])}

    def score(self, values):
        return np.abs(values.values - values.nominal) / self.model["deviation"] / 10


class Broken(Federate):
    def step(self):
        raise ValueError("broken")


SCENARIO = {
    "version": 1,
    "duration": "4 s",
    "federates": {
        "source": {"use": f"{HERE}:Source"},
        "shift": {"use": f"{HERE}:Shift", "intercept": "source.values"},
        "band": {"use": f"{HERE}:Band", "inputs": {"values": "source.values"}},
    },
}
STUDY = {"version": 1, "scenario": "toy.yaml", "seeds": 1, "twins": True, "keep": "seen"}


def raises(kind, call):
    try:
        call()
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__}")


def runs():
    options = {"transport": "inproc", "overwrite": True, "report": False}
    options |= {"realtime": False, "tolerance": "50ms"}
    run = cosim.run(SCENARIO, out="first", seed=2, set={"federates.source.use": Source}, **options)
    run = cosim.load(run.folder)
    assert run.status == "completed" and run.summary["federates"]["source"]["closed"]
    assert {"format", "cause", "simulated_s", "timing", "versions"} <= set(run.summary)
    assert run.summary["detectors"]["band"]["attacks"][0]["detected"]
    assert len(run["source.values"]["bus1.freq"]) == len(run.quality("source.values")) == 41
    assert "shift.values" in run.streams and run.describe("shift.values").rate == 10
    assert len(run.block("shift.values")) == sum(map(len, run.blocks("shift.values")))
    assert run.alarms["start"].tolist() == run.attacks["start"].tolist() == [2.0]
    assert cosim.run(SCENARIO, set={"federates.source.end": 1}, report=False).status == "collapsed"
    refusal = raises(InputError, lambda: cosim.run(SCENARIO, set=["federates.source.level=-1"]))
    assert "it is negative" in str(refusal.problems[0])
    broken = {"duration": 1, "record": [], "federates": {"broken": {"use": Broken}}}
    assert raises(RunError, lambda: cosim.run(broken, report=False)).folder.is_dir()

    light = cosim.run("estimation-light", set={"duration": 2}, report=False)
    assert errors(light, start=0, end=2).loc["trusted", "error"] > 0
    network = Network.from_json(light.describe("grid.breakers").meta["network"])
    topology = Topology(network)
    assert not topology.islands.any() and topology.observable(np.arange(24) == 0).all()


def studies():
    spread = {"use": f"{HERE}:Spread", "inputs": {"values": "source.values"}}
    given = STUDY | {"set": {"federates.spread": spread}, "training": {"seeds": 1}}
    study = cosim.batch(
        given,
        out="learnt",
        set={"seeds": 2},
        workers=1,
        scheduler=None,
        detectors=[],
        overwrite=True,
    )
    assert study.runs["seed"].tolist() == [1, 2] and study.runs["spread.detected"].all()
    assert {"point", "detector", "detected", "detected_low", "detected_high"} <= set(study.scores)
    assert cosim.load("learnt")["point0-seed1"].status == "completed"
    assert Path("learnt/models/spread.npz").is_file()


def command(line, code=0):
    words = [sys.executable, "-m", "cosim", *line.split()]
    result = subprocess.run(words, capture_output=True, text=True)
    assert result.returncode == code, f"{line}\n{result.stdout}{result.stderr}"
    return result.stdout


def free_port():
    """A broker needs a few ports in a row, away from those of outgoing connections."""
    for port in range(10_100, 11_000, 20):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port is free")


def commands():
    assert "demo" in command("list") and "voltage_noise" in command("show pmu")
    assert "federates" in json.loads(command("schema"))["properties"]
    command("new mine.py")
    Path("two.m").write_text(
        "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 50 10 0 0 1 1 0 230 1 1.1 0.9];\n"
        "mpc.gen = [1 50 10 99 -99 1 100 1 100 0];\n"
        "mpc.branch = [1 2 0.01 0.1 0.02 0 0 0 0 0 1 -360 360];\n"
    )
    command("new two.yaml --case two.m --dynamics typical --frequency 50 --accept initialisation")
    command("check toy.yaml --set duration=1")
    command("check toy.yaml --set duration=never", code=2)
    command("run toy.yaml --out first --overwrite --seed 3 --set exchange=2 --transport inproc")
    command("run toy.yaml --set duration=0.2 --realtime --tolerance 1s --no-report")
    command("report first")
    command("export first --out data.csv --format csv --stream source.values --overwrite")
    Path("pmu.csv").write_text("time,bus1.va\n0,10\n0.1,11\n0.2,12\n")
    command("import pmu.csv --out pmu.parquet --angles deg --overwrite")
    Path("study.yaml").write_text(json.dumps(STUDY))
    guest = "--detector ./guest.py:Guest"
    Path("guest.py").write_text(
        "from cosim import Detector, Input\n\n\nclass Guest(Detector):\n    values = Input()\n\n"
        "    def score(self, values):\n        return abs(values.values - values.nominal)\n"
    )
    command(f"batch study.yaml --out study --workers 1 --set twins=false --overwrite {guest}")
    command("export study --out dataset")
    command("batch study.yaml --scheduler nonsense://here", code=2)
    command("reproduce estimation --quick --seed 1 --workers 1 --out paper --overwrite")

    address = f"127.0.0.1:{free_port()}"
    line = f"join toy.yaml band --broker {address} --seed 1 --set duration=3"
    with subprocess.Popen([sys.executable, "-m", "cosim", *line.split()]) as joined:
        command(f"run toy.yaml --remote band --listen {address} --seed 1 --set duration=3 --report")
    assert joined.returncode == 0


if __name__ == "__main__":
    Path("toy.yaml").write_text(json.dumps(SCENARIO))
    runs()
    studies()
    commands()
    print("All is as it was.")
