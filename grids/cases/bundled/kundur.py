"""Kundur's two-area system: 4 machines with exciters and governors."""

from typing import Any

from grids.dynamics.systems import shipped


def build() -> Any:
    return shipped("kundur/kundur_full.xlsx")
