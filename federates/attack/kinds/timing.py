"""Attacks on time synchronisation."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from cosim import Block, Field, Seconds, SettingError, Stream
from cosim.settings import OneOrMore
from cosim.streams import MISSING, TIME_TOLERANCE, Array
from cosim.units import Fraction
from federates.attack.base import Alteration, Attack, Site
from federates.attack.concealment import with_odd_bits
from federates.communication.interference import Interference
from federates.names import Name, network_of, nominal_hz
from federates.timing.networked import REQUEST, ROGUE, SYNC
from federates.timing.strategies import Strategy, share_of_goal

_ROUNDING = 1e-15  # s/s


class _Shift(Attack):
    default_quantities: ClassVar[tuple[str, ...]] = ("offset", "va", "ia")
    # Whether all targets get the same noise.
    in_step: ClassVar[bool] = False

    goal: Seconds = Field(description="The final shift")
    strategy: Strategy = Field("rectangular", description="The shape of the rate over `duration`")
    noise: Fraction = Field(
        0.0, ge=0, description="Standard deviation of each second's rate, relative to that rate"
    )

    def prepare(self, site: Site) -> Alteration:
        attacked = site.channels
        turns = any(channel.unit == "rad" for channel in attacked.channels)
        hertz = nominal_hz(site.stream, site.notes if turns else None)
        effects = {"s": 1.0, "rad": -2 * np.pi * hertz}
        if not {channel.unit for channel in attacked.channels} <= set(effects):
            raise SettingError("channels", "a time shift applies to time offsets and angles.")
        self._check_shape()
        effect = np.array([effects[channel.unit] for channel in attacked.channels])
        position = {t: 0 if self.in_step else i for i, t in enumerate(attacked.targets)}
        owners = np.array([position[channel.target] for channel in attacked.channels])
        deviation = self.noise * math.sqrt(site.stream.rate or 1.0)
        reached, strayed = 0.0, np.zeros(owners.max() + 1)

        def alter(block: Block) -> None:
            nonlocal reached, strayed
            if not len(block):
                return
            share = self._share(block.time - self.start)[:, None]
            if not share.any():
                return
            if deviation:
                steps = np.diff(share[:, 0], prepend=reached)
                moving = np.flatnonzero(steps)
                walk = np.zeros((len(block), len(strayed)))
                draws = site.random.standard_normal((len(moving), len(strayed)))
                walk[moving] = deviation * steps[moving, None] * draws
                walk[0] += strayed
                walk = walk.cumsum(axis=0)
                reached, strayed = share[-1, 0], walk[-1]
                share = share + walk[:, owners]
            block.values[:, site.columns] += self.goal * share * effect

        return alter

    def _check_shape(self) -> None:
        if self.duration is None and (self.noise or self.strategy != "rectangular"):
            raise SettingError("duration", "a `strategy` or `noise` needs a duration.")

    def _share(self, elapsed: Array) -> Array:
        if self.duration is None:
            return np.asarray(elapsed > -TIME_TOLERANCE, dtype=float)
        return share_of_goal(self.strategy, elapsed / self.duration)


class TimeShift(_Shift):
    """Pulls time ahead by `goal` over `duration`, or at once without one, and then holds it there.

    On a time source it shifts the reference. On phasors it turns angles as that clock error would.
    """

    kind: Literal["time-shift"]


class HideShift(_Shift):
    """Forges a clock's `servo` log, so that it shows nothing of a `time-shift`.

    Give it that attack's settings, and both attackers the same `campaign`. It takes the servo's
    answer to the shift out of the log. That is exact unless the clock steps or slews at its limit.
    """

    default_quantities = ("error", "adjustment")

    kind: Literal["hide-shift"]

    def prepare(self, site: Site) -> Alteration:
        stream, clocks = site.stream, site.channels.targets
        if (
            "integral_gain" not in stream.meta
            or not stream.rate
            or f"{clocks[0]}.error" not in stream
        ):
            raise SettingError("kind", "for this, intercept the `servo` of a `clock`.")
        for setting in ("channels", "noise"):
            if getattr(self, setting):
                raise SettingError(setting, "a forged log cannot have this.")
        self._check_shape()
        errors, steering = (
            stream.index(f"{c}.{q}" for c in clocks) for q in ("error", "adjustment")
        )
        proportional, integral = stream.meta["proportional_gain"], stream.meta["integral_gain"]
        rate = stream.rate
        offset, integrator, adjustment, logged = np.zeros((4, len(clocks)))
        sent = np.zeros((2, len(clocks)))

        def alter(block: Block) -> None:
            shifts = self.goal * self._share(block.time - self.start)
            for row, shift in zip(block.values, shifts, strict=True):
                lost = np.isnan(row[errors])
                error = np.where(lost, 0.0, offset - shift)
                integrator[:] += integral * error * rate
                # In holdover, linuxptp leaves its last correction in force.
                steers = ~(lost & (row[steering] == logged))
                np.copyto(adjustment, integrator + proportional * error * rate, where=steers)
                offset[:] -= adjustment / rate
                logged[:] = row[steering]
                false = with_odd_bits(row[errors] - error, row[errors])
                row[errors] = np.where(error == 0, row[errors], false)
                # The servo's own formula gives the same, but with the rounding of an honest log.
                lawful = sent[1] + rate * (
                    integral * row[errors] + proportional * (row[errors] - sent[0])
                )
                row[steering] -= adjustment
                same = (error != 0) & (np.abs(lawful - row[steering]) < _ROUNDING)
                row[steering] = np.where(same, lawful, row[steering])
                sent[:] = row[errors], row[steering]

        return alter


class CoordinatedShift(_Shift):
    """Shifts the target with the fewest other PMUs that leave an estimator's residual unchanged.

    A PMU tells the voltage at its own bus and, through its currents, at the neighbouring ones. Two
    that tell the same voltage check each other, so the shift spreads to every PMU that is checked
    by a shifted one. The stream's targets are taken to be where the PMUs are.
    """

    in_step = True

    kind: Literal["coordinated-shift"]

    def _targets(self, stream: Stream) -> set[str]:
        seen = {target: {target} for target in stream.targets}
        for branch in network_of(stream, "kind").branches:
            for end in {branch.from_bus, branch.to_bus} & seen.keys():
                seen[end] |= {branch.from_bus, branch.to_bus}
        shifted: set[str] = set()
        joining = super()._targets(stream)
        while joining:
            shifted |= joining
            turned = set().union(*(seen[target] for target in joining))
            joining = {target for target in seen.keys() - shifted if seen[target] & turned}
        return shifted


class PtpDelay(Attack):
    """Holds PTP messages back in one direction, which moves the clock by half of that time.

    No message is altered, so authentication does not help. The measured path delay grows too.

    An attacker that intercepts a time source delays the messages of the buses in `target`. One that
    intercepts nothing acts through a `network`'s `commands`: on the messages that pass one node, or
    on a link, given as [from, to]. On a link, `to-master` picks the delay requests of both ways.
    """

    default_quantities = ("offset", "delay")

    kind: Literal["ptp-delay"]
    by: Seconds = Field(gt=0, description="The added delay")
    direction: Literal["from-master", "to-master"] = Field(
        "from-master", description="Delay from the master sets the clock back"
    )
    over: Seconds = Field(0.0, ge=0, description="Time in which the delay builds up")

    def interference(self, intercepting: bool) -> list[Interference] | None:
        if intercepting:
            return None
        if len(self.target) not in (1, 2):
            raise SettingError("target", "give one link as [from, to], or one node.")
        kind = SYNC if self.direction == "from-master" else REQUEST
        hold = Interference("hold", traffic=(kind,), delay=self.by, over=self.over)
        if len(self.target) == 1:
            return [replace(hold, nodes=tuple(self.target))]
        hold = replace(hold, link=(self.target[0], self.target[1]))
        return [replace(hold, traffic=(SYNC, REQUEST), one_way=True) if kind == SYNC else hold]

    def prepare(self, site: Site) -> Alteration:
        effects = {"offset": -0.5 if self.direction == "from-master" else 0.5, "delay": 0.5}
        quantities = [channel.quantity for channel in site.channels.channels]
        if set(quantities) != set(effects):
            message = "this needs the offset and the delay of a time source with `kind: ptp`."
            raise SettingError("kind", message)
        effect = self.by * np.array([effects[quantity] for quantity in quantities])

        def alter(block: Block) -> None:
            rows = self.active(block.time)
            elapsed = block.time[rows, None] - self.start
            share = np.clip(elapsed / self.over, 0, 1) if self.over else 1.0
            block.values[np.ix_(rows, site.columns)] += share * effect

        return alter


class RogueMaster(Attack):
    """A node of a `network` announces a better clock than any grandmaster, and gives a false time.

    It falls silent when the attack ends. Wire the attacker's `commands` to the network's.
    """

    kind: Literal["rogue-master"]
    target: OneOrMore[Name] = Field(min_length=1, description="The nodes from which it announces")
    offset: Seconds = Field(description="How far its time is ahead")
    over: Seconds = Field(0.0, ge=0, description="Time in which the offset builds up")

    def interference(self, intercepting: bool) -> list[Interference]:
        details = {"offset": self.offset}
        return [Interference(ROGUE, tuple(self.target), over=self.over, details=details)]


class Jam(Attack):
    """Blocks a time reference, so that the clock goes into holdover."""

    kind: Literal["jam"]

    def _default_columns(self, quantities: Mapping[int, str]) -> set[int]:
        if "offset" not in quantities.values():
            raise SettingError("kind", "this needs a time reference. For other data, use `drop`.")
        return set(quantities)

    def prepare(self, site: Site) -> Alteration:
        def alter(block: Block) -> None:
            jammed = np.ix_(self.active(block.time), site.columns)
            block.values[jammed] = np.nan
            block.quality[jammed] |= MISSING

        return alter
