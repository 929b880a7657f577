"""Tracks of the modes' frequencies and damping, and the gate that fuses those of many PMUs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation.signals import MAD_TO_DEVIATION

# Each pair is a frequency in Hz and a damping ratio.
UNKNOWN = np.array([0.05, 0.1])  # the standard deviation of a mode that has only just been found
DRIFT = np.array([2e-4, 2e-4])  # per √s
_SHIFT = np.array([0.007, 0.005])  # how far an event moves a mode that seems to be the same
TOLERANCE = np.array([0.003, 0.002])  # for a grid that is not linear, and whose load moves
# How far a mode that is found may lie below and above an earlier track of it. More damping is
# believed less readily, since that is what a masquerade shows.
_BELOW, _ABOVE = np.array([0.03, 0.04]), np.array([0.03, 0.07])
_GATE, _PAIR_GATE = 3.5, 2.0  # standard deviations
_WELL_KNOWN = 0.015  # only modes whose damping most PMUs know this well are compared
_MOST_PRECISION = 2.0  # times the median track's; a track that claims more is weighted down
FREQUENCY, DAMPING = 0, 1  # the columns of a table of modes


@dataclass(frozen=True)
class Track:
    """Each mode's frequency and damping ratio in turn, and their covariance.

    The arrays may have a leading axis, with a track for each PMU.
    """

    mean: Array
    covariance: Array

    @classmethod
    def unknown(cls, modes: Array) -> "Track":
        """Start from a row of frequency and damping per mode, with a wide covariance."""
        return cls(modes.ravel().copy(), np.diag(np.tile(UNKNOWN**2, len(modes))))

    @property
    def modes(self) -> Array:
        return self.mean.reshape(-1, 2)

    @property
    def variance(self) -> Array:
        return np.diagonal(self.covariance, axis1=-2, axis2=-1)

    def only(self, modes: Array) -> "Track":
        """Return the track of the modes that are marked."""
        kept = np.repeat(modes, 2)
        return Track(self.mean[kept], self.covariance[np.ix_(kept, kept)])

    def widened(self, deviation: Array) -> "Track":
        added = np.tile(deviation**2, self.mean.shape[-1] // 2)
        return Track(self.mean, self.covariance + np.diag(added))


def associate(found: Array, earlier: Sequence[Track]) -> Track:
    """Return a prior for the modes found: an earlier track of the same mode, where there is one.

    Older tracks count too, since a line that recloses brings back the modes from before its trip.
    """
    prior = Track.unknown(found)
    for track in earlier:
        variances = track.variance.reshape(-1, 2) + _SHIFT**2
        for mode, variance in zip(track.modes, variances, strict=True):
            gaps = np.abs(found[:, FREQUENCY] - mode[FREQUENCY])
            nearest = int(gaps.argmin())
            pair = 2 * nearest + np.arange(2)
            rivals = np.abs(track.modes[:, FREQUENCY] - found[nearest, FREQUENCY])
            mutual = rivals.min() == gaps[nearest]
            close = ((mode - _BELOW < found[nearest]) & (found[nearest] < mode + _ABOVE)).all()
            if mutual and close and variance.prod() < prior.variance[pair].prod():
                prior.mean[pair], prior.covariance[pair, pair] = mode, variance
    return prior


def gate_distance(
    tracks: Track, voters: Array, earlier: Array, pair_gate: float = _PAIR_GATE
) -> Array:
    """Return each track's distance from the median of the `voters`, scaled so that 1 is the gate.

    A track is never taken to be more precise than the median one, so forged confidence gains
    nothing. Of two voters, the one nearer to the `earlier` estimate stands in for the median,
    and the gate is `pair_gate` deviations.
    """
    if not voters.any():
        return np.zeros(len(voters))
    means, typical = tracks.mean[voters], np.median(tracks.variance[voters], axis=0)
    variance = np.maximum(tracks.variance, typical)
    centre, gate = np.median(means, axis=0), _GATE
    if len(means) > 2:
        # Where one track stands for several local modes, honest PMUs scatter.
        variance = np.maximum(
            variance, (MAD_TO_DEVIATION * np.median(np.abs(means - centre), axis=0)) ** 2
        )
    else:
        centre = means[((means - earlier) ** 2 / typical).sum(axis=1).argmin()]
        # Their errors are mostly the same, and a third PMU will not settle the matter later.
        gate = pair_gate
    variance = variance + np.tile(TOLERANCE**2, len(centre) // 2)
    distance = np.abs(tracks.mean - centre) / np.sqrt(variance)
    compared = np.repeat(typical[DAMPING::2] < _WELL_KNOWN**2, 2)
    return np.asarray(distance[:, compared].max(axis=1, initial=0) / gate)


def fuse(tracks: Track, chosen: Array, capped: bool = True) -> Track:
    """Average the chosen tracks' information, which is covariance intersection.

        P⁻¹ = Σ wᵢ Pᵢ⁻¹ / Σ wᵢ,    θ = P Σ wᵢ Pᵢ⁻¹ θᵢ / Σ wᵢ

    A sum would count the prior and the ambient forcing, which the PMUs share, once for each.
    """
    variance = tracks.variance[chosen]
    weights = np.ones(len(variance))
    if capped:
        precision = (np.median(variance, axis=0) / variance).max(axis=1, initial=_MOST_PRECISION)
        weights = _MOST_PRECISION / precision
    information = np.linalg.inv(tracks.covariance[chosen]) * weights[:, None, None]
    covariance = np.linalg.inv(information.sum(axis=0))
    mean = covariance @ np.einsum("pij,pj->i", information, tracks.mean[chosen])
    return Track(mean, (covariance + covariance.T) / 2 * weights.sum())
