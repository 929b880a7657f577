"""Which substations to protect, and where to add PMUs, as integer programmes for HiGHS.

Both lower the *mean exposure*: each bound as a share of its branch's rating, at most 1, averaged
over the branches and the numbers of substations.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from grids.exposure.linear_model import Held, LinearModel
from grids.exposure.worst_sets import Exposure
from grids.network.elements import Array
from grids.network.programme import Programme

_OPTIMAL = 0.01  # a choice is optimal if none can be better by this share
_NEAREST = 6  # places that are considered for each bounded attack
_BOUNDED = 0.7  # about what a branch's share falls by when it gets a bound


class Choice(NamedTuple):
    """Some buses, the exposure with them, and a mean exposure that no other choice gets under."""

    buses: Held
    exposure: Exposure
    mean: float
    least: float

    @property
    def is_optimal(self) -> bool:
        return self.mean <= self.least * (1 + _OPTIMAL) + 1e-9


def mean_exposure(found: Exposure, ratings: Array) -> float:
    return float(found.shares(ratings)[1:].mean())


def protect(
    assess: Callable[[Held], Exposure],
    before: Exposure,
    ratings: Array,
    stations: Sequence[int],
    count: int,
    rounds: int,
) -> Choice:
    """Choose substations to protect. `assess` gives the exposure with some of them protected.

    A branch's share is at least that of any known set which the choice leaves whole. Each round
    learns the worst sets that the last choice has left, until it has left none that was not known.
    """
    programme, (sizes, branches) = Programme(stations, count), before.bounds[1:].shape
    shares = [[programme.variable(1.0) for _ in range(branches)] for _ in range(sizes)]
    for fewer, more in pairwise(shares):
        programme.rows += [({b: 1.0, a: -1.0}, 0, np.inf) for a, b in zip(fewer, more, strict=True)]
    known: dict[tuple[int, Held], float] = {}
    found, least, choices = before, 0.0, dict[Held, Choice]()
    for _ in range(rounds):
        for (branch, held), bound in found.tried.items():
            if (share := min(bound / ratings[branch], 1.0)) > known.get((branch, held), 0):
                known[branch, held] = share
                row = programme.each(held, share) | {shares[max(len(held), 1) - 1][branch]: 1.0}
                programme.rows.append((row, share, np.inf))
        if (solved := programme.solve()) is None:
            break
        chosen, least = solved[0], max(least, solved[1] / (sizes * branches))
        if chosen in choices:
            break
        found = assess(chosen)
        choices[chosen] = Choice(chosen, found, mean_exposure(found, ratings), least)
        if choices[chosen].is_optimal:
            break
    unaided = Choice((), before, mean_exposure(before, ratings), least)
    return min([*choices.values(), unaided], key=lambda choice: choice.mean)._replace(least=least)


class Candidates(NamedTuple):
    """The scaled rows that a PMU would add at each bus that has none, and the bus of each row."""

    jacobian: Any
    buses: Array


def place(
    assess: Callable[[Held], Exposure],
    proposals: Iterator[Held],
    ratings: Array,
    rounds: int,
) -> Choice:
    """Assess up to so many proposals, and return the best. It is optimal if there are no more."""
    choices = []
    for _, chosen in zip(range(rounds), proposals, strict=False):
        found = assess(chosen)
        choices.append(Choice(chosen, found, mean_exposure(found, ratings), 0.0))
    # Where no bound can be had, it is still worth seeing more of the grid.
    best = min(choices, key=lambda one: one.mean + 1e-6 * np.isinf(one.exposure.bounds[0]).mean())
    return best._replace(least=best.mean) if next(proposals, None) is None else best


def placements(
    model: LinearModel,
    found: Exposure,
    ratings: Array,
    ends: Array,
    candidates: Candidates,
    count: int,
) -> Iterator[Held]:
    """Yield every choice of buses for new PMUs, the most promising first.

    A bounded attack shrinks by what the best placed new PMU would see of it. An unbounded one gets
    a bound when so many further substations see it that the attacker cannot hold them all.
    """
    buses = candidates.jacobian.shape[1] // 2
    programme = Programme(np.unique(candidates.buses).tolist(), count)
    near = [{bus} for bus in range(buses)]
    for one, other in ends[:, [cut is not None for cut in found.cuts]].T.tolist():
        near[one].add(other)
        near[other].add(one)
    rotation = candidates.jacobian @ np.repeat([1.0, 0.0], buses)
    turning = np.maximum(np.bincount(candidates.buses, rotation**2, buses), 1e-300)
    for (size, branch), share in np.ndenumerate(found.shares(ratings)):
        held, cut = found.held[size][branch], found.cuts[branch]
        if cut and len(cut.held) <= size:
            gain = programme.variable(-_BOUNDED if size else -_BOUNDED / 10, whole=True)
            side = cut.turned if 2 * cut.turned.sum() <= buses else ~cut.turned
            sides = [np.flatnonzero(side).tolist(), *ends[:, [branch]].tolist()]
            for i, inside in enumerate(sides):
                around = set().union(*(near[bus] for bus in inside))
                watching = around.intersection(model.rows if i else cut.held)
                if (needed := size + 1 - len(watching)) > 0:
                    row = programme.each(around - watching, 1.0) | {gain: -needed}
                    programme.rows.append((row, 0, np.inf))
        elif held:
            seen = candidates.jacobian @ model.false_state(branch, held)[: 2 * buses]
            # The common angle may be free, so only what a PMU sees by itself is counted.
            energy: Array = np.bincount(candidates.buses, seen**2, buses)
            energy -= np.bincount(candidates.buses, seen * rotation, buses) ** 2 / turning
            energy[list(held)] = 0
            gains = share * (1 - (1 + np.maximum(energy, 0)) ** -0.5)
            best = [bus for bus in np.argsort(-gains)[:_NEAREST].tolist() if gains[bus] > 1e-4]
            served = {bus: programme.variable(-gains[bus]) for bus in best}
            programme.rows += [
                (programme.each([b], 1.0) | {v: -1.0}, 0, 2) for b, v in served.items()
            ]
            programme.rows.append((dict.fromkeys(served.values(), 1.0), 0, 1))
    while solved := programme.solve():
        yield solved[0]
        programme.rows.append((programme.each(solved[0], 1.0), 0, count - 1))
