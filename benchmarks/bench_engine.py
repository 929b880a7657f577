"""The speed and memory of whole runs, against plain ANDES and other simulators.

It prints the tables of docs/evidence/speed.md, and takes a few minutes. Arguments choose among
`grids`, `federation`, `peers`, `scaling` and `large`. Each ratio is taken within one round, and the
exit code is 1 if the median of the rounds misses its bound. The environment may set:

ROUNDS        how many rounds, if not five
CLOCK         `processor` on a busy machine; `scaling` and `large` always use the wall clock
PEERS_PYTHON  a Python that has DPsim or TOPS, if this one has not
LARGE_CASE    the RAW file of ACTIVSg2000, with its DYR file beside it; `large` needs it, and also
              16 GB of disk and a quarter of an hour
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import andes
import numpy as np
from peers import NOT_INSTALLED
from rounds import ROUNDS, SPREAD, conditions, head, judged, median, ratios, row, verdict

import cosim
from federates.grid.starter import write_starter
from grids.cases.loading import Case, load_case
from grids.dynamics import engines
from grids.dynamics.engines.native import set_demand
from grids.dynamics.systems import generate_code
from grids.network.loads import Demand, Wander

RATE, TOLERANCE, NOISE, MEMORY = 30, 1e-6, 0.01, 10
GB = andes.get_case("GBnetwork/GBnetwork.xlsx")
# The case, the seconds that ANDES and the compiled engine simulate, and the least speed-up.
GRIDS = {"ieee39": ("ieee39", 10, 600, 55), "wecc": ("wecc", 5, 240, 45), "GB": (GB, 3, 60, 10)}
# A grid that takes commands cannot work ahead.
AGC = {
    "federates.telemetry": {"use": "area-telemetry", "inputs": {"grid": "grid.areas"}},
    "federates.agc": {"use": "agc", "inputs": {"areas": "telemetry.areas"}},
    "federates.grid.inputs": {"commands": "agc.setpoints"},
}
DIFFERENCES = """
The three simulate the 39-bus network, each with its own models and data:

- grid-cosim has round-rotor machines, exciters, governors and stabilisers, under 1% load noise. It
  iterates the trapezoidal rule to 1e-6.
- DPsim has nine typical sixth-order machines with exciters and stabilisers, and no noise. Its
  reader takes no governors, so an infinite bus at the slack holds the frequency. It solves the
  network's static phasors once a step. Its accuracy at this step is not checked.
