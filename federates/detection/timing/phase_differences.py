"""Where two PMUs tell the same phasor, the angle between the two is their time difference."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.streams import Array, Stream, wrap_angle
from federates.measurement.phasors import Phasors

_MODEL_ERROR = 0.01  # allowed for in a branch's impedance and charging
_MISFIT = 25.0  # chi-square with 3 degrees of freedom, which noise passes once in 60,000 times
_LEAST_WEIGHT = 25.0  # 1/rad²; a phasor fainter than this has no usable angle


class _View(NamedTuple):
    """One PMU's version of a phasor: a multiple of one measurement, plus a branch's part."""

    main: int
    factor: complex
    other: int
    branch_factor: complex = 0


@dataclass(frozen=True)
class Differences:
    """For each link, how far its first PMU is turned ahead of its second."""

    angle: Array
    weight: Array  # the inverse of its variance; zero where there is nothing to go by


_Pairs = list[tuple[_View, _View]]


def _comparisons(frames: Stream, model: Phasors) -> tuple[_Pairs, _Pairs, _Pairs]:
    """Pair the views of a voltage between neighbours, between other PMUs, and of a current."""
    matrix = model.matrix.toarray()
    names = [frames.names[column].split(".") for column in model.angle_columns]
    bus = [model.network.bus_index[name[0]] for name in names]
    voltage = {bus[row]: row for row in np.flatnonzero(~model.is_current).tolist()}
    views = {at: [_View(row, 1, row)] for at, row in voltage.items()}
    terminals: dict[str, list[_View]] = {}
    for row in np.flatnonzero(model.is_current & np.isin(bus, list(voltage))).tolist():
        for far in set(np.flatnonzero(matrix[row]).tolist()) - {bus[row]}:
            own, across = matrix[row, [bus[row], far]]
            view = _View(voltage[bus[row]], -own / across, row, 1 / across)
            views.setdefault(far, []).append(view)
            terminals.setdefault(names[row][1], []).append(view)
    neighbours, currents, paired = [], [], set()
    for here, there in (ends for ends in terminals.values() if len(ends) == 2):
        own, across = matrix[here.other, [bus[here.main], bus[there.main]]]
        through, charging = own * there.branch_factor, own * there.factor + across
        neighbours.append((_View(here.main, 1, here.main), there))
        currents.append(
            (_View(here.other, 1, here.other), _View(there.other, through, there.main, charging))
        )
        paired |= {here.other, there.other}
    others = [
        (first, second)
        for listed in views.values()
        for first, second in itertools.combinations(listed, 2)
        if first.main != second.main and (first.branch_factor or second.other not in paired)
    ]
    return neighbours, others, currents


class Crosschecks:
    """Links between PMUs that tell the same bus voltage.

    Neighbours also tell the same current. A time error turns both by one angle and leaves their
    sizes alone, so a link on which that does not hold has other bad data and is left out.
    """

    def __init__(self, frames: Stream, model: Phasors, deviation: Array) -> None:
        neighbours, others, currents = _comparisons(frames, model)
        # The links come first, neighbours ahead of the others, and then the neighbours' currents.
        table = np.array([*neighbours, *others, *currents], dtype=complex).reshape(-1, 2, 4).T
        self._main, self._other = table[[0, 2]].real.astype(np.intp)
        self._factor, self._branch_factor = table[[1, 3]]
        self._neighbours, self._links = len(neighbours), len(neighbours) + len(others)
        self._noise = (
            np.abs(self._factor * deviation[self._main]) ** 2
            + np.abs(self._branch_factor * deviation[self._other]) ** 2
        ).sum(axis=0)
        # The two PMUs of each link, shaped (2, links).
        self.ends = model.pmu[self._main[:, : self._links]]

    def compare(self, phasors: Array, usable: Array) -> Differences:
        """Average each link over some frames."""
        branch = phasors[:, self._other] * self._branch_factor
        told = phasors[:, self._main] * self._factor + branch
        present = (usable[:, self._main] & usable[:, self._other]).all(axis=1)
        # A wrong parameter does not average out, and a fault's currents magnify it.
        doubt = present.sum(axis=0) * _MODEL_ERROR**2 * (np.abs(branch) ** 2).sum(axis=1)
        trust = present / (self._noise + doubt)
        product = (trust * told[:, 0] * told[:, 1].conj()).sum(axis=0)
        sizes = np.abs(told)
        misfit = (trust * (sizes[:, 0] - sizes[:, 1])).sum(axis=0) ** 2
        misfit /= np.maximum(trust.sum(axis=0), 1e-300)
        product[np.abs(product) < _LEAST_WEIGHT] = 0

        near, links = self._neighbours, self._links
        by_voltage, by_current = product[:near], product[links:]
        strength = np.abs(by_voltage * by_current)
        strength /= np.maximum(np.abs(by_voltage) + np.abs(by_current), 1e-300)
        gap = wrap_angle(np.angle(by_voltage) - np.angle(by_current))
        misfit[:near] += misfit[links:] + strength * gap**2
        # Less proof is needed where it looks as if the voltage alone was turned.
        alone = np.minimum(np.abs(gap), np.abs(np.angle(by_voltage)))
        alone *= np.abs(np.angle(by_current)) < alone
        misfit[:near] = np.maximum(misfit[:near], 4 * strength * alone**2)
        product[:near] += by_current
        weight = np.abs(product[:links])
        if (failed := misfit[:links] > _MISFIT).any():
            weight[failed | self._tainted(failed[:near], strength)] = 0
        return Differences(np.angle(product[:links]), weight)

    def _tainted(self, failed: Array, strength: Array) -> Array:
        """Return the links that rest on the same bad data as these failed pairs of neighbours."""
        ends, count = self.ends[:, : self._neighbours], self.ends.max() + 1
        currents = self._main[:, self._links :][:, failed]
        tainted = np.isin(self._other[:, : self._links], currents).any(axis=0)
        # A PMU that its neighbours contradict more than they confirm is set aside as a whole.
        evidence = np.where(failed, strength, -strength)
        while (against := np.bincount(ends.ravel(), np.tile(evidence, 2), count)).max() > 0:
            culprit = against.argmax()
            tainted |= (self.ends == culprit).any(axis=0)
            evidence[(ends == culprit).any(axis=0)] = 0
        return np.asarray(tainted)
