"""The attacker, which carries out any number of attacks on one stream."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cosim import Block, Channel, Federate, Field, Input, Output, SettingError, Stream
from cosim.errors import ContractError
from cosim.federate import Service
from cosim.meta import Meta
from cosim.streams import TIME_TOLERANCE, wrap_angle
from federates.attack.base import Alteration, Attack, Commanding, Orders, Site, sparing
from federates.attack.choice import AnyAttack, is_bundled
from federates.attack.concealment import concealed
from federates.attack.footprint import traced
from federates.attack.on_network import Passage, Schedule, scheduled
from federates.communication.interference import Interference
from federates.grid.inverter_settings import UNITS


class Attacker(Federate):
    """Alters any channels of the stream that it intercepts, or sends forged commands.

    Attacks may overlap, and act in the order listed. The labels come from comparing what goes in
    with what comes out, so an attack that changes nothing is not counted. Beside the kinds
    below, `kind` takes your own as `./my_file.py:Class` or `my_package.module:Class`.
    """

    role = "attack"

    class Settings(Federate.Settings):
        attacks: list[AnyAttack] = Field([], description="What it does")
        conceal: bool | None = Field(
            None,
            description="Keep the instrument's noise, rounding, scans and dead bands, and let a "
            "PMU's frequency follow its false angle",
        )
        campaign: str | None = Field(
            None, description="Any name. Attacks that share it and their `start` are scored as one"
        )

    settings: Settings
    stream = Input(
        "Any stream. One that only sends commands needs none", intercept=True, optional=True
    )
    network = Service("The network whose routers an attack's `via` names", optional=True)
    commands = Output("What it tells a grid or a network, for their `commands`")

    def setup(self) -> None:
        self._alterations: list[Alteration] = []
        self._orders: list[tuple[Attack, Orders, dict[str, list[float | None]]]] = []
        self._interference: list[Interference] = []
        self._passages: list[tuple[int, Passage]] = []
        entries = self.summary.setdefault("attack_entries", [])
        if self.settings.campaign:
            self.summary["campaign"] = self.settings.campaign
        for position, attack in enumerate(self.settings.attacks):
            with self.checking(f"attacks[{position}]"):
                kind = getattr(attack, "kind", "").rpartition(":")[2]
                entries.append(
                    {"kind": kind, "start": attack.start, "size": attack.size_in_words()}
                )
                if (actions := attack.interference(self.intercepting)) is not None:
                    self._interfere(scheduled(attack, actions), position, entries[-1])
                elif isinstance(attack, Commanding):
                    self._command(attack, position, entries[-1])
                else:
                    self._alter(attack, position, entries[-1])
            if attack.start > self.context.duration:
                self.notes.append(f"attacks[{position}] starts after the run has ended.")
        wrapped = bool(self.stream.meta.get("wrapped"))
        self._angles = np.flatnonzero([wrapped and c.unit == "rad" for c in self.stream.channels])
        self._schedule = Schedule(self._interference)
        ordered = [name for _, orders, _ in self._orders for name in orders.channels]
        if names := dict.fromkeys([*ordered, *self._schedule.channels]):
            units = ["" if name.endswith((".closed", ".attacked")) else "pu" for name in names]
            units = [UNITS.get(n.partition(".")[2], u) for n, u in zip(names, units, strict=True)]
            meta = Meta()
            if self._interference:
                meta["interference"] = [action.to_json() for action in self._interference]
            self.commands = Stream(list(map(Channel, names, units)), None, meta)
        self._orders.sort(key=lambda order: order[0].start)
        self._sent = np.full(len(names), np.nan)

    def connect(self) -> None:
        for position, passage in self._passages:
            with self.checking(f"attacks[{position}]"):
                passage.connect(self.network, self.name)

    def step(self, stream: Block, network: Block | None = None) -> Any:
        sent = [self._schedule.block(self.commands, self.window)] if self._interference else []
        if self._orders:
            sent += [self._commands(seen, now) for seen, now in self._instants(stream)]
        written = {"commands": Block.join(sent)} if sent else {}
        angles = stream.values.take(self._angles, axis=1)
        for alter in self._alterations:
            alter(stream)
        if angles.size:
            altered = stream.values[:, self._angles]
            wrapped = np.where(altered == angles, angles, wrap_angle(altered))
            stream.values[:, self._angles] = wrapped
        if not (self._interference or self._orders):
            return stream
        return written | ({"stream": stream} if self.intercepting else {})

    def _alter(self, attack: Attack, position: int, entry: dict[str, Any]) -> None:
        if not self.intercepting:
            raise SettingError("kind", "for this, the attacker needs a stream to `intercept`.")
        random = self.random(self._number(position))
        site = Site(self.stream, attack.locate(self.stream), random, self.notes)
        alter = attack.prepare(site)
        if not is_bundled(attack):
            alter = _in_place(alter)
        if self.settings.conceal:
            alter = concealed(alter, site, attack.replaces_noise())
        if self.settings.conceal or not is_bundled(attack):
            # It may reach beyond its channels, as a = H c does.
            site = replace(site, columns=np.arange(len(self.stream)))
        if routers := _routers(attack):
            passage = Passage(self.network, routers)
            self._passages.append((position, passage))
            alter, entry["via"] = passage.confine(alter), passage.routers
        if protected := self.context.protected:
            alter = sparing(protected, self.stream, alter)
        if attack.cut_off is not None:
            alter = _until(attack.cut_off, alter)
        # The labels say all about a lone attack. Several must be told apart.
        if len(self.settings.attacks) > 1:
            alter = traced(alter, site, entry.setdefault("altered", {}))
        self._alterations.append(alter)

    def _number(self, position: int) -> str:
        """Number by start, so that a later attack leaves the draws alone wherever it is listed."""
        starts = [(attack.start, i) for i, attack in enumerate(self.settings.attacks)]
        return str(sorted(starts).index(starts[position]))

    def _interfere(self, actions: list[Interference], position: int, entry: dict[str, Any]) -> None:
        key, spans = f"{self.name}/{self._number(position)}", entry.setdefault("altered", {})
        for action in actions:
            self._interference.append(
                replace(action, attacker=self.name, position=position, key=key)
            )
            end = action.end if math.isfinite(action.end) else None
            spans |= {target: [action.start, end] for target in action.targets}

    def _command(self, attack: Commanding, position: int, entry: dict[str, Any]) -> None:
        if attack.channels:
            raise SettingError("channels", "this attack sends commands, and alters no channel.")
        if attack.via:
            raise SettingError("via", "this attack sends commands, and alters no packet.")
        orders = attack.orders(self.context.grid or Stream(), self.stream)
        self._orders.append((attack, orders, entry.setdefault("altered", {})))
        exchange, duration = self.context.exchange, self.context.duration
        first = exchange * max(math.ceil(attack.start / exchange - TIME_TOLERANCE), 1)
        heard = first < duration - TIME_TOLERANCE and _is_on(attack, first)
        if not (heard or self._on_delivery) and attack.start <= duration:
            self.notes.append(
                f"attacks[{position}] does nothing, because the grid takes commands only every "
                f"{exchange:g} s, and not once while it lasts. Shorten `exchange`."
            )

    @property
    def _on_delivery(self) -> bool:
        return (self.context.grid or Stream()).meta.get("on_delivery", False)

    def _instants(self, seen: Block) -> list[tuple[Block, float]]:
        """Return each time at which it sends commands, after what it has seen since the last.

        A grid that obeys on delivery gets them as an attack begins or ends, and with each sample.
        """
        start, end = self.window.start, self.window.end
        if not self._on_delivery:
            return [(seen, end)]
        edges = {
            edge
            for attack, _, _ in self._orders
            for edge in (attack.start, attack.start + (attack.duration or math.inf), attack.cut_off)
            if edge is not None
            and (start + TIME_TOLERANCE if start else -1) < edge <= end + TIME_TOLERANCE
        }
        times = sorted(edges.union(seen.delivered.tolist()))
        rows = [0, *np.searchsorted(seen.delivered, times, side="right")]
        return [(seen.rows(slice(rows[i], rows[i + 1])), now) for i, now in enumerate(times)]

    def _commands(self, seen: Block, now: float) -> Block:
        """Set-points of several attacks add up. Otherwise the one that began last counts."""
        values = np.full(len(self.commands), np.nan)
        fresh = np.zeros(len(values), dtype=bool)
        for attack, orders, spans in self._orders:
            on = _is_on(attack, now)
            # Even a set-point of zero, sent ahead of the attack, would stir the grid's solver.
            if np.isnan(sent := orders.value(seen, on)).all() or not (on or spans):
                continue
            each = np.broadcast_to(sent, len(orders.channels))
            for name, value in dict(zip(orders.channels, each, strict=True)).items():
                (column,), target = self.commands.index([name]), name.partition(".")[0]
                is_breaker = name.endswith(".closed")
                adds = not (is_breaker or name.partition(".")[2] in UNITS)
                values[column] = value + adds * np.nan_to_num(values[column])
                if on and target not in spans:
                    spans[target], fresh[column] = [now, None], is_breaker
                elif not on and target in spans and spans[target][1] is None:
                    spans[target][1] = now
        # The grid acts on a change, so a breaker's last command is repeated by way of its opposite.
        repeated = fresh & (values == self._sent)
        rows = np.array([np.where(repeated, 1 - values, np.nan)] * int(repeated.any()) + [values])
        self._sent = np.where(np.isnan(values), self._sent, values)
        return self.commands.block(np.full(len(rows), now), rows, missing=np.isnan(rows))


def _routers(attack: Attack) -> list[str] | None:
    """Return an attack's `via`, unless a user's own kind has a setting of that name."""
    fields = type(attack).model_fields["via"], Attack.model_fields["via"]
    return attack.via if fields[0].description == fields[1].description else None


def _in_place(alter: Any) -> Alteration:
    """Refuse the two slips by which a user's own kind of attack would do nothing."""
    if not callable(alter):
        raise SettingError("kind", "its `prepare` must return a function that alters a block.")

    def checked(block: Block) -> None:
        result = alter(block)
        if isinstance(result, Block) and not np.array_equal(result.values, block.values, True):
            raise ContractError("an attack must alter `block.values` in place, not return a copy.")

    return checked


def _is_on(attack: Attack, time: float) -> bool:
    is_cut = attack.cut_off is not None and time >= attack.cut_off - TIME_TOLERANCE
    return not is_cut and len(attack.active(np.array([time]))) > 0


def _until(end: float, alter: Alteration) -> Alteration:
    """Wrap an alteration so that it leaves the samples from `end` on as they came."""

    def alter_until(block: Block) -> None:
        late = block.time >= end - TIME_TOLERANCE
        came = block.rows(late)
        alter(block)
        block.time[late], block.values[late] = came.time, came.values
        block.quality[late] = came.quality

    return alter_until
