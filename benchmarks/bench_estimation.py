"""The observers under field conditions: `speed` on large grids, and `accuracy` by what is hidden.

Each run has 1% packet loss and a breaker that moves every 10 s, and the observers hear of breakers
only from the PMUs and from late scans. Times are processor time.

LARGE_CASE    the RAW file of ACTIVSg2000, with its DYR file beside it; `speed` then includes it
SEEDS         how many, 3 if left out
"""

import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from rounds import figure, head, judged, row, verdict

import cosim
from federates.estimation.accuracy import compare, errors
from grids.cases.loading import Case, load_case
from grids.network.topology import Topology

SEEDS = range(1, 1 + int(os.environ.get("SEEDS", "3")))
INPUTS = {"measurements": "pmu.frames", "breakers": "rtu.scans"}
OBSERVERS = {
    f"{kind}-{variant}": {"use": f"{kind}-observer", "variant": variant, "inputs": INPUTS}
    for variant in ("paper", "network")
    for kind in ("trusted", "cluster")
}


def scenario(case, seed, duration, hidden="none", **grid):
    """Switch lines that carry a usual flow and split nothing, and raise one load by a quarter."""
    network, random = load_case(Case(case, **grid)).network, np.random.default_rng(seed)
    topology, buses = Topology(network), np.array(list(network.bus_index))
    voltage = np.array([bus.vm * np.exp(1j * bus.va) for bus in network.buses])
    flows = np.abs(network.currents(voltage, topology.branches)[0])
    usual = (flows > np.quantile(flows, 0.4)) & (flows < np.quantile(flows, 0.8))
    lines = (
        network.branches[line].name
        for line in random.permutation(np.flatnonzero(usual))
        if network.islands({network.branches[line].name}).max() == topology.islands.max()
    )
    load = sorted(network.loads, key=lambda a: -a.p)[random.integers(len(network.loads) // 2)]
    events = [{"at": 12, "load": {"bus": load.bus, "change": load.p / 4}}]
    for start, line in zip(range(5, duration, 20), lines, strict=False):
        events += [
            {"at": start, "trip": {"line": line}},
            {"at": start + 10, "reclose": {"line": line}},
        ]
    far = topology.hops(network.bus_index[load.bus]).argsort(kind="stable")[len(buses) * 2 // 5 :]
    chosen = {"none": buses, "region": buses[far]}
    chosen["few"] = random.permutation(buses)[: max(len(buses) // 5, 3)]
    grid |= {"use": "andes", "case": case, "load_noise": 0.01, "model_error": 0.03}
    pmu = {"use": "pmu", "errors": "field", "filter": "P", "buses": chosen[hidden].tolist()}
    federates = {
        "grid": grid | {"events": events},
        "pmu": pmu | {"inputs": {"grid": "grid"}},
        "rtu": {"use": "rtu", "errors": "field", "inputs": {"grid": "grid"}},
        "pmu-link": {"use": "link", "intercept": "pmu.frames", "latency": 0.05, "loss": 0.01},
        "scada-link": {"use": "link", "intercept": "rtu.scans", "latency": 1},
    }
    return {"duration": duration, "exchange": 1, "seed": seed, "federates": federates}


def timed(keys):
    """Return the time of the steps, the peak memory in MB, and each value's error in deviations."""
    time.perf_counter = time.process_time
    with tempfile.TemporaryDirectory() as scratch:
        run = cosim.run(keys, out=Path(scratch, "run"), report=False)
        assert run.status == "completed", run.summary["cause"]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        scores = None
        if "cluster" in keys["federates"]:
            found = compare(run, "cluster")
            scores = (found.misses / found.uncertainty)[:, np.isin(found.quantities, ["freq", "p"])]
            scores = scores[np.isfinite(scores)]
        return run.summary["timing"]["stepping_s"], peak, scores


def in_a_process(keys, only=None, **more):
    federates = {k: v for k, v in keys["federates"].items() if only in (None, k)} | more
    record = [
        "grid.buses",
        "grid.branches",
        *(f"{n}.{s}" for n in more for s in ("estimate", "uncertainty")),
    ]
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(timed, keys | {"federates": federates, "record": record}).result()


def speed():
    cases = [("wecc", {}, 60, SEEDS)]
    if large := os.environ.get("LARGE_CASE"):
        raw = Path(large).resolve()
        cases.append((str(raw), {"dynamics": str(next(raw.parent.glob("*.dyr")))}, 30, SEEDS[:1]))
    head(
        "Case",
        "Hidden",
        "Observer (ms/s)",
        "Grid (ms/s)",
        "Peak (MB)",
        "Least within (%)",
        "RMS score",
    )
    for case, grid, duration, seeds in cases:
        name, first = Path(case).stem, scenario(case, seeds[0], duration, **grid)
        alone = in_a_process(first, "grid")[0]
        for hidden in ("none", "region"):
            keys = [scenario(case, seed, duration, hidden, **grid) for seed in seeds]
            runs = [in_a_process(one, cluster=OBSERVERS["cluster-network"]) for one in keys]
            own, peak = runs[0][0] - in_a_process(keys[0])[0], max(run[1] for run in runs)
            within = min(100 * np.mean(np.abs(run[2]) <= 3) for run in runs)
            judged(f"{name} within", [within], least=99)
            judged(f"{name} memory", [peak], most=4000)
            judged(f"{name} time", [own], most=10 * alone if grid else duration)
            typical = np.sqrt(np.mean([np.mean(run[2] ** 2) for run in runs]))
            times = (figure(1e3 * spent / duration) for spent in (own, alone))
            row(name, hidden, *times, figure(peak), f"{within:.2f}", f"{typical:.2f}")


def day(seed, ordered):
    """Two minutes from a time that the seed draws, with seven PMUs."""
    keys = scenario("rts24", seed, 120)
    keys["federates"]["grid"] |= {"events": [], "rate": 10, "day": {"start": "random"}}
    keys["federates"]["pmu"]["buses"] = [1, 2, 9, 10, 12, 16, 21]
    inputs = INPUTS | ({"orders": "grid.orders"} if ordered else {})
    keys["federates"] |= {name: entry | {"inputs": inputs} for name, entry in OBSERVERS.items()}
    return keys | {"exchange": 60}


def accuracy():
    def switched(case, hidden):
        for seed in SEEDS:
            keys = scenario(case, seed, 25, hidden)
            keys["federates"] |= {n: entry | {"quick_gaps": True} for n, entry in OBSERVERS.items()}
            yield keys

    rows = {f"ieee39, {h} hidden": switched("ieee39", h) for h in ("none", "region")}
    rows["ieee39, few PMUs"] = switched("ieee39", "few")
    rows |= {f"day, orders {o}": [day(seed, o) for seed in SEEDS] for o in (True, False)}
    print("\nThe median error in p and in freq, and the least share within three deviations.")
    head("Runs", *OBSERVERS)
    for name, scenarios in rows.items():
        tables = []
        for keys in scenarios:
            with tempfile.TemporaryDirectory() as scratch:
                table = errors(cosim.run(keys, out=Path(scratch, "run"), report=False))
            tables.append(table.loc[list(OBSERVERS), ["p", "freq", "within"]].to_numpy())
        cells = zip(np.median(tables, axis=0), np.min(tables, axis=0), strict=True)
        row(name, *(f"{a[0]:.2f}, {a[1]:.3f}, {least[2]:.1%}" for a, least in cells))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, accuracy)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Choose among {', '.join(parts)}, not {', '.join(unknown)}.")
    for part in sys.argv[1:] or parts:
        parts[part]()
    sys.exit(verdict())
