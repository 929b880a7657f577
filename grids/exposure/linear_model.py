"""An estimator at one operating point, and the false flow that some substations can get past it.

With each row scaled by its σ, z = H x + e. The residuals are P z, where P = I - H (HᵀH)⁺ Hᵀ. An
attacker who holds the rows S adds a to them. That adds P a to the residuals, which lies in a space
with the orthonormal basis Q. So P a = Q u for some u, and a flow's estimate moves by g·u. The
length of g is the flow's *sensitivity* to S. If some a moves the flow and no residual, it is
infinite, and there is no bound.

A snapshot passes if |r|² is under the chi-square limit and each normalised residual is under t.
The first leaves room for |u| ≤ κ, once the honest noise has had its share. The second limits
A u, where A is Q with each row over its residual's deviation. Then for any y, by duality,

    |g·u| ≤ t ‖y‖₁ + κ ‖g - Aᵀy‖ + (the honest errors' part)

The last term is there because an attacker may know the honest errors and cancel them. It is
normal, and twice its deviation is allowed. So however the attack is chosen, no more than one
snapshot in twenty both passes and has a false flow above the bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import lapack, solve_triangular

from grids.network.elements import Array
from grids.network.least_squares import CRITICAL

Held = tuple[int, ...]  # substations, in rising order
_HONEST_SIGMAS = 2.0
_FLOOR_SIGMAS = 3.0  # by which the honest part of the chi-square statistic may fall short
_SINGULAR = 1e-13  # a pivot of the gain matrix, with ones on its diagonal
_LEAST_EIGENVALUE = 1e-10
_UNRELATED = 0.01  # a cosine
_REWEIGHTINGS = 12
_ROWS_PER_DIRECTION = 6  # of the residuals that a dual solution may use; any choice is valid
_CACHED_VALUES = 50_000_000
_DRAWS, _PASSING = (
    1000,
    0.95,
)  # an attack is sized to pass this share of so many simulated snapshots


@dataclass(frozen=True)
class Limits:
    """What the estimator's tests allow."""

    chi_square: float
    residual: float


class Attack(NamedTuple):
    """What to add to each scaled row, and the false flow that this makes."""

    change: Array
    flow: float


class _Directions(NamedTuple):
    """The attacks on some rows that each add a unit vector to the residuals, or else nothing."""

    rows: Array
    columns: Array  # the states that those rows depend on
    jacobian: Array
    seen: Array
    unseen: Array


