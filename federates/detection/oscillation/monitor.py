"""What TFMP and BAF share: the history, grid events, the search for modes, and restoration."""

from collections import deque
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation import neighbours, search, signals
from federates.detection.oscillation.fusion import (
    DAMPING,
    FREQUENCY,
    TOLERANCE,
    Track,
    associate,
    fuse,
)
from federates.detection.oscillation.model import ModalModel, Segment, bounded

# All in seconds.
BATCH, HORIZON = 5, 15
_SHORTEST_RING_DOWN = 4
_AMBIENT_SEARCH, _AMBIENT_REVISIONS = 30, (60, 150, 300)
_SHORTEST_AMBIENT, _SHORTEST_SIGNAL = 55, 2
_RESTORING_MEMORY, _MEMORY = 120, 300

_AMBIENT_RISE = 1.1  # the factor by which the ambient power may grow in a batch
_AMBIENT_ITERATIONS = 5
_SAME_MODE = 0.04  # Hz
# How many samples the present noise levels count for: when they are learnt afresh, and later.
_WEAK_PRIOR, _FIRM_PRIOR = 0.5, 20
_NOISE_RISE = 2  # the factor by which a PMU's noise may grow at a time, whatever the others' does
_MOST_GAPS = 0.3  # the share of its samples that a PMU may lack, and help to restore another
_BRIDGED_SAMPLES = 5
_Z_95 = 1.96
# How far an event may have moved the modes, in Hz and damping ratio, until the ring-down tells.
_EVENT_SHIFT = np.array([0.05, 0.02])
# A mode whose damping is known less well is mostly a blend of weak ones, and is not published.
_WIDEST_MARGIN = 0.075
# A real grid has more modes than the filters hold, so their own deviations are too small.
_MODEL_ERROR = 1.5
# Every track begins with this mode, unpublished. It takes up the governors' slow swing, which
# would otherwise have to pass as drift noise, and drown the inter-area modes.
_SLOW_SWING = [0.15, 0.3]


@dataclass(frozen=True)
class Report:
    """What a monitor knows at the end of one of its periods."""

    modes: Array  # a row of frequency (Hz) and damping ratio per mode, by rising frequency
    margins: Array  # half the width of their 95% intervals
    scores: Array  # per PMU; above 1 it is left out
    ambiguous: bool  # whether the PMUs that were fused are no majority of those that report
    restored: Array  # the period's samples, with a column per PMU
    substituted: Array  # which of those are estimates


