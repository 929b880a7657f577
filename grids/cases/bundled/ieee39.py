"""The IEEE 39-bus New England system: 10 machines with exciters, governors and stabilisers."""

from typing import Any

from grids.dynamics.systems import shipped


def build() -> Any:
    return shipped("ieee39/ieee39_full.xlsx")
