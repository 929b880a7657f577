"""How often a detector cries wolf, and what was happening each time."""

from collections.abc import Sequence

from cosim.results import Run
from cosim.results.operations import told
from cosim.results.summary import Operation, operations_in

# An operation that was over for longer than this, in s, is not held to explain an alarm.
RECENT = 120.0
_MOST = 3


def poisson_interval(count: float, exposure: float) -> tuple[float, float]:
    """Return Garwood's exact 95% interval for the rate of independent events."""
    from scipy.special import gammaincinv

    low = gammaincinv(count, 0.025) if count else 0.0
    return float(low / exposure), float(gammaincinv(count + 1, 0.975) / exposure)


def operations(run: Run) -> list[Operation]:
    """Return what happened to a run's grid and instruments, in order."""
    found = (one for facts in run.federates.values() for one in operations_in(facts))
    return sorted(found, key=lambda one: one["time"])


def happening(listed: Sequence[Operation], time: float, target: str) -> list[str]:
    """Tell the operations that are on at a time, or just over: its target's, then the latest."""
    recent = [
        one for one in listed if one["time"] <= time <= (one.get("until") or one["time"]) + RECENT
    ]
    recent.sort(key=lambda one: (one.get("target") != target, -one["time"]))
    return [f"{told([one])}, {time - one['time']:,.0f} s before" for one in recent[:_MOST]]
