"""A run beside the variants that its scenario compares it with."""

from collections.abc import Mapping
from dataclasses import replace
from urllib.parse import quote

import numpy as np

from cosim.charts import GREEN, INK, PALETTE, Chart, Table
from cosim.errors import InputError
from cosim.report import control_room, damping
from cosim.report.signals import extremes
from cosim.results import WHOLE, Run
from cosim.scenario import comparison
from cosim.scoring import impact
from cosim.scoring.fates import fates
from cosim.units import amount

_MOST_TIES = 3
_MOST_TOLD = 2  # other variants in the verdict
# A bus this many times further below nominal than the mean has moved, or than _FAR_HZ, is named.
_LOCAL, _FAR_HZ = 2.0, 0.25
_MOVED = {
    "tie_line_pu": "a tie-line's flow",
    "frequency_hz": "mean frequency",
    "voltage_pu": "voltage",
}
# Smaller differences than this, in any measure's unit, are rounding.
_UNMOVED = 1e-9
_HARMS = {
    "load_lost_mw": "{:.0f} MW of load was lost",
    "overloaded_s": "a branch was overloaded for {:.0f} s longer",
    "trips": "{:.0f} more breaker(s) opened",
}


def what_happened(run: Run) -> list[str]:
    """Say how far the attacks moved the true grid from the twin, here and in the other variants."""
    runs = _runs(run)
    twin = _twin(run, runs)
    if twin is None or not run.attack_intervals:
        lost = load_lost(run)
        return [_HARMS["load_lost_mw"].format(lost[1])] if lost else []
    if runs[twin].status == "collapsed":
        return [
            f'The run "{twin}" has no attack, and collapsed after '
            f"{runs[twin].summary['simulated_s']:.2f} s, so the attack's harm cannot be told from "
            "it. `cosim check` says whether the grid is stable"
        ]
    clean = impact.vitals(runs[twin])
    if not (moved := impact.impact(impact.vitals(run), clean)):
        return []
    harms, sizes = _harms(moved), _sizes(run, moved)
    against = f'Against "{twin}", which has no attack,'
    if harms and sizes:
        said = [f"{against} {_and(harms)}", f"The grid moved: {_and(sizes)}"]
    else:
        outcome = f"the grid moved: {_and(sizes)}" if sizes else "the grid itself is unchanged"
        said = [f"{against} {outcome}"]
    others = [(name, one) for name, one in runs.items() if one is not run and one.attack_intervals]
    for name, one in others[:_MOST_TOLD]:
        theirs = impact.impact(impact.vitals(one), clean)
        if sizes and one.status in WHOLE and one.summary["seed"] == run.summary["seed"]:
            said.insert(1, f'In "{name}", {_in_brief(one, theirs, moved)}')
    return [*said, *control_room.findings(run, runs[twin])]


def _harms(moved: Mapping[str, float]) -> list[str]:
    harms = [text.format(moved[key]) for key, text in _HARMS.items() if moved.get(key, 0) >= 0.5]
    # After trips it is another grid, whose swings are not the twin's.
    if not harms and (lost := moved.get("damping", 0)) >= impact.NOTABLE_DAMPING:
        harms.append(f"a swing lost {lost:.1f} points of damping")
    return harms


def _sizes(run: Run, moved: Mapping[str, float]) -> list[str]:
    sizes = []
    for key, label in _MOVED.items():
        if abs(value := moved.get(key, 0.0)) > _UNMOVED:
            factor, unit = impact.MEASURES[key].for_readers(_base(run))
            sizes.append(f"{label} by up to {amount(factor * value, unit)}")
            if key == "frequency_hz" and (found := extremes(run, "freq")):
                lowest = np.fmin.reduce(found.low)
                if found.channels[0].nominal - lowest > _LOCAL * max(value, _FAR_HZ):
                    sizes[-1] += f" (the lowest at any bus was {lowest:.1f} Hz)"
    return sizes


def _in_brief(run: Run, moved: Mapping[str, float], beside: Mapping[str, float]) -> str:
    """Give another variant's figure for what matters most in either of the two runs."""
    if run.status == "collapsed":
        return f"the grid collapsed at {run.summary['simulated_s']:.3g} s"
    if harms := _harms(moved):
        return harms[0]
    if beside.get("load_lost_mw", 0) >= 0.5:
        return "no load was lost"
    return f"it moved {sizes[0]}" if (sizes := _sizes(run, moved)) else "the grid is unchanged"


def load_lost(run: Run) -> tuple[float, float] | None:
    """Return when the load that is lost reached its peak, and that in MW."""
    chosen = impact.vital_channels(impact.grid_streams(run)).get("lost")
    if not chosen or not len(lost := run.block(*chosen)):
        return None
    power = np.nan_to_num(lost.values[:, 0])
    peak = power.max()
    return (lost.time[np.argmax(power >= 0.99 * peak)], peak) if peak >= 0.5 else None


def largest_tie_shift(run: Run) -> tuple[float, str, float] | None:
    """Return when a tie-line was furthest from its flow in the twin, its name, and the MW."""
    runs, chosen = _runs(run), impact.vital_channels(impact.grid_streams(run)).get("tie")
    twin = runs.get(_twin(run, runs) or "") if run.attack_intervals else None
    if not (twin and chosen and (base := _base(run)) and _has(twin, *chosen)):
        return None
    ours, theirs = run.block(*chosen), twin.block(*chosen)
    time, own, other = np.intersect1d(ours.time, theirs.time, return_indices=True)
    if not len(time):
        return None
    apart = np.nan_to_num(np.abs(ours.values[own] - theirs.values[other]))
    row, column = np.unravel_index(apart.argmax(), apart.shape)
    return time[row], ours.stream.channels[column].target, base * apart[row, column]


