"""The TFMP paper's test on the simulated 39-bus grid, with a masquerade beside its injections."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cosim import scenario
from cosim.api.reproduce import scratch_run
from cosim.streams import Array
from federates.detection.oscillation.prony import prony
from federates.detection.oscillation.report import Report
from federates.detection.oscillation.source import Source
from grids.cases.loading import Case, load_case
from scenarios.papers.oscillation.trials import (
    MONITORS,
    RATE,
    SAME_MODE,
    attacked,
    covered,
    errors,
    flagged,
    in_windows,
)

ENDS = np.arange(10, 61, 5)  # s; of the windows after the first disturbance
TRIPPED = 30  # the window in which line 16-17 is open
_MASQUERADE = {
    "kind": "masquerade",
    "target": [16, 17],
    "start": 6,
    "frequency": 0.637,
    "damping": 0.0576,
    "apparent": 0.12,
}
_PRONY_SAMPLES = 95
_MOST_DAMPING = 0.3


@dataclass
class ModeErrors:
    """One method on one version of the frames, with a row for each of `ENDS`."""

    errors: Array  # of the inter-area mode, in Hz and points; NaN if it was not found
    covered: list[Array]  # whether each published mode's intervals hold the truth
    flagged: Array  # per PMU


@cache
def true_modes(tripped: bool) -> Array:
    from grids.dynamics.modes import modes

    found = modes(load_case(Case("ieee39-light")), {"line16_17": not tripped})
    assert found is not None
    return np.asarray(found[found[:, 1] < _MOST_DAMPING])


def run_grid(seed: int) -> dict[tuple[str, str], ModeErrors]:
    """Simulate the bundled scenario's grid once, and return outcomes by method and attack."""
    off = {f"federates.{n}.enabled": False for n in ("truth", "attacker", "tfmp", "baf", "prony")}
    quick = {"exchange": 60, "record": ["pmu.frames"]}
    with scratch_run("oscillation", seed=seed, set=off | quick) as run:
        frames = run.block("pmu.frames")
    injections = scenario.read("oscillation").data["federates"]["attacker"]["attacks"]
    injections[3]["start"] = 48  # as in the paper
    truths = [true_modes(end == TRIPPED) for end in ENDS]
    outcomes = {}
    for attack, listed in {"none": [], "paper": injections, "masquerade": [_MASQUERADE]}.items():
        source = Source(frames.stream, frames.stream.targets, "va")
        samples = source.whole(attacked(frames, listed, seed))[1]
        for method, kind in MONITORS.items():
            monitor = kind(samples.shape[1], RATE, np.random.default_rng(seed))
            reports = monitor.push(samples, restore=False)
            outcomes[method, attack] = _judged(in_windows(reports, monitor.period), truths)
        at_16 = samples[:, frames.stream.targets.index("bus16")]
        fits = [prony(at_16[end * RATE - _PRONY_SAMPLES : end * RATE], RATE) for end in ENDS]
        outcomes["Prony", attack] = ModeErrors(_inter_area(fits, truths), [], np.empty(0))
    return outcomes


def _judged(windows: list[list[Report]], truths: list[Array]) -> ModeErrors:
    last = [window[-1] for window in windows]
    return ModeErrors(
        _inter_area([report.modes for report in last], truths),
        list(map(covered, last, truths)),
        np.array([flagged(window)[:-1] for window in windows]),
    )


def _inter_area(estimates: list[Array], truths: list[Array]) -> Array:
    found = np.array([errors(e, true[:1])[0] for e, true in zip(estimates, truths, strict=True)])
    return np.where(np.abs(found[:, :1]) < SAME_MODE, found, np.nan)
