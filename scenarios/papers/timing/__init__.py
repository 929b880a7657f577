"""Shereen and Dán's experiments on time synchronisation attacks."""

from cosim.api.reproduce import Reproduction
from scenarios.papers.timing import clocks, detection, trials


def reproduce(r: Reproduction) -> None:
    """E. Shereen and G. Dán, Model-based and Data-driven Detectors for Time Synchronization
    Attacks against PMUs."""
    clocks.validate_correlation(r)
    clocks.show_servo(r)
    detection.report(r, trials.run_all(r))
