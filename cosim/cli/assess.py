"""`cosim assess`."""

from typing import Annotated

import typer

from cosim.cli import terminal
from cosim.cli.terminal import Out, Overrides, Overwrite, app, say, show_table


@app.command()
def assess(
    source: Annotated[str, typer.Argument(metavar="SCENARIO", help="A file or a bundled name.")],
    out: Out = None,
    overrides: Overrides = None,
    substations: Annotated[
        int | None,
        typer.Option(
            min=1, max=3, metavar="N", help="The most that are held; 3 if the size allows."
        ),
    ] = None,
    protect: Annotated[
        int, typer.Option(min=0, metavar="N", help="Propose so many substations to protect.")
    ] = 0,
    place: Annotated[
        int, typer.Option(min=0, metavar="N", help="Propose buses for so many more PMUs.")
    ] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Bound the false flow that a few substations can get past the estimator."""
    from cosim.api.assessment import assess_with
    from cosim.report import assessment_page as page

    with terminal.Bar("Bounds") as bar:
        found = assess_with(
            bar, source, out, overrides or (), substations, protect, place, overwrite
        )
    show_table(page.by_substations(found))
    say(page.verdict(found)[0], "bold")
    for line in (*page.proposals(found), *page.attacks(found), *page.ways_round(found)):
        say(line)
    say(f"Report: {found.folder / 'report.html'}")
