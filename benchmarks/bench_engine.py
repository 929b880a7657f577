"""Both engines and one plain `TDS.run()`, with equal step, tolerance and load noise.

It prints the tables of docs/performance.md, and takes about two minutes. Arguments choose among
`grids`, `federation` and `scaling`. The exit code is 1 if a figure misses its bound.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import andes
import numpy as np

import cosim
from grids.cases.loading import Case, load_case
from grids.dynamics import engines
from grids.dynamics.engines.native import set_demand
from grids.dynamics.systems import generate_code
from grids.network.loads import Demand, Wander

RATE, TOLERANCE, NOISE, MEMORY = 30, 1e-6, 0.01, 10
GB = andes.get_case("GBnetwork/GBnetwork.xlsx")
# The case, the seconds that ANDES and the compiled engine simulate, and the least speed-up.
GRIDS = {"ieee39": ("ieee39", 10, 300, 25), "wecc": ("wecc", 5, 120, 15), "GB": (GB, 3, 30, 4)}
missed: list[str] = []


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def judged(name: str, value: float, least: float = 0, most: float = np.inf) -> str:
    if not least <= value <= most:
        missed.append(name)
    return f"{value:.0f}" if value >= 10 else f"{value:.2f}"


def noisy_demand(network, steps: int) -> np.ndarray:
    wander = Wander(len(network.loads), NOISE, MEMORY, 1 / RATE, np.random.default_rng(1))
    return Demand(network, []).at(np.arange(steps) / RATE, wander.advance(steps))


@cache
def plain(case: str, duration: int) -> float:
    """Return the seconds that ANDES takes for a step when nothing of ours is in the loop."""
    loaded = load_case(Case(case))
    system, demand = loaded.system, iter(noisy_demand(loaded.network, 2 * duration * RATE))
    # Ending between steps keeps ANDES clear of the sliver that rounding can leave.
    system.TDS.config.update(tf=duration + 0.5 / RATE, tstep=1 / RATE, tol=TOLERANCE, no_tqdm=1)
    system.TDS.callpert = lambda now, system: set_demand(system, next(demand))
    began = time.perf_counter()
    if not system.TDS.run(no_summary=True):
        raise RuntimeError(f"plain ANDES failed on {case}")
    return (time.perf_counter() - began) / len(system.dae.ts.t)


def integrator(case: str, duration: int) -> tuple[int, float, float]:
    """Return the variables, and the seconds and iterations a step, of the compiled code alone."""
    loaded, steps = load_case(Case(case)), duration * RATE
    engine = engines.create("compiled", loaded.system, TOLERANCE, lambda text: None)
    demand, began = noisy_demand(loaded.network, steps), time.perf_counter()
    engine.advance(np.full(steps, 1 / RATE), demand, np.arange(1))
    elapsed = time.perf_counter() - began
    return len(loaded.system.dae.xy), elapsed / steps, engine.effort["iterations"] / steps


def stepping(scenario, **settings) -> float:
    """Return a run's `timing.stepping_s` for each step of the grid."""
    with tempfile.TemporaryDirectory() as scratch:
        summary = cosim.run(scenario, out=Path(scratch, "run"), set=settings, report=False).summary
    if summary["status"] != "completed":
        raise RuntimeError(summary["cause"])
    return summary["timing"]["stepping_s"] / (summary["simulated_s"] * RATE)


def grid_alone(case: str, engine: str, duration: int) -> float:
    grid = {"use": "andes", "case": case, "engine": engine, "rate": RATE, "tolerance": TOLERANCE}
    grid |= {"load_noise": NOISE, "load_memory": MEMORY}
    return stepping({"duration": duration, "exchange": 1, "federates": {"grid": grid}})


def grids() -> None:
    timed = ("Plain ANDES", "`engine: andes`", "`engine: compiled`")
    head("Case", "Variables", *timed, "Speed-up", "Integrator alone", "Iterations a step")
    for name, (case, short, long, least) in GRIDS.items():
        variables, alone, iterations = integrator(case, long)
        times = (
            plain(case, short),
            grid_alone(case, "andes", short),
            grid_alone(case, "compiled", long),
        )
        cells = [f"{1e3 * seconds:.3g} ms" for seconds in (*times, alone)]
        cells.insert(3, judged(name, times[0] / times[2], least))
        row(name, f"{variables:,}", *cells, f"{iterations:.1f}")


def federation() -> None:
    reference = plain(*GRIDS["ieee39"][:2])
    stepping("demo", duration=1)
    head("The demo for 600 s", "A step", "Speed-up over plain ANDES's grid alone")
    for label, settings, least in (
        ("As bundled", {}, 12),
        ("`exchange: 10 s`", {"exchange": 10}, 0),
        ("`exchange: 10 s`, `record: []`", {"exchange": 10, "record": []}, 0),
    ):
        seconds = stepping("demo", duration=600, **settings)
        row(label, f"{1e3 * seconds:.3g} ms", judged("demo", reference / seconds, least))


def command(duration: int) -> tuple[dict[str, float], float]:
    """Run the demo in a new process, and return its timing and its peak memory in MB."""
    # On Linux, a child's `ru_maxrss` starts from its parent's, so a small process goes between.
    watch = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
    watch += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    with tempfile.TemporaryDirectory() as scratch:
        run = [
            "-m",
            "cosim",
            "run",
            "demo",
            "--set",
            f"duration={duration}",
            "--out",
            f"{scratch}/r",
        ]
        peak = python("-c", watch, sys.executable, *run) / (
            2**20 if sys.platform == "darwin" else 1024
        )
        return json.loads(Path(scratch, "r", "summary.json").read_text())["timing"], peak


def python(*arguments: str) -> float:
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1])


def scaling() -> None:
    stepping("demo", duration=1)
    plain = str(generate_code().with_name("plain"))
    load = "import time; began = time.perf_counter(); import andes; "
    load += "andes.load(andes.get_case('ieee39/ieee39_full.xlsx'), default_config=True, "
    load += f"no_output=True, pycode_path={plain!r}); print(time.perf_counter() - began)"
    loading = min(python("-c", load) for _ in range(2))
    (short, small), (long, large) = command(120), command(1200)
    setup = min(short["setup_s"], long["setup_s"])
    head("`cosim run demo`", "Measured", "Against", "Ratio")
    for name, value, unit, other, what, most in (
        ("Set-up", setup, "s", loading, "to import ANDES and load the case", 1.5),
        ("Stepping 1,200 s", long["stepping_s"], "s", short["stepping_s"], "for 120 s", 11),
        ("Peak memory for 1,200 s", large, "MB", small, "for 120 s", 1.2),
    ):
        ratio = judged(name, value / other, most=most)
        row(name, f"{value:.3g} {unit}", f"{other:.3g} {unit} {what}", ratio)


def main() -> int:
    parts = {part.__name__: part for part in (grids, federation, scaling)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Choose among {', '.join(parts)}, not {', '.join(unknown)}.")
    import llvmlite.binding as llvm

    processor = f"{os.cpu_count()} cores ({platform.machine()}, {llvm.get_host_cpu_name()})"
    print(
        f"Measured on {processor}, Python {platform.python_version()}, ANDES {andes.__version__}."
    )
    for name in sys.argv[1:] or parts:
        parts[name]()
    if missed:
        print(f"\nOut of bounds: {', '.join(missed)}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
