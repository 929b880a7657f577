"""Says what is wrong with a case."""

from collections.abc import Iterable
from typing import Any


class CaseError(Exception):
    """A case cannot be used. The message gives a cause that a power engineer can act on."""

    def __init__(self, message: str, place: str = "") -> None:
        super().__init__(f"{place}: {message}" if place else message)


def listed(parts: Iterable[Any], most: int = 12) -> str:
    names = list(dict.fromkeys(map(str, parts)))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
