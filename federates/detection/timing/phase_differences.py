"""The phase difference between two PMUs that measure the same phasor, which is their time error.

A PMU measures its bus's voltage and, through the current into each branch, the far bus's too.
Two PMUs that measure one voltage, as a and b, form a link. Their phase difference over some frames
has the maximum-likelihood estimate

    δ = arg Σ w a b*,   with the variance 1 / |Σ w a b*|,

where 1 / w is the variance of a - b. The two ends of a branch also measure the same current, which
gives a second estimate of δ and so a test for bad data.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.streams import Array, wrap_angle
from federates.detection.branch_ends import BranchEnd, measured_places
from federates.measurement.phasors import Phasors

_PARAMETER_ERROR = 0.01  # standard deviation allowed for in a branch's impedance and charging
BAD_DATA_LIMIT = 25.0  # chi-square with 3 degrees of freedom, which noise passes once in 60,000
_LEAST_WEIGHT = 25.0  # 1/rad²; a phasor fainter than this has no usable angle
# Half as many standard deviations suffice where it looks as if the voltage alone was turned.
_VOLTAGE_ALONE_WEIGHT = 2.0**2
_LEAST_VOLTAGE = 0.5  # pu; a lower one is in a fault, or dead
_TINY = 1e-300


class _Measurement(NamedTuple):
    """One PMU's measurement of a phasor: gain × z[phasor] + branch_gain × z[branch_phasor].

    The second term is the series drop of a voltage, or the charging of a current. It is the one
    that wrong branch parameters spoil.
    """

    phasor: int
    gain: complex
    branch_phasor: int
    branch_gain: complex

    @classmethod
    def direct(cls, phasor: int) -> "_Measurement":
        return cls(phasor, 1, phasor, 0)

    @classmethod
    def far_voltage(cls, at: BranchEnd, y: Array) -> "_Measurement":
        form = at.far_voltage(y[:, :, at.branch])
        return cls(at.voltage, form[at.voltage], at.current, form[at.current])

    @classmethod
    def far_current(cls, at: BranchEnd, y: Array) -> "_Measurement":
        form = at.far_current(y[:, :, at.branch])
        return cls(at.current, form[at.current], at.voltage, form[at.voltage])


@dataclass(frozen=True)
class Differences:
    """For each link, how far its first PMU is turned ahead of its second."""

    angle: Array
    weight: Array  # the inverse of its variance; zero where there is nothing to go by


_Pairs = list[tuple[_Measurement, _Measurement]]


def _pairs(model: Phasors) -> tuple[_Pairs, _Pairs, _Pairs]:
    """Pair the measurements of a voltage by neighbours, of one by other PMUs, and of a current."""
    network, (voltages, measured) = model.network, measured_places(model)
    y, direct = network.admittances, _Measurement.direct
    of_bus = {bus: [direct(phasor)] for bus, phasor in voltages.items()}
    of_branch: dict[int, list[BranchEnd]] = {}
    for at in measured.values():
        far_bus = network.ends[1 - at.end, at.branch]
        of_bus.setdefault(far_bus, []).append(_Measurement.far_voltage(at, y))
        of_branch.setdefault(at.branch, []).append(at)
    both_ends = [ends for ends in of_branch.values() if len(ends) == 2]
    neighbours = [(direct(at.voltage), _Measurement.far_voltage(far, y)) for at, far in both_ends]
    currents = [(direct(at.current), _Measurement.far_current(far, y)) for at, far in both_ends]
    paired = {terminal.current for ends in both_ends for terminal in ends}
    others = [
        (first, second)
        for measurements in of_bus.values()
        for first, second in itertools.combinations(measurements, 2)
        if first.phasor != second.phasor
        and (first.branch_gain or second.branch_phasor not in paired)
    ]
    return neighbours, others, currents


class PhaseDifferences:
    """Estimates δ on every link, for exact instruments whose noise has the given `deviation`.

    A time error turns a PMU's voltage and currents by one angle and leaves their magnitudes alone.
    A link on which that does not hold has other bad data, and is left out.
    """

    def __init__(self, model: Phasors, deviation: Array) -> None:
        neighbours, others, currents = _pairs(model)
        # The tables have a row for each side of a pair, and a column for each pair.
        table = np.array([*neighbours, *others, *currents], dtype=complex).reshape(-1, 2, 4).T
        phasor, self._gain, branch_phasor, self._branch_gain = table
        self._phasor = phasor.real.astype(np.intp)
        self._branch_phasor = branch_phasor.real.astype(np.intp)
        self._neighbours = slice(len(neighbours))
        self._links = slice(len(neighbours) + len(others))
        self._currents = slice(self._links.stop, None)
        self._noise_variance = (
            np.abs(self._gain * deviation[self._phasor]) ** 2
            + np.abs(self._branch_gain * deviation[self._branch_phasor]) ** 2
        ).sum(axis=0)
        # The two PMUs of each link, shaped (2, links).
        self.ends = model.pmu[self._phasor[:, self._links]]

    def compare(self, phasors: Array, usable: Array) -> Differences:
        """Average each link over some frames."""
        both, branch_term, present = self._measure(phasors, usable)
        first, second = both.swapaxes(0, 1)
        # A wrong parameter does not average out, and a fault's currents magnify it.
        parameter_variance = _PARAMETER_ERROR**2 * (np.abs(branch_term) ** 2).sum(axis=1)
        frame_weight = present / (self._noise_variance + present.sum(axis=0) * parameter_variance)
        correlation = (frame_weight * first * second.conj()).sum(axis=0)
        correlation[np.abs(correlation) < _LEAST_WEIGHT] = 0
        # The first test for bad data: the two magnitudes must be equal.
        chi_square = (frame_weight * (np.abs(first) - np.abs(second))).sum(axis=0) ** 2
        chi_square /= np.maximum(frame_weight.sum(axis=0), _TINY)

        # The second, for neighbours: voltage and current must show the same phase difference.
        neighbours = self._neighbours
        by_voltage, by_current = correlation[neighbours], correlation[self._currents]
        voltage_angle, current_angle = np.angle(by_voltage), np.angle(by_current)
        gap = wrap_angle(voltage_angle - current_angle)
        gap_weight = np.abs(by_voltage * by_current)
        gap_weight /= np.maximum(np.abs(by_voltage) + np.abs(by_current), _TINY)
        chi_square[neighbours] += chi_square[self._currents] + gap_weight * gap**2
        voltage_alone = np.minimum(np.abs(gap), np.abs(voltage_angle))
        voltage_alone *= np.abs(current_angle) < voltage_alone
        chi_square[neighbours] = np.maximum(
            chi_square[neighbours], _VOLTAGE_ALONE_WEIGHT * gap_weight * voltage_alone**2
        )

        correlation[neighbours] += by_current
        weight = np.abs(correlation[self._links])
        if (failed := chi_square[self._links] > BAD_DATA_LIMIT).any():
            weight[failed | self._sharing_bad_data(failed[neighbours], gap_weight)] = 0
        return Differences(np.angle(correlation[self._links]), weight)

    def medians(self, phasors: Array, usable: Array) -> tuple[Array, Array, Array]:
        """Return each link's median angle over some frames, which a glitch does not move.

        With it come its variance from noise, and the share of the link's voltage that is worked
        out from line data. A link without data has NaN for all three.
        """
        both, branch_term, present = (t[..., self._links] for t in self._measure(phasors, usable))
        present = present & (np.abs(both) > _LEAST_VOLTAGE).all(axis=1)
        count = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
        product = both[:, 0] * both[:, 1].conj() * present
        centre = product.sum(axis=0)
        ordered = np.sort(np.where(present, np.angle(product * centre.conj()), np.inf), axis=0)
        middle = (present.sum(axis=0) - np.array([[1], [0]])) // 2
        median = np.take_along_axis(ordered, middle, axis=0).mean(axis=0)
        shares = branch_term * present[:, None] / np.where(present[:, None], both, 1)
        return (
            np.angle(centre) + np.where(np.isnan(count), np.nan, median),
            self._noise_variance[self._links] / count,
            shares.sum(axis=0) * (1 / count),
        )

    def _measure(self, phasors: Array, usable: Array) -> tuple[Array, Array, Array]:
        """Return both sides of each pair, their terms from line data, and where both are there."""
        branch_term = phasors[:, self._branch_phasor] * self._branch_gain
        present = (usable[:, self._phasor] & usable[:, self._branch_phasor]).all(axis=1)
        return phasors[:, self._phasor] * self._gain + branch_term, branch_term, np.asarray(present)

    def _sharing_bad_data(self, failed: Array, test_weight: Array) -> Array:
        """Return the links that rest on the same data as these failed pairs of neighbours."""
        ends, count = self.ends[:, self._neighbours], self.ends.max() + 1
        bad_currents = self._phasor[:, self._currents][:, failed]
        sharing = np.isin(self._branch_phasor[:, self._links], bad_currents).any(axis=0)
        # A PMU that its neighbours contradict more than they confirm is set aside as a whole.
        votes = np.where(failed, test_weight, -test_weight)
        while (against := np.bincount(ends.ravel(), np.tile(votes, 2), count)).max() > 0:
            worst = against.argmax()
            sharing |= (self.ends == worst).any(axis=0)
            votes[(ends == worst).any(axis=0)] = 0
        return np.asarray(sharing)
