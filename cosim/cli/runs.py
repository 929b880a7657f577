"""`cosim run`, `check` and `report`."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli import INTERRUPTED
from cosim.cli.terminal import Bar, Out, Overrides, Overwrite, Seed, app, say, show_table
from cosim.errors import RunError

Scenario = Annotated[str, typer.Argument(metavar="SCENARIO", help="A file or a bundled name.")]


@app.command()
def run(
    source: Scenario = "demo",
    out: Out = None,
    seed: Seed = None,
    overrides: Overrides = None,
    transport: Annotated[
        str, typer.Option(metavar="inproc|zmq", help="One process, or one for each federate.")
    ] = "inproc",
    overwrite: Overwrite = False,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
) -> None:
    """Run a scenario; with none, the demo."""
    from cosim import runner, scenario
    from cosim.report import verdict

    document = scenario.read(source, overrides or (), seed)
    with Bar("Simulated seconds") as bar:
        result = runner.execute(
            document, out, transport=transport, overwrite=overwrite, report=report, progress=bar
        )
    if result.status == "failed":
        raise RunError(result.summary["cause"], result.folder)
    for name, facts in result.federates.items():
        for note in facts["notes"][:5]:
            say(f"{name}: {note}", "dim")
    show_table(verdict.attack_table(result))
    show_table(verdict.detector_table(result))
    text, tone = verdict.verdict(result)
    say(text, {"good": "bold green", "bad": "bold yellow"}.get(tone, "bold"))
    say(f"Report: {result.folder / 'report.html'}" if report else f"Results: {result.folder}")
    if result.status == "interrupted":
        raise typer.Exit(INTERRUPTED)


@app.command()
def check(source: Scenario, overrides: Overrides = None) -> None:
    """Validate a scenario without running it, and report every problem at once."""
    from cosim import scenario
    from cosim.plan import Plan

    plan = Plan(scenario.read(source, overrides or ()), Bar("").announce)
    for name, federate in plan.federates.items():
        for note in [*federate.notes, *federate.diagnose()]:
            say(f"{name}: {note}")
    say(f"{source} is ready to run: {' > '.join(plan.graph.order)}.", "green")


@app.command("report")
def rebuild_report(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Rebuild the HTML report of a result folder."""
    from cosim.report.run_page import write_report
    from cosim.results import load

    say(f"Report: {write_report(load(folder))}")
