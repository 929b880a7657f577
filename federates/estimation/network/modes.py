"""The slowest swings of a grid's rotors, and a Kalman filter that finds bus frequencies in them."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.streams import Array
from federates.estimation.plant import inverse_root
from grids.linear.swing import SwingModel

_MOST_MODES = 40  # besides each island's common motion
_DAMPING = 0.2  # higher than a real grid's, since the modes' frequencies are only roughly known
_LOCAL_SHARE = 0.01  # of the swings' variance, which no mode explains
_LASTING_SHARE = 0.2  # of the sensors' variance
_LEAST_LEVEL = 5e-4**2  # Hz²
_LEVEL_MEMORY = 2.0  # s
_COMMON_SPREAD = 0.5  # Hz by which an island may be off nominal before it is measured
_COMMON_TIME = 1.0  # s for which the rate of change of an island's frequency lasts


class Modes:
    """The network is reduced to its rotors, and their motion to its slowest modes.

    `shapes` gives each bus's frequency by mode. The first `common` modes move whole islands. The
    others are scaled as a step of power excites them: with each at unit variance, the buses' have
    a mean of 1, of which `local` is in the modes that were left out.
    """

    def __init__(self, model: SwingModel) -> None:
        topology, (links, weights) = model.topology, model.couplings
        buses, running = len(topology.network.buses), np.flatnonzero(model.rating > 0)
        entries = np.repeat([1.0, -1.0], len(weights))
        places = np.tile(np.arange(len(weights)), 2), links.ravel()
        incidence = sparse.csr_array((entries, places), (len(weights), buses + len(model.rating)))
        laplacian = sparse.csc_array(incidence.T @ sparse.diags_array(weights) @ incidence)
        rotors = buses + running
        stators = -laplacian[:buses, rotors].toarray()
        # An island with no rotor is tied to ground here, and has a mode of its own below.
        unturned = ~np.isin(topology.islands, topology.islands[model.machine_buses[running]])
        grounded = laplacian[:buses, :buses] + sparse.diags_array(1.0 * unturned)
        divider = splu(sparse.csc_array(grounded)).solve(stators)
        stiffness = laplacian[np.ix_(rotors, rotors)].toarray() - stators.T @ divider
        root = np.sqrt(model.inertia[running])
        values, vectors = np.linalg.eigh(stiffness / np.outer(root, root))
        swinging = np.argsort(np.abs(values))[len(np.unique(topology.islands[~unturned])) :]
        speeds = np.sqrt(2 * np.pi * topology.network.nominal_hz * np.abs(values[swinging]))
        shapes = divider @ (vectors[:, swinging] / root[:, None] / np.maximum(speeds, 0.1))
        shapes /= np.sqrt((shapes**2).sum(axis=1).mean()) or 1.0

        islands = topology.islands[:, None] == np.unique(topology.islands[topology.energised])
        self.common = islands.shape[1]
        self.shapes = np.hstack([islands, shapes[:, :_MOST_MODES]])
        self.speeds = np.append(np.zeros(self.common), np.maximum(speeds[:_MOST_MODES], 0.1))
        self.local = (shapes[:, _MOST_MODES:] ** 2).sum(axis=1) + _LOCAL_SHARE
        self.swing = (shapes**2).sum(axis=1) + _LOCAL_SHARE


class SwingFilter:
    """Each mode is a damped oscillator, with its speed and that speed's rate as states.

    The filter is small, so every sample gets the exact update, whatever is missing. Swings differ
    a hundredfold between a quiet grid and a disturbed one, so their variance, the `level`, is
    taken from the measurements. It rises at once and fades slowly.
    """

    def __init__(self, modes: Modes, step: float) -> None:
        self._step = step
        self._use(modes)
        self.restart()

    def restart(self) -> None:
        """Drop every measurement so far."""
        self._state, self.level = np.zeros(len(self._spread)), _LEAST_LEVEL
        self._covariance = np.diag(self.level * self._spread)
        common = np.arange(self.modes.common)
        self._covariance[common, common] = _COMMON_SPREAD**2

    def switch(self, modes: Modes) -> None:
        """Carry the estimate over to the modes of another topology."""
        carry = np.kron(np.eye(2), np.linalg.lstsq(modes.shapes, self.modes.shapes, 1e-3)[0])
        self._use(modes)
        self._state = carry @ self._state
        self._covariance = carry @ self._covariance @ carry.T + np.diag(self.level * self._spread)
        common = np.arange(modes.common)
        self._covariance[common, common] += self.level

    def update(self, measured: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Take each bus's deviation (Hz), or NaN, and the variance of its measurement.

        Return the estimated deviations, their variances and their rates of change.
        """
        modes, count, seen = self.modes, len(self.modes.speeds), np.isfinite(measured)
        shapes, value, noise = modes.shapes[seen], measured[seen], noise[seen]
        state = self._transition @ self._state
        away = value - shapes[:, : modes.common] @ state[: modes.common]
        risen = self._follow_level(away**2 - noise, modes.swing[seen], noise)
        covariance = self._transition @ self._covariance @ self._transition.T
        covariance += self.level * self._process + np.diag(risen * self._spread)

        local = self.level * modes.local
        weights = 1 / (noise + local[seen])
        information = shapes.T * weights @ shapes
        # With P = L Lᵀ for the speeds, only I + Lᵀ (Hᵀ R⁻¹ H) L has to be inverted.
        inverse = inverse_root(covariance[:count, :count])
        cross = covariance[:, :count] @ inverse.T
        root = cross[:count]
        half = cross @ inverse_root(np.eye(count) + root.T @ information @ root).T
        covariance += half @ half.T - cross @ cross.T
        innovation = value - shapes @ state[:count]
        state += covariance[:, :count] @ (shapes.T @ (weights * innovation))
        self._state, self._covariance = state, (covariance + covariance.T) / 2

        estimate = modes.shapes @ state[:count]
        variance = ((modes.shapes @ half[:count]) ** 2).sum(axis=1)
        share = local[seen] * weights
        estimate[seen] += share * (value - estimate[seen])
        variance[seen] *= (1 - share) ** 2
        local[seen] *= 1 - share
        # The filter takes the sensors' errors to be white, and some of them do not average out.
        lasting = _LASTING_SHARE * noise.mean() if len(noise) else 0.0
        return estimate, variance + local + lasting, modes.shapes @ state[count:]

    def _follow_level(self, squares: Array, swing: Array, noise: Array) -> float:
        """Fit the level to the squared distances from the common motion, and return its rise."""
        weights = swing / (noise + self.level * swing) ** 2
        shown = weights @ squares / (weights @ swing) if len(squares) else self.level
        before = self.level
        self.level = max(float(shown), before * math.exp(-self._step / _LEVEL_MEMORY), _LEAST_LEVEL)
        return max(self.level - before, 0.0)

    def _use(self, modes: Modes) -> None:
        from scipy.linalg import expm

        self.modes, count = modes, len(modes.speeds)
        common = np.arange(count) < modes.common
        friction = np.where(common, 1 / _COMMON_TIME, 2 * _DAMPING * modes.speeds)
        rates = np.where(common, 1 / _COMMON_TIME, modes.speeds) ** 2
        self._spread = np.append(np.ones(count), rates)
        zero = np.zeros((count, count))
        dynamics = np.block(
            [[zero, np.eye(count)], [-np.diag(modes.speeds**2), -np.diag(friction)]]
        )
        # Van Loan's method gives the transition and the noise of one step together.
        forcing = np.diag(np.append(np.zeros(count), 2 * friction * rates))
        steps = max(math.ceil(friction.max(initial=0) * self._step), 1)
        both = expm(
            np.block([[-dynamics, forcing], [0 * dynamics, dynamics.T]]) * self._step / steps
        )
        transition = both[2 * count :, 2 * count :].T
        process = transition @ both[: 2 * count, 2 * count :]
        self._transition, self._process = transition, process
        for _ in range(steps - 1):
            self._transition = transition @ self._transition
            self._process = transition @ self._process @ transition.T + process
