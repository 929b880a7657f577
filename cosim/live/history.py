"""Keeps a run's last minute, what is attacked and blamed, and a log of what has happened."""

from collections import Counter, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.live.actions import Item
from cosim.live.episode import Episode
from cosim.live.signals import Signals
from cosim.report.words import listed
from cosim.results import operations
from cosim.results.intervals import per_target
from cosim.results.summary import operations_in
from cosim.scenario.plan import Plan
from cosim.streams import TIME_TOLERANCE, Block

MOST_EVENTS = 200
_SPAN = 60.0  # s
_FEWEST_EXCHANGES, _MOST_EXCHANGES = 30, 3000
_MOST_VALUES = 10_000_000  # of all streams together, which shortens the span on a large grid
_HOLD = 2.0  # s; a score that hovers about its threshold is one alarm


class Event(NamedTuple):
    time: float
    kind: str
    text: str


@dataclass(frozen=True)
class Frame:
    """A run at one time. Nothing in it changes, so the server's thread reads it with no lock."""

    plan: Plan
    signals: Signals
    time: float
    span: float
    exchanges: Sequence[Mapping[str, Block]]
    latest: Mapping[str, Block]
    attacked: Collection[str]
    blamed: Collection[str]
    opened: Collection[str]
    shed: Collection[str]
    events: Sequence[Event]

    def blocks(self, stream: str) -> list[Block]:
        return [blocks[stream] for blocks in self.exchanges if stream in blocks]


class History:
    """Steps an episode, and takes note."""

    def __init__(self, episode: Episode, items: Iterable[Item]) -> None:
        self.episode, plan = episode, episode.plan
        self._signals = signals = Signals(plan)
        self._kept = signals.streams | {f"{name}.scores" for name in signals.detectors}
        streams = [plan.streams[name] for name in self._kept]
        exchange = plan.header.exchange
        values = sum(len(stream) * max((stream.rate or 0) * exchange, 1) for stream in streams)
        wanted = min(max(round(_SPAN / exchange), _FEWEST_EXCHANGES), _MOST_EXCHANGES)
        count = max(min(wanted, int(_MOST_VALUES // (values + 1))), 2)
        self._span = count * exchange
        self._exchanges: deque[dict[str, Block]] = deque(maxlen=count)
        self._latest: dict[str, Block] = {}
        self._events: deque[Event] = deque(maxlen=MOST_EVENTS)
        self._due = deque(sorted((i for i in items if not i.is_attack), key=lambda i: i.start))
        # The flags of attackers and detectors, and for each when its targets were last flagged.
        self._flags = {f"{name}.labels": "attack" for name in plan.labelled()}
        self._flags |= {f"{name}.alarms": "alarm" for name in signals.detectors}
        self._flagged: dict[str, dict[str, float]] = {name: {} for name in self._flags}
        self._commanded: dict[str, set[str]] = {}
        self._opened: set[str] | None = None
        # How often each breaker has moved since an attacker began to command it.
        self._moves: Counter[str] = Counter()
        self._operations: dict[str, int] = dict.fromkeys(plan.federates, 0)
        self._shed: set[str] = set()

    def step(self) -> None:
        blocks = {name: block for name, block in self.episode.step().items() if len(block)}
        kept = {name: block for name, block in blocks.items() if name in self._kept}
        self._exchanges.append(kept)
        self._latest |= kept
        events = self._commands()
        while self._due and self._due[0].start < self.episode.time - TIME_TOLERANCE:
            item = self._due.popleft()
            events.append(Event(item.start, "grid", item.text))
        events += self._operated()
        if self._signals.breakers in blocks:
            self._note_breakers(blocks[self._signals.breakers])
        for name in filter(blocks.__contains__, self._flags):
            events += self._edges(name, blocks[name])
        self._events += sorted(events, key=lambda event: event.time)

    def frame(self) -> Frame:
        def flagged(kind: str) -> set[str]:
            return {
                t for name, on in self._flagged.items() if self._flags[name] == kind for t in on
            }

        return Frame(
            self.episode.plan,
            self._signals,
            self.episode.time,
            self._span,
            tuple(self._exchanges),
            dict(self._latest),
            flagged("attack")
            | {t for on in self._commanded.values() for t in on if self._moves[t] < 2},
            flagged("alarm"),
            frozenset(self._opened or ()),
            frozenset(self._shed),
            sorted(self._events, key=lambda event: event.time),
        )

    def _edges(self, name: str, block: Block) -> list[Event]:
        kind, last, who = self._flags[name], self._flagged[name], name.partition(".")[0]
        on, began = per_target(block.stream, block.values > 0), {}
        for column in np.flatnonzero(on.any(axis=0)):
            target, times = block.stream.targets[column], block.delivered[on[:, column]]
            if target not in last:
                began[target] = float(times[0])
            last[target] = float(times[-1])
        hold = _HOLD if kind == "alarm" else 0.0
        flagged = {block.stream.targets[column] for column in np.flatnonzero(on.any(axis=0))}
        ended = {t: at for t, at in last.items() if block.delivered[-1] - at > hold}
        ended = {target: last.pop(target) for target in ended if target not in flagged}
        starts, stops = ("blames", "clears") if kind == "alarm" else ("alters", "no longer alters")
        return [
            Event(min(times.values()), style, f"{who} {verb} {listed(list(times))}")
            for times, style, verb in ((began, kind, starts), (ended, "end", stops))
            if times
        ]

    def _commands(self) -> list[Event]:
        before, self._commanded = self._commanded, self.episode.commanded()
        return [
            Event(self.episode.time, kind, f"{who} {verb} {listed(sorted(targets))}")
            for who, now in self._commanded.items()
            for targets, kind, verb in (
                (now - before.get(who, set()), "attack", "attacks"),
                (before.get(who, set()) - now, "end", "no longer attacks"),
            )
            if targets
        ]

    def _operated(self) -> list[Event]:
        """Tell what the federates have logged, but not the scenario's own events once more."""
        new = []
        for name, federate in self.episode.plan.federates.items():
            new += operations_in(federate.summary, self._operations[name])
            if isinstance(whole := federate.summary.get("operations"), list):
                self._operations[name] = len(whole)
        self._shed.update(one["target"] for one in new if one.get("action") == "shed")
        return [
            Event(step[0]["time"], "grid" if "text" in step[0] else "harm", operations.told(step))
            for step in operations.steps(one for one in new if one.get("cause") != "event")
        ]

    def _note_breakers(self, block: Block) -> None:
        names, is_open = np.array(block.stream.targets), block.values == 0
        before = is_open[0] if self._opened is None else np.isin(names, list(self._opened))
        self._opened = set(names[is_open[-1]].tolist())
        moved = np.argwhere(is_open != np.vstack([before, is_open[:-1]]))[:, 1]
        self._moves.update(names[moved].tolist())
        commanded = set[str]().union(*self._commanded.values())
        self._moves = Counter({name: n for name, n in self._moves.items() if name in commanded})
