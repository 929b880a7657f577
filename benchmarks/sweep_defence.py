"""What the vote in `coordinated-field` allows, and what it costs after a real trip.

    python benchmarks/sweep_defence.py

Recovery is the time after a unit's trip from which the frequency stays within 20 mHz of nominal
and every area's export within 30 MW of its schedule, both as means over 5 s.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from rounds import figure, head, judged, row, verdict

import cosim

QUIET = {f"federates.{name}.enabled": False for name in ("spoofer", "masquerade", "injection")}
QUIET |= {f"federates.{name}.enabled": False for name in ("integrity", "load-shift")}
QUIET |= {"compare": None, "record": ["grid.areas"]}
UNDEFENDED = {"federates.telemetry.frequency": "mean", "federates.telemetry.both_ends": False}
UNDEFENDED |= {f"federates.{name}.enabled": False for name in ("time-error", "buffer", "rtu")}
TRIP, END = 20, 200


def run(seed, duration, events, changes=()):
    changes = QUIET | {"duration": duration, "federates.grid.events": events} | dict(changes)
    with tempfile.TemporaryDirectory() as scratch:
        result = cosim.run(
            "coordinated-field", set=changes, seed=seed, out=Path(scratch, "run"), report=False
        )
        return result["grid.areas"], result.federates["telemetry"]


def recovery(unit, changes=()):
    areas = run(301, END, [{"at": TRIP, "trip": {"generator": unit}}], changes)[0]
    if areas.index[-1] < END - 1:
        return np.nan  # the grid has collapsed
    away = (areas - areas.iloc[0]).rolling(150).mean()
    exports = away[["tie1_2.p", "tie1_3.p", "tie2_3.p"]] @ [[1, -1, 0], [1, 0, -1], [0, 1, -1]]
    out = (away.filter(like=".freq").abs() > 0.02).any(axis=1) | (exports.abs() > 0.3).any(axis=1)
    return out[out].index.max() - TRIP


def main():
    found = [run(seed, 45, [])[1] for seed in range(301, 306)]
    head("Line", "Meters to falsify, calm", "Swinging", "Bound for one (MW)", "Two", "Three")
    for line, counts in found[0]["meters_to_falsify"].items():
        bounds = np.array([one["bound_mw"][line] for one in found], dtype=float).max(axis=0)
        row(line, *counts.values(), *map(figure, bounds))
    head("Unit at bus", "Undefended (s)", "Defended (s)", "Ratio")
    for unit in range(30, 40):
        plain, voted = recovery(unit, UNDEFENDED), recovery(unit)
        if np.isnan(plain):
            row(unit, "Collapses", "Collapses" if np.isnan(voted) else figure(voted), "")
        else:
            ratio = judged(f"unit {unit}", [np.nan_to_num(voted, nan=np.inf) / plain], most=1.3)
            row(unit, figure(plain), figure(voted), ratio[0])
    return verdict()


if __name__ == "__main__":
    sys.exit(main())
