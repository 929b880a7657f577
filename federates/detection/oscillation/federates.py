"""The oscillation monitors as federates."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cosim import (
    Block,
    Channel,
    Detector,
    Federate,
    Field,
    Hertz,
    Input,
    Output,
    Quality,
    Seconds,
    SettingError,
    Stream,
)
from cosim.settings import OneOrMore
from cosim.streams import Array
from cosim.units import Fraction
from federates.detection.oscillation.links import Variant
from federates.detection.oscillation.prony import prony
from federates.detection.oscillation.search import BAND, MOST_MODES
from federates.detection.oscillation.signals import lower_median
from federates.detection.oscillation.source import Source
from federates.grid.modes import mode_row, mode_stream
from federates.names import Name, find_target

if TYPE_CHECKING:
    from cosim.charts import Chart
    from cosim.results import Run
    from federates.detection.oscillation.monitor import Monitor
    from federates.detection.oscillation.report import Report

Quantity = Literal["va", "freq"]
_SIZES = (("amplitude", "Hz"), ("amplitude_max", "Hz"), ("sustained", ""))


class OscillationMonitor(Detector):
    """What `tfmp` and `baf` have in common."""

    period: int

    class Settings(Detector.Settings):
        pmus: list[Name] | None = Field(None, description="Which to use; all if left out")
        quantity: Quantity = Field("va", description="What is read from each PMU")
        frequencies: OneOrMore[Hertz] = Field(
            [], description="Of the modes to follow; found from the data if left out"
        )
        gate: bool = Field(True, description="Whether suspect PMUs are left out")
        longest_glitch: Seconds | None = Field(
            None,
            ge=0,
            le=1,
            description="A jump in one angle that returns so soon is repaired, not blamed. "
            "If left out, it is what the `pmu` declares, and 0 on a recording",
        )

    settings: Settings
    frames = Input("PMU frames")
    modes = Output(
        "`freq` and `damping` of each mode, with `_low` and `_high` for 95% intervals; its "
        "`amplitude` at the median PMU and `amplitude_max`; and `sustained`, 0 or 1"
    )
    fusion = Output("`fusion.pmus` that passed, and `fusion.ambiguous`: 1 if they are no majority")
    restored = Output("Each PMU's `deviation` from nominal frequency, estimated where distrusted")

    def create(self, **common: Any) -> "Monitor":
        raise NotImplementedError

    def setup(self) -> None:
        settings, frames, chosen = self.settings, self.frames, []
        for position, pmu in enumerate(settings.pmus or []):
            with self.checking(f"pmus[{position}]"):
                chosen.append(find_target(frames, pmu, "", "PMU"))
        measuring = [
            target for target in frames.targets if f"{target}.{settings.quantity}" in frames
        ]
        self._pmus = list(dict.fromkeys(chosen)) or measuring or frames.targets
        given = settings.frequencies
        if len(given) > MOST_MODES or not all(BAND[0] <= hertz <= BAND[1] for hertz in given):
            message = f"give at most {MOST_MODES}, each from {BAND[0]} to {BAND[1]} Hz."
            raise SettingError("frequencies", message)
        self._source = source = Source(
            frames, self._pmus, settings.quantity, settings.longest_glitch
        )
        self._rate = source.rate / round(source.rate) / self.period
        poles = mode_stream(MOST_MODES, self._rate, ("", "_low", "_high")).channels
        sizes = [
            Channel(f"mode{n + 1}.{name}", unit) for n in range(MOST_MODES) for name, unit in _SIZES
        ]
        self.modes = Stream([*poles, *sizes], self._rate)
        self.fusion = Stream([Channel("fusion.pmus"), Channel("fusion.ambiguous")], self._rate)
        restored = [Channel(f"{pmu}.deviation", "Hz") for pmu in self._pmus]
        self.restored = Stream(restored, source.rate, {"quantity": settings.quantity})
        if len(self._pmus) < 3:
            self.notes.append("With under three PMUs, no majority can outvote a forged one.")

    def targets(self) -> list[str]:
        return self._pmus

    def score_rate(self) -> float:
        return self._rate

    def start(self) -> None:
        self._times: list[Array] = []
        self._monitor = self.create(
            pmus=len(self._pmus),
            rate=self._source.rate,
            random=self.random(),
            frequencies=self.settings.frequencies,
            gate=self.settings.gate,
            outliers=self._source.longest_glitch > 0,
        )

    def step(self, **inputs: Any) -> dict[str, Block]:
        written = []
        for times, delivered, samples in self._source.seconds(inputs["frames"]):
            self._times.append(times)
            for report in self._monitor.push(samples):
                written.append(self._blocks(report, np.concatenate(self._times), delivered))
                self._times = []
        return {name: Block.join([w[name] for w in written]) for name in next(iter(written), {})}

    def _blocks(self, report: "Report", times: Array, delivered: float) -> dict[str, Block]:
        bounds = [report.modes + side * report.margins for side in (0, -1, 1)]
        poles = np.column_stack([mode_row(bound, MOST_MODES) for bound in bounds])
        rows = {
            "modes": np.append(poles, self._sizes(report)),
            "scores": report.scores,
            "alarms": report.scores > self.settings.threshold,
            "fusion": np.array([np.sum(report.scores <= 1), report.ambiguous]),
        }
        blocks = {
            name: self.outputs[name].block(
                times[-1], row, delivered=delivered, missing=np.isnan(row)
            )
            for name, row in rows.items()
        }
        flags, gaps = report.substituted * int(Quality.SUBSTITUTED), np.isnan(report.restored)
        restored = self.restored.block(
            times, report.restored, flags, delivered=delivered, missing=gaps
        )
        return blocks | {"restored": restored}

    def _sizes(self, report: "Report") -> Array:
        """Return a row of `_SIZES` for each mode, with NaN for absent ones."""
        amplitudes = report.amplitudes / self._source.gain(report.modes[:, :1])
        columns = [lower_median(amplitudes, axis=1), np.fmax.reduce(amplitudes, axis=1)]
        sizes = np.full((MOST_MODES, len(_SIZES)), np.nan)
        sizes[: len(amplitudes)] = np.column_stack([*columns, report.sustained])
        return sizes

    @classmethod
    def charts(cls, run: "Run", name: str) -> list["Chart"]:
        from federates.detection.oscillation import charts

        return charts.mode_charts(run, name) + charts.waveform_charts(run, name)


class TfmpMonitor(OscillationMonitor):
    """Estimates modes every 5 s by track fusion (TFMP), and names the PMUs that it leaves out.

    A PMU's score is the largest of its residual, coherence, innovation and track tests, each over
    its limit, and of the share of its samples that are missing over 70%.
    """

    period = 5

    def create(self, **common: Any) -> "Monitor":
        from federates.detection.oscillation.tfmp import Tfmp

        return Tfmp(**common)


class BafMonitor(OscillationMonitor):
    """Estimates modes each second by Bayesian filters (BAF), and names the PMUs that it leaves out.

    A PMU scores above 1 for three seconds once it has probably been attacked in three samples of
    ten, its track has left the others', or most of the last two seconds is missing.
    """

    period = 1

    class Settings(OscillationMonitor.Settings):
        variant: Variant = Field("exact", description="The fusion centre's covariance")
        delivery: Fraction = Field(
            0.8, gt=0, le=1, description="Chance that a packet between two filters arrives"
        )
        residual_test: bool = Field(
            False,
            description="Whether the centre also tests each PMU against the others, as `tfmp` does",
        )

    settings: Settings

    def create(self, **common: Any) -> "Monitor":
        from federates.detection.oscillation.baf import Baf

        own = self.settings.model_dump(include={"variant", "delivery", "residual_test"})
        return Baf(**common, **own)


class Prony(Federate):
    """Estimates modes every 5 s by Prony's method on one PMU: a baseline with no defence."""

    role = "estimation"

    class Settings(Federate.Settings):
        pmu: Name = Field(description="Which one it reads")
        quantity: Quantity = Field("va", description="What is read from it")
        window: Seconds = Field(9.5, gt=0, le=600, description="How much of the past is fitted")
        order: int = Field(20, ge=2, le=200, description="Of the linear prediction")

    settings: Settings
    frames = Input("PMU frames")
    modes = Output("`freq` and `damping` of each mode")

    def setup(self) -> None:
        settings = self.settings
        pmu = find_target(self.frames, settings.pmu, "pmu", "PMU")
        self._source = source = Source(self.frames, [pmu], settings.quantity)
        self._length = round(settings.window * source.rate)
        if self._length <= 2 * settings.order:
            least = 2 * settings.order / source.rate
            raise SettingError("window", f"order {settings.order} needs more than {least:g} s.")
        self.modes = mode_stream(MOST_MODES, source.rate / round(source.rate) / 5)
        self._recent, self._seconds = np.empty(0), 0

    def step(self, frames: Block) -> Block:
        blocks = [self.modes.empty()]
        for times, delivered, samples in self._source.seconds(frames):
            self._recent = np.append(self._recent, samples)[-self._length :]
            self._seconds += 1
            if self._seconds % 5 == 0:
                found = prony(self._recent, self._source.rate, self.settings.order)
                row = mode_row(found, MOST_MODES)
                block = self.modes.block(times[-1], row, delivered=delivered, missing=np.isnan(row))
                blocks.append(block)
        return Block.join(blocks)

    @classmethod
    def charts(cls, run: "Run", name: str) -> list["Chart"]:
        from federates.detection.oscillation import charts

        return charts.mode_charts(run, name)
