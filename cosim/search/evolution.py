"""Proposes attacks made of `waveform` signals, by an elitist evolutionary algorithm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from cosim.search.surface import Handle, Surface, attacker_of
from cosim.streams import Array

T = TypeVar("T")

_EFFECTS = {"add": 0.5, "scale": 0.12, "value": 0.05, "silence": 0.15, "stamp": 0.1, "flags": 0.08}
_SHAPES = {"step": 0.2, "ramp": 0.25, "pulses": 0.4, "pulse": 0.15}
_FLAGS: tuple[list[str], ...] = (
    [],
    ["invalid"],
    ["unsynchronised"],
    ["unsynchronised", "unlocked", "time-error"],
)
_DECADES = (-2.0, 1.3)  # of a new signal's size, around the typical one
_LARGEST = 100.0  # typical sizes; more fits into no frame
_TYPICAL_STAMP, _TYPICAL_SCALE = 3e-4, 0.2
_RANDOM_TRIALS = 16  # before there is anything to learn from
_NEW_SHARE = 0.3  # of the later trials, which owe nothing to earlier ones
_UNSCREENED_SHARE = (
    0.25  # of the draws of a channel, since a defence may read what nothing else does
)
_LONG_SHARE = 0.06  # of new attacks; a long run costs as much as several short ones
_MOST_SIGNALS_A_METER = 3
_NO_HARM = 1e-8  # a merit below this is nothing to build on


@dataclass(frozen=True)
class Signal:
    """One `waveform` entry. Its `size` counts in typical sizes, and `start` is in s."""

    handle: Handle
    # One of the handle's channels, or else all of them.
    part: str | None
    effect: str
    size: float
    start: float
    shape: str = "step"
    # A ramp's share of what is left of the run.
    rise: float = 1.0
    width: float = 1.0
    duty: float = 0.5
    flags: int = 0


@dataclass(frozen=True)
class Candidate:
    signals: tuple[Signal, ...]
    duration: float
    # Which of the surface's lists of events.
    events: int = 0

    @property
    def meters(self) -> list[str]:
        return list(dict.fromkeys(signal.handle.meter for signal in self.signals))


def crude(surface: Surface, handles: Sequence[Handle]) -> dict[str, Any]:
    """Return a step of the typical size on each handle."""
    start = round(surface.event_time / 2, 1)
    signals = tuple(Signal(handle, None, "add", 1.0, start) for handle in handles)
    return as_values(surface, Candidate(signals, surface.durations[0]))


def as_values(surface: Surface, candidate: Candidate) -> dict[str, Any]:
    """Return a candidate as the scenario's settings, by their `--set` paths."""
    values: dict[str, Any] = {
        f"federates.{attacker_of(stream)}.attacks": [
            _entry(signal, candidate.duration)
            for signal in candidate.signals
            if signal.handle.stream == stream
        ]
        for stream in surface.streams
    }
    if surface.events:
        values[f"federates.{surface.grid}.events"] = surface.events[candidate.events]
    return values | {"duration": candidate.duration}


def _entry(signal: Signal, duration: float) -> dict[str, Any]:
    handle, size = signal.handle, signal.size
    entry: dict[str, Any] = {"kind": "waveform", "target": handle.meter}
    if signal.effect in ("add", "scale", "value"):
        entry["channels"] = signal.part or handle.quantity
    amount = f"{size * handle.typical:.3g} {handle.unit}".strip()
    entry[signal.effect] = {
        "add": amount,
        "value": amount,
        "scale": round(1 + size * _TYPICAL_SCALE, 5),
        "stamp": _rounded(size * _TYPICAL_STAMP),
        "silence": True,
        "flags": _FLAGS[signal.flags],
    }[signal.effect]
    entry["start"] = signal.start
    if signal.shape == "ramp" and signal.effect not in ("silence", "flags"):
        entry["over"] = _rounded(signal.rise * max(duration - signal.start, 0))
    if signal.shape in ("pulse", "pulses"):
        entry["width"] = _rounded(signal.width)
    if signal.shape == "pulses":
        entry["period"] = _rounded(signal.width / signal.duty)
    return entry


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


