"""The estimators' part of a run's report."""

import numpy as np

from cosim.charts import AMBER, BLUE, GREEN, GREY, PALETTE, RED, Chart
from cosim.report.diagram import Mark, one_line
from cosim.results import Run
from cosim.streams import Array, Block
from federates.estimation.accuracy import compare, estimators, relative_errors
from federates.estimation.estimates import Status

_MOST_SWITCHES = 4
_COLOURS = [colour for colour in PALETTE if colour != RED]  # red is kept for what is not trusted


def estimator_charts(run: Run, name: str) -> list[Chart]:
    """The first estimator's section also has the errors of all, which only make sense together."""
    status = run.block(f"{name}.status")
    if not len(status):
        return []
    charts = _error_charts(run) if estimators(run)[:1] == [name] else []
    if (status.values[:, status.stream.find("freq", "p")] != Status.MEASURED).any():
        charts.append(_status_chart(name, status).shade(run.attack_intervals))
    if f"{name}.clusters" in run.streams:
        charts += _diagrams(run, name, status)
    return charts


def _error_charts(run: Run) -> list[Chart]:
    try:
        compared = {name: compare(run, name) for name in estimators(run)}
    except KeyError:
        return []
    base = run.describe(f"{next(iter(compared))}.estimate").meta.get("base_mva") or 100.0
    caption = (
        "Root mean square over the buses and over each half second. In brackets is the whole run's "
        "error relative to the true change. Unknown values count as the power flow's."
    )
    charts = []
    for quantity, title, unit, scale in (
        ("freq", "frequency", "mHz", 1e3),
        ("p", "power", "MW", base),
    ):
        chart = Chart(f"Every estimator's error in bus {title}", f"error ({unit})", caption=caption)
        chart.log().section = "The estimators side by side"
        for number, (name, found) in enumerate(compared.items()):
            ratio = relative_errors(found.estimate, found.truth, found.quantities).get(quantity)
            if ratio is not None:
                misses = scale * found.misses[:, found.quantities == quantity]
                time, size = _by_half_second(found.time, misses)
                mode = "lines" if len(time) > 2 * np.ptp(time) / 3 else "lines+markers"
                colour = PALETTE[number % len(PALETTE)]
                chart.line(time, size, f"{name} ({ratio:.2f})", colour, mode=mode)
        charts += [chart.shade(run.attack_intervals)] if chart.traces else []
    return charts


def _by_half_second(time: Array, misses: Array) -> tuple[Array, Array]:
    halves, group = np.unique(np.floor(2 * time) / 2, return_inverse=True)
    squares = np.bincount(group, np.nansum(misses**2, axis=1))
    return halves, np.sqrt(squares / np.maximum(np.bincount(group, np.isfinite(misses).sum(1)), 1))


def _status_chart(name: str, status: Block) -> Chart:
    chart = Chart(f"How {name} came by its states", "states")
    for kind, colour in zip(Status, (BLUE, AMBER, GREEN, GREY), strict=True):
        if (counts := (status.values == kind).sum(axis=1)).any():
            chart.line(status.time, counts, kind.name.lower(), colour)
    return chart


def _diagrams(run: Run, name: str, status: Block) -> list[Chart]:
    """Draw the clusters before and after each switch or, if there is none, at the end."""
    network = run.describe(f"{name}.estimate").meta["network"]
    clusters, topology = run.block(f"{name}.clusters"), run.block(f"{name}.topology")
    moments = [(status.time[-1], "At the end")] if len(topology) < 2 else []
    for row in range(1, min(len(topology), _MOST_SWITCHES + 1)):
        old, new = (_open(topology, topology.time[at]) for at in (row - 1, row))
        moved = [f"{part} opens" for part in sorted(new - old)]
        moved += [f"{part} closes" for part in sorted(old - new)]
        before = status.time[max(np.searchsorted(status.time, topology.time[row]) - 1, 0)]
        what = f"{', '.join(moved[:3])} at {before:.4g} s"
        moments += [(before, f"Before {what}"), (topology.time[row], f"After {what}")]
    # A fine cut leaves most injections alone, and a coarse one joins all frequencies.
    grouped = [sum(map(len, _groups(clusters, time, "p").values())) for time, _ in moments]
    shown = "p" if max(grouped) >= len(network["buses"]) / 3 else "freq"
    caption = (
        f"Buses of one colour have their {'injections' if shown == 'p' else 'frequencies'} in one "
        "cluster; at a pale bus it shares none. Squares generate, and dotted branches are open."
    )
    hidden = len(topology) - 1 - _MOST_SWITCHES
    caption += f" {hidden} later switches are not drawn." * (hidden > 0)
    columns = status.stream.find("freq", "p")
    measured = columns[(status.values[:, columns] == Status.MEASURED).any(axis=0)]
    charts = []
    for time, title in moments:
        marks = [
            Mark(f"cluster {label}", buses, _COLOURS[label % len(_COLOURS)])
            for label, buses in _groups(clusters, time, shown).items()
        ]
        unused = measured[_at(status, time)[measured] != Status.MEASURED]
        unused = np.union1d(unused, _clustered_but_unmeasured(status, clusters, time))
        marks.append(Mark("not trusted", status.stream.take(unused).targets, RED, ring=True))
        charts.append(one_line(title, network, marks, _open(topology, time), caption))
    return charts


def _clustered_but_unmeasured(status: Block, clusters: Block, time: float) -> Array:
    return np.flatnonzero(np.isfinite(_at(clusters, time)) & (_at(status, time) != Status.MEASURED))


def _at(block: Block, time: float) -> Array:
    return np.asarray(
        block.values[max(int(np.searchsorted(block.time, time, side="right")) - 1, 0)]
    )


def _open(topology: Block, time: float) -> set[str]:
    states = zip(topology.stream.channels, _at(topology, time), strict=True)
    return {c.target for c, closed in states if c.quantity == "closed" and not closed}


def _groups(clusters: Block, time: float, quantity: str) -> dict[int, list[str]]:
    """Return the buses of each cluster that has this quantity of more than one."""
    groups: dict[int, list[str]] = {}
    for channel, label in zip(clusters.stream.channels, _at(clusters, time), strict=True):
        if channel.quantity == quantity and np.isfinite(label):
            groups.setdefault(int(label), []).append(channel.target)
    return {label: buses for label, buses in sorted(groups.items()) if len(buses) > 1}