def _has(run: Run, stream: str, channels: list[str]) -> bool:
    return stream in run.streams and set(channels) <= set(run.describe(stream).names)


def _base(run: Run) -> float | None:
    return impact.base_mva(impact.grid_streams(run).values())


def _and(parts: list[str]) -> str:
    return ", ".join(parts[:-1]) + " and " * (len(parts) > 1) + parts[-1]


def impact_table(run: Run) -> Table:
    """List how far each run is from the first variant."""
    runs = _runs(run)
    vitals = {name: impact.vitals(one) for name, one in runs.items()}
    moved = {name: impact.impact(own, next(iter(vitals.values()))) for name, own in vitals.items()}
    keys = impact.worth_showing(moved.values())
    scales, rows = [impact.MEASURES[key].for_readers(_base(run)) for key in keys], []
    for name, one in runs.items():
        attacks = fates(one)
        label = name if one.status == "completed" else f"{name} ({one.status})"
        caught = sum(fate.caught for fate in attacks)
        sizes = (moved[name].get(key) for key in keys)
        cells = [size and size * scale for size, (scale, _) in zip(sizes, scales, strict=True)]
        rows.append([label, len(attacks), caught, *cells])
    headings = [
        replace(impact.MEASURES[key], unit=unit).heading
        for key, (_, unit) in zip(keys, scales, strict=True)
    ]
    columns = ["Run", "Attacks", "Detected", *headings]
    caption = f'The largest difference of the true grid from the run "{next(iter(runs), "")}".'
    caption += " Frequency is the mean over the buses." * ("frequency_hz" in keys)
    caption += " The worst loading is each run's own." * ("worst_loading" in keys)
    return Table("Physical impact", columns, rows, caption)


def side_by_side(run: Run) -> list[str | Table | Chart]:
    runs = _runs(run)
    if not runs:
        return damping.section(run, {name_of(run): run}, {name_of(run): GREEN})
    chosen = impact.vital_channels(impact.grid_streams(run))
    wanted, base = [], _base(run)
    if "freq" in chosen:
        wanted.append(("True frequency", "mean frequency (Hz)", 1.0, *chosen["freq"]))
    stream, ties = chosen.get("tie", ("", []))
    label = f"active power ({'MW' if base else 'pu'})"
    wanted += [
        (f"True flow, {tie}", label, base or 1.0, stream, [tie]) for tie in ties[:_MOST_TIES]
    ]
    colours, charts = _colours(run, runs), []
    for title, label, scale, stream, channels in wanted:
        charts.append(chart := Chart(title, label))
        for name, one in runs.items():
            if _has(one, stream, channels):
                block = one.block(stream, channels)
                mean = np.ma.masked_invalid(block.values).mean(axis=1).filled(np.nan)
                chart.line(block.time, scale * mean, name, colours[name])
    return [impact_table(run), *damping.section(run, runs, colours), *charts]


def over_the_network(run: Run) -> list[Chart]:
    """Chart what a network did to the measurements, in a run and in its variants."""
    runs = _runs(run) or {name_of(run): run}
    return control_room.charts(run, runs, _colours(run, runs))


def _colours(run: Run, runs: Mapping[str, Run]) -> dict[str, str]:
    others = [INK, *(colour for colour in PALETTE if colour != GREEN)]
    return {
        name: GREEN if one is run else others[number % 10]
        for number, (name, one) in enumerate(runs.items())
    }


def _twin(run: Run, runs: Mapping[str, Run]) -> str | None:
    """Return the first other run with the same noise and no attack."""
    for name, one in runs.items():
        alike = one.summary["seed"] == run.summary["seed"] and one.status in WHOLE
        if one is not run and alike and not one.attack_intervals:
            return name
    return None


def name_of(run: Run) -> str:
    """Return a variant's own name, or else the scenario's."""
    return run.folder.resolve().name if _parent(run) else run.summary["name"]


def title_of(run: Run) -> str:
    return f"{run.summary['name']}: {name_of(run)}" if _parent(run) else run.summary["name"]


def links(run: Run) -> dict[str, str]:
    """Return where the reports of the scenario's other runs are, by their names."""
    parent = _parent(run)
    names = (parent or run).summary.get("variants", [])
    found = {parent.summary["name"]: "../../report.html"} if parent else {}
    folder = ".." if parent else comparison.FOLDER
    own = name_of(run) if parent else None
    return found | {name: f"{folder}/{quote(name)}/report.html" for name in names if name != own}


def _runs(run: Run) -> dict[str, Run]:
    """Return a run after its variants or, if it is a variant itself, after its twin among them."""
    variants = comparison.finished(run)
    if run.attack_intervals and (parent := _parent(run)):
        family = comparison.finished(parent) | {parent.summary["name"]: parent}
        variants = {twin: family[twin]} if (twin := _twin(run, family)) else {}
    name = name_of(run)
    return variants | {name + " itself" * (name in variants): run} if variants else {}


def _parent(run: Run) -> Run | None:
    folder = run.folder.resolve()
    if folder.parent.name != comparison.FOLDER:
        return None
    try:
        parent = Run(folder.parent.parent)
    except InputError:
        return None
    return parent if folder.name in parent.summary.get("variants", []) else None
