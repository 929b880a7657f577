"""What happened to a grid and its instruments, gathered into steps and told in words."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

_TOGETHER = 1.0  # s; operations of one cause within this are one step
_MOST_NAMED = 3

Step = Sequence[Mapping[str, Any]]


def steps(operations: Iterable[Mapping[str, Any]]) -> list[Step]:
    """Group operations of one cause and action that come together, in the order of time."""

    def kind(operation: Mapping[str, Any]) -> tuple[str, str]:
        return str(operation.get("cause")), str(operation.get("action"))

    found: list[list[Mapping[str, Any]]] = []
    for _, alike in groupby(sorted(operations, key=lambda one: (kind(one), one["time"])), kind):
        began = float("-inf")
        for operation in alike:
            if operation["time"] - began > _TOGETHER or "text" in operation:
                began = operation["time"]
                found.append([])
            found[-1].append(operation)
    return sorted(found, key=lambda step: step[0]["time"])


def what(step: Step) -> str:
    """Return a step without its cause, as in "52 MW shed at bus7, bus8"."""
    names = list(dict.fromkeys(str(operation.get("target")) for operation in step))
    more = len(names) - _MOST_NAMED
    targets = ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
    if step[0].get("action") == "shed":
        return f"{sum(operation.get('load_mw', 0) for operation in step):.0f} MW shed at {targets}"
    return f"{targets} {step[0].get('action')}"


def told(step: Step) -> str:
    if text := step[0].get("text"):
        return str(text).rstrip(".")
    return f"{what(step)} ({step[0].get('cause')})"
