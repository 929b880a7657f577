"""Each bus's power, from whichever phasors are trusted and what is expected of the buses.

The unknowns are the complex voltage of each bus and the series current of each branch. Three kinds
of equation are linear in them, so one sparse factorisation serves many frames:

- a phasor is what was measured, within its noise and its transformer's class;
- a closed branch drops the voltage by z J, within the error of its data, and an open one has J = 0;
- a bus injects what is expected of it, within its spread. That is written as an admittance, which
  holds however far the angles have turned.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosim.streams import Array
from federates.measurement.data_sheet import SteadyErrors
from grids.network import Network
from grids.network.sparse_inverse import positive_factors, quadratic_forms
from grids.network.topology import Topology

_LEAST_ERROR = 1e-3  # relative, of a phasor or a drop; an honest clock alone may give as much
_LEAST_DROP_ERROR = 1e-4  # pu
_OPEN_CURRENT = 1e-3  # pu
_ANYTHING = 100.0  # pu, the deviation of an equation that only keeps the others solvable
_IDLE_SIGMAS = 5.0
CONTRADICTED = 12.0  # the squared normalised residual at which a branch's equation is in doubt
_USUAL_SQUARE = 3.0  # a squared normalised residual up to this is no surprise


@dataclass(frozen=True)
class Sensors:
    """Where the phasors are, as in `Phasors.places`, and how good they and the line data are."""

    places: Array
    noise: Array
    errors: SteadyErrors


class Expected(NamedTuple):
    """Each bus's complex power into its branches at its case voltage, and the spread of that."""

    power: Array
    spread: Array


class Fit(NamedTuple):
    """`misfit` is the sum of all weighted squares, and `tests` each branch's normalised square."""

    power: Array
    variance: Array
    misfit: float
    tests: Array


