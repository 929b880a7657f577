"""The lightly damped 39-bus system in three control areas."""

from typing import Any

from grids.cases.bundled import ieee39_3area, ieee39_light


def build() -> Any:
    return ieee39_3area.assign_areas(ieee39_light.build())
