"""The Bayesian approximated filter, after Khalid and Peng, "A Bayesian Algorithm to Enhance the
Resilience of WAMS Applications Against Cyber Attacks"."""

from collections.abc import Sequence

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation import kalman, links
from federates.detection.oscillation.fusion import DRIFT, UNKNOWN, Track, fuse, gate_distance
from federates.detection.oscillation.model import (
    NO_ATTACK_TEST,
    REFERENCE_SECONDS,
    Segment,
    bounded,
)
from federates.detection.oscillation.monitor import BATCH, Monitor
from federates.detection.oscillation.signals import known_mean, lower_median

_MOST_SUSPECT = 0.28  # the share of a second's samples that a node may skip
_MOST_MISSING = 0.85  # and the share that it may lack
_NOISE_ITERATIONS = 3
# Limits on the median node's mean normalised innovation squared (NIS), ν² / S: above the first the
# grid has changed, and the second bounds how fast the noise is inflated.
_EVENT_NIS, _MOST_NIS = 4, 16
_LONGEST_DROPOUT = 1.3  # s of the last two that an honest PMU may lack
_POWER_SPAN = 3  # s over which a restarted node measures its signal
_EXCLUSION, _PROBATION = 3, 5  # s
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
        residual_test: bool = False,
        outliers: bool = False,
    ) -> None:
        super().__init__(pmus, rate, random, frequencies, gate, outliers)
        self.variant, self.delivery, self.residual_test = variant, delivery, residual_test

    def _refit(self, prior: Track, start: Array) -> None:
        """Filter the horizon with each node alone, then with all together from where they agree.

        Nodes that exchange from the outset would blend a masquerade in before the gate could tell.
        """
        whole, allowed_noise = (
            self.segment(self.history.samples[-self.horizon :]),
            self.allowed_noise(),
        )
        new_mode = prior.variance >= np.tile(UNKNOWN**2, len(prior.modes))

        def restart(shared: Array, own: Array) -> None:
            segment = self.segment(self.history.trusted(self.horizon))
            for _ in range(_NOISE_ITERATIONS):
                self.model.learn_noise(segment, own, self.prior_samples, allowed_noise)
            self.track = Track(np.where(new_mode, shared, prior.mean), prior.covariance)
            self._start_nodes(whole, self.model.smooth(segment, self.track.mean)[1])

        restart(start, start)
        skipped = self._filter(whole)[1] > kalman.SUSPECT
        self.history.distrusted[-self.horizon :] |= skipped.T
        restart(start, self._nodes.mean)
        self._filter(whole)
        voters = skipped.mean(axis=1) < _MOST_SUSPECT / 2
        distance = gate_distance(self._nodes, voters, prior.mean, _PAIR_GATE)
        if (chosen := voters & (distance <= 1) | (not self.gate)).any():
            start = bounded(fuse(self._nodes, chosen, capped=self.gate).mean)
        restart(start, self._nodes.mean)
        unreported = np.zeros(len(self.scores))
        for ago in range((self.horizon - 1) // self.second * self.second, -1, -self.second):
            self._filter_second(whole, ago, np.where(voters, distance, 0))
            if ago < BATCH * self.second:
                unreported = np.maximum(unreported, self._recent_scores[-1])
        # No score was given while the ring-down was too short, and a flag must not lapse unseen.
        self.scores = np.maximum(self.scores, unreported)

    def _advance(self) -> None:
        if self.batch_ends or self.ringing_down:
            segment, allowed = (
                self.segment(self.history.trusted(self.horizon)),
                self.allowed_noise(),
            )
            self.model.learn_noise(segment, self.track.mean, self.prior_samples, allowed)
        if self.history.sustained.revised:
            # The samples that the nodes have seen were revised with the oscillation's envelope.
            seen = self.segment(self.history.trusted(self.horizon)).during(slice(-self.second))
            self._states[..., kalman.ESTIMATE] = self.model.last_states(seen, self._nodes.mean)
        latest = self.history.samples[-min(self.horizon, _POWER_SPAN * self.second) :]
        self._filter_second(self.segment(latest), 0, self._centre_scores())
        if np.sum(self._recent_scores[-1] > 1) > len(self.scores) / 2 and self._grid_changed:
            # The grid did something too smooth to be taken for an event, and nobody is to blame.
            self.scores = self._recent_scores[:-1].max(axis=0)
            self.history.distrusted[-self.second :] = self.scores > 1
            self.note_event(self.second)

    def _centre_scores(self) -> Array | float:
        """Compare the PMUs' waveforms, which no node can do. This is no part of the paper's BAF."""
        newest = BATCH * self.second
        if not self.residual_test or self.ringing_down:
            return 0.0
        complete = np.isnan(self.history.samples[-newest:]).mean(axis=0) < _MOST_SUSPECT
        return self.residual_scores(complete, newest)

    def _last_states(self) -> Array:
        return self._states[..., kalman.ESTIMATE]

    def _start_nodes(self, segment: Segment, first: Array) -> None:
        """Give every node the fused track, and no knowledge of the amplitudes."""
        count, track = len(self.scores), self.track
        self._states, self._covariances = self.model.diffuse_prior(segment, first)
        poles = np.tile(track.mean, (count, 1))
        self._nodes = nodes = Track(poles, np.tile(track.covariance, (count, 1, 1)))
        self._attack_probability, self._since_failure = np.zeros(count), np.full(count, np.inf)
        self._recent_scores = np.zeros((_EXCLUSION, count))
        self._inflation, self._reference_samples = 1.0, REFERENCE_SECONDS * self.second
        self._centre = links.Centre(nodes.mean, nodes.covariance, self.delivery, self.variant)

    def _filter(self, segment: Segment) -> tuple[Array, Array]:
        """Move the nodes on by these samples. Return their mean NIS and attack probabilities."""
        predictions, variances, _, attacked = kalman.forward(
            segment.samples,
            self.model.step,
            self.model.noise * self._inflation,
            segment.transient,
            segment.allowance,
            self._nodes.mean,
            self._states,
            self._covariances,
            self._reference_samples,
            self._nodes.covariance,
            self._attack_probability if self.gate else NO_ATTACK_TEST,
        )
        self._reference_samples = max(self._reference_samples - len(segment.transient), 0)
        innovations = segment.samples - predictions[..., kalman.ESTIMATE]
        return known_mean(innovations**2 / variances, axis=1), attacked

    def _filter_second(self, segment: Segment, ago: int, least_scores: Array | float) -> None:
        """Filter the second that ended `ago` samples ago, then gate, fuse and exchange."""
        end = len(segment.transient) - ago
        second = segment.during(slice(max(end - self.second, 0), end))
        self._nodes = self._nodes.widened(DRIFT)
        variance_before = self._nodes.variance.copy()
        nis, attacked = self._filter(second)
        # Large innovations at most nodes are the grid's doing, and raise the noise of all.
        shared = float(np.nan_to_num(lower_median(np.where(nis > 0, nis, np.nan))))
        self._inflation = max(1.0, self._inflation * np.sqrt(min(shared, _MOST_NIS)))
        self._grid_changed = shared > _EVENT_NIS
        suspect = attacked.sum(axis=1) / self.second / (_MOST_SUSPECT * self.leniency)
        failed = suspect > 1
        if self.leniency > 1:
            # A filter that skips an outlier may lose its signal, so it is first given a restart.
            suspect = np.where(self._since_failure < _PROBATION, suspect, np.minimum(suspect, 1))
        self._since_failure = np.where(failed, 0, self._since_failure + 1)
        scores = np.maximum(np.maximum(suspect, least_scores), self._missing_scores(second, ago))
        self._recent_scores = np.vstack([self._recent_scores[1:], scores])
        self._fuse(variance_before - self._nodes.variance)
        self.scores = self._recent_scores.max(axis=0)
        newest, skipped = len(self.history.distrusted) - ago, attacked.T > kalman.SUSPECT
        self.history.distrusted[newest - len(skipped) : newest] = skipped | (self.scores > 1)
        if self.gate and (flagged := failed | (self._recent_scores[-1] > 1)).any():
            states, covariances = self.model.diffuse_prior(second)
            self._states[flagged], self._covariances[flagged] = 0, covariances[flagged]
            self._states[flagged, :, kalman.ESTIMATE] = states[flagged, :, kalman.ESTIMATE]
            self._attack_probability[flagged] = 0

    def _missing_scores(self, second: Segment, ago: int) -> Array:
        scores = np.isnan(second.samples).sum(axis=1) / self.second / _MOST_MISSING
        latest = self.history.samples[: len(self.history) - ago][-2 * self.second :]
        brief = np.isnan(latest).sum(axis=0) <= _LONGEST_DROPOUT * self.second
        return np.asarray(np.where(brief, np.minimum(scores, 1), scores))

    def _fuse(self, steps: Array) -> None:
        """Gate and fuse the nodes' tracks at the centre. `steps` is as in `links.Centre.update`."""
        count, nodes = len(self.scores), self._nodes
        arrived = self.random.random((count, count)) < self.delivery
        # A node has no link to itself, so the diagonal serves for its link to the centre.
        reports = self._centre.update(nodes.mean, nodes.covariance, steps, arrived.diagonal())
        tracks = Track(*reports)
        voters = self._recent_scores.max(axis=0) <= 1
        distance = gate_distance(tracks, voters, self.track.mean, _PAIR_GATE)
        self._recent_scores[-1] = np.maximum(self._recent_scores[-1], distance)
        trusted = (voters & (distance <= 1)) | (not self.gate)
        if trusted.any():
            fused = fuse(tracks, trusted, capped=self.gate)
            self.track = Track(bounded(fused.mean), fused.covariance)
        else:
            self.track = self.track.widened(DRIFT)
        self._exchange(trusted, arrived)

    def _exchange(self, trusted: Array, arrived: Array) -> None:
        """Let trusted nodes mix their tracks with their neighbours'. The rest get the fused one.

            Pᵢ⁻¹ ← Σ Aᵢⱼ Pⱼ⁻¹,    θᵢ ← Pᵢ Σ Aᵢⱼ Pⱼ⁻¹ θⱼ

        A is the mixing matrix of the links that delivered. Mixing information, not values, keeps a
        node that sees a mode poorly from misleading one that sees it well.
        """
        ring, nodes = links.ring(trusted), self._nodes
        mixing, information = links.mixing(1.0 * (ring & arrived)), np.linalg.inv(nodes.covariance)
        information_vector = mixing @ np.einsum("pij,pj->pi", information, nodes.mean)
        covariances = np.linalg.inv(np.tensordot(mixing, information, 1))
        covariances = (covariances + covariances.transpose(0, 2, 1)) / 2
        poles = bounded(np.einsum("pij,pj->pi", covariances, information_vector))
        poles[~trusted], covariances[~trusted] = self.track.mean, self.track.covariance
        sensitivities, moved = self._states[:, :, kalman.SENSITIVITIES], poles - nodes.mean
        self._states[:, :, kalman.ESTIMATE] += np.einsum("pij,pj->pi", sensitivities, moved)
        self._nodes = Track(poles, covariances)
        self._centre.predict(ring)
        self._centre.assign(~trusted, self.track.mean, self.track.covariance)
