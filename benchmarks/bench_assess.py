"""The processor time and memory of `cosim assess`, against a run of the starter on the same case.

    python benchmarks/bench_assess.py

LARGE_CASE is the RAW file of ACTIVSg2000, with its DYR file beside it. Without it only the 200-bus
grid is measured. Each grid is assessed with the starter's PMUs, and with the RTUs and PMUs of
`cosim new --day`. This needs a POSIX system.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandapower
import pandapower.networks
from rounds import ROUNDS, SPREAD, head, judged, median, ratios, row, verdict

from federates.grid.starter import write_starter


def cost(*arguments: object, status: int = 0) -> tuple[float, float]:
    """Return the processor seconds and the peak GB of a command."""
    command = [sys.executable, "-m", "cosim", *map(str, arguments), "--overwrite"]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, code, usage = os.wait4(child.pid, 0)
    assert os.waitstatus_to_exitcode(code) == status, command
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def measure(name: str, case: str, substations: int, folder: Path) -> None:
    files = {"PMUs": folder / "spoof.yaml", "RTUs and PMUs": folder / "none.yaml"}
    for file in files.values():
        file.write_text(write_starter(case, None, None, [], folder, file.stem)[0])
    runs = [cost("run", files["PMUs"], "--out", folder / "run")[0] for _ in range(ROUNDS)]
    options = "--out", folder / "assessed", "--substations"
    for meters, file in files.items():
        costs = [cost("assess", file, *options, substations) for _ in range(ROUNDS)]
        seconds, peaks = zip(*costs, strict=True)
        memory = judged(f"{name}, {meters}: memory", peaks, most=4)[0]
        ratio = judged(f"{name}, {meters}", ratios(seconds, runs), most=10)
        row(name, meters, substations, median(seconds), median(runs), memory, *ratio)
    if substations < 3:
        seconds, peak = cost("assess", files["PMUs"], *options, 3, status=2)
        row(name, "PMUs", "3: refused", median([seconds]), median(runs), median([peak]), *[""] * 4)


def main() -> int:
    times = "Assessment (s)", "Starter's run (s)"
    head("Grid", "Meters", "Substations", *times, "Memory (GB)", "Ratio", *SPREAD)
    with tempfile.TemporaryDirectory() as scratch:
        pandapower.to_json(pandapower.networks.case_illinois200(), case := f"{scratch}/200.json")
        measure("200 buses", case, 3, Path(scratch))
        if large := os.environ.get("LARGE_CASE"):
            measure("2,000 buses", str(Path(large).resolve()), 2, Path(scratch))
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
