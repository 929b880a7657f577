"""Kalman filters on the measured states or on all of them, and two tests of their innovations."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import block_diag, expm, solve_discrete_are

from cosim.streams import Array
from grids.linear.areas import AreaModel, noise_covariance
from grids.linear.holds import first_order_hold

_LEAST_NOISE = 1e-8  # pu; with none at all, a filter would take rounding for an attack


class Filter:
    """x' = F x + B s + w and s[seen] = x[:len(seen)] + v, for samples s of (f, Pref, Ptie).

    It runs at its steady gain, and follows the covariance only from a gap until it has settled.
    """

    def __init__(
        self, transition: Array, inputs: Array, process: Array, seen: Array, noise: Array
    ) -> None:
        self._transition, self._inputs, self._seen = transition, inputs, seen
        self._process = process + _LEAST_NOISE**2 * np.eye(len(process))
        self._noise = np.diag(np.maximum(noise[seen], _LEAST_NOISE) ** 2)
        picks, scale = np.eye(len(process), len(seen)), self._noise.max()
        self._steady = scale * solve_discrete_are(
            transition.T, picks, self._process / scale, self._noise / scale
        )
        self._gain, self._whiten = self._weights(self._steady)
        self._closed = transition - self._gain @ picks.T
        self.reset()

    def reset(self) -> None:
        self._state, self._held = np.zeros(len(self._process)), np.zeros(self._inputs.shape[1])
        self._covariance: Array | None = None

    def update(self, samples: Array) -> Array:
        """Return innovations of unit covariance, or NaN for a sample that lacks any value."""
        measured, count = samples[:, self._seen], len(self._seen)
        drive = samples @ self._inputs.T + measured @ self._gain.T
        whole = np.asarray(np.isfinite(samples).all(axis=1))
        predicted, unsettled = np.zeros((len(samples), count)), {}
        for row, sample in enumerate(samples):
            if whole[row] and self._covariance is None:
                predicted[row] = self._state[:count]
                self._state, self._held = self._closed @ self._state + drive[row], sample
            else:
                unsettled[row] = self._unsettled_step(sample, whole[row])
        innovations = (measured - predicted) @ self._whiten.T
        for row, innovation in unsettled.items():
            innovations[row] = innovation
        return np.asarray(innovations)

    def _weights(self, covariance: Array) -> tuple[Array, Array]:
        count = len(self._seen)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance[:count, :count] + self._noise))
        return self._transition @ covariance[:, :count] @ whiten.T @ whiten, whiten

    def _unsettled_step(self, sample: Array, whole: bool) -> Array:
        before = self._steady if self._covariance is None else self._covariance
        self._held = np.where(np.isnan(sample), self._held, sample)
        error = sample[self._seen] - self._state[: len(self._seen)]
        self._state = self._transition @ self._state + self._inputs @ self._held
        loop, added, innovation = self._transition, self._process, np.nan * error
        if whole:
            gain, whiten = self._weights(before)
            self._state, innovation = self._state + gain @ error, whiten @ error
            # Joseph's form, which stays positive however long the gap was.
            loop = loop - gain @ np.eye(len(error), len(loop))
            added = added + gain @ self._noise @ gain.T
        after = loop @ before @ loop.T + added
        settled = whole and (np.diag(after) < 1.001 * np.diag(self._steady)).all()
        self._covariance = None if settled else after
        return np.asarray(innovation)


@dataclass(frozen=True)
class Design:
    """What is known of a plant, from which a filter is built once clean samples are in."""

    model: AreaModel
    step: float
    noise: Array  # of each measured state
    continuous: bool = True  # whether the AGC is analogue, rather than sampled
    exact: bool = True  # whether the plant is the model, rather than a network reduced to it

    def measured_filter(self, clean: Array) -> Filter:
        """Leave out governors, turbines and loads, whose effect counts as process noise."""
        size = self.model.measured
        transition = expm(self.step * self.model.drift()[:size, :size])
        process = _second_moment(clean[1:] - clean[:-1] @ transition.T)
        return Filter(transition, np.zeros((size, size)), process, np.arange(size), self.noise)

    def full_filter(self, clean: Array) -> Filter:
        """Estimate every state. A sampled AGC's set-points are known inputs, and not states."""
        model, n, size = self._plant, self.model.areas, self.model.measured
        if not model.load_noise.any():
            # An AGC follows the load, so its set-points show how far that wanders.
            model = replace(model, load_noise=np.nanstd(clean[:, n : 2 * n], axis=0))
        drift = model.drift()
        transition = expm(self.step * drift)
        process = noise_covariance(drift, model.diffusion(), self.step)
        if not self.exact:
            # In a network, a load's change reaches the tie-lines at once.
            jumps = _second_moment(np.diff(clean[:, 2 * n :], axis=0))
            process += block_diag(np.zeros((2 * n, 2 * n)), jumps, np.zeros((3 * n, 3 * n)))
        inputs, states = np.zeros((len(drift), size)), np.arange(len(drift))
        if not self.continuous:
            inputs[:, n : 2 * n] = transition[:, n : 2 * n]
            states = np.delete(states, slice(n, 2 * n))
        kept = np.ix_(states, states)
        seen = states[states < size]
        return Filter(transition[kept], inputs[states], process[kept], seen, self.noise)

    def ramp_response(self, direction: Array, length: int) -> Array:
        """Return what a smooth ramp in this direction adds to the samples, from its start."""
        size = self.model.measured
        push = self._plant.input_matrix()[:, :size] @ direction[:, None]
        transition, early, late = first_order_hold(self._plant.drift(), push, self.step)
        height = np.arange(1, length + 1)[:, None]
        states = (height - 1) * early.T + height * late.T
        for k in range(1, length):
            states[k] += transition @ states[k - 1]
        return np.asarray(states[:, :size] + height * direction)

    @property
    def _plant(self) -> AreaModel:
        return self.model if self.continuous else self.model.opened()


