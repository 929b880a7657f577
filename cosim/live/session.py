"""Steps a scenario at the pace that the page asks for, and carries out what is done by hand.

A change is an edit of the scenario. The edited scenario is run from its start up to the present,
and then takes the old one's place. So the saved file repeats the run bit for bit whatever its
federates remember, and a change that fails leaves the old run as it was.
"""

import math
import queue
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, Self

from cosim.errors import InputError, RunError, dotted, suggest
from cosim.live import actions, forms
from cosim.live.actions import Action, Edit, Item
from cosim.live.episode import Episode
from cosim.live.history import Frame, History
from cosim.scenario.documents import Document
from cosim.scenario.plan import Plan

_NAP = 0.2  # s; the longest wait, since on Windows Ctrl-C does not end one
_FORGIVEN_LAG = 1.0  # s; more than this is not caught up
_TIMED_EXCHANGES = 10


class Session:
    """`run` belongs to one thread. Others read `frame`, and `ask` for everything else."""

    def __init__(self, document: Document, *, paused: bool = False) -> None:
        self._offers = actions.offers()
        self._history = self._begin(document)
        self._orders: queue.SimpleQueue[tuple[Callable[[], None], Future[None]]]
        self._orders = queue.SimpleQueue()
        self._due = time.monotonic()
        self._paces: deque[tuple[float, float]] = deque(maxlen=_TIMED_EXCHANGES)
        self.paused, self.speed, self.finishing = paused, 1.0, False
        # The simulated time that a change has been run up to, while one is under way.
        self.catching_up: float | None = None
        self.achieved: float | None = None
        self.ending: dict[str, str] | None = None
        self.serial, self.frame = 0, self._history.frame()

    @property
    def episode(self) -> Episode:
        return self._history.episode

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.episode.close()

    def run(self, on_progress: Callable[[float], None] = lambda time: None) -> None:
        """Go on until the scenario ends or `finish` is called, but for one exchange at least."""
        self._restart_clock()
        try:
            while not (self.episode.done or self.finishing):
                wait = _NAP if self.paused else self._due - time.monotonic()
                try:
                    self._obey(*self._orders.get(timeout=min(max(wait, 0), _NAP)))
                except queue.Empty:
                    if not self.paused and wait <= _NAP:
                        self._paced_step()
                on_progress(self.episode.time)
            if not self.episode.time and not self.episode.done:
                self.step()
        finally:
            self.finishing = True
            while not self._orders.empty():
                self._orders.get()[1].set_exception(InputError("the run has ended."))

    def ask(self, work: Callable[[], None]) -> Future[None]:
        """Have something done between two exchanges."""
        if self.finishing:
            raise InputError("the run has ended.")
        answer: Future[None] = Future()
        self._orders.put((work, answer))
        return answer

    def finish(self) -> None:
        """End the run at the present time. Any thread or signal handler may call this."""
        self.finishing = True

    def pause(self, paused: bool) -> None:
        self.paused = paused
        self._restart_clock()

    def set_speed(self, speed: float | None) -> None:
        """Set the simulated seconds per second. None is as fast as it goes."""
        self.speed = speed or math.inf
        self._restart_clock()

    def step(self) -> None:
        self._history.step()
        self._publish()

    def actions(self, frame: Frame, part: str) -> dict[str, Action]:
        return {a.key: a for offer in self._offers for a in offer.actions(frame.plan, part)}

    def items(self, plan: Plan, now: float) -> dict[str, Item]:
        return {dotted(i.path): i for offer in self._offers for i in offer.items(plan, now)}

    def start(self, part: str, key: str, texts: Mapping[str, str]) -> None:
        """Start one of the actions that are on offer at a part, with its form filled in."""
        if part not in (parts := self.frame.signals.parts()):
            raise InputError(f'there is no part "{part}".{suggest(part, parts)}')
        action = _chosen(self.actions(self.frame, part), key, f"be started at {part}")
        self._change(action.edit(forms.read(action, texts)))

    def stop(self, key: str) -> None:
        """Stop one of the scenario's attacks or events."""
        items = self.items(self.episode.plan, self.episode.time).items()
        self._change(_chosen({k: item.stop for k, item in items if item.stop}, key, "be stopped"))

    def _change(self, edit: Edit) -> None:
        now, document, new = self.episode.time, self.episode.document.copy(), None
        edit(document, now)
        self.catching_up = 0.0
        try:
            new = self._begin(document)
            while new.episode.time < now and not new.episode.done:
                if self.finishing:
                    raise InputError("the run has ended.")
                new.step()
                self.catching_up = new.episode.time
            self._history, new = new, self._history
            self._publish()
        except RunError as error:
            raise InputError(f"with this change, {error}") from error
        finally:
            self.catching_up = None
            if new:
                new.episode.close()
            self._restart_clock()

    def _begin(self, document: Document) -> History:
        episode = Episode(document)
        return History(episode, self.items(episode.plan, 0.0).values())

    def _obey(self, work: Callable[[], None], answer: Future[None]) -> None:
        try:
            work()
        except InputError as error:
            answer.set_exception(error)
        except BaseException:
            answer.set_exception(InputError("the run has ended."))
            raise
        else:
            answer.set_result(None)

    def _paced_step(self) -> None:
        self._paces.append((now := time.monotonic(), self.episode.time))
        began, first = self._paces[0]
        self.achieved = (self.episode.time - first) / (now - began) if now > began else None
        self.step()
        due = self._due + self.episode.plan.header.exchange / self.speed
        self._due = max(due, time.monotonic() - _FORGIVEN_LAG)

    def _restart_clock(self) -> None:
        self._due, self.achieved = time.monotonic(), None
        self._paces.clear()

    def _publish(self) -> None:
        self.frame = self._history.frame()
        self.serial += 1


def _chosen(choices: Mapping[str, Any], key: str, verb: str) -> Any:
    if key not in choices:
        raise InputError(f'"{key}" cannot {verb}.{suggest(key, choices)}')
    return choices[key]
