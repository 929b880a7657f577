"""Extending a study: the CPU time of each addition, against the same study from scratch."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

COSIM = Path(sys.executable).with_name("cosim")
SEEDS = 10
STUDY = {"scenario": "demo", "set": {"exchange": 20}, "seeds": SEEDS, "twins": True, "keep": "seen"}
ONE_MORE = ["--set", f"seeds={SEEDS + 1}"]
GUEST = ["--detector", "pmu-consensus"]
ADDITIONS = {"One more seed": ONE_MORE, "One more detector": [*ONE_MORE, *GUEST]}


def cpu_seconds(folder: Path, out: str, arguments: list[str]) -> float:
    """Run the study, and return the CPU time of the command and its worker."""
    before = os.times()
    command = [COSIM, "batch", "study.yaml", "--out", out, "--workers", "1", *arguments]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def tables(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.glob("*.csv")}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "study.yaml").write_text(json.dumps(STUDY))
        cpu_seconds(folder, "grown", [])
        for number, (name, arguments) in enumerate(ADDITIONS.items()):
            extended = cpu_seconds(folder, "grown", arguments)
            anew = cpu_seconds(folder, f"anew{number}", arguments)
            assert tables(folder / "grown") == tables(folder / f"anew{number}")
            print(
                f"{name}: {extended:.1f} s against {anew:.1f} s from scratch, "
                f"{anew / extended:.1f} times less, with the same tables",
                flush=True,
            )


if __name__ == "__main__":
    main()
