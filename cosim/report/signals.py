"""Charts of what really happened beside what was reported, and of each detector's score."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim.charts import AMBER, BLUE, GREY, INK, RED, Chart
from cosim.federate import Role
from cosim.report.words import listed
from cosim.results import Run
from cosim.scoring.detection import exposure
from cosim.scoring.impact import base_mva, grid_streams
from cosim.streams import Array, Channel, wrap_angle

_MOST_CHANNELS, _MOST_NAMED = 3, 6
_AT_ONCE = 128  # channels in memory
_STEADY = 1e-12  # stands in for the spread of a channel that never moves
POWER_UNITS = {"p": "MW", "power": "MW", "q": "Mvar"}
POWER_UNITS |= {f"{q}_{end}": POWER_UNITS[q] for q in "pq" for end in ("from", "to")}
_QUANTITIES = {
    "freq": "frequency",
    "rocof": "rate of change of frequency",
    "vm": "voltage",
    "va": "voltage angle",
    "im": "current",
    "ia": "current angle",
    "p": "active power",
    "q": "reactive power",
}


def truth_streams(run: Run) -> list[str]:
    return [
        name for facts in run.federates.values() for name in facts["truth"] if name in run.streams
    ]


class Extremes(NamedTuple):
    """The lowest and the highest of a quantity's channels, sample by sample."""

    stream: str
    channels: Sequence[Channel]
    time: Array
    low: Array
    high: Array


def extremes(run: Run, quantity: str) -> Extremes | None:
    for name, described in grid_streams(run).items():
        channels = described.take(described.find(quantity))
        parts = [
            (b.time, np.fmin.reduce(b.values, axis=1), np.fmax.reduce(b.values, axis=1))
            for b in (run.blocks(name, channels.names) if channels else ())
        ]
        if parts:
            return Extremes(name, channels.channels, *map(np.concatenate, zip(*parts, strict=True)))
    return None


def grid_charts(run: Run) -> list[Chart]:
    """Chart the range of the true frequency and voltage over the whole grid, and its taps."""
    charts = []
    for quantity, title in (("freq", "Frequency"), ("vm", "Voltage")):
        if found := extremes(run, quantity):
            chart = Chart(
                f"{title} in {found.stream}", axis_label(quantity, found.channels[0].unit)
            )
            chart.line(found.time, found.high, "highest", GREY)
            charts.append(chart.line(found.time, found.low, "lowest", BLUE))
    return [chart.shade(run.attack_intervals) for chart in (*charts, *_tap_charts(run))]


def _tap_charts(run: Run) -> Iterator[Chart]:
    for name, described in grid_streams(run).items():
        names = described.take(described.find("tap")).names
        if names and len(block := run.block(name, names)) > 1:
            moves = np.count_nonzero(np.diff(block.values, axis=0), axis=0)
            chart = Chart("The taps that moved most", "tap position (steps)")
            time = np.append(block.time, run.summary["simulated_s"]).repeat(2)[1:-1]
            for column in filter(
                moves.item, np.argsort(-moves, kind="stable")[:_MOST_NAMED].tolist()
            ):
                chart.line(time, block.values[:, column].repeat(2), names[column].partition(".")[0])
            yield from [chart] * bool(chart.traces)


def attack_charts(run: Run) -> list[Chart]:
    """Chart a few channels that each attacker altered, and any angle that its clock turned."""
    charts = []
    for name, facts in run.federates.items():
        attacks = [attack for attack in run.attack_intervals if attack.federate == name]
        before = facts["intercepts"]
        after = f"{name}.{before.partition('.')[2]}" if attacks and before else None
        if not before or not after or not {before, after} <= set(run.streams):
            continue
        described = run.describe(after)
        hit = sum(block.values.sum(axis=0) for block in run.blocks(f"{name}.labels"))
        channels = [described.channels[column] for column in np.flatnonzero(hit).tolist()]
        pairs = [(one, before, after) for one in _most_altered(run, channels, before, after)]
        if all(channel.unit == "s" for channel in channels):
            pairs = _turned_angles(run, name, attacks[0].target) + pairs
        for channel, true, reported in pairs:
            spans = [attack for attack in attacks if attack.target == channel.target]
            charts.append(_comparison(run, channel, true, reported).shade(spans))
    return charts


def _most_altered(run: Run, channels: list[Channel], before: str, after: str) -> list[Channel]:
    """Choose the channel of each quantity that changed most, and then the clearest of those.

    Quantities have different units, so each change is set against its true channel's own spread
    from one sample to the next. Other channels fill any room that is left.
    """
    if len(channels) <= _MOST_CHANNELS:
        return channels
    parts = (channels[i : i + _AT_ONCE] for i in range(0, len(channels), _AT_ONCE))
    change, spread = np.hstack([_changes(run, part, before, after) for part in parts])
    by_size = np.argsort(-change, kind="stable").tolist()
    leaders = {channels[column].quantity: column for column in reversed(by_size)}
    clearness = change / np.maximum(spread, _STEADY)
    chosen = sorted(leaders.values(), key=lambda column: (-clearness[column], column))
    return [channels[column] for column in dict.fromkeys([*chosen, *by_size])][:_MOST_CHANNELS]


