"""A user's program for release 0.3.0, with the names and flags that it added.

It runs in an empty folder, under that release and under every later one. Never adapt it.
"""

import json
import subprocess
import sys
from pathlib import Path

from sklearn.tree import DecisionTreeClassifier

import cosim
from federates.toolkit import Linearisation, Swing, linearise, measured_swings

LIE = {"kind": "waveform", "target": 7, "channels": "vm", "add": "0.05 pu", "start": 3}
SCENARIO = {
    "duration": 8,
    "exchange": 4,
    "protected": [1],
    "federates": {
        "grid": {"use": "andes", "case": "kundur", "rate": 10},
        "rtu": {"use": "rtu", "inputs": {"grid": "grid"}},
        "pmu": {"use": "pmu", "buses": [5, 7, 8], "inputs": {"grid": "grid"}},
        "liar": {"use": "attacker", "intercept": "pmu.frames", "conceal": True, "attacks": [LIE]},
        "ours": {"use": "pmu-residual", "inputs": {"frames": "pmu.frames"}},
    },
}


def command(line):
    words = [sys.executable, "-m", "cosim", *line.split()]
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def assessing():
    Path("mine.yaml").write_text(json.dumps(SCENARIO))
    found = cosim.assess("mine.yaml", out="assessed", substations=1, protect=1, place=1)
    assert list(found.exposure) == ["branch", "substations", "unseen_mw", "held"]
    assert len(found.branches) == 15 and found.coverage["checked"].any()
    assert len(found.protect.buses) == len(found.place.buses) == 1 and found.protect.optimal
    flags = "--out assessed --overwrite --set seed=2 --substations 1 --protect 1 --place 1"
    assert "Protect" in command(f"assess mine.yaml {flags}")
    command("new utility.yaml --case kundur --day --pmus 3")


def learning():
    keys = {"scenario": SCENARIO, "seeds": 1, "twins": True, "keep": "seen", "assess": True}
    cosim.batch(keys | {"dataset": {"train": 1, "pooled": True}}, out="study", workers=1)
    assert "ours" in command("compare study/result.json")
    options = {"step": 2, "split": "train", "case": "kundur", "stream": "frames"}
    data = cosim.windows("study", length="1 s", quantities=["vm"], relative=True, **options)
    (x, y), graph = data[data.shuffled(1)[0]], data.graph(0)
    assert x.shape == (len(y), len(data.times(0)), len(data.features)) == (10, 10, 2)
    assert len(data.edges(0)) == len(graph.lines) == graph.edge_index.shape[1] == 30
    assert sum(len(rows) for rows, _ in data.batches(8)) == 3 * len(data)
    data.save_model("tree.npz", DecisionTreeClassifier(random_state=0).fit(*data.arrays()))


def swings():
    assert isinstance(linearise("kundur"), Linearisation)
    fault = [{"at": 1, "fault": {"bus": 7, "duration": 0.05, "reactance": 0.1}}]
    grid = {"use": "andes", "case": "kundur", "events": fault}
    run = cosim.run({"duration": 15, "federates": {"grid": grid}}, report=False)
    assert isinstance(measured_swings(run, start=1)[0], Swing)


if __name__ == "__main__":
    assessing()
    learning()
    swings()
    print("All is as it was.")
