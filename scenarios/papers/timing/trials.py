"""Trains the detectors, and gets the highest score of every sequence of every cell."""

import itertools
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from cosim import Block, Learner
from cosim.api.reproduce import Reproduction
from cosim.learning import write_model
from cosim.results.intervals import Interval
from cosim.scoring.detection import auc
from cosim.streams import Array
from federates.timing.servo import OSCILLATORS
from federates.timing.strategies import Strategy
from scenarios.papers.timing import bench

STRATEGIES = get_args(Strategy)
_BOTH = {"servo": "clock.servo", "frames": "pmu.frames"}
_MODEL_BASED = {"use": "clock-correlation", "inputs": _BOTH}
PAPERS: bench.Federates = {
    "cusum": {"use": "clock-cusum", "inputs": {"servo": "clock.servo"}},
    "model-based": _MODEL_BASED,
    "model-free": {"use": "clock-learned-correlation", "inputs": _BOTH},
    "auto-encoder": {"use": "clock-autoencoder", "inputs": _BOTH},
    "forest": {"use": "clock-forest", "inputs": _BOTH},
}
OURS: bench.Federates = {
    "model-based-exact": _MODEL_BASED | {"prediction": "exact"},
    "glr": {"use": "clock-glr", "inputs": _BOTH},
    "glr-clock-only": {"use": "clock-glr", "inputs": {"servo": "clock.servo"}},
}
MISTAKEN: bench.Federates = {
    "wrong-ratio": _MODEL_BASED | {"phase_noise": bench.PHASE_NOISE / 10},
    "wrong-reversion": _MODEL_BASED | {"reversion": 1},
    "both-wrong": _MODEL_BASED | {"phase_noise": bench.PHASE_NOISE / 10, "reversion": 1},
}
_LEARNERS = ("model-free", "auto-encoder", "forest")


class Attack(NamedTuple):
    strategy: str
    goal: float
    duration: float


class Cell(NamedTuple):
    clock: str
    attack: Attack | None = None
    jitter: float = 0.0


FAST = Attack("rectangular", 100e-6, 100)
ANNOTATED = [Attack(strategy, 100e-6, 200) for strategy in STRATEGIES]
JITTER = 1e-6


@dataclass
class Results:
    count: int
    goals: tuple[float, ...]
    durations: tuple[float, ...]
    peaks: dict[Cell, dict[str, Array]]

    def pair(self, cell: Cell, detector: str) -> tuple[Array, Array]:
        """Return the scores of the clean and of the attacked sequences."""
        return self.peaks[cell._replace(attack=None)][detector], self.peaks[cell][detector]

    def auc(self, cell: Cell, detector: str) -> float:
        return float(auc(*self.pair(cell, detector)) or 0.0)

    def map(self, clock: str, detector: str, strategy: str = "rectangular") -> Array:
        """Return the AUC with a row for each goal and a column for each duration."""
        attacks = [[Attack(strategy, goal, span) for span in self.durations] for goal in self.goals]
        return np.array([[self.auc(Cell(clock, a), detector) for a in row] for row in attacks])


def train(job: tuple[str, list[Attack], int, int, Path]) -> None:
    """Train a clock's detectors on one run, in which the attacks share two PMUs in three."""
    clock, attacks, count, seed, folder = job
    victims = [
        [f"bus{n + 1}" for n in range(count // 3 + i, count, len(attacks))]
        for i in range(len(attacks))
    ]
    shifts = [a._asdict() | {"target": names} for a, names in zip(attacks, victims, strict=True)]
    federates = bench.clocks(count, oscillator=clock) | bench.pmus() | bench.attacker(*shifts)
    federates |= {name: PAPERS[name] for name in _LEARNERS}
    plan, got = bench.listen(federates, seed, list(_BOTH.values()), training=True)
    spans = [
        Interval("attacker", name, bench.ATTACK_START, bench.ATTACK_START + attack.duration)
        for attack, names in zip(attacks, victims, strict=True)
        for name in names
    ]
    for name in _LEARNERS:
        learner = plan.federates[name]
        assert isinstance(learner, Learner)
        model = learner.fit(learner.examples(spans, **{k: got[v] for k, v in _BOTH.items()}))
        write_model(folder / f"{clock}-{name}.npz", type(learner).__name__, model, {})


def _peak(block: Block) -> Block:
    return block.stream.block(block.time[-1], np.fmax.reduce(block.values, keepdims=True))


def _try(job: tuple[Cell, list[str], int, int, Path]) -> dict[str, Array]:
    cell, names, count, seed, folder = job
    federates = bench.clocks(count, cell.jitter, oscillator=cell.clock) | bench.pmus()
    if cell.attack:
        federates |= bench.attacker(cell.attack._asdict())
    for name in names:
        model: dict[str, Any] = {"model": str(folder / f"{cell.clock}-{name}.npz")}
        federates[name] = (PAPERS | OURS | MISTAKEN)[name] | (model if name in _LEARNERS else {})
    _, got = bench.listen(federates, seed, [f"{name}.scores" for name in names], _peak)
    return {name: np.fmax.reduce(got[f"{name}.scores"].values) for name in names}


def _design(attacks: list[Attack]) -> dict[Cell, list[str]]:
    """Return the detectors that each cell needs for the figures."""
    design = {Cell("B", attack): ["model-based"] for attack in attacks}
    for clock in OSCILLATORS:
        mapped = [*PAPERS, "glr", *(MISTAKEN if clock == "B" else ())]
        design |= {Cell(clock, a): mapped for a in attacks if a.strategy == "rectangular"}
        design |= {Cell(clock, a): [*{*mapped, *OURS}] for a in (None, FAST, *ANNOTATED)}
    for attack in (None, FAST, *ANNOTATED):
        design[Cell("B", attack, JITTER)] = ["model-based", "glr", "glr-clock-only"]
    return {cell: sorted(names) for cell, names in design.items()}


def run_all(r: Reproduction) -> Results:
    count = 100 if r.quick else 1000
    goals = (100e-6, 1e-3) if r.quick else (10e-6, 30e-6, 100e-6, 300e-6, 1e-3)
    durations = (100.0, 200.0) if r.quick else (100.0, 200.0, 500.0, 1000.0)
    attacks = list(itertools.starmap(Attack, itertools.product(STRATEGIES, goals, durations)))
    design, seeds = _design(attacks), itertools.count(r.seed * 1000)
    with tempfile.TemporaryDirectory(prefix="cosim-") as models:
        folder = Path(models)
        lessons = [(c, attacks, count * 3 // 2, next(seeds), folder) for c in OSCILLATORS]
        r.map(train, lessons, "Training")
        jobs = [(cell, names, count, next(seeds), folder) for cell, names in design.items()]
        peaks = r.map(_try, jobs, "Cells")
    return Results(count, goals, durations, dict(zip(design, peaks, strict=True)))
