"""Finds the channels that move an undefended grid, by sequential bifurcation.

Most channels of most meters reach no controller. Groups of them are falsified together, and the
groups that do the most harm are halved and tried again (Bettonvil and Kleijnen, 1997).
"""

from collections.abc import Callable, Sequence

import numpy as np

from cosim.search.surface import Handle
from cosim.streams import Array

# Returns the harm that each group of handles does.
Probe = Callable[[list[list[Handle]]], list[float]]


def screen(handles: Sequence[Handle], probe: Probe, runs: int, batch: int) -> Array:
    """Return each handle's share of the harm of the smallest group in which it was tried."""
    by_quantity: dict[tuple[str, str], list[int]] = {}
    for position, handle in enumerate(handles):
        by_quantity.setdefault((handle.stream, handle.quantity), []).append(position)
    weights = np.zeros(len(handles))
    waiting, open_groups = list(by_quantity.values())[:runs], []
    while waiting:
        harms = probe([[handles[i] for i in group] for group in waiting])
        for group, harm in zip(waiting, harms, strict=True):
            weights[group] = max(harm, 0) / len(group)
            open_groups += [(harm, group)] * (harm > 0 and len(group) > 1)
        runs -= len(waiting)
        open_groups.sort(key=lambda pair: -pair[0])
        count = min(max(batch, 2), runs) // 2
        halved, open_groups = open_groups[:count], open_groups[count:]
        waiting = [half for _, g in halved for half in (g[: len(g) // 2], g[len(g) // 2 :])]
    return weights
