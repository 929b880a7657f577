"""What TFMP and BAF share: grid events, the search for modes, and the report."""

from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import numpy as np

from cosim.streams import Array
from federates.detection.oscillation import restoration, search, signals
from federates.detection.oscillation.fusion import FREQUENCY, Track, associate, fuse
from federates.detection.oscillation.history import History
from federates.detection.oscillation.model import ModalModel, Segment, bounded, modal_amplitudes
from federates.detection.oscillation.neighbours import residual_test
from federates.detection.oscillation.report import MASKED, Report, list_modes
from federates.detection.oscillation.sustained import UNDAMPED

# All in seconds.
BATCH, HORIZON = 5, 15
_SHORTEST_RING_DOWN = 4
_AMBIENT_SEARCH, _AMBIENT_REVISIONS = 30, (60, 150, 300)
_SHORTEST_AMBIENT, _SHORTEST_SIGNAL = 55, 2
_RESTORING_MEMORY, _CALIBRATION = 120, 30
_OPENING_SEARCHES = (10, 15)
_VISIBILITY = 60  # a mode that has not shown for so long is withdrawn

_AMBIENT_RISE = 1.1  # the factor by which the ambient power may grow in a batch
_AMBIENT_ITERATIONS = 5
_SAME_MODE = 0.04  # Hz
# How many samples the present noise levels count for: when they are learnt afresh, and later.
_WEAK_PRIOR, _FIRM_PRIOR = 0.5, 20
# Factors on the tests' limits: for PMUs with outliers, and for the first regression of a run.
_OUTLIER_LENIENCY, _FIRST_LENIENCY = 2.0, 2.5
_NOISE_RISE = 2  # the factor by which a PMU's noise may grow at a time, whatever the others' does
# How far an event may have moved the modes, in Hz and damping ratio, until the ring-down tells.
_EVENT_SHIFT = np.array([0.05, 0.02])
# Every track begins with this mode, unpublished. It takes up the governors' slow swing, which
# would otherwise have to pass as drift noise, and drown the inter-area modes.
_SLOW_SWING = [0.15, 0.3]


