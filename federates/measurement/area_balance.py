"""Stands in for tie-line meters that cannot be trusted, from what each area generates and draws."""

import numpy as np

from cosim import Block, SettingError, Stream
from cosim.streams import Array
from federates.measurement.injections import LOAD_WANDER, Injections
from grids.network.errors import listed

_MEMORY = 10.0  # s over which the last trusted state is averaged
_LOSSES = 1e-3  # of the whole load; by so much the losses may change unmeasured


class AreaBalance:
    """An area's export changes by what its buses inject: ΔP_export = Σ ΔP_bus.

    Changes are taken from the mean of the last trusted frames, so steady errors and losses cancel.
    The changes of all buses add up to nothing, and the remainder goes to the silent loads by their
    variance. It gives up if a generator is silent, or if the remainder is more than those loads can
    explain: a false reading that nobody has blamed then cannot move the result any further.
    """

    def __init__(self, frames: Stream, areas: Stream, setting: str) -> None:
        self._injections = buses = Injections(frames, "inputs.frames")
        if buses.unmeasured or not buses.names:
            message = (
                "this needs a PMU with currents at every load and generator. "
                f"There is none at {listed(buses.unmeasured or ['any bus'])}."
            )
            raise SettingError(setting, message)
        names = areas.take(areas.find("freq")).targets
        of_bus, ties = areas.meta["bus_areas"], list(areas.meta["ties"].values())
        inside = np.array([[of_bus[bus] == area for area in names] for bus in buses.names])
        incidence = [[(area == one) - (area == other) for one, other in ties] for area in names]
        # A flow round a ring of areas changes no export, and is left as it was.
        self._to_ties = inside @ np.linalg.pinv(np.reshape(incidence, (len(names), len(ties)))).T
        self._frames = _MEMORY * (frames.rate or 1.0)
        self._usual_power = np.full(len(buses.names), np.nan)
        self._usual_ties, self._learnt = np.full(len(ties), np.nan), 0

    def bridge(self, frames: Block, ties: Array) -> Array:
        """Return the ties, with those of every frame that lacks one worked out, or else NaN."""
        bridged = ties.copy()
        for row, power in enumerate(self._injections.read(frames)[0]):
            if np.isfinite(ties[row]).all():
                self._learn(power, ties[row])
            elif (change := self._change(power)) is not None:
                bridged[row] = self._usual_ties + change @ self._to_ties
        return bridged

    def _learn(self, power: Array, ties: Array) -> None:
        self._learnt += 1
        for usual, now in ((self._usual_power, power), (self._usual_ties, ties)):
            moved = usual + np.nan_to_num(now - usual) / min(self._learnt, self._frames)
            usual[:] = np.where(np.isnan(usual), now, moved)

    def _change(self, power: Array) -> Array | None:
        buses, change = self._injections, power - self._usual_power
        silent = np.isnan(change)
        variance = (LOAD_WANDER * buses.loads * silent) ** 2
        remainder = np.nansum(change)
        limit = np.sqrt(variance.sum()) + _LOSSES * buses.loads.sum()
        if buses.ratings[silent].any() or abs(remainder) > limit:
            return None
        return np.asarray(np.nan_to_num(change) - remainder * variance / (variance.sum() or 1))
