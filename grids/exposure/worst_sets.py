"""For each branch, the substations that can falsify its flow most, and a bound on all others.

Two sets whose residuals meet at a cosine of γ have together a sensitivity s with
s² ≤ (s₁² + s₂²) / (1 - γ). So only sets of close substations need be tried, and those few distant
ones that this does not rule out. The most sensitive sets get the bound by both tests. The bound by
the chi-square test alone, which is looser on a large grid, covers the rest.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from grids.exposure.linear_model import Held, LinearModel
from grids.exposure.security_index import Cut, Ties
from grids.network.elements import Array

LARGEST_SET = 3
_CLOSE = 0.15  # the cosine from which two sets are always tried together
_ALL_TRIED = 2500  # so many sets are tried one by one
_SLACK = 1.03  # a set that adds less than this to a smaller one's sensitivity is not sought
_KEPT_IN_ALL, _FEWEST_KEPT, _MOST_KEPT = 6000, 8, 150  # sets that may get the bound by both tests


@dataclass
class Exposure:
    """A row for each number of substations, from none up, and a column for each branch."""

    bounds: Array
    held: list[list[Held]]  # the worst set that was found
    cuts: list[Cut | None]
    tried: dict[tuple[int, Held], float]  # the bound on a branch, for each set that has its own

    def shares(self, ratings: Array) -> Array:
        """Return each bound as a share of its branch's rating, and at most 1."""
        return np.asarray(np.minimum(self.bounds / ratings, 1))


def worst_of(each: Sequence[Exposure]) -> Exposure:
    """Return the worst over several operating points."""
    bounds = np.array([found.bounds for found in each])
    held = [
        [each[i].held[k][f] for f, i in enumerate(row)] for k, row in enumerate(bounds.argmax(0))
    ]
    # Where several have no bound, the one with the fewest substations counts.
    for k, branch in np.argwhere(np.isinf(bounds.max(axis=0)[:-1])).tolist():
        held[k + 1][branch] = held[k][branch]
    cuts = [
        min(filter(None, of_branch), key=lambda cut: len(cut.held), default=None)
        for of_branch in zip(*(found.cuts for found in each), strict=True)
    ]
    tried = sorted((item for found in each for item in found.tried.items()), key=lambda i: i[1])
    return Exposure(bounds.max(axis=0), held, cuts, dict(tried))


def exposure(
    model: LinearModel, ends: Array, buses: int, size: int, protected: Collection[int] = ()
) -> Exposure:
    """Bound each branch's flow for up to `size` substations, none of them protected."""
    ties, live = Ties(model, buses, protected), np.diff(abs(model.flows).tocsr().indptr) > 0
    cuts = [ties.cut(*pair) if on else None for pair, on in zip(ends.T.tolist(), live, strict=True)]
    bounds = np.zeros((size + 1, len(cuts)))
    found = Exposure(bounds, [[()] * len(cuts) for _ in bounds], cuts, {})
    bounds[0, model.unobservable | [cut is not None and not cut.held for cut in cuts]] = np.inf
    search = _Search(model, [station for station in model.rows if station not in protected])
    for k in range(1, size + 1):
        bounds[k], found.held[k] = bounds[k - 1], list(found.held[k - 1])
        for branch, cut in enumerate(cuts):
            if cut and len(cut.held) == k and bounds[k, branch] < np.inf:
                bounds[k, branch], found.held[k][branch] = np.inf, cut.held
        if k <= len(search.stations):
            wanted = live & np.isfinite(bounds[k])
            _tighten(model, search.most_sensitive(k, wanted), found, k, np.flatnonzero(wanted))
    # Holding fewer is never better, so a tight bound for more serves for fewer too.
    found.bounds = np.minimum.accumulate(bounds[::-1])[::-1]
    for row, sets in zip(bounds, found.held, strict=True):
        found.tried |= {(int(f), sets[f]): np.inf for f in np.flatnonzero(np.isinf(row))}
    return found