def _changes(run: Run, channels: list[Channel], before: str, after: str) -> Array:
    """Return each channel's largest alteration, and the sum of its own steps."""
    names = [channel.name for channel in channels]
    angles = np.array([channel.unit == "rad" for channel in channels])
    true, reported = (run.block(stream, names).values for stream in (before, after))
    apart = reported[: len(true)] - true[: len(reported)], np.diff(true, axis=0)
    altered, steps = (np.abs(np.where(angles, wrap_angle(part), part)) for part in apart)
    return np.array([np.fmax.reduce(altered, axis=0, initial=0.0), np.nansum(steps, axis=0)])


def axis_label(quantity: str, unit: str) -> str:
    """Name an axis in full, since a figure for a paper has no title."""
    words = _QUANTITIES.get(quantity.removesuffix("_from").removesuffix("_to"), quantity)
    return f"{words} ({unit})" if unit else words


def score_chart(run: Run, detector: str) -> Chart:
    """Name the attacked or blamed targets that score highest, and give the highest of the rest."""
    attacks, stream = exposure(run, detector), f"{detector}.scores"
    alarms = [alarm for alarm in run.alarm_intervals if alarm.federate == detector]
    targets = np.array(run.describe(stream).targets)
    peaks = np.full(len(targets), -np.inf)
    for block in run.blocks(stream):
        peaks = np.fmax(peaks, np.fmax.reduce(block.values, axis=0, initial=-np.inf))
    attacked, blamed = (np.isin(targets, [one.target for one in of]) for of in (attacks, alarms))
    notable = np.flatnonzero(attacked | blamed | (len(targets) == 1))
    named = notable[np.argsort(-peaks[notable], kind="stable")][:_MOST_NAMED]
    rest = ~np.isin(np.arange(len(targets)), named)
    groups: list[tuple[str, str | None, Array]] = [(targets[i], None, np.array([i])) for i in named]
    groups.append(("highest of the other attacked", INK, np.flatnonzero(rest & attacked)))
    label = "highest of those not attacked" if attacked.any() else "highest of the others"
    groups.append((label if len(named) else "highest", GREY, np.flatnonzero(rest & ~attacked)))
    groups = [group for group in groups if len(group[2])]
    parts = [
        (block.delivered, *(np.fmax.reduce(block.values[:, own], axis=1) for _, _, own in groups))
        for block in run.blocks(stream)
    ]
    facts = run.federates[detector]
    read = listed([source for sources in facts["inputs"].values() for source in sources])
    chart, threshold = Chart(detector, "score", caption=f"Reads {read}."), facts["threshold"]
    if parts:
        time, *series = map(np.concatenate, zip(*parts, strict=True))
        for (name, colour, _), values in zip(groups, series, strict=True):
            chart.line(
                time, np.where(values == 0, np.nan, values) if colour else values, name, colour
            )
        if threshold is not None and 0 < 30 * threshold < peaks.max():
            chart.log().limits(y=(threshold / 30, 2 * peaks.max()))
    if alarms:
        begun = sorted({alarm.start for alarm in alarms})
        chart.line(begun, np.full(len(begun), threshold or 0.0), "alarm", AMBER, mode="markers")
    if threshold is not None:
        chart.level(threshold, "threshold")
    return chart.shade(attacks)


def _turned_angles(run: Run, attacker: str, target: str) -> list[tuple[Channel, str, str]]:
    angle = f"{target}.va"
    true = [name for name in truth_streams(run) if angle in run.describe(name)]
    reported = [
        name
        for facts in run.federates.values()
        if attacker in facts["upstream"] and facts["role"] == Role.MEASUREMENT
        for name in facts["streams"]
        if name in run.streams and angle in run.describe(name)
    ]
    return [(Channel(angle, "rad"), true[0], reported[0])] if true and reported else []


def _comparison(run: Run, channel: Channel, true: str, reported: str) -> Chart:
    blocks = [run.block(name, [channel.name]) for name in (true, reported)]
    series = [block.values[:, 0] for block in blocks]
    unit, caption = channel.unit, ""
    if unit == "rad":
        # Angles drift without bound off nominal frequency, so they are shown against another bus.
        unit = "degrees"
        if reference := _reference(run, true, channel):
            base = run.block(true, [reference])
            caption = f"Relative to {reference} in {true}."
            rows = [np.searchsorted(base.time, b.time).clip(0, len(base) - 1) for b in blocks]
            series = [v - base.values[row, 0] for v, row in zip(series, rows, strict=True)]
        series = [np.degrees(wrap_angle(values)) for values in series]
    elif unit == "pu" and channel.quantity in POWER_UNITS and (mva := base_mva([blocks[0].stream])):
        unit, series = POWER_UNITS[channel.quantity], [mva * values for values in series]
    elif unit == "s" and _largest(series) < 0.01:
        unit, series = "µs", [1e6 * values for values in series]
    chart = Chart(channel.name, axis_label(channel.quantity, unit), caption=caption)
    chart.line(blocks[1].time, series[1], f"reported ({reported})", RED)
    source = "recorded" if run.federates[true.partition(".")[0]].get("unlabelled") else "true"
    return chart.line(blocks[0].time, series[0], f"{source} ({true})", INK)


def _reference(run: Run, stream: str, channel: Channel) -> str | None:
    attacked = {attack.target for attack in run.attack_intervals}
    others = [c for c in run.describe(stream).channels if c.quantity == "va"]
    others = [c for c in others if c.target != channel.target]
    return min(others, key=lambda c: c.target in attacked).name if others else None


def _largest(series: list[Array]) -> float:
    return float(np.fmax.reduce(np.abs(np.concatenate(series)), initial=0.0))
