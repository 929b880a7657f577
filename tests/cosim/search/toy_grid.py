"""A closed loop whose worst attack is known: a controller that believes five meters."""

import numpy as np

from cosim import Channel, Detector, Federate, Input, Output, Stream

WEIGHTS = np.array([0.05, 0.1, 0.5, 0.1, 0.25])


class Plant(Federate):
    """Its frequency is what was last commanded."""

    role = "grid"
    commands = Input(optional=True, feedback=True)
    state = Output()

    def setup(self):
        self.state, self._level = Stream([Channel("plant.freq", "Hz")], 1.0), 0.0

    def step(self, commands):
        self._level = commands.values[-1, 0] if len(commands) else self._level
        times = self.window.times(1.0)
        return self.state.block(times, np.full((len(times), 1), self._level))


class Meters(Federate):
    """Five meters with two channels each, which read only noise."""

    state = Input()
    readings = Output()

    def setup(self):
        names = [f"bus{n}.{quantity}" for quantity in ("p", "q") for n in range(1, 6)]
        self.readings = Stream([Channel(name, "pu") for name in names], 1.0)

    def step(self, state):
        noise = 1e-3 * self.random().standard_normal((len(state), 10))
        return self.readings.block(state.time, noise)


class Controller(Federate):
    readings = Input()
    commands = Output()

    def setup(self):
        self.commands = Stream([Channel("plant.power", "pu")], 1.0)

    def step(self, readings):
        believed = np.nan_to_num(readings.values[:, :5])
        return self.commands.block(readings.time, believed @ WEIGHTS[:, None])


class Limit(Detector):
    """Alarms when any reading passes 1."""

    readings = Input()

    def score(self, readings):
        return np.abs(readings.values)