- TOPS has sixth-order machines, exciters, governors and stabilisers, with no noise. It takes
  modified Euler steps, which diverge at 30 a second."""


def noisy_demand(network, steps: int) -> np.ndarray:
    wander = Wander(len(network.loads), NOISE, MEMORY, 1 / RATE, np.random.default_rng(1))
    return Demand(network, []).at(np.arange(steps) / RATE, wander.advance(steps))


def plain(case: str | Case, duration: int) -> float:
    """Return the seconds that ANDES takes for a step when nothing of ours is in the loop."""
    loaded = load_case(Case(case) if isinstance(case, str) else case)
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


def grid_alone(case: str, engine: str, duration: int, **settings) -> float:
    grid = {"use": "andes", "case": case, "engine": engine, "rate": RATE, "tolerance": TOLERANCE}
    grid |= {"load_noise": NOISE, "load_memory": MEMORY, "max_step": 1 / RATE}
    return stepping({"duration": duration, "exchange": 1, "federates": {"grid": grid}}, **settings)


def in_rounds(*measures) -> list[tuple]:
    """Take these measurements in turn, again and again, and return the values of each."""
    return list(zip(*([measure() for measure in measures] for _ in range(ROUNDS)), strict=True))


def grids() -> None:
    timed = ("Plain ANDES (ms)", "Integrator alone (ms)", "Recorded run (ms)")
    head("Case", "Variables", *timed, "Speed-up", *SPREAD)
    for name, (case, short, long, least) in GRIDS.items():
        variables, alone, _ = integrator(case, long // 4)
        theirs, ours = in_rounds(
            partial(plain, case, short), partial(grid_alone, case, "compiled", long)
        )
        times = (median(values, 1e3) for values in (theirs, [alone], ours))
        row(name, f"{variables:,}", *times, *judged(name, ratios(theirs, ours), least))


def federation() -> None:
    stepping("demo", duration=1)
    framewise = {"duration": 60, "exchange": 1 / RATE}
    runs = (
        ("As bundled", {}, 25),
        ("One frame in each exchange", framewise, 2),
        ("The same, in a loop with AGC", framewise | AGC, None),
    )
    theirs, *found = in_rounds(
        partial(plain, *GRIDS["ieee39"][:2]), *(partial(stepping, "demo", **s) for _, s, _ in runs)
    )
    head("The demo", "A step (ms)", "Speed-up over plain ANDES's grid alone", *SPREAD)
    for (label, _, least), ours in zip(runs, found, strict=True):
        row(label, median(ours, 1e3), *judged(label, ratios(theirs, ours), least))


def matpower_case(path: Path) -> None:
    """Write `case39` for DPsim, with typical sixth-order machines, exciters and stabilisers."""
    import pandapower
    from pandapower.converter.matpower import to_mpc
    from pandapower.networks import case39
    from pandapower.pypower.idx_gen import MBASE, PG, QG
    from scipy.io import savemat

    pandapower.runpp(net := case39(), numba=False)
    mpc = to_mpc(net, init="results")["mpc"]
    bus, branch, gen = mpc["bus"][:, :13], mpc["branch"][:, :13].real, mpc["gen"][:, :21]
    powers = np.vstack([result[["p_mw", "q_mvar"]] for result in (net.res_ext_grid, net.res_gen)])
    gen[:, [PG, QG]], gen[:, MBASE] = powers, 1200
    # DPsim's reader fixes the order of each table's columns.
    typical = {
        "gen_dyn": [6, 1200, 4, 0, 0.15, 8, 0.03, 0.4, 0.05, 1.8, 0.3, 0.25, 1.7, 0.55, 0.25],
        "avr": [0, 0, 20, 1, 0.063, 0.2, 0, 0, 0.314, 0.35, 0.1, 10, -10],
        "pss": [10, 10, 0.3, 0.05, 0.3, 0.05, 0.1, -0.1],
    }
    tables = {name: [[unit, *values] for unit in gen[:, 0]] for name, values in typical.items()}
    savemat(path, {"mpc": {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch} | tables})


def peers() -> None:
    def peer(*arguments: str) -> float:
        interpreter = os.environ.get("PEERS_PYTHON", sys.executable)
        script = Path(__file__).resolve().with_name("peers.py")
        done = subprocess.run([interpreter, script, *arguments], cwd=scratch, capture_output=True)
        if done.returncode not in (0, NOT_INSTALLED):
            raise RuntimeError(done.stderr.decode())
        return np.nan if done.returncode else float(done.stdout.split()[-1])

    with tempfile.TemporaryDirectory() as scratch:
        matpower_case(Path(scratch, "case39.mat"))
        ours, dpsim, tops = in_rounds(
            lambda: RATE * grid_alone("ieee39", "compiled", 1200, record=[]),
            partial(peer, "dpsim", "case39.mat"),
            partial(peer, "tops"),
        )
    head("Simulator", "Steps a second", "A simulated second (ms)", "Its time over ours", *SPREAD)
    row("grid-cosim, unrecorded", RATE, median(ours, 1e3), "", "", "", "")
    for name, rate, theirs, least in (("DPsim", RATE, dpsim, 1), ("TOPS", 60, tops, None)):
        if np.isnan(theirs).any():
            row(name, rate, "not installed", "", "", "", "")
        else:
            row(name, rate, median(theirs, 1e3), *judged(name, ratios(theirs, ours), least))
    print(DIFFERENCES)


def command(source: str, duration: int, *more: str) -> dict[str, float]:
    """Run a scenario in a new process, and return its timing and its peak memory in MB."""
    # On Linux, a child's `ru_maxrss` starts from its parent's, so a small process goes between.
    watch = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
    watch += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    with tempfile.TemporaryDirectory() as scratch:
        run = ["-m", "cosim", "run", source, "--set", f"duration={duration}", *more]
        peak = python("-c", watch, sys.executable, *run, "--out", f"{scratch}/r")
        timing = json.loads(Path(scratch, "r", "summary.json").read_text())["timing"]
        disk = sum(file.stat().st_size for file in Path(scratch).rglob("*") if file.is_file())
    return timing | {
        "disk": disk / 1e6,
        "peak": peak / (2**20 if sys.platform == "darwin" else 1024),
    }


def python(*arguments: str) -> float:
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1])


def compare(name: str, key: str, these: tuple, those: tuple, what: str, most: float) -> None:
    tops, bottoms = ([run[key] for run in runs] for runs in (these, those))
    cells = judged(name, ratios(tops, bottoms), most=most)
    row(name, median(tops), what, median(bottoms), *cells)


def scaling() -> None:
    stepping("demo", duration=1)
    plain = str(generate_code().with_name("plain"))
    load = "import time; began = time.perf_counter(); import andes; "
    load += "andes.load(andes.get_case('ieee39/ieee39_full.xlsx'), default_config=True, "
    load += f"no_output=True, pycode_path={plain!r}); print(time.perf_counter() - began)"
    python("-c", load)
    loading, short, long = in_rounds(
        lambda: {"setup_s": python("-c", load)},
        partial(command, "demo", 120),
        partial(command, "demo", 1200),
    )
    head("`cosim run demo`", "Measured", "Against", "Which takes", "Ratio", *SPREAD)
    compare("Set-up (s)", "setup_s", short, loading, "Importing ANDES and loading the case", 1.5)
    compare("Stepping 1,200 s (s)", "stepping_s", long, short, "120 s", 11)
    compare("Peak memory for 1,200 s (MB)", "peak", long, short, "120 s", 1.2)


def large() -> None:
    if not (case := os.environ.get("LARGE_CASE")):
        print("\nSet LARGE_CASE to measure the starter scenario on a large grid.")
        return
    for dynamics in (None, "typical"):
        starter(str(Path(case).resolve()), dynamics)


def starter(case: str, dynamics: str | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "starter.yaml")
        path.write_text(write_starter(case, dynamics, None, [], path.parent)[0])
        others = ("gps", "clock", "pmu", "spoofer", "detector")
        off = [part for name in others for part in ("--set", f"federates.{name}.enabled=false")]
        whole, alone, long = in_rounds(
            partial(command, str(path), 60),
            partial(command, str(path), 60, "--no-report", *off),
            partial(command, str(path), 600),
        )
    head(
        f"The starter, with {dynamics or 'its own'} dynamics",
        "Measured",
        "Against",
        "Which takes",
        "Ratio",
        *SPREAD,
    )
    compare("Stepping 60 s (s)", "stepping_s", whole, alone, "Its grid alone", 3)
    compare("Peak memory for 60 s (MB)", "peak", whole, [{"peak": 2000}] * ROUNDS, "2 GB", 1)
    compare("Disk for 60 s (MB)", "disk", whole, [{"disk": 100}] * ROUNDS, "100 MB", 1)
    compare("Peak memory for 600 s (MB)", "peak", long, whole, "60 s", 1.2)


def main() -> int:
    parts = {part.__name__: part for part in (grids, federation, peers, scaling, large)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Choose among {', '.join(parts)}, not {', '.join(unknown)}.")
    conditions()
    for name in sys.argv[1:] or parts:
        parts[name]()
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
