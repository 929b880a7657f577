"""The IEEE 39-bus system in three control areas, each tied to both of the others."""

from typing import Any

from grids.cases.bundled import ieee39

AREAS = {
    "SOUTHWEST": [*range(4, 15), 31, 32, 39],
    "NORTH": [1, 2, 3, 17, 18, *range(25, 30), 30, 37, 38],
    "EAST": [15, 16, *range(19, 25), *range(33, 37)],
}


def assign_areas(system: Any) -> Any:
    """Divide a 39-bus system that is not yet set up into areas 1 to 3, and return it."""
    for number, (name, buses) in enumerate(AREAS.items(), start=1):
        if number in system.Area.idx.v:
            system.Area.name.v[system.Area.idx2uid(number)] = name
        else:
            system.add("Area", {"idx": number, "name": name})
        for bus in buses:
            system.Bus.area.v[system.Bus.idx2uid(bus)] = number
    return system


def build() -> Any:
    return assign_areas(ieee39.build())
