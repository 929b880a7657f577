"""Runs every case that ANDES ships for five undisturbed seconds: each must stay flat or be refused.

Cases with a power flow alone get typical dynamics. Give parts of names to run only those cases.
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import cosim

FLAT = 1e-4  # pu of voltage and of speed
CASES = Path(find_spec("andes").origin).parent / "cases"


def pairs() -> Iterator[tuple[Path, Path | None]]:
    """Yield each case, a RAW file once for each DYR file in its folder."""
    for path in sorted(CASES.rglob("*")):
        if path.suffix in (".xlsx", ".json", ".m", ".raw"):
            dyrs = sorted(path.parent.glob("*.dyr")) if path.suffix == ".raw" else []
            yield from ((path, dyr) for dyr in dyrs or [None])


def outcome(case: Path, dynamics: Path | str | None) -> tuple[str, str]:
    # Compiling each of these many sets of models would take longer than running it.
    grid = {"use": "andes", "case": case, "dynamics": dynamics, "engine": "andes"}
    scenario = {
        "duration": 5,
        "exchange": 5,
        "federates": {"grid": grid | {"rate": 10, "max_step": 0.1}},
    }
    with tempfile.TemporaryDirectory() as folder:
        try:
            run = cosim.run(scenario, out=Path(folder, "run"), report=False)
        except cosim.InputError as error:
            if "`dynamics: typical`" in str(error):
                return outcome(case, "typical")
            return "refused", error.problems[0].message.splitlines()[0]
        except cosim.RunError as error:
            return "FAILED", str(error)
        buses = run["grid.buses"]
        signals = buses.filter(like=".vm"), buses.filter(like=".freq") / 60
        drift = max((table.max() - table.min()).max() for table in signals)
    verdict = "flat" if run.status == "completed" and drift < FLAT else "NOT FLAT"
    return verdict, f"{drift:.0e}" + " with typical dynamics" * (dynamics == "typical")


def main(wanted: list[str]) -> int:
    counts: Counter[str] = Counter()
    for case, dynamics in pairs():
        name = str(case.relative_to(CASES)) + (f" + {dynamics.name}" if dynamics else "")
        if not wanted or any(part in name for part in wanted):
            verdict, detail = outcome(case, dynamics)
            counts[verdict] += 1
            print(f"{name:56} {verdict:9} {detail}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return int(bool(counts.keys() - {"flat", "refused"}))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
