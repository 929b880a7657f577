"""The damping controller on the bundled cases, and the scenario `damping` on fresh seeds.

Arguments choose among `cases` and `seeds`.
"""

import sys
import tempfile
from pathlib import Path

from rounds import head, row

import cosim
from federates.toolkit import measured_swings

# The bus of each case's disturbances.
BUSES = {"kundur": 8, "ieee39-light": 16, "npcc": 15, "rts24": 7, "wecc": 4, "ieee39": 16}
SEEDS = range(101, 111)


def damping(run, hertz: float, start: float = 0.0) -> float:
    """Return the damping of the strongest swing near a frequency."""
    near = [one for one in measured_swings(run, start) if abs(one.frequency / hertz - 1) < 0.2]
    return max(near, key=lambda one: one.share).damping


def loop(case: str, latency: float = 0.1, *, rough: bool = False, seed: int = 1):
    """Return the design, and the measured damping: after a small step, or a fault under noise."""
    step, fault = {"load": {"change": "20 MW"}}, {"fault": {"duration": 0.05}}
    events = [{"at": 1, k: v | {"bus": BUSES[case]}} for k, v in (fault if rough else step).items()]
    grid = {"use": "andes", "case": case, "commands_act": "on-delivery", "events": events}
    exact = {} if rough else {"voltage_noise": 0, "frequency_noise": 0}
    federates = {
        "grid": grid | {"load_noise": 0.01 * rough, "inputs": {"commands": "controller.commands"}},
        "pmu": {"use": "pmu", "currents": False, "inputs": {"grid": "grid"}} | exact,
        "link": {"use": "link", "intercept": "pmu.frames", "latency": latency},
        "controller": {"use": "damping-controller", "inputs": {"frames": "pmu.frames"}},
    }
    scenario = {"duration": 20, "exchange": latency, "record": ["grid.machines"], "seed": seed}
    with tempfile.TemporaryDirectory() as scratch:
        run = cosim.run(scenario | {"federates": federates}, out=Path(scratch, "run"), report=False)
        facts = run.federates["controller"]
        if not (design := facts["design"]):
            return None, facts["notes"][0]
        return design, damping(run, design["frequency_hz"])


def cases() -> None:
    ratios = ("Open loop (%)", "Designed (%)", "Small step (%)", "Fault and noise (%)")
    head("Case", "Mode (Hz)", *ratios, "Unstable at (ms)", "Measured (ms)")
    for case in BUSES:
        design, measured = loop(case)
        if not design:
            row(case, measured)
            continue
        margin, rough = (
            design["unstable_at_s"],
            [loop(case, rough=True, seed=s)[1] for s in SEEDS[:5]],
        )
        crossing = "–"
        if margin:
            below, above = (loop(case, share * margin)[1] for share in (0.9, 1.1))
            if below > 0 > above:
                crossing = f"{1e3 * margin * (0.9 + 0.2 * below / (below - above)):.0f}"
        figures = design["open_loop_damping_pct"], design["closed_loop_damping_pct"], measured
        row(
            case,
            f"{design['frequency_hz']:.2f}",
            *(f"{figure:.1f}" for figure in figures),
            f"{min(rough):.1f} to {max(rough):.1f}",
            f"{1e3 * margin:.0f}" if margin else "–",
            crossing,
        )


def seeds() -> None:
    names = ("uncontrolled", "clean", "defended")
    head("Seed", *names, "attacked", "Told")
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as scratch:
            run = cosim.run("damping", seed=seed, out=Path(scratch, "run"), report=False)
            runs = [*(cosim.load(run.folder / "variants" / name) for name in names), run]
            alone, clean, defended, attacked = found = [damping(one, 0.65, 5) for one in runs]
        told = min(clean, defended) > 2 * alone and attacked < alone - 2
        row(seed, *(f"{figure:.1f}" for figure in found), "yes" if told else "no")


if __name__ == "__main__":
    for part in (cases, seeds):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
