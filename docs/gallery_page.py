"""Writes gallery.md and its plots. Give a folder for the runs; those that it has are kept."""

import shutil
import subprocess
import sys
from pathlib import Path

from cosim.scenario import documents, registry

DOCS = Path(__file__).parent
ERRORS, FLOW = "every-estimator-s-error-in-bus-power", "true-flow-tie1-3-p"
# Each scenario's chart, as its report names the file, and its page.
CHARTS = {
    "agc-detectors": ("glr", "agc"),
    "agc-load-step": ("frequency-in-grid-areas", "agc"),
    "agc-mitigation": ("change-of-set-point", "agc"),
    "agc-ramp": ("area1-freq", "agc"),
    "coordinated": (FLOW, "coordinated"),
    "coordinated-field": (FLOW, "coordinated"),
    "coordinated-quarantine": (FLOW, "coordinated"),
    "damping": ("speed-of-gen1-1-less-gen4-1", "damping"),
    "day": ("the-taps-that-moved-most", "day"),
    "demo": ("bus16-va", "scenarios"),
    "estimation": (ERRORS, "estimation"),
    "estimation-field": (ERRORS, "estimation"),
    "estimation-ieee39": (ERRORS, "estimation"),
    "estimation-light": (ERRORS, "estimation"),
    "field": ("detector", "field"),
    "flood": ("largest-time-error-of-any-clock", "ptp"),
    "inverters": ("true-frequency", "inverters"),
    "lab-c37118": ("one-line-diagram", "lab"),
    "lab-modbus": ("frequency-in-grid-areas", "lab"),
    "oscillation": ("damping-of-mode-1-near-0-63-hz", "oscillation"),
    "scada": ("true-loading-of-the-branches-that-carried-most", "control-room"),
    "timing-coordinated": ("time-error-of-bus1", "timing"),
    "timing-ptp": ("time-error-of-bus5", "ptp"),
    "timing-spoof": ("time-error-of-bus4", "timing"),
}
DURATIONS = {"day": "3h", "lab-c37118": "8s", "lab-modbus": "8s"}


def entry(name: str, runs: Path) -> str:
    (chart, page), folder = CHARTS[name], runs / name
    words = ["run", name, *(["--set", f"duration={DURATIONS[name]}"] if name in DURATIONS else [])]
    if not (folder / "figures").is_dir():
        for command in ([*words, "--out", folder], ["report", folder, "--figures", "svg"]):
            subprocess.run([sys.executable, "-m", "cosim", *command], check=True)
    shutil.copy(folder / "figures" / f"{chart}.svg", DOCS / "plots" / f"{name}.svg")
    about = documents.read(registry.bundled()[name]).data["description"]
    return (
        f"### {name}\n\n{about}. [More]({page}.md).\n\n```sh\ncosim {' '.join(words)}\n```\n\n"
        f"![A chart from the report of {name}](plots/{name}.svg)"
    )


def main(runs: Path) -> None:
    parts = [
        "# Gallery",
        "Every bundled scenario, with a chart from its report. `make plots` writes this page.",
    ]
    for purpose, names in registry.by_purpose("Scenario", registry.bundled()).items():
        parts += [f"## {purpose}", *(entry(name, runs) for name in names)]
    (DOCS / "gallery.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
