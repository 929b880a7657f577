"""Whether a test of the network's equations could see an attack that a run has recorded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from cosim import Block, InputError
from cosim.federate import Role
from cosim.streams import TIME_TOLERANCE, Array
from federates.estimation.scada import ScadaEstimator
from federates.measurement.breakers import ReportedBreakers
from federates.measurement.meters import Meters
from federates.names import network_of
from grids.network.least_squares import StateEstimator
from grids.network.quantities import Quantities
from grids.network.topology import breaker_names

if TYPE_CHECKING:
    from cosim.results import Run

_FIVE_SIGMA = 25.0  # the non-centrality at which a test that is matched to the attack is sure
_ROUNDING = 1e-6  # of a reading's noise


@dataclass(frozen=True)
class Visibility:
    """A value for each snapshot in which an attack changed a reading or a breaker's report."""

    time: Array
    noncentrality: Array  # of the chi-square test, with `scada-estimator`'s deviations
    largest_residual: Array  # normalised, and without the noise
    noise_noncentrality: Array  # for a detector that has learnt the steady errors
    false_flow_mw: Array  # the largest shift of an estimated flow
    silenced: Array  # how many readings the attack took away
    freedom: Array

    @property
    def to_estimator(self) -> bool:
        """Whether some snapshot fails `scada-estimator`'s default tests more often than not."""
        chance, freedom = ScadaEstimator.Settings().false_alarms / 2, np.maximum(self.freedom, 1)
        fails = self.noncentrality > chdtri(freedom, chance) - freedom
        return bool((fails | (self.largest_residual**2 > chdtri(1, chance / freedom))).any())

    @property
    def to_any(self) -> bool:
        """Whether all the snapshots together show it to a test that knows what to look for."""
        return bool(self.noise_noncentrality.sum() > _FIVE_SIGMA or self.silenced.any())


def visibility_of_run(run: "Run", twin: "Run | None" = None, every: float = 1.0) -> Visibility:
    """Judge the attacks on a run's scans and frames. Those on clocks need its `twin` as well."""
    pairs, federates = [], run.federates
    for name, facts in federates.items():
        for stream, stages in facts["streams"].items() if facts["use"] in ("rtu", "pmu") else ():
            forged = [s for s in stages if federates[s.partition(".")[0]]["role"] == Role.ATTACK]
            last = [stream, *forged][-1]
            if stream not in (twin or run).streams or last not in run.streams:
                raise InputError(f"{run.folder} lacks the streams of {name}. Record {stream}.")
            pairs.append(((twin or run).block(stream), run.block(last)))
    if not pairs:
        raise InputError(f"{run.folder} has no rtu and no pmu.")
    return visibility(pairs, every)


def visibility(pairs: Sequence[tuple[Block, Block]], every: float = 1.0) -> Visibility:
    """Take each stream of scans or frames as it would have been, and as it was.

    The change is added to the estimator's own fit of the clean readings, which has no noise, and
    the sum is estimated. Each interval of `every` seconds is judged where its change is largest.
    """
    network = network_of(pairs[0][0].stream)
    model, parts = Quantities(network), breaker_names(network)
    sources = [_Source(clean, attacked, model, parts) for clean, attacked in pairs]
    readings = [reading for source in sources for reading in source.meters.readings]
    honest, fooled = StateEstimator(model, readings), StateEstimator(model, readings)
    selection = model.selection(readings)
    field = any(clean.stream.meta.get("accuracy_class") for clean, _ in pairs)
    wander, splits = 0.01 * field, np.cumsum([len(source.meters) for source in sources])[:-1]

    def deviations(values: Array) -> Array:
        each = zip(sources, np.split(values, splits), strict=True)
        return np.hstack([source.meters.deviations(part, wander) for source, part in each])

    rows = []
    for time in _instants(sources, every):
        at = [(source, source.row(time)) for source in sources]
        clean, attacked = np.hstack([source.readings[:, row] for source, row in at])
        closed = np.fmax.reduce([source.closed[:, row] for source, row in at])
        honest.switch(closed[0])
        fooled.switch(closed[1])
        if not np.isfinite(clean).any():
            continue
        true = honest.estimate(clean, deviations(clean))
        false = selection @ model.values(true.state, honest.topology.branches) + attacked - clean
        # A real change of this size would leave a residual too, through the steady errors.
        changes = zip(sources, np.split(attacked - clean, splits), strict=True)
        learnt = np.hstack([source.meters.deviations(part, 0.0) for source, part in changes])
        found, sharp = (fooled.estimate(false, sigma) for sigma in (deviations(false), learnt))
        shift = np.nan_to_num(model.part(found.values - true.values, "p")) * network.base_mva
        tests = found.chi_square, np.nan_to_num(found.normalised).max(), sharp.chi_square
        silenced = (np.isnan(attacked) & np.isfinite(clean)).sum()
        rows.append([time, *tests, np.abs(shift).max(), silenced, found.freedom])
    return Visibility(*np.reshape(rows, (-1, 7)).T)


class _Source:
    """One stream, clean and attacked, at the clean one's times."""

    def __init__(self, clean: Block, attacked: Block, model: Quantities, parts: list[str]) -> None:
        self.meters, self.time = Meters(clean.stream, model, "inputs"), clean.time
        order = np.argsort(attacked.time, kind="stable")
        latest = np.searchsorted(attacked.time[order], clean.time + TIME_TOLERANCE) - 1
        attacked = attacked.rows(order[np.maximum(latest, 0)])
        breakers = ReportedBreakers(clean.stream, parts)
        self.readings = np.array([self.meters.read(block) for block in (clean, attacked)])
        self.closed = np.array([breakers.closed(block) for block in (clean, attacked)])
        self.closed[:, :, breakers.unreported] = np.nan
        change = np.nan_to_num(self.readings[1] - self.readings[0]) / self.meters.noise()
        lost = np.isnan(self.readings[1]) & np.isfinite(self.readings[0])
        switched = np.nan_to_num(np.abs(self.closed[1] - self.closed[0]))
        self.size = np.linalg.norm(change, axis=1) + lost.sum(axis=1) + switched.sum(axis=1)

    def row(self, time: float) -> int:
        return max(int(np.searchsorted(self.time, time + TIME_TOLERANCE)) - 1, 0)


def _instants(sources: Sequence[_Source], every: float) -> list[float]:
    """Return the time of the largest change in each interval that has any."""
    time, size = (np.hstack([getattr(s, key) for s in sources]) for key in ("time", "size"))
    order = np.argsort(-size, kind="stable")[: np.count_nonzero(size > _ROUNDING)]
    firsts = np.unique(np.floor(time[order] / every + TIME_TOLERANCE), return_index=True)[1]
    return list(time[order[firsts]].tolist())
