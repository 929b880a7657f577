"""Measures how far PMU voltages are from the truth."""

from typing import TYPE_CHECKING

import numpy as np

from cosim import Block, Channel, Federate, Input, Output, SettingError, Stream
from cosim.streams import TIME_TOLERANCE, Array

if TYPE_CHECKING:
    from cosim.charts import Chart
    from cosim.results import Run

_LOWEST_VOLTAGE = 0.8  # pu; C37.118 sets no limit below it for protection-class PMUs
_MEMORY = 10.0  # s for which the truth is kept, for frames that come late


class VectorError(Federate):
    """The total vector error of each PMU's voltage, in percent. C37.118 allows 1.

    It reads the truth, so it is a yardstick and no detector. Voltages under 0.8 pu are left out.
    The run's summary has the largest error as `largest_percent`.
    """

    role = "measurement"

    frames = Input("PMU frames, at any stage", quantity=("vm", "va"))
    buses = Input("True bus voltages", quantity=("vm", "va"), group="grid")
    errors = Output("`tve` of each PMU", truth=True)

    def setup(self) -> None:
        self._targets = [
            target
            for target in self.frames.targets
            if all(f"{target}.{q}" in s for q in ("vm", "va") for s in (self.frames, self.buses))
        ]
        if not self._targets:
            raise SettingError("inputs.frames", "none of these voltages is at a bus of the grid.")
        self.errors = Stream([Channel(f"{t}.tve", "%") for t in self._targets], self.frames.rate)
        self._truth = self.buses.block(-np.inf, np.zeros((1, len(self.buses))), missing=True)
        self.summary["largest_percent"] = 0.0

    def step(self, frames: Block, buses: Block) -> Block:
        truth = Block.join([self._truth, buses])
        oldest = np.searchsorted(truth.time, self.window.end - _MEMORY - 1) - 1
        self._truth = truth.rows(slice(max(oldest, 0), None))
        truth = truth.rows(np.searchsorted(truth.time, frames.time + TIME_TOLERANCE) - 1)
        true = self._voltages(truth)
        matched = np.abs(truth.time - frames.time) < TIME_TOLERANCE
        matched &= frames.delivered - frames.time < _MEMORY
        size = np.where(matched[:, None] & (np.abs(true) >= _LOWEST_VOLTAGE), np.abs(true), np.nan)
        errors = 100 * np.abs(self._voltages(frames) - true) / size
        largest = np.fmax.reduce(errors, axis=None, initial=self.summary["largest_percent"])
        self.summary["largest_percent"] = float(largest)
        return self.errors.block(
            frames.time, errors, delivered=frames.delivered, missing=np.isnan(errors)
        )

    def _voltages(self, block: Block) -> Array:
        vm, va = (
            block.values[:, block.stream.index(f"{target}.{q}" for target in self._targets)]
            for q in ("vm", "va")
        )
        return np.asarray(vm * np.exp(1j * va))

    @classmethod
    def charts(cls, run: "Run", name: str) -> list["Chart"]:
        from cosim.charts import Chart

        errors, source = run.block(f"{name}.errors"), run.federates[name]["inputs"]["frames"][0]
        chart = Chart(f"Total vector error in {source}", "%")
        chart.line(errors.time, np.fmax.reduce(errors.values, axis=1), "worst PMU")
        return [chart.level(1.0, "limit").shade(run.attack_intervals)]
