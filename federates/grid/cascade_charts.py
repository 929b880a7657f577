"""The cascade in a run's report: what was switched, when, why and where."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim import Chart, Table
from cosim.charts import AMBER, INK, RED
from cosim.report.diagram import Mark, one_line
from cosim.results import Run
from cosim.results import operations as grouping
from cosim.streams import Array

_ROUNDING = 1e-6  # s; a sample at the instant of an operation shows the grid before it
_MOST_STEPS = 40
_MOST_BRANCHES = 5


def cascade_charts(run: Run, name: str) -> list[Any]:
    """Return nothing unless something was switched that the scenario did not schedule."""
    operations = [one for one in run.federates[name].get("operations", []) if "text" not in one]
    totals = run.block(f"{name}.consequences") if f"{name}.consequences" in run.streams else None
    if totals is None or not len(totals):
        return []
    unplanned = any(operation["cause"] != "event" for operation in operations)
    if not (unplanned or totals["system.lost"].any()):
        return []
    steps = grouping.steps(operations)
    losses = _lost_after(steps, totals.time, totals["system.lost"])
    rows = [
        [number + 1, group[0]["time"], grouping.what(group), group[0]["cause"], losses[number]]
        for number, group in enumerate(steps[:_MOST_STEPS])
    ]
    columns = ["Step", "Time (s)", "What", "Why", "Load lost by then (MW)"]
    lost = Chart("Load lost", "load lost (MW)")
    lost.caption = "The markers are the table's steps." * bool(rows)
    lost.line(totals.time, totals["system.lost"], "load lost", RED)
    for number, time, what, _, after in rows[:8]:
        lost.line([time], [after], f"{number}: {what}", mode="markers")
    network = run.describe(f"{name}.buses").meta["network"]
    caption = f"The first {len(rows)} of {len(steps)} steps. summary.json lists every operation."
    items: list[Any] = [
        *[Table("Step by step", columns, rows, caption * (len(steps) > len(rows)))] * bool(rows),
        _loading(run, name, network).shade(run.attack_intervals),
        lost.shade(run.attack_intervals),
        _diagram(run, name, network, operations),
    ]
    for item in items:
        item.section = "The cascade"
    return items


def _lost_after(
    steps: Sequence[Sequence[Mapping[str, Any]]], times: Array, lost: Array
) -> list[float]:
    """Return the load that is lost after each step, without what later steps add to it.

    One sample may be the first to show several steps. Shedding states its own load, and the rest
    of that sample's change is put down to the last breaker that moved before it.
    """
    timed = sorted(
        (operation["time"], number, operation.get("load_mw", np.nan))
        for number, group in enumerate(steps)
        for operation in group
    )
    when, step, load = np.reshape(timed, (-1, 3)).T
    shown_in = np.searchsorted(times, when + _ROUNDING)
    added, last = np.nan_to_num(load), len(times) - 1
    breakers = {shown_in[i]: i for i in np.flatnonzero(np.isnan(load) & (shown_in <= last))}
    for row, i in breakers.items():
        added[i] = lost[row] - lost[max(row - 1, 0)] - added[shown_in == row].sum()
    found = []
    for number in range(min(len(steps), _MOST_STEPS)):
        row = min(shown_in[step <= number].max(), last)
        later = added[(step > number) & (shown_in <= row)].sum()
        unsampled = added[(step <= number) & (shown_in > row)].sum()
        found.append(round(float(lost[row] - later + unsampled), 1) + 0.0)
    return found


def _loading(run: Run, name: str, network: Mapping[str, Any]) -> Chart:
    branches = network["branches"]
    wanted = [f"{branch['name']}.im_{end}" for branch in branches for end in ("from", "to")]
    block = run.block(f"{name}.branches", wanted)
    currents = np.maximum(block.values[:, ::2], block.values[:, 1::2])
    loading = 100 * currents / [branch["rating"] for branch in branches]
    chart = Chart("True loading of the branches that carried most", "loading (%)")
    for column in np.argsort(-loading.max(axis=0))[:_MOST_BRANCHES]:
        chart.line(block.time, loading[:, column], branches[column]["name"])
    return chart.level(100, "rating")


def _diagram(
    run: Run, name: str, network: Mapping[str, Any], operations: Sequence[Mapping[str, Any]]
) -> Chart:
    opened = {target for target, done in _last_actions(operations).items() if done == "opened"}
    buses = [bus["name"] for bus in network["buses"]]
    voltages = run.block(f"{name}.buses", [f"{bus}.vm" for bus in buses]).values[-1]
    marks = [
        Mark(
            "load shed",
            {o["target"] for o in operations if o["action"] == "shed"},
            AMBER,
            ring=True,
        ),
        Mark("dead", {bus for bus, vm in zip(buses, voltages, strict=True) if not vm}, INK),
        Mark(
            "generator tripped",
            {unit["bus"] for unit in network["generators"] if unit["name"] in opened},
            RED,
        ),
    ]
    caption = "The grid when the run ended. Dotted branches are open."
    return one_line("Where it struck", network, marks, opened, caption)


def _last_actions(operations: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    return {operation["target"]: operation["action"] for operation in operations}
