"""Every `sh` and `python` block of the manual runs, and every `cosim` line of a `console` block.

Long jobs are shortened, and those that use workers get two.
"""

import csv
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.scenario import registry
from federates.estimation.accuracy import errors

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SEARCHES = ROOT / "scenarios" / "searches"
BLOCK = re.compile(r"^```(sh|console|python|yaml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
TYPED = re.compile(r"^(?:\$ )?(cosim .*?)(?: &)?$", re.MULTILINE)
# A block whose first line is `# NAME.py` or `# NAME.yaml` is a file that the reader saves.
SAVED = re.compile(r"# ([\w-]+\.(?:py|yaml))\n")

FEWER = {
    "batch": "--workers 2 --set calibration=null --set training.seeds=1",
    "search": "--workers 2 --set trials=2 --set batch=2 --set confirm=1 --set harm=all",
    "reproduce": "--workers 2 --quick",
}
ONE_LENGTH = "--set 'waveform={streams: [pmu.frames], durations: [6 s], events: 0, screening: 0}'"
# What is added to a command that begins with these words.
SHORTER = {
    "batch agc-ranking": "--set federates.lstm.epochs=5 --set duration=60",
    "batch coordinated-bias": "--set duration=12",
    "batch coordinated-field-impact": "--set duration=8",
    "batch coordinated-field-loads": "--set duration=8",
    "batch coordinated-impact": "--set duration=25",
    "batch damping-attacks": "--set duration=6",
    "batch field-detectors": "--set duration=20",
    "batch spoof-size": "--set duration=60",
    "batch stealth-model-error": "--set duration=2",
    "batch suite-v1": "--set duration=2",
    "batch suite-v2": "--set duration=2 --set federates.forest.enabled=false",
    # The suite itself is in test_suite_v3.py, so the manual's commands get one short case of it.
    "batch suite-v3": (
        "--set 'cases=[{name: rts24/voltage, set: {federates.voltage.enabled: true}}]' "
        "--set 'draw={\"federates.voltage.attacks[0].start\": [8 s]}' --set duration=20 "
        "--set federates.grid.day=null --set keep=seen --set training.cases=rts24/voltage"
    ),
    "run agc-detectors": "--set duration=40",
    "run agc-mitigation": "--set duration=70",
    "run agc-ramp": "--set duration=70",
    "run coordinated-field": "--set duration=25",
    "run damping": "--set duration=12",
    "run examples/iec104_agc.yaml": "--set duration=1",
    "run field --live": "--set duration=2",
    "run flood": "--set duration=30",
    "run inverters": "--set duration=32",
    "run my-day.yaml": "--set duration=60",
    "run timing-spoof": "--set duration=60",
    "search coordinated-field-free": "--set meters=1 " + ONE_LENGTH,
    "search coordinated-field-frequency": "--set duration=16 --set meters=30",
    "search coordinated-field-ties": "--set duration=16 --set meters=12",
    "search coordinated-unnoticed": "--set duration=24",
    "search hidden-search.yaml": ONE_LENGTH,
}


def shorten(line):
    if not line.startswith("cosim "):
        return line
    kind = line.split()[1]
    more = [text for start, text in SHORTER.items() if f"{line} ".startswith(f"cosim {start} ")]
    if kind == "batch" and " seeds=" not in line:
        more.append("--set seeds=1")
    line = re.sub(r" seeds=\d\d+", " seeds=2", re.sub(r" dataset=\d\d+", " dataset=3", line))
    return " ".join([line, FEWER.get(kind, ""), *more])


def lines_of(page):
    """Return the shell commands of a page, as they are written."""
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return [line for language, text in blocks for line in shell_lines(language, text)]


def shell_lines(language, text):
    return {"sh": text.splitlines(), "console": TYPED.findall(text)}.get(language, [])


def steps(page):
    """Yield what a page says, in order: a command, or a file's name and text."""
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if saved := SAVED.match(text):
            yield saved[1], text[saved.end() :]
        elif language == "python":
            yield [sys.executable, "-c", text]
        for line in shell_lines(language, text):
            if not line.startswith("make "):  # .ci/run runs these, and they run this file
                yield ["bash", "-c", shorten(line)]


def follow(page, folder):
    tools = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": tools}, "text": True}
    for step in steps(page):
        if isinstance(step, tuple):
            (folder / step[0]).write_text(step[1], "utf-8")
        else:
            result = subprocess.run(step, capture_output=True, timeout=1800, **options)
            assert result.returncode == 0, f"{step[-1]}\n{result.stdout}{result.stderr}"


def a_case(folder):
    import andes

    shutil.copy(andes.get_case("ieee14/ieee14.raw"), folder / "grid.raw")


def a_recording(folder):
    time, random = np.arange(1201) / 10, np.random.default_rng(1)
    columns = {
        f"Sub_{pmu}.{name}": level + noise * random.standard_normal(len(time))
        for pmu in "ABC"
        for name, level, noise in (("V1.vm", 1e5, 50), ("V1.va", 0, 1e-4), ("freq", 60, 1e-3))
    }
    pd.DataFrame({"time": time} | columns).to_csv(folder / "lab.csv", index=False)


def a_trained_detector(folder):
    (folder / "mine.py").write_text(
        "from cosim import Input, Learner\n\n\nclass Mine(Learner):\n"
        '    frames = Input(quantity="freq")\n\n    def score(self, frames):\n'
        '        return abs(frames.values - frames.nominal) / self.model["band"]\n'
    )
    save = "from mine import Mine; Mine.save_model('mine.npz', {'band': 0.05})"
    subprocess.run([sys.executable, "-c", save], cwd=folder, check=True)


# What a page takes its reader to have already.
BROUGHT = {
    "control-room.md": a_case,
    "assess.md": a_case,
    "day.md": a_case,
    "recordings.md": a_recording,
    "scada-protocols.md": lambda folder: shutil.copytree(ROOT / "examples", folder / "examples"),
    "studies.md": a_trained_detector,
}
EXTRAS = {"agc.md": "jax", "scada-protocols.md": "c104"}


def a_short_detector_names_the_spoofed_pmu(folder):
    assert len((folder / "line_ends.py").read_text().splitlines()) <= 26
    mine = cosim.load(folder / "mine")
    assert mine.summary["detectors"]["detector"]["false_alarms"] == 0
    assert set(mine.alarms["target"]) == {"bus16"}
    assert list((folder / "sweep" / "figures").glob("*.pdf"))


def the_defences_remove_most_of_the_attack(folder):
    defended = cosim.load(folder / "coordinated")
    clean, undefended, spoofed = map(
        cosim.load,
        (defended.folder / "variants" / name for name in ("clean", "undefended", "spoof-alone")),
    )

    def moved(run, quantity):
        return (run["grid.areas"] - clean["grid.areas"]).filter(like=quantity).abs().max(axis=None)

    # The line from bus 14 to 15 has x = 0.0217 pu, so 100 µs read as 1.7 pu at most.
    assert 0.5 < moved(spoofed, ".p") < 1.8
    assert all(moved(defended, q) < 0.2 * moved(undefended, q) for q in (".freq", ".p"))
    blinded, guarded = (errors(run, 110)["error"].item() for run in (undefended, defended))
    assert guarded < blinded / 2
    assert "undefended" in (defended.folder / "report.html").read_text()


def a_federate_adds_its_chart(folder):
    assert "Smoothed frequency" in (folder / "charted" / "report.html").read_text()
    assert (folder / "stealth.py").read_text() == (ROOT / "examples" / "stealth.py").read_text()


def rows(table):
    with table.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def the_reproduction_ranks_the_clock_detectors(folder):
    claims = " ".join(row["claim"] for row in rows(folder / "timing" / "claims.csv"))
    assert all(f"Fig. {n}" in claims for n in range(2, 9))
    table = rows(folder / "timing" / "tables" / "auc.csv")
    auc = {(row["Clock"], row["Detector"]): float(row["rectangular 100 s"]) for row in table}
    expected = {("A", "cusum"): 0.52, ("A", "model-based"): 0.94, ("B", "glr"): 1}
    assert {key: auc[key] for key in expected} == pytest.approx(expected, abs=0.1)


def the_reproduction_finds_the_papers_seven_percent(folder):
    claims = rows(folder / "estimation" / "claims.csv")
    seven = {c["claim"].split()[4]: c["verdict"] for c in claims if "7%" in c["claim"]}
    assert seven == {"controllability": "reproduced", "observability": "not reproduced"}
    for row in rows(folder / "estimation" / "tables" / "severe_attack.csv"):
        assert float(row["Cluster, coverage rule"]) < float(row["Naive"]) / 2


def the_reproductions_find_what_the_page_says(folder):
    the_reproduction_ranks_the_clock_detectors(folder)
    the_reproduction_finds_the_papers_seven_percent(folder)


PROMISES = {
    "federates.md": a_federate_adds_its_chart,
    "tutorial.md": a_short_detector_names_the_spoofed_pmu,
    "coordinated.md": the_defences_remove_most_of_the_attack,
    "papers.md": the_reproductions_find_what_the_page_says,
}
WITH_COMMANDS = [page for page in PAGES if any(isinstance(step, list) for step in steps(page))]
# `make plots` writes the gallery from its own commands, and test_bundled.py runs each scenario.
WITH_COMMANDS = [page for page in WITH_COMMANDS if page.name != "gallery.md"]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_COMMANDS, ids=lambda page: page.name)
def test_a_page_can_be_followed(page, tmp_path):
    if page.name in EXTRAS:
        pytest.importorskip(EXTRAS[page.name])
    if page.name in BROUGHT:
        BROUGHT[page.name](tmp_path)
    follow(page, tmp_path)
    for table in tmp_path.rglob("runs.csv"):
        assert {row["status"] for row in rows(table)} <= {"completed"}, table
    if page.name in PROMISES:
        PROMISES[page.name](tmp_path)


