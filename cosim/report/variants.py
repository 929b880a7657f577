"""A run beside the variants that its scenario compares it with."""

import numpy as np

from cosim.charts import GREEN, INK, PALETTE, Chart, Table
from cosim.results import Run
from cosim.scenario import comparison
from cosim.scoring import impact
from cosim.scoring.attacks import episodes

_MOST_TIES = 3


def impact_table(run: Run) -> Table:
    """List how far each run is from the first variant."""
    runs = _runs(run)
    vitals = {name: impact.vitals(one) for name, one in runs.items()}
    rows = []
    for name, one in runs.items():
        moved = impact.impact(vitals[name], next(iter(vitals.values())))
        judged = [a for scores in one.summary["detectors"].values() for a in scores["attacks"]]
        caught = {(a["federate"], a["target"], a["start"]) for a in judged if a["detected"]}
        sizes = [moved.get(key) for key in ("frequency_hz", "tie_line_pu", "voltage_pu")]
        label = name if one.status == "completed" else f"{name} ({one.status})"
        rows.append([label, len(episodes(one)), len(caught), *sizes])
    columns = [
        "Run",
        "Attacks",
        "Detected",
        "Frequency (Hz)",
        "Ties (pu)",
        "Voltage (pu)",
    ]
    caption = f'The largest difference of the true grid from the run "{next(iter(runs), "")}".'
    caption += f" Each variant has its own report in {comparison.FOLDER}/NAME."
    return Table("Physical impact", columns, rows, caption)


def side_by_side(run: Run) -> list[Table | Chart]:
    runs = _runs(run)
    if not runs:
        return []
    chosen = impact.vital_channels(impact.grid_streams(run))
    wanted = [("True frequency", "Hz", *chosen["freq"])] if "freq" in chosen else []
    stream, ties = chosen.get("tie", ("", []))
    wanted += [(f"True flow, {tie}", "pu", stream, [tie]) for tie in ties[:_MOST_TIES]]
    colours = [INK, *(colour for colour in PALETTE if colour != GREEN)]
    charts = []
    for title, unit, stream, channels in wanted:
        charts.append(chart := Chart(title, unit))
        for number, (name, one) in enumerate(runs.items()):
            if stream in one.streams and set(channels) <= set(one.describe(stream).names):
                block = one.block(stream, channels)
                mean = np.ma.masked_invalid(block.values).mean(axis=1).filled(np.nan)
                chart.line(block.time, mean, name, GREEN if one is run else colours[number % 10])
    return [impact_table(run), *charts]


def _runs(run: Run) -> dict[str, Run]:
    variants = comparison.finished(run)
    return variants | {"this run": run} if variants else {}
