"""`cosim reproduce`."""

from typing import Annotated

import typer

from cosim.cli.terminal import Bar, Out, Overwrite, Workers, app, say, show_table


@app.command()
def reproduce(
    paper: Annotated[str, typer.Argument(metavar="timing|agc|estimation|oscillation")],
    out: Out = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Use this seed.")] = 0,
    quick: Annotated[bool, typer.Option("--quick", help="Use fewer samples.")] = False,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a paper's experiments and say which of its claims hold."""
    from cosim.api.reproduce import reproduce as run_experiments

    with Bar("Experiments") as bar:
        result = run_experiments(
            paper, out, seed=seed, quick=quick, workers=workers, overwrite=overwrite, progress=bar
        )
    show_table(result.claims_table)
    say(result.verdict, "bold")
    say(f"Report: {result.folder / 'report.html'}")
