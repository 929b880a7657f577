"""How `clock-glr` fares on `ptp4l` logs, from which it has to estimate each clock's noise.

The logs come from a model of a PI servo that shares no code with the product's clocks. Each clock
is logged twice with the same noise: once clean, and once with its reference shifted.
"""

import tempfile
from pathlib import Path

import numpy as np

import cosim

CLOCKS, SECONDS, SEED = 100, 1200, 1001
START, LENGTH, GOAL = 600, 200, 100e3  # of the attack, in s, s and ns
GRACE = 200  # s after the attack in which an alarm still counts
CYCLE = 900  # s, of the room's temperature
KINDS = {
    "Hardware stamps": {"jitter": 20},
    "Software stamps": {"jitter": 5000},
    "Hardware stamps with spikes": {"jitter": 20, "spikes": True},
    "Hardware stamps, and a temperature cycle": {"jitter": 20, "thermal": 200},
}


def log(goal: float, jitter: float, spikes: bool = False, thermal: float = 0.0) -> str:
    """Return the tagged log of all the clocks. Times are in ns, and frequencies in ppb."""
    random, shape = np.random.default_rng(SEED), (SECONDS, CLOCKS)
    time = np.arange(SECONDS)[:, None]
    drifts = np.cumsum(random.standard_normal(shape), axis=0)
    drifts += thermal * np.sin(2 * np.pi * (time / CYCLE + random.random(CLOCKS)))
    noise = jitter * (random.standard_t(3, shape) if spikes else random.standard_normal(shape))
    references = goal * np.clip((time - START) / LENGTH, 0, 1) + noise
    offsets, integrals, lines = np.zeros(CLOCKS), drifts[0].copy(), []
    for second, (drift, reference) in enumerate(zip(drifts, references, strict=True)):
        errors = np.round(offsets - reference)
        steering = np.round(integrals + errors)
        integrals += 0.3 * errors
        offsets += drift - steering
        lines += [
            f"ptp4l[{second}.000]: [clock{n}] master offset {errors[n]:.0f} s2 "
            f"freq {steering[n]:+.0f} path delay 700\n"
            for n in range(CLOCKS)
        ]
    return "".join(lines)


def watch(text: str) -> tuple[set[str], set[str], float]:
    """Return the clocks with any alarm, those with one in the attack's span, and the wander."""
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "ptp4l.log")).write_text(text, "utf-8")
        federates = {
            "field": {"use": "replay", "source": str(source)},
            "glr": {"use": "clock-glr", "inputs": {"servo": "field.servo"}},
        }
        scenario = {"duration": SECONDS - 1, "exchange": SECONDS - 1, "federates": federates}
        run = cosim.run(scenario, out=Path(folder, "run"), report=False)
        alarms, estimates = run.alarms, run.federates["glr"]["noise"].values()
    timely = alarms[(alarms["end"] >= START) & (alarms["start"] <= START + LENGTH + GRACE)]
    wander = float(np.median([estimate["drift_noise"] for estimate in estimates]))
    return set(alarms["target"]), set(timely["target"]), wander


def main() -> None:
    print(f"{CLOCKS} clocks: jitter (ns), median wander (ppb), false alarms, attacks detected")
    for name, kind in KINDS.items():
        alarmed, anyway, wander = watch(log(0, **kind))
        detected = watch(log(GOAL, **kind))[1] - anyway
        print(
            f"| {name} | {kind['jitter']:,} | {wander * 1e9:.1f} "
            f"| {len(alarmed)} | {len(detected)} |"
        )


if __name__ == "__main__":
    main()
