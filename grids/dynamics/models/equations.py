"""An ANDES model that is written as a list of equations, each with its initial value.

Expressions are text, as everywhere in ANDES, which differentiates the equations and generates their
code. Constants and initial values are worked out by NumPy, in the order in which they are written.
"""

import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from andes.core import Algeb, ExtAlgeb, ExtParam, ExtState, IdxParam, Model, ModelData, NumParam
from andes.core import State as AndesState
from andes.core.service import BaseService, ConstService, DeviceFinder, VarService

from grids.dynamics.models import curves
from grids.network import Array
from grids.network.errors import CaseError, listed

# An expression, or a function that returns a value for each device.
Value = str | Callable[[], Any]
NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_NUMPY = ("where", "maximum", "minimum", "clip", "sqrt", "sin", "cos", "radians", "isnan")
_CURVES = ("saturates", "saturation_knee", "saturation_gain", "rectifier_source")
_FUNCTIONS = {name: getattr(np, name) for name in _NUMPY}
_FUNCTIONS |= {name: getattr(curves, name) for name in _CURVES}
_FUNCTIONS["Piecewise"] = lambda *pieces: np.select(
    [np.asarray(condition) for _, condition in pieces], [value for value, _ in pieces]
)


class Equations(ModelData, Model):  # type: ignore[misc]
    """Parameters stay on the device's own base, so a model converts only what it exchanges."""

    GROUP: ClassVar[str]
    # The parameter that names the device that this one belongs to, and that device's group.
    PARENT: ClassVar[tuple[str, str]]
    # Other devices that it may name, likewise.
    REFERENCES: ClassVar[dict[str, str]] = {}
    # Each parameter, with the value that an empty cell of an ANDES file has, or None.
    DEFAULTS: ClassVar[dict[str, Any]] = {}
    # A 0 in one of these is replaced by its default, with a note.
    NON_ZERO: ClassVar[tuple[str, ...]] = ()
    # The values that each switch may have.
    CHOICES: ClassVar[dict[str, Sequence[int]]] = {}

    def __init__(self, system: Any = None, config: Any = None) -> None:
        ModelData.__init__(self)
        key, group = self.PARENT
        only = self.GROUP == "TurbineGov"
        setattr(self, key, IdxParam(model=group, mandatory=True, status_parent=True, unique=only))
        for key, group in self.REFERENCES.items():
            source = group == "StaticGen"
            setattr(self, key, IdxParam(model=group, mandatory=source, replaces=source))
        for key, default in self.DEFAULTS.items():
            needed = key in self.CHOICES and default is None
            setattr(self, key, NumParam(default, non_zero=key in self.NON_ZERO, mandatory=needed))
        Model.__init__(self, system, config)
        self.group, self.flags.tds = self.GROUP, True
        # How what is simulated differs from the data, with the devices that each remark is about.
        self._remarks: dict[str, list[str]] = {}
        self._steps: list[Callable[[], None]] = []

    def define(self) -> None:
        """Write the equations."""
        raise NotImplementedError

    def complete(self) -> None:
        """Define the model. This waits until a system is known to use it, as most do not."""
        if not self._steps:
            self.define()
            self.cache.refresh()

    def init(self, routine: str) -> None:
        self.get_inputs(refresh=True)
        with np.errstate(all="ignore"):
            for step in self._steps:
                step()
        self.flags.initialized = True

    def remarks(self) -> list[str]:
        return [
            f"{self.class_name}'s {text}: {listed(dict.fromkeys(devices))}."
            for text, devices in self._remarks.items()
        ]

    def value(self, value: Value) -> Array:
        """Evaluate an expression for each device, with the variables as they stand."""
        if isinstance(value, str):
            value = partial(eval, _compiled(value), _FUNCTIONS, self.get_inputs())
        return np.asarray(np.zeros(self.n) + value())

    # What the model takes from other devices

    def inherit(self, name: str, group: str, key: str, source: str = "") -> None:
        """Copy a parameter of the device that `key` names."""
        kind = float if (source or name) == "Sn" else str
        indexer = getattr(self, key)
        self.declare(name, ExtParam(group, source or name, indexer, vtype=kind, export=False))

    def link(self, name: str, group: str, key: str, source: str = "", **options: bool) -> str:
        """Read a variable of the device that `key` names."""
        kind = ExtState if options.pop("state", False) else ExtAlgeb
        return self.declare(name, kind(group, source or name, getattr(self, key), **options))

    def choose(self, name: str, choice: Callable[[], Sequence[Any]]) -> str:
        """Define a key for `link` whose devices are picked by a function."""
        return self.declare(name, _Chosen(choice))

    def remote(self, name: str, key: str) -> str:
        """Define a key for the bus that `key` names, or else the device's own."""
        given = getattr(self, key)
        return self.choose(name, lambda: list(map(_either, given.v, self.bus.v)))

    def bus_frequency(self, name: str, key: str, bus: str) -> str:
        """Return the frequency's deviation in pu, from the meter `key` or else one at the bus."""
        finder = DeviceFinder(getattr(self, key), getattr(self, bus), "bus", "BusFreq")
        return self.link(name, "FreqMeasurement", self.declare(f"{name}_meter", finder), "WO_y")

    def contribute(self, linked: str, term: str) -> None:
        """Add a term to the equation of a linked variable, while this device is in service."""
        getattr(self, linked).e_str = f"ue * ({term})"

    # What it has itself

    def declare(self, name: str, part: Any) -> str:
        assert not hasattr(self, name), f"{self.class_name} has a {name} already"
        setattr(self, name, part)
        return name

    def constant(self, name: str, value: Value) -> str:
        return self._start(self.declare(name, ConstService()), value)

    def setpoint(self, kind: str, value: str) -> None:
        """Define `pref0` or `vref0`, the constant that commands change."""
        self._setpoints = {kind: self.constant(f"{kind}0", value)}

    def service(self, name: str, value: str) -> str:
        """Define a value that follows the variables, but that the Jacobian takes as constant."""
        return self._start(self.declare(name, VarService(value)), value)

    def signal(self, name: str, value: str = "", start: str = "") -> str:
        """Define an algebraic variable. One in a loop gets its value later, from `drive`."""
        self._start(self.declare(name, Algeb()), start or value)
        return self.drive(name, value)

    def state(self, name: str, time: str, start: str, rate: str = "") -> str:
        """Define time d(name)/dt = rate. With a time of 0 it is an algebraic equation."""
        mass = time if hasattr(self, time) else self.constant(f"{name}_time", time)
        self._start(self.declare(name, AndesState(t_const=getattr(self, mass))), start)
        self._steps.append(partial(self._refuse_negative, mass, time))
        return self.drive(name, rate)

    def drive(self, name: str, value: str) -> str:
        """Give a state its rate, or a signal its value."""
        getattr(self, name).e_str = value if name in self.states else f"{value} - {name}"
        return name

    # Where it departs from the data

    def remark(self, text: str, condition: str) -> None:
        self._steps.append(lambda: self._note(text, self.value(condition) != 0))

    def replace(self, parameter: str, condition: str, value: str, text: str = "") -> None:
        """Change a parameter where a condition holds, and say so if there is a text."""

        def step() -> None:
            where = self.value(condition) != 0
            getattr(self, parameter).v[where] = self.value(value)[where]
            self._note(text and f"{parameter} {text}", where)

        self._steps.append(step)

    def widen(self, bound: str, needed: str, *, upper: bool) -> None:
        """Move a limit out to an initial value beyond it, if it starts with a parameter."""
        first = NAME.search(bound)
        if first and first[0] in self.DEFAULTS:
            self._steps.append(partial(self._widen, first[0], bound, needed, upper))

    def _widen(self, name: str, bound: str, needed: str, upper: bool) -> None:
        values, limit = getattr(self, name).v, self.value(bound)
        before, excess = values.copy(), self.value(needed) - limit
        # Every limit is linear in its parameter.
        values += 1
        slope = self.value(bound) - limit
        beyond = (excess > 0 if upper else excess < 0) & (slope != 0) & (self.u.v != 0)
        values[:] = np.where(beyond, before + excess / slope, before)
        for i in np.flatnonzero(~np.isclose(before, values)):
            change = "raised" if values[i] > before[i] else "lowered"
            devices = self._remarks.setdefault(f"{name} is {change} to the initial value", [])
            devices.append(f"{self.idx.v[i]} from {before[i]:.4g} to {values[i]:.4g}")

    def _refuse_negative(self, mass: str, written: str) -> None:
        if devices := [self.idx.v[i] for i in np.flatnonzero(getattr(self, mass).v < 0)]:
            what = written if written in self.DEFAULTS else "time constants"
            raise CaseError(f"{self.class_name}'s {what} cannot be negative: {listed(devices)}.")

    def _note(self, text: str, where: Array) -> None:
        if text and where.any():
            devices = (str(self.idx.v[i]) for i in np.flatnonzero(where))
            self._remarks.setdefault(text, []).extend(devices)

    def _start(self, name: str, value: Value) -> str:
        self._steps.append(lambda: np.copyto(getattr(self, name).v, self.value(value)))
        return name


class _Chosen(BaseService):  # type: ignore[misc]
    def __init__(self, choice: Callable[[], Sequence[Any]]) -> None:
        super().__init__()
        self._choice = choice

    @property
    def v(self) -> list[Any]:
        return list(self._choice())


def _either(given: Any, otherwise: Any) -> Any:
    return otherwise if given is None or given != given else given


@cache
def _compiled(expression: str) -> Any:
    return compile(expression, "<model>", "eval")