class Monitor:
    """Follows the modes in evenly sampled signals. `push` it samples, with NaN for gaps.

    For `HORIZON` seconds after a grid event, it searches the ring-down for modes and has `_refit`
    estimate them from all of it. At other times `_advance` carries the estimate on. Given
    `frequencies`, it follows those modes and does not search.
    """

    period: ClassVar[int]  # s between reports

    def __init__(
        self,
        pmus: int,
        rate: float,
        random: np.random.Generator,
        frequencies: Sequence[float] = (),
        gate: bool = True,
    ) -> None:
        self.rate, self.random, self.gate = rate, random, gate
        self.second = round(rate)
        given = [[frequency, search.FIRST_DAMPING] for frequency in sorted(frequencies)]
        self.track = Track.unknown(np.array([_SLOW_SWING, *given]))
        self.scores = np.zeros(pmus)
        self.history = np.empty((0, pmus))
        self.distrusted = np.empty((0, pmus), dtype=bool)
        self._searches = not given
        self._waiting = np.empty((0, pmus))
        self._seconds = 0
        self._earlier_tracks: deque[Track] = deque(maxlen=3)
        self._fallback = self.track  # for a ring-down that shows no modes
        self._ambient, self._has_model = np.full(pmus, np.inf), False
        self.model: ModalModel  # once there are enough samples to guess the noise
        # Samples since the last event or else the start, and how many of them the fault took.
        self._age, self._fault_samples = 0, 0
        self._had_event, self._fitted = False, False

    def push(self, samples: Array, restore: bool = True) -> list[Report]:
        """Take rows of samples, and return a report for each period that they complete."""
        self._waiting = np.vstack([self._waiting, samples])
        length, reports = self.period * self.second, []
        while len(self._waiting) >= length:
            newest, self._waiting = self._waiting[:length], self._waiting[length:]
            self._update(newest)
            reports.append(self._report(newest, restore))
        return reports

    def _refit(self, prior: Track, start: Array) -> None:
        """Estimate `track` and `scores` afresh from the whole horizon, beginning at `start`."""
        raise NotImplementedError

    def _advance(self) -> None:
        """Bring `track` and `scores` up to date with the newest period."""
        raise NotImplementedError

    @property
    def since_fault(self) -> int:
        """How many samples have come since the last fault was cleared."""
        return self._age - self._fault_samples

    @property
    def horizon(self) -> int:
        """How many of the latest samples the filters use."""
        return min(self.since_fault, HORIZON * self.second)

    @property
    def ringing_down(self) -> bool:
        return self._had_event and self._age <= HORIZON * self.second

    @property
    def prior_samples(self) -> float:
        """How many samples the present noise levels count for, against new ones."""
        return _WEAK_PRIOR if self.ringing_down else _FIRM_PRIOR

    @property
    def batch_ends(self) -> bool:
        return self._seconds % BATCH == 0

    def trusted(self, length: int) -> Array:
        """Return the latest samples, with NaN for those that the gate has shut out."""
        return np.where(self.distrusted[-length:] & self.gate, np.nan, self.history[-length:])

    def segment(self, samples: Array) -> Segment:
        """Prepare samples that end now for the filters."""
        age = (self._age - len(samples)) / self.rate if self._had_event else np.inf
        return Segment.of(samples, self.rate, age)

    def allowed_noise(self) -> Array:
        """Return the noise levels that each PMU's own past entitles it to."""
        if not self.gate:
            return np.full_like(self.model.levels, np.inf)
        return _NOISE_RISE * self.model.steady_levels

    def note_event(self, samples_ago: int) -> None:
        """Take note of a grid event, after which the modes may be others."""
        if self._fitted:
            self._earlier_tracks.append(self.track)
            self.track = self.track.widened(_EVENT_SHIFT)
        self._age, self._fault_samples, self._had_event, self._fitted = samples_ago, 0, True, False

    def _update(self, newest: Array) -> None:
        kept = -_MEMORY * self.second
        self.history = np.vstack([self.history[kept:], newest])
        self.distrusted = np.vstack([self.distrusted[kept:], np.zeros(newest.shape, dtype=bool)])
        self._age += len(newest)
        self._seconds += self.period
        if ago := signals.last_event(self.history, len(newest), self.rate):
            self.note_event(ago)
        if self.batch_ends or not self._has_model:
            self._measure_ambient()
        if self._age < _SHORTEST_RING_DOWN * self.second or not self._has_model:
            return
        if not self._fitted or (self.ringing_down and self.batch_ends):
            self._revise()
        elif not self._revised_from_ambient():
            self._advance()

    def _measure_ambient(self) -> None:
        """Follow each PMU's power in its quietest spells, which a ring-down must stand above."""
        recent = self.history[-BATCH * self.second :]
        reporting = np.isfinite(recent).sum(axis=0) >= _SHORTEST_SIGNAL * self.second
        if not reporting.any():
            return
        power = signals.swing_power(
            signals.smoothed(signals.bridged(recent, self.second)), self.rate
        )
        power = np.where(reporting, power, np.median(power[reporting]))
        self._ambient = np.minimum(power, _AMBIENT_RISE * self._ambient)
        if not self._has_model:
            self.model, self._has_model = ModalModel(self.rate, self._ambient), True
            self._age = min(self._age, len(recent))

    def _revise(self) -> None:
        """Search the ring-down for modes, if there is one, and fit them to the whole horizon."""
        prior, start, energy = self.track, self.track.modes, 0.0
        if self._had_event:
            if not self._fitted:
                self._fault_samples = signals.fault_length(self.history[-self._age :], self.rate)
                self._fallback = self.track
            samples = self.history[-self.horizon :]
            power = float(signals.lower_median(signals.swing_power(samples, self.rate)))
            energy = power * (self.horizon / self.rate)
            found = start
            if self._searches:
                found = search.ring_down_modes(samples, self.rate, float(np.median(self._ambient)))
                found = np.vstack([_SLOW_SWING, found])
            # Close modes merge, and weak ones sink into the noise, as the ring-down goes on.
            found = start if self._fitted and len(found) < len(start) else found
            prior = associate(found, self._earlier_tracks) if len(found) > 1 else self._fallback
            start = found if len(found) > 1 else prior.modes
        self.model.reset(start, self._ambient, energy)
        self._fitted = True
        self._refit(prior, start.ravel())

    def _revised_from_ambient(self) -> bool:
        """Look for new modes now and then, and fit them to all the ambient data at once."""
        length = min(self._age - HORIZON * self.second * self._had_event, len(self.history))
        if self._seconds % _AMBIENT_SEARCH or length < _SHORTEST_AMBIENT * self.second:
            return False
        found = self.track.modes
        if self._searches:
            found = np.vstack([_SLOW_SWING, search.ambient_modes(self.trusted(length), self.rate)])
            # The search gives no damping to go by, so known modes are matched by frequency.
            gaps = np.abs(found[:, FREQUENCY, None] - self.track.modes[:, FREQUENCY])
            known = gaps.min(axis=1) < _SAME_MODE
            found[known] = self.track.modes[gaps.argmin(axis=1)[known]]
            found = np.unique(found, axis=0)
        if len(found) > len(self.track.modes):
            prior = associate(found, [self.track] if self._had_event else [])
            self.model.reset(prior.modes, self._ambient, 0.0)
            self.model.forget_drift()
        elif self._seconds in _AMBIENT_REVISIONS and not self._had_event:
            prior = Track.unknown(self.track.modes)
        else:
            return False
        # Damping and forcing trade off, and a recursion cannot take back what it made of the early
        # samples while the forcing was still unknown.
        segment = self.segment(self.trusted(length)[: -self.horizon])
        allowed_noise = self.allowed_noise()
        chosen, track = (self.scores <= 1) | (not self.gate) | (self.scores > 1).all(), prior
        for _ in range(_AMBIENT_ITERATIONS):
            self.model.learn_noise(segment, track.mean, _WEAK_PRIOR, allowed_noise)
            first = self.model.learn_noise(segment, track.mean, _WEAK_PRIOR, allowed_noise)
            tracks = self.model.fisher_step(segment, track.mean, first, prior, length)
            track = fuse(tracks, chosen, capped=self.gate)
            track = Track(bounded(track.mean), track.covariance)
        self._refit(track, track.mean)
        return True

    def _report(self, newest: Array, restore: bool) -> Report:
        widened = Track(self.track.mean, _MODEL_ERROR**2 * self.track.covariance).widened(TOLERANCE)
        margins = _Z_95 * np.sqrt(widened.variance).reshape(-1, 2)
        order = 1 + np.argsort(self.track.modes[1:, FREQUENCY])
        if self._searches:
            order = order[
                (margins[order, DAMPING] < _WIDEST_MARGIN)
                & (self.track.modes[order, DAMPING] < search.MOST_DAMPING)
            ]
        reporting = np.isfinite(newest).mean(axis=0) > 0.5
        ambiguous = (
            reporting.any() and 2 * np.sum(reporting & (self.scores <= 1)) <= reporting.sum()
        )
        restored = self.trusted(len(newest))
        if self.gate and not self._fitted:
            restored[:, self.scores > 1] = np.nan  # no test can clear them just after an event
        gaps = np.isnan(restored)
        if restore and self._has_model:
            others = np.flatnonzero(gaps.mean(axis=0) < _MOST_GAPS)
            for pmu in np.flatnonzero(gaps.any(axis=0)).tolist():
                estimate = self._restore(pmu, others, len(newest))
                restored[:, pmu] = np.where(gaps[:, pmu], estimate, restored[:, pmu])
        modes, scores = self.track.modes[order], self.scores.copy()
        substituted = gaps & np.isfinite(restored)
        return Report(modes, margins[order], scores, bool(ambiguous), restored, substituted)

    def _restore(self, pmu: int, others: Array, length: int) -> Array:
        """Predict a PMU from the others, and let the smoother supply what they cannot."""
        samples = self.trusted(_RESTORING_MEMORY * self.second)
        fitted = neighbours.predict(samples, pmu, others, length)
        count = max(self.horizon, length)
        predicted = np.zeros(count)
        if fitted is not None:
            predicted = signals.bridged(fitted[0][-count:, None], _BRIDGED_SAMPLES)[:, 0]
        rest = samples[-count:, pmu] - predicted
        if np.isfinite(rest).sum() < _SHORTEST_SIGNAL * self.second or not self._fitted:
            return np.full(length, np.nan) if fitted is None else predicted[-length:]
        alone = copy(self.model)
        alone.levels = self.model.levels[[pmu]]
        if fitted is not None:
            alone.remove_slope_noise()  # the neighbours bring the drift
        smoothed = alone.smooth(self.segment(rest[:, None]), self.track.mean)[0][0]
        return np.asarray(predicted + smoothed)[-length:]
