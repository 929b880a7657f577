"""Attacks on time synchronisation."""

from typing import Literal

import numpy as np

from cosim import Block, Field, Seconds, SettingError
from cosim.streams import TIME_TOLERANCE
from federates.attack.base import Alteration, Attack, Site


class TimeShift(Attack):
    """Pulls time ahead by `goal` over `duration`, or at once without one, and then holds it there.

    On a time source it shifts the reference. On phasors it turns angles as that clock error would.
    """

    default_quantities = ("offset", "va", "ia")

    kind: Literal["time-shift"]
    goal: Seconds = Field(description="The final shift")

    def prepare(self, site: Site) -> Alteration:
        effects = {"s": 1.0, "rad": -2 * np.pi * site.stream.meta.get("nominal_hz", 60.0)}
        if not {channel.unit for channel in site.channels.channels} <= set(effects):
            raise SettingError("channels", "a time shift applies to time offsets and angles.")
        effect = np.array([effects[channel.unit] for channel in site.channels.channels])

        def alter(block: Block) -> None:
            elapsed = block.time - self.start
            done = elapsed > -TIME_TOLERANCE
            share = np.clip(elapsed / self.duration, 0, 1) if self.duration else done
            block.values[:, site.columns] += np.outer(self.goal * share, effect)

        return alter
