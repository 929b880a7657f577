"""Every bundled scenario, kind of model and name of each release, as that release left them.

Never regenerate these samples. Each folder under `bundled` is a shortened run. To stay small it
keeps its scores, alarms and labels whole, and four samples of its measurements in `excerpt.npz`.
"""

import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.federate import Output, Port, declared
from cosim.formats import packing
from cosim.scenario import registry
from cosim.streams import wrap_angle

RELEASED = Path(__file__).parent / "released"
SAMPLES = RELEASED / "format-1"
BUNDLED = sorted(RELEASED.glob("*/bundled/*"))
# Where each release's `program.py` and `interface.json` are, the oldest first.
RELEASES = {"0.1.0": RELEASED, "0.2.0": RELEASED / "0.2.0", "0.3.0": RELEASED / "0.3.0"}
INTERFACES = {
    release: json.loads((folder / "interface.json").read_text())
    for release, folder in RELEASES.items()
}
ROUNDING = {"rtol": 1e-6, "atol": 1e-6, "equal_nan": True}
# Corrected results, with the time from which the frames agree and how far the scores then differ.
CORRECTED = {}
# linuxptp measures its frequency first, filters the path delay and holds its last rate.
LINUXPTP = SAMPLES / "bundled" / "timing-ptp"
# A PMU's noise now passes its filter, and the frequency is that of the filtered phasor.
FILTERED = [RELEASES["0.2.0"] / "bundled" / name for name in ("field", "coordinated-field")]
# Defaults that now depend on other settings. Where those are left out too, they are as they were.
WORKED_OUT = {"andes": ["max_step"], "pmu": ["voltage_noise", "current_noise", "frequency_noise"]}


def scores(run):
    return {name: run[name] for name in run.streams if name.endswith(".scores")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", [f for f in BUNDLED if f not in (LINUXPTP, *FILTERED)], ids=lambda f: f.name
)
def test_a_bundled_scenario_opens_and_gives_the_same_again(folder, run):
    assert folder.name in registry.bundled()
    then, again = cosim.load(folder), run(folder / "scenario.yaml")
    assert then.status == again.status == "completed"
    assert again.attacks.equals(then.attacks) and again.alarms.equals(then.alarms)
    start, allowed = CORRECTED.get(folder.name, (0, ROUNDING["atol"]))
    for name, whole in np.load(folder / "excerpt.npz").items():
        table = whole[whole[:, 0] >= start]
        difference = again[name].loc[table[:, 0]].to_numpy() - table[:, 1:]
        assert np.array_equal(np.isnan(difference), np.isnan(table[:, 1:]))
        assert np.nanmax(np.abs(wrap_angle(difference))) < ROUNDING["atol"], name
    for name, table in scores(then).items():
        now = again[name][table.columns].loc[start:]
        assert np.allclose(now, table.loc[start:], **ROUNDING | {"atol": allowed}), name


@pytest.mark.slow
def test_the_corrected_linuxptp_moves_only_the_delayed_clock_by_more_than_its_jitter(run):
    then, again = cosim.load(LINUXPTP), run(LINUXPTP / "scenario.yaml")
    assert again.attacks.equals(then.attacks) and again.alarms.target.equals(then.alarms.target)
    assert (again.alarms.start - then.alarms.start).abs().max() <= 2
    table = np.load(LINUXPTP / "excerpt.npz")["pmu.frames"]
    table = table[table[:, 0] >= 15]
    difference = wrap_angle(again["pmu.frames"].loc[table[:, 0]] - table[:, 1:])
    others = ~again["pmu.frames"].columns.str.startswith("bus5.")
    assert np.abs(difference[:, others]).max() < 3e-4  # rad; the angle of 0.8 µs


@pytest.mark.slow
@pytest.mark.parametrize("folder", FILTERED, ids=lambda f: f.name)
def test_the_corrected_filter_moves_phasors_by_their_noise_and_alarms_by_a_second(folder, run):
    then, again = cosim.load(folder), run(folder / "scenario.yaml")
    assert again.attacks.equals(then.attacks)
    before, now = (r.alarms.groupby(["federate", "target"]).start.min() for r in (then, again))
    assert now.index.equals(before.index) and (now - before).abs().max() <= 1
    ((name, table),) = [i for i in np.load(folder / "excerpt.npz").items() if ".frames" in i[0]]
    difference = np.abs(again[name].loc[table[:, 0]].to_numpy() - table[:, 1:])
    for quantity, allowed in {"vm": 5e-4, "va": 1e-3, "im": 0.03, "freq": 1.5e-3}.items():
        assert np.nanmax(difference[:, again.describe(name).find(quantity)]) < allowed