class Flows:
    """The equations for one topology and one set of phasors, weighted as they are in `frame`.

    `frame` has NaN for the phasors that are not used. `network` has its taps where they are now.
    """

    def __init__(
        self,
        network: Network,
        topology: Topology,
        sensors: Sensors,
        expected: Expected,
        frame: Array,
    ) -> None:
        buses, count = len(network.buses), len(network.branches)
        closed, live = topology.branches, topology.energised
        bus, branch, end = sensors.places
        self.used = np.isfinite(frame) & live[bus]
        self.seen = (
            np.isin(topology.islands, topology.islands[bus[self.used & (branch < 0)]]) & live
        )
        self._case = np.array([b.vm or 1.0 for b in network.buses])
        self._expected = expected.power.real * live

        impedance = np.array([complex(b.r, b.x) for b in network.branches])
        drops, currents, charging = _branch_rows(network, closed, impedance)
        voltages = sparse.eye_array(buses, buses + count, format="csr")
        at_bus = sparse.csr_array(
            (np.ones(2 * count), (network.ends.ravel(), np.arange(2 * count))), (buses, 2 * count)
        )
        self._injections = at_bus @ currents
        admittance = live * expected.power.conj() / self._case**2
        balances = self._injections - sparse.diags_array(admittance) @ voltages
        chosen = np.where(branch < 0, bus, buses + end * count + branch)[self.used]
        measured = sparse.vstack([voltages, currents], format="csr")[chosen]
        rows = sparse.vstack([measured, drops, balances, voltages], format="csr")
        self._branches = slice(len(chosen), len(chosen) + count)
        self._balances = slice(self._branches.stop, self._branches.stop + buses)

        errors, sizes = sensors.errors, np.abs(frame[self.used])
        relative = np.hypot(np.where(branch < 0, errors.voltage, errors.current), _LEAST_ERROR)
        doubt = errors.branch * np.append(np.zeros(buses), charging)
        of_phasors = sensors.noise[self.used] ** 2 + (relative[self.used] * sizes) ** 2
        of_buses = expected.spread**2 + at_bus @ doubt[buses:] ** 2
        anything = np.where(self.seen, _ANYTHING, 1.0) ** 2
        self._lines = branch[self.used]
        self._idle_below = (
            _IDLE_SIGMAS * sensors.noise[self.used]
            + 2 * np.append(np.zeros(buses), charging)[chosen]
        )
        # Where a current is measured, that says whether the branch is open, whatever is reported.
        self._overruled = np.where(
            closed, self._idle(frame), np.isin(np.arange(count), self._lines)
        )
        # A drop's error grows with its current, which the case gives first, and then a fit.
        flow = np.abs(network.currents(_voltages(network), closed)[0])
        for again in (True, False):
            drop = (errors.branch**2 + _LEAST_ERROR**2) * np.abs(impedance * flow) ** 2
            of_branches = np.where(closed, drop + _LEAST_DROP_ERROR**2, _OPEN_CURRENT**2)
            of_branches[self._overruled] = _ANYTHING**2
            parts = [of_phasors + doubt[chosen] ** 2, of_branches, of_buses, anything]
            # Those are the variances of the real part, and the imaginary part has as much.
            self._scale = 1 / np.sqrt(2 * np.concatenate(parts))
            self._rows = sparse.csr_array(sparse.diags_array(self._scale) @ rows)
            self._adjoint = sparse.csr_array(self._rows.conj().T)
            self._factors = positive_factors(self._adjoint @ self._rows)
            if again:
                flow = np.abs(self._solve(frame, np.zeros(buses))[0][buses:])

        leverage = quadratic_forms(self._rows, self._factors).clip(0, 1 - 1e-9)
        known = leverage / self._scale**2 / 2
        self._variance = known[self._balances] + (2 * self._expected) ** 2 * known[-buses:]
        self._normalise = 1 / (1 - leverage)
        # A well measured bus that departs from what is expected is no worse known for it.
        self._normalise[self._balances] *= leverage[self._balances]
        owners = np.concatenate([bus[self.used], network.ends.ravel(), np.arange(buses)])
        lines = np.arange(self._branches.start, self._branches.stop)
        own = np.concatenate(
            [np.arange(len(chosen)), lines, lines, lines[-1] + 1 + np.arange(buses)]
        )
        order = np.argsort(owners, kind="stable")
        self._own_rows, self._firsts = own[order], np.searchsorted(owners[order], np.arange(buses))

    def rough(self, frame: Array) -> tuple[Array, Array]:
        """Return the voltages and powers, with the buses expected as they were at the start."""
        state, _ = self._solve(frame, np.zeros(len(self._case)))
        return state[: len(self._case)], self._power(state)

    def fit(self, frame: Array, voltage: Array, expected: Array) -> Fit:
        """Fit again, with the active power that is `expected` now, about the `rough` voltages.

        The variance grows at a bus whose own equations fit badly, as after a glitch or a switching
        that has not been reported yet.
        """
        size = np.maximum(np.abs(voltage), 0.5)
        state, residual = self._solve(frame, (expected - self._expected) * voltage / size**2)
        squares = residual.real**2 + residual.imag**2
        tests = squares * self._normalise
        surprise = np.maximum.reduceat(tests[self._own_rows], self._firsts) / _USUAL_SQUARE
        variance = self._variance * np.maximum(surprise, 1)
        return Fit(self._power(state), variance, float(squares.sum()), tests[self._branches])

    def outdated(self, frame: Array, fit: Fit) -> bool:
        """Whether a branch has lost its current, and its ends have parted, with no report of it."""
        return bool((self._idle(frame) & (fit.tests > CONTRADICTED)).any())

    def _idle(self, frame: Array) -> Array:
        """Return the branches in which a measured current is no more than noise and charging."""
        idle = np.zeros(self._branches.stop - self._branches.start + 1, dtype=bool)
        idle[self._lines[np.abs(frame[self.used]) < self._idle_below]] = True
        return idle[:-1]

    def _solve(self, frame: Array, injected: Array) -> tuple[Array, Array]:
        """Return the unknowns, and the weighted residuals."""
        wanted = np.zeros(len(self._scale), complex)
        wanted[: self._branches.start], wanted[self._balances] = frame[self.used], injected
        wanted *= self._scale
        state = self._factors.solve(self._adjoint @ wanted)
        return state, wanted - self._rows @ state

    def _power(self, state: Array) -> Array:
        return np.asarray((state[: len(self._case)] * (self._injections @ state).conj()).real)


def case_power(network: Network) -> Array:
    """Return the complex power from each bus into its branches, in the case."""
    voltage, power = _voltages(network), np.zeros(len(network.buses), complex)
    currents = network.currents(voltage, Topology(network).branches)
    np.add.at(power, network.ends, voltage[network.ends] * np.conj(currents))
    return power


def _voltages(network: Network) -> Array:
    return np.array([bus.vm * np.exp(1j * bus.va) for bus in network.buses])


def _branch_rows(network: Network, closed: Array, impedance: Array) -> tuple[Any, Any, Array]:
    """Return the branches' own equations, the currents into their ends, and the ends' shunts."""
    buses, count = len(network.buses), len(network.branches)
    ratio = np.array([b.tap * np.exp(1j * b.shift) for b in network.branches])
    shunts = closed * np.reshape([b.shunts for b in network.branches], (-1, 2)).T
    (start, stop), series = network.ends, buses + np.arange(count)

    def rows(*terms: tuple[Array, Array]) -> Any:
        columns, values = (np.concatenate(part) for part in zip(*terms, strict=True))
        places = np.tile(np.arange(count), len(terms)), columns
        return sparse.csr_array((values.astype(complex), places), (count, buses + count))

    drops = rows(
        (start, closed / ratio), (stop, -1.0 * closed), (series, np.where(closed, -impedance, 1))
    )
    # An open branch keeps its current in these sums, so that a wrong report shows in its residual.
    sent = rows((start, shunts[0] / np.abs(ratio) ** 2), (series, 1 / ratio.conj()))
    returned = rows((stop, shunts[1]), (series, -np.ones(count)))
    return drops, sparse.vstack([sent, returned], format="csr"), np.abs(shunts).ravel()
