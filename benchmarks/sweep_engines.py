"""Runs every dynamic case that ships with ANDES on both engines, and compares them.

Each gets load noise, a fault, a load ramp, and a line trip and reclose. Arguments keep only the
cases whose names contain one of them. The exit code is 1 if any disagrees or too few are compiled.
"""

import sys
from collections import Counter
from pathlib import Path

import andes
import numpy as np

from grids.cases.loading import Case, load_case
from grids.dynamics import engines
from grids.dynamics.parts import LoadedCase
from grids.dynamics.simulation import Simulation
from grids.network import Network
from grids.network.errors import CaseError
from grids.network.events import Event, Fault, LoadChange, Switch
from grids.network.loads import Wander

STEP, STEPS, TOLERANCE = 1 / 30, 45, 1e-9
BOUNDS = {"pu": 1e-4, "rad": 1e-3, "Hz": 1e-4}
FOLDER = Path(andes.__file__).parent / "cases"


def shipped_cases() -> dict[str, Case]:
    found = {}
    for path in sorted(FOLDER.rglob("*")):
        name = str(path.relative_to(FOLDER))
        if path.suffix in (".xlsx", ".json"):
            found[name] = Case(str(path))
        elif path.suffix == ".dyr":
            own = path.with_suffix(".raw")
            network = own if own.exists() else path.with_name(f"{path.parent.name}.raw")
            found[name] = Case(str(network), str(path))
    return found


def disturbances(network: Network) -> tuple[str, list[Event]]:
    """Return the bus of the largest load, and the events around it."""
    position = int(np.argmax([load.p for load in network.loads])) if network.loads else None
    bus = network.buses[-1].name if position is None else network.loads[position].bus
    events: list[Event] = [Fault(0.1, bus, 0.05j), Fault(0.18, bus, None)]
    if position is not None:
        events.append(LoadChange(0.3, {position: 0.05 * network.loads[position].p}, 0.5))
    whole = network.islands().max()
    meshed = (b.name for b in network.branches if network.islands({b.name}).max() == whole)
    if line := next(meshed, None):
        events += [Switch(0.6, line, False), Switch(1.0, line, True)]
    return bus, events


def simulate(case: LoadedCase, engine: engines.EngineName, events: list[Event]) -> Simulation:
    integrator = engines.create(engine, case.system, TOLERANCE, lambda text: None)
    wander = Wander(len(case.network.loads), 0.01, 10, STEP, np.random.default_rng(1))
    return Simulation(case, integrator, STEP, events, wander)


def compare(case: Case) -> tuple[str, str]:
    try:
        loaded = load_case(case)
    except CaseError as error:
        return "not loaded", str(error).splitlines()[0]
    if reason := engines.obstacle(loaded.system):
        return "falls back", reason
    bus, events = disturbances(loaded.network)
    runs = [simulate(load_case(case, [bus]), name, events) for name in ("compiled", "andes")]
    ours, theirs = (run.advance(STEPS) for run in runs)
    if len(ours.step) != len(theirs.step):
        return "DISAGREES", f"compiled: {runs[0].collapse}; andes: {runs[1].collapse}"
    angles = ours.machines[:, :, 0] - theirs.machines[:, :, 0]
    gaps = (ours.vm - theirs.vm, angles - angles[:, :1], np.nan_to_num(ours.freq - theirs.freq))
    largest = {unit: np.abs(gap).max(initial=0) for unit, gap in zip(BOUNDS, gaps, strict=True)}
    detail = ", ".join(f"{value:.0e} {unit}" for unit, value in largest.items())
    if runs[0].collapse:
        detail += f"; both collapse at {runs[0].collapse[0]:.2f} s"
    return "agrees" if all(largest[u] <= BOUNDS[u] for u in BOUNDS) else "DISAGREES", detail


def main() -> int:
    verdicts: Counter[str] = Counter()
    for name, case in shipped_cases().items():
        if any(part in name for part in sys.argv[1:] or [""]):
            verdict, detail = compare(case)
            verdicts[verdict] += 1
            print(f"{name:36} {verdict:11} {detail}", flush=True)
    dynamic = verdicts.total() - verdicts["not loaded"]
    share = verdicts["agrees"] / max(dynamic, 1)
    print(f"{dict(verdicts)}: {share:.0%} of the {dynamic} that load run compiled and agree")
    return int(verdicts["DISAGREES"] > 0 or share < 0.8)


if __name__ == "__main__":
    sys.exit(main())