class LinearModel:
    """`stations` has the substation of each row of H, as the position of its bus.

    `flows` has a row of derivatives for each branch. `noise` is the share of each row's variance
    that is sure to be there, since steady errors may happen to be small. `limits` takes the
    degrees of freedom.
    """

    def __init__(
        self,
        jacobian: Any,
        flows: Any,
        stations: Array,
        noise: Array,
        limits: Callable[[int], Limits],
    ) -> None:
        self.jacobian, self.flows = sparse.csr_array(jacobian), sparse.csr_array(flows)
        self.stations = stations
        self.rows = {s: np.flatnonzero(stations == s) for s in np.unique(stations).tolist()}
        self._own = {s: _dense(self.jacobian[rows]) for s, rows in self.rows.items()}
        self._inverse, free = _generalised_inverse(self.jacobian)
        self._to_flows = np.ascontiguousarray((self.flows @ self._inverse).T)
        self._variance = np.asarray(self.flows.multiply(self._to_flows.T).sum(axis=1)).ravel()
        sizes = np.sqrt(self.flows.power(2).sum(axis=1))
        self.unobservable = np.abs(self.flows @ free).max(axis=1, initial=0) > 1e-6 * sizes
        self.redundancy = np.zeros(len(stations))
        for station in self.rows:
            self.redundancy[self.rows[station]] = self._block((station,))[-1].diagonal()
        self.limits = limits(round(self.redundancy.sum()))
        # What rounding leaves of P² - P tells a zero eigenvalue from a small one.
        probe = self.residuals(np.random.default_rng(0).standard_normal(len(stations)))
        self._zero = max(30 * np.abs(self.residuals(probe) - probe).max(), _LEAST_EIGENVALUE)
        tested = self.redundancy > CRITICAL
        self.critical = np.flatnonzero(~tested)
        self._normalising = tested / np.sqrt(np.where(tested, self.redundancy, 1))
        spread = np.sqrt(2 * max(noise**2 @ self.redundancy, 0))
        self._honest = float(noise @ self.redundancy - _FLOOR_SIGMAS * spread)
        remember = lru_cache(_CACHED_VALUES // max(len(sizes), len(self.rows), 100))
        self.sensitivity, self.coupling = remember(self._sensitivity), remember(self._coupling)
        self.bound = lru_cache(1 << 18)(self._bound)
        self._tested = lru_cache(1024)(self._tested_rows)

    def residuals(self, measured: Array) -> Array:
        """Multiply by P."""
        return np.asarray(measured - self.jacobian @ (self._inverse @ (self.jacobian.T @ measured)))

    def false_flows(self, change: Array) -> Array:
        """Return how far a change of the scaled rows moves each flow's estimate."""
        return np.asarray((self.jacobian.T @ change) @ self._to_flows)

    def chi_square_factor(self, size: int) -> float:
        """Return the bound per unit of sensitivity, by that test alone, for any set of a size."""
        rows = sum(sorted(map(len, self.rows.values()))[-size:])
        return self._radius(rows) + _HONEST_SIGMAS

    def is_checked(self, station: int) -> bool:
        """Return whether the readings of any other substation bear on this one's."""
        return bool(self.coupling((station,)).max() > _UNRELATED)

    def false_state(self, branch: int, held: Held) -> Array:
        """Return the change of state that moves a flow most, for a non-centrality of 1."""
        found = self._directions(held)
        gains = self._gains(found, branch)
        return np.asarray(self._states(found) @ gains / (np.linalg.norm(gains) or 1.0))

    def attack(self, branch: int, held: Held) -> Attack:
        """Return a fixed attack that moves a flow far and mostly passes, whatever the errors."""
        found, (rows, tested) = self._directions(held), self._tested(held)
        gains, basis, honest = self._gains(found, branch), self._basis(found), self._honest_draws
        room = np.maximum(self.limits.chi_square - (honest**2).sum(axis=0), 1e-9)
        margin = self.limits.residual - _HONEST_SIGMAS
        best = Attack(np.zeros(len(self.stations)), 0.0)
        for direction, _ in _reweighted(tested, gains, margin, np.sqrt(np.quantile(room, 0.1))):
            added = basis @ (direction := direction / np.linalg.norm(direction))
            along, scale = added @ honest, self._normalising[rows, None]
            left = self.limits.residual - np.sign(added[rows, None]) * scale * honest[rows]
            by_rows = left / np.maximum(np.abs(added[rows, None]) * scale, 1e-12)
            sizes = np.minimum(by_rows.min(axis=0), np.sqrt(along**2 + room) - along)
            size = np.quantile(sizes, 1 - _PASSING)
            if (flow := float(size * gains @ direction)) > best.flow:
                best = Attack(np.zeros(len(self.stations)), flow)
                best.change[found.rows] = size * found.seen @ direction
        return best

    def largest_multiple(self, change: Array) -> float:
        """Return the multiple of a change at which it fails a test in about half the snapshots."""
        added = self.residuals(change)
        if added @ added <= self._zero * (change @ change):
            return np.inf
        room = self.limits.chi_square - self.redundancy.sum()
        largest = max(np.abs(added * self._normalising).max(), 1e-300)
        return float(min(np.sqrt(room / (added @ added)), self.limits.residual / largest))

    def _sensitivity(self, held: Held) -> Array:
        found = self._directions(held)
        pulls = np.hstack([found.seen, found.unseen]).T @ found.jacobian
        seen, unseen = np.split((pulls @ self._to_flows[found.columns]) ** 2, [found.seen.shape[1]])
        unbounded = unseen.sum(axis=0) > 100 * self._zero * self._variance
        squares = seen.sum(axis=0) + unseen.sum(axis=0) / self._zero
        return np.where(unbounded, np.inf, np.sqrt(squares)).astype(np.float32)

    def _bound(self, branch: int, held: Held) -> float:
        """Return the bound on one flow by both tests."""
        sensitivity = float(self.sensitivity(held)[branch])
        if not 0 < sensitivity < np.inf:
            return sensitivity
        found, (rows, tested) = self._directions(held), self._tested(held)
        gains, radius = self._gains(found, branch), self._radius(len(found.rows))
        if not gains.any():
            return (radius + _HONEST_SIGMAS) * sensitivity
        *_, (_, dual) = _reweighted(tested, gains, self.limits.residual, radius)
        weights = np.zeros(len(self.stations))
        weights[rows] = dual * self._normalising[rows]
        pull, covered = self._transposed @ weights, dual @ tested
        used = np.flatnonzero(pull)
        explained = pull[used] @ self._inverse[np.ix_(used, used)] @ pull[used]
        honest = sensitivity**2 + max(weights @ weights - explained - covered @ covered, 0)
        # What is too faint to be a direction of its own is left to the chi-square test.
        faint = max(sensitivity**2 - gains @ gains, 0)
        rest = radius * np.sqrt(((gains - covered) ** 2).sum() + faint)
        both = self.limits.residual * np.abs(dual).sum() + rest + _HONEST_SIGMAS * np.sqrt(honest)
        return float(min(both, (radius + _HONEST_SIGMAS) * sensitivity))

    def _coupling(self, held: Held) -> Array:
        """Bound the cosine between the residuals that these and each other substation can make."""
        whitened, owners = self._whitened
        squares = ((whitened @ self._states(self._directions(held))) ** 2).sum(axis=1)
        cosines = np.sqrt(np.bincount(owners, squares, self.stations.max() + 1))
        cosines[list(held)] = 0
        return cosines.astype(np.float32)

    def _radius(self, rows: int) -> float:
        return float(np.sqrt(self.limits.chi_square - max(self._honest - rows, 0)))

    def _block(self, held: Held) -> tuple[Array, Array, Array, Array]:
        """Return the held rows, their states, their part of H, and their block of P."""
        rows = np.concatenate([self.rows[station] for station in held])
        columns = np.unique(np.concatenate([self._own[station][0] for station in held]))
        jacobian, first = np.zeros((len(rows), len(columns))), 0
        for own, part in (self._own[station] for station in held):
            jacobian[first : (first := first + len(part)), np.searchsorted(columns, own)] = part
        hat = jacobian @ self._inverse[columns[:, None], columns] @ jacobian.T
        return rows, columns, jacobian, np.eye(len(rows)) - hat

    def _directions(self, held: Held) -> _Directions:
        rows, columns, jacobian, block = self._block(held)
        values, vectors = np.linalg.eigh(block)
        seen = values > self._zero
        scaled = vectors[:, seen] / np.sqrt(values[seen])
        return _Directions(rows, columns, jacobian, scaled, vectors[:, ~seen])

    def _gains(self, found: _Directions, branch: int) -> Array:
        return np.asarray(found.jacobian @ self._to_flows[found.columns, branch] @ found.seen)

    def _states(self, found: _Directions) -> Array:
        return np.asarray(self._inverse[found.columns].T @ (found.jacobian.T @ found.seen))

    def _basis(self, found: _Directions) -> Array:
        basis: Array = -(self.jacobian @ self._states(found))
        basis[found.rows] += found.seen
        return basis

    def _tested_rows(self, held: Held) -> tuple[Array, Array]:
        """Return the rows whose normalised residuals these substations move most, and A there."""
        basis = self._basis(self._directions(held))
        sizes = np.einsum("ij,ij->i", basis, basis) * self._normalising**2
        count = min(_ROWS_PER_DIRECTION * (basis.shape[1] + 4), len(sizes))
        rows = np.argpartition(-sizes, count - 1)[:count]
        return rows, basis[rows] * self._normalising[rows, None]

    @cached_property
    def _transposed(self) -> Any:
        return self.jacobian.T.tocsr()

    @cached_property
    def _whitened(self) -> tuple[Any, Array]:
        """H for each substation's own directions, and the substation of each of its rows."""
        parts = [(self._directions((s,)).seen.T, rows) for s, rows in self.rows.items()]
        blocks = [sparse.csr_array(seen) @ self.jacobian[rows] for seen, rows in parts]
        owners = np.repeat(list(self.rows), [len(seen) for seen, _ in parts])
        return sparse.vstack(blocks, format="csr"), owners

    @cached_property
    def _honest_draws(self) -> Array:
        errors = np.random.default_rng(0).standard_normal((len(self.stations), _DRAWS))
        return self.residuals(errors)


def _reweighted(
    tested: Array, gains: Array, limit: float, radius: float
) -> Iterator[tuple[Array, Array]]:
    """Yield ever better u and y for max g·u with |A u| ≤ limit and ‖u‖ ≤ radius.

    This is iteratively reweighted least squares. Every y gives a true bound, converged or not.
    """
    direction = gains / (size := np.linalg.norm(gains))
    weights, ridge = np.abs(tested @ direction) * size / limit, size / radius
    yield direction, np.zeros(len(tested))
    for _ in range(_REWEIGHTINGS):
        normal = (tested.T * weights) @ tested
        normal.flat[:: len(gains) + 1] += ridge + 1e-9 * size
        direction = np.linalg.solve(normal, gains)
        dual = weights * (tested @ direction)
        weights, ridge = np.abs(dual) / limit, ridge * np.linalg.norm(direction) / radius
        yield direction, dual


def _dense(rows: Any) -> tuple[Array, Array]:
    columns = np.unique(rows.indices)
    return columns, rows[:, columns].toarray()


def _generalised_inverse(jacobian: Any) -> tuple[Array, Array]:
    """Return an inverse of HᵀH, and columns that span the states which no meter sees.

    Cholesky's method with pivoting stops at those, such as the common angle of a grid with no PMU.
    """
    gain = (jacobian.T @ jacobian).toarray()
    diagonal = gain.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    gain *= scale
    gain *= scale[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(gain.T, tol=_SINGULAR, overwrite_a=True)
    kept, left = np.split(pivots - 1, [rank])
    free = np.zeros((len(scale), len(left)))
    free[kept] = -solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    free[left] = np.eye(len(left))
    free *= scale[:, None]
    upper = np.triu(lapack.dpotri(factor[:rank, :rank])[0])
    upper += np.triu(upper, 1).T
    inverse = np.zeros(gain.shape)
    inverse[np.ix_(kept, kept)] = upper * scale[kept] * scale[kept, None]
    return inverse, free / np.abs(free).max(axis=0, initial=0)
