"""The attacker, which carries out any number of attacks on one stream."""

from typing import Any

import numpy as np

from cosim import Block, Channel, Federate, Field, Input, Output, SettingError, Stream
from cosim.streams import wrap_angle
from federates.attack.base import Alteration, Attack, Commanding, Orders, Site
from federates.attack.choice import AnyAttack
from federates.attack.footprint import traced


class Attacker(Federate):
    """Alters any channels of the stream that it intercepts, or sends forged commands.

    Attacks may overlap, and act in the order listed. The labels come from comparing what goes in
    with what comes out, so an attack that changes nothing is not counted. Beside the kinds
    below, `kind` takes your own as `./my_file.py:Class` or `my_package.module:Class`.
    """

    role = "attack"

    class Settings(Federate.Settings):
        attacks: list[AnyAttack] = Field([], description="What it does")

    settings: Settings
    stream = Input(
        "Any stream. One that only sends commands needs none", intercept=True, optional=True
    )
    commands = Output("What `command` and `load-altering` send, for the grid's `commands`")

    def setup(self) -> None:
        self._alterations: list[Alteration] = []
        self._orders: list[tuple[Attack, Orders]] = []
        entries = self.summary.setdefault("attack_entries", [])
        for position, attack in enumerate(self.settings.attacks):
            with self.checking(f"attacks[{position}]"):
                kind = getattr(attack, "kind", "").rpartition(":")[2]
                entries.append({"kind": kind, "start": attack.start})
                if isinstance(attack, Commanding):
                    self._command(attack, entries[-1])
                else:
                    self._alter(attack, position, entries[-1])
            if attack.start > self.context.duration:
                self.notes.append(f"attacks[{position}] starts after the run has ended.")
        wrapped = bool(self.stream.meta.get("wrapped"))
        self._angles = np.flatnonzero([wrapped and c.unit == "rad" for c in self.stream.channels])
        if names := dict.fromkeys(name for _, orders in self._orders for name in orders.channels):
            units = ["" if name.endswith(".closed") else "pu" for name in names]
            self.commands = Stream(list(map(Channel, names, units)))

    def step(self, stream: Block) -> Any:
        written = {"commands": self._commands(stream)} if self._orders else {}
        angles = stream.values.take(self._angles, axis=1)
        for alter in self._alterations:
            alter(stream)
        if angles.size:
            altered = stream.values[:, self._angles]
            wrapped = np.where(altered == angles, angles, wrap_angle(altered))
            stream.values[:, self._angles] = wrapped
        if not written:
            return stream
        return written | ({"stream": stream} if self.intercepting else {})

    def _alter(self, attack: Attack, position: int, entry: dict[str, Any]) -> None:
        if not self.intercepting:
            raise SettingError("kind", "for this, the attacker needs a stream to `intercept`.")
        site = Site(self.stream, attack.locate(self.stream), self.random(str(position)))
        alter = attack.prepare(site)
        # The labels say all about a lone attack. Several must be told apart.
        if len(self.settings.attacks) > 1:
            alter = traced(alter, site, entry.setdefault("altered", {}))
        self._alterations.append(alter)

    def _command(self, attack: Commanding, entry: dict[str, Any]) -> None:
        if attack.channels:
            raise SettingError("channels", "this attack sends commands, and alters no channel.")
        orders = attack.orders(self.context.grid or Stream(), self.stream)
        self._orders.append((attack, orders))
        span = [attack.start, attack.duration and attack.start + attack.duration]
        entry["altered"] = {name.partition(".")[0]: span for name in orders.channels}

    def _commands(self, seen: Block) -> Block:
        """Set-points of several attacks add up. For a breaker, the last one listed counts."""
        now, values = self.window.end, np.full(len(self.commands), np.nan)
        for attack, orders in self._orders:
            value = orders.value(seen, len(attack.active(np.array([now]))) > 0)
            for name, column in zip(
                orders.channels, self.commands.index(orders.channels), strict=True
            ):
                if not np.isnan(value):
                    adds = not name.endswith(".closed")
                    values[column] = value + adds * np.nan_to_num(values[column])
        return self.commands.block(now, values, missing=np.isnan(values))
