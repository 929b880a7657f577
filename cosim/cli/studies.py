"""`cosim batch` and `cosim export`."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.terminal import (
    FAILED,
    INTERRUPTED,
    Bar,
    Out,
    Overrides,
    Overwrite,
    Workers,
    app,
    say,
    show_table,
)
from cosim.errors import InputError, Problem


@app.command()
def batch(
    source: Annotated[str, typer.Argument(metavar="STUDY", help="A file or a bundled name.")],
    out: Out = None,
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
    detector: Annotated[
        list[str] | None, typer.Option(metavar="USE", help="Add a detector: ./mine.py:Mine.")
    ] = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    rescore: Annotated[
        bool, typer.Option("--rescore", help="Replace the scores of detectors that have changed.")
    ] = False,
) -> None:
    """Run a study, or resume or extend the one in --out."""
    from cosim.report import study_page
    from cosim.results import WHOLE
    from cosim.study.design import expansion
    from cosim.study.driver import run_study

    try:
        with Bar("Runs") as bar:
            checked = expansion.StudyDesign(
                expansion.read(source, overrides or ()), bar, detector or ()
            )
            scores = run_study(checked, out, workers, scheduler, overwrite, bar, rescore)
            study_page.write_report(scores)
    except KeyboardInterrupt:
        say("Interrupted. With the same --out, the command goes on from here.")
        raise typer.Exit(INTERRUPTED) from None
    points = study_page.by_point(scores, brief=True)
    if len(points.rows) <= 12:
        show_table(points)
    show_table(study_page.leaderboard(scores, brief=True))
    for remark in study_page.conditions(scores):
        say(remark)
    show_table(study_page.failures(scores))
    say(study_page.verdict(scores)[0], "bold")
    say(f"Report: {scores.store.folder / 'report.html'}")
    if scores.rows and not any(row.cells["status"] in WHOLE for row in scores.rows):
        raise typer.Exit(FAILED)


@app.command()
def compare(
    results: Annotated[
        list[Path], typer.Argument(metavar="RESULT...", help="A study's folder or its result.json.")
    ],
) -> None:
    """Check the results of a study, and rank the detectors of several in one table."""
    from cosim.report.study_comparison import comparison
    from cosim.study.analysis import result_file

    table, remarks = comparison({str(path): result_file.read(path) for path in results})
    show_table(table)
    for remark in remarks:
        say(remark)


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or study.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="A file, or a folder for several.")],
    form: Annotated[
        str | None,
        typer.Option("--format", metavar="csv|parquet|comtrade|pcap", help="By --out, or parquet."),
    ] = None,
    stream: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="This, and not what detectors saw.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write what the detectors saw as a labelled dataset, or the PMUs' packets as a capture."""
    from cosim.api.loading import load
    from cosim.results.export import NOT_FOR_TRAINING, SUFFIXES
    from cosim.results.export import export as write
    from cosim.search.results import Search
    from cosim.study.results import Study

    by_suffix = {suffix: name for name, suffix in SUFFIXES.items()}
    chosen = form.lower() if form else by_suffix.get(out.suffix.lower(), "parquet")
    results = load(folder)
    if isinstance(results, Search):
        message = "is a search, which keeps no streams. Run its worst.yaml, and export that run."
        raise InputError(Problem(message, str(folder)))
    dataset = results.dataset_folders() if isinstance(results, Study) else []
    runs = dataset or (results.scored_folders() if isinstance(results, Study) else [results.folder])
    for path in write(folder, runs, chosen, out, stream or (), overwrite):
        say(f"Wrote {path}")
    if not dataset:
        say(NOT_FOR_TRAINING, "yellow")
