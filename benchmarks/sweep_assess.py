"""Plays what `cosim assess` writes and proposes against the real estimator, on three grids.

    python benchmarks/sweep_assess.py

The written attack is run at several sizes on fresh seeds. A snapshot breaks the bound if it passes
both tests with a larger false flow. The proposed PMUs are set against ten random choices.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from rounds import head, judged, row, verdict

import cosim
from cosim.scenario import documents

GRIDS = {"rts24": [2, 10, 16], "ieee39-standard": [2, 6, 16, 26], "npcc": [4, 37, 54, 101, 124]}
SEEDS, SIZES, BUDGET = (301, 302, 303), (1, 1.3, 1.6, 2, 2.6), 3


def scenario(case, pmus):
    federates = {
        "grid": {"use": "andes", "case": case, "rate": 2, "load_noise": 0.002, "model_error": 0.03},
        "rtu": {"use": "rtu", "errors": "field", "inputs": {"grid": "grid"}},
        "pmu": {"use": "pmu", "errors": "field", "buses": pmus, "inputs": {"grid": "grid"}},
        "estimator": {
            "use": "scada-estimator",
            "inputs": {"scans": "rtu.scans", "frames": "pmu.frames"},
        },
    }
    return {"duration": 20, "exchange": 20, "federates": federates}


def played(found, attack, seed, size=1.0, **changes):
    """Return each snapshot's false flow in MW once the attack is built up, and if it passed."""
    keys = documents.read(found.folder / attack.file).data
    keys |= {"compare": None, "record": ["estimator"], "seed": seed} | changes
    runs = []
    for scale in (size, 0.0):
        sized = documents.from_python(keys, "attack").data
        for entry in (entry for name, entry in sized["federates"].items() if "false-" in name):
            add = entry["attacks"][0]["add"]
            add |= {name: (scale * np.array(value)).tolist() for name, value in add.items()}
        with tempfile.TemporaryDirectory() as scratch:
            run = cosim.run(sized, out=Path(scratch, "run"), report=False)
            flow = run["estimator.estimate"][f"{attack.branch}.p"]
            runs.append(
                (flow.loc[48:], run["estimator.statistics"]["system.removed"].loc[48:] == 0)
            )
    return 100 * (runs[0][0] - runs[1][0]).abs().to_numpy(), runs[0][1].to_numpy()


def measure(case, pmus, folder):
    def assessed(name, buses, **options):
        return cosim.assess(scenario(case, buses), out=folder / name, substations=2, **options)

    found = assessed("own", pmus, protect=BUDGET, place=BUDGET)
    attack, broken, reached = found.attacks[0], [], []
    for seed in SEEDS:
        for size in SIZES:
            flows, passed = played(found, attack, seed, size)
            broken.append(np.mean(passed & (flows > attack.bound_mw)))
            reached += [np.median(flows * passed) / attack.bound_mw] * (size == 1)
    stopped = [played(found, one, SEEDS[0], protected=found.protect.buses) for one in found.attacks]
    left = max(
        np.median(f * p) / abs(one.flow_mw)
        for one, (f, p) in zip(found.attacks, stopped, strict=True)
    )
    free = [bus["name"] for bus in found.network["buses"] if bus["name"] not in found.meters["PMU"]]
    random = np.random.default_rng(1)
    others = [
        assessed(
            f"random{n}", [*pmus, *random.choice(free, BUDGET, replace=False).tolist()]
        ).mean_exposure
        for n in range(10)
    ]
    row(
        case,
        judged(f"{case} bound", [100 * max(broken)], most=5)[0],
        judged(f"{case} reach", [100 * np.median(reached)], least=40)[0],
        judged(f"{case} protected", [100 * left], most=10)[0],
        f"{100 * found.mean_exposure:.1f}",
        f"{100 * found.place.mean_exposure:.1f}",
        f"{100 * min(others):.1f}",
    )
    judged(f"{case} placement", [found.place.mean_exposure], most=min(others))


def main():
    shares = (
        "Snapshots above the bound (%)",
        "Reached (% of the bound)",
        "Left under protection (%)",
    )
    head("Grid", *shares, "Mean exposure (%)", "With proposed PMUs (%)", "Best random (%)")
    for case, pmus in GRIDS.items():
        with tempfile.TemporaryDirectory() as scratch:
            measure(case, pmus, Path(scratch))
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
