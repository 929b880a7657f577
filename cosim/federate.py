"""The contract between the framework and anything that a scenario can `use`."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from cosim.charts import Chart
from cosim.errors import SettingError
from cosim.settings import Model
from cosim.streams import Block, Stream, Window


class Role(StrEnum):
    """What a federate is to the framework, in the order of lists. The plain string does as well."""

    GRID = "grid"
    TIMING = "timing"
    MEASUREMENT = "measurement"
    COMMUNICATION = "communication"
    ATTACK = "attack"
    DETECTION = "detection"
    ESTIMATION = "estimation"
    CONTROL = "control"
    LAB = "lab"
    OTHER = "other"


@dataclass(frozen=True)
class Port:
    """What every kind of input declares."""

    description: str = ""
    quantity: str | tuple[str, ...] | None = None
    optional: bool = False
    feedback: bool = False
    intercept: bool = False
    group: str | None = None

    def __set_name__(self, owner: type, name: str) -> None:
        self.__dict__["name"] = name

    @property
    def name(self) -> str:
        return str(self.__dict__["name"])


class Input(Port):
    """A stream that a federate reads. `self.NAME` describes it, and `step` gets its blocks.

    `quantity` keeps only the channels of that quantity. A `feedback` input closes a loop: its
    blocks come one exchange late. The `intercept` input is the one that a scenario's `intercept`
    key wires. Inputs that share a `group` are wired at once, by naming a federate under that key.
    """

    def __get__(self, federate: "Federate", owner: type | None = None) -> Stream:
        if federate is not None and self.optional and self.name not in federate.inputs:
            return Stream()
        return self if federate is None else federate.inputs[self.name][0]


class Service(Input):
    """An optional input from a federate that works for its readers, such as a network.

    `step` gets it only where the scenario wires it. What a reader asks for in `setup` is in the
    stream's description from `connect` on, for the writer and for every reader.
    """

    def __get__(self, federate: "Federate", owner: type | None = None) -> Stream:
        return self if federate is None else federate.inputs.get(self.name, [Stream()])[0]


class Inputs(Port):
    """Like `Input`, for any number of streams: `self.NAME` and `step` get lists."""

    def __get__(self, federate: "Federate", owner: type | None = None) -> list[Stream]:
        return self if federate is None else federate.inputs[self.name]


class Attached(Inputs):
    """Inputs that wire themselves to the output of their name, of whatever reads this federate."""


class Output:
    """A stream that a federate writes. `setup` describes it by assigning a `Stream`.

    `truth` marks what no instrument could know, which detectors may therefore not read.
    """

    def __init__(self, description: str = "", *, truth: bool = False) -> None:
        self.description = description
        self.truth = truth

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, federate: "Federate", owner: type | None = None) -> Stream:
        return self if federate is None else federate.outputs[self.name]

    def __set__(self, federate: "Federate", stream: Stream) -> None:
        federate.outputs[self.name] = stream


@dataclass
class Context:
    """What a federate may know about the run that it is part of."""

    seed: int = 0
    duration: float = 0.0
    exchange: float = 1.0
    # The description, never the values, of the first stream of the scenario's grid.
    grid: Stream | None = None
    # The run's folder. It is known from `start` on.
    folder: Path | None = None
    announce: Callable[[str], None] = lambda text: None
    # Whether the run gathers examples for detectors that have no model yet.
    training: bool = False
    # Under a `Simulation`, what a federate leaves here under its name is there in the next episode.
    kept: dict[str, Any] | None = None
    # The `concentrator_wait` further down each stream that has one. It is known from `start` on.
    waits: dict[str, float] = field(default_factory=dict)
    # The buses that the scenario lists as `protected`, by their names in streams.
    protected: frozenset[str] = frozenset()


@dataclass
class FederateState:
    """What a federate and the framework tell each other, apart from streams."""

    # The outputs that nothing reads or records, which `step` may leave out.
    unread: set[str] = field(default_factory=set)
    problems: list[SettingError] = field(default_factory=list)
    # When and why it ended the run.
    collapse: tuple[float, str] | None = None
    # What it asks of each `Service` input, as JSON data.
    requests: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Whether what it intercepts comes by way of a link, or from anything but an instrument.
    relayed: bool = False
    # The inputs whose samples it has no use for. They stay empty, which may spare their writer.
    ignored: tuple[str, ...] = ()
    # The feedback inputs whose samples it wants in the exchange in which they are delivered.
    punctual: tuple[str, ...] = ()
    # The least time that it adds to the delivery of what it intercepts, in s.
    lookahead: float = 0.0
    # Whether a program sets its values between exchanges, so that it cannot work ahead.
    stepped_by_hand: bool = False


def state_of(federate: "Federate") -> FederateState:
    """A function, since a public attribute could clash with one of a user's own class."""
    return federate._federate_state