def test_no_check_is_meant_for_a_page_or_command_that_is_gone():
    assert {*PROMISES, *BROUGHT, *EXTRAS} <= {page.name for page in WITH_COMMANDS}
    lines = [f"{line} " for page in PAGES for line in lines_of(page)]
    assert [s for s in SHORTER if not any(line.startswith(f"cosim {s} ") for line in lines)] == []


def test_the_manual_runs_every_bundled_study_search_and_paper():
    commands = "\n".join(line for page in PAGES for line in lines_of(page))
    assert set(registry.bundled(registry.STUDIES)) <= set(re.findall(r"batch (\S+)", commands))
    assert set(registry.bundled(SEARCHES)) <= set(re.findall(r"search (\S+)", commands))
    assert set(registry.registered("cosim.papers")) == set(re.findall(r"reproduce (\S+)", commands))


def test_ci_runs_the_manuals_make_commands():
    def targets(lines):
        return {word for line in lines if line.startswith("make ") for word in line.split()[1:]}

    named = targets(line for page in PAGES for line in lines_of(page))
    assert named and named <= targets((ROOT / ".ci" / "run").read_text().splitlines())


def test_the_citation_names_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert f"\nversion: {project['version']}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_gallery_has_every_bundled_scenario():
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert set(re.findall(r"plots/(\S+)\.svg", gallery)) == set(registry.bundled())