class Evolution:
    """Most of a batch are mutations of the best attacks so far, and the rest are new.

    As with `Optimiser`, what it proposes follows from the seed and from what it was told.
    """

    def __init__(
        self, surface: Surface, weights: Array, limit: int | None, seed: int, learning: bool
    ) -> None:
        self._surface, self._random = surface, np.random.default_rng([seed, 1])
        self._limit, self._learning = min(limit or math.inf, len(surface.meters)), learning
        even = np.full(len(weights), 1 / len(weights))
        screened = weights / weights.sum() if weights.any() else even
        self._weights = (1 - _UNSCREENED_SHARE) * screened + _UNSCREENED_SHARE * even
        self._merits: dict[Candidate, float] = {}
        self._asked: list[Candidate] = []

    def ask(self, count: int) -> list[dict[str, Any]]:
        harmful = (one for one, merit in self._merits.items() if merit > _NO_HARM)
        ranked = sorted(harmful, key=lambda one: -self._merits[one])
        parents = ranked if self._learning and len(self._merits) >= _RANDOM_TRIALS else []
        self._asked = []
        while len(self._asked) < count:
            if not parents or self._chance(_NEW_SHARE):
                candidate = self._new()
            else:
                candidate = parents[min(int(self._random.geometric(0.35)), len(parents)) - 1]
                for _ in range(self._random.geometric(0.6)):
                    candidate = self._mutated(candidate)
            if candidate not in self._merits and candidate not in self._asked:
                self._asked.append(candidate)
        return [as_values(self._surface, candidate) for candidate in self._asked]

    def tell(self, merits: Sequence[float]) -> None:
        self._merits.update(zip(self._asked, merits, strict=True))

    def _new(self) -> Candidate:
        surface = self._surface
        events = self._index(len(surface.events)) if surface.events and self._chance(0.4) else 0
        duration = surface.durations[0]
        if surface.durations[1:] and self._chance(_LONG_SHARE):
            duration = self._pick(surface.durations[1:])
        signal = self._signal(self._handle(surface.meters))
        if duration > surface.durations[0]:
            signal = replace(signal, shape="ramp", rise=1.0)
        candidate = Candidate((signal,), duration, events)
        for _ in range(self._random.geometric(0.7) - 1):
            candidate = self._with_signal(candidate, candidate.meters)
        # More meters mostly do more harm.
        while len(candidate.meters) < self._limit and self._chance(0.85):
            candidate = self._with_signal(candidate, self._recruits(candidate))
        return candidate

    def _mutated(self, candidate: Candidate) -> Candidate:
        surface, signals = self._surface, list(candidate.signals)
        which = self._index(len(signals))
        signal, factor = signals[which], 10 ** self._random.normal(0.1, 0.35)
        moves = {"size": 4, "sizes": 2, "width": 3, "start": 1.5, "shape": 1, "channel": 2}
        moves |= {"meter": 1, "more": 2, "fewer": 0.7, "events": 1, "duration": 0.3}
        match self._weighted(moves):
            case "size":
                signals[which] = _resized(signal, factor * (-1 if self._chance(0.15) else 1))
            case "sizes":
                signals = [_resized(one, factor) for one in signals]
            case "width":
                width = max(
                    signal.width * 10 ** self._random.normal(0, 0.25), self._frame(signal.handle)
                )
                duty = float(np.clip(signal.duty + self._random.normal(0, 0.15), 0.05, 0.95))
                signals[which] = replace(
                    signal, width=width, duty=duty, rise=min(signal.rise * factor, 1)
                )
            case "start":
                start, every = self._start(), self._chance(0.5)
                signals = [replace(s, start=start) if every or s is signal else s for s in signals]
            case "shape":
                new = self._signal(signal.handle)
                signals[which] = replace(signal, shape=new.shape, width=new.width, duty=new.duty)
            case "channel":
                signals[which] = self._moved(signal, [signal.handle.meter])
            case "meter":
                others = Candidate(tuple(signals[:which] + signals[which + 1 :]), 0)
                free = len(others.meters) < self._limit
                signals[which] = self._moved(signal, surface.meters if free else others.meters)
            case "more":
                free = len(candidate.meters) < self._limit
                return self._with_signal(
                    candidate, self._recruits(candidate) if free else candidate.meters
                )
            case "fewer" if signals[1:]:
                del signals[which]
            case "events" if surface.events:
                return replace(candidate, events=self._index(len(surface.events)))
            case "duration":
                return replace(candidate, duration=self._pick(surface.durations))
        return replace(candidate, signals=tuple(signals))

    def _with_signal(self, candidate: Candidate, meters: Sequence[str]) -> Candidate:
        """Add a copy of one of its signals, a signal that follows one, or an unrelated one."""
        model = self._pick(candidate.signals)
        if sum(s.handle.meter in meters for s in candidate.signals) >= _MOST_SIGNALS_A_METER * len(
            meters
        ):
            return candidate
        way = self._weighted({"copy": 2, "sequel": 1, "new": 1})
        signal = self._moved(model, meters) if way == "copy" else self._signal(self._handle(meters))
        if way == "sequel":
            effect = "silence" if self._chance(0.5) else signal.effect
            signal = replace(
                signal, effect=effect, shape="step", start=round(model.start + model.width, 2)
            )
        return replace(candidate, signals=(*candidate.signals, signal))

    def _recruits(self, candidate: Candidate) -> list[str]:
        """Return the meters that it may take next: mostly neighbours, which check each other."""
        held = candidate.meters
        near = [m for meter in held for m in self._surface.neighbours[meter] if m not in held]
        return (
            near
            if near and self._chance(0.7)
            else [m for m in self._surface.meters if m not in held]
        )

    def _moved(self, signal: Signal, meters: Sequence[str]) -> Signal:
        """Return the same signal elsewhere, mostly on the same quantity, and on the same branch."""
        handle = self._handle(meters, signal.handle.quantity if self._chance(0.7) else None)
        stays = handle != signal.handle and signal.part in (None, *handle.parts)
        part = signal.part if stays else self._pick((None, *handle.parts))
        return replace(signal, handle=handle, part=part)

    def _signal(self, handle: Handle) -> Signal:
        random, frame = self._random, self._frame(handle)
        return Signal(
            handle,
            self._pick(handle.parts) if self._chance(0.4) else None,
            self._weighted(_EFFECTS),
            size=self._pick((-1, 1, 1)) * 10 ** random.uniform(*_DECADES),
            start=self._start(),
            shape=self._weighted(_SHAPES),
            rise=random.uniform(0.2, 1),
            width=frame * 40 ** random.uniform(),
            duty=random.uniform(0.15, 0.8),
            flags=self._index(len(_FLAGS)),
        )

    def _start(self) -> float:
        """The first sample, or some time before or just after the real event."""
        latest = 1.1 * self._surface.event_time
        return 0.0 if self._chance(0.25) else round(self._random.uniform(0, latest), 1)

    def _frame(self, handle: Handle) -> float:
        return 1 / (self._surface.streams[handle.stream].rate or 1.0)

    def _handle(self, meters: Sequence[str], quantity: str | None = None) -> Handle:
        handles, among = self._surface.handles, set(meters)
        weights = self._weights * [handle.meter in among for handle in handles]
        alike = weights * [handle.quantity == quantity for handle in handles]
        weights = alike if alike.any() else weights
        return handles[self._random.choice(len(handles), p=weights / weights.sum())]

    def _weighted(self, weights: dict[str, float]) -> str:
        shares = np.array(list(weights.values()))
        return list(weights)[self._random.choice(len(shares), p=shares / shares.sum())]

    def _pick(self, options: Sequence[T]) -> T:
        return options[self._index(len(options))]

    def _index(self, count: int) -> int:
        return int(self._random.integers(count))

    def _chance(self, probability: float) -> bool:
        return bool(self._random.random() < probability)


def _resized(signal: Signal, factor: float) -> Signal:
    return replace(signal, size=float(np.clip(signal.size * factor, -_LARGEST, _LARGEST)))