def test_the_defaults_that_are_worked_out_are_the_old_ones(run):
    federates = {"grid": WORKED_OUT["andes"], "pmu": WORKED_OUT["pmu"]}
    left_out = {f"federates.{name}.{key}": None for name in federates for key in federates[name]}
    then = cosim.load(SAMPLES / "bundled" / "demo")
    again = run(then.folder / "scenario.yaml", set=left_out)
    assert np.allclose(again["detector.scores"], then["detector.scores"], **ROUNDING)


@pytest.mark.slow
def test_each_kind_of_trained_model_scores_as_it_did(run, cli, tmp_path):
    folder = shutil.copytree(SAMPLES / "learners", tmp_path / "learners")
    study = cosim.load(folder / "study")
    assert study.runs["status"].tolist() == ["completed"] and len(study.scores)
    cli("report", study.folder)
    models = {f"federates.{p.stem}.model": p for p in (study.folder / "models").glob("*.npz")}
    then = study["point0-seed1"]
    again = run(then.folder / "scenario.yaml", set=models)
    assert len(models) == len(scores(then)) == 4
    for name, table in scores(then).items():
        assert np.nanstd(table) > 0 and np.allclose(again[name], table, **ROUNDING), name


def test_a_window_model_a_result_file_and_a_free_search_of_the_third_release_open(run, cli):
    folder = RELEASES["0.3.0"]
    then = np.loadtxt(folder / "tree-scores.csv", delimiter=",")
    assert then.std() > 0 and np.allclose(run(folder / "tree.yaml")["mine.scores"], then)
    assert "ours" in cli("compare", folder / "result.json").stdout
    cli("check", folder / "search.yaml")


def test_packed_blocks_are_read_and_written_alike():
    stream = cosim.Stream([cosim.Channel("bus1.vm"), cosim.Channel("bus1.va")])
    plain, flagged = (
        (SAMPLES / "wire" / name).read_bytes() for name in ("plain.bin", "flagged.bin")
    )
    assert packing.decode(plain, stream).values.tolist() == [[1.0, -0.5], [1.01, 0.25]]
    block = packing.decode(flagged, stream)
    assert (block.time.tolist(), block.delivered.tolist()) == ([0.3, 0.4], [0.35, 0.45])
    assert block.quality.tolist() == [[8, 0x1C4], [1, 1]] and block["bus1.va"][0] == 3
    for data, exchange in ((plain, 1), (flagged, 7)):
        assert packing.encode(packing.decode(data, stream), exchange) == data


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES for name in INTERFACES[r]["federates"]]
)
def test_a_federate_keeps_its_module_streams_settings_and_defaults(release, name):
    then = INTERFACES[release]["federates"][name]
    module, _, attribute = then["class"].partition(":")
    cls = getattr(importlib.import_module(module), attribute)
    assert cls is registry.find_federate(name)[0]
    assert set(then["inputs"]) <= set(declared(cls, Port))
    assert set(then["outputs"]) <= set(declared(cls, Output))
    assert all(
        port.optional for key, port in declared(cls, Port).items() if key not in then["inputs"]
    )
    schema = cls.Settings.model_json_schema()
    parts = {"": schema} | {
        part["properties"].get("kind", {}).get("const") or part["title"]: part
        for part in schema.get("$defs", {}).values()
        if "properties" in part
    }
    for title, defaults in then["settings"].items():
        now = parts[title]
        found = {key: now["properties"][key].get("default") for key in defaults}
        assert found == defaults | dict.fromkeys([] if title else WORKED_OUT.get(name, []))
        assert set(now.get("required", [])) <= set(defaults)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_a_program_for_a_release_still_runs(release, tmp_path):
    program = Path(shutil.copy(RELEASES[release] / "program.py", tmp_path))
    flags = {flag for flags in INTERFACES[release]["commands"].values() for flag in flags}
    programs = " ".join((folder / "program.py").read_text("utf-8") for folder in RELEASES.values())
    assert flags <= set(programs.replace('"', " ").split())
    result = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.endswith("All is as it was.\n"), result.stderr
