"""`cosim list`, `show`, `schema` and `--version`: what is installed, and what it takes."""

import json
from typing import Annotated

import typer

from cosim.cli.terminal import app, console, say, show_table
from cosim.errors import InputError, suggest


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"grid-cosim {version('grid-cosim')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


@app.command("list")
def list_bundled() -> None:
    """List the bundled scenarios, studies and searches, and the installed federates."""
    from cosim.charts import Table
    from cosim.cli import reference
    from cosim.scenario import documents, registry
    from cosim.search.file import BUNDLED

    folders = {"Scenario": registry.SCENARIOS, "Study": registry.STUDIES, "Search": BUNDLED}
    for kind, folder in folders.items():
        files = registry.bundled(folder).items()
        rows = [[name, documents.read(path).data.get("description")] for name, path in files]
        show_table(Table("", [kind, "Shows"], rows))
    classes = registry.installed_federates()
    rows = [[name, cls.role, reference.headline(cls)] for name, cls in classes.items()]
    broken = [name for name in registry.registered() if name not in classes]
    rows += [[name, None, f"Cannot be loaded; `cosim show {name}` says why."] for name in broken]
    show_table(Table("", ["Federate", "Role", "Does"], rows))


@app.command()
def show(name: Annotated[str, typer.Argument(metavar="NAME")]) -> None:
    """Show a federate's streams and settings, or a bundled scenario, study or search."""
    from rich.markdown import Markdown

    from cosim.cli import reference
    from cosim.scenario import registry
    from cosim.search.file import BUNDLED

    files = registry.bundled(BUNDLED) | registry.bundled(registry.STUDIES) | registry.bundled()
    if name in registry.registered() or ":" in name:
        try:
            text = reference.describe(name, registry.find_federate(name)[0])
        except ValueError as error:
            raise InputError(str(error)) from None
        console.print(Markdown(text)) if console.is_terminal else say(text)
    elif name in files:
        say(files[name].read_text("utf-8").rstrip())
    else:
        hint = suggest(name, [*registry.registered(), *files])
        raise InputError(f'nothing is called "{name}".{hint}')


@app.command()
def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from cosim.scenario.schema import scenario_schema

    print(json.dumps(scenario_schema(), indent=1))
