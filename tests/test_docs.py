"""Every shell command and Python example in the manual runs, with long jobs shortened.

Even shortened, the large studies and reproductions take minutes. They run under `make manual`.
Otherwise those studies are only validated, and those reproductions are left to their own tests.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import cosim
from cosim.scenario import registry
from federates.estimation.accuracy import errors

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|yaml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A block whose first line is `# NAME.py` or `# NAME.yaml` is a file that the reader saves.
SAVED = re.compile(r"# ([\w-]+\.(?:py|yaml))\n")


SHORTER = {
    "suite-v1": "--set duration=2",
    "coordinated-bias": "--set duration=12",
    "coordinated-field-impact": "--set duration=8",
    "coordinated-field-loads": "--set duration=8",
    "coordinated-impact": "--set duration=25",
    "agc-ranking": "--set federates.lstm.epochs=5",
    "field-detectors": "--set duration=20",
    "stealth-model-error": "--set duration=2",
    "suite-v2": "--set duration=2 --set federates.forest.enabled=false",
    "spoof-size": "--set duration=60",
}

WHOLE = bool(os.environ.get("COSIM_WHOLE_MANUAL"))
LARGE = re.compile(r"cosim batch (suite-v.|coordinated-\S+|agc-ranking|\S+-detectors) ")


def shorten(line):
    if not WHOLE and (large := LARGE.match(line)):
        return f"cosim check {large[1]} --set seeds=1 --set calibration=null --set training.seeds=1"
    if not WHOLE and re.match("cosim reproduce (timing|estimation|agc) ", line):
        return "true"
    if line.startswith("cosim reproduce"):
        return f"{line} --quick --workers 1"
    if line.startswith("cosim batch"):
        fewer = "--set seeds=1 --set calibration=null --set training.seeds=1"
        return f"{line} --workers 1 {fewer} {SHORTER.get(line.split()[2], '')}"
    # CI itself runs `make run` and `make test`.
    return "true" if line.startswith("make ") else line


def follow(page, folder):
    """Do what a page says, in order."""
    tools = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": tools}, "text": True}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        commands = []
        if saved := SAVED.match(text):
            (folder / saved[1]).write_text(text[saved.end() :])
        elif language == "python":
            commands = [[sys.executable, "-c", text]]
        elif language == "sh":
            commands = [["bash", "-c", shorten(line)] for line in text.splitlines()]
        for command in commands:
            result = subprocess.run(command, capture_output=True, **options)
            assert result.returncode == 0, f"{command[-1]}\n{result.stdout}{result.stderr}"


def a_short_detector_names_the_spoofed_pmu(folder):
    assert len((folder / "line_ends.py").read_text().splitlines()) <= 25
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


PROMISES = {
    "federates.md": a_federate_adds_its_chart,
    "tutorial.md": a_short_detector_names_the_spoofed_pmu,
    "coordinated.md": the_defences_remove_most_of_the_attack,
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_can_be_followed_from_an_empty_folder(page, tmp_path):
    if page.name == "agc.md":
        pytest.importorskip("jax")
    follow(page, tmp_path)
    for table in tmp_path.rglob("runs.csv"):
        assert set(cosim.load(table.parent).runs["status"]) == {"completed"}
    if page.name in PROMISES:
        PROMISES[page.name](tmp_path)


def test_the_manual_runs_every_bundled_study_and_paper():
    blocks = [block for page in PAGES for block in BLOCK.findall(page.read_text("utf-8"))]
    commands = "".join(text for language, text in blocks if language == "sh")
    assert set(registry.bundled(registry.STUDIES)) <= set(re.findall(r"batch (\S+)", commands))
    assert set(registry.registered("cosim.papers")) == set(re.findall(r"reproduce (\S+)", commands))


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
