"""`cosim run`, `join`, `check` and `report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli.dashboard import Dashboard
from cosim.cli.terminal import (
    FAILED,
    INTERRUPTED,
    Bar,
    Out,
    Overrides,
    Overwrite,
    Seed,
    app,
    complain,
    say,
    show_table,
)
from cosim.errors import InputError, Problem, RunError
from cosim.runtime.address import Address

if TYPE_CHECKING:
    from cosim.results import Run

Scenario = Annotated[str, typer.Argument(metavar="SCENARIO", help="A file or a bundled name.")]
_RUN_WITH = {"study": "batch", "search": "search"}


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
    realtime: Annotated[bool, typer.Option("--realtime", help="Keep to the wall clock.")] = False,
    tolerance: Annotated[
        str, typer.Option(metavar="TIME", help="In real time, more lag than this is an overrun.")
    ] = "50ms",
    remote: Annotated[
        list[str] | None, typer.Option(metavar="FEDERATE", help="Leave it to `cosim join`.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="For --remote; loopback if left out.")
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Serve a page on which to watch and change the run.")
    ] = False,
    paused: Annotated[bool, typer.Option("--paused", help="With --live, wait for Play.")] = False,
) -> None:
    """Run a scenario; with none, the demo."""
    from cosim import scenario
    from cosim.api.runs import write_report
    from cosim.runtime import runner
    from cosim.runtime.remote import Remote

    if listen and not remote:
        raise InputError(Problem("name the federates that will join, with --remote.", "--listen"))
    if paused and not live:
        raise InputError(Problem("this needs --live.", "--paused"))
    if live and (remote or transport != "inproc"):
        message = "this runs in one process, so leave out --transport and --remote."
        raise InputError(Problem(message, "--live"))
    address = _address(listen, "--listen") if listen else None
    if (kind := _kind(source)) in _RUN_WITH:
        message = f"this is a {kind}. Run it with `cosim {_RUN_WITH[kind]}`."
        raise InputError(Problem(message, source))
    document = scenario.read(source, overrides or (), seed)
    if live:
        from cosim.cli.live import run_live

        result, stopped = run_live(document, out, overwrite=overwrite, report=report, paused=paused)
        _show(result, report, stopped)
        return
    with (bar := Dashboard("Simulated seconds")):
        result = runner.execute(
            document,
            out,
            transport=transport,
            overwrite=overwrite,
            report=write_report if report else None,
            progress=bar,
            watchers=[bar],
            realtime=realtime,
            tolerance=tolerance,
            remote=Remote(remote, address) if remote else None,
        )
    _show(result, report)


def _show(result: "Run", report: bool, stopped: bool = False) -> None:
    from cosim.report import variants, verdict

    if result.status == "failed":
        raise RunError(str(result.summary["cause"]), result.folder)
    for name, facts in result.federates.items():
        for note in facts["notes"][:5]:
            say(f"{name}: {note}", "dim")
    show_table(variants.impact_table(result))
    show_table(verdict.attack_table(result))
    show_table(verdict.detector_table(result))
    if paced := result.summary.get("realtime"):
        allowed, worst = 1e3 * paced["tolerance_s"], 1e3 * paced["worst_lag_s"]
        say(
            f"Real time: {paced['overruns']} of {paced['exchanges']} exchanges lagged by more than "
            f"{allowed:g} ms; the worst lag was {worst:.0f} ms.",
            "yellow" if paced["overruns"] else None,
        )
    text, tone = verdict.verdict(result)
    say(text, {"good": "bold green", "bad": "bold yellow"}.get(tone, "bold"))
    say(f"Report: {result.folder / 'report.html'}" if report else f"Results: {result.folder}")
    if stopped or result.status == "interrupted":
        raise typer.Exit(INTERRUPTED)


@app.command()
def join(
    source: Scenario,
    name: Annotated[str, typer.Argument(metavar="FEDERATE")],
    broker: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where the run listens.")],
    seed: Seed = None,
    overrides: Overrides = None,
) -> None:
    """Run one federate of a scenario, for a `cosim run --remote` on this host or another."""
    from cosim import scenario
    from cosim.runtime import remote
    from cosim.scenario.plan import Plan

    address = _address(broker, "--broker")
    plan = Plan(scenario.read(source, overrides or (), seed), Bar("").announce)
    if cause := remote.join(plan, name, address):
        complain(f'federate "{name}" failed: {cause}')
        raise typer.Exit(FAILED)
    say(f'"{name}" has ended. The results are on the host of the run.')


def _address(text: str, option: str) -> Address:
    try:
        return Address.parse(text)
    except ValueError as error:
        raise InputError(Problem(str(error), option)) from None


@app.command()
def check(source: Scenario, overrides: Overrides = None) -> None:
    """Validate a scenario, study or search without running it, and report every problem."""
    from cosim import scenario
    from cosim.runtime.disk import disk_need, shortage
    from cosim.scenario import comparison
    from cosim.scenario.plan import Plan

    if (kind := _kind(source)) == "search":
        from cosim.search.design import SearchDesign
        from cosim.search.file import read

        keys = SearchDesign(read(source, overrides or ()), Bar("")).search
        say(f"{source} is ready to run: {keys.trials} trials for each limit on meters.", "green")
        return
    if kind == "study":
        from cosim.report.words import counted
        from cosim.study.design import expansion

        with Bar("") as bar:
            points = expansion.StudyDesign(expansion.read(source, overrides or ()), bar).points
        say(f"{source} is ready to run: {counted(len(points), 'point')}.", "green")
        return
    plan = Plan(scenario.read(source, overrides or ()), Bar("").announce)
    need = disk_need(plan, 1 + len(comparison.variants(plan)))
    for name, federate in plan.federates.items():
        for note in [*federate.notes, *federate.diagnose()]:
            say(f"{name}: {note}")
    say(shortage(need, Path.cwd()) or f"It takes {need}.")
    say(f"{source} is ready to run: {' > '.join(plan.graph.order)}.", "green")


def _kind(source: str) -> str:
    from cosim.scenario import documents, registry
    from cosim.search.file import BUNDLED, is_search

    try:
        known = registry.bundled(BUNDLED) | registry.bundled(registry.STUDIES) | registry.bundled()
        keys = documents.read(documents.locate(source, known, "scenario")).data
    except ValueError:
        return "scenario"
    if is_search(keys):
        return "search"
    return "study" if "scenario" in keys and "federates" not in keys else "scenario"


@app.command("report")
def rebuild_report(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    figures: Annotated[
        str | None,
        typer.Option(metavar="pdf|svg", help="Also write the charts and LaTeX, to DIR/figures."),
    ] = None,
) -> None:
    """Rebuild the report of a run, study or search, and write its figures for a paper."""
    from cosim.api.loading import load
    from cosim.report import publish, run_page, search_page, study_page
    from cosim.search.results import Search
    from cosim.study.results import Study

    form = None if figures is None else figures.lower().lstrip(".")
    if form is not None and form not in publish.FORMS:
        message = f'there is no format "{figures}". Choose {" or ".join(publish.FORMS)}.'
        raise InputError(Problem(message, "--figures"))
    result = load(folder)
    if isinstance(result, Search):
        page = search_page.page(result)
    else:
        page = study_page.page_of(result) if isinstance(result, Study) else run_page.page(result)
    try:
        say(f"Report: {page.write(result.folder / 'report.html')}")
        if form:
            for note in publish.publish(page, result.folder / publish.FOLDER, form):
                say(note, "yellow")
            say(f"Figures, tables and method: {result.folder / publish.FOLDER}")
    except OSError as error:
        where = str(error.filename or folder)
        raise InputError(Problem(f"cannot be written: {error.strerror}.", where)) from None
