"""Where to put PMUs."""

from grids.network.elements import Network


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
