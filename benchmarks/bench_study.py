"""Studies: throughput by workers, time outside stepping, and memory over many runs."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

COSIM = Path(sys.executable).with_name("cosim")


def start(folder: Path, workers: int, seeds: int, changes: dict[str, object]) -> psutil.Popen:
    folder.mkdir()
    study = {"scenario": "demo", "seeds": seeds, "set": changes}
    (folder / "study.yaml").write_text(json.dumps(study))
    command = [COSIM, "batch", "study.yaml", "--out", "out", "--workers", str(workers)]
    return psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def summaries(folder: Path) -> list[Path]:
    return sorted(folder.glob("out/runs/[!.]*/summary.json"), key=lambda p: p.stat().st_mtime)


def warm_figures(folder: Path, workers: int) -> tuple[float, float]:
    """Return runs per second and the median time outside stepping, once every worker is warm."""
    assert start(folder, workers, 24, {"exchange": 20}).wait() == 0
    warm = summaries(folder)[3:]
    rate = (len(warm) - 1) / (warm[-1].stat().st_mtime - warm[0].stat().st_mtime)
    timings = [json.loads(path.read_text())["timing"] for path in warm]
    return rate, statistics.median(t["worker_s"] - t["stepping_s"] for t in timings)


def memory_at(folder: Path, marks: list[int]) -> list[float]:
    """Return the megabytes of the command and its workers together, as each count of runs ends."""
    process = start(folder, 2, marks[-1] + 10, {"duration": 1})
    found = []
    for mark in marks:
        while len(list(folder.glob("out/runs/[!.]*"))) < mark:
            assert process.poll() is None
            time.sleep(0.5)
        found.append(sum(p.memory_info().rss for p in [process, *process.children(True)]) / 1e6)
    process.wait()
    return found


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        one, outside = warm_figures(Path(scratch, "one"), 1)
        two, _ = warm_figures(Path(scratch, "two"), 2)
        print(f"Demo runs a minute: {60 * one:.1f} with one worker, {60 * two:.1f} with two")
        print(f"Two workers against one: {two / one:.2f}")
        print(f"A warm worker's time per run outside stepping: {outside:.2f} s", flush=True)
        early, late = memory_at(Path(scratch, "many"), [100, 1000])
        print(f"Memory at 100 and 1,000 runs: {early:.0f} and {late:.0f} MB, {late / early:.2f}")


if __name__ == "__main__":
    main()