class Monitor:
    """Follows the modes in evenly sampled signals. `push` it samples, with NaN for gaps.

    For `HORIZON` seconds after a grid event, it searches the ring-down for modes and has `_refit`
    estimate them from all of it. At other times `_advance` carries the estimate on. Given
    `frequencies`, it follows those modes and does not search. If honest PMUs have `outliers`, the
    limits of the tests on their noise are multiplied by `leniency`.
    """

    period: ClassVar[int]  # s between reports

    def __init__(
        self,
        pmus: int,
        rate: float,
        random: np.random.Generator,
        frequencies: Sequence[float] = (),
        gate: bool = True,
        outliers: bool = False,
    ) -> None:
        self.rate, self.random, self.gate = rate, random, gate
        self.second = round(rate)
        self.leniency = _OUTLIER_LENIENCY if outliers else 1.0
        given = [[frequency, search.FIRST_DAMPING] for frequency in sorted(frequencies)]
        self.track = self._first_track = Track.unknown(np.array([_SLOW_SWING, *given]))
        self.scores = np.zeros(pmus)
        self.history = History(pmus, rate, gate)
        self._invisible = np.empty(0)  # the frequencies of the modes that are withdrawn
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
            reports.append(self._report(length, restore))
        return reports

    def _refit(self, prior: Track, start: Array) -> None:
        """Estimate `track` and `scores` afresh from the whole horizon, beginning at `start`."""
        raise NotImplementedError

    def _advance(self) -> None:
        """Bring `track` and `scores` up to date with the newest period."""
        raise NotImplementedError

    def _last_states(self) -> Array:
        """Return each PMU's state, as `ModalModel` lays it out."""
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

    def segment(self, samples: Array) -> Segment:
        """Prepare samples that end now for the filters."""
        length = len(samples)
        return Segment.of(
            samples, self.rate, self._age_at(length), self.history.allowance[-length:]
        )

    def _age_at(self, samples_ago: int) -> float:
        """Return how many seconds after the last event a sample came."""
        return (self._age - samples_ago) / self.rate if self._had_event else np.inf

    def residual_scores(self, candidates: Array, newest: int) -> Array:
        """Test the PMUs against each other, as they have moved together since the last event."""
        samples = self.history.trusted(min(self.since_fault, (_CALIBRATION + BATCH) * self.second))
        allowance = self.history.allowance[-newest:]
        samples = signals.smoothed(samples)
        scores = residual_test(samples, candidates, newest, self.rate, allowance, self.leniency)
        if not self._had_event and len(samples) < newest + (2 * BATCH - 1) * self.second:
            # A few seconds of ambient data teach the regression little, so a failure must be clear.
            scores = np.minimum(scores, np.maximum(scores / _FIRST_LENIENCY, 1))
        return scores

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
        self._age += len(newest)
        self._seconds += self.period
        self.history.append(newest)
        if ago := signals.last_event(self.history.measured, len(newest), self.rate):
            self.note_event(ago)
        self.history.remove_sustained(self.period, self._age_at(0))
        if self.batch_ends or not self._has_model:
            self._measure_ambient()
        if self._seconds in _OPENING_SEARCHES and not self._had_event:
            self._note_opening_ring_down()
        if self._age < _SHORTEST_RING_DOWN * self.second or not self._has_model:
            return
        if not self._fitted or (self.ringing_down and self.batch_ends):
            self._revise()
        elif not self._revised_from_ambient():
            self._advance()
        if self._searches and self._fitted:
            self._withdraw_modes()

    def _measure_ambient(self) -> None:
        """Follow each PMU's power in its quietest spells, which a ring-down must stand above."""
        recent, shortest = (
            self.history.samples[-BATCH * self.second :],
            _SHORTEST_SIGNAL * self.second,
        )
        early_event = self._had_event and not self._has_model and self._age < len(recent)
        if early_event:
            recent, shortest = recent[: -self._age], signals.LEAST_BASELINE
        reporting = np.isfinite(recent).sum(axis=0) >= shortest
        if not reporting.any():
            return
        smooth = signals.smoothed(signals.bridged(recent, self.second))
        power = signals.swing_power(smooth, self.rate)
        if early_event:
            # A trend fits so few samples all too well, but their differences still show the noise.
            power = np.maximum(power, signals.known_mean(np.diff(recent, axis=0) ** 2) / 2)
        power = np.where(reporting, power, np.median(power[reporting]))
        self._ambient = np.minimum(power, _AMBIENT_RISE * self._ambient)
        if not self._has_model:
            self.model, self._has_model = ModalModel(self.rate, self._ambient), True
            self._age = min(self._age, BATCH * self.second)

    def _note_opening_ring_down(self) -> None:
        """Start afresh if the samples began with a ring-down, so that no event could be seen."""
        ambient = search.opening_ring_down(self.history.samples, self.rate)
        if ambient is not None and self._has_model:
            self._ambient, self.model = ambient, ModalModel(self.rate, ambient)
            self.track, self._fitted = self._first_track, False
            self.history.distrusted[:] = False
            self.note_event(len(self.history))

    def _revise(self) -> None:
        """Search the ring-down for modes, if there is one, and fit them to the whole horizon."""
        prior, start, energy = self.track, self.track.modes, 0.0
        if self._had_event:
            if not self._fitted:
                self._fault_samples = signals.fault_length(
                    self.history.samples[-self._age :], self.rate
                )
                self._fallback = self.track
            samples = self.history.samples[-self.horizon :]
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
            found = np.vstack(
                [_SLOW_SWING, search.ambient_modes(self.history.trusted(length), self.rate)]
            )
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
        earlier = slice(-length, -self.horizon)
        samples, age = self.history.trusted(length)[earlier], self._age_at(length - self.horizon)
        segment = Segment.of(samples, self.rate, age, self.history.allowance[earlier])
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

    def _withdraw_modes(self) -> None:
        """Forget the tracks of sustained oscillations, and hide the modes that no longer show."""
        frequencies, damping = self.track.modes.T
        followed = np.array([each.frequency for each in self.history.sustained.followed])
        masked = (np.abs(frequencies[:, None] - followed) < MASKED).any(axis=1)
        gone, undamped = masked & (damping < 2 * UNDAMPED), damping < UNDAMPED
        if self.batch_ends and not self.ringing_down and undamped.any():
            # What has no damping cannot die away, so it was forced.
            samples = self.history.trusted(HORIZON * self.second)
            gone |= undamped & ~search.still_visible(samples, self.rate, frequencies)
        gone[0] = False  # the slow swing
        if gone.any():
            self.track = self.track.only(~gone)
            self._earlier_tracks.clear()
            self.model.keep_modes(~gone)
            self._refit(self.track, self.track.mean)
        if self._age < _VISIBILITY * self.second:
            self._invisible = np.empty(0)
        elif self.batch_ends:
            samples = self.history.trusted(_VISIBILITY * self.second)
            self._invisible = frequencies[~search.still_visible(samples, self.rate, frequencies)]

    def _report(self, length: int, restore: bool) -> Report:
        newest, frequencies = self.history.measured[-length:], self.track.modes[:, FREQUENCY]
        withdrawn = np.abs(frequencies[:, None] - self._invisible) < _SAME_MODE / 4
        wanted = ~np.asarray(withdrawn.any(axis=1))
        wanted[0] = False  # the slow swing
        amplitudes = np.full((len(wanted), len(self.scores)), np.nan)
        if self._fitted and wanted.any():
            amplitudes = modal_amplitudes(self._last_states())
        modes, margins, amplitudes, sustained = list_modes(
            self.track,
            amplitudes,
            wanted,
            self.history.sustained.published,
            fixed=not self._searches,
        )
        reporting, passed = np.isfinite(newest).mean(axis=0) > 0.5, self.scores <= 1
        amplitudes = np.where(reporting & (passed | (not self.gate)), amplitudes, np.nan)
        ambiguous = bool(reporting.any() and 2 * np.sum(reporting & passed) <= reporting.sum())
        restored = self.history.trusted(length, as_measured=True)
        if self.gate and not self._fitted:
            restored[:, ~passed] = np.nan  # no test can clear them just after an event
        gaps = np.isnan(restored)
        if restore and self._has_model and gaps.any():
            samples = self.history.trusted(_RESTORING_MEMORY * self.second, as_measured=True)
            poles = self.track.mean if self._fitted else None
            as_segment = partial(
                Segment.of, rate=self.rate, age=self._age_at(max(self.horizon, length))
            )
            restored = restoration.restore(
                samples, restored, self.horizon, self.model, poles, as_segment
            )
        substituted, scores = gaps & np.isfinite(restored), self.scores.copy()
        return Report(
            modes, margins, amplitudes, sustained, scores, ambiguous, restored, substituted
        )
