"""The check of an AGC's telemetry against measurements that come another way."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim import Block, Detector, Field, Hertz, Input, Seconds, SettingError, Stream
from cosim.streams import TIME_TOLERANCE, Array
from cosim.units import Amount, Quantity
from federates.grid.areas import AreaLayout
from federates.measurement.pmu_areas import AreaEstimator

_LONGEST_LAG = 10.0  # s; streams that are further apart than this are not compared


class SlidingMedian:
    """The median of each column's latest values, or NaN while half of them are missing."""

    def __init__(self, length: int, width: int) -> None:
        self._length, self._recent = length, np.full((length - 1, width), np.nan)

    def update(self, values: Array) -> Array:
        joined = np.vstack([self._recent, values])
        self._recent = joined[len(values) :]
        ordered = np.sort(sliding_window_view(joined, self._length, axis=0))
        count = np.isfinite(ordered).sum(axis=2, keepdims=True)
        middle = np.take_along_axis(ordered, np.dstack([(count - 1) // 2, count // 2]), axis=2)
        return np.where(2 * count[..., 0] >= self._length, middle.mean(axis=2), np.nan)


class _History:
    """A stream's recent samples, to be looked up by the time at which they were taken."""

    def __init__(self, stream: Stream) -> None:
        self._block = stream.block(-np.inf, np.zeros((1, len(stream))), missing=True)

    def extend(self, block: Block) -> None:
        time = self._block.time
        kept = self._block.rows((time >= time[-1] - _LONGEST_LAG) | np.isinf(time))
        self._block = Block.join([kept, block])

    def newest(self, delivered: Array) -> Array:
        """Return the time of the last sample that had arrived at each of these times."""
        return np.asarray(self._block.time[_latest(self._block.delivered, delivered)])

    def taken(self, times: Array) -> Array:
        """Return the time of the last sample that was taken by each of these times."""
        return np.asarray(self._block.time[_latest(self._block.time, times)])

    def at(self, times: Array) -> Array:
        return np.asarray(self._block.values[_latest(self._block.time, times)])


def _latest(times: Array, limits: Array) -> Array:
    return np.searchsorted(times, limits + TIME_TOLERANCE, side="right") - 1


class AgcCrossCheck(Detector):
    """Compares an AGC's telemetry with the same quantities worked out from independent PMUs.

    A real load ramp moves both alike, and false data moves only one. The score is the median
    difference over `window`, in tolerances, so a fault's few wild samples do not count. Samples are
    paired by their time stamps. It is blind to an attacker who falsifies both streams alike.
    """

    class Settings(Detector.Settings):
        window: Seconds = Field(3.0, gt=0, le=60, description="Span of the median")
        frequency_tolerance: Hertz = Field(0.01, gt=0, description="The difference that scores 1")
        power_tolerance: Amount = Field(Quantity(10.0, "MW"), description="The same for a tie-line")

    settings: Settings
    areas = Input("Area frequencies and tie-line flows, as the AGC gets them")
    reference = Input("PMU frames, or a second measurement of the same areas")

    def setup(self) -> None:
        settings, layout = self.settings, AreaLayout(self.areas, "inputs.areas")
        power = layout.power("power_tolerance", settings.power_tolerance)
        tolerances = {"freq": settings.frequency_tolerance, "p": power}
        self._tolerance = np.array([tolerances[c.quantity] for c in self.areas.channels])
        self._estimator, reference = None, self.reference
        if "ties" not in reference.meta:
            buses: dict[str, list[str]] = {}
            for bus, area in self.areas.meta.get("bus_areas", {}).items():
                buses.setdefault(area, []).append(bus)
            self._estimator = AreaEstimator(reference, buses, "currents", "inputs.reference")
            reference = self._estimator.stream
        if reference.names != self.areas.names:
            raise SettingError("inputs.reference", f"this must give {', '.join(self.areas.names)}.")
        self._histories = _History(self.areas), _History(reference)
        length = max(1, round(settings.window * (self.areas.rate or 1)))
        self._median = SlidingMedian(length, len(self.areas))

    def score(self, areas: Block, reference: Block) -> Block:
        told, checked = self._histories
        told.extend(areas)
        checked.extend(self._estimator.estimate(reference) if self._estimator else reference)
        if not len(areas):
            return self.scores.empty()
        # The newest sample of the telemetry that the reference has caught up with.
        shared = told.taken(np.minimum(areas.time, checked.newest(areas.delivered)))
        difference = told.at(shared) - checked.at(shared)
        difference[areas.delivered - shared > _LONGEST_LAG] = np.nan
        scores = np.abs(self._median.update(difference)) / self._tolerance
        missing = np.isnan(scores)
        return self.scores.block(areas.time, scores, delivered=areas.delivered, missing=missing)
