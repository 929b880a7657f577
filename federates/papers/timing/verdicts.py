"""Turns tests of a claim into its verdict."""

from cosim.reproduce import Verdict


def verdict(holds: bool, holds_in_part: bool = False) -> Verdict:
    return "reproduced" if holds else "partly" if holds_in_part else "not reproduced"
