"""The 140-bus Northeast Power Coordinating Council system, with 48 machines."""

from typing import Any

from grids.dynamics.systems import shipped


def build() -> Any:
    return shipped("npcc/npcc.xlsx")
