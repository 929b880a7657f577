"""Makes channel names of the labels that devices and files have."""

import re
from collections import Counter
from collections.abc import Iterable


def word(text: str) -> str:
    """Write a device's label so that it can be one part of a channel name."""
    return re.sub(r"[^\w-]+", "_", text).strip("_-")


def distinct(names: Iterable[str]) -> list[str]:
    """Number the repeats of a name: `VA`, `VA_2`."""
    counts: Counter[str] = Counter()
    found: dict[str, None] = {}
    for name in names:
        candidate = name
        while candidate in found:
            counts[name] += 1
            candidate = f"{name}_{counts[name] + 1}"
        found[candidate] = None
    return list(found)
