"""A fixed change of chosen readings, as `cosim assess` writes it."""

from typing import Literal

import numpy as np

from cosim import Block, Field, Seconds, SettingError
from cosim.errors import suggest
from federates.attack.base import Alteration, Attack, Site
from federates.measurement.phasors import Phasors


class Offsets(Attack):
    """Adds its own constant to each of some channels and phasors of the `target` buses.

    A phasor is named `bus8` or `bus8.line8_9`. Its two numbers are what is added in phase with that
    PMU's true voltage, and a quarter turn ahead of it.
    """

    kind: Literal["offsets"]
    add: dict[str, float | tuple[float, float]] = Field(
        min_length=1, description="By channel or phasor, what is added in pu or the channel's unit"
    )
    over: Seconds = Field(0.0, ge=0, description="How long it takes to build up")

    def prepare(self, site: Site) -> Alteration:
        stream, phasors = site.stream, Phasors(site.stream, "intercept")
        channels, targets = site.channels.names, site.channels.targets
        whole = [
            name
            for name in phasors.names
            if (at := name.partition(".")[0]) in targets and at in phasors.position
        ]
        plain, turning = np.zeros(len(stream)), np.zeros(len(phasors), complex)
        for name, size in self.add.items():
            known = whole if isinstance(size, tuple) else channels
            if name not in known:
                what = "phasor" if known is whole else "channel"
                raise SettingError(
                    "add", f'the target has no {what} "{name}".{suggest(name, known)}'
                )
            if isinstance(size, tuple):
                turning[phasors.position[name]] = complex(*size)
            else:
                plain[stream.index([name])] = size
        voltages = [phasors.position.get(name.partition(".")[0], 0) for name in phasors.names]

        def alter(block: Block) -> None:
            if not len(rows := self.active(block.time)):
                return
            shares, elapsed = np.zeros((len(block), 1)), block.time[rows] - self.start
            shares[rows, 0] = np.clip(elapsed / self.over, 0, 1) if self.over else 1
            true = phasors.read(block)
            phasors.write(block, true + shares * turning * np.exp(1j * np.angle(true[:, voltages])))
            block.values[:] += shares * plain

        return alter