class _Leaders:
    """The most sensitive sets so far for each branch. No other set is above `floor`."""

    def __init__(self, model: LinearModel, floor: Array) -> None:
        kept = int(np.clip(_KEPT_IN_ALL // len(floor), _FEWEST_KEPT, _MOST_KEPT))
        self._model, self._seen, self.floor = model, set[Held](), floor
        self.values = np.zeros((len(floor), kept))
        self.numbers = np.zeros(self.values.shape, dtype=np.intp)
        self.sets: list[Held] = [()]

    def try_sets(self, sets: Iterable[Iterable[int]]) -> None:
        for held in (tuple(sorted(members)) for members in sets):
            if held in self._seen:
                continue
            self._seen.add(held)
            values = self._model.sensitivity(held)
            if len(rows := np.flatnonzero(values > self.floor)):
                slots = self.values[rows].argmin(axis=1)
                self.values[rows, slots], self.numbers[rows, slots] = values[rows], len(self.sets)
                self.sets.append(held)
                self.floor[rows] = np.maximum(self.floor[rows], self.values[rows].min(axis=1))


class _Search:
    """Finds the most sensitive sets of one substation, then of two, and then of three."""

    def __init__(self, model: LinearModel, stations: list[int]) -> None:
        self._model, self.stations = model, np.array(stations, dtype=np.intp)
        self._best = np.zeros(model.flows.shape[0])

    def most_sensitive(self, size: int, wanted: Array) -> _Leaders:
        stations = self.stations.tolist()
        few = size == 1 or comb(len(stations), size) <= _ALL_TRIED
        leaders = _Leaders(self._model, np.where(wanted, 0 if few else _SLACK * self._best, np.inf))
        if few:
            leaders.try_sets(combinations(stations, size))
        else:
            singles = np.array([self._model.sensitivity((s,)) for s in stations]).T ** 2
            self._squares = np.where(wanted[:, None], singles, 0)
            self._largest = self._squares.max(axis=1)
            alone: list[Held] = [(station,) for station in stations]
            close = [(*a, b) for a in alone for b in self._close(a) if b > a[0]]
            self._extend(leaders, alone if size == 2 else close)
            if size == LARGEST_SET:
                self._extend(leaders, self._distant_pairs(leaders))
        self._best = np.maximum(self._best, leaders.values.max(axis=1))
        return leaders

    def _close(self, held: Held) -> list[int]:
        return list(self.stations[self._model.coupling(held)[self.stations] > _CLOSE].tolist())

    def _extend(self, leaders: _Leaders, parents: list[Held]) -> None:
        """Try each parent with each further substation, unless the sum cannot lead."""
        for parent in parents:
            leaders.try_sets((*parent, other) for other in self._close(parent))
        for parent in parents:
            own, floor = self._model.sensitivity(parent) ** 2, leaders.floor**2
            # A pair is reached from the more sensitive of its two.
            most = np.minimum(own, self._largest) if len(parent) == 1 else self._largest
            rows = np.flatnonzero(own + most > (1 - _CLOSE) * floor)
            sums = own[rows, None] + np.minimum(self._squares[rows], most[rows, None])
            cosines = np.minimum(self._model.coupling(parent)[self.stations], _CLOSE)
            others = self.stations[(sums > (1 - cosines) * floor[rows, None]).any(axis=0)]
            leaders.try_sets((*parent, other) for other in others.tolist() if other not in parent)

    def _distant_pairs(self, leaders: _Leaders) -> list[Held]:
        """Return the pairs that might lead a set of three of which no two are close."""
        pairs: list[Held] = []
        limit = (1 - 2 * _CLOSE) * leaders.floor[:, None] ** 2
        for i, station in enumerate(self.stations.tolist()):
            own, later = self._squares[:, i, None], self._squares[:, i + 1 :]
            might = (own + later + np.minimum(own, later) > limit).any(axis=0)
            pairs += [(station, other) for other in self.stations[i + 1 :][might].tolist()]
        return pairs


def _tighten(
    model: LinearModel, leaders: _Leaders, found: Exposure, size: int, branches: Array
) -> None:
    """Bound the leaders by both tests, for as long as that can lower the result."""
    factor = model.chi_square_factor(size)
    for branch in branches.tolist():
        rest, worst = factor * leaders.floor[branch], 0.0
        for slot in np.argsort(-leaders.values[branch], kind="stable").tolist():
            loose = factor * leaders.values[branch, slot]
            if loose <= (max(worst, rest) if worst else 0):
                break
            held = leaders.sets[leaders.numbers[branch, slot]]
            found.tried[branch, held] = bound = model.bound(branch, held)
            if bound > worst:
                worst, found.held[size][branch] = bound, held
        found.bounds[size, branch] = max(worst, rest)
