"""Track fusion-based model prediction, after Khalid and Peng, "Immunity Towards Data-Injection
Attacks Using Multi-sensor Track Fusion-Based Model Prediction"."""

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation.fusion import DRIFT, Track, fuse, gate_distance
from federates.detection.oscillation.model import Segment, bounded
from federates.detection.oscillation.monitor import BATCH, Monitor
from federates.detection.oscillation.signals import known_mean, lower_median

_PARTICLES = 32
_ITERATIONS = 3
_INNOVATION_LIMIT = 2.5  # on the mean normalised innovation squared (NIS), ν² / S
_MOST_MISSING = 0.7  # the share of a batch's samples at which a PMU scores 1
_COMPLETE = 0.4  # a PMU whose score for missing samples is lower takes part in the residual test
# A sliding horizon shows each sample to the learning of the noise this many times.
_REUSE = 4


class Tfmp(Monitor):
    """Every five seconds: test each PMU, fit the modes to each, then gate and fuse the fits."""

    period = BATCH

    def _refit(self, prior: Track, start: Array) -> None:
        self._estimate(prior, start, self.horizon)

    def _advance(self) -> None:
        prior = self.track.widened(DRIFT * np.sqrt(BATCH))
        self._estimate(prior, prior.mean, BATCH * self.second)

    def _last_states(self) -> Array:
        return self.model.last_states(
            self.segment(self.history.trusted(self.horizon)), self.track.mean
        )

    def _estimate(self, prior: Track, poles: Array, scored: int) -> None:
        """Filter the whole moving horizon, but draw evidence from the last `scored` samples."""
        model, newest = self.model, min(BATCH * self.second, self.horizon)
        segment = self.segment(self.history.trusted(self.horizon))
        prior_samples = self.prior_samples * (1 if scored == self.horizon else _REUSE)
        earlier_levels, allowed_noise = model.levels, self.allowed_noise()
        for _ in range(_ITERATIONS if scored == self.horizon else 1):
            first = model.learn_noise(segment, poles, prior_samples, allowed_noise)
        residual_scores = self._residual_scores(segment, newest)
        scores = np.maximum(residual_scores, self._innovation_scores(segment, poles, newest))
        local = self._particle_means(segment, prior, poles, scored)
        for _ in range(_ITERATIONS):
            tracks = model.fisher_step(segment, local, first, prior, scored)
            local = bounded(tracks.mean)
            # At each PMU's own poles, so that a disagreement is not explained away as noise.
            first = model.learn_noise(segment, local, prior_samples, allowed_noise)
        for _ in range(_ITERATIONS):
            poles = self._fuse(tracks, scores, prior)[0].mean
            first = model.smooth(segment, poles)[1]
            tracks = model.fisher_step(segment, poles, first, prior, scored)
            scores = np.maximum(residual_scores, self._innovation_scores(segment, poles, newest))
        self.track, scores = self._fuse(tracks, scores, prior)
        self.scores = scores
        self.history.distrusted[-newest:] = scores > 1
        if self.gate:
            model.levels = np.where((scores > 1)[:, None], earlier_levels, model.levels)

    def _fuse(self, tracks: Track, scores: Array, prior: Track) -> tuple[Track, Array]:
        scores = np.maximum(scores, gate_distance(tracks, scores <= 1, prior.mean))
        chosen = (scores <= 1) | (not self.gate)
        if not chosen.any():
            return prior, scores
        fused = fuse(tracks, chosen, capped=self.gate)
        return Track(bounded(fused.mean), fused.covariance), scores

    def _residual_scores(self, segment: Segment, newest: int) -> Array:
        missing = np.isnan(segment.samples[:, -newest:]).mean(axis=1) / _MOST_MISSING
        return np.asarray(np.maximum(missing, self.residual_scores(missing < _COMPLETE, newest)))

    def _innovation_scores(self, segment: Segment, poles: Array, newest: int) -> Array:
        innovations, variances, *_ = self.model.innovations(segment, poles)
        nis = known_mean((innovations**2 / variances)[:, -newest:], axis=1)
        # Large innovations at most PMUs are the grid's doing.
        shared = lower_median(np.where(nis > 0, nis, np.nan))
        return np.asarray(nis / np.fmax(shared, 1) / (_INNOVATION_LIMIT * self.leniency))

    def _particle_means(self, segment: Segment, prior: Track, start: Array, scored: int) -> Array:
        """Weigh draws of the poles by each PMU's Kalman likelihood, which integrates amplitudes."""
        draws = self.random.standard_normal((_PARTICLES, len(start)))
        draws[0] = 0
        particles = bounded(start + draws @ np.linalg.cholesky(prior.covariance).T)
        costs = np.empty((len(segment.power), _PARTICLES))
        for number, particle in enumerate(particles):
            innovations, variances, *_ = self.model.innovations(segment, particle)
            deviance = innovations**2 / variances + np.log(variances)  # -2 log-likelihood
            costs[:, number] = np.nansum(deviance[:, -scored:], axis=1)
        weights = np.exp((costs.min(axis=1, keepdims=True) - costs) / 2)
        return np.asarray(weights @ particles / weights.sum(axis=1, keepdims=True))
