"""The Bayesian approximated filter, after Khalid and Peng, "A Bayesian Algorithm to Enhance the
Resilience of WAMS Applications Against Cyber Attacks"."""

from collections.abc import Sequence

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation import kalman, links
from federates.detection.oscillation.fusion import DRIFT, UNKNOWN, Track, disagreement, fuse
from federates.detection.oscillation.model import GUIDED, NO_SUSPICION, Stretch, bounded
from federates.detection.oscillation.monitor import BATCH, Monitor
from federates.detection.oscillation.signals import known_mean, lower_median

_MOST_SUSPECT = 0.28  # the share of a second's samples that a node may skip
_MOST_MISSING = 0.85
_EXCLUSION = 3  # s
_PAIR_GATE = 2.6  # wider than TFMP's, since a test every second has more chances to err


class Baf(Monitor):
    """A recursive filter at each PMU that skips suspect samples. Each second, they are fused."""

    period = 1

    def __init__(
        self,
        pmus: int,
        rate: float,
        random: np.random.Generator,
        frequencies: Sequence[float] = (),
        gate: bool = True,
        variant: links.Variant = "exact",
        delivery: float = 0.8,
    ) -> None:
        super().__init__(pmus, rate, random, frequencies, gate)
        self.variant, self.delivery = variant, delivery

    def _refit(self, prior: Track, start: Array) -> None:
        """Filter the stretch with each node alone, then with all together from where they agree.

        Nodes that exchange from the outset would blend a masquerade in before the gate could tell.
        """
        whole, ceiling = self.stretch(self.history[-self.span :]), self.ceiling()
        fresh = prior.variance >= np.tile(UNKNOWN**2, len(prior.modes))

        def begin(shared: Array, own: Array) -> None:
            stretch = self.stretch(self.trusted(self.span))
            for _ in range(3):
                self.model.learn(stretch, own, self.inertia, ceiling)
            self.track = Track(np.where(fresh, shared, prior.mean), prior.covariance)
            self._begin(whole, self.model.smooth(stretch, self.track.mean)[1])

        begin(start, start)
        skipped = self._filter(whole.samples, whole.fade)[1] > 0.5
        self.distrusted[-self.span :] |= skipped.T
        begin(start, self._poles)
        self._filter(whole.samples, whole.fade)
        alone, voters = Track(self._poles, self._doubt), skipped.mean(axis=1) < _MOST_SUSPECT / 2
        dissent = disagreement(alone, voters, prior.mean, _PAIR_GATE)
        if (chosen := voters & (dissent <= 1) | (not self.gate)).any():
            start = bounded(fuse(alone, chosen, capped=self.gate).mean)
        begin(start, self._poles)
        unreported = np.zeros(len(self.scores))
        for ago in range((self.span - 1) // self.second * self.second, -1, -self.second):
            self._second(whole, ago, np.where(voters, dissent, 0))
            if ago < BATCH * self.second:
                unreported = np.maximum(unreported, self._recent[-1])
        # No score was given while the ring-down was too short, and a flag must not lapse unseen.
        self.scores = np.maximum(self.scores, unreported)

    def _advance(self) -> None:
        if self.batch_ends or self.ringing:
            stretch = self.stretch(self.trusted(self.span))
            self.model.learn(stretch, self.track.mean, self.inertia, self.ceiling())
        self._second(self.stretch(self.history[-min(self.span, 3 * self.second) :]), 0)
        if np.sum(self._recent[-1] > 1) > len(self.scores) / 2 and self._surprised:
            # The grid did something too smooth to be taken for an event, and nobody is to blame.
            self.scores = self._recent[:-1].max(axis=0)
            self.distrusted[-self.second :] = self.scores > 1
            self.disturb(self.second)

    def _begin(self, stretch: Stretch, first: Array) -> None:
        count = len(self.scores)
        self._states, self._covariances = self.model.begin(stretch, first)
        self._poles = np.tile(self.track.mean, (count, 1))
        self._doubt = np.tile(self.track.covariance, (count, 1, 1))
        self._suspicion, self._recent = np.zeros(count), np.zeros((_EXCLUSION, count))
        self._inflation, self._guided = 1.0, GUIDED * self.second
        self._centre = links.Centre(self._poles, self._doubt, self.delivery, self.variant)

    def _filter(self, samples: Array, fade: Array) -> tuple[Array, Array]:
        """Return each node's mean squared normalised innovation, and its attack probabilities."""
        predictions, variances, _, attacked = kalman.forward(
            samples,
            self.model.step,
            self.model.noise * self._inflation,
            fade,
            self._poles,
            self._states,
            self._covariances,
            self._guided,
            self._doubt,
            self._suspicion if self.gate else NO_SUSPICION,
        )
        self._guided = max(self._guided - len(fade), 0)
        return known_mean((samples - predictions[..., 0]) ** 2 / variances, axis=1), attacked

    def _second(self, stretch: Stretch, ago: int, dissent: Array | float = 0.0) -> None:
        """Filter the second that ended `ago` samples ago, then gate, fuse and exchange."""
        end = len(stretch.fade) - ago
        part = slice(max(end - self.second, 0), end)
        samples = stretch.samples[:, part].copy()
        self._doubt = Track(self._poles, self._doubt).widened(DRIFT).covariance
        before = Track(self._poles, self._doubt).variance.copy()
        surprise, attacked = self._filter(samples, stretch.fade[part])
        # What surprises most nodes is the grid's doing, and raises the noise that all allow for.
        shared = float(np.nan_to_num(lower_median(np.where(surprise > 0, surprise, np.nan))))
        self._inflation = max(1.0, self._inflation * np.sqrt(min(shared, 16)))
        self._surprised = shared > 4
        suspect = np.maximum(attacked.sum(axis=1) / self.second / _MOST_SUSPECT, dissent)
        scores = np.maximum(suspect, np.isnan(samples).sum(axis=1) / self.second / _MOST_MISSING)
        self._recent = np.vstack([self._recent[1:], scores])
        self._fuse(before - Track(self._poles, self._doubt).variance)
        self.scores = self._recent.max(axis=0)
        newest = len(self.distrusted) - ago
        self.distrusted[newest - samples.shape[1] : newest] = (attacked.T > 0.5) | (self.scores > 1)
        if self.gate and (lost := self._recent[-1] > 1).any():
            states, covariances = self.model.begin(
                Stretch(samples, stretch.fade[part], stretch.power)
            )
            self._states[lost], self._covariances[lost] = 0, covariances[lost]
            self._states[lost, :, :1], self._suspicion[lost] = states[lost], 0

    def _fuse(self, steps: Array) -> None:
        count = len(self.scores)
        arrived = self.random.random((count, count)) < self.delivery
        # A node has no link to itself, so the diagonal serves for its link to the centre.
        tracks = Track(*self._centre.hear(self._poles, self._doubt, steps, arrived.diagonal()))
        voters = self._recent.max(axis=0) <= 1
        distance = disagreement(tracks, voters, self.track.mean, _PAIR_GATE)
        self._recent[-1] = np.maximum(self._recent[-1], distance)
        trusted = (voters & (distance <= 1)) | (not self.gate)
        if trusted.any():
            fused = fuse(tracks, trusted, capped=self.gate)
            self.track = Track(bounded(fused.mean), fused.covariance)
        else:
            self.track = self.track.widened(DRIFT)
        # Mixing information, not values, keeps a node that sees a mode poorly from misleading one
        # that sees it well.
        ring = links.ring(trusted)
        mixing, information = links.mixing(1.0 * (ring & arrived)), np.linalg.inv(self._doubt)
        evidence = mixing @ np.einsum("pij,pj->pi", information, self._poles)
        doubt = np.linalg.inv(np.tensordot(mixing, information, 1))
        self._doubt = (doubt + doubt.transpose(0, 2, 1)) / 2
        poles = bounded(np.einsum("pij,pj->pi", self._doubt, evidence))
        poles[~trusted], self._doubt[~trusted] = self.track.mean, self.track.covariance
        self._states[:, :, 0] += np.einsum(
            "pij,pj->pi", self._states[:, :, 1:-1], poles - self._poles
        )
        self._poles = poles
        self._centre.expect(ring)
        self._centre.assign(~trusted, self.track.mean, self.track.covariance)
