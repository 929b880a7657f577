"""Makes time stamps run evenly through a leap second.

SOC leaves leap seconds out, so an added one repeats a second of stamps and a deleted one skips it.
FRACSEC's flags announce the leap for up to a minute, and recall it for a day.
"""

from collections.abc import Hashable

from cosim.formats.c37118.frames import Frame

DELETED, OCCURRED, PENDING = 0x40, 0x20, 0x10


class LeapSeconds:
    """Follows the frames of several sources, in order of arrival, through one leap second."""

    def __init__(self) -> None:
        self.second: int | None = None  # the first SOC after the leap
        self.step = 0  # s to add to the stamps from then on
        self._latest: dict[Hashable, tuple[Frame, float]] = {}
        self._past: set[Hashable] = set()

    def correction(self, source: Hashable, frame: Frame, time_base: int) -> int:
        """Return the seconds to add to this frame's stamp."""
        stamp = frame.second + frame.fraction / time_base
        before, earlier = self._latest.get(source, (frame, stamp))
        self._latest[source] = frame, stamp
        flags = before.time_quality | frame.time_quality
        repeats = -1.001 < stamp - earlier <= -0.499
        announced = before.time_quality & (PENDING | OCCURRED) == PENDING
        recalled = frame.time_quality & ~before.time_quality & OCCURRED
        leaps = recalled and (announced or stamp <= earlier)
        if self.second is None and (leaps or (repeats and flags & (PENDING | OCCURRED))):
            self.second, self.step = frame.second, -1 if flags & DELETED else 1
        if self.second is None or frame.second < self.second:
            return 0
        # One SOC stands for two seconds. A source with no flags shows the second by its repeat.
        if leaps or repeats or frame.time_quality & OCCURRED:
            self._past.add(source)
        return (
            self.step if frame.second > self.second or self.step < 0 or source in self._past else 0
        )
