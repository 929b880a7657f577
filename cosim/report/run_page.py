"""The report of one run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.charts import AMBER, GREEN, RED, Chart, Table
from cosim.federate import Role
from cosim.report import overlay, signals, timeline
from cosim.report.diagram import Mark, one_line
from cosim.report.method import run_method
from cosim.report.page import Page, Section
from cosim.report.variants import links, over_the_network, side_by_side, title_of
from cosim.report.verdict import (
    attack_table,
    detector_table,
    false_alarm_table,
    verdict,
)
from cosim.results import Run, own_charts
from cosim.scenario import registry
from cosim.scoring.impact import grid_streams


def write_report(run: Run) -> Path:
    """Write `report.html` into a run's folder, from what the folder holds."""
    return page(run).write(run.folder / "report.html")


def page(run: Run) -> Page:
    text, tone = verdict(run)
    facts = run.federates
    notes = [[name, note] for name in facts for note in facts[name]["notes"]]
    tables = [attack_table(run), detector_table(run), false_alarm_table(run)]
    tables.append(Table("Notes", ["Federate", "Note"], notes))
    compared = side_by_side(run)
    # The impact and its first chart come before the detectors, and the other charts after them.
    opening = 1 + sum(not isinstance(item, Chart) for item in compared)
    own = {name: _own_charts(run, name) for name in facts}
    apart: dict[str, list[Chart]] = {}
    for item in (item for items in own.values() for item in items if item.section):
        apart.setdefault(item.section, []).append(item)
    cascade, moments = apart.pop("The cascade", []), timeline.moments(run)
    sections = [
        Section("", timeline.table(run, moments)),
        Section("What happened to the grid", compared[:opening]),
        Section("The cascade", cascade),
        Section("What reached the control room", over_the_network(run)),
        Section("Detection", [table for table in tables if table.rows]),
        Section("Side by side", compared[opening:]),
        Section("Where", _diagrams(run)),
        Section("True and reported", signals.attack_charts(run)),
        Section("Detector scores", [signals.score_chart(run, name) for name in run.detectors]),
        *(Section(title, items) for title, items in apart.items()),
        *(Section(name, [i for i in items if not i.section]) for name, items in own.items()),
        Section("The grid", signals.grid_charts(run)),
        Section("Routine operations", timeline.routine(run)),
        Section("This run", _provenance(run)),
    ]
    charts = (item for section in sections for item in section.items if isinstance(item, Chart))
    timeline.annotate(run, charts, moments)
    subtitle = run.summary["description"]
    return Page(title_of(run), subtitle, text, tone, sections, run_method(run), links(run))


def network_of(run: Run) -> Mapping[str, Any] | None:
    """Return the network description that a recorded stream carries, if any does."""
    found = (run.describe(name).meta.get("network") for name in run.streams)
    return next(filter(None, found), None)


def _diagrams(run: Run) -> list[Chart]:
    network = network_of(run)
    if network is None:
        return []
    opened: set[str] = set()
    for name in run.streams:
        if (
            name.endswith(".breakers")
            and run.federates[name.partition(".")[0]]["role"] == Role.GRID
        ):
            for block in run.blocks(name):
                states = zip(block.stream.channels, block.values[-1], strict=True)
                opened = {channel.target for channel, closed in states if closed == 0}
    marks = [
        Mark("attacked", {attack.target for attack in run.attack_intervals}, RED),
        Mark("blamed", {alarm.target for alarm in run.alarm_intervals}, AMBER, ring=True),
    ]
    caption = "Squares are generator buses. Dotted branches were open when the run ended."
    inverters = {
        unit for stream in grid_streams(run).values() for unit in stream.meta.get("inverters", ())
    }
    fed = {unit["bus"] for unit in network["generators"] if unit["name"] in inverters}
    marks.insert(0, Mark("inverters", fed, GREEN))
    return [
        one_line("One-line diagram", network, marks, opened, caption),
        *overlay.charts(run, network),
    ]


def _own_charts(run: Run, name: str) -> list[Chart]:
    """Ask installed federates only: opening a result must never run a file that it names."""
    point = registry.registered().get(run.federates[name]["use"])
    streams = run.federates[name]["streams"]
    if point is None:
        return own_charts.stored(run, name)
    if not set(streams) <= set(run.streams):
        return []
    return list(registry.load_entry(point).charts(run, name))


def _provenance(run: Run) -> list[Table]:
    summary = run.summary
    rows: list[list[object]] = [
        ["Status", run.status],
        ["Simulated (s)", summary["simulated_s"]],
        ["Seed", summary["seed"]],
        ["Transport", summary["transport"]],
        ["Set-up (s)", summary["timing"]["setup_s"]],
        ["Stepping (s)", summary["timing"]["stepping_s"]],
        ["Versions", ", ".join(f"{name} {v}" for name, v in summary["versions"].items())],
    ]
    if paced := summary.get("realtime"):
        late = f"{paced['overruns']} of {paced['exchanges']} exchanges overran"
        rows.append(["Real time", f"{late}; the worst lag was {paced['worst_lag_s']:.3f} s"])
    thinned = {name: run.describe(name).meta.get("thinned") for name in run.streams}
    for every in sorted({rule["every"] for rule in thinned.values() if rule}):
        names = [name for name, rule in thinned.items() if rule and rule["every"] == every]
        rows.append([f"Kept every {every:g} s, and whole around triggers", ", ".join(names)])
    federates = [
        [
            name,
            Path(facts["use"]).name + (f" ({facts['engine']} engine)" if "engine" in facts else ""),
            ", ".join(source for sources in facts["inputs"].values() for source in sources),
            ", ".join(facts["streams"]),
        ]
        for name, facts in run.federates.items()
    ]
    return [
        Table("Federates", ["Name", "Use", "Reads", "Writes"], federates),
        Table("Record", ["", ""], rows, "scenario.yaml, beside this page, repeats the run."),
    ]
