"""The operator, who relieves the overloads that the state estimate shows."""

from typing import Any

import numpy as np

from cosim import (
    Block,
    Channel,
    Chart,
    Federate,
    Field,
    Input,
    Output,
    Seconds,
    SettingError,
    Stream,
)
from cosim.streams import TIME_TOLERANCE, Array
from cosim.units import Fraction
from federates.names import network_of
from grids.linear.swing import bus_loads
from grids.network.ratings import ratings, typical_note
from grids.network.topology import breaker_names

_UNBOUNDED = 1e6  # pu, for a branch whose flow is not known
_SHOWN = 1e-3  # pu; a smaller command gets no line in the chart


class Dispatch(Federate):
    """Relieves the overloads that an estimate shows, by the least redispatch that does it.

    It believes the estimate, so a false one moves real power. It sheds load only where generators
    cannot do the job, does nothing on an estimate that is flagged as invalid, and never takes a
    change back. Wire its `commands` to the grid's.
    """

    role = "control"

    class Settings(Federate.Settings):
        limit: Fraction = Field(1.0, gt=0, description="The loading above which it acts")
        target: Fraction = Field(0.9, gt=0, description="The loading that it then aims for")
        settling: Seconds = Field(
            20.0, ge=0, description="How long it lets the governors follow before it acts again"
        )
        shed_load: bool = Field(True, description="Whether it may shed load")

    settings: Settings
    estimate = Input("A scada-estimator's estimate")
    commands = Output("`power` of each generator and `load` of each bus, as changes in pu")

    def setup(self) -> None:
        if self.settings.target > self.settings.limit:
            raise SettingError("target", "this cannot be above `limit`.")
        self._network = network = network_of(estimate := self.estimate, "inputs.estimate")
        if not len(estimate.find("loading")):
            raise SettingError("inputs.estimate", "this has no loadings. Read a scada-estimator.")
        names = [branch.name for branch in network.branches]
        self._branch_columns = [
            estimate.index(f"{name}.{quantity}" for name in names)
            for quantity in ("p", "q", "loading")
        ]
        self._voltage_columns = estimate.index(f"{bus}.vm" for bus in network.bus_index)
        self._breaker_columns = estimate.index(f"{name}.closed" for name in breaker_names(network))
        governed = set(estimate.meta.get("governed", []))
        self._moving = np.flatnonzero([unit.name in governed for unit in network.generators])
        self._units = [network.generators[i] for i in self._moving]
        self._loads = np.maximum(bus_loads(network), 0) * self.settings.shed_load
        self._loaded = np.flatnonzero(self._loads)
        commands = [Channel(f"{unit.name}.power", "pu") for unit in self._units]
        commands += [Channel(f"{network.buses[bus].name}.load", "pu") for bus in self._loaded]
        if not commands:
            raise SettingError("inputs.estimate", "this grid has nothing that it could command.")
        self.commands = Stream(commands, None, {"base_mva": network.base_mva})
        self._ratings = ratings(network)
        self.notes += typical_note(network)
        self._powers, self._shed = np.zeros(len(self._units)), np.zeros(len(network.buses))
        self._acted = -np.inf
        self.summary["redispatches"] = 0

    def step(self, estimate: Block) -> Block:
        times, rows = [], []
        for time, values in zip(estimate.delivered.tolist(), estimate.usable, strict=True):
            rested = time - self._acted >= self.settings.settling - TIME_TOLERANCE
            if rested and (values[self._branch_columns[2]] > self.settings.limit).any():
                self._relieve(values)
                self._acted = time
                self.summary["redispatches"] += 1
                times.append(time)
                rows.append(np.append(self._powers, -self._shed[self._loaded]))
        return self.commands.block(times, np.reshape(rows, (len(times), len(self.commands))))

    def _relieve(self, values: Array) -> None:
        from grids.linear.redispatch import power_limits, redispatch

        network, settings = self._network, self.settings
        p, q, loading = (values[columns] for columns in self._branch_columns)
        closed, running = np.split(values[self._breaker_columns] > 0.5, [len(p)])
        # A branch that is within its limit need not be relieved, but is not made worse than this.
        allowed = np.where(loading > settings.limit, 0.0, loading).clip(min=settings.target)
        apparent = allowed * self._ratings * values[self._voltage_columns][network.ends].min(axis=0)
        limits = np.sqrt(np.maximum(apparent**2 - q**2, 0))
        limits = np.where(loading > settings.limit, limits, np.maximum(limits, np.abs(p)))
        output = np.array([unit.p for unit in self._units]) + self._powers
        least, most = power_limits(self._units)
        moves, shed = redispatch(
            network,
            closed,
            np.nan_to_num(p),
            np.nan_to_num(limits, nan=_UNBOUNDED),
            np.array([network.bus_index[unit.bus] for unit in self._units], dtype=np.intp),
            np.maximum([most - output, output - least], 0) * running[self._moving],
            np.maximum(self._loads - self._shed, 0),
        )
        self._powers += moves
        self._shed += shed

    @classmethod
    def charts(cls, run: Any, name: str) -> list[Chart]:
        commands = run.block(f"{name}.commands")
        if not len(commands):
            return []
        chart, base = Chart("What it asked for", "MW"), commands.stream.meta["base_mva"]
        edges = np.repeat([0, *commands.time, run.summary["simulated_s"]], 2)[1:-1]
        for channel, values in zip(commands.stream.names, commands.values.T, strict=True):
            if np.abs(values).max() > _SHOWN:
                chart.line(edges, base * np.repeat([0, *values], 2), channel)
        return [chart.shade(run.attack_intervals)]
