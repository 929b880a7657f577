"""How federates offer what can be done by hand. Every action is an edit of the scenario."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from cosim.errors import KeyPath
from cosim.scenario import documents, registry
from cosim.scenario.documents import Document
from cosim.scenario.plan import Plan
from cosim.settings import Model

ACTIONS = "cosim.actions"  # the entry-point group of the `Offer` classes

# Edits a scenario so that something changes from the given time on, and nothing before it.
Edit = Callable[[Document, float], None]


@dataclass(frozen=True)
class Action:
    """Something that can be started at a part of the grid."""

    group: str
    title: str
    model: type[Model]
    # Returns the edit, given the settings that the user has filled in.
    edit: Callable[[dict[str, Any]], Edit]
    # The model's fields that the edit fills in itself, and what the form starts with.
    fixed: tuple[str, ...] = ()
    preset: Mapping[str, str] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return f"{self.group}: {self.title}"


@dataclass(frozen=True)
class Item:
    """An attack or an event that the scenario lists. It has a `stop` while it can be stopped."""

    path: KeyPath
    text: str
    start: float
    part: str | None = None
    is_attack: bool = False
    stop: Edit | None = None


class Offer(Protocol):
    def actions(self, plan: Plan, part: str) -> Iterable[Action]:
        """Return what can be started at a bus, a branch or an area."""

    def items(self, plan: Plan, now: float) -> Iterable[Item]:
        """Return what the scenario lists, as it stands at this time."""


def offers() -> list[Offer]:
    points = registry.registered(ACTIONS)
    return [registry.load_entry(points[name])() for name in sorted(points)]


def put(document: Document, path: KeyPath, value: Any) -> None:
    """Set a key. A problem with it is then blamed on no file."""
    document.put(path, documents.from_python(value, ""))


def append(document: Document, path: KeyPath, value: Any) -> None:
    """Add to the end of a list, where it changes no other entry's random numbers."""
    listed = document.part(path[:-1]).data.get(path[-1]) or []
    put(document, path, [*(listed if isinstance(listed, list) else [listed]), value])


def seconds(time: float) -> str:
    """Write a time as a scenario would."""
    return f"{time:.12g} s"
