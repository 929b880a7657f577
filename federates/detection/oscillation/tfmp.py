"""Track fusion-based model prediction, after Khalid and Peng, "Immunity Towards Data-Injection
Attacks Using Multi-sensor Track Fusion-Based Model Prediction"."""

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation.fusion import DRIFT, Track, disagreement, fuse
from federates.detection.oscillation.model import Stretch, bounded
from federates.detection.oscillation.monitor import BATCH, Monitor
from federates.detection.oscillation.neighbours import residual_test
from federates.detection.oscillation.signals import known_mean, lower_median, smoothed

_PARTICLES = 32
_STEPS = 3
_INNOVATION_LIMIT = 2.5
_MOST_MISSING = 0.7
_CALIBRATION = 30  # s


class Tfmp(Monitor):
    """Every five seconds: test each PMU, fit the modes to each, then gate and fuse the fits."""

    period = BATCH

    def _refit(self, prior: Track, start: Array) -> None:
        self._estimate(prior, start, self.span)

    def _advance(self) -> None:
        prior = self.track.widened(DRIFT * np.sqrt(BATCH))
        self._estimate(prior, prior.mean, BATCH * self.second)

    def _estimate(self, prior: Track, poles: Array, scored: int) -> None:
        """Filter the whole horizon, but draw evidence only from the last `scored` samples."""
        model, newest = self.model, min(BATCH * self.second, self.span)
        stretch = self.stretch(self.trusted(self.span))
        # A sliding horizon shows each sample to the learning many times over.
        inertia = self.inertia if scored == self.span else 4 * self.inertia
        before, ceiling = model.levels, self.ceiling()
        for _ in range(_STEPS if scored == self.span else 1):
            first = model.learn(stretch, poles, inertia, ceiling)
        outside = self._residual_scores(stretch, newest)
        scores = np.maximum(outside, self._innovation_scores(stretch, poles, newest))
        local = self._particle_means(stretch, prior, poles, scored)
        for _ in range(_STEPS):
            tracks = model.score(stretch, local, first, prior, scored)
            local = bounded(tracks.mean)
            # At each PMU's own poles, so that a disagreement is not explained away as noise.
            first = model.learn(stretch, local, inertia, ceiling)
        for _ in range(_STEPS):
            poles = self._fuse(tracks, scores, prior)[0].mean
            tracks = model.score(stretch, poles, model.smooth(stretch, poles)[1], prior, scored)
            scores = np.maximum(outside, self._innovation_scores(stretch, poles, newest))
        self.track, scores = self._fuse(tracks, scores, prior)
        self.scores = scores
        self.distrusted[-newest:] = scores > 1
        if self.gate:
            model.levels = np.where((scores > 1)[:, None], before, model.levels)

    def _fuse(self, tracks: Track, scores: Array, prior: Track) -> tuple[Track, Array]:
        scores = np.maximum(scores, disagreement(tracks, scores <= 1, prior.mean))
        chosen = (scores <= 1) | (not self.gate)
        if not chosen.any():
            return prior, scores
        fused = fuse(tracks, chosen, capped=self.gate)
        return Track(bounded(fused.mean), fused.covariance), scores

    def _residual_scores(self, stretch: Stretch, newest: int) -> Array:
        """Test the PMUs against each other, as they have moved together since the last event."""
        missing = np.isnan(stretch.samples[:, -newest:]).mean(axis=1) / _MOST_MISSING
        samples = self.trusted(min(self.calm, (_CALIBRATION + BATCH) * self.second))
        scores = residual_test(smoothed(samples), missing < 0.4, newest, self.rate)
        return np.asarray(np.maximum(missing, scores))

    def _innovation_scores(self, stretch: Stretch, poles: Array, newest: int) -> Array:
        errors, variances, *_ = self.model.innovations(stretch, poles)
        surprise = known_mean((errors**2 / variances)[:, -newest:], axis=1)
        # What surprises most PMUs is the grid's doing.
        shared = lower_median(np.where(surprise > 0, surprise, np.nan))
        return np.asarray(surprise / np.fmax(shared, 1) / _INNOVATION_LIMIT)

    def _particle_means(self, stretch: Stretch, prior: Track, start: Array, scored: int) -> Array:
        """Weigh draws of the poles by each PMU's Kalman likelihood, which integrates amplitudes."""
        draws = self.random.standard_normal((_PARTICLES, len(start)))
        draws[0] = 0
        particles = bounded(start + draws @ np.linalg.cholesky(prior.covariance).T)
        costs = np.empty((len(stretch.power), _PARTICLES))
        for number, particle in enumerate(particles):
            errors, variances, *_ = self.model.innovations(stretch, particle)
            costs[:, number] = np.nansum(
                (errors**2 / variances + np.log(variances))[:, -scored:], 1
            )
        weights = np.exp((costs.min(axis=1, keepdims=True) - costs) / 2)
        return np.asarray(weights @ particles / weights.sum(axis=1, keepdims=True))
