"""Ohm's and Kirchhoff's laws, as equations Σ c z = 0 among a few neighbouring phasors z."""

import cmath
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from federates.measurement.phasors import Phasors
from grids.network import Branch

# The coefficient of each phasor, by its position in `Phasors`.
Form = dict[int, complex]
_NUDGE = 1e-5  # relative change of a parameter, for a derivative
_PARTNERS = 2  # how many other PMUs' views of a bus each view is compared with


class Law(IntEnum):
    VOLTAGE_DROP = 0  # two ways to one voltage agree
    CURRENT_BALANCE = 1  # what enters a branch leaves it, less the charging current
    CURRENT_SUM = 2  # the currents at a bus with no injection add up to zero


@dataclass(frozen=True)
class Equation:
    law: Law
    coefficients: Form
    # How the coefficients move with a relative change of each r, x and b that they rest on.
    sensitivities: list[Form]
    # The currents that it follows through their branch, which must therefore be closed.
    followed: list[int]
    # The voltage at which a shunt that the network does not list would draw current, if any.
    shunt: int | None = None


class _Terminal(NamedTuple):
    """A branch end with a measured voltage and current. `end` is 0 at the `from` bus."""

    branch: int
    end: int
    voltage: int
    current: int


class _Section(NamedTuple):
    """A π section: its series impedance, each end's shunt, and each end's ideal transformer."""

    impedance: complex
    shunt: complex
    ratios: tuple[complex, complex]

    @classmethod
    def of(cls, branch: Branch, r: float = 1.0, x: float = 1.0, b: float = 1.0) -> "_Section":
        ratio = cmath.rect(branch.tap, branch.shift)
        shunt = complex(branch.g, b * branch.b) / 2
        return cls(complex(r * branch.r, x * branch.x), shunt, (ratio, 1))

    def inner_voltage(self, at: _Terminal) -> Form:
        return {at.voltage: 1 / self.ratios[at.end]}

    def series_current(self, at: _Terminal) -> Form:
        ratio = self.ratios[at.end]
        return {at.voltage: -self.shunt / ratio, at.current: ratio.conjugate()}

    def voltage_along(self, at: _Terminal, share: float) -> Form:
        """Return the voltage that this end implies at a share of the way to the other."""
        return _sum((1, self.inner_voltage(at)), (-share * self.impedance, self.series_current(at)))

    def far_voltage(self, at: _Terminal) -> Form:
        return _sum((self.ratios[1 - at.end], self.voltage_along(at, 1)))

    def far_current(self, at: _Terminal) -> Form:
        """Return the current from the far bus into the branch."""
        inner = _sum((-1, self.series_current(at)), (self.shunt, self.voltage_along(at, 1)))
        return _sum((1 / self.ratios[1 - at.end].conjugate(), inner))


def _sum(*parts: tuple[complex, Form]) -> Form:
    total: Form = {}
    for factor, form in parts:
        for phasor, coefficient in form.items():
            total[phasor] = total.get(phasor, 0) + factor * coefficient
    return total


def _midpoint(section: _Section, at: _Terminal) -> Form:
    return section.voltage_along(at, 0.5)


# A sign, what a terminal tells through its branch, and that terminal.
_View = tuple[int, Callable[[_Section, _Terminal], Form], _Terminal]


def _equation(
    law: Law,
    branches: Sequence[Branch],
    views: list[_View],
    direct: Form | None = None,
    shunt: int | None = None,
) -> Equation:
    """Add up some views, and phasors that enter directly."""

    def told(number: int, **scales: float) -> Form:
        section = _Section.of(branches[number], **scales)
        return _sum(*((sign, view(section, at)) for sign, view, at in views if at.branch == number))

    nominal = {number: told(number) for number in sorted({at.branch for _, _, at in views})}
    sensitivities = [
        _sum((1 / _NUDGE, told(number, **{parameter: 1 + _NUDGE})), (-1 / _NUDGE, form))
        for number, form in nominal.items()
        for parameter in "rxb"
    ]
    coefficients = _sum((1, direct or {}), *((1, form) for form in nominal.values()))
    return Equation(law, coefficients, sensitivities, [at.current for _, _, at in views], shunt)


def equations(phasors: Phasors) -> Iterator[Equation]:
    """Yield what the network says of these phasors, wherever the PMUs are."""
    network = phasors.network
    branches, ends = network.branches, network.ends.T.tolist()
    places = list(enumerate(phasors.places.T.tolist()))
    voltages = {bus: phasor for phasor, (bus, branch, _) in places if branch < 0}
    currents = {(branch, end): phasor for phasor, (_, branch, end) in places if branch >= 0}
    terminals = {
        (branch, end): _Terminal(branch, end, voltages[bus], phasor)
        for phasor, (bus, branch, end) in places
        if branch >= 0 and bus in voltages
    }
    facing: dict[int, list[_Terminal]] = {}
    for at in terminals.values():
        far_bus = ends[at.branch][1 - at.end]
        if far := terminals.get((at.branch, 1 - at.end)):
            if at.end == 0:
                series = _Section.series_current
                yield _equation(
                    Law.VOLTAGE_DROP, branches, [(1, _midpoint, at), (-1, _midpoint, far)]
                )
                yield _equation(Law.CURRENT_BALANCE, branches, [(1, series, at), (1, series, far)])
        elif far_bus in voltages:
            views: list[_View] = [(1, _Section.far_voltage, at)]
            yield _equation(Law.VOLTAGE_DROP, branches, views, {voltages[far_bus]: -1})
        else:
            facing.setdefault(far_bus, []).append(at)
    for around in facing.values():
        for (i, one), (k, other) in itertools.combinations(enumerate(around), 2):
            if min(k - i, len(around) - k + i) <= _PARTNERS:
                views = [(1, _Section.far_voltage, one), (-1, _Section.far_voltage, other)]
                yield _equation(Law.VOLTAGE_DROP, branches, views)

    injecting = {part.bus for part in network.generators} | {part.bus for part in network.loads}
    incident: dict[int, list[tuple[int, int]]] = {}
    for branch, pair in enumerate(ends):
        for end, bus in enumerate(pair):
            incident.setdefault(bus, []).append((branch, end))
    for bus, meeting in incident.items():
        remote = [terminals.get((k, 1 - end)) for k, end in meeting if (k, end) not in currents]
        views = [(1, _Section.far_current, at) for at in remote if at]
        known = len(views) == len(remote) and (bus in voltages or views)
        if known and network.buses[bus].name not in injecting:
            direct: Form = {currents[place]: 1 for place in meeting if place in currents}
            shunt = voltages[bus] if bus in voltages else views[0][2].voltage
            yield _equation(Law.CURRENT_SUM, branches, views, {shunt: 0} | direct, shunt)