Declared = TypeVar("Declared")


def declared(cls: type, kind: type[Declared]) -> dict[str, Declared]:
    """Return a federate class's inputs or outputs by name, in the order they were written."""
    members = {name: value for base in cls.__mro__[::-1] for name, value in vars(base).items()}
    return {name: value for name, value in members.items() if isinstance(value, kind)}


class Federate:
    """A settings model, the streams that are read and written, and a `step` over one block."""

    role: ClassVar[str] = Role.OTHER
    # Whether the settings, not the class, decide which inputs and outputs exist.
    open_ports: ClassVar[bool] = False
    # Whether it serves real equipment, which holds any run that it is in to the wall clock.
    realtime: ClassVar[bool] = False
    # For an interceptor that aligns samples by their time: how long after it one may still be sent.
    concentrator_wait: float | None = None

    class Settings(Model):
        pass

    settings: Any
    """What the scenario gives, as an instance of the class's own `Settings`."""
    window: Window
    """This exchange: after `window.start`, up to `window.end`. `window.times(rate)` samples it."""

    def __init__(self, name: str, settings: Model, context: Context) -> None:
        self.name = name
        self.settings = settings
        self.context = context
        self.inputs: dict[str, list[Stream]] = {}
        self.outputs: dict[str, Stream] = {}
        self.intercepting = False
        self.log = logging.Logger(name, logging.INFO)
        self.log.addHandler(logging.NullHandler())
        # Facts for summary.json, and remarks for `cosim check` and the report.
        self.summary: dict[str, Any] = {}
        self.notes: list[str] = []
        self._federate_state = FederateState()
        self._generators: dict[str, np.random.Generator] = {}

    def setup(self) -> None:
        """Check the settings against the inputs and describe the outputs. `cosim check` runs it."""

    def connect(self) -> None:
        """Check the feedback inputs, which are described only once every `setup` has run."""

    def start(self) -> None:
        """Open sockets or compile: whatever a run needs and a check does not."""

    if TYPE_CHECKING:
        step: Callable[..., Block | Mapping[str, Block] | None]
    else:

        def step(self, **inputs):
            """Process `self.window`. Return a block, or several by output name."""
            raise NotImplementedError(f"{type(self).__name__} needs a step method")

    def close(self) -> None:
        """Release whatever `start` took. It runs however the run ends."""

    def random(self, purpose: str = "") -> np.random.Generator:
        """Return the generator for one purpose, derived from the seed and this federate's name.

        Draw from each generator once per step, with samples along the first axis. The numbers then
        do not depend on how time is cut into blocks.
        """
        if purpose not in self._generators:
            digest = hashlib.sha256(f"{self.context.seed}/{self.name}/{purpose}".encode()).digest()
            seed = int.from_bytes(digest, "little")
            self._generators[purpose] = np.random.Generator(np.random.PCG64(seed))
        return self._generators[purpose]

    def collapse(self, time: float, cause: str) -> None:
        """End the run after this step, with the status `collapsed`."""
        self._federate_state.collapse = (float(time), cause)

    @contextmanager
    def checking(self, setting: str) -> Iterator[None]:
        """Note a `SettingError` under `setting` and carry on, so that all are reported at once."""
        try:
            yield
        except SettingError as error:
            where = ".".join(part for part in (setting, error.setting) if part)
            self._federate_state.problems.append(SettingError(where, error.message))

    def diagnose(self) -> list[str]:
        """Return findings that only `cosim check` has the time for."""
        return []

    @classmethod
    def charts(cls, run: Any, name: str) -> list[Chart]:
        """Return what the federate called `name` adds to the report. `run` is as from `load`."""
        return []
