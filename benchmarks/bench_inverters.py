"""Grids with inverters. Arguments choose among `speed`, `faults` and `story`.

`speed` takes ROUNDS and CLOCK from the environment, as bench_engine.py does. The exit code is 1 if
it misses its bound.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from bench_engine import RATE, TOLERANCE, grid_alone, in_rounds, plain
from rounds import SPREAD, conditions, head, judged, median, ratios, row, verdict
from ruamel.yaml import YAML

import cosim
from cosim import scenario
from cosim.scenario.plan import Plan
from grids.cases import bundled
from grids.cases.loading import EVERY_BUS, Case, load_case
from grids.dynamics import engines
from grids.dynamics.simulation import Simulation
from grids.dynamics.snapshot import Snapshot
from grids.network.events import Fault
from grids.network.loads import Wander

CASES = ("kundur", "rts24", "ieee39", "ieee39-light", "ieee39-standard")
MIXES = {
    "None": {},
    "Mixed": {"grid-forming": 0.2, "grid-following": 0.25, "distributed": 0.15},
    "Forming": {"grid-forming": 0.6},
    "Following": {"grid-following": 0.6},
    "Distributed": {"distributed": 0.6},
}
SCENARIO = YAML(typ="safe").load(Path(__file__).parents[1] / "scenarios" / "inverters.yaml")
SETTLED = 0.01  # pu of voltage
SEEDS = range(101, 111)


def case_of(document) -> Case:
    return Case(**Plan(scenario.read(document)).streams["grid.buses"].meta["case"])


def speed() -> None:
    case = case_of("inverters")
    mix = SCENARIO["federates"]["grid"]
    ours = partial(
        grid_alone, case.source, "compiled", 300, **{"federates.grid.inverters": mix["inverters"]}
    )
    same, bare, ours = in_rounds(partial(plain, case, 2), partial(plain, case.source, 5), ours)
    head("Plain ANDES runs", "Its step (ms)", "Ours, with inverters (ms)", "Speed-up", *SPREAD)
    for name, theirs in (("The same grid", same), ("The grid without inverters", bare)):
        least = 30 if theirs is same else None
        times = (median(values, 1e3) for values in (theirs, ours))
        row(name, *times, *judged(name, ratios(theirs, ours), least))


def ridden(name: str, shares: dict[str, float], reactance: float) -> str:
    """Count the buses at which a fault of 0.1 s leaves no mark after 15 s, and no slipped pole."""
    inverters = [{"kind": kind, "share": share} for kind, share in shares.items()]
    grid = {"use": "andes", "case": name, "inverters": inverters}
    case = load_case(case_of({"duration": 1, "federates": {"grid": grid}}), [EVERY_BUS])
    engine, step = engines.create("compiled", case.system, TOLERANCE, print), bundled.step(name)
    step, start, failed = step or 1 / RATE, Snapshot(case.system, engine), []
    forming = case.system.REGFMA1
    for bus in case.network.buses:
        start.restore()
        events = [Fault(0.1, bus.name, 1j * reactance), Fault(0.2, bus.name, None)]
        quiet = Wander(len(case.network.loads), 0, 1, step, np.random.default_rng(0))
        simulation = Simulation(case, engine, step, events, quiet)
        voltage = simulation.advance(round(15 / step)).vm
        slipped = forming.n and np.ptp(forming.delta.v - forming.delta0.v) > np.pi
        if simulation.collapse or slipped or np.abs(voltage[-30:] - voltage[0]).max() > SETTLED:
            failed.append(bus.name.removeprefix("bus"))
    count = len(case.network.buses)
    return f"{count - len(failed)} of {count}" + f" (not {', '.join(failed)})" * bool(failed)


def faults() -> None:
    for reactance in (0.01, 1e-4):
        head(f"Fault of {reactance:g} pu", *MIXES)
        for name in CASES:
            row(name, *(ridden(name, shares, reactance) for shares in MIXES.values()))


def story() -> None:
    variants = {"attacked": {}} | SCENARIO["compare"]
    head("Run", "Seeds that lose load", "Least (MW)", "Most (MW)", "Lowest frequency (Hz)")
    before_the_fault = {}
    for name, changes in variants.items():
        lost, lowest = [], []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as scratch:
                settings = changes | {"seed": seed, "compare": {}}
                run = cosim.run("inverters", out=Path(scratch, "run"), set=settings, report=False)
                assert run.status == "completed"
                early = run["grid.buses"].loc[:30]
                assert before_the_fault.setdefault(seed, early).equals(early)
                lost.append(run["grid.consequences"]["system.lost"].max())
                lowest.append(run["grid.areas"].filter(like="freq").min(axis=None))
        count = f"{np.count_nonzero(lost)} of {len(lost)}"
        row(name, count, f"{min(lost):.0f}", f"{max(lost):.0f}", f"{min(lowest):.2f}")


if __name__ == "__main__":
    conditions()
    for part in sys.argv[1:] or ("speed", "faults", "story"):
        {"speed": speed, "faults": faults, "story": story}[part]()
    sys.exit(verdict())
