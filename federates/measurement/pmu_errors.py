"""What a PMU gets wrong: the settings, their two presets, and the errors that they make."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np
from pydantic import field_validator

from cosim import Federate, Field, Hertz, PerUnit, Seconds
from cosim.meta import Meta
from cosim.streams import Array
from cosim.units import Fraction
from federates.measurement.filters import ReferenceFilter
from federates.measurement.instruments import UNIFORM_DEVIATION, WORST_CLASS, ErrorLimits
from federates.measurement.noise import Episodes, PhasorNoise

LONGEST_GLITCH = 0.3  # s
_LARGEST_GLITCH = 0.05  # rad
_LONGEST_GAP = 1.0  # s
_LEAST_CORRELATION = 0.05  # of successive frames, below which their noise is stated as white


@dataclass(frozen=True)
class ErrorLevels:
    voltage_noise: float = 1e-3
    current_noise: float = 5e-3
    frequency_noise: float = 1e-3
    accuracy_class: float = 0.0
    noise_memory: float = 0.0
    noise_tails: float = 0.0
    frequency_from: str = "grid"
    frequency_step: float = 0.0
    frequency_offset: float = 0.0
    glitches: float = 0.0
    gaps: float = 0.0


# `field` follows a recording from ISO New England, of 35 channels for 180 s.
PRESETS = {
    "ideal": ErrorLevels(),
    "field": ErrorLevels(
        voltage_noise=6e-5,
        current_noise=3e-3,
        frequency_noise=0.0,
        accuracy_class=0.5,
        noise_memory=0.1,
        noise_tails=5.0,
        frequency_from="angle",
        frequency_step=1e-3,
        frequency_offset=5e-4,
        glitches=3.0,
        gaps=3e-4,
    ),
}


class ErrorSettings(Federate.Settings):
    errors: Literal["ideal", "field"] = Field(
        "ideal", description="White noise alone, or a real PMU's errors; presets the settings below"
    )
    voltage_noise: PerUnit | None = Field(
        None, ge=0, description="Of a phasor's two parts, each; ideal 0.001, field 0.00006"
    )
    current_noise: PerUnit | None = Field(
        None, ge=0, description="Of a phasor's two parts, each; ideal 0.005, field 0.003"
    )
    frequency_noise: Hertz | None = Field(
        None, ge=0, description="Standard deviation of white noise; ideal 1 mHz, field 0"
    )
    accuracy_class: float | None = Field(
        None, ge=0, le=WORST_CLASS, description="Of the instrument transformers; ideal 0, field 0.5"
    )
    noise_memory: Seconds | None = Field(
        None, ge=0, description="Correlation time of the phasors' noise; ideal 0, field 0.1 s"
    )
    noise_tails: float | None = Field(
        None, description="Degrees of freedom of Student's t, or 0 for Gaussian; ideal 0, field 5"
    )
    frequency_from: Literal["grid", "angle"] | None = Field(
        None, description="The true value, or the PMU's own `angle`: with field or a filter"
    )
    frequency_step: Hertz | None = Field(
        None, ge=0, description="Resolution of the frequency; ideal 0, field 1 mHz"
    )
    frequency_offset: Hertz | None = Field(
        None, ge=0, description="Largest steady error of the frequency; ideal 0, field 0.5 mHz"
    )
    glitches: float | None = Field(
        None, ge=0, le=3600, description="Brief jumps of a PMU's angles per hour; ideal 0, field 3"
    )
    gaps: Fraction | None = Field(
        None, ge=0, le=0.1, description="Share of a PMU's frames it omits; ideal 0, field 0.03%"
    )

    @field_validator("noise_tails")
    @classmethod
    def _has_a_variance(cls, tails: float | None) -> float | None:
        if tails and tails <= 2:
            raise ValueError("give more than 2 degrees of freedom, or 0 for Gaussian noise.")
        return tails

    def levels(self) -> ErrorLevels:
        """Return the preset, with whatever is set alone in place of its values."""
        given = {field.name: getattr(self, field.name) for field in fields(ErrorLevels)}
        return replace(PRESETS[self.errors], **{k: v for k, v in given.items() if v is not None})


class PmuErrors:
    """Spoils phasors ahead of any filter, and frames behind it.

    `terminal_pmus` has the position of each current's PMU. The levels of noise are those of frames
    with no filter or with class P's, so class M leaves less.
    """

    def __init__(
        self,
        levels: ErrorLevels,
        rate: float,
        pmus: int,
        terminal_pmus: Array,
        random: Callable[[str], np.random.Generator],
        filter: ReferenceFilter | None = None,
    ) -> None:
        self._levels, self._rate, self._random = levels, rate, random
        self._terminal_pmus = terminal_pmus
        memory, drawn_rate = levels.noise_memory, filter.sample_rate if filter else rate
        self._correlation = math.exp(-1 / drawn_rate / memory) if memory else 0
        self._filtered = filter.noise(memory) if filter else None
        # The noise of a frame and that of a sample, as shares of the level that is set.
        self._share = filter.noise_against_p(memory) if filter else 1.0
        self._drawn = self._share / self._filtered.phasor if self._filtered else 1.0
        self._noise = self._noises("")
        self._voltage_gain, self._current_gain = (
            ErrorLimits.of_class(levels.accuracy_class, is_current).draw(random(purpose))
            for purpose, is_current in (
                ("voltage transformers", np.zeros(pmus, dtype=bool)),
                ("current transformers", np.ones(len(terminal_pmus), dtype=bool)),
            )
        )
        self._offset = levels.frequency_offset * random("frequency offset").uniform(-1, 1, pmus)
        glitch, gap = (max(int(span * rate + 1e-9), 1) for span in (LONGEST_GLITCH, _LONGEST_GAP))
        self._glitches = Episodes(random("glitches"), pmus, levels.glitches / 3600 / rate, glitch)
        self._gaps = Episodes(random("gaps"), pmus, levels.gaps / ((1 + gap) / 2), gap)
        self._last_angle_noise: Array | None = None

    def data_sheet(self) -> Meta:
        """Return what a control room would know of these errors, which is never a drawn value."""
        levels, memory = self._levels, self._levels.noise_memory
        if self._filtered:
            of_angle = levels.voltage_noise * self._drawn * self._filtered.frequency
            if (correlation := self._filtered.correlation) > _LEAST_CORRELATION:
                memory = max(memory, -1 / self._rate / math.log(correlation))
        else:
            angle_step = levels.voltage_noise * math.sqrt(2 * (1 - self._correlation))
            of_angle = angle_step * self._rate / (2 * np.pi)
        frequency_noise = math.hypot(
            levels.frequency_noise,
            of_angle * (levels.frequency_from == "angle"),
            UNIFORM_DEVIATION * levels.frequency_step / 2,
            UNIFORM_DEVIATION * levels.frequency_offset,
        )
        sheet: Meta = {
            "voltage_noise": self._share * levels.voltage_noise,
            "current_noise": self._share * levels.current_noise,
            "frequency_noise": frequency_noise,
            "accuracy_class": levels.accuracy_class,
            "noise_memory": memory,
            "longest_glitch": LONGEST_GLITCH if levels.glitches else 0.0,
        }
        if levels.frequency_step:
            sheet["frequency_step"] = levels.frequency_step
        return sheet

    def sense(self, voltage: Array, current: Array, earlier: bool = False) -> tuple[Array, Array]:
        """Return the phasors behind the instrument transformers, with noise.

        `earlier` samples, from before the run, have draws of their own. The run's draws are then
        the same with any filter.
        """
        of_voltage, of_current = self._noises(" before the run") if earlier else self._noise
        return (
            voltage * self._voltage_gain + of_voltage.draw(*voltage.shape),
            current * self._current_gain + of_current.draw(*current.shape),
        )

    def spoil(self, voltage: Array, current: Array, freq: Array) -> tuple[Array, Array, Array]:
        """Return frames as the PMUs report them. A filter's have been through `sense` already."""
        levels, exact = self._levels, voltage
        if not self._filtered:
            voltage, current = self.sense(voltage, current)
        freq = freq + levels.frequency_noise * self._random("frequency").standard_normal(freq.shape)
        freq += self._offset
        if levels.frequency_from == "angle" and len(freq) and not self._filtered:
            noise = np.nan_to_num(np.angle(voltage * (exact * self._voltage_gain).conj()))
            before = noise[:1] if self._last_angle_noise is None else self._last_angle_noise
            freq += np.diff(noise, axis=0, prepend=before) * self._rate / (2 * np.pi)
            self._last_angle_noise = noise[-1:]
        if levels.frequency_step:
            freq = np.round(freq / levels.frequency_step) * levels.frequency_step
        # A glitch is a slip of the time stamp, so it turns every phasor and spares the frequency.
        if np.count_nonzero(marks := self._glitches.draw(len(freq))):
            turn = np.exp(1j * (_LARGEST_GLITCH * marks))
            voltage, current = voltage * turn, current * turn[:, self._terminal_pmus]
        return voltage, current, freq

    def _noises(self, when: str) -> list[PhasorNoise]:
        levels, correlation = self._levels, self._correlation
        return [
            PhasorNoise(
                self._random(of + when), self._drawn * size, correlation, levels.noise_tails
            )
            for of, size in (("voltage", levels.voltage_noise), ("current", levels.current_noise))
        ]

    def omitted(self, frames: int) -> Array:
        """Return a mask of the next frames that each PMU fails to send."""
        return np.asarray(self._gaps.draw(frames) != 0)
