"""AC weighted least squares with sparse algebra, and its tests for bad data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from grids.network.elements import Array
from grids.network.quantities import AT_BUS, Quantities
from grids.network.sparse_inverse import positive_factors, quadratic_forms
from grids.network.topology import Topology

# Levenberg's damping, added to the gain matrix and not to the objective. It leaves the estimate
# alone, and keeps a state that no meter sees where it started.
_DAMPING = 1e-2
_MOST_ITERATIONS = 25
_CONVERGED = 1e-5  # the fall in the objective that the last step brings
_LARGEST_STEP = 0.5  # rad or pu
CRITICAL = 1e-4  # a residual with less than this share of its meter's variance tells nothing
_UNSEEN = 1e-3  # how far the probe moves a quantity that the measurements leave free
_DEAD = 0.3  # pu; an island in which most voltages read less is left out
_FLOWING = 5.0  # unless most of its flows are more than this many deviations from zero


@dataclass(frozen=True)
class Solution:
    state: Array
    values: Array  # of every quantity; NaN for those that the measurements do not determine
    chi_square: float
    freedom: int
    normalised: Array  # each measurement's residual over its own deviation; 0 if it was not used
    converged: bool


class WeightedLeastSquares:
    """Minimises J(x) = Σ ((z - h(x)) / σ)² by Gauss-Newton steps, G Δx = Hᵀ W (z - h(x)).

    H is the Jacobian of h, W holds the weights 1 / σ², and G = Hᵀ W H is the gain matrix. The
    residuals have the covariance Ω = W⁻¹ - H G⁻¹ Hᵀ, and a normalised residual is |r| / √Ω.
    """

    def __init__(self, quantities: Quantities, selection: Any) -> None:
        self._quantities, self._selection = quantities, selection
        self._row_lengths = np.diff(selection.indptr)
        self._probe = np.random.default_rng(0).uniform(1, 2, 2 * quantities.buses)

    def solve(
        self, measured: Array, deviation: Array, closed: Array, start: Array, references: Array
    ) -> Solution:
        """Estimate the state from the measurements that are not NaN.

        The angles of the buses in `references` stay as they are in `start`.
        """
        scaled, target = self._scaled(measured, deviation)
        state, gain, derivatives, converged = self._iterate(
            scaled, target, closed, start, references
        )
        values = self._quantities.values(state, closed)
        residual = target - scaled @ values
        leverages = quadratic_forms(scaled @ derivatives, gain)
        redundancy = np.where(np.isfinite(measured), 1 - leverages, 0.0)
        normalised = np.abs(residual) / np.sqrt(np.where(redundancy > CRITICAL, redundancy, np.inf))
        # Against the damping alone, a push moves just the states that no measurement holds.
        loose = gain.solve(_DAMPING * self._probe)
        values[np.abs(derivatives @ loose) > _UNSEEN] = np.nan
        chi_square, freedom = float(residual @ residual), round(redundancy.sum())
        return Solution(state, values, chi_square, freedom, normalised, converged)

    def fit(
        self, measured: Array, deviation: Array, closed: Array, start: Array, references: Array
    ) -> Array:
        """Return the state alone, without the cost of the tests."""
        return self._iterate(*self._scaled(measured, deviation), closed, start, references)[0]

    def _scaled(self, measured: Array, deviation: Array) -> tuple[Any, Array]:
        """Return the selection and the measurements over σ, with zeros for those that are NaN."""
        used = np.isfinite(measured)
        scale = np.where(used, 1 / np.where(used, deviation, 1), 0.0)
        scaled = self._selection.copy()
        scaled.data *= np.repeat(scale, self._row_lengths)
        return scaled, np.where(used, measured, 0.0) * scale

    def _iterate(
        self, scaled: Any, target: Array, closed: Array, start: Array, references: Array
    ) -> tuple[Array, Any, Any, bool]:
        """Return the state, the factors of G, the quantities' derivatives, and if it converged."""
        model, state, diagonal = self._quantities, start.copy(), np.full(len(start), _DAMPING)
        diagonal[references] = scaled.data.max(initial=1.0) ** 2
        damping = sparse.diags_array(diagonal, format="csc")
        for _ in range(_MOST_ITERATIONS):
            derivatives = model.jacobian(state, closed)
            jacobian = scaled @ derivatives
            transposed = jacobian.T
            gain = positive_factors(transposed @ jacobian + damping)
            gradient = transposed @ (target - scaled @ model.values(state, closed))
            step = gain.solve(gradient)
            if not np.isfinite(step).all():
                break
            state += step / max(np.abs(step).max() / _LARGEST_STEP, 1.0)
            if abs(step @ gradient) < _CONVERGED:
                return state, gain, derivatives, True
        return state, gain, derivatives, False


class StateEstimator:
    """Estimates one snapshot after another, each starting from the last, as breakers move."""

    def __init__(self, quantities: Quantities, readings: Sequence[tuple[str, str]]) -> None:
        self._quantities, network = quantities, quantities.network
        self._solver = WeightedLeastSquares(quantities, quantities.selection(readings))
        self._buses = np.array([network.bus_index[at.partition(".")[0]] for at, _ in readings])
        self._magnitudes, self._real, self._imaginary = (
            np.flatnonzero([quantity == kind for _, quantity in readings]) for kind in AT_BUS
        )
        self._flows = np.flatnonzero([quantity not in AT_BUS for _, quantity in readings])
        self.topology = Topology(network)
        self.state = self._power_flow = quantities.power_flow()

    def switch(self, reported: Array) -> bool:
        """Take the breakers' states, and return whether any moved. One that is NaN has not."""
        closed = np.where(np.isnan(reported), self.topology.closed, reported > 0.5)
        if moved := bool((closed != self.topology.closed).any()):
            self.topology = Topology(self._quantities.network, closed)
        return moved

    def reference_buses(self, islands: Array) -> Array:
        """Return each island's first bus that has a meter, or else its first bus."""
        order = np.argsort(~np.isin(np.arange(len(islands)), self._buses), kind="stable")
        return np.asarray(order[np.unique(islands[order], return_index=True)[1]])

    def estimate(self, measured: Array, deviation: Array) -> Solution:
        """Estimate the live islands. One that has no PMU keeps the angle of its reference bus."""
        islands = self.topology.islands
        at, count = islands[self._buses], islands.max() + 1
        phasors = measured[self._real] + 1j * measured[self._imaginary]
        sizes = np.append(measured[self._magnitudes], np.abs(phasors))
        votes = np.nan_to_num(np.sign(sizes - _DEAD))
        dead = np.bincount(at[np.append(self._magnitudes, self._real)], votes, count) < 0
        votes = np.nan_to_num(np.sign(np.abs(measured / deviation)[self._flows] - _FLOWING))
        dead &= np.bincount(at[self._flows], votes, count) <= 0
        self.left_out = dead[at]
        start = np.where(np.tile(dead[islands], 2), self._power_flow, self.state)
        # PMUs tie an island's angles to the clock, against which they keep turning.
        turns = np.zeros(count, complex)
        guessed = np.exp(-1j * start[self._buses[self._real]])
        np.add.at(turns, at[self._real], np.nan_to_num(phasors) * guessed)
        turns[dead] = 0
        start[: len(islands)] += np.angle(turns)[islands]
        self.references = self.reference_buses(islands)[turns == 0]
        live = np.where(self.left_out, np.nan, measured)
        found = self._solver.solve(live, deviation, self.topology.branches, start, self.references)
        self.state = found.state if found.converged else self._power_flow
        return found
