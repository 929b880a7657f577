"""The 179-bus Western Interconnection: 29 machines with exciters, governors and stabilisers."""

from typing import Any

from grids.dynamics.systems import shipped


def build() -> Any:
    return shipped("wecc/wecc_full.xlsx")