def _second_moment(rows: Array) -> Array:
    rows = rows[np.isfinite(rows).all(axis=1)]
    return np.asarray(rows.T @ rows / len(rows))


class _InnovationTest:
    """Takes the first `warm_up` whole steps as clean, and has no opinion until then."""

    width = 1

    def __init__(self, design: Design, warm_up: int, *, full: bool) -> None:
        self._design, self._awaited, self._full = design, warm_up, full
        self._clean = [np.full((1, design.model.measured), np.nan)]

    def update(self, samples: Array) -> Array:
        """Return a row of scores for each sample."""
        scores, first = np.full((len(samples), self.width), np.nan), 0
        if self._awaited and len(samples):
            changes = np.diff(samples, axis=0, prepend=self._clean[-1][-1:])
            steps = np.flatnonzero(np.isfinite(changes).all(axis=1))[: self._awaited]
            self._awaited -= len(steps)
            first = len(samples) if self._awaited else steps[-1] + 1
            self._clean.append(samples[:first])
            if not self._awaited:
                self._learn(np.vstack(self._clean))
        if first < len(samples):
            scores[first:] = self._test(self._filter.update(samples[first:]) @ self._whiten)
        return scores

    def _learn(self, clean: Array) -> None:
        build = self._design.full_filter if self._full else self._design.measured_filter
        self._filter = build(clean)
        innovations = self._filter.update(clean)
        # The first of them hold the filter's own start. Whitening the rest makes up for a model
        # whose noise is out of scale.
        settled = innovations[np.isfinite(innovations).all(axis=1)]
        variances, directions = np.linalg.eigh(_second_moment(settled[len(settled) // 10 :]))
        self._whiten = directions / np.sqrt(np.maximum(variances, 1e-4))
        self._begin(innovations @ self._whiten)

    def _begin(self, innovations: Array) -> None:
        """Get ready to test, given the innovations of the warm-up."""

    def _test(self, innovations: Array) -> Array:
        raise NotImplementedError


class Cusum(_InnovationTest):
    """Sums the Mahalanobis statistic less a drift, both in units of its clean mean."""

    def __init__(
        self, design: Design, warm_up: int = 3000, *, full: bool = False, drift: float = 1.5
    ) -> None:
        super().__init__(design, warm_up, full=full)
        self._drift, self._sum = drift, 0.0

    def _test(self, innovations: Array) -> Array:
        scores = (innovations**2).mean(axis=1) - self._drift
        for row in np.flatnonzero(np.isfinite(scores)):
            scores[row] = self._sum = max(0.0, self._sum + scores[row])
        return np.asarray(scores[:, None])


class RampGlr(_InnovationTest):
    """The generalised likelihood ratio of a false ramp of unknown slope and age.

    There is a score for each area's frequency, then for each tie-line. It is the largest
    correlation of the innovations with that ramp's unit signature, which noise alone makes N(0, 1).
    A ramp on all frequencies together counts against every area.
    """

    def __init__(self, design: Design, warm_up: int = 3000, oldest: int = 450) -> None:
        super().__init__(design, warm_up, full=True)
        self.width = design.model.measured - design.model.areas
        self._ages = np.unique(np.geomspace(min(2, oldest), oldest, 14).round().astype(int))

    def _begin(self, innovations: Array) -> None:
        n, oldest = self._design.model.areas, self._ages[-1]
        single = np.delete(np.eye(self._design.model.measured), slice(n, 2 * n), axis=0)
        idle, signatures = copy(self._filter), []
        for direction in [*single, single[:n].sum(axis=0)]:
            idle.reset()
            ramp = self._design.ramp_response(direction, oldest)
            signatures.append(idle.update(ramp) @ self._whiten)
        parts = [np.array(signatures)[:, :age].reshape(len(signatures), -1) for age in self._ages]
        self._signatures = [part.T / (np.linalg.norm(part, axis=1) + 1e-300) for part in parts]
        self._recent = np.zeros((oldest, innovations.shape[1]))
        self._remember(innovations[len(innovations) // 2 :])

    def _remember(self, innovations: Array) -> Array:
        joined = np.vstack([self._recent, np.nan_to_num(innovations)])
        self._recent = joined[len(innovations) :]
        return joined

    def _test(self, innovations: Array) -> Array:
        width = innovations.shape[1]
        windows = sliding_window_view(self._remember(innovations).ravel(), self._recent.size)
        windows = windows[width::width]
        best = np.abs([windows[:, -len(s) :] @ s for s in self._signatures]).max(axis=0)
        n = self._design.model.areas
        best[:, :n] = np.maximum(best[:, :n], best[:, -1:])
        return np.where(np.isnan(innovations[:, :1]), np.nan, best[:, :-1])
