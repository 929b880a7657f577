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

    def show_groups(kind: str, about: dict[str, str], others: dict[str, list[str]]) -> None:
        groups, rows = registry.by_purpose(kind, about), []
        first, listed = {names[0] for names in groups.values()}, set().union(*groups.values())
        for purpose, names in others.items():
            groups[purpose] = [name for name in names if name not in listed]
        for purpose, names in groups.items():
            rows += [
                [purpose * (name == names[0]), name + " *" * (name in first), about[name]]
                for name in names
            ]
        show_table(Table("", ["Purpose", kind, "About"], rows))

    for kind, folder in folders.items():
        files = registry.bundled(folder).items()
        about = {name: documents.read(path).data.get("description", "") for name, path in files}
        show_groups(kind, about, {"Other": list(about)})
    classes, roles = registry.installed_federates(), dict[str, list[str]]()
    about = {
        name: f"Cannot be loaded; `cosim show {name}` says why." for name in registry.registered()
    }
    for name, cls in classes.items():
        about[name] = reference.headline(cls)
        roles.setdefault(str(cls.role or "other").capitalize(), []).append(name)
    show_groups("Federate", about, roles | {"Broken": [n for n in about if n not in classes]})
    say("A star marks where to start. If you are new, try `cosim run field --live`.")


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
