"""Repeats a measurement, and prints its median with its range, as a row of a table."""

import os
import platform
import statistics
import time
from collections.abc import Sequence
from importlib.metadata import version

ROUNDS = int(os.environ.get("ROUNDS", "5"))
# On a busy machine the wall clock says nothing. The processor time of all threads can stand in for
# it, though it leaves out both the waits between threads and what a second core saves.
CLOCK = os.environ.get("CLOCK", "wall")
if CLOCK == "processor":
    time.perf_counter = time.process_time
SPREAD = ("Lowest", "Highest", "Bound")  # the headings of what `judged` adds to a median
missed: list[str] = []


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def median(values: Sequence[float], scale: float = 1.0) -> str:
    return figure(scale * statistics.median(values))


def ratios(tops: Sequence[float], bottoms: Sequence[float]) -> list[float]:
    """Return a ratio for each round, so that a slow minute of the machine cancels out."""
    return [top / bottom for top, bottom in zip(tops, bottoms, strict=True)]


def judged(
    name: str, values: Sequence[float], least: float | None = None, most: float | None = None
) -> list[str]:
    """Return the median, the range and the bound, and note a median that is out of bounds."""
    middle = statistics.median(values)
    bound = f"at least {least:g}" if least else f"at most {most:g}" if most else ""
    if (least and middle < least) or (most and middle > most):
        missed.append(name)
        bound += ": not met"
    return [figure(middle), figure(min(values)), figure(max(values)), bound]


def conditions() -> None:
    import llvmlite.binding as llvm
    import psutil

    print(
        f"Measured on {os.cpu_count()} cores ({platform.machine()}, {llvm.get_host_cpu_name()}), "
        f"{psutil.cpu_percent(1):.0f}% busy with other work, with Python "
        f"{platform.python_version()} and ANDES {version('andes')}. Medians of {ROUNDS} rounds, "
        f"by {CLOCK} time."
    )


def verdict() -> int:
    if missed:
        print(f"\nOut of bounds: {', '.join(missed)}")
    return int(bool(missed))
