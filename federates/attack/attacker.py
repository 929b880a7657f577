"""The attacker, which carries out any number of attacks on one stream."""

from typing import Any

import numpy as np

from cosim import Block, Federate, Field, Input
from cosim.streams import wrap_angle
from federates.attack.base import Alteration, Site
from federates.attack.choice import AnyAttack
from federates.attack.footprint import traced


class Attacker(Federate):
    """Alters any channels of the stream that it intercepts.

    Attacks may overlap, and act in the order listed. The labels come from comparing what goes in
    with what comes out, so an attack that changes nothing is not counted. Beside the kinds
    below, `kind` takes your own as `./my_file.py:Class` or `my_package.module:Class`.
    """

    role = "attack"

    class Settings(Federate.Settings):
        attacks: list[AnyAttack] = Field([], description="What it does")

    settings: Settings
    stream = Input("Any stream", intercept=True)

    def setup(self) -> None:
        self._alterations: list[Alteration] = []
        entries = self.summary.setdefault("attack_entries", [])
        for position, attack in enumerate(self.settings.attacks):
            with self.checking(f"attacks[{position}]"):
                site = Site(self.stream, attack.locate(self.stream), self.random(str(position)))
                alter = attack.prepare(site)
                kind = getattr(attack, "kind", "").rpartition(":")[2]
                entry: dict[str, Any] = {"kind": kind, "start": attack.start}
                # The labels say all about a lone attack. Several must be told apart.
                if len(self.settings.attacks) > 1:
                    alter = traced(alter, site, entry.setdefault("altered", {}))
                self._alterations.append(alter)
                entries.append(entry)
            if attack.start > self.context.duration:
                self.notes.append(f"attacks[{position}] starts after the run has ended.")
        wrapped = bool(self.stream.meta.get("wrapped"))
        self._angles = np.flatnonzero([wrapped and c.unit == "rad" for c in self.stream.channels])

    def step(self, stream: Block) -> Block:
        angles = stream.values[:, self._angles]
        for alter in self._alterations:
            alter(stream)
        altered = stream.values[:, self._angles]
        stream.values[:, self._angles] = np.where(altered == angles, angles, wrap_angle(altered))
        return stream
