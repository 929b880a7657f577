"""Judges one detector in one run, beside that run's clean twin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.results.intervals import Interval, covered
from cosim.streams import Array
from cosim.study.digest import ScoreTrace


class FalseAlarms(NamedTuple):
    """Counts over the part of a run in which nothing is under attack."""

    alarms: int
    alarmed_samples: int
    samples: int
    hours: float
    peak: float


@dataclass
class Trial:
    false: FalseAlarms
    # The rest is None where nothing was attacked.
    score: float | None = None
    twin_score: float | None = None
    detected: bool | None = None
    delay: float | None = None
    blamed: str | None = None
    named: bool | None = None


class Judge:
    """An attack is detected by an alarm in its time that the clean twin does not raise too.

    Without a twin, the alarm must at least begin after the attack does.
    """

    def __init__(self, run: ScoreTrace, twin: ScoreTrace | None, grace: float) -> None:
        self._run, self._twin, self._grace = run, twin, grace
        self._during = self._covered(run.time, run.attacks)

    def trial(self, threshold: float, seconds: float) -> Trial:
        """`seconds` is the length of the run in which false alarms count: the twin, if any."""
        run, twin = self._run, self._twin
        trial = Trial(self._false_alarms(twin or run, threshold, seconds))
        if not run.attacks:
            return trial
        trial.score = _highest(run.peak[self._during])
        if twin:
            trial.twin_score = _highest(twin.peak[self._covered(twin.time, run.attacks)])
        hits = self._hits(threshold)
        trial.detected, trial.delay = bool(hits.any()), self.delay(threshold)
        if trial.detected:
            trial.blamed = run.targets[int(np.bincount(run.top[hits]).argmax())]
        attacked = {attack.target for attack in run.attacks}
        if attacked & set(run.targets):
            trial.named = trial.blamed in attacked
        return trial

    def delay(self, threshold: float) -> float | None:
        """Return the time to the first detection, from the start of the attack that it is for.

        That is the attack on the blamed target or, failing that, the latest one to begin.
        """
        run, hits = self._run, np.flatnonzero(self._hits(threshold))
        if not len(hits):
            return None
        time, blamed = run.time[hits[0]], run.targets[run.top[hits[0]]]
        going = [attack for attack in run.attacks if attack.start <= time]
        going = [attack for attack in going if time <= attack.end + self._grace] or going
        return float(time - min(going, key=lambda a: (a.target != blamed, -a.start)).start)

    def _covered(self, time: Array, attacks: Sequence[Interval]) -> Array:
        return covered(time, attacks, self._grace, time.max(initial=0))

    def _hits(self, threshold: float) -> Array:
        run, twin = self._run, self._twin
        raised = run.peak > threshold
        if twin is None:
            began = np.maximum.accumulate(np.where(_onsets(raised), np.arange(len(raised)), 0))
            return np.asarray(raised & self._during & self._during[began])
        # The attack may move a false alarm a little, so one within the grace time is the same one.
        theirs = twin.time[twin.peak > threshold]
        nearby = np.searchsorted(theirs, run.time + self._grace, "right")
        nearby -= np.searchsorted(theirs, run.time - self._grace, "left")
        return np.asarray(raised & self._during & (nearby == 0))

    def _false_alarms(self, trace: ScoreTrace, threshold: float, seconds: float) -> FalseAlarms:
        clean = ~self._covered(trace.time, trace.attacks)
        raised = trace.peak > threshold
        return FalseAlarms(
            int((_onsets(raised) & clean).sum()),
            int((raised & clean).sum()),
            int(clean.sum()),
            seconds / 3600 * float(clean.mean() if len(clean) else 0),
            _highest(trace.peak[clean]),
        )


def _onsets(raised: Array) -> Array:
    return np.asarray(raised & ~np.append(False, raised[:-1])[: len(raised)])


def _highest(peaks: Array) -> float:
    return float(peaks.max(initial=-np.inf))
