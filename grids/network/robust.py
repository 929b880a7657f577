"""State estimation that leaves out the fewest whole meters, or clocks, that explain bad data.

Removing the worst reading, one at a time, lets one precise liar throw out its honest neighbours.
Here one false meter costs at most one meter: itself, or else an honest one. In either case the rest
pass the tests, so it moves the estimate no further than two meters could do unseen.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from grids.network.elements import Array
from grids.network.least_squares import Solution, StateEstimator
from grids.network.quantities import Quantities
from grids.network.sparse_inverse import positive_factors

MOST_LEFT_OUT = 3
_SUSPECTS = 12  # the meters with the largest residuals
_TRIED = 8  # of the explanations of each size that fit best in the linear model
_HOPELESS = 2.0  # chi-square per reading, in the linear model
_AKAIKE = 2.0  # what each reading that is left out must take from the chi-square
_DAMPING, _RIDGE = 1e-2, 1e-9


class Fault(NamedTuple):
    """A meter that is false as a whole, or a PMU of which only the clock is."""

    meter: int
    clock: bool


class Explanation(NamedTuple):
    faults: tuple[Fault, ...]
    solution: Solution
    measured: Array  # without the false meters, and with the false clocks set right


class RobustEstimator:
    """`meters` numbers the meter of each reading. `ratio` is above 1 if a solution fails a test."""

    def __init__(
        self,
        estimator: StateEstimator,
        quantities: Quantities,
        readings: Sequence[tuple[str, str]],
        meters: Array,
        ratio: Callable[[Solution], float],
    ) -> None:
        self.estimator, self.quantities, self._ratio = estimator, quantities, ratio
        self.selection, self.meters = quantities.selection(readings), meters
        self.real, self.imaginary = (
            np.flatnonzero([quantity.endswith(half) for _, quantity in readings])
            for half in ("_real", "_imag")
        )
        self._is_voltage = np.array([quantity == "v_real" for _, quantity in readings])[self.real]
        self._state = quantities.power_flow()

    def explanations(
        self, measured: Array, deviation: Array, first: Solution, most: int
    ) -> list[Explanation]:
        """Return the smallest that pass, the best fit first. `first` is from all the readings."""
        if first.converged and self._ratio(first) <= 1:
            return [Explanation((), first, measured)]
        # False readings can drag `first` so far that a linear model there shows nothing.
        starts = self._aligned(measured), first.state
        screens = [_Screen(self, measured, deviation, state) for state in starts]
        for size in range(1, min(most, MOST_LEFT_OUT) + 1):
            tried: set[tuple[Fault, ...]] = set()
            for screen in screens:
                found = []
                for faults in screen.best(size):
                    if faults not in tried:
                        tried.add(faults)
                        one = self._without(faults, measured, deviation, screen.state)
                        found += [one] * (one.solution.converged and self._ratio(one.solution) <= 1)
                if found:
                    return sorted(found, key=lambda one: one.solution.chi_square)
        return []

    def accept(self, solution: Solution) -> None:
        """Start from this solution in the next snapshot."""
        self._state = self.estimator.state = solution.state

    def fitted(self, state: Array) -> Array:
        closed = self.estimator.topology.branches
        return np.asarray(self.selection @ self.quantities.values(state, closed))

    def _phasors(self, readings: Array) -> Array:
        return np.asarray(readings[self.real] + 1j * readings[self.imaginary])

    def _aligned(self, measured: Array) -> Array:
        """Return the last good state, turned as far as the middle PMU has turned since."""
        state = self._state.copy()
        turns = self._phasors(measured) * np.conj(self._phasors(self.fitted(state)))
        turns = np.exp(1j * np.angle(turns[self._is_voltage & np.isfinite(turns)]))
        if len(turns):
            middle = turns[np.abs(turns[:, None] - turns).sum(axis=1).argmin()]
            state[: self.quantities.buses] += np.angle(middle)
        return state

    def _without(
        self, faults: tuple[Fault, ...], measured: Array, deviation: Array, start: Array
    ) -> Explanation:
        self.estimator.state = start
        kept = np.where(np.isin(self.meters, [f.meter for f in faults]), np.nan, measured)
        solution = self.estimator.estimate(kept, deviation)
        # Each clock is turned to fit the others, and then to fit the estimate that it is part of.
        for _ in range(2 * any(fault.clock for fault in faults)):
            read, fitted = self._phasors(measured), self._phasors(self.fitted(solution.state))
            for fault in (fault for fault in faults if fault.clock):
                own = self.meters[self.real] == fault.meter
                turn = np.nansum((read * np.conj(fitted) / deviation[self.real] ** 2)[own])
                turned = read[own] * np.exp(-1j * np.angle(turn))
                kept[self.real[own]], kept[self.imaginary[own]] = turned.real, turned.imag
            solution = self.estimator.estimate(kept, deviation)
        return Explanation(faults, solution, kept)


class _Screen:
    """Ranks sets of faults by the chi-square that is left in a linear model, which is quick."""

    def __init__(
        self, owner: RobustEstimator, measured: Array, deviation: Array, state: Array
    ) -> None:
        self.state, used = state, np.isfinite(measured + deviation)
        scale, fitted = np.where(used, 1 / deviation, 0.0), owner.fitted(state)
        derivatives = owner.quantities.jacobian(state, owner.estimator.topology.branches)
        jacobian = sparse.diags_array(scale) @ owner.selection @ derivatives
        gain = positive_factors(jacobian.T @ jacobian + _DAMPING * sparse.eye_array(len(state)))

        def residuals(columns: Array) -> Array:
            return np.asarray(columns - jacobian @ gain.solve(jacobian.T @ columns))

        misfit = np.where(used, measured - fitted, 0.0) * scale
        left, meters = residuals(misfit), owner.meters
        blocks: dict[Fault, Array] = {}
        for meter in np.argsort(-np.bincount(meters, left**2))[:_SUSPECTS].tolist():
            own = used & (meters == meter)
            blocks[Fault(meter, False)] = np.equal.outer(np.arange(len(own)), np.flatnonzero(own))
            if own[owner.real].any():
                # A phasor that is turned by any angle is a mix of itself and its quarter turn.
                quarter = np.zeros(len(own))
                quarter[owner.real] = -fitted[owner.imaginary]
                quarter[owner.imaginary] = fitted[owner.real]
                blocks[Fault(meter, True)] = (np.array([fitted, quarter]) * scale * own).T
        basis = np.hstack(list(blocks.values()), dtype=float)
        basis /= np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
        ends = np.cumsum([block.shape[1] for block in blocks.values()])
        self._columns = dict(zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self._gram = basis.T @ residuals(basis) + _RIDGE * np.eye(ends[-1])
        self._pull, self._total = basis.T @ left, misfit @ left
        self._hopeless = _HOPELESS * used.sum()

    def best(self, size: int) -> Iterator[tuple[Fault, ...]]:
        """Yield one set for each choice of meters, with a clock where that explains as much."""
        found: dict[frozenset[int], tuple[float, float, tuple[Fault, ...]]] = {}
        for faults in combinations(sorted(self._columns), size):
            if len(meters := frozenset(fault.meter for fault in faults)) == size:
                own = np.concatenate([self._columns[fault] for fault in faults])
                solved = np.linalg.solve(self._gram[own[:, None], own], self._pull[own])
                left = self._total - self._pull[own] @ solved
                one = left + _AKAIKE * len(own), left, faults
                found[meters] = min(found.get(meters, one), one)
        for rank, (_, left, faults) in enumerate(sorted(found.values())[:_TRIED]):
            if left < self._hopeless or not rank:
                yield faults
