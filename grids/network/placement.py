"""Where to put PMUs."""

import heapq
import math
from collections import Counter

from grids.network.elements import Network

_WORTH = {0: 1.0, 1: 0.75, 2: 0.125}  # of one more view of a bus that has so many


def reach(network: Network) -> dict[str, set[str]]:
    """Return the buses that a PMU at each connected bus sees: its own, and those a branch away."""
    seen: dict[str, set[str]] = {bus.name: set() for bus in network.buses}
    for branch in network.branches:
        for bus in (branch.from_bus, branch.to_bus) if branch.closed else ():
            seen[bus] |= {branch.from_bus, branch.to_bus}
    return {bus: near for bus, near in seen.items() if near}


def place_pmus(network: Network, depth: int = 2) -> list[str]:
    """Return buses such that `depth` PMUs see each bus, and none of the PMUs can be spared.

    With two, the grid stays observable without any one PMU, so the others can check each. PMUs
    are taken away from the buses with the fewest neighbours first, which is near the minimum.
    """
    seen = reach(network)
    watchers = {bus: len(near) for bus, near in seen.items()}
    chosen = set(seen)
    for bus in sorted(seen, key=lambda bus: len(seen[bus])):
        if all(watchers[near] > depth for near in seen[bus]):
            chosen.remove(bus)
            for near in seen[bus]:
                watchers[near] -= 1
    return [bus for bus in seen if bus in chosen]


def place_few_pmus(network: Network, count: int) -> list[str]:
    """Return up to `count` buses, each chosen to add most to what the PMUs see and see twice.

    A second view of a bus is worth a little less than the first, and a third much less.
    """
    seen, views = reach(network), Counter[str]()
    queue = [(-float(len(near)), number, bus) for number, (bus, near) in enumerate(seen.items())]
    heapq.heapify(queue)
    chosen: set[str] = set()
    # A bus's worth only falls, so one that is still the best after a recount is the best of all.
    while queue and len(chosen) < count:
        _, number, bus = heapq.heappop(queue)
        entry = -sum(_WORTH.get(views[near], 0.0) for near in seen[bus]), number, bus
        if queue and entry > queue[0]:
            heapq.heappush(queue, entry)
        else:
            chosen.add(bus)
            views.update(seen[bus])
    return [bus for bus in seen if bus in chosen]


def place_within_budget(network: Network, count: int) -> tuple[list[str], bool]:
    """Return the buses for the aim of `place_few_pmus`, and whether no choice meets it better."""
    from grids.network.programme import GAP, Programme

    seen, index = reach(network), network.bus_index
    programme = Programme([index[bus] for bus in seen], min(count, len(seen)))
    for near in seen.values():
        views = {programme.variable(-worth): -1.0 for worth in _WORTH.values()}
        programme.rows.append(
            (programme.each(sorted(index[bus] for bus in near), 1.0) | views, 0, len(near))
        )

    def worth(buses: list[str]) -> float:
        views = Counter(near for bus in buses for near in seen[bus])
        return sum(_WORTH.get(view, 0.0) for total in views.values() for view in range(total))

    chosen, least = programme.solve() or ((), -math.inf)
    best = max(
        [network.buses[bus].name for bus in chosen], place_few_pmus(network, count), key=worth
    )
    return best, worth(best) >= -least * (1 - 2 * GAP)
